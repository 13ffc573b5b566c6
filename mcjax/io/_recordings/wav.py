"""WAV and RF64, through libsndfile."""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from jaxtyping import Float

from mcjax._extras import require
from mcjax.io._errors import COPY_AGAIN, parsing
from mcjax.io._recordings.source import Fetch, Request, Source

# A program that writes to a pipe cannot know the length, and puts one of these in its place.
_UNKNOWN_SIZES = {0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000}


def open_wav(path: Path, request: Request) -> Source:
    soundfile = require("soundfile", "io")
    with parsing("WAV"):
        info = soundfile.info(str(path))
        promised, present = _data_sizes(path)
    if promised > present and promised not in _UNKNOWN_SIZES:
        raise ValueError(
            f"the file is truncated: its header promises {promised:,} bytes of samples, "
            f"and {present:,} follow; {COPY_AGAIN}"
        )
    if present - promised >= 1 << 32:
        raise ValueError("the samples overflow the 4 GB that WAV can count: convert it to RF64")

    @contextmanager
    def reader() -> Iterator[Fetch]:
        def fetch(start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
            file.seek(start)
            # libsndfile scales integers by the same rule as the other readers.
            frames = file.read(stop - start, dtype="float64", always_2d=True)
            if len(frames) < stop - start:
                raise EOFError("the samples end early")
            return frames.T

        with path.open("rb") as stream, soundfile.SoundFile(stream) as file:
            yield fetch

    return Source(reader, info.channels, info.frames, False, float(info.samplerate))


def _data_sizes(path: Path) -> tuple[int, int]:
    """Bytes of samples promised and present, since libsndfile reads a short file in silence."""
    with path.open("rb") as file:
        order = {b"RIFF": "<", b"RF64": "<", b"RIFX": ">"}.get(file.read(12)[:4])
        if order is None:
            raise ValueError("it has no RIFF header")
        long_size = None
        while True:
            name, size = struct.unpack(f"{order}4sI", file.read(8))
            start = file.tell()
            if name == b"ds64":
                (long_size,) = struct.unpack("<8xQ", file.read(16))
            elif name == b"data":
                return long_size or size, file.seek(0, os.SEEK_END) - start
            file.seek(start + size + size % 2)
