"""Saving and loading a `Pattern`, a `Mixer` or a `Hardware` as JSON."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from mcjax._sampler import PERFECT, resolve
from mcjax._sampler.hardware import TIMING, Board, Hardware
from mcjax._sampler.mixer import Mixer
from mcjax._sampler.pattern import Pattern
from mcjax._support.files import jsonable, replacing
from mcjax.io._decoding import decode_json
from mcjax.io._errors import about

# Boards have their own format name: a reader of patterns would silently ignore their flaws.
_PATTERN, _BOARD, _MIXER = _FORMATS = "mcjax-pattern", "mcjax-hardware", "mcjax-mixer"
_VERSION = 1
_MOST_BYTES = 1 << 24  # far above any pattern, so that a recording named by mistake is not loaded


def save_pattern(path: str | os.PathLike[str], pattern: Board, /, **notes: object) -> None:
    """Write a sampler as JSON, whole or not at all.

    Use it to keep a design or a calibration, or to hand one to the command line.
    See "Pattern files" in docs/files.md.

    Args:
        path: The file. One that exists is replaced.
        pattern: A `Pattern`, a `Mixer` or a `Hardware`.
        **notes: Text, finite numbers or lists of them, for people. `load_pattern` ignores them.

    Examples:
        >>> mc.io.save_pattern("pattern.json", mc.Pattern(7, [0, 1, 3]), board="rev B")
        >>> mc.io.load_pattern("pattern.json")
        Pattern(period=7, offsets=[0, 1, 3])
    """
    sampler = sampler_fields(pattern)
    flaws = board_fields(pattern)
    kind = _MIXER if "matrix" in sampler else _BOARD if flaws else _PATTERN
    fields = {"format": kind, "version": _VERSION} | sampler | flaws
    fields["notes"] = notes
    try:
        # One field a line: `indent` would give each offset a line of its own.
        lines = [
            f'  "{key}": {json.dumps(value, default=jsonable, allow_nan=False)}'
            for key, value in fields.items()
        ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"notes must be text, finite numbers or lists of them: {error}") from None
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > _MOST_BYTES:
        raise ValueError(
            f"this would take {len(text):,} bytes, and load_pattern reads {_MOST_BYTES:,}: save "
            "fewer notes, or so large a matrix with numpy.save"
        )
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def load_pattern(path: str | os.PathLike[str]) -> Any:
    """Read a sampler from a JSON file.

    Args:
        path: A file that `save_pattern` wrote, or one typed in the same form.

    Returns:
        The `Pattern`, `Mixer` or `Hardware`, whichever was saved.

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
        if not isinstance(fields, dict) or fields.get("format") not in _FORMATS:
            raise ValueError(
                f'not a pattern file, which is an object with "format": "{_PATTERN}", "{_BOARD}" '
                f'or "{_MIXER}"'
            )
        version = _whole_number(fields, "version")
        if version != _VERSION:
            remedy = "upgrade mcjax" if version > _VERSION else "correct the version"
            raise ValueError(f"this is version {version}, and mcjax reads {_VERSION}: {remedy}")
        return _sampler(fields), fields.get("notes")


def _sampler(fields: dict[str, Any]) -> Board:
    if fields["format"] == _MIXER:
        flaws = _flaws(fields, "matrix", "real")
        return Hardware(_mixer(fields), **flaws) if flaws else _mixer(fields)
    offsets = fields.get("offsets")
    if not isinstance(offsets, list) or not all(map(_is_whole, offsets)):
        raise _field_error(fields, "offsets", "a list of whole numbers")
    pattern = Pattern(_whole_number(fields, "period"), offsets)
    return Hardware(pattern, **_flaws(fields, "offsets")) if fields["format"] == _BOARD else pattern


def _mixer(fields: dict[str, Any]) -> Mixer:
    period = _whole_number(fields, "period")
    matrix = _numbers(fields, "matrix", f"rows of {period} numbers", ndim=2)
    if matrix.shape[1:] != (period,):
        raise _field_error(fields, "matrix", f"rows of {period} numbers")
    if not isinstance(fields.get("real", False), bool):
        raise _field_error(fields, "real", "true or false")
    return Mixer(matrix, real=fields.get("real", False))


def _flaws(fields: dict[str, object], *own: str) -> dict[str, Any]:
    """A board's arguments. The file may also have its `own` keys, and no others."""
    # A misspelt flaw would otherwise leave the board perfect in that respect.
    known = ("format", "version", "period", *own, *PERFECT, "bits", "notes")
    for key in fields:
        if key not in known:
            raise ValueError(f"a board has no {key!r:.80}: its keys are {', '.join(known)}")

    def flaw(name: str) -> np.ndarray | None:
        if name == "bits" and fields[name] is None:
            return None
        return _numbers(fields, name, "a number, a list of them", ndim=1)

    return {name: flaw(name) for name in (*PERFECT, "bits") if name in fields}


def sampler_fields(sampler: Board) -> dict[str, Any]:
    """What was intended, in types that JSON can hold: the period, and the offsets or matrix."""
    board = resolve(sampler)
    if not board.mixes:
        return {"period": board.period, "offsets": np.asarray(board.offsets).tolist()}
    nominal = board.nominal
    return {"period": board.period, "real": nominal.keeps_real, "matrix": _parts(nominal.matrix)}


def board_fields(board: Board) -> dict[str, Any]:
    """A `Hardware`'s flaws by name, in the same types. A `Pattern` or a `Mixer` has none."""
    if not isinstance(board, Hardware):
        return {}
    names = (name for name in PERFECT if name not in TIMING or not resolve(board).mixes)
    fields = {name: _parts(getattr(board, name)) for name in names}
    if board._lacks_full_scale:
        del fields["full_scale"]
    return fields | {"bits": board.bits}


def _parts(array: object) -> Any:
    values = np.asarray(array)
    parts = {"real": values.real.tolist(), "imag": values.imag.tolist()}
    return parts if np.iscomplexobj(values) else parts["real"]


def _numbers(fields: dict[str, object], key: str, wanted: str, ndim: int) -> np.ndarray:
    """One field, as a real or complex array of at most `ndim` axes."""
    error = _field_error(fields, key, f'{wanted}, or their "real" and "imag"')

    def array(value: object) -> np.ndarray:
        items = np.array(value, object)
        if items.ndim > ndim or any(type(item) not in (int, float) for item in items.flat):
            raise error
        return items.astype(str).astype(float)  # a huge whole number would overflow

    value = fields.get(key)
    if not isinstance(value, dict) or set(value) != {"real", "imag"}:
        return array(value)
    real, imag = array(value["real"]), array(value["imag"])
    if real.shape != imag.shape:
        raise error
    return real + 1j * imag


def _is_whole(value: Any) -> bool:
    return type(value) in (int, float) and value % 1 == 0


def _whole_number(fields: dict[str, Any], key: str) -> int:
    if not _is_whole(fields.get(key)):
        raise _field_error(fields, key, "a whole number")
    return int(fields[key])


def _field_error(fields: dict[str, object], key: str, wanted: str) -> ValueError:
    found = f"not {json.dumps(fields[key]):.80}" if key in fields else "but is missing"
    return ValueError(f'"{key}" must be {wanted}, {found}')
