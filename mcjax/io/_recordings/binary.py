"""Reading samples that are stored as plain bytes, either interleaved or channel by channel.

They are read rather than memory-mapped, since mapped pages count as resident memory once touched.
"""

import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from contextlib import AbstractContextManager
from operator import attrgetter
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Num

MOST_BYTES_TO_VERIFY = 1 << 28  # a checksum of these takes up to half a second

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]


class Extent(NamedTuple):
    """A contiguous run of samples, which lasts until the next extent.

    `sample` is the index of its first sample, and `byte` is that sample's position in the stream.
    """

    sample: int
    byte: int


def partial_sample(spare: int) -> tuple[str, ...]:
    """The note for `Source.repairs` if `spare` bytes follow the last whole sample, or no note."""
    unit = "bytes" if spare > 1 else "byte"
    return (f"dropped its last {spare} {unit}, part of a sample",) if spare else ()


def open_zip_member(path: Path, member: zipfile.ZipInfo) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(member)  # which keeps the file open until it is closed itself


def read_interleaved(
    dtype: np.dtype, channels: int, extents: list[Extent], stream: IO[bytes], start: int, stop: int
) -> Num[np.ndarray, "channels samples *parts"]:
    """Read a stream that holds the first sample of every channel, then the second, and so on."""
    frames = np.empty((stop - start, channels), dtype)
    begun = bisect_right(extents, start, key=attrgetter("sample"))
    for index in range(begun - 1, bisect_left(extents, stop, key=attrgetter("sample"))):
        sample, byte = extents[index]
        first = max(sample, start)
        last = extents[index + 1].sample if index + 1 < len(extents) else stop
        stream.seek(byte + (first - sample) * channels * dtype.itemsize)
        run = frames[first - start : last - start]
        if stream.readinto(run.reshape(-1).view(np.uint8)) != run.nbytes:  # type: ignore[attr-defined]
            raise EOFError("the samples end early")
    return frames.swapaxes(0, 1)


def read_planar(
    dtype: np.dtype, channels: int, samples: int, at: int, stream: IO[bytes], start: int, stop: int
) -> Num[np.ndarray, "channels samples"]:
    """Read a stream that holds the whole of one channel from byte `at`, then the next."""
    starts = (Extent(0, at + channel * samples * dtype.itemsize) for channel in range(channels))
    return np.vstack([read_interleaved(dtype, 1, [each], stream, start, stop) for each in starts])
