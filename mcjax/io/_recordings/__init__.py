"""Readers of recordings in other people's formats. Start at `opening.py`.

Each format has a function `open_FORMAT(path, request)` that returns a `Source` (see `source.py`).
`opening.py` picks the function, chooses the channels and the scale, and makes the `Recording`.
"""
