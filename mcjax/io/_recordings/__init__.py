"""Readers of recordings in other people's formats. Start at `opening.py`."""
