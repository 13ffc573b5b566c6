"""Finding the samples among a WAV file's RIFF chunks, even if the stated sizes are wrong.

A recorder writes the sizes last. If it is killed, writes to a pipe or passes 4 GiB, they are wrong,
and libsndfile then silently reads only part of the file. So a size is believed only if what follows
it is another chunk or the end of the file.
"""

import os
import re
import struct
from typing import IO, NamedTuple

from mcjax.io._errors import COPY_AGAIN, option

_BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"BW64": "<", b"RIFX": ">"}
# A program that writes to a pipe cannot know the length, and puts one of these in its place.
_PLACEHOLDERS = {0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000}
_CHUNK_ID = re.compile(rb"(?=[A-Za-z_][\w ]{3})")
_TAGS = (b"TAG", b"ID3", b"APETAGEX")  # which music players append, outside any chunk
_WANTED = (b"fmt ", b"ds64", b"auxi", b"fact")  # chunks whose contents the reader needs
_FILLERS = (b"JUNK", b"LIST", b"auxi")  # chunks that may be large and yet hold no samples
_WINDOW = 1 << 16  # bytes that are read or searched at once


class Layout(NamedTuple):
    """What `read_layout` finds: the header chunks by their ID, and where the samples lie."""

    order: str  # of bytes, as `struct` writes it
    chunks: dict[bytes, bytes]
    spans: list[tuple[int, int]]  # the start and size of each run of samples
    repairs: tuple[str, ...]  # what was corrected, in words for the user


class _RiffFile:
    """An open RIFF file, with tests of what starts at a given byte."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.end = file.seek(0, os.SEEK_END)
        header = self.read(0, 12)
        if header[:4] not in _BYTE_ORDERS or header[8:] != b"WAVE":
            raise ValueError(f"it has no WAV header: name its format with {option('format')}")
        self.order = _BYTE_ORDERS[header[:4]]
        size = self.chunk(0)[1]
        self.stated_end = 0 if size in _PLACEHOLDERS else 8 + size

    def read(self, start: int, size: int) -> bytes:
        self.file.seek(min(start, self.end))
        return self.file.read(size)

    def chunk(self, at: int) -> tuple[bytes, int]:
        """The ID and the stated size in the chunk header at this byte."""
        return struct.unpack(f"{self.order}4sI", self.read(at, 8).ljust(8, b"\0"))

    def next_chunk(self, stop: int, size: int) -> int:
        """The byte that follows a chunk. Odd sizes take a pad byte, which some writers forget."""
        return stop + 1 if size % 2 and not _CHUNK_ID.match(self.read(stop, 4)) else stop

    def starts_chunk(self, at: int) -> bool:
        """Whether a chunk starts here.

        Samples can look like a chunk header by chance, so its size must also lead to another or the
        end.
        """
        name, size = self.chunk(at)
        if not _CHUNK_ID.match(name):
            return False
        stop = at + 8 + size
        if name == b"data" or self.end < stop <= self.stated_end:
            return True
        if stop > self.end:
            return False
        following = self.next_chunk(stop, size)
        return bool(_CHUNK_ID.match(self.read(following, 4))) or self.is_end(following)

    def is_end(self, at: int) -> bool:
        """Whether nothing is left but a tag, or zeros that fill a disk block or a reserved file."""
        if self.end - at < 8 or self.read(at, 8).startswith(_TAGS):
            return True
        if self.end - at >= 1 << 32:
            return False
        blocks = (self.read(start, _WINDOW) for start in reversed(range(at, self.end, _WINDOW)))
        return all(block == bytes(len(block)) for block in blocks)

    def trailer(self, start: int) -> int:
        """Where the file's trailing chunks begin, or its end if there are none after `start`."""
        start = max(start, self.end - _WINDOW)
        boundaries = {self.end, self.end + 1}
        for match in reversed(list(_CHUNK_ID.finditer(self.read(start, _WINDOW - 4)))):
            at = start + match.start()
            _, size = self.chunk(at)
            if size and at + 8 + size + size % 2 in boundaries:
                boundaries.add(at)
        return min(boundaries)


def read_layout(file: IO[bytes]) -> Layout:
    """Walk the chunks of a WAV file, correcting the sizes of those that hold samples."""
    riff = _RiffFile(file)
    chunks: dict[bytes, bytes] = {}
    spans: list[tuple[int, int]] = []
    repairs: tuple[str, ...] = ()
    largest = (0, 0)  # the size and position of the largest chunk so far that is not samples
    skipped = largest  # the same, among those before the last chunk of samples
    at = 12
    while at + 8 <= riff.end:
        if spans and not riff.starts_chunk(at):
            if len(spans) > 1 and not riff.is_end(at):
                raise _damage_error(at)
            break
        name, size = riff.chunk(at)
        start = at + 8
        if name not in (b"data", *_FILLERS):
            largest = max(largest, (size, at))
        if name in _WANTED:
            chunks.setdefault(name, riff.read(start, min(size, _WINDOW)))
        elif name == b"data":
            if len(chunks.get(b"ds64", b"")) >= 16 and not spans:
                size = int.from_bytes(chunks[b"ds64"][8:16], "little") or size
            stated = size
            size = _true_size(riff, start, stated, is_first=not spans)
            if size != stated and stated not in _PLACEHOLDERS:
                repairs = (_repair_note(stated, size),)
            spans.append((start, size))
            skipped = largest
        at = riff.next_chunk(start + size, size)
    if b"fmt " not in chunks or not spans:
        raise ValueError(f"its header is truncated or damaged: {COPY_AGAIN}")
    if len(spans) > 1 and skipped[0] >= spans[0][1] > 0:  # perhaps samples with a damaged ID
        raise _damage_error(skipped[1])
    return Layout(riff.order, chunks, spans, repairs)


def _true_size(riff: _RiffFile, start: int, size: int, is_first: bool) -> int:
    """The real size of the data chunk whose samples begin at `start`, given its stated one."""
    if start + size <= riff.end:
        following = riff.next_chunk(start + size, size)
        is_stated = size and size not in _PLACEHOLDERS
        if riff.starts_chunk(following) or (is_stated and riff.is_end(following)):
            return size
        if not is_first:
            raise _damage_error(following)
    if b"data" in riff.read(start, _WINDOW):  # more data chunks: their headers are not samples
        raise _damage_error(start)
    return riff.trailer(start) - start


def _repair_note(stated: int, found: int) -> str:
    if found < stated:
        return f"it is cut short, so read the {found:,} bytes of samples left of {stated:,}"
    if (found - stated) % (1 << 32) == 0:
        return f"its header cannot count past 4 GiB, so read all {found:,} bytes of samples"
    return f"its header counts {stated:,} bytes of samples, but {found:,} follow, so read them all"


def _damage_error(at: int) -> ValueError:
    return ValueError(f"its chunks are damaged near byte {at:,}, amid the samples: {COPY_AGAIN}")
