"""Opening a recording: from a path and options to the reader of its format."""

import math
import os
import stat
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Inexact

from mcjax._support.checks import check_int
from mcjax._support.messages import warn
from mcjax.exceptions import FileWarning
from mcjax.io._errors import COPY_AGAIN, about, option
from mcjax.io._recordings.channels import choose_channels
from mcjax.io._recordings.file_names import facts_in_name
from mcjax.io._recordings.hdf5 import open_hdf5
from mcjax.io._recordings.matlab import open_mat
from mcjax.io._recordings.npy import open_npy, open_npz
from mcjax.io._recordings.rates import parse_rate
from mcjax.io._recordings.raw import open_raw, sample_type
from mcjax.io._recordings.recording import Recording
from mcjax.io._recordings.scale import choose_scale
from mcjax.io._recordings.sigmf import open_sigmf
from mcjax.io._recordings.source import Fact, ReadRequest, Source, stated
from mcjax.io._recordings.text import open_text
from mcjax.io._recordings.wav import open_wav

_READERS: dict[str, Callable[[Path, ReadRequest], Source]] = {
    **dict.fromkeys(["sigmf", "sigmf-meta", "sigmf-data"], open_sigmf),
    **dict.fromkeys(["wav", "wave", "rf64"], open_wav),
    **dict.fromkeys(["csv", "tsv", "txt", "lvm", "csv-point", "csv-comma"], open_text),
    **dict.fromkeys(["h5", "hdf5", "hdf"], open_hdf5),
    "npy": open_npy,
    "npz": open_npz,
    "mat": open_mat,
}
_WITH_VARIABLES = (open_sigmf, open_npz, open_mat, open_hdf5)
_WITH_LAYOUTS = (open_npy, open_npz, open_mat, open_hdf5, open_text)


def open_recording(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    fs: float | str | None = None,
    variable: str | None = None,
    channel: int | str | None = None,
    iq: bool = False,
    cosets: int | None = None,
    layout: Literal["channels-first", "channels-last"] | None = None,
    bits: int | None = None,
    zero: float | None = None,
) -> Recording:
    """Open a file to read in blocks, or to see what it states. `read` loads one whole.

    It gives one signal, or with `cosets` the channels of a multi-coset sampler. Integers in binary
    files are divided by 2^(bits - 1), after unsigned ones lose that offset. Where a file could be
    read in several ways, a `ValueError` lists them. One warning names all that was dropped or
    repaired.

    Args:
        path: A SigMF, WAV, raw IQ, NumPy, MATLAB, HDF5 or text file.
        format: Replaces the file's extension, as `"cu8"`, `"ri16_be"` or `"csv"` do.
        fs: The rate of each channel, in place of the file's: `2.4e6` or `"2.4M"`.
        variable: Which array, such as `"x"`, `"capture.x"` or `"group/x"`, or which recording or
            tuning of SigMF.
        channel: Which channel, by its title or by its index from 0. Digits are always an index,
            and columns of times or row numbers are not counted.
        iq: Take each two real channels as I and Q.
        cosets: The number of channels in a multi-coset capture.
        layout: Which axis of an array holds the channels, where its shape does not show it.
        bits: How many bits of each stored integer are in use, counting from its low end.
        zero: The stored integer that stands for 0, such as 2048 for 12 bits in offset binary.

    Returns:
        A `Recording`. Samples are read when it is asked for them.

    Examples:
        >>> np.arange(2000).astype(np.uint8).tofile("g001_433.92M_250k.cu8")
        >>> recording = mc.io.open_recording("g001_433.92M_250k.cu8")
        >>> recording.fs, recording.center
        (250000.0, 433920000.0)
        >>> [block.shape for block in recording.blocks(600)]
        [(1, 600), (1, 400)]
    """
    path = Path(path)
    if isinstance(channel, str) and channel.strip().isdecimal():
        channel = int(channel)
    if channel is not None and (iq or cosets is not None):
        other = option("iq" if iq else "cosets")
        raise ValueError(f"{option('channel')} takes one channel and {other} takes all: drop one")
    if layout not in (None, "channels-first", "channels-last"):
        raise ValueError(f"layout must be channels-first or channels-last, not {layout!r}")
    if zero is not None and not (isinstance(zero, Real) and math.isfinite(zero)):
        raise ValueError(f"zero must be a finite number, not {zero!r}")
    from_name = facts_in_name(path)
    kind = Fact(format, "--format") if format else _format_of(path, from_name.get("format"))
    is_index = not isinstance(channel, str | None)
    request = ReadRequest(
        format=kind.value.lower().lstrip("."),
        fs=None if fs is None else parse_rate(fs),
        variable=variable,
        channel=check_int("channel", channel, least=0) if is_index else channel,
        iq=iq,
        cosets=None if cosets is None else check_int("cosets", cosets),
        layout=layout,
        bits=None if bits is None else check_int("bits", bits, least=2, most=64),
        zero=None if zero is None else float(zero),
    )
    with about(path):
        _check_file(path)
        source = _reader(request)(path.absolute(), request)  # the working folder may change
        if source.samples == 0:
            raise ValueError(f"the file holds no samples: {COPY_AGAIN}")
        recording = _assemble(path, source, request, {**from_name, "format": kind})
    if source.repairs:
        warn(FileWarning, f"{path}: {'; '.join(source.repairs)}")
    return recording


def read(
    path: str | os.PathLike[str], **options: Any
) -> tuple[Inexact[np.ndarray, "*channels samples"], float | None]:
    """Load a recording that fits in memory. `open_recording` reads a larger one in blocks.

    Args:
        path: A SigMF, WAV, raw IQ, NumPy, MATLAB, HDF5 or text file.
        **options: Those of `open_recording`.

    Returns:
        The samples, and their rate in Hz or None. One signal has one axis. With `cosets` the shape
            is (channels, length), as estimators take it.

    Examples:
        >>> np.savez("capture.npz", x=np.exp(0.2j * np.arange(1000)), fs=48_000)
        >>> x, fs = mc.io.read("capture.npz")
        >>> x.shape, fs
        ((1000,), 48000.0)
    """
    recording = open_recording(path, **options)
    samples = recording.read()
    return samples if options.get("cosets") else samples[0], recording.fs


def _assemble(
    path: Path, source: Source, request: ReadRequest, from_name: dict[str, Fact]
) -> Recording:
    """Make the `Recording`. The caller's options override the file's contents, then its name."""
    rows = choose_channels(source, request)
    scale = choose_scale(source, request)
    is_complex = source.is_complex or rows.ndim == 2
    fs = stated(request.fs, "--fs") or source.fs or from_name.get("fs")
    # A real file may be demodulated audio, whose name still gives the frequency tuned to.
    center = source.center or (from_name.get("center") if is_complex else None)
    is_narrow = scale is not None and 1 < scale.bits < scale.width
    bits = (stated(request.bits, "--bits") or source.bits) if is_narrow else None
    facts = {"fs": fs, "center": center, "format": from_name["format"], "bits": bits}
    files = [path, *(_as_given(each, path) for each in source.paths)]
    return Recording(
        fs=None if fs is None else _checked_rate(fs.value),
        center=None if center is None else float(center.value),
        samples=source.samples,
        channels=len(rows),
        is_complex=is_complex,
        names=tuple(source.names[row] for row in rows.flat) if source.names else (),
        sources=tuple(dict.fromkeys(files)),
        sample_type=f"{bits.value} bits in {source.sample_type}" if bits else source.sample_type,
        origins={name: fact.origin for name, fact in facts.items() if fact},
        _scale=scale,
        _source=source,
        _rows=rows,
    )


def _as_given(file: Path, named: Path) -> Path:
    """`file`, made relative again if the caller `named` the recording by a relative path."""
    is_local = not named.is_absolute() and file.is_relative_to(Path.cwd())
    return file.relative_to(Path.cwd()) if is_local else file


def _format_of(path: Path, from_name: Fact | None) -> Fact:
    """The format by the extension or, if that is unknown, by a recorder's naming scheme."""
    compressed = path.name.lower().endswith((".sigmf.gz", ".sigmf.xz", ".sigmf.zip"))
    extension = "sigmf" if compressed else path.suffix[1:].lower()
    is_known = extension in _READERS or sample_type(extension) is not None
    return from_name if from_name and not is_known else Fact(extension, "the extension")


def _check_file(path: Path) -> None:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("this is a folder, a pipe or a device: name a regular file")
    if status.st_size == 0:
        raise ValueError(f"the file is empty: {COPY_AGAIN}")


def _reader(request: ReadRequest) -> Callable[[Path, ReadRequest], Source]:
    """The function that opens this format. Options that it cannot use are refused."""
    name = request.format
    reader = open_raw if sample_type(name) is not None else _READERS.get(name)
    if reader is None:
        cause = f"the format {name!r} is unknown" if name else "the name has no extension"
        raise ValueError(
            f"{cause}: set {option('format')} to sigmf, wav, npy, npz, mat, h5, csv, "
            "or a raw type such as cu8, cs8, cs16, cf32 or ri16"
        )
    if request.variable is not None and reader not in _WITH_VARIABLES:
        raise ValueError(f"{name} files have no variables: leave out {option('variable')}")
    if request.layout == "channels-first" and reader not in _WITH_LAYOUTS:
        raise ValueError(f"{name} files interleave their channels: leave out {option('layout')}")
    return reader


def _checked_rate(fs: object) -> float:
    if not (isinstance(fs, int | float) and 0 < fs < math.inf):
        raise ValueError(f"the file states a rate of {fs}: give the right one with {option('fs')}")
    return float(fs)
