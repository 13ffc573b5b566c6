"""Listing the names, shapes and classes of the arrays in a MAT file of version 5 to 7.

SciPy's `whosmat` fails on strings, dates and tables and cannot see into structs, and a damaged type
code makes `loadmat` crash the process. So a file's structure is parsed here first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_DTYPES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_COMPLEX, _LOGICAL = 0x800, 0x200
_HEADER_BYTES = 4096  # of compressed data: enough for any variable's header


class MatArray(NamedTuple):
    name: str  # with its structs, as in capture.x
    shape: tuple[int, ...]
    dtype: str | None  # of its class, if it holds numbers
    kind: int = 0  # the MATLAB class, such as _STRUCT or a key of _DTYPES
    is_complex: bool = False


def list_arrays(file: IO[bytes]) -> Iterator[MatArray]:
    """Yield every array of numbers or text that is a variable, or a field of a scalar struct."""
    for at, header in _variables(file):
        if header.kind == _STRUCT and header.shape == (1, 1):
            yield from _VariableParser(file, at).matrix(header.name)
        elif header.dtype or header.kind == _TEXT:
            yield header


def check_variable(file: IO[bytes], name: str) -> None:
    """Parse a variable's whole structure, to raise an error where SciPy might crash."""
    at = next(at for at, header in _variables(file) if header.name == name)
    list(_VariableParser(file, at).matrix(name))


def _variables(file: IO[bytes]) -> Iterator[tuple[int, MatArray]]:
    """Yield the byte position and the header of each named variable."""
    end = file.seek(0, io.SEEK_END)
    at = 128
    while at < end:
        parser = _VariableParser(file, at, _HEADER_BYTES)
        header = parser.header()
        # Strings, dates and tables have no name here, nor has the block that holds their data.
        if header and header.name:
            yield at, header
        at = parser.end


class _VariableParser:
    """Reads the variable at byte `at`, one tagged data element at a time."""

    def __init__(self, file: IO[bytes], at: int, max_bytes: int | None = None) -> None:
        file.seek(126)
        self.order = "<" if file.read(2) == b"IM" else ">"
        self.stream = file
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
        """Read the next data element and return its bytes, or just skip it unless `keep`."""
        tag = self.stream.read(8)
        code, size = self.integers(tag)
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

    def header(self) -> MatArray | None:
        """Read the header of the next array. An empty element has none."""
        code, size = self.integers(self.stream.read(8))
        if code != _MATRIX:
            raise ValueError(f"an element of type {code} stands where an array should")
        if not size:
            return None
        _, _, flags, _ = self.integers(self.stream.read(16))
        kind = flags & 0xFF
        if kind == _OPAQUE:
            return MatArray("", (), None, kind)
        shape = self.integers(self.element())
        name = self.element().decode("latin1")
        dtype = None if flags & _LOGICAL else _DTYPES.get(kind)
        return MatArray(name, shape, dtype, kind, bool(flags & _COMPLEX))

    def matrix(self, name: str | None) -> Iterator[MatArray]:
        """Read past the next array, and yield the numbers and texts in it that have a name.

        `name` is None within cells, objects and struct arrays, whose contents cannot be chosen.
        """
        header = self.header()
        if header is None:
            return
        kind = header.kind
        if kind in (*_DTYPES, _TEXT, _SPARSE):
            for _ in range((3 if kind == _SPARSE else 1) + header.is_complex):
                self.element(keep=False)
            if name and (header.dtype or kind == _TEXT):
                yield header._replace(name=name)
            return
        for _ in range({_OBJECT: 1, _OPAQUE: 3}.get(kind, 0)):
            self.element()
        fields = [""]
        if kind in (_STRUCT, _OBJECT):
            (width,) = self.integers(self.element())
            names = self.element().decode("latin1")
            fields = [names[n : n + width].split("\0")[0] for n in range(0, len(names), width or 1)]
        elif kind not in (_CELL, _FUNCTION, _OPAQUE):
            raise ValueError(f"an array has the unknown class {kind}")
        count = 1 if kind in (_FUNCTION, _OPAQUE) else math.prod(header.shape)
        is_named = name and kind == _STRUCT and count == 1
        for index in range(count * len(fields)):
            yield from self.matrix(f"{name}.{fields[index]}" if is_named else None)
