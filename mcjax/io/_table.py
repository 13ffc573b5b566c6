"""Results as named columns of numbers with their settings, in CSV, JSON or NPZ."""

import csv
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._support.files import jsonable, load, read_archive, replacing

_FORMAT, _VERSION = "mcjax-table", 1
Columns = dict[str, Float[np.ndarray, "rows"]]


def table_suffix(path: str | os.PathLike[str]) -> str:
    """The path's suffix in lower case, which must be that of a table format."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json", ".npz"):
        raise ValueError(f"cannot tell what to write to {path}: end it in .csv, .json or .npz")
    return suffix


def save_table(
    path: str | os.PathLike[str], columns: Mapping[str, ArrayLike], settings: Mapping[str, object]
) -> None:
    """Write columns of numbers with their settings, whole or not at all.

    Use it to hand a spectrum or a figure to other programs, in the form that the command line
    writes. See "Saved tables" in docs/command-line.md.

    Args:
        path: The file, ending in `.csv`, `.json` or `.npz`. One that exists is replaced.
        columns: Real arrays of one length, by name. NaN marks a missing value.
        settings: Values that JSON can hold, or arrays of them, by name. Names, here and in
            `columns`, must start with a letter.

    Examples:
        >>> mc.io.save_table("table.csv", {"frequency": [0, 100], "psd": [1, 8]}, {"fs": 700})
        >>> print(mc.io.load_table("table.csv")[0]["psd"])
        [1. 8.]
    """
    suffix = table_suffix(path)
    values = _stacked(columns, settings, suffix)
    cells = np.ma.masked_where(np.isnan(values), values)  # `tolist` makes these None
    header = {"format": _FORMAT, "version": _VERSION, "settings": dict(settings)}
    with replacing(path) as scratch:
        if suffix == ".npz":
            with scratch.open("wb") as archive:
                arrays = dict(zip(columns, values, strict=True))
                np.savez(archive, header=json.dumps(header, default=jsonable), **arrays)
        elif suffix == ".json":
            document = header | {"columns": dict(zip(columns, cells.tolist(), strict=True))}
            scratch.write_text(json.dumps(document, default=jsonable) + "\n", encoding="utf-8")
        else:
            with scratch.open("w", encoding="utf-8", newline="") as file:
                for name, value in [("format", _FORMAT), ("version", _VERSION), *settings.items()]:
                    label = _one_cell(name) if ": " in name else _title(name)
                    file.write(f"# {label}: {_one_cell(value)}\n")
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(map(_title, columns))
                writer.writerows(cells.T.tolist())


def _stacked(columns: Mapping[str, ArrayLike], settings: Iterable[str], suffix: str) -> np.ndarray:
    """The columns as the rows of one array, if this kind of file can hold them and their names."""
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
    rows: list[np.ndarray] = [np.ma.asarray(x, float).filled(np.nan) for x in columns.values()]
    shapes = {row.shape for row in rows}
    if len(shapes) != 1 or (suffix == ".csv" and rows[0].ndim != 1):
        raise ValueError(f"a table needs 1-D columns of one length, not of shapes {sorted(shapes)}")
    return np.stack(rows)


def _title(name: str) -> str:
    """The name as it is, or as a JSON string if it could break its line or start a formula."""
    return name if name.isprintable() and not re.search('[,;] *["=+@-]', name) else _one_cell(name)


def _one_cell(value: object) -> str:
    """JSON whose strings cannot start a new CSV cell, which a spreadsheet might run."""
    value = jsonable(value) if hasattr(value, "__array__") else value
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_one_cell, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_one_cell(str(k))}: {_one_cell(v)}' for k, v in value.items())}}}"
    return json.dumps(value, default=jsonable).replace(",", r"\u002c").replace(";", r"\u003b")


def load_table(path: str | os.PathLike[str]) -> tuple[Columns, dict[str, Any]]:
    """Read back a table of numbers with its settings.

    Args:
        path: A file from `save_table`, `mcjax estimate --out` or `mcjax figures`.

    Returns:
        `columns, settings`, two dicts. Each column is a float64 NumPy array, with NaN for a missing
            value.

    Examples:
        >>> mc.io.save_table("table.json", {"psd": [1, np.nan]}, {"fs": 700})
        >>> mc.io.load_table("table.json")
        ({'psd': array([ 1., nan])}, {'fs': 700})
    """
    read = {".npz": read_archive, ".json": _read_json, ".csv": _read_csv}[table_suffix(path)]
    return load(path, "a table that mcjax saved", (_FORMAT, _VERSION), read, _build_table)


def _build_table(header: dict, columns: dict[str, ArrayLike]) -> tuple[Columns, dict[str, object]]:
    return {name: np.array(x, float) for name, x in columns.items()}, header["settings"]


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
    return dict(entries[:2], settings=dict(entries[2:])), dict(zip(names, cells, strict=True))
