"""Reading HDF5 files, including MATLAB's from version 7.3."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Num

from mcjax._support.messages import listed, require
from mcjax.io._errors import COPY_AGAIN, Refusal, parsing
from mcjax.io._recordings.arrays import Shape, choose_array, orient, part_name, with_frequencies
from mcjax.io._recordings.source import ReadRequest, Source

if TYPE_CHECKING:
    from h5py import Dataset, File, HLObject

_COMPLEX_FIELDS = {("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q")}


def open_hdf5(path: Path, request: ReadRequest) -> Source:
    """One dataset, which may be virtual or stored in other files. Each pass opens it anew."""
    h5py = require("h5py", "io")
    with parsing("HDF5"), path.open("rb") as stream, h5py.File(path, "r") as file:
        is_matlab = stream.read(6) == b"MATLAB"
        locations, shapes, attributes = _contents(file, is_matlab, request.variable)
    relative: dict[str, Path] = {}  # files that were found in the working folder, and that folder

    def check_folder() -> None:
        for other, folder in relative.items():
            if folder != Path.cwd():
                raise Refusal(f"HDF5 seeks {other} in the working folder: go back to {folder}")

    @contextmanager
    def open_dataset(name: str) -> Iterator["Dataset"]:
        check_folder()
        with h5py.File(path, "r") as file:
            dataset = file[locations[name]]
            if dataset.is_virtual or dataset.external:
                list(_storage(dataset))  # which raises if a source has gone since the last time
            yield dataset

    def load(name: str) -> object:
        if name in attributes:
            return attributes[name]
        with parsing("HDF5"), open_dataset(name) as dataset:
            return dataset[()]

    name = choose_array(shapes, request, outer_first=is_matlab)
    with parsing("HDF5"), open_dataset(name) as dataset:
        dtype, stored_shape = dataset.dtype, dataset.shape
        storage = list(_storage(dataset))
    relative.update({str(file): Path.cwd() for file, _ in storage if not file.is_absolute()})
    repairs = _unwritten_notes(name, storage)
    is_complex = dtype.kind in "cV"
    channels, samples, first = orient(shapes[name], is_complex, request)
    axes = [axis for axis, length in enumerate(stored_shape) if length == samples]
    time_axis = axes[0 if first == is_matlab else -1]

    def read(
        dataset: "Dataset", start: int, stop: int
    ) -> Num[np.ndarray, "channels samples *parts"]:
        check_folder()
        block = dataset[(slice(None),) * time_axis + (slice(start, stop),)]
        block = np.moveaxis(block, time_axis, -1).reshape(channels, -1)
        return np.stack([block[part] for part in dtype.names], -1) if dtype.names else block

    opener = partial(open_dataset, name)
    source = Source(opener, read, channels, samples, is_complex, part_name(dtype))
    source = replace(source, repairs=repairs, paths=tuple(file for file, _ in storage))
    return with_frequencies(source, name, shapes | dict.fromkeys(attributes, ()), load, request)


def _unwritten_notes(name: str, storage: list[tuple[Path, float]]) -> tuple[str, ...]:
    """Say which parts of an array were never written. One that is all but empty is refused."""
    (_, written), *sources = storage
    unwritten = f"{1 - written:.1%} of {name} was never written"
    if written < 0.01:
        raise ValueError(f"{unwritten}: {COPY_AGAIN}")
    notes = [f"{unwritten}, and reads as its fill value"] if written < 1 else []
    unfinished = {file.name for file, share in sources if share < 1}
    if unfinished:
        notes.append(f"{name} draws on partly written arrays in {listed(sorted(unfinished))}")
    return tuple(notes)


def _contents(
    file: "File", is_matlab: bool, variable: str | None
) -> tuple[dict[str, str | bytes], dict[str, Shape], dict[str, object]]:
    """Each numeric array's HDF5 path, each one's shape, and the numeric attributes.

    All three are keyed by the names that users give, which for MATLAB have dots for slashes.
    """
    locations, shapes, attributes = {}, {}, {}

    def visit(location: str | bytes, item: "HLObject") -> None:
        name = location if isinstance(location, str) else location.decode("latin1")
        if is_matlab and name.startswith("#"):  # the contents of cells and objects
            return
        name = name.replace("/", ".") if is_matlab else name
        if hasattr(item, "dtype") and _is_numeric(item):
            locations[name] = location
            # MATLAB stores columns first, so HDF5 sees the axes in reverse.
            shapes[name] = item.shape[::-1] if is_matlab else item.shape
        for key in () if is_matlab else item.attrs:
            attribute = item.attrs.get_id(key)
            # HDF5's type classes 0 and 1 are integers and floats.
            if attribute.shape in ((), (1,)) and attribute.get_type().get_class() in (0, 1):
                attributes[f"{name}/{key}".lstrip("/")] = item.attrs[key]

    visit("", file)
    file.visititems(visit)  # each object under one name, and none behind a soft or external link
    links: list[str] = []
    if variable is not None and variable.strip("/") not in shapes:
        links += accumulate(filter(None, variable.split("/")), "{}/{}".format)
    elif all(math.prod(shape) <= 1 for shape in shapes.values()):
        file.visit_links(links.append)
    for link in links:
        item = file.get(link)
        if item is not None:
            visit(link, item)
            if hasattr(item, "visititems"):
                item.visititems(lambda inner, member, at=link: visit(f"{at}/{inner}", member))
            continue
        target = file.get(link, getlink=True)
        if target:
            where = getattr(target, "filename", target.path)
            raise Refusal(f"{link} is a link to {where}, which is missing or lacks it: restore it")
    return locations, shapes, attributes


def _storage(dataset: "Dataset", users: tuple["Dataset", ...] = ()) -> Iterator[tuple[Path, float]]:
    """The file and the share written, for a dataset and then for each that it draws on."""
    h5py = require("h5py", "io")
    file = Path(dataset.file.filename)
    if dataset in users:
        raise Refusal(f"{dataset.name} is damaged, as it draws on itself")
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise Refusal(
                f"{dataset.name} is packed by HDF5 filter {code}, which h5py lacks: "
                "import hdf5plugin first, or repack it with gzip"
            )
    yield file, _share_written(dataset)
    # HDF5 reads the end of a short raw file as zeros, and a missing source as the fill value.
    access = dataset.id.get_access_plist()
    left = dataset.nbytes
    for name, offset, size in dataset.external or ():
        raw = Path(os.fsdecode(access.get_efile_prefix()), name)
        if left > 0:
            if not raw.is_file() or raw.stat().st_size < offset + min(size, left):
                raise Refusal(f"its raw file {name} is missing or too short: restore it")
            yield raw, 1.0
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
            yield from _storage(source[location], (*users, dataset))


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


def _is_numeric(dataset: "Dataset") -> bool:
    """Whether a dataset holds real or complex numbers that could be samples.

    Its type is not enough: MATLAB also stores text, logicals, objects and empty arrays as integers.
    """
    matlab_class = np.asarray(dataset.attrs.get("MATLAB_class", "double")).astype(str).item()
    dtype = dataset.dtype
    fields = tuple(name.lower() for name in dtype.names or ())
    if fields in _COMPLEX_FIELDS and dtype[0] == dtype[1]:
        dtype = dtype[0]
    return (
        bool(re.fullmatch(r"double|single|u?int\d+", matlab_class))
        and dataset.shape is not None
        and not dataset.attrs.get("MATLAB_empty", 0)
        and "MATLAB_sparse" not in dataset.parent.attrs
        and dtype.kind in "iufc"
    )
