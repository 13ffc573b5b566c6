"""How a table is written: its delimiter, its decimal mark, and the numbers in its cells."""

import csv
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Inexact

from mcjax.io._errors import option

Row = tuple[str, ...]  # the garbage collector would search millions of lists again and again
_DIGITS = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
COMPLEX = re.compile(rf"\(?[+-]?{_DIGITS}(?:\s*[+-]+\s*{_DIGITS})?\*?[ij]\)?", re.I)
NUMBER = re.compile(rf"[+-]?{_DIGITS}|{COMPLEX.pattern}", re.I)
# A number with a unit or thousands separators. It counts as part of the table, then is refused.
_DECORATED = re.compile(r"[-+(<>$€£']*\d[\d.,' ]*(e[+-]?\d+)?\s*[a-zµμ%$€£]{0,3}[-)]?", re.I)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.(\d\d|\d{4})")
# Between spaces, a cell is quoted, or is a word with any imaginary part or unit that follows it.
_WORD = re.compile(rf'"[^"]*"|\S+(?: ?[+-] +{_DIGITS}\*?[ij]\b| [(\[][^\W\d]+[)\]])?', re.I)
# Brackets round a real number are a spreadsheet's minus sign, and a letter alone is no number.
_NOT_COMPLEX = re.compile(r"\([^j\n]*\)|^[-+]?j$", re.M)


def is_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, even one that `parsed` will refuse."""
    number = NUMBER.fullmatch(cell) or (_DECORATED.fullmatch(cell) and not _DATE.fullmatch(cell))
    return bool(number)


def parsed(cells: list[str], decimal: str) -> Inexact[np.ndarray, "cells"]:
    """Their values. It raises ValueError unless each is a plain real or complex number."""
    text = "\n".join(cells).lower()
    text = text if decimal == "." else text.replace(".", "?").replace(",", ".")
    # Python's own spelling, from MATLAB's "1 + 2i", NumPy's "1+-2j" and Fortran's "1D3"
    if any(letter in text for letter in "dij"):
        text = re.sub(r"\*?[ij]\b", "j", text.replace("d", "e"))
    if "j" not in text:
        return np.array(text.split("\n"), float)
    text = re.sub(" *([-+]) *", r"\1", _NOT_COMPLEX.sub("?", text)).replace("+-", "-")
    values = np.array(text.split("\n"), complex)
    return values if values.imag.any() else values.real


def delimiter_of(lines: list[str]) -> str:
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines]
    for delimiter in ";\t|,":
        # A tab beside a comma only pads it.
        pattern = r"(?<!,)\t" if delimiter == "\t" else re.escape(delimiter)
        if 2 * sum(bool(re.search(pattern, line)) for line in unquoted) >= max(len(lines), 1):
            return delimiter
    return " "


def rows_of(lines: Iterable[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        return [tuple([word.strip('"') for word in _WORD.findall(line)]) for line in lines]
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        return [tuple(map(str.strip, row)) for row in reader]
    except csv.Error as error:
        raise ValueError(
            f"this is no table ({error}): close any quote, or set its format"
        ) from None


def commas_are_decimal(lines: list[str], decimal: str | None, paired: bool) -> bool:
    """Whether rows such as `1,5` or `1,5 2,25` hold decimal commas and not columns."""
    number = r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?"
    row = re.compile(rf"\s*{number}([+-]{number}[ij])?(\s+{number}([+-]{number}[ij])?)*\s*")
    start = next((n for n, line in enumerate(lines) if re.match(r"\s*[+-]?\d+(,|$)", line)), 0)
    body = lines[start:]
    if decimal == "." or not all(map(row.fullmatch, body)):
        return False
    if decimal == "," or any(re.search(r"^\s*-0,|\d\s+[+-]?\d|,\d+[eE]|[ij]", x) for x in body):
        return True
    if start > 0 and re.search(r",\S", lines[start - 1]):  # it has two titles
        return False
    if any(re.search(r",0\d", line) for line in body):  # few whole numbers are written 05
        return True
    if paired:
        return False
    if sum("," not in line for line in body) > 1:  # two columns would have a comma in every row
        return True
    raise _ambiguous(f"{body[0].strip()!r} could be two columns or one with a decimal comma")


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The first mark that cannot be a thousands separator."""
    usual = "," if delimiter == ";" else "."
    doubtful = None
    for cell in cells:
        mark = re.search(r"[.,](?!.*[.,])", cell)
        if mark and (mark[0] == usual or not re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,]\d{3})+", cell)):
            return mark[0]
        doubtful = doubtful or (mark and cell)
    if doubtful:
        raise _ambiguous(f"{doubtful!r} could hold a decimal mark or a thousands separator")
    return usual


def _ambiguous(cause: str) -> ValueError:
    return ValueError(
        f"{cause}: name the decimal mark by setting {option('format')} to csv-point or csv-comma"
    )
