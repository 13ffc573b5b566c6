"""From a file's bytes to its text, or to the value of its JSON."""

import json
from collections import Counter
from typing import Any

from charset_normalizer import from_bytes

# Code pages agree on digits, so another one can garble a title but not a number.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def decode(data: bytes) -> str:
    return str(from_bytes(data, cp_isolation=_ENCODINGS, threshold=100).best() or "")


def decode_json(data: bytes) -> Any:
    try:
        return json.loads(decode(data), object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno} ({error.msg})"
        raise ValueError(f"not valid JSON at {where}: correct it or save the file again") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply: check that this is the file") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"the key {key!r} appears {count} times: keep one")
    return dict(pairs)
