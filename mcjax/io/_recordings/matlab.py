"""Reading MATLAB's .mat files: with SciPy up to version 7, and as HDF5 from version 7.3."""

import math
import re
from functools import cache, reduce
from pathlib import Path

import numpy as np
from jaxtyping import Num

from mcjax.io._errors import parsing
from mcjax.io._recordings.arrays import array_source, choose_array, orient, with_frequencies
from mcjax.io._recordings.hdf5 import open_hdf5
from mcjax.io._recordings.matlab_outline import MatArray, check_variable, list_arrays
from mcjax.io._recordings.source import ReadRequest, Source

_KIND = "a MATLAB file"
_OTHER_KINDS = {  # that `save` writes under the same extension, by how they start
    "Octave's text format": rb"# (Created by Octave|name:)",
    "Octave's binary format": rb"Octave-1-[LB]",
    "a gzip file": rb"\x1f\x8b",
    "a text table": rb"[-+.\deE\s]+\Z",
}


def open_mat(path: Path, request: ReadRequest) -> Source:
    """One variable, or one field of a struct. Up to version 7 it is loaded whole."""
    from scipy.io.matlab import loadmat, matfile_version, whosmat

    with path.open("rb") as file:
        start = file.read(128)
        for kind, mark in _OTHER_KINDS.items():
            if re.match(mark, start):
                raise ValueError(f"this is {kind}, not a MAT-file: save it again with save -v7")
        with parsing(_KIND):
            major = 2 if start.startswith(b"\x89HDF") else matfile_version(file)[0]
    if major == 2:  # SciPy's numbering: 0 is version 4, 1 is versions 5 to 7, and 2 is 7.3
        return open_hdf5(path, request)

    @cache
    def variable(name: str) -> np.ndarray:
        with path.open("rb") as file, np.errstate(all="ignore"):
            if major:
                check_variable(file, name)
            return loadmat(file, variable_names=[name])[name]

    def load(name: str) -> Num[np.ndarray, "..."]:
        outer, *fields = name.split(".")
        with parsing(_KIND):
            return reduce(lambda value, field: value[field].item(), fields, variable(outer))

    with parsing(_KIND), path.open("rb") as file, np.errstate(all="raise"):
        if major:
            arrays = list(list_arrays(file))
        else:  # version 4 has one class of numbers
            _check_byte_order(start)
            doubles = [(name, shape) for name, shape, kind in whosmat(file) if kind == "double"]
            arrays = [MatArray(name, shape, "f8") for name, shape in doubles]
            if any(math.prod(array.shape) > path.stat().st_size for array in arrays):
                raise EOFError("an array is larger than the file")
    texts = [array.name for array in arrays if not array.dtype]
    shapes = {array.name: array.shape for array in arrays if array.dtype}
    name = choose_array(shapes, request, outer_first=True)
    array = load(name)
    dtype = next(array.dtype for array in arrays if array.name == name)
    channels, samples, first = orient(array.shape, np.iscomplexobj(array), request)
    array = array.reshape(channels, samples) if first else array.reshape(samples, channels).T
    # The class decides the scale, not the type loaded: MATLAB packs whole doubles as integers,
    # and SciPy loads complex integers as floats.
    with np.errstate(invalid="ignore", over="ignore"):
        if not np.iscomplexobj(array):
            array = array.astype(dtype, copy=False)
        elif np.dtype(dtype).kind in "iu":
            array = np.stack([array.real.astype(dtype), array.imag.astype(dtype)], axis=-1)
    return with_frequencies(array_source(array), name, shapes, texts, load, request)


def _check_byte_order(start: bytes) -> None:
    """SciPy only warns of version 4's VAX and Cray numbers, and then misreads them."""
    if min(int.from_bytes(start[:4], order) for order in ("little", "big")) >= 2000:
        raise ValueError("its numbers are not in IEEE format")
