"""HDF5, plain or as MATLAB 7.3 lays it out."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Num

from mcjax._support.extras import require
from mcjax.io._errors import COPY_AGAIN, parsing
from mcjax.io._recordings.arrays import Shape, choose_array, orient, part_name, stated_frequencies
from mcjax.io._recordings.source import Fetch, ReadRequest, Source

_KIND = "HDF5"
_COMPLEX_FIELDS = {("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q")}


def open_hdf5(path: Path, request: ReadRequest) -> Source:
    h5py = require("h5py", "io")
    with parsing(_KIND), path.open("rb") as stream:
        is_matlab = stream.read(6) == b"MATLAB"
    with parsing(_KIND), h5py.File(path, "r") as file:
        places, shapes, attributes = _contents(file, is_matlab)

    def load(name: str) -> Any:
        if name in attributes:
            return attributes[name]
        with parsing(_KIND), h5py.File(path, "r") as file:
            return file[places[name]][()]

    name = choose_array(shapes, request, outer_first=is_matlab)
    with parsing(_KIND), h5py.File(path, "r") as file:
        dataset = file[places[name]]
        dtype, stored_shape = dataset.dtype, dataset.shape
        storage = dataset.id.get_create_plist()
        filters = [storage.get_filter(index)[0] for index in range(storage.get_nfilters())]
        lacking = [code for code in filters if not h5py.h5z.filter_avail(code)]
        written = _share_written(dataset)
    if lacking:
        raise ValueError(
            f"{name} is packed by HDF5 filter {lacking[0]}, which h5py lacks: "
            "import hdf5plugin first, or repack it with gzip"
        )
    unwritten = f"{1 - written:.1%} of {name} was never written"
    if written < 0.01:
        raise ValueError(f"{unwritten}: {COPY_AGAIN}")
    is_complex = dtype.kind in "cV"
    channels, samples, first = orient(shapes[name], is_complex, request)
    axes = [axis for axis, length in enumerate(stored_shape) if length == samples]
    time_axis = axes[0 if first == is_matlab else -1]

    @contextmanager
    def reader() -> Iterator[Fetch]:
        def fetch(start: int, stop: int) -> Num[np.ndarray, "channels samples *parts"]:
            block = dataset[(slice(None),) * time_axis + (slice(start, stop),)]
            block = np.moveaxis(block, time_axis, -1).reshape(channels, -1)
            return np.stack([block[part] for part in dtype.names], -1) if dtype.names else block

        with h5py.File(path, "r") as file:
            dataset = file[places[name]]
            yield fetch

    repairs = (f"{unwritten}, and reads as its fill value",) if written < 1 else ()
    source = Source(reader, channels, samples, is_complex, part_name(dtype), repairs=repairs)
    scalars = shapes | dict.fromkeys(attributes, ())
    return replace(source, **stated_frequencies(name, scalars, load, request))


def _contents(
    file: Any, is_matlab: bool
) -> tuple[dict[str, str | bytes], dict[str, Shape], dict[str, Any]]:
    """By the names that users give: each array's place and shape, and each numeric attribute."""
    places, shapes, attributes = {}, {}, {}

    def visit(place: str | bytes, item: Any) -> None:
        name = place if isinstance(place, str) else place.decode("latin1")
        if is_matlab and name.startswith("#"):  # the contents of cells and objects
            return
        name = name.replace("/", ".") if is_matlab else name
        if hasattr(item, "dtype") and _is_numeric(item):
            # MATLAB stores columns first, so HDF5 sees the axes in reverse.
            places[name], shapes[name] = place, item.shape[::-1] if is_matlab else item.shape
        for key in () if is_matlab else item.attrs:
            held = item.attrs.get_id(key)
            if held.shape in ((), (1,)) and held.get_type().get_class() in (0, 1):  # int, float
                attributes[f"{name}/{key}".lstrip("/")] = item.attrs[key]

    visit("", file)
    file.visititems(visit)
    return places, shapes, attributes


def _share_written(dataset: Any) -> float:
    if dataset.chunks is None:
        return float(dataset.is_virtual or dataset.id.get_storage_size() > 0)
    counts = (
        -(-length // size) for length, size in zip(dataset.shape, dataset.chunks, strict=True)
    )
    return dataset.id.get_num_chunks() / math.prod(counts)


def _is_numeric(dataset: Any) -> bool:
    """MATLAB stores text, logicals, objects and the shape of an empty array as integers too."""
    matlab_class = np.asarray(dataset.attrs.get("MATLAB_class", "double")).astype(str).item()
    dtype = dataset.dtype
    if (
        tuple(name.lower() for name in dtype.names or ()) in _COMPLEX_FIELDS
        and dtype[0] == dtype[1]
    ):
        dtype = dtype[0]
    return (
        bool(re.fullmatch(r"double|single|u?int\d+", matlab_class))
        and dataset.shape is not None
        and not dataset.attrs.get("MATLAB_empty", 0)
        and "MATLAB_sparse" not in dataset.parent.attrs
        and dtype.kind in "iufc"
    )
