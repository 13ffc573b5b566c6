"""Reading HDF5 files, including MATLAB's from version 7.3."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Num

from mcjax._support.extras import require
from mcjax.io._errors import COPY_AGAIN, parsing
from mcjax.io._recordings.arrays import Shape, choose_array, orient, part_name, stated_frequencies
from mcjax.io._recordings.source import ReadRequest, Source

_KIND = "HDF5"
_COMPLEX_FIELDS = {("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q")}


def open_hdf5(path: Path, request: ReadRequest) -> Source:
    h5py = require("h5py", "io")
    with parsing(_KIND), path.open("rb") as stream:
        is_matlab = stream.read(6) == b"MATLAB"
    with parsing(_KIND), h5py.File(path, "r") as file:
        locations, shapes, attributes = _contents(file, is_matlab)

    @contextmanager
    def open_dataset(name: str) -> Iterator[Any]:
        with h5py.File(path, "r") as file:
            yield file[locations[name]]

    def load(name: str) -> Any:
        if name in attributes:
            return attributes[name]
        with parsing(_KIND), open_dataset(name) as dataset:
            return dataset[()]

    name = choose_array(shapes, request, outer_first=is_matlab)
    with parsing(_KIND), open_dataset(name) as dataset:
        dtype, stored_shape = dataset.dtype, dataset.shape
        storage = dataset.id.get_create_plist()
        filters = [storage.get_filter(index)[0] for index in range(storage.get_nfilters())]
        missing = [code for code in filters if not h5py.h5z.filter_avail(code)]
        written = _share_written(dataset)
    if missing:
        raise ValueError(
            f"{name} is packed by HDF5 filter {missing[0]}, which h5py lacks: "
            "import hdf5plugin first, or repack it with gzip"
        )
    unwritten = f"{1 - written:.1%} of {name} was never written"
    if written < 0.01:
        raise ValueError(f"{unwritten}: {COPY_AGAIN}")
    is_complex = dtype.kind in "cV"
    channels, samples, first = orient(shapes[name], is_complex, request)
    axes = [axis for axis, length in enumerate(stored_shape) if length == samples]
    time_axis = axes[0 if first == is_matlab else -1]

    def read(dataset: Any, start: int, stop: int) -> Num[np.ndarray, "channels samples *parts"]:
        block = dataset[(slice(None),) * time_axis + (slice(start, stop),)]
        block = np.moveaxis(block, time_axis, -1).reshape(channels, -1)
        return np.stack([block[part] for part in dtype.names], -1) if dtype.names else block

    repairs = (f"{unwritten}, and reads as its fill value",) if written < 1 else ()
    stated = stated_frequencies(name, shapes | dict.fromkeys(attributes, ()), load, request)
    opener, kind = partial(open_dataset, name), part_name(dtype)
    return Source(opener, read, channels, samples, is_complex, kind, repairs=repairs, **stated)


def _contents(
    file: Any, is_matlab: bool
) -> tuple[dict[str, str | bytes], dict[str, Shape], dict[str, Any]]:
    """Each numeric array's HDF5 path, each one's shape, and the numeric attributes.

    All three are keyed by the names that users give, which for MATLAB have dots for slashes.
    """
    locations, shapes, attributes = {}, {}, {}

    def visit(location: str | bytes, item: Any) -> None:
        name = location if isinstance(location, str) else location.decode("latin1")
        if is_matlab and name.startswith("#"):  # the contents of cells and objects
            return
        name = name.replace("/", ".") if is_matlab else name
        if hasattr(item, "dtype") and _is_numeric(item):
            # MATLAB stores columns first, so HDF5 sees the axes in reverse.
            locations[name], shapes[name] = location, item.shape[::-1] if is_matlab else item.shape
        for key in () if is_matlab else item.attrs:
            attribute = item.attrs.get_id(key)
            # HDF5's type classes 0 and 1 are integers and floats.
            if attribute.shape in ((), (1,)) and attribute.get_type().get_class() in (0, 1):
                attributes[f"{name}/{key}".lstrip("/")] = item.attrs[key]

    visit("", file)
    file.visititems(visit)
    return locations, shapes, attributes


def _share_written(dataset: Any) -> float:
    """The fraction of a dataset that has storage. HDF5 reads the rest as a fill value."""
    if dataset.chunks is None:
        return float(dataset.is_virtual or dataset.id.get_storage_size() > 0)
    chunks_per_axis = np.ceil(np.divide(dataset.shape, dataset.chunks))
    return dataset.id.get_num_chunks() / float(chunks_per_axis.prod())


def _is_numeric(dataset: Any) -> bool:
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
