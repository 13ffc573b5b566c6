"""Saving and loading a `Pattern` or a `Hardware` as JSON."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from mcjax._sampler import PERFECT, resolve
from mcjax._sampler.hardware import Board, Hardware
from mcjax._sampler.pattern import Pattern
from mcjax._support.files import jsonable, replacing
from mcjax.io._decoding import decode_json
from mcjax.io._errors import about

# Boards have their own format name: a reader of patterns would silently ignore their flaws.
_PATTERN, _BOARD = "mcjax-pattern", "mcjax-hardware"
_VERSION = 1
_MOST_BYTES = 1 << 24  # far above any pattern, so that a recording named by mistake is not loaded


def save_pattern(path: str | os.PathLike[str], pattern: Board, /, **notes: object) -> None:
    """Write a sampler as JSON, whole or not at all.

    Use it to keep a design or a calibration, or to hand one to the command line.
    See "Pattern files" in docs/files.md.

    Args:
        path: The file. One that exists is replaced.
        pattern: A `Pattern` or a `Hardware`.
        **notes: Text, finite numbers or lists of them, for people. `load_pattern` ignores them.

    Examples:
        >>> mc.io.save_pattern("pattern.json", mc.Pattern(7, [0, 1, 3]), board="rev B")
        >>> mc.io.load_pattern("pattern.json")
        Pattern(period=7, offsets=[0, 1, 3])
    """
    resolve(pattern)  # refuses anything but a sampler
    flaws = board_fields(pattern)
    header = {"format": _BOARD if flaws else _PATTERN, "version": _VERSION}
    fields = header | {"period": pattern.period, "offsets": pattern.offsets, **flaws}
    fields["notes"] = notes
    try:
        # One field a line: `indent` would give each offset a line of its own.
        lines = [
            f'  "{key}": {json.dumps(value, default=jsonable, allow_nan=False)}'
            for key, value in fields.items()
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"notes must be text, finite numbers or lists of them: {error}") from None
    with replacing(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_pattern(path: str | os.PathLike[str]) -> Any:
    """Read a sampler from a JSON file.

    Args:
        path: A file that `save_pattern` wrote, or one typed in the same form.

    Returns:
        The `Pattern` or `Hardware`, whichever was saved.

    Examples:
        >>> board = mc.Hardware(mc.Pattern(7, [0, 1, 3]), skew=[0, 0.25, 0], bits=8)
        >>> mc.io.save_pattern("board.json", board)
        >>> mc.io.load_pattern("board.json") == board
        True
    """
    return load_with_notes(path)[0]


def load_with_notes(path: str | os.PathLike[str]) -> tuple[Board, Any]:
    """The sampler in a file, and the notes that were saved with it."""
    path = Path(path)
    with about(path), path.open("rb") as file:
        data = file.read(_MOST_BYTES)
        if not data or file.read(1):
            cause = "too large to be a pattern" if data else "empty"
            raise ValueError(f"the file is {cause}: name one that save_pattern wrote")
        fields = decode_json(data)
        if not isinstance(fields, dict) or fields.get("format") not in (_PATTERN, _BOARD):
            raise ValueError(
                f'not a pattern file, which is an object with "format": "{_PATTERN}" or "{_BOARD}"'
            )
        version = _whole_number(fields, "version")
        if version != _VERSION:
            remedy = "upgrade mcjax" if version > _VERSION else "correct the version"
            raise ValueError(f"this is version {version}, and mcjax reads {_VERSION}: {remedy}")
        offsets = fields.get("offsets")
        if not isinstance(offsets, list) or not all(map(_is_whole, offsets)):
            raise _field_error(fields, "offsets", "a list of whole numbers")
        pattern = Pattern(_whole_number(fields, "period"), offsets)
        sampler = _board(pattern, fields) if fields["format"] == _BOARD else pattern
        return sampler, fields.get("notes")


def _board(pattern: Pattern, fields: dict[str, object]) -> Hardware:
    # A misspelt flaw would otherwise leave the board perfect in that respect.
    known = ("format", "version", "period", "offsets", *PERFECT, "bits", "notes")
    for key in fields:
        if key not in known:
            raise ValueError(f"a board has no {key!r:.80}: its keys are {', '.join(known)}")
    flaws = {name: _read_flaw(fields, name) for name in (*PERFECT, "bits") if name in fields}
    return Hardware(pattern, **flaws)


def board_fields(board: Board) -> dict[str, Any]:
    """A `Hardware`'s flaws by name, in types that JSON can hold. A `Pattern` has none."""
    if not isinstance(board, Hardware):
        return {}
    fields = {}
    for name in PERFECT:
        values = np.asarray(getattr(board, name))
        parts = {"real": values.real.tolist(), "imag": values.imag.tolist()}
        fields[name] = parts if np.iscomplexobj(values) else parts["real"]
    if board._lacks_full_scale:
        del fields["full_scale"]
    return fields | {"bits": board.bits}


def _read_flaw(fields: dict[str, object], key: str) -> Any:
    """One field of a board's file, as a real or complex array. "bits" may be None."""

    def numbers(value: object) -> np.ndarray:
        items = value if isinstance(value, list) else [value]
        if any(type(item) not in (int, float) for item in items):
            wanted = 'a number, a list of them, or their "real" and "imag"'
            raise _field_error(fields, key, wanted)
        return np.array(value, str).astype(float)  # a huge whole number would overflow

    value = fields[key]
    if isinstance(value, dict) and set(value) == {"real", "imag"}:
        real, imag = numbers(value["real"]), numbers(value["imag"])
        if real.shape == imag.shape:
            return real + 1j * imag
    return None if key == "bits" and value is None else numbers(value)


def _is_whole(value: Any) -> bool:
    return type(value) in (int, float) and value % 1 == 0


def _whole_number(fields: dict[str, Any], key: str) -> int:
    if not _is_whole(fields.get(key)):
        raise _field_error(fields, key, "a whole number")
    return int(fields[key])


def _field_error(fields: dict[str, object], key: str, wanted: str) -> ValueError:
    found = f"not {json.dumps(fields[key]):.80}" if key in fields else "but is missing"
    return ValueError(f'"{key}" must be {wanted}, {found}')
