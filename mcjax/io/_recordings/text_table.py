"""Finding the table of numbers in a text file: its delimiter, decimal mark, titles and rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from mcjax.io._errors import option
from mcjax.io._recordings.text_ends import cut_off_text, time_only_rows

_DIGITS = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_COMPLEX = rf"[+-]?{_DIGITS}(?:\s*[+-]+\s*{_DIGITS})?\*?[ij]"
# Python brackets complex numbers. Brackets round a real one are a spreadsheet's minus sign.
_NUMBER = re.compile(rf"[+-]?{_DIGITS}|{_COMPLEX}|\({_COMPLEX}\)", re.I)
# A number with a unit or thousands separators. It counts as part of the table, then is refused.
_DECORATED = re.compile(r"[-+(<>$€£']*\d[\d.,' ]*(e[+-]?\d+)?\s*[a-zµμ%$€£]{0,3}[-)]?", re.I)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.(\d\d|\d{4})")
_MISSING = re.compile(r"|-+|n/?a|null|none|#(N/A|[A-Z/0]+[!?])", re.I)
# A semicolon that starts a row of numbers marks an empty cell, and "#N/A" is a missing value.
_COMMENT = re.compile(r'^\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!|;(?=\s*[^\W\d]))+')
_BLANK = re.compile(r'(?!""$)[\s,;|"]*')  # "" is a missing value in a table of one column
_GAP_IN_COMPLEX = re.compile(rf"(?<=\d)\s*([+-])\s*(?={_DIGITS}\*?[ij]\b)", re.I)
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[][^\W\d]+[)\]])?')
_SAMPLED_ROWS = 100
# The typeset minus, the no-break space and the full-width forms of East Asian keyboards.
_TO_ASCII = {0x2212: "-", 0xA0: " "} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}


class Table(NamedTuple):
    """The numbers in a text file, and the text around them that may name them or give a rate."""

    values: Inexact[np.ndarray, "rows columns"]
    lines: list[int]  # where each row is in the file, counting from 1
    columns: list[int]  # which cell of a row each column is
    headings: list[list[str]]  # the cells of the rows above that could title the columns
    preamble: list[str]  # the text that could state a rate
    decimal: str  # the decimal mark
    is_titled: bool  # whether the last of the headings stands right above the numbers
    repairs: tuple[str, ...]


def parse_table(text: str, decimal: str | None = None, paired: bool = False) -> Table:
    """Parse `text`. `paired` says that two columns are expected, which settles rows like `1,5`."""
    lines = text.translate(_TO_ASCII).split("\n")
    filled = [index for index, line in enumerate(lines) if not _BLANK.fullmatch(line)]
    content = [index for index in filled if not _COMMENT.match(lines[index])]
    tail = [lines[index] for index in _tail(content)]
    delimiter = _delimiter(tail)
    given = decimal
    if delimiter == "," and _commas_are_decimal([lines[i] for i in content], decimal, paired):
        delimiter, decimal = " ", ","

    def cells(index: int) -> list[str]:
        return _split(lines[index], delimiter)

    sample = [_split(line, delimiter) for line in tail]
    cut = cut_off_text(tail, sample) if content and content[-1] == len(lines) - 1 else ""
    if cut:
        table = parse_table(text.rstrip()[: -len(cut)] + "\n", given, paired)
        part = "the last number of " if len(content) == 1 else ""
        repair = f"dropped {part}line {len(lines)}, which is cut short"
        return table._replace(repairs=(*table.repairs, repair))
    # An oscilloscope writes a time for every place on its screen, even one that it did not sample.
    trailing = time_only_rows(map(cells, reversed(content)), -1)
    if trailing:
        content = content[:-trailing]
        sample = list(map(cells, _tail(content)))
    # The table's columns are those that are numeric in at least half of the sampled rows.
    counts = Counter(i for row in sample for i, cell in enumerate(row) if _is_numeric(cell))
    columns = sorted(column for column, count in counts.items() if 2 * count >= len(sample))
    start = next((n for n, index in enumerate(content) if _is_row(cells(index), columns)), None)
    if not columns or start is None:
        raise ValueError(
            f"found no table of numbers: if this is not text, name it with {option('format')}"
        )
    if start + 1 < len(content) and _is_pandas_heading(*map(cells, content[start : start + 2])):
        start += 1
    leading = time_only_rows(map(cells, content[start:]), 1)
    body = content[start + leading :]
    above = [index for index in filled if index < content[start]]
    headings = {}
    for index in above:
        row = _split(_uncommented(lines[index], delimiter), delimiter)
        if len(row) > columns[-1] and (len(row) == len(sample[-1]) or index in content[:start]):
            headings[index] = row
    if headings:
        # A titled column that stops early has missing values, and must not just vanish.
        started = zip(headings[max(headings)], cells(body[0]), strict=False)
        titled = (i for i, (title, cell) in enumerate(started) if title and _is_numeric(cell))
        columns = sorted({*columns, *titled})

    width = max(columns[-1] + 1, Counter(map(len, sample)).most_common(1)[0][0])
    decimal = decimal or _decimal_mark((cells(index) for index in body), columns, delimiter)
    rows = (_parse_row(cells(index), columns, width, decimal, index + 1) for index in body)
    numbers = (number for row in rows for number in row)
    values = np.fromiter(numbers, complex, len(body) * len(columns)).reshape(len(body), -1)
    finite = np.isfinite(values).all(axis=1)
    if not finite.all():
        line = body[finite.argmin()] + 1
        raise ValueError(f"line {line} holds NaN or infinity: replace the value or cut it out")
    # Some Tektronix oscilloscopes put their settings beside the first rows.
    beside = body[:_SAMPLED_ROWS] if columns[0] > 1 else []
    return Table(
        values if values.imag.any() else values.real.copy(),
        [index + 1 for index in body],
        columns,
        list(headings.values()),
        [lines[index] for index in above + beside],
        decimal,
        is_titled=bool(above) and above[-1] in headings,
        repairs=tuple(
            f"dropped the {end} {count} row{'s' if count > 1 else ''}, with times but no values"
            for end, count in (("first", leading), ("last", trailing))
            if count
        ),
    )


def _tail(content: list[int]) -> list[int]:
    """The last lines of content, from which to infer the format: they are past any preamble."""
    return content[len(content) // 2 :][-_SAMPLED_ROWS:]


def _delimiter(lines: list[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for delimiter in ";\t|,":
        # A tab beside a comma only pads it.
        pattern = r"(?<!,)\t" if delimiter == "\t" else re.escape(delimiter)
        if 2 * sum(bool(re.search(pattern, line)) for line in unquoted) >= max(len(lines), 1):
            return delimiter
    return " "


def _uncommented(line: str, delimiter: str) -> str:
    return line if delimiter == ";" == line[0] else _COMMENT.sub("", line)


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
    if delimiter == " ":
        line = _GAP_IN_COMPLEX.sub(r"\1", line) if "i" in line or "j" in line else line
        row = [word.strip('"') for word in _WORD.findall(line)]
    elif '"' in line:
        try:
            row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            row = [line]
    else:
        row = line.split(delimiter)
    row = [cell.strip() for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def _commas_are_decimal(lines: list[str], decimal: str | None, paired: bool) -> bool:
    """Whether rows such as `1,5` or `1,5 2,25` hold decimal commas and not columns."""
    number = r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?"
    row = re.compile(rf"\s*{number}([+-]{number}[ij])?(\s+{number}([+-]{number}[ij])?)*\s*")
    start = next((n for n, line in enumerate(lines) if re.match(r"\s*[+-]?\d+(,|$)", line)), 0)
    body = lines[start:]
    if decimal == "." or not all(map(row.fullmatch, body)):
        return False
    # No whole number is written 05 or -0, and two columns would have a comma in every row.
    decimal_evidence = re.compile(r",0\d|^\s*-0,|\d\s+[+-]?\d|,\d+[eE]|[ij]")
    if decimal == "," or any(map(decimal_evidence.search, body)):
        return True
    if paired or (start > 0 and re.search(r",\S", lines[start - 1])):
        return False
    if sum("," not in line for line in body) > 1:
        return True
    raise _ambiguous(f"{body[0].strip()!r} could be two columns or one with a decimal comma")


def _decimal_mark(rows: Iterator[list[str]], columns: list[int], delimiter: str) -> str:
    """Return the first mark that cannot be a thousands separator."""
    usual = "," if delimiter == ";" else "."
    ambiguous_cell = None
    for row in rows:
        for cell in (row[column] for column in columns if column < len(row)):
            mark = re.search(r"[.,](?=\d*$)|[.,](?!.*[.,])", cell)
            if mark:
                if mark[0] == usual or not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+", cell):
                    return mark[0]
                ambiguous_cell = ambiguous_cell or cell
    if ambiguous_cell:
        raise _ambiguous(f"{ambiguous_cell!r} could hold a decimal mark or a thousands separator")
    return usual


def _ambiguous(cause: str) -> ValueError:
    return ValueError(
        f"{cause}: name the decimal mark by setting {option('format')} to csv-point or csv-comma"
    )


def _is_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, even one that `_parse_number` will refuse."""
    number = _NUMBER.fullmatch(cell) or (_DECORATED.fullmatch(cell) and not _DATE.fullmatch(cell))
    return bool(number)


def _is_row(row: list[str], columns: list[int]) -> bool:
    """Whether a row belongs to the table, even as a faulty one, rather than above it."""
    cells = [row[column] if column < len(row) else "" for column in columns]
    if cells and all(map(_is_numeric, cells)):
        return True
    if not any(map(_NUMBER.fullmatch, cells)):
        return any(_MISSING.fullmatch(cell) for cell in cells if cell.strip("-"))
    # A title such as "Channel 1" has no numbers beside it, and a setting's name ends in a word.
    faulty = all(_MISSING.fullmatch(cell) or _is_numeric(cell.split()[-1]) for cell in row)
    return faulty or (_is_numeric(cells[0]) and columns[0] == 0 and not cells[0].isdigit())


def _is_pandas_heading(row: list[str], below: list[str]) -> bool:
    """pandas titles unnamed columns 0, 1, 2 and so on, after a blank for its index."""
    titles = row[1:] if row[0] == "" else row
    counts = titles == [str(index) for index in range(len(titles))]
    return counts and (row[0] == "" or (len(row) > 2 and not all(map(str.isdigit, below))))


def _parse_row(
    row: list[str], columns: list[int], width: int, decimal: str, line: int
) -> list[complex]:
    """The numbers in some `columns` of a row. An error names the `line` and the faulty cell."""
    if len(row) > width and any(map(_is_numeric, row[width:])):
        raise ValueError(f"line {line} has {len(row)} cells where others have {width}: correct it")
    numbers = []
    for column in columns:
        cell = row[column] if column < len(row) else ""
        try:
            numbers.append(_parse_number(cell, decimal))
        except ValueError:
            fault = f"{cell[:40]!r} is not a plain number" if cell else "the value is missing"
            if _NUMBER.fullmatch(cell):
                fault = f"{cell!r} does not use the table's decimal mark, {decimal!r}"
            where = f"line {line}, column {column + 1}"
            raise ValueError(f"{where}: {fault}; correct or remove that line") from None
    return numbers


def _parse_number(cell: str, decimal: str) -> complex:
    plain = cell if decimal == "." else cell.replace(".", "?").replace(",", ".")
    try:
        return float(plain)
    except ValueError:
        if not _NUMBER.fullmatch(cell):
            raise
    # Python's own spelling, from MATLAB's "1 + 2i", NumPy's "1+-2j" and Fortran's "1D3".
    plain = re.sub(r"[\s*]", "", plain.lower()).replace("+-", "-").replace("d", "e")
    return complex(re.sub(r"i(?!n)", "j", plain))
