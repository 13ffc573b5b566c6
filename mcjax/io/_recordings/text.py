"""Reading CSV and other text: which columns are signals, and what the file says of its rate."""

import contextlib
import math
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from mcjax._support.display import hertz
from mcjax.io._decoding import decode
from mcjax.io._errors import option
from mcjax.io._recordings.arrays import array_source, orient
from mcjax.io._recordings.rates import parse_rate, rounded
from mcjax.io._recordings.source import Fact, ReadRequest, Source
from mcjax.io._recordings.text_ends import is_evenly_spaced
from mcjax.io._recordings.text_table import Table, parse_table

_DECIMAL_MARKS = {"csv-point": ".", "csv-comma": ","}
_PER_SECOND = {"": 1.0, "m": 1e3, "u": 1e6, "µ": 1e6, "μ": 1e6, "n": 1e9, "p": 1e12}
_PER_SECOND |= {"milli": 1e3, "micro": 1e6, "nano": 1e9, "pico": 1e12}
_SECONDS = rf"({'|'.join(_PER_SECOND)})(?:s|secs?|seconds?)"
_TIME = re.compile(r"(?:time(?:stamp)?|t|zeit|temps|tiempo)(?![^\W_])[\W_]*(?:in )?(.*?)\W*")
_UNIT = re.compile(rf"{_SECONDS}|[mkuµμ]?(v|volts?|a|amps?|w)|sequence|-+|[(\[].*[)\]]", re.I)
_RATE_LINE = re.compile(
    r"(?<![a-z])(?:(?P<rate>samp(?:le|ling)?[ _]?(?:rate|frequency)|fs)"
    r"|sampl(?:e|ing)[ _]?(?:interval|period)|x?increment|dt)"
    r"\s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?[\s:=,;|\"]+"
    r"(?P<value>\d+(?:[.,' ]\d+)*(?:e[+-]?\d+)?) *(?P<suffix>[^\W\d][\w/]*)?",
    re.I,
)
_X_TITLE = re.compile(r"x(?:[ _-]?axis)?(?![^\W_])[\W_]*(.*?)\W*")
_CHANNEL_LABEL = re.compile(r"source|channel(?: name)?|trace(?: name)?", re.I)
_MIN_RAMP_ROWS = 5


def open_text(path: Path, request: ReadRequest) -> Source:
    """The signals in a table. Columns of times or row numbers are left out, but may give `fs`."""
    paired = request.stored_channels(is_complex=False) == 2
    table = parse_table(decode(path.read_bytes()), _DECIMAL_MARKS.get(request.format), paired)
    values = table.values
    titles = _titles(table)
    rates = [Fact(rate, "its header") for rate in _stated_rates(table)]
    as_text = partial(replace, sample_type="text", repairs=table.repairs)

    if _channels_are_rows(table, titles, request):
        return as_text(array_source(values), fs=_agreed_rate(rates, request))

    signals, x_rates = [], []
    for column, series in enumerate(values.T):
        title = titles[column].lower() if titles else ""
        unit = _time_unit(title)
        x_title = _X_TITLE.fullmatch(title)
        if unit is not None and (len(values) == 1 or _mostly_rises(series)):
            if request.fs is None:
                rates += _rate_from_times(series.real, unit, table.lines, titles[column])
        elif x_title and column == 0 and values.shape[1] > 1 and _only_rises(series):
            if request.fs is None:
                x_rates = _rate_from_times(series.real, x_title[1], table.lines, titles[column])
        elif not (values.shape[1] > 1 and _is_ramp(series)):
            signals.append(column)
    if not signals:
        raise ValueError("every column is a time or an index: export the signal with them")

    names = tuple(titles[column] for column in signals) if titles else ()
    aliases = _stated_names(table, len(signals))
    if aliases and not (names and table.is_titled):  # then the titles may be just another setting
        names, aliases = aliases, names
    fs = _agreed_rate(rates or x_rates, request)  # X is the time only if nothing else says so
    return as_text(array_source(values.T[signals]), fs=fs, names=names, aliases=aliases)


def _channels_are_rows(table: Table, titles: list[str], request: ReadRequest) -> bool:
    """Whether each channel is a row. A table with titles is taken to have them as columns."""
    if titles and not request.layout:
        return False
    return orient(table.values.shape, np.iscomplexobj(table.values), request)[2]


def _titles(table: Table) -> list[str]:
    """The title of each column, with its unit if a second row gives one."""
    rows = [
        [row[column] if column < len(row) else "" for column in table.columns]
        for row in table.headings
        if not _RATE_LINE.search(",".join(row))
    ]
    if len(rows) > 1 and all(_UNIT.fullmatch(cell) for cell in rows[-1] if cell):
        pairs = zip(rows[-2], rows[-1], strict=True)
        return [_with_unit(name, unit.strip("()[]")) for name, unit in pairs]
    return rows[-1] if rows else []


def _with_unit(title: str, unit: str) -> str:
    """The title with its unit in brackets, unless it already ends in that unit."""

    def symbol(word: str) -> str:
        word = re.sub("^milli|^nano|^pico|sec(ond)?s?$|volts?$", lambda m: m[0][0], word.lower())
        return re.sub("^(micro|[µμ])", "u", word)

    words = re.findall(r"[^\W_]+", title)
    is_there = len(words) > 1 and symbol(words[-1]) == symbol(unit)
    return f"{title} ({unit})" if unit and not is_there else title


def _stated_names(table: Table, count: int) -> tuple[str, ...]:
    for line in table.preamble:
        cells = [cell.strip(' "#%') for cell in re.split("[,;:=\t]", line)]
        if _CHANNEL_LABEL.fullmatch(cells[0]):
            names = [cell for cell in cells if re.match(r"[^\W\d]", cell) and cell != cells[0]]
            if len(names) == count:
                return tuple(names)
    return ()


def _time_unit(title: str) -> str | None:
    """The unit that a time column's title names, empty if it names none; None for other titles."""
    match = _TIME.fullmatch(title) or re.fullmatch(rf"(?:.*[(\[])?({_SECONDS})[)\]]?", title)
    return match[1] if match else None


def _mostly_rises(series: Inexact[np.ndarray, "rows"]) -> bool:
    """Whether a column rises as times do, even faulty ones. A signal may be called T or S too."""
    steps = np.diff(series.real)
    return bool((steps > 0).sum() > 3 * (steps < 0).sum())


def _only_rises(series: Inexact[np.ndarray, "rows"]) -> bool:
    return len(series) >= _MIN_RAMP_ROWS and bool((np.diff(series.real) > 0).all())


def _is_ramp(series: Inexact[np.ndarray, "rows"]) -> bool:
    """Whether a column counts evenly upwards, as an index or an untitled time does."""
    return len(series) >= _MIN_RAMP_ROWS and not series.imag.any() and is_evenly_spaced(series.real)


def _rate_from_times(
    times: Inexact[np.ndarray, "rows"], unit: str, lines: list[int], title: str
) -> list[Fact]:
    """The rate that a column of times implies, in a list that is empty if it implies none."""
    if len(times) < 2:
        return []
    if not is_evenly_spaced(times):
        steps = np.diff(times)
        line = lines[np.abs(steps - np.median(steps)).argmax() + 1]
        raise ValueError(
            f"the times are not evenly spaced, least of all at line {line}: restore any missing "
            f"rows or, if the times are only rounded, give the rate with {option('fs')}"
        )
    step = (times[-1] - times[0]) / (len(times) - 1)
    # Instruments leave out the unit when it is seconds, but whole numbers could count anything.
    match = re.fullmatch(_SECONDS, unit or ("s" if (times % 1).any() else ""))
    return [Fact(rounded(_PER_SECOND[match[1]] / step), f"column {title!r}")] if match else []


def _stated_rates(table: Table) -> list[float]:
    """Rates from lines such as `Sample rate: 100 MHz`. One that is unclear is left out."""
    lines = list(table.preamble)
    for titles, below in zip(table.headings, table.headings[1:], strict=False):
        # Rigol oscilloscopes put the value under its name.
        pairs = zip(titles, below, strict=False)
        lines += [f"{name}: {value}" for name, value in pairs if name == "Increment"]
    rates = []
    for match in filter(None, map(_RATE_LINE.search, lines)):
        value = match["value"]
        unit = match["suffix"] or match["unit"] or ""
        seconds = re.fullmatch(_SECONDS, unit.lower() or "s")
        if table.decimal == ",":
            if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", value):
                continue
            value = value.replace(",", ".")
        with contextlib.suppress(ValueError, ZeroDivisionError):
            if match["rate"]:
                rates.append(parse_rate(value + unit))
            elif seconds:
                rates.append(rounded(_PER_SECOND[seconds[1]] / float(value)))
    return rates


def _agreed_rate(rates: list[Fact], request: ReadRequest) -> Fact | None:
    """The first of the rates, which is the most exact. They must agree to 1%."""
    if not rates:
        return None
    low, high = min(rates).value, max(rates).value
    if request.fs is None and not math.isclose(low, high, rel_tol=0.01):
        raise ValueError(
            f"the file gives two rates, {hertz(low)} and {hertz(high)}: "
            f"give the right one with {option('fs')}"
        )
    return rates[0]
