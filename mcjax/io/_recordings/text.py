"""CSV and other text: which columns are signals, and what the file says of its rate."""

import contextlib
import math
import re
from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from mcjax.io._decoding import decode
from mcjax.io._errors import option
from mcjax.io._recordings.arrays import array_source, orient
from mcjax.io._recordings.rates import parse_rate
from mcjax.io._recordings.source import Request, Source
from mcjax.io._recordings.text_table import Table, parse_table

_DECIMAL_MARKS = {"csv-point": ".", "csv-comma": ","}
_PER_SECOND = {"": 1.0, "m": 1e3, "u": 1e6, "µ": 1e6, "μ": 1e6, "n": 1e9, "p": 1e12}
_PER_SECOND |= {"milli": 1e3, "micro": 1e6, "nano": 1e9, "pico": 1e12}
_SECONDS = rf"({'|'.join(_PER_SECOND)})(?:s|secs?|seconds?)"
_TIME = re.compile(r"(?:time(?:stamp)?|t|zeit|temps|tiempo)(?![^\W_])[\W_]*(?:in )?(.*?)\W*")
_UNIT = re.compile(rf"{_SECONDS}|[mkuµμ]?(v|volts?|a|amps?|w)|sequence|-+|[(\[].*[)\]]", re.I)
_STATEMENT = re.compile(
    r"(?<![a-z])(?:(?P<rate>samp(?:le|ling)?[ _]?(?:rate|frequency)|fs)"
    r"|sampl(?:e|ing)[ _]?(?:interval|period)|x?increment|dt)"
    r"\s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?[\s:=,;|\"]+"
    r"(?P<value>\d+(?:[.,' ]\d+)*(?:e[+-]?\d+)?) *(?P<suffix>[^\W\d][\w/]*)?",
    re.I,
)
_JITTER = 0.25  # in steps; a missing row puts some time at least half a step off the line
_FEWEST_FOR_A_RAMP = 5


def open_text(path: Path, request: Request) -> Source:
    paired = request.stored_channels(is_complex=False) == 2
    table = parse_table(decode(path.read_bytes()), _DECIMAL_MARKS.get(request.format), paired)
    values, titles = table.values, _titles(table)
    rates = _stated_rates(table)

    if _runs_across(table, titles, request):
        return array_source(values, fs=_agreed(rates, request))

    signals = []
    for column, series in enumerate(values.T):
        title = titles[column].lower() if titles else ""
        unit = _time_unit(title)
        if unit is not None and (len(values) == 1 or _rises(series)):
            if request.fs is None:
                rates += _rate_from_times(series.real, unit, table.lines)
        elif not (values.shape[1] > 1 and _is_ramp(series)):
            signals.append(column)
    if not signals:
        raise ValueError("every column is a time or an index: export the signal with them")
    names = tuple(titles[column] for column in signals) if titles else ()
    return array_source(values.T[signals], fs=_agreed(rates, request), names=names)


def _runs_across(table: Table, titles: list[str], request: Request) -> bool:
    """Whether each channel is a row. Titles can only be those of columns."""
    if titles and not request.layout:
        return False
    return orient(table.values.shape, np.iscomplexobj(table.values), request)[2]


def _titles(table: Table) -> list[str]:
    """The title of each column, with its unit if a second row gives one."""
    rows = [
        [row[column] if column < len(row) else "" for column in table.columns]
        for row in table.headings
        if not _STATEMENT.search(",".join(row))
    ]
    if len(rows) > 1 and all(_UNIT.fullmatch(cell) for cell in rows[-1] if cell):
        pairs = zip(rows[-2], rows[-1], strict=True)
        return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in pairs]
    return rows[-1] if rows else []


def _time_unit(title: str) -> str | None:
    """The unit that a time column's title names, empty if it names none; None for other titles."""
    if match := _TIME.fullmatch(title):
        return match[1]
    if match := re.fullmatch(rf"(?:.*[(\[])?({_SECONDS})[)\]]?", title):
        return match[1]
    return None


def _rises(series: Inexact[np.ndarray, "rows"]) -> bool:
    """Tell times, even faulty ones, from a signal that happens to be called T or S."""
    steps = np.diff(series.real)
    return bool((steps > 0).sum() > 3 * (steps < 0).sum())


def _is_ramp(series: Inexact[np.ndarray, "rows"]) -> bool:
    """Whether a column counts evenly upwards, as an index or an untitled time does."""
    return len(series) >= _FEWEST_FOR_A_RAMP and not series.imag.any() and _is_even(series.real)


def _is_even(times: Inexact[np.ndarray, "rows"]) -> bool:
    line, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    return bool(np.abs(times - line).max() < _JITTER * step)


def _rate_from_times(
    times: Inexact[np.ndarray, "rows"], unit: str, lines: list[int]
) -> list[float]:
    if len(times) < 2:
        return []
    if not _is_even(times):
        steps = np.diff(times)
        line = lines[np.abs(steps - np.median(steps)).argmax() + 1]
        raise ValueError(
            f"the times are not evenly spaced, least of all at line {line}: restore any missing "
            f"rows or, if the times are only rounded, give the rate with {option('fs')}"
        )
    step = (times[-1] - times[0]) / (len(times) - 1)
    # Instruments leave out the unit when it is seconds, but whole numbers could count anything.
    match = re.fullmatch(_SECONDS, unit or ("s" if (times % 1).any() else ""))
    return [_rounded(_PER_SECOND[match[1]] / step)] if match else []


def _stated_rates(table: Table) -> list[float]:
    """Rates from lines such as `Sample rate: 100 MHz`. One that is unclear is left out."""
    lines = list(table.preamble)
    for titles, below in zip(table.headings, table.headings[1:], strict=False):
        # Rigol oscilloscopes put the value under its name.
        pairs = zip(titles, below, strict=False)
        lines += [f"{name}: {value}" for name, value in pairs if name == "Increment"]
    rates = []
    for match in filter(None, map(_STATEMENT.search, lines)):
        value, unit = match["value"], match["suffix"] or match["unit"] or ""
        if table.decimal == ",":
            if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", value):
                continue
            value = value.replace(",", ".")
        with contextlib.suppress(ValueError, ZeroDivisionError):
            if match["rate"]:
                rates.append(parse_rate(value + unit))
            elif seconds := re.fullmatch(_SECONDS, unit.lower() or "s"):
                rates.append(_rounded(_PER_SECOND[seconds[1]] / float(value)))
    return rates


def _agreed(rates: list[float], request: Request) -> float | None:
    """The first rate: a stated one comes before, and is more exact than, one from times."""
    if request.fs is None and rates and not math.isclose(min(rates), max(rates), rel_tol=0.01):
        raise ValueError(
            f"the file gives two rates, {min(rates):g} Hz and {max(rates):g} Hz: "
            f"give the right one with {option('fs')}"
        )
    return rates[0] if rates else None


def _rounded(rate: float) -> float:
    """Drop the noise of binary fractions, so that steps of 1e-9 s give 1e9 Hz."""
    return float(f"{rate:.12g}")
