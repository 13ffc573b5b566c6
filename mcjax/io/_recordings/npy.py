"""NumPy's .npy and .npz. Only headers, numbers and text are read, so no pickle can be loaded."""

import math
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from mcjax.io._errors import COPY_AGAIN, parsing
from mcjax.io._recordings import binary
from mcjax.io._recordings.arrays import Shape, choose_array, orient, part_name, with_frequencies
from mcjax.io._recordings.binary import Extent, Opener, open_zip_member
from mcjax.io._recordings.source import ReadRequest, Source

_NUMERIC_KINDS, _TEXT_KINDS = "iufc", "SU"


class _Header(NamedTuple):
    shape: Shape
    fortran_order: bool
    dtype: np.dtype
    size: int  # of the header itself, in bytes


def open_npy(path: Path, request: ReadRequest) -> Source:
    with parsing(".npy"), path.open("rb") as file:
        header = _read_header(file)
    if header.dtype.kind not in _NUMERIC_KINDS:
        held = "pickled objects, which are never loaded" if header.dtype.hasobject else header.dtype
        raise ValueError(f"the array holds {held}: save the samples as a plain numeric array")
    _check_size(header, path.stat().st_size)
    return _source(lambda: path.open("rb"), 0, header, request)


def open_npz(path: Path, request: ReadRequest) -> Source:
    """One array of an archive. Unless it is compressed, it is read straight from the file."""
    members, headers = {}, {}
    with parsing(".npz"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                header = _read_header(file)
            if header.dtype.kind in _NUMERIC_KINDS + _TEXT_KINDS:
                name = member.filename.removesuffix(".npy")
                members[name], headers[name] = member, header

    def load(name: str) -> np.ndarray:
        with parsing(".npz"), open_zip_member(path, members[name]) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    texts = {name for name, header in headers.items() if header.dtype.kind in _TEXT_KINDS}
    shapes = {name: header.shape for name, header in headers.items() if name not in texts}
    name = choose_array(shapes, request)
    member, header = members[name], headers[name]
    _check_size(header, member.file_size)
    if member.compress_type == zipfile.ZIP_STORED:
        if member.file_size <= binary.MOST_BYTES_TO_VERIFY:  # zipfile checks the CRC at the end
            with parsing(".npz"), open_zip_member(path, member) as file:
                while file.read(1 << 18):
                    pass
        source = _source(lambda: path.open("rb"), _member_offset(path, member), header, request)
    else:
        opener = partial(open_zip_member, path, member)
        source = _source(opener, 0, header, request, compressed=True)
    return with_frequencies(source, name, shapes, texts, load, request)


def _read_header(file: IO[bytes]) -> _Header:
    npy = np.lib.format
    is_version_1 = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
    return _Header(*read(file), size=file.tell())


def _check_size(header: _Header, size: int) -> None:
    needed = header.size + math.prod(header.shape) * header.dtype.itemsize
    if size < needed:
        raise ValueError(
            f"the file is truncated: an array of shape {header.shape} takes {needed:,} bytes, "
            f"and there are {size:,}; {COPY_AGAIN}"
        )


def _source(
    opener: Opener, offset: int, header: _Header, request: ReadRequest, compressed: bool = False
) -> Source:
    """The source for the .npy data that starts at byte `offset` of the stream."""
    is_complex = header.dtype.kind == "c"
    channels, samples, channels_first = orient(header.shape, is_complex, request)
    offset += header.size
    if channels == 1 or channels_first == header.fortran_order:
        read = partial(binary.read_interleaved, header.dtype, channels, [Extent(0, offset)])
    else:
        # Reading channel by channel seeks backwards, which restarts a compressed stream.
        opener = partial(_temporary_copy, opener) if compressed else opener
        read = partial(binary.read_planar, header.dtype, channels, samples, offset)
    return Source(opener, read, channels, samples, is_complex, part_name(header.dtype))


def _member_offset(path: Path, member: zipfile.ZipInfo) -> int:
    """Where an uncompressed member starts. Before Python 3.12, zipfile seeks by reading."""
    with path.open("rb") as file:
        file.seek(member.header_offset)
        name_size, extra_size = struct.unpack("<26xHH", file.read(30))
        return file.tell() + name_size + extra_size


@contextmanager
def _temporary_copy(opener: Opener) -> Iterator[IO[bytes]]:
    """Decompress a stream into a temporary file, in which seeking is cheap."""
    with tempfile.TemporaryFile() as copy:
        with parsing(".npz"), opener() as file:
            shutil.copyfileobj(file, copy)
        yield copy
