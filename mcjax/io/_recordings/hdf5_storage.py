"""Where an HDF5 array is stored, and which of its samples were ever written.

HDF5 raises no error for those that were not, or for a missing source. It reads a fill value.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Num

from mcjax._support.messages import require
from mcjax.io._errors import COPY_AGAIN, Refusal
from mcjax.io._recordings.source import Source

if TYPE_CHECKING:
    from h5py import Dataset

_GAP = 32  # fill values in a row, which no signal would give
_SCANNED = 1 << 18  # values at once


class Stored(NamedTuple):
    file: Path
    share: float  # of the array, which has storage
    fill: Num[np.ndarray, "*parts"]


def as_parts(values: np.ndarray) -> Num[np.ndarray, "..."]:
    """With I and Q along a last axis, if they are two fields."""
    names = values.dtype.names
    return np.stack([values[name] for name in names], -1) if names else values


def written_part(source: Source, name: str, storage: list[Stored], channel: object) -> Source:
    """`source` without the ends that were never written, in one `channel` or in any. A gap is
    refused."""
    share = min(each.share for each in storage)
    fills = [each.fill for each in storage if each.share < 1 or each.fill.any()]
    if not fills:
        return source
    alone = isinstance(channel, int) and source.channels > max(channel, 1)
    rows = [channel] if alone else slice(None)
    runs = _written_runs(source, fills, rows) if storage[0].share > 0.01 else []
    if not runs:
        raise ValueError(f"{name} was never written, or hardly: {COPY_AGAIN}")
    first, stop = runs[0][0], runs[-1][1]
    # Zeros may be silence, unless the ends leave some of the missing storage unexplained.
    is_marked, is_unexplained = any(map(np.any, fills)), stop - first > share * source.samples
    is_exact = len(storage) == 1 and not alone  # whether `share` is that of what was searched
    if (len(runs) > 1 and (is_marked or is_unexplained)) or (is_unexplained and is_exact):
        where = f"after sample {runs[0][1] - 1:,}" if len(runs) > 1 else "amid its samples"
        raise ValueError(f"{name} has a gap {where}, which was never written: save each part apart")
    repairs = tuple(
        f"dropped the {end} {count:,} samples of {name}, which were never written"
        for end, count in (("first", first), ("last", source.samples - stop))
        if count
    )

    def read(dataset: "Dataset", start: int, end: int) -> np.ndarray:
        return source.read(dataset, first + start, first + end)

    return replace(source, read=read, samples=stop - first, repairs=repairs)


def check_unbroken(dataset: "Dataset") -> None:
    """Digital RF stores runs end to end. Its index has each one's first sample, and first row."""
    index = dataset.parent.get("rf_data_index") if dataset.name == "/rf_data" else None
    if index is not None:
        samples, rows = index[()].astype(np.int64).T
        resumed = rows[1:][np.diff(samples - rows) != 0]
        if resumed.size:
            raise Refusal(
                f"rf_data has a gap after sample {resumed[0] - 1:,}: save each part apart"
            )


def _written_runs(source: Source, fills: list[np.ndarray], rows: Any) -> list[tuple[int, int]]:
    """The start and stop of each run of samples between gaps."""
    runs: list[tuple[int, int]] = []
    step = max(1, _SCANNED // source.channels)
    with source.reading() as fetch:
        for start in range(0, source.samples, step):
            block = fetch(start, min(start + step, source.samples))[rows]
            each = [np.isnan(block) if np.isnan(fill).any() else block == fill for fill in fills]
            is_fill = np.atleast_3d(np.any(each, 0)).all(2).any(0)  # both parts of any channel
            written = start + np.flatnonzero(~is_fill)
            for run in np.split(written, 1 + np.flatnonzero(np.diff(written) > _GAP)):
                if run.size:
                    joins = bool(runs) and run[0] - runs[-1][1] < _GAP
                    runs.append((runs.pop()[0] if joins else int(run[0]), int(run[-1]) + 1))
    return runs


def storage_of(dataset: "Dataset", users: tuple["Dataset", ...] = ()) -> Iterator[Stored]:
    """That of a dataset, and then of each that it draws on."""
    h5py = require("h5py", "io")
    file = Path(dataset.file.filename)
    if dataset in users:
        raise Refusal(f"{dataset.name} is damaged, as it draws on itself")
    _check_filters(dataset)
    fill = as_parts(np.asarray(0 if dataset.dtype.shape else dataset.fillvalue))
    yield Stored(file, _share_written(dataset), fill)
    # HDF5 reads the end of a short raw file as zeros, and a missing source as the fill value.
    access = dataset.id.get_access_plist()
    left = dataset.nbytes
    for name, offset, size in dataset.external or ():
        raw = Path(os.fsdecode(access.get_efile_prefix()), name)
        if left > 0:
            if not raw.is_file() or raw.stat().st_size < offset + min(size, left):
                raise Refusal(f"its raw file {name} is missing or too short: restore it")
            yield Stored(raw, 1.0, np.zeros(()))
        left -= size
    prefix = os.fsdecode(access.get_virtual_prefix())
    parts = dataset.virtual_sources() if dataset.is_virtual else ()
    for names in dict.fromkeys((part.file_name, part.dset_name) for part in parts):
        # %b numbers a series of sources, which ends at the first that is missing.
        name, location = (re.sub("%(.)", lambda m: m[1].replace("b", "0"), n) for n in names)
        found = next(filter(Path.is_file, _places(file, name, prefix)), None)
        if found is None:
            raise Refusal(f"its source file {name} is missing: put it beside {file.name}")
        try:
            source = h5py.File(found, "r")
        except OSError as error:
            raise Refusal(f"its source file {name} cannot be opened ({error})") from error
        with source:
            if source.get(location) is None:
                raise Refusal(f"its source file {name} lacks {location}: restore it")
            yield from storage_of(source[location], (*users, dataset))


def _check_filters(dataset: "Dataset") -> None:
    """A filter that h5py lacks does no harm if the writer lacked it too, and so skipped it."""
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        try:
            if not require("h5py", "io").h5z.filter_avail(code):
                dataset[(0,) * dataset.ndim]
        except OSError:
            raise Refusal(
                f"{dataset.name} is packed by HDF5 filter {code}, which h5py lacks: "
                "import hdf5plugin first, or repack it with gzip"
            ) from None


def _places(file: Path, source: str, prefix: str) -> list[Path]:
    """Where HDF5 looks for a source of a virtual dataset in `file`, in order."""
    if source == ".":
        return [file]
    # Only `prefix`, which HDF5 read as it started, has had any ${ORIGIN} filled in.
    prefixes = [*os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep), prefix]
    folders = [*map(Path, filter(None, prefixes)), file.parent, Path(), file.resolve().parent]
    names = [source, Path(source).name] if Path(source).is_absolute() else [source]
    return [folder / name for name in names for folder in folders]


def _share_written(dataset: "Dataset") -> float:
    """The fraction of a dataset that has storage. HDF5 reads the rest as a fill value."""
    if dataset.is_virtual:
        if None in dataset.maxshape:  # HDF5 cannot count a mapping without end
            return 1.0
        mapped = sum(part.vspace.get_select_npoints() for part in dataset.virtual_sources())
        return mapped / dataset.size
    if dataset.chunks is None:
        return float(dataset.id.get_storage_size() > 0)
    chunks_per_axis = np.ceil(np.divide(dataset.shape, dataset.chunks))
    return dataset.id.get_num_chunks() / float(chunks_per_axis.prod())
