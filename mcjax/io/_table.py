"""Results as named columns with their settings, in CSV, JSON or NPZ."""

import csv
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Shaped

from mcjax._support.files import jsonable, load, read_archive, replacing

_FORMAT, _VERSION = "mcjax-table", 2  # a table with no text is still written as version 1
Columns = dict[str, Shaped[np.ndarray, "rows"]]


def table_suffix(path: str | os.PathLike[str]) -> str:
    """The path's suffix in lower case, which must be that of a table format."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json", ".npz"):
        raise ValueError(f"cannot tell what to write to {path}: end it in .csv, .json or .npz")
    return suffix


def save_table(
    path: str | os.PathLike[str],
    columns: Mapping[str, ArrayLike],
    settings: Mapping[str, object] | None = None,
) -> None:
    """Write columns with their settings, whole or not at all.

    Use it to hand a spectrum, a `Sweep` or a detection's `table` to other programs, in the form
    that the command line writes. See "Saved tables" in docs/files.md.

    Args:
        path: The file, ending in `.csv`, `.json` or `.npz`. One that exists is replaced.
        columns: Arrays of real numbers or of text, of one length, by name. NaN marks a missing
            number.
        settings: Values that JSON can hold, or arrays of them, by name. Names, here and in
            `columns`, must start with a letter.

    Examples:
        >>> mc.io.save_table("table.csv", {"frequency": [0, 100], "psd": [1, 8]}, {"fs": 700})
        >>> print(mc.io.load_table("table.csv")[0]["psd"])
        [1. 8.]
    """
    suffix = table_suffix(path)
    if not hasattr(columns, "items"):
        raise ValueError(f"columns must be a dict, such as the .table of a result, not {columns!r}")
    settings = dict(settings or {})
    arrays = _checked(columns, settings, suffix)
    text = [name for name, column in arrays.items() if column.dtype.kind == "U"]
    kind: dict[str, Any] = {"format": _FORMAT, "version": 1}
    kind |= {"version": _VERSION, "text": text} if text else {}
    header = kind | {"settings": settings}
    with replacing(path) as scratch:
        if suffix == ".npz":
            with scratch.open("wb") as archive:
                entries: dict[str, Any] = {"header": json.dumps(header, default=jsonable), **arrays}
                np.savez(archive, **entries)
        elif suffix == ".json":
            document = header | {"columns": {name: _cells(own) for name, own in arrays.items()}}
            scratch.write_text(json.dumps(document, default=jsonable) + "\n", encoding="utf-8")
        else:
            with scratch.open("w", encoding="utf-8", newline="") as file:
                for name, value in [*kind.items(), *settings.items()]:
                    label = _one_cell(name) if ": " in name else _title(name)
                    file.write(f"# {label}: {_one_cell(value)}\n")
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(map(_title, columns))
                safe = (
                    map(_title, x.tolist()) if n in text else _cells(x) for n, x in arrays.items()
                )
                writer.writerows(zip(*safe, strict=True))


def _checked(columns: Mapping[str, ArrayLike], settings: Iterable[str], suffix: str) -> Columns:
    """The columns as arrays, if this kind of file can hold them and their names."""
    unsafe = [n for n in (*columns, *settings) if not (isinstance(n, str) and n[:1].isalpha())]
    if unsafe:
        raise ValueError(f"names must start with a letter, or a spreadsheet may run them: {unsafe}")
    names = [name for name, column in columns.items() if np.iscomplexobj(column)]
    if names:
        raise ValueError(f"a table holds real numbers: save each part of {names} as a column")
    reserved = {"header", "file", "allow_pickle", *(f"{name}.npy" for name in columns)}
    taken = [name for name in columns if name in reserved or "\0" in name]
    if taken and suffix == ".npz":
        raise ValueError(f"a .npz file cannot hold columns called {taken}: rename them")
    arrays = {name: _as_column(column) for name, column in columns.items()}
    shapes = {column.shape for column in arrays.values()}
    if len(shapes) != 1 or (suffix == ".csv" and len(min(shapes)) != 1):
        raise ValueError(f"a table needs 1-D columns of one length, not of shapes {sorted(shapes)}")
    return arrays


def _as_column(values: ArrayLike) -> np.ndarray:
    cells = np.asarray(values)
    is_text = cells.dtype.kind == "U" or (cells.dtype == object and str in map(type, cells.flat))
    return cells.astype(str) if is_text else np.ma.asarray(values, float).filled(np.nan)


def _cells(column: np.ndarray) -> list:
    """Its values, with None for a missing number."""
    is_text = column.dtype.kind == "U"
    return (column if is_text else np.ma.masked_where(np.isnan(column), column)).tolist()


def _title(text: str) -> str:
    """The text as it is, or as a JSON string if it could break its line or start a formula."""
    is_plain = text[:1].isalnum() and text.isprintable() and not re.search('[,;] *["=+@-]', text)
    return text if is_plain else _one_cell(text)


def _one_cell(value: object) -> str:
    """JSON whose strings cannot start a new CSV cell, which a spreadsheet might run."""
    value = jsonable(value) if hasattr(value, "__array__") else value
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_one_cell, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_one_cell(str(k))}: {_one_cell(v)}' for k, v in value.items())}}}"
    return json.dumps(value, default=jsonable).replace(",", r"\u002c").replace(";", r"\u003b")


def load_table(path: str | os.PathLike[str]) -> tuple[Columns, dict[str, Any]]:
    """Read back a table with its settings.

    Args:
        path: A file from `save_table`, `mcjax estimate --out` or `mcjax figures`.

    Returns:
        `columns, settings`, two dicts. Each column is a NumPy array of text, or of float64 with NaN
            for a missing value.

    Examples:
        >>> mc.io.save_table("table.json", {"psd": [1, np.nan]}, {"fs": 700})
        >>> mc.io.load_table("table.json")
        ({'psd': array([ 1., nan])}, {'fs': 700})
    """
    read = {".npz": read_archive, ".json": _read_json, ".csv": _read_csv}[table_suffix(path)]
    return load(path, "a table that mcjax saved", (_FORMAT, _VERSION), read, _build_table)


def _build_table(header: dict, columns: dict[str, ArrayLike]) -> tuple[Columns, dict[str, object]]:
    text = header["text"] if header["version"] > 1 else []
    arrays = {name: np.array(x, str if name in text else float) for name, x in columns.items()}
    return arrays, header["settings"]


def _read_json(path: str | os.PathLike[str]) -> tuple[dict[str, object], dict[str, list]]:
    document = json.loads(Path(path).read_bytes())
    return document, document["columns"]


def _read_title(title: str) -> str:
    return json.loads(title) if title.startswith('"') else title


def _read_csv(path: str | os.PathLike[str]) -> tuple[dict[str, object], dict[str, tuple]]:
    lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
    note = re.compile(r'# ("(?:\\.|[^"\\])*"|.*?): (.*)')
    notes = [match.groups() for match in map(note.match, lines) if match]
    entries = [(_read_title(name), json.loads(value)) for name, value in notes]
    titles, *rows = csv.reader(lines[len(notes) :])
    names = list(map(_read_title, titles))
    filled = ([cell or None for cell in row] for row in rows)
    cells = zip(*filled, strict=True) if rows else [()] * len(names)
    own = 2 if dict(entries[:2]).get("version") == 1 else 3  # the entries before the settings
    header = dict(entries[:own], settings=dict(entries[own:]))
    columns = dict(zip(names, cells, strict=True))
    text = {name: tuple(map(_read_title, columns[name])) for name in header.get("text", ())}
    return header, columns | text
