"""Decoding text and JSON files, whichever encoding an editor or an instrument used."""

import codecs
import json
from collections import Counter
from typing import Any

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = next(marked, "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            message = f"the {encoding} text is cut short or damaged: save it again"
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


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {key!r} appears {count} times: keep one")
    return dict(pairs)
