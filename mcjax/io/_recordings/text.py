"""Reading CSV and other text: which columns are signals, and at what rate."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from mcjax._support.display import hertz
from mcjax._support.messages import listed
from mcjax.io._decoding import decode
from mcjax.io._errors import option
from mcjax.io._recordings import text_header as header
from mcjax.io._recordings.arrays import array_source, orient
from mcjax.io._recordings.channels import find_channel, titled_pairs
from mcjax.io._recordings.rates import rounded
from mcjax.io._recordings.source import Fact, ReadRequest, Source
from mcjax.io._recordings.text_cells import COMPLEX, NUMBER, Row, is_numeric, parsed
from mcjax.io._recordings.text_header import PER_SECOND, SECONDS
from mcjax.io._recordings.text_table import SAMPLED_ROWS, Table, cell, find_table, width_of

_DECIMAL_MARKS = {"csv-point": ".", "csv-comma": ","}
_TIME = re.compile(
    r"(?:time(?:stamp)?|t|zeit|temps|tiempo|x_value)(?![^\W_])[\W_]*(?:in )?(.*?)\W*"
)
_X = re.compile(r"x(?:[ _-]?(?:axis|value))?(?![^\W_])[\W_]*(.*?)\W*")
# A column with one of these titles is no signal if it rises evenly, or if it holds words.
_CLOCK = r"t|.*(time|temps|tiempo|zeit|date|datum).*"
_COUNTER = re.compile(
    rf"{_CLOCK}|[#nk]|.*index.*|(row|line|point|sample|record|reading|scan|frame|cycle|seq|sequence"
    r"|count|counter|step|tick|id|idx|nr|no|num|number|unnamed)s?([\W_].*)?"
)
_REMARK = re.compile(rf"{_CLOCK}|(comment|note|remark|label|name|unit|status|description|id)s?")
_TEKTRONIX_IQ = re.compile(r'\W*IQ_centerFrequency[\s,;"]+([\d.,e+]*\d)', re.I)
_INTERLEAVED = re.compile(r"\W*(\w+[:=,;]\s*)?(interleaved i/?q|i/?q interleaved)\W*", re.I)
_JITTER = 0.25  # in steps; a missing row puts some time at least half a step off the line
_LEAST_RAMP = 5  # rows


def open_text(path: Path, request: ReadRequest) -> Source:
    """The signals in a table. Columns of times or row numbers are left out, but may give `fs`."""
    paired = request.stored_channels(is_complex=False) == 2
    table = find_table(decode(path.read_bytes()), _DECIMAL_MARKS.get(request.format), paired)
    _check_first_row(table)
    titles, are_sure = header.titles_of(table)
    columns = _columns(table, titles if are_sure else ())
    rates = [Fact(rate, "its header") for rate in header.stated_rates(table)]
    shape = len(table.rows), len(columns)
    is_complex = any(map(COMPLEX.fullmatch, table.rows[0]))
    if (request.layout or not titles) and orient(shape, is_complex, request)[2]:
        source = _source(table.numbers(columns), table)  # each row is a channel
        return replace(source, fs=_agreed_rate(rates, request))

    signals, of_times, of_x = _signals_and_rates(table, columns, rates, request)
    names = tuple(cell(titles, column) for column in signals) if titles else ()
    aliases = header.stated_names(table, len(signals))
    if aliases and not (names and are_sure):  # then the titles may be just another setting
        names, aliases = aliases, names
    places = _wanted(table, signals, names, aliases, request)  # a fault elsewhere does no harm
    chosen, names = [signals[at] for at in places], tuple(names[at] for at in places if names)
    _check_radices(table, chosen, titles)
    table = _without_empty_ends(table, chosen) if signals != columns else table
    cure = f", or choose one column with {option('channel')}" if len(chosen) > 1 else ""
    source = _source(table.numbers(chosen, cure).T, table)
    fs = _agreed_rate(of_times + rates or of_x, request)  # X is the time if nothing else says so
    source = replace(source, fs=fs, names=names, is_chosen=request.channel is not None)
    return _with_rows_paired(source, table, request) if len(signals) == 1 else source


def _check_first_row(table: Table) -> None:
    """pandas titles unnamed columns 0, 1 and so on. Only a count or a time below tells it apart."""
    first = table.rows[0]
    counts = len(first) > 1 and first == tuple(map(str, range(len(first))))
    if counts and not table.headings and not _is_ramp(table, 0):
        raise ValueError(
            f"line {table.lines[0]} could hold samples, or pandas' titles for its columns: "
            "delete it, or put a row of titles above it"
        )


def _signals_and_rates(
    table: Table, columns: list[int], stated: list[Fact], request: ReadRequest
) -> tuple[list[int], list[Fact], list[Fact]]:
    """Those of the `columns` that are signals, the rates that times give, and those of an X."""
    titles, are_sure = header.titles_of(table)
    signals, rates, x_rates = [], [], []
    for column in columns:
        title = cell(titles, column)
        time, x = _time_unit(title.lower()), _X.fullmatch(title.lower())
        may_count = not (title and are_sure) or _COUNTER.fullmatch(title.lower())
        if time is not None and column in table.numeric and _mostly_rises(table, column):
            rates += _rate_from_times(table, column, time, title, stated, request)
        elif len(columns) > 1 and x and _only_rises(table, column):
            x_rates += _rate_from_times(table, column, x[1], title, stated, request)
        elif not (len(columns) > 1 and may_count and _is_ramp(table, column)):
            signals.append(column)
    if not signals:
        raise ValueError("every column is a time or an index: export the signal with them")
    return signals, rates, x_rates


def _wanted(
    table: Table, signals: list[int], names: Row, aliases: Row, request: ReadRequest
) -> Sequence[int]:
    """Which of the `signals` to read."""
    pairs = sorted(titled_pairs(names).flat)
    if request.channel is None:
        is_titled = request.iq and len(pairs) == request.stored_channels(is_complex=False)
        return pairs if is_titled else range(len(signals))
    place = find_channel(request.channel, len(signals), names, aliases)
    if isinstance(request.channel, int) and names and len(signals) > 1:
        for at in range(place + 1):
            if at not in pairs and _is_ramp(table, signals[at]):
                raise ValueError(
                    f"column {names[at]!r} rises evenly, so it may or may not count as a channel: "
                    f"set {option('channel')} to a title, of {listed(names)}"
                )
    return [place]


def _source(values: Inexact[np.ndarray, "channels samples"], table: Table) -> Source:
    return replace(array_source(values), sample_type="text", repairs=table.repairs)


def _columns(table: Table, titles: Row) -> list[int]:
    """Those that hold numbers, or have a title that may be a signal's. No row may have more."""
    titled = [at for at, title in enumerate(titles) if title and at not in table.numeric]
    remarks = [at for at in titled if _REMARK.fullmatch(titles[at].lower())]
    filled = [at for at in titled if at not in remarks and any(table.cells([at]))]
    usual = int(np.median([width_of(row) for row in table.rows[-SAMPLED_ROWS:]]))
    width = 1 + max(usual - 1, table.numeric[-1], *filled, *remarks)
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) > width and any(map(is_numeric, row[width:])):
            found = f"line {line} has {width_of(row)} cells"
            raise ValueError(f"{found} where others have {width}: correct it")
    return sorted(table.numeric + filled)


def _time_unit(title: str) -> str | None:
    """The unit that a time column's title names, empty if it names none; None for other titles."""
    match = _TIME.fullmatch(title) or re.fullmatch(rf"(?:.*[(\[]|in )?({SECONDS})[)\]]?", title)
    return match[1] if match else None


def _mostly_rises(table: Table, column: int) -> bool:
    """Whether a column rises as times do, even faulty ones. A signal may be called T or S too."""
    steps = np.diff(table.series(column))
    return not len(steps) or (steps > 0).sum() > 3 * (steps < 0).sum()


def _only_rises(table: Table, column: int) -> bool:
    """Its last numbers are judged first, so that a fault in an unwanted signal can pass."""
    last = [cell(row, column) for row in table.rows[-SAMPLED_ROWS:]]
    try:
        values = parsed(list(filter(NUMBER.fullmatch, last)), table.decimal)
    except ValueError:
        return False
    may_rise = len(values) >= _LEAST_RAMP and np.isrealobj(values) and (np.diff(values) > 0).all()
    return bool(may_rise and (np.diff(table.series(column)) > 0).all())


def _is_ramp(table: Table, column: int) -> bool:
    return _only_rises(table, column) and _is_even(table.series(column))


def _step_and_scatter(times: Float[np.ndarray, "rows"]) -> tuple[float, float]:
    """The mean step, and the furthest that any time lies from even steps."""
    line, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    return float(step), float(np.abs(times - line).max())


def _is_even(times: Float[np.ndarray, "rows"]) -> bool:
    step, scatter = _step_and_scatter(times)
    return scatter < _JITTER * step


def _rate_from_times(
    table: Table, column: int, unit: str, title: str, stated: list[Fact], request: ReadRequest
) -> list[Fact]:
    """The rate that a column of times implies, in a list that is empty if none is to be had.

    Times and headers are both rounded. So a `stated` rate is kept if it fits the times as well as
    their scatter allows, and otherwise the times are the more exact.
    """
    if request.fs is not None or len(table.rows) < 2:
        return []
    times = table.series(column)
    if not _is_even(times):
        steps = np.diff(times)
        line = table.lines[np.abs(steps - np.median(steps)).argmax() + 1]
        raise ValueError(
            f"the times are not evenly spaced, least of all at line {line}: restore any missing "
            f"rows or, if the times are only rounded, give the rate with {option('fs')}"
        )
    # Instruments leave out the unit when it is seconds, but whole numbers could count anything.
    match = re.fullmatch(SECONDS, unit or ("s" if (times % 1).any() else ""))
    if not match:
        return []
    step, scatter = _step_and_scatter(times)
    rate = rounded(PER_SECOND[match[1]] / step)
    doubt = 1e-9 + 2 * scatter / (times[-1] - times[0])
    fitting = [each for each in stated if math.isclose(each.value, rate, rel_tol=doubt)]
    return fitting[:1] or [Fact(rate, f"column {title!r}")]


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


def _check_radices(table: Table, columns: list[int], titles: Row) -> None:
    for column in columns:
        radix = cell(header.radices_of(table), column)
        if radix and "SIGNED" not in radix.upper():
            raise ValueError(
                f"column {cell(titles, column)!r} is in {radix}, which hides any sign: export it "
                f"as signed or unsigned, or choose another with {option('channel')}"
            )


def _without_empty_ends(table: Table, columns: list[int]) -> Table:
    """An oscilloscope writes a time for every place on its screen, even one it did not sample."""

    def empty(rows: Iterable[Row]) -> int:
        filled = (n for n, row in enumerate(rows) if any(cell(row, at) for at in columns))
        return next(filled, 0)

    first, last = empty(table.rows), empty(reversed(table.rows))
    kept = slice(first, len(table.rows) - last)
    repairs = tuple(
        f"dropped the {end} {count} row{'s' * (count > 1)}, with times but no values"
        for end, count in (("first", first), ("last", last))
        if count
    )
    return table._replace(
        rows=table.rows[kept], lines=table.lines[kept], repairs=table.repairs + repairs
    )


def _with_rows_paired(source: Source, table: Table, request: ReadRequest) -> Source:
    """A lone signal as I and Q, if its header says that those are on alternate rows."""
    tektronix = next(filter(None, map(_TEKTRONIX_IQ.match, table.preamble)), None)
    if source.is_complex or not (tektronix or any(map(_INTERLEAVED.fullmatch, table.preamble))):
        return source
    values = source.read(None, 0, source.samples // 2 * 2).reshape(1, -1, 2)
    spare = ("dropped the last row, an I with no Q",) * (source.samples % 2)
    paired = replace(_source(values, table), is_chosen=source.is_chosen)
    paired = replace(paired, repairs=table.repairs + spare)
    if not tektronix and source.fs and not request.fs:
        raise ValueError(
            f"I and Q are on alternate rows, so {hertz(source.fs.value)} could be the rate of the "
            f"rows or of the pairs: give that of the pairs with {option('fs')}"
        )
    if not tektronix:
        return paired
    fs = source.fs and source.fs._replace(value=source.fs.value / 2)
    return replace(paired, fs=fs, center=Fact(float(tektronix[1].replace(",", ".")), "its header"))
