"""What the text above a table states: its columns' titles, their radices, and the rate."""

import contextlib
import re
from itertools import pairwise, zip_longest

from mcjax.io._recordings.rates import parse_rate, rounded
from mcjax.io._recordings.text_cells import Row
from mcjax.io._recordings.text_table import Table

PER_SECOND = {"": 1.0, "m": 1e3, "u": 1e6, "µ": 1e6, "μ": 1e6, "n": 1e9, "p": 1e12}
PER_SECOND |= {"milli": 1e3, "micro": 1e6, "nano": 1e9, "pico": 1e12}
SECONDS = rf"({'|'.join(PER_SECOND)})(?:s|secs?|seconds?)"
_UNIT = re.compile(rf"{SECONDS}|[mkuµμ]?(v|volts?|a|amps?|w)|sequence|-+|[(\[].*[)\]]", re.I)
_RATE_LINE = re.compile(
    r"(?<![a-z])(?:(?P<rate>samp(?:le|ling)?[ _]?(?:rate|frequency)|fs)"
    r"|sampl(?:e|ing)[ _]?(?:interval|period)|x?increment|tinc|dt|delta_x)"
    r"\s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?[\s:=,;|\"]+"
    r"(?P<value>\d+(?:[.,' ]\d+)*(?:e[+-]?\d+)?)"
    # A word in the next cell may be another setting's name, so it must look like a unit.
    r"(?: *(?P<suffix>[^\W\d][\w/]*)|[\s,;|\"(\[]+"
    r"(?P<apart>[\w ]*(?:hz|hertz|sps|/ ?s\w*)|[kmg]|[^\W\d]?s|\w*sec(?:ond)?s?|min\w*|h|hours?)"
    r"\b(?!\s*[:=]))?(?P<formula>\s*[*/^×]\s*\d)?",
    re.I,
)
_CHANNEL_LABEL = re.compile(r"source|channel(?: name)?|trace(?: name)?", re.I)
_RADIX = "Radix - "  # it starts the row in which Vivado's logic analyser says how it wrote each


def titles_of(table: Table) -> tuple[Row, bool]:
    """Each column's title, with any unit from a second row. And whether they surely are titles,
    as they stand right above the numbers."""
    rows = [row for row in table.headings if not row[0].startswith(_RADIX)]
    are_sure = table.is_titled and bool(rows) and not _RATE_LINE.search(",".join(rows[-1]))
    rows = [row for row in rows if not _RATE_LINE.search(",".join(row))]
    if len(rows) > 1 and all(_UNIT.fullmatch(rows[-1][at] or "-") for at in table.numeric):
        pairs = zip_longest(*rows[-2:], fillvalue="")
        return tuple(_with_unit(title, unit.strip("()[]")) for title, unit in pairs), are_sure
    return rows[-1] if rows else (), are_sure


def _with_unit(title: str, unit: str) -> str:
    """The title with its unit in brackets, unless it already ends in that unit."""

    def symbol(word: str) -> str:
        word = re.sub("^milli|^nano|^pico|sec(ond)?s?$|volts?$", lambda m: m[0][0], word.lower())
        return re.sub("^(micro|[µμ])", "u", word)

    words = re.findall(r"[^\W_]+", title)
    is_there = len(words) > 1 and symbol(words[-1]) == symbol(unit)
    return f"{title} ({unit})" if unit and not is_there else title


def radices_of(table: Table) -> Row:
    rows = (row for row in table.headings if row[0].startswith(_RADIX))
    return tuple(text.removeprefix(_RADIX) for text in next(rows, ()))


def stated_names(table: Table, count: int) -> tuple[str, ...]:
    """The names of so many channels, from a line such as `Source,CH1`."""
    for line in table.preamble:
        cells = [cell.strip(' "#%') for cell in re.split("[,;:=\t]", line)]
        if _CHANNEL_LABEL.fullmatch(cells[0]):
            names = [cell for cell in cells if re.match(r"[^\W\d]", cell) and cell != cells[0]]
            if len(names) == count:
                return tuple(names)
    return ()


def stated_rates(table: Table) -> list[float]:
    """Rates from lines such as `Sample rate: 100 MHz`. One that is unclear is left out."""
    lines = list(table.preamble)
    for titles, below in pairwise(table.headings):  # Rigol puts the value under its name
        pairs = zip(titles, below, strict=False)
        lines += [f"dt: {value}" for name, value in pairs if name == "Increment"]
    # LabVIEW gives one for each channel.
    lines += [f"dt: {value}" for row in table.headings if row[0] == "Delta_X" for value in row]
    rates = []
    for match in filter(None, map(_RATE_LINE.search, lines)):
        value = match["value"]
        unit = match["suffix"] or match["apart"] or match["unit"] or ""
        seconds = re.fullmatch(SECONDS, unit.lower() or "s")
        if match["formula"] or (match["unit"] and match["apart"] not in (None, match["unit"])):
            continue
        if table.decimal == ",":
            if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", value):
                continue
            value = value.replace(",", ".")
        with contextlib.suppress(ValueError, ZeroDivisionError):
            if match["rate"]:
                rates.append(parse_rate(value + unit))
            elif seconds:
                rates.append(rounded(PER_SECOND[seconds[1]] / float(value)))
    return rates
