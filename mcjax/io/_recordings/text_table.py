"""Finding where the table in a text file begins and ends."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from mcjax.io._errors import option
from mcjax.io._recordings import text_cells as cells
from mcjax.io._recordings.text_cells import NUMBER, Row, is_numeric, parsed

SAMPLED_ROWS = 100
_MISSING = re.compile(r"|-+|n/?a|null|none|#(N/A|[A-Z/0]+[!?])", re.I)
# A semicolon that starts a row of numbers marks an empty cell, and "#N/A" is a missing value.
_COMMENT = re.compile(r'^\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!|;(?=\s*[^\W\d]))+')
_BLANK = re.compile(r'(?!""$)[\s,;|"\x1a]*')  # "" is a missing value in a table of one column
_END_OF_HEADER = "***End_of_Header***"  # LabVIEW's. It ends the file's header, then the table's.
# The typeset minus, the no-break space and the full-width forms of East Asian keyboards
_TO_ASCII = {0x2212: "-", 0xA0: " "} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
# What is left of a row without its numbers, their mantissas, or their whole parts. Digits are 0.
_FORMS = r"[^;j]+", r"(?<![e0])[0.]+", r"(?<![e.0])0+"


class Table(NamedTuple):
    """The cells of a text file, and the text above them that may name them or give a rate."""

    rows: list[Row]
    lines: list[int]  # where each row is in the file, counting from 1
    numeric: list[int]  # the columns that mostly hold numbers
    headings: list[Row]  # the rows above that could title the columns
    is_titled: bool  # whether the last of those stands right above the numbers
    preamble: list[str]
    decimal: str
    repairs: tuple[str, ...]

    def cells(self, columns: Sequence[int]) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self.rows for at in columns]

    def numbers(self, columns: Sequence[int], cure: str = "") -> Inexact[np.ndarray, "rows n"]:
        """The values in some columns. An error names the first faulty cell, and any `cure`."""
        found = self.cells(columns)
        try:
            if np.isfinite(values := parsed(found, self.decimal)).all():
                return values.reshape(len(self.rows), -1)
        except ValueError:
            pass
        faults = enumerate(_fault(each, self.decimal) for each in found)
        place, fault = next((place, fault) for place, fault in faults if fault)
        row, column = divmod(place, len(columns))
        where = f"line {self.lines[row]}, column {columns[column] + 1}"
        raise ValueError(f"{where}: {fault}; correct or remove that line{cure}")

    def series(self, column: int) -> Float[np.ndarray, "rows"]:
        return self.numbers([column])[:, 0].real


def cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _fault(text: str, decimal: str) -> str | None:
    try:
        return None if np.isfinite(parsed([text], decimal)).all() else "it holds NaN or infinity"
    except ValueError:
        if NUMBER.fullmatch(text):
            return f"{text!r} does not use the table's decimal mark, {decimal!r}"
        return f"{text[:40]!r} is not a plain number" if text else "the value is missing"


def find_table(text: str, decimal: str | None, paired: bool) -> Table:
    """`paired` says that two columns are expected, which settles rows like `1,5`."""
    lines = re.split(r"\r\n?|\n", text.translate(_TO_ASCII))
    filled = [at for at, line in enumerate(lines) if not _BLANK.fullmatch(line)]
    header_ends = [-1, *(at for at in filled if lines[at].startswith(_END_OF_HEADER))]
    if len(header_ends) > 3:
        raise ValueError(
            f"another segment's header ends at line {header_ends[3] + 1}, and time may jump there: "
            "cut the file before that segment, or have LabVIEW write one header only"
        )
    content = [at for at in filled if at > header_ends[-1] and not _COMMENT.match(lines[at])]

    # The last lines are past any preamble, so they show how the table is written.
    tail = [lines[at] for at in content[len(content) // 2 :][-SAMPLED_ROWS:]]
    delimiter = cells.delimiter_of(tail)
    if delimiter == "," and cells.commas_are_decimal([lines[i] for i in content], decimal, paired):
        delimiter, decimal = " ", ","

    def split(line: str) -> Row:
        return cells.rows_of([line], delimiter)[0] if line else ()

    counts = Counter(i for row in map(split, tail) for i, one in enumerate(row) if is_numeric(one))
    numeric = sorted(column for column, count in counts.items() if 2 * count >= len(tail))
    starts = (n for n, at in enumerate(content) if numeric and _is_row(split(lines[at]), numeric))
    if (start := next(starts, None)) is None:
        raise ValueError(
            f"found no table of numbers: if this is not text, name it with {option('format')}"
        )
    start += _is_pandas_heading([split(lines[at]) for at in content[start : start + 2]])
    body = content[start:]
    rows = cells.rows_of((lines[at] for at in body), delimiter)
    if len(rows) < len(body):
        # A line that leaves a quote open swallows the line after it.
        line = next(at + 1 for at in body if len(cells.rows_of([lines[at], "0"], delimiter)) == 1)
        raise ValueError(f"line {line} opens a quote, and does not close it: correct it")

    above = [at for at in filled if at < body[0]]
    width = max(map(width_of, rows[-SAMPLED_ROWS:]))
    headings = {}
    for at in above:
        is_comment = delimiter != lines[at][0] and _COMMENT.match(lines[at])
        row = split(_COMMENT.sub("", lines[at]) if is_comment else lines[at])
        if width_of(row) > numeric[-1] and (width_of(row) == width or not is_comment):
            headings[at] = row
    # Some Tektronix oscilloscopes put their settings beside the first rows.
    beside = body[:SAMPLED_ROWS] if numeric[0] > 1 else []
    decimal = decimal or cells.decimal_mark((cell(r, i) for r in rows for i in numeric), delimiter)
    table = Table(
        rows,
        [at + 1 for at in body],
        numeric,
        list(headings.values()),
        bool(above) and above[-1] in headings,
        [lines[at] for at in above + beside],
        decimal,
        repairs=(),
    )
    return _without_cut_end(table) if body[-1] == len(lines) - 1 else table


def width_of(row: Row) -> int:
    """Its cells, without the empty ones at its end."""
    return max((column + 1 for column, text in enumerate(row) if text), default=0)


def _is_row(row: Row, numeric: list[int]) -> bool:
    """Whether a row belongs to the table, even as a faulty one, rather than above it."""
    own = [cell(row, column) for column in numeric]
    count = sum(map(is_numeric, own))
    if count == len(own):
        return True
    if not any(map(NUMBER.fullmatch, own)):
        return any(_MISSING.fullmatch(text) for text in own if text.strip("-"))
    # A title such as "Channel 1" has no numbers beside it, and a setting's name ends in a word.
    if all(_MISSING.fullmatch(text) or is_numeric(text.split()[-1]) for text in row):
        return True
    return is_numeric(row[0]) and (2 * count >= len(own) or not row[0].isdigit())


def _is_pandas_heading(rows: list[Row]) -> bool:
    """pandas titles unnamed columns 0, 1, 2 and so on, after a blank for its index."""
    row, below = rows[0], rows[-1]
    titles = row[1:] if row[0] == "" else row
    counts = len(rows) > 1 and titles == tuple(map(str, range(len(titles))))
    return counts and (row[0] == "" or (len(row) > 2 and not all(map(str.isdigit, below))))


def _without_cut_end(table: Table) -> Table:
    """Many sound files lack the last line end, so the line must also look shorter than the rest."""
    rows, line = table.rows, table.lines[-1]
    if (
        len(rows) == 1
        and len(table.numeric) > 1
        and _is_cut([(text,) for text in rows[0][-SAMPLED_ROWS:]], table.decimal)
    ):
        repair = f"dropped the last number of line {line}, which is cut short"
        return table._replace(rows=[rows[0][:-1]], numeric=table.numeric[:-1], repairs=(repair,))
    if _is_cut(rows[-SAMPLED_ROWS:], table.decimal):
        repair = f"dropped line {line}, which is cut short"
        return table._replace(rows=rows[:-1], lines=table.lines[:-1], repairs=(repair,))
    return table


def _is_cut(rows: list[Row], decimal: str) -> bool:
    """Whether the last row has only the start of a form that all the others share."""
    texts = [re.sub("[-+ ]", "", ";".join(row).lower().replace(decimal, ".")) for row in rows]
    zeros = [re.sub(r"\d", "0", text).replace("i", "j") for text in texts]
    # Digits are a fixed format only if they are many, or some end in a zero.
    is_fixed = zeros[0].endswith("000") or any(text.endswith("0") for text in texts[:-1])
    for form in _FORMS if is_fixed else _FORMS[:-1]:
        *others, last = (re.sub(form, "0", text) for text in zeros)
        if len(set(others)) == 1 and others[0] != last and others[0].startswith(last):
            return True
    # Where only small numbers have an exponent, one that lost it is far too large.
    try:
        *sizes, size = abs(parsed([cell(row, len(rows[-1]) - 1) for row in rows], decimal))
    except ValueError:
        return len(rows) > 1 and zeros[-1].endswith("e")
    return any("e" in text.rpartition(";")[2] for text in texts[:-1]) and size > 10 * max(sizes)
