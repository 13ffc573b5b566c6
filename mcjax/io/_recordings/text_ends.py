"""Spotting rows at the ends of a text table that were cut off, or have a time but no value."""

import itertools
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Inexact

_JITTER = 0.25  # in steps; a missing row puts some time at least half a step off the line
_NEIGHBOURS = 8  # rows of samples with which time-only rows must be evenly spaced
_START_OF_A_NUMBER = re.compile(r'"?\(?[-+\d.,edij ]*', re.I)
_NUMERIC = re.compile(r"\(?[-+.,]*\d[-+\d.,edij )]*", re.I)


def is_evenly_spaced(times: Inexact[np.ndarray, "rows"]) -> bool:
    """Whether the times rise in equal steps, to within `_JITTER`."""
    line, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    return bool(np.abs(times - line).max() < _JITTER * step)


def cut_off_text(lines: list[str], rows: list[list[str]]) -> str:
    """The text to drop from a last line that has no line end, or "" if it looks complete.

    Many intact files lack the final line end, so the line must also look shorter than those above.
    `rows` are the cells of `lines`.
    """
    if len(rows) == 1 and len(rows[0]) > _NEIGHBOURS:  # a signal written in one row
        cells = rows[0]
        is_last = lines[0].rstrip().endswith(cells[-1])
        return cells[-1] if is_last and _is_cut_off(cells, [[cell] for cell in cells]) else ""
    return lines[-1].rstrip() if _is_cut_off(lines, rows) else ""


def _is_cut_off(lines: list[str], rows: list[list[str]]) -> bool:
    """Whether the last row lacks cells, an ending or digits that the rows above all have."""
    numeric = [n for n, row in enumerate(rows[:-1]) if any(map(_NUMERIC.fullmatch, row))]
    above = [rows[n] for n in numeric]
    last = rows[-1]
    if not above or not last or not _START_OF_A_NUMBER.fullmatch(last[-1]):
        return False
    # Such as a delimiter after each row, or the j of a complex number.
    ending, *others = {re.sub(r"\d", "0", lines[n].strip()[-1]) for n in numeric}
    lacks_ending = not others and ending != "0" and not lines[-1].strip().endswith(ending)
    if lacks_ending or len(last) < min(map(len, above)):
        return True
    column = [row[len(last) - 1] for row in above if len(row) >= len(last)]
    values = np.array([_value(cell) for cell in column])
    if not column or not np.isfinite(values).all():
        return False
    value = _value(last[-1])
    if np.isnan(value):
        return not last[-1].endswith(("i", "j"))
    has_exponents = any(re.search("[ed]", cell, re.I) for cell in column)
    if has_exponents and abs(value) > 10 * np.abs(values).max():
        return True
    # The column has a fixed format if all its cells agree, and are long or have a trailing zero.
    usual, *other_forms = set(map(_number_format, column))
    is_fixed = not other_forms and (len(usual) > 3 or any(cell[-1] == "0" for cell in column))
    form = _number_format(last[-1])
    return is_fixed and form != usual and usual.startswith(form)


def time_only_rows(rows: Iterable[list[str]], direction: int) -> int:
    """How many rows from one end hold only times. `direction` is -1 from the last row."""
    rows = iter(rows)
    run = [[direction * _value(cell) for cell in next(rows, [])]]
    width = len(run[0])
    for row in rows:
        times = [direction * _value(cell) for cell in row[:width]]
        if not 0 < width <= len(row) or not all(a < b for a, b in zip(run[-1], times, strict=True)):
            return 0
        if len(row) > width:
            inner = [row, *itertools.islice(rows, _NEIGHBOURS)]
            if min(map(len, inner)) <= width or np.isnan(_value(row[width])):
                return 0
            later = [[direction * _value(cell) for cell in row[:width]] for row in inner]
            return len(run) if all(map(is_evenly_spaced, np.transpose(run + later))) else 0
        run.append(times)
    return 0


def _value(cell: str) -> float:
    """The number in a cell, with either decimal mark, or NaN if there is none."""
    try:
        return float(cell.lower().replace(",", ".").replace("d", "e"))
    except ValueError:
        return np.nan


def _number_format(cell: str) -> str:
    """What follows a number's whole part, with digits and signs made alike: `.000e+00`."""
    return re.sub(r"\d", "0", cell.lstrip("+-0123456789").lower().replace("-", "+"))
