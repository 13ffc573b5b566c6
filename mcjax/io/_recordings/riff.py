"""Where the samples of a WAV file lie, whatever its sizes claim.

A recorder writes the sizes last. If it is killed, writes to a pipe or passes 4 GiB, they are
wrong, and libsndfile then reads part of the file in silence. So a size is believed only if what
follows it is another chunk or the end.
"""

import os
import re
import struct
from typing import IO, NamedTuple

from mcjax.io._errors import COPY_AGAIN, option

_BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"BW64": "<", b"RIFX": ">"}
# A program that writes to a pipe cannot know the length, and puts one of these in its place.
_PLACEHOLDERS = {0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000}
_NAME = re.compile(rb"(?=[A-Za-z_][\w ]{3})")
_TAGS = (b"TAG", b"ID3", b"APETAGEX")  # which music players append, outside any chunk
_WANTED = (b"fmt ", b"ds64", b"auxi")
_FILLERS = (b"JUNK", b"LIST", b"auxi")
_NEARBY = 1 << 16  # bytes


class Layout(NamedTuple):
    order: str  # of bytes, as `struct` writes it
    chunks: dict[bytes, bytes]
    spans: list[tuple[int, int]]  # the start and size of each run of samples
    repairs: tuple[str, ...]


class _Form:
    """An open RIFF file, and what could start at a place in it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.end = file, file.seek(0, os.SEEK_END)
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
        return struct.unpack(f"{self.order}4sI", self.read(at, 8).ljust(8, b"\0"))

    def after(self, stop: int, size: int) -> int:
        """An odd chunk should be followed by a byte of padding, which some writers forget."""
        return stop + (size % 2 and not _NAME.match(self.read(stop, 4)))

    def starts_chunk(self, at: int) -> bool:
        """Samples can pass for one header, but hardly for one whose size leads to another."""
        name, size = self.chunk(at)
        if not _NAME.match(name):
            return False
        if name == b"data" or self.end < at + 8 + size <= self.stated_end:
            return True
        following = self.after(stop := at + 8 + size, size)
        return stop <= self.end and bool(
            _NAME.match(self.read(following, 4)) or self.is_over(following)
        )

    def is_over(self, at: int) -> bool:
        """Whether nothing is left but a tag, or zeros that fill a disk block or a reserved file."""
        if self.end - at < 8 or self.read(at, 8).startswith(_TAGS):
            return True
        if self.end - at >= 1 << 32:
            return False
        blocks = (self.read(start, _NEARBY) for start in reversed(range(at, self.end, _NEARBY)))
        return all(block == bytes(len(block)) for block in blocks)

    def trailer(self, start: int) -> int:
        """Where the chunks begin that run exactly to the end, or else the end."""
        start = max(start, self.end - _NEARBY)
        leads = {self.end, self.end + 1}
        for match in reversed(list(_NAME.finditer(self.read(start, _NEARBY - 4)))):
            size = self.chunk(at := start + match.start())[1]
            if size and at + 8 + size + size % 2 in leads:
                leads.add(at)
        return min(leads)


def read_layout(file: IO[bytes]) -> Layout:
    form, at = _Form(file), 12
    chunks: dict[bytes, bytes] = {}
    spans: list[tuple[int, int]] = []
    repairs: tuple[str, ...] = ()
    largest = skipped = (0, 0)  # the size and place of a chunk before the last samples
    while at + 8 <= form.end:
        if spans and not form.starts_chunk(at):
            if len(spans) > 1 and not form.is_over(at):
                raise _broken(at)
            break
        (name, size), start = form.chunk(at), at + 8
        if name not in (b"data", *_FILLERS):
            largest = max(largest, (size, at))
        if name in _WANTED:
            chunks.setdefault(name, form.read(start, min(size, _NEARBY)))
        elif name == b"data":
            if len(chunks.get(b"ds64", b"")) >= 16 and not spans:
                size = int.from_bytes(chunks[b"ds64"][8:16], "little") or size
            stated, size = size, _true_size(form, start, size, is_first=not spans)
            if size != stated and stated not in _PLACEHOLDERS:
                repairs = (_repair(stated, size),)
            spans.append((start, size))
            skipped = largest
        at = form.after(start + size, size)
    if b"fmt " not in chunks or not spans:
        raise ValueError(f"its header is truncated or damaged: {COPY_AGAIN}")
    if len(spans) > 1 and skipped[0] >= spans[0][1] > 0:  # it could be samples that lost their name
        raise _broken(skipped[1])
    return Layout(form.order, chunks, spans, repairs)


def _true_size(form: _Form, start: int, size: int, is_first: bool) -> int:
    if start + size <= form.end:
        following = form.after(start + size, size)
        is_stated = size and size not in _PLACEHOLDERS
        if form.starts_chunk(following) or (is_stated and form.is_over(following)):
            return size
        if not is_first:
            raise _broken(following)
    if b"data" in form.read(start, _NEARBY):  # one of many: to read on would take in their headers
        raise _broken(start)
    return form.trailer(start) - start


def _repair(stated: int, found: int) -> str:
    if found < stated:
        return f"it is cut short, so read the {found:,} bytes of samples left of {stated:,}"
    if (found - stated) % (1 << 32) == 0:
        return f"its header cannot count past 4 GiB, so read all {found:,} bytes of samples"
    return f"its header counts {stated:,} bytes of samples, but {found:,} follow, so read them all"


def _broken(at: int) -> ValueError:
    return ValueError(f"its chunks are damaged near byte {at:,}, amid the samples: {COPY_AGAIN}")
