"""Decoding text and JSON files, whichever encoding an editor or an instrument used."""

import json
from collections import Counter
from typing import Any


def decode(data: bytes) -> str:
    """The text in `data`, with Unix line ends."""
    encoding = json.detect_encoding(data)  # by the byte-order mark, or by where the zeros lie
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            message = f"this is binary data, or {encoding} text that is cut short or damaged"
            raise ValueError(message) from None
        # Code pages agree on digits, so a wrong guess can garble a title but not a number.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("the file holds binary data where text is expected: check its format")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def decode_json(data: bytes) -> Any:
    try:
        return json.loads(decode(data), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}): "
            "correct it or save the file again"
        ) from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply: check that this is the file") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {key!r} appears {count} times: keep one")
    return dict(pairs)
