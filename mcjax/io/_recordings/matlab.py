"""Reading MATLAB's .mat files: with SciPy up to version 7, and as HDF5 from version 7.3.

SciPy's `whosmat` fails on strings, dates and tables and cannot see into structs, and a damaged type
code makes `loadmat` crash the process. So a file's structure is parsed here first.
"""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import cache, reduce
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from jaxtyping import Num

from mcjax.io._errors import parsing
from mcjax.io._recordings.arrays import array_source, choose_array, orient, stated_frequencies
from mcjax.io._recordings.hdf5 import open_hdf5
from mcjax.io._recordings.source import ReadRequest, Source

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_DTYPES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEADER_BYTES = 4096  # of compressed data: enough for any variable's header
_KIND = "a MATLAB file"
_OTHER_KINDS = {  # that `save` writes under the same extension, by how they start
    "Octave's text format": rb"# (Created by Octave|name:)",
    "Octave's binary format": rb"Octave-1-[LB]",
    "a gzip file": rb"\x1f\x8b",
    "a text table": rb"[-+.\deE\s]+\Z",
}


class _Array(NamedTuple):
    name: str  # with its structs, as in capture.x
    shape: tuple[int, ...]
    dtype: str | None  # of its class, if it holds numbers
    kind: int = 0  # the MATLAB class, such as _STRUCT or a key of _DTYPES
    is_complex: bool = False


def _list_arrays(file: IO[bytes]) -> Iterator[_Array]:
    for at, header in _variables(file):
        if header.kind == _STRUCT and header.shape == (1, 1):
            yield from _VariableParser(file, at).matrix(header.name)
        elif header.dtype:
            yield header


def _check_variable(file: IO[bytes], name: str) -> None:
    """Parse a variable's whole structure, to raise an error where SciPy might crash."""
    at = next(at for at, header in _variables(file) if header.name == name)
    list(_VariableParser(file, at).matrix(name))


def _variables(file: IO[bytes]) -> Iterator[tuple[int, _Array]]:
    at, end = 128, file.seek(0, io.SEEK_END)
    while at < end:
        parser = _VariableParser(file, at, _HEADER_BYTES)
        # Strings, dates and tables have no name here, nor has the block that holds their data.
        if (header := parser.header()) and header.name:
            yield at, header
        at = parser.end


class _VariableParser:
    def __init__(self, file: IO[bytes], at: int, max_bytes: int | None = None) -> None:
        file.seek(126)
        self.order, self.stream = "<" if file.read(2) == b"IM" else ">", file
        file.seek(at)
        code, size = self.integers(file.read(8))
        self.end = at + 8 + size
        if code == _COMPRESSED:
            compressed = file.read(max_bytes or size)[:size]
            self.stream = io.BytesIO(zlib.decompressobj().decompress(compressed))
        self.limit = self.stream.seek(0, io.SEEK_END)
        self.stream.seek(0 if code == _COMPRESSED else at)

    def integers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def element(self, keep: bool = True) -> bytes:
        code, size = self.integers(tag := self.stream.read(8))
        if code & 0xFFFF not in _NUMBER_TYPES:
            raise ValueError(f"an element has the unknown type {code & 0xFFFF}")
        if code >> 16:  # up to four bytes, within the tag
            return tag[4 : 4 + (code >> 16)]
        stop = self.stream.tell() + size + -size % 8
        if stop - 8 >= self.limit:
            raise EOFError("an element runs past the end")
        data = self.stream.read(size) if keep else b""
        self.stream.seek(stop)
        return data

    def header(self) -> _Array | None:
        code, size = self.integers(self.stream.read(8))
        if code != _MATRIX:
            raise ValueError(f"an element of type {code} stands where an array should")
        if not size:
            return None
        _, _, flags, _ = self.integers(self.stream.read(16))
        if (kind := flags & 0xFF) == _OPAQUE:
            return _Array("", (), None, kind)
        shape, name = self.integers(self.element()), self.element().decode("latin1")
        dtype = None if flags & _LOGICAL else _DTYPES.get(kind)
        return _Array(name, shape, dtype, kind, bool(flags & _COMPLEX))

    def matrix(self, name: str | None) -> Iterator[_Array]:
        """Read past the next array, and yield the numeric arrays in it that have a name.

        `name` is None within cells, objects and struct arrays, whose contents a user cannot ask
        for.
        """
        if (header := self.header()) is None:
            return
        kind, fields, count = header.kind, [""], math.prod(header.shape)
        if kind in (*_DTYPES, _TEXT, _SPARSE):
            for _ in range((3 if kind == _SPARSE else 1) + header.is_complex):
                self.element(keep=False)
            if name and header.dtype:
                yield header._replace(name=name)
            return
        for _ in range({_OBJECT: 1, _OPAQUE: 3}.get(kind, 0)):
            self.element()
        if kind in (_STRUCT, _OBJECT):
            (width,), names = self.integers(self.element()), self.element().decode("latin1")
            fields = [names[n : n + width].split("\0")[0] for n in range(0, len(names), width or 1)]
        elif kind not in (_CELL, _FUNCTION, _OPAQUE):
            raise ValueError(f"an array has the unknown class {kind}")
        is_named = name and kind == _STRUCT and count == 1
        for index in range((1 if kind in (_FUNCTION, _OPAQUE) else count) * len(fields)):
            yield from self.matrix(f"{name}.{fields[index]}" if is_named else None)


def open_mat(path: Path, request: ReadRequest) -> Source:
    from scipy.io.matlab import loadmat, matfile_version, whosmat

    with path.open("rb") as file:
        start = file.read(128)
        if kind := next((name for name, mark in _OTHER_KINDS.items() if re.match(mark, start)), ""):
            raise ValueError(f"this is {kind}, not a MAT-file: save it again with save -v7")
        with parsing(_KIND):
            major = 2 if start.startswith(b"\x89HDF") else matfile_version(file)[0]
    if major == 2:  # SciPy's numbering: 0 is version 4, 1 is versions 5 to 7, and 2 is 7.3
        return open_hdf5(path, request)

    @cache
    def variable(name: str) -> Any:
        with path.open("rb") as file, warnings.catch_warnings():
            if major:
                _check_variable(file, name)
            warnings.simplefilter("error", UserWarning)  # SciPy only warns of some damage
            warnings.simplefilter("ignore", RuntimeWarning)
            return loadmat(file, variable_names=[name])[name]

    def load(name: str) -> Num[np.ndarray, "..."]:
        outer, *fields = name.split(".")
        with parsing(_KIND):
            return reduce(lambda value, field: value[field].item(), fields, variable(outer))

    with parsing(_KIND), path.open("rb") as file, warnings.catch_warnings(action="error"):
        if major:
            arrays = list(_list_arrays(file))
        else:  # version 4 has one class of numbers
            doubles = [(name, shape) for name, shape, kind in whosmat(file) if kind == "double"]
            arrays = [_Array(name, shape, "f8") for name, shape in doubles]
            if any(math.prod(array.shape) > path.stat().st_size for array in arrays):
                raise EOFError("an array is larger than the file")
    shapes = {array.name: array.shape for array in arrays}
    name = choose_array(shapes, request, outer_first=True)
    array, dtype = load(name), next(array.dtype for array in arrays if array.name == name)
    channels, samples, first = orient(array.shape, np.iscomplexobj(array), request)
    array = array.reshape(channels, samples) if first else array.reshape(samples, channels).T
    # The class decides the scale, not the type loaded: MATLAB packs whole doubles as integers,
    # and SciPy loads complex integers as floats.
    with np.errstate(invalid="ignore", over="ignore"):
        if not np.iscomplexobj(array):
            array = array.astype(dtype, copy=False)
        elif np.dtype(dtype).kind in "iu":
            array = np.stack([array.real.astype(dtype), array.imag.astype(dtype)], axis=-1)
    return array_source(array, **stated_frequencies(name, shapes, load, request))
