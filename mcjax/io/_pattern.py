"""Pattern files."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from mcjax._files import replacing
from mcjax.io._decoding import decode_json
from mcjax.io._errors import about
from mcjax.pattern import Pattern, check_pattern

_FORMAT = "mcjax-pattern"
_VERSION = 1
_MOST_BYTES = 1 << 24  # far above any pattern, so that a recording named by mistake is not loaded


def save_pattern(path: str | os.PathLike[str], pattern: Pattern, /, **notes: Any) -> None:
    """Write `pattern` as JSON, whole or not at all. `notes` are kept for people to read."""
    check_pattern(pattern, identifiable=False)
    fields = {
        "format": _FORMAT,
        "version": _VERSION,
        "period": pattern.period,
        "offsets": pattern.offsets,
        "notes": notes,
    }
    try:
        # One field a line: `indent` would give each offset a line of its own.
        lines = [
            f'  "{key}": {json.dumps(value, default=_plain, allow_nan=False)}'
            for key, value in fields.items()
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"notes must be text, finite numbers or lists of them: {error}") from None
    with replacing(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_pattern(path: str | os.PathLike[str]) -> Pattern:
    """Read a file that `save_pattern` wrote, or one typed in the same form."""
    path = Path(path)
    with about(path), path.open("rb") as file:
        data = file.read(_MOST_BYTES)
        if not data or file.read(1):
            cause = "too large to be a pattern" if data else "empty"
            raise ValueError(f"the file is {cause}: name one that save_pattern wrote")
        fields = decode_json(data)
        if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
            raise ValueError(f'not a pattern file, which is an object with "format": "{_FORMAT}"')
        if (version := _whole_number(fields, "version")) != _VERSION:
            cure = "upgrade mcjax" if version > _VERSION else "correct the version"
            raise ValueError(f"this is version {version}, and mcjax reads {_VERSION}: {cure}")
        offsets = fields.get("offsets")
        if not isinstance(offsets, list) or not all(map(_is_whole, offsets)):
            raise ValueError(_wrong(fields, "offsets", "a list of whole numbers"))
        return Pattern(_whole_number(fields, "period"), offsets)


def _plain(value: Any) -> Any:
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return os.fspath(value)


def _is_whole(value: Any) -> bool:
    return type(value) in (int, float) and value % 1 == 0


def _whole_number(fields: dict[str, Any], key: str) -> int:
    if not _is_whole(fields.get(key)):
        raise ValueError(_wrong(fields, key, "a whole number"))
    return int(fields[key])


def _wrong(fields: dict[str, Any], key: str, wanted: str) -> str:
    found = f"not {json.dumps(fields[key]):.80}" if key in fields else "but is missing"
    return f'"{key}" must be {wanted}, {found}'
