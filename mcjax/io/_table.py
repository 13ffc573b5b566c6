"""Results as named columns of numbers with their settings, in CSV, JSON or NPZ."""

import csv
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._files import replacing

_FORMAT, _VERSION = "mcjax-table", 1
Columns = dict[str, Float[np.ndarray, "rows"]]


def table_suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".json", ".npz"):
        raise ValueError(f"cannot tell what to write to {path}: end it in .csv, .json or .npz")
    return suffix


def save_table(
    path: str | os.PathLike[str], columns: Mapping[str, ArrayLike], settings: Mapping[str, Any]
) -> None:
    """Write columns of one length, whole or not at all. NaN marks a missing value."""
    suffix = table_suffix(path)
    values: np.ndarray = np.stack(
        [np.ma.asarray(column, float).filled(np.nan) for column in columns.values()]
    )
    header = {"format": _FORMAT, "version": _VERSION, "settings": dict(settings)}
    if strange := [name for name in (*columns, *settings) if not name[:1].isalpha()]:
        raise ValueError(
            f"names must start with a letter, or a spreadsheet may run them: {strange}"
        )
    with replacing(path) as scratch:
        if suffix == ".npz":
            with scratch.open("wb") as archive:
                arrays: Any = dict(zip(columns, values, strict=True))
                np.savez(archive, header=json.dumps(header), **arrays)
        elif suffix == ".json":
            lists = np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
            document = header | {"columns": dict(zip(columns, lists, strict=True))}
            scratch.write_text(json.dumps(document) + "\n", encoding="utf-8")
        else:
            with scratch.open("w", encoding="utf-8", newline="") as file:
                for name, value in {"format": _FORMAT, "version": _VERSION, **settings}.items():
                    file.write(f"# {name}: {_one_cell(value)}\n")
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(columns)
                writer.writerows(np.where(np.isnan(values), None, values).T.tolist())  # type: ignore[call-overload]


def _one_cell(value: Any) -> str:
    """JSON in which no text can start a new cell, which a spreadsheet might run as a formula."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_one_cell, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_one_cell(str(k))}: {_one_cell(v)}' for k, v in value.items())}}}"
    return json.dumps(value).replace(",", r"\u002c").replace(";", r"\u003b")


def load_table(path: str | os.PathLike[str]) -> tuple[Columns, dict[str, Any]]:
    """Read back `columns, settings` from a file of `mcjax estimate --out` or `mcjax figures`."""
    suffix = table_suffix(path)
    try:
        if suffix == ".npz":
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                columns = dict(archive)
            header = json.loads(columns.pop("header").item())
        elif suffix == ".json":
            header = json.loads(Path(path).read_bytes())
            columns = header["columns"]
        else:
            header, columns = _read_csv(Path(path).read_text(encoding="utf-8-sig").splitlines())
        kind, version = header["format"], header["version"]
        if (kind, version) == (_FORMAT, _VERSION):
            return {name: np.array(x, float) for name, x in columns.items()}, header["settings"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a table that mcjax saved, or is damaged") from error
    raise ValueError(
        f"{path} is {kind!r} version {version}, and this mcjax reads {_FORMAT!r} version "
        f"{_VERSION}: upgrade mcjax"
    )


def _read_csv(lines: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    notes = [line[2:].split(": ", 1) for line in lines if line.startswith("# ")]
    entries = [(name, json.loads(value)) for name, value in notes]
    names, *rows = csv.reader(lines[len(notes) :])
    cells = zip(*([cell or None for cell in row] for row in rows), strict=True)
    return dict(entries[:2], settings=dict(entries[2:])), dict(zip(names, cells, strict=True))
