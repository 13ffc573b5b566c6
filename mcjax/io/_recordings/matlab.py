"""MATLAB's .mat: through SciPy up to version 7, and through h5py for 7.3, which is HDF5."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Num

from mcjax._extras import require
from mcjax.io._errors import parsing
from mcjax.io._recordings.arrays import array_source, choose_array, orient, stated_frequencies
from mcjax.io._recordings.source import Fetch, Request, Source

# NumPy knows each of these by the same name.
_NUMERIC_CLASSES = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_KIND = "a MATLAB file"


def open_mat(path: Path, request: Request) -> Source:
    from scipy.io.matlab import matfile_version

    with parsing(_KIND), path.open("rb") as file:
        major, _ = matfile_version(file)
    return _open_hdf5(path, request) if major == 2 else _open_classic(path, request)


def _open_classic(path: Path, request: Request) -> Source:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Num[np.ndarray, "..."]:
        with parsing(_KIND), path.open("rb") as file:
            return loadmat(file, variable_names=[name])[name]

    with parsing(_KIND), path.open("rb") as file:
        variables = [entry for entry in whosmat(file) if entry[2] in _NUMERIC_CLASSES]
    shapes = {name: shape for name, shape, _ in variables}
    classes = {name: matlab_class for name, _, matlab_class in variables}
    name = choose_array(shapes, request)
    array, dtype = load(name), np.dtype(classes[name])
    channels, samples, first = orient(array.shape, np.iscomplexobj(array), request)
    array = array.reshape(channels, samples) if first else array.reshape(samples, channels).T
    # The class decides the scale, not the type loaded: MATLAB packs whole doubles as integers,
    # and SciPy loads complex integers as floats.
    if not np.iscomplexobj(array):
        array = array.astype(dtype, copy=False)
    elif dtype.kind != "f":
        array = np.stack([array.real.astype(dtype), array.imag.astype(dtype)], axis=-1)
    return array_source(array, **stated_frequencies(shapes, load, request))


def _open_hdf5(path: Path, request: Request) -> Source:
    h5py = require("h5py", "io")

    def load(name: str) -> Num[np.ndarray, "..."]:
        with parsing(_KIND), h5py.File(path, "r") as file:
            return file[name][()]

    with parsing(_KIND), h5py.File(path, "r") as file:
        arrays = {
            name: item
            for name, item in file.items()
            if isinstance(item, h5py.Dataset) and _is_numeric(item)
        }
        # MATLAB stores columns first, so HDF5 sees the axes in reverse.
        shapes = {name: item.shape[::-1] for name, item in arrays.items()}
        dtypes = {name: item.dtype for name, item in arrays.items()}
    name = choose_array(shapes, request)
    shape, is_complex = shapes[name], dtypes[name].kind in "cV"
    channels, samples, first = orient(shape, is_complex, request)
    stored_axes = [axis for axis, length in enumerate(shape[::-1]) if length == samples]
    time_axis = stored_axes[0 if first else -1]

    @contextmanager
    def reader() -> Iterator[Fetch]:
        def fetch(start: int, stop: int) -> Num[np.ndarray, "channels samples *parts"]:
            block = dataset[(slice(None),) * time_axis + (slice(start, stop),)]
            block = np.moveaxis(block, time_axis, -1).reshape(channels, -1)
            return np.stack([block["real"], block["imag"]], -1) if block.dtype.names else block

        with h5py.File(path, "r") as file:
            dataset = file[name]
            yield fetch

    stated = stated_frequencies(shapes, load, request)
    return Source(reader, channels, samples, is_complex, **stated)


def _is_numeric(dataset: Any) -> bool:
    """Text, logicals and the shape of an empty array are all stored as integers too."""
    matlab_class = np.asarray(dataset.attrs.get("MATLAB_class", "double")).astype(str).item()
    return (
        matlab_class in _NUMERIC_CLASSES
        and not dataset.attrs.get("MATLAB_empty", 0)
        and (dataset.dtype.kind in "iufc" or dataset.dtype.names == ("real", "imag"))
    )
