"""Reading WAV and RF64 files: PCM and floats directly, and other encodings with libsndfile."""

import re
import struct
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float, Int

from mcjax._support.messages import require
from mcjax.io._errors import COPY_AGAIN, option
from mcjax.io._recordings.binary import Extent, partial_sample, read_interleaved
from mcjax.io._recordings.riff import Layout, read_layout
from mcjax.io._recordings.scale import lies_low
from mcjax.io._recordings.source import Fact, ReadRequest, Source, stated

_PCM, _FLOAT, _A_LAW, _MU_LAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
_HEADER, _AUXI = "its header", "its auxi chunk"


class _Format(NamedTuple):
    """The fields of the `fmt ` chunk, in order."""

    code: int
    channels: int
    fs: int
    byte_rate: int
    frame: int  # bytes for one sample of every channel
    bits: int


def open_wav(path: Path, request: ReadRequest) -> Source:
    """The samples of a WAV file in any encoding, with the rate and the centre that it states."""
    with path.open("rb") as file:
        layout = read_layout(file)
    body = layout.chunks[b"fmt "].ljust(28, b"\0")
    header = _Format(*struct.unpack_from(f"{layout.order}HHIIHH", body))
    bits = header.bits
    if header.code == _EXTENSIBLE:
        bits, code = struct.unpack_from(f"{layout.order}H4xI", body, 18)
        header = header._replace(code=code)
    if not header.channels or (header.code in (_A_LAW, _MU_LAW) and header.frame > header.channels):
        raise ValueError(
            f"its header is damaged, as it states {header.channels} channels of code "
            f"{header.code} in frames of {header.frame} bytes: {COPY_AGAIN}"
        )

    source = (_open_pcm if header.code in (_PCM, _FLOAT) else _open_encoded)(path, layout, header)
    # The format puts samples at the top of their words, but says nothing of bytes that it does not
    # count. ALSA puts those above the sample, and may leave them zero.
    if source.bits and source.sample_type != "uint8" and lies_low(source, bits):
        if header.bits <= source.bits.value - 8 or request.bits == bits:
            read = partial(_sign_extended, source.read, bits)
            source = replace(source, read=read, bits=Fact(bits, _HEADER))
        elif request.bits is None:
            note = f"its {bits} bits seem to lie low in their words: if so, give {option('bits')}"
            source = replace(source, repairs=(*source.repairs, note))
    center, fs = _auxi(layout.chunks.get(b"auxi", b""))
    return replace(
        source,
        # Some recorders put the converter's rate in `auxi`, from before they decimate.
        fs=Fact(header.fs, _HEADER) if header.fs or not fs else Fact(fs, _AUXI),
        center=stated(center or None, _AUXI) if request.iq else None,  # not of demodulated audio
    )


def _open_pcm(path: Path, layout: Layout, header: _Format) -> Source:
    """The source for uncompressed integers or floats, which may lie in several chunks."""
    width, width_notes = _width(header)
    kind = "float" if header.code == _FLOAT else "uint" if width == 1 else "int"
    if width not in ((4, 8) if kind == "float" else (1, 2, 3, 4, 8)):
        raise ValueError(f"mcjax reads no WAV of {header.bits} bits a sample: convert it to 32")
    frame = header.channels * width
    extents = []
    samples = spare = 0
    for start, size in layout.spans:
        if spare:
            raise ValueError(f"a chunk ends within sample {samples:,}: {COPY_AGAIN}")
        extents.append(Extent(samples, start))
        samples += size // frame
        spare = size % frame

    dtype = np.dtype(("u1", 3) if width == 3 else f"{layout.order}{kind[0]}{width}")
    read = partial(read_interleaved, dtype, header.channels, extents)
    return Source(
        partial(path.open, "rb"),
        partial(_read_24_bit, read, layout.order) if width == 3 else read,
        header.channels,
        samples,
        is_complex=False,
        sample_type=f"{kind}{8 * width}",
        bits=Fact(8 * width, _HEADER),
        repairs=(*layout.repairs, *partial_sample(spare), *width_notes),
    )


def _sign_extended(
    read: Callable[..., np.ndarray], bits: int, *place: Any
) -> Int[np.ndarray, "channels samples"]:
    words = read(*place)
    return np.where(words >> bits - 1 == 1, words - (1 << bits), words)


def _width(header: _Format) -> tuple[int, tuple[str, ...]]:
    """The bytes in a sample, by its bits, frame size and byte rate, and a note if those differ."""
    by_bits = -(-header.bits // 8)
    by_frame, rest = divmod(header.frame, header.channels)

    def fits_rate(width: int) -> bool:
        return header.byte_rate == header.fs * header.channels * width % (1 << 32)

    if fits_rate(by_bits) and (header.fs or by_frame == by_bits):
        return by_bits, ()
    if fits_rate(by_frame) and by_frame > by_bits and not rest:
        return by_frame, ()
    claimed = f"{header.channels} × {header.bits} bits at {header.fs:,} Hz"
    if header.bits % 8 or header.frame not in (0, by_bits, header.channels * by_bits):
        raise ValueError(
            f"its header is damaged, as {claimed} do not make frames of {header.frame} bytes and "
            f"{header.byte_rate:,} bytes a second: {COPY_AGAIN}"
        )
    note = f"took it for {claimed}, though it states {header.byte_rate:,} bytes a second"
    return by_bits, (note,)


def _read_24_bit(
    read_triples: Callable[..., np.ndarray], order: str, stream: IO[bytes], start: int, stop: int
) -> Int[np.ndarray, "channels samples"]:
    """Read triples of bytes as int32, since NumPy has no 24-bit integer."""
    triples = read_triples(stream, start, stop)
    words = np.zeros((*triples.shape[:-1], 4), "u1")
    words[..., 1:] = triples if order == "<" else triples[..., ::-1]
    return words.view("<i4")[..., 0] >> 8


def _open_encoded(path: Path, layout: Layout, header: _Format) -> Source:
    """The source for µ-law, ADPCM and the like. libsndfile trusts sizes, so may stop early."""
    soundfile = require("soundfile", "io")
    try:
        info = soundfile.info(str(path))
    except soundfile.LibsndfileError as error:
        raise ValueError(
            f"libsndfile cannot decode its samples, of WAV code {header.code:#06x} "
            f"({error.error_string}): convert it to plain PCM"
        ) from error

    positions = WeakKeyDictionary[object, int]()  # a file that cannot seek cannot tell its own

    def read(file: Any, start: int, stop: int) -> Float[np.ndarray, "channels samples"]:
        ahead = start - positions.get(file, 0)
        if ahead and file.seekable():
            file.seek(start)
        elif ahead:  # GSM 6.10, G.721 and NMS ADPCM must be decoded from their start
            deque(file.blocks(1 << 16, frames=ahead), maxlen=0)
        positions[file] = stop
        frames = file.read(stop - start, dtype="float64", always_2d=True)
        if len(frames) < stop - start:
            raise EOFError("the samples end early")
        return frames.T

    samples = info.frames
    repairs: tuple[str, ...] = ()
    if layout.repairs or len(layout.spans) > 1:
        # libsndfile would decode a block that is cut short, into noise.
        blocks = sum(size for _, size in layout.spans) // max(header.frame, 1)
        stored = blocks * round(header.frame * header.fs / max(header.byte_rate, 1))
        samples = min(samples, stored or samples)
        repairs = (f"its sizes are wrong, so read {samples:,} samples of about {stored:,}",)
    fact = int.from_bytes(layout.chunks.get(b"fact", b"")[:4], "little")
    # For these, libsndfile decodes the padding too, and for GSM may add a block of 320 beyond it.
    if info.subtype.startswith(("GSM", "G721", "NMS")) and max(samples - 640, 0) < fact < samples:
        samples = fact
    opener = partial(soundfile.SoundFile, str(path))
    return Source(opener, read, info.channels, samples, False, info.subtype_info, repairs=repairs)


def _auxi(chunk: bytes) -> tuple[float, float]:
    """The centre and the rate in the `auxi` chunk that SDR programs write, or zeros.

    The chunk is either binary, with the two after a pair of 16-byte timestamps, or XML.
    """
    text = chunk.replace(b"\0", b"")  # UTF-16 or UTF-8
    if b"<?xml" not in text[:8]:
        return struct.unpack_from("<32xII", chunk.ljust(40, b"\0"))
    center = re.search(rb'RadioCenterFreq="(\d+(?:\.\d+)?)"', text)
    return float(center[1]) if center else 0, 0
