"""Reading HDF5 files, including MATLAB's from version 7.3."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Num

from mcjax._support.messages import require
from mcjax.io._errors import Refusal, parsing
from mcjax.io._recordings.arrays import Shape, choose_array, orient, part_name, with_frequencies
from mcjax.io._recordings.hdf5_storage import as_parts, check_unbroken, storage_of, written_part
from mcjax.io._recordings.source import ReadRequest, Source

if TYPE_CHECKING:
    from h5py import Dataset, File, HLObject

_COMPLEX_FIELDS = {("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q")}
_UNIT = re.compile("units?$", re.I)


def open_hdf5(path: Path, request: ReadRequest) -> Source:
    """One dataset, which may be virtual or stored in other files. Each pass opens it anew."""
    h5py = require("h5py", "io")
    with parsing("HDF5"), path.open("rb") as stream, h5py.File(path, "r") as file:
        is_matlab = stream.read(6) == b"MATLAB"
        locations, shapes, attributes, texts = _contents(file, is_matlab, request.variable)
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
                list(storage_of(dataset))  # which raises if a source has gone since the last time
            yield dataset

    def load(name: str) -> object:
        if name in attributes or name in texts:
            return texts.get(name, attributes.get(name))
        with parsing("HDF5"), open_dataset(name) as dataset:
            return dataset[()]

    name = choose_array(shapes, request, outer_first=is_matlab)
    with parsing("HDF5"), open_dataset(name) as dataset:
        dtype, stored_shape = dataset.dtype.base, _shape(dataset)
        storage = list(storage_of(dataset))
        check_unbroken(dataset)
    files = tuple(each.file for each in storage)
    relative.update({str(file): Path.cwd() for file in files if not file.is_absolute()})
    is_complex = dtype.kind in "cV"
    channels, samples, first = orient(shapes[name], is_complex, request)
    axes = [axis for axis, length in enumerate(stored_shape) if length == samples]
    time_axis = axes[0 if first == is_matlab else -1]

    def read(
        dataset: "Dataset", start: int, stop: int
    ) -> Num[np.ndarray, "channels samples *parts"]:
        check_folder()
        block = dataset[(slice(None),) * time_axis + (slice(start, stop),)]
        return as_parts(np.moveaxis(block, time_axis, -1).reshape(channels, -1))

    opener = partial(open_dataset, name)
    source = Source(opener, read, channels, samples, is_complex, part_name(dtype), paths=files)
    source = written_part(source, name, storage, request.channel)
    shapes |= dict.fromkeys(attributes, ())
    return with_frequencies(source, name, shapes, texts, load, request)


def _contents(
    file: "File", is_matlab: bool, variable: str | None
) -> tuple[dict[str, str | bytes], dict[str, Shape], dict[str, object], dict[str, object]]:
    """Each numeric array's HDF5 path, each one's shape, the numeric attributes, and any units.

    All are keyed by the names that users give, which for MATLAB have dots for slashes.
    """
    locations, shapes, attributes, texts = {}, {}, {}, {}

    def visit(location: str | bytes, item: "HLObject") -> None:
        name = location if isinstance(location, str) else location.decode("latin1")
        if is_matlab and name.startswith("#"):  # the contents of cells and objects
            return
        name = name.replace("/", ".") if is_matlab else name
        if hasattr(item, "shape") and _is_numeric(item):
            locations[name] = location
            # MATLAB stores columns first, so HDF5 sees the axes in reverse.
            shapes[name] = _shape(item)[::-1] if is_matlab else _shape(item)
        elif hasattr(item, "shape") and _UNIT.search(name) and _is_text(item, is_matlab):
            texts[name] = item[()].astype("u4").view("U1") if is_matlab else item[()]
        for key in () if is_matlab else item.attrs:
            attribute = item.attrs.get_id(key)
            # HDF5's type classes 0, 1 and 3 are integers, floats and strings.
            kind = attribute.get_type().get_class()
            is_scalar = attribute.shape is not None and math.prod(attribute.shape) == 1
            if is_scalar and kind in (0, 1):
                attributes[f"{name}/{key}".lstrip("/")] = item.attrs[key]
            elif is_scalar and kind == 3 and _UNIT.search(str(key)):
                texts[f"{name}/{key}".lstrip("/")] = item.attrs[key]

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
    return locations, shapes, attributes, texts


def _is_text(dataset: "Dataset", is_matlab: bool) -> bool:
    """Whether it is one string. MATLAB stores that as an array of 16-bit codes."""
    if is_matlab:
        return dataset.dtype == np.uint16
    return dataset.size == 1 and bool(require("h5py", "io").check_string_dtype(dataset.dtype))


def _shape(dataset: "Dataset") -> Shape:
    """With the axes of its elements, if each is an array."""
    return dataset.shape + dataset.dtype.shape


def _is_numeric(dataset: "Dataset") -> bool:
    """Whether a dataset holds real or complex numbers that could be samples.

    Its type is not enough: MATLAB also stores text, logicals, objects and empty arrays as integers.
    """
    matlab_class = np.asarray(dataset.attrs.get("MATLAB_class", "double")).astype(str).item()
    dtype = dataset.dtype.base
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
