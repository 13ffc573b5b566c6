"""Headerless captures, as software radios write them."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mcjax.io._recordings.binary import Extent, partial_sample, read_interleaved
from mcjax.io._recordings.source import ReadRequest, Source

# SigMF's names for sample types, with the s for "signed" that rtl_433 and SoapySDR use.
_DATATYPE = re.compile(r"([cr]?)(f32|f64|[isu](?:8|16|32))(_le|_be)?")
_ALIASES = {
    # GNU Radio and Gqrx
    "cfile": "cf32",
    # Universal Radio Hacker counts the bits of I and Q together.
    "complex": "cf32",
    "complex16s": "ci8",
    "complex16u": "cu8",
    "complex32s": "ci16",
    "complex32u": "cu16",
    # UHD
    "fc32": "cf32",
    "fc64": "cf64",
    "sc8": "ci8",
    "sc16": "ci16",
    # PortaPack
    "c8": "ci8",
    "c16": "ci16",
}


def sample_type(name: str) -> np.dtype | None:
    """The type of one sample in the raw format `name`: a number, or a pair of them for I and Q."""
    match = _DATATYPE.fullmatch(_ALIASES.get(name, name))
    if not match:
        return None
    prefix, number, order = match.groups()
    kind = number[0].replace("s", "i")
    part = np.dtype(f"{'>' if order == '_be' else '<'}{kind}{int(number[1:]) // 8}")
    return np.dtype((part, (2,))) if prefix == "c" else part


def open_raw(path: Path, request: ReadRequest) -> Source:
    """A file that holds nothing but samples, from its first byte, of the type that is asked for."""
    dtype = sample_type(request.format)
    assert dtype is not None
    is_complex = bool(dtype.shape)
    channels = request.stored_channels(is_complex)
    samples, leftover_bytes = divmod(path.stat().st_size, channels * dtype.itemsize)
    each = f" in each of {channels} channels" if request.cosets else ""
    caveat = f"if it does hold {request.format}{each}"
    opener = partial(path.open, "rb")
    read = partial(read_interleaved, dtype, channels, [Extent(0, 0)])
    repairs = tuple(f"{repair}, {caveat}" for repair in partial_sample(leftover_bytes))
    # Pairs of unsigned bytes are an RTL-SDR's, whose zero lies between two codes.
    zero = 127.5 if is_complex and dtype.base == np.uint8 else None
    source = Source(opener, read, channels, samples, is_complex, dtype.base.name)
    return replace(source, repairs=repairs, zero=zero)
