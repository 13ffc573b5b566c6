"""Opening a recording: from a path and options to the reader of its format."""

import math
import os
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Inexact

from mcjax._checks import whole
from mcjax.io._errors import COPY_AGAIN, about, option
from mcjax.io._recordings.channels import choose_channels
from mcjax.io._recordings.matlab import open_mat
from mcjax.io._recordings.npy import open_npy, open_npz
from mcjax.io._recordings.rates import parse_rate
from mcjax.io._recordings.raw import open_raw, sample_type
from mcjax.io._recordings.recording import Recording
from mcjax.io._recordings.sigmf import open_sigmf
from mcjax.io._recordings.source import Request, Source
from mcjax.io._recordings.text import open_text
from mcjax.io._recordings.wav import open_wav

_READERS: dict[str, Callable[[Path, Request], Source]] = {
    **dict.fromkeys(["sigmf", "sigmf-meta", "sigmf-data"], open_sigmf),
    **dict.fromkeys(["wav", "wave", "rf64"], open_wav),
    **dict.fromkeys(["csv", "tsv", "txt", "csv-point", "csv-comma"], open_text),
    "npy": open_npy,
    "npz": open_npz,
    "mat": open_mat,
}
_WITH_VARIABLES = (open_sigmf, open_npz, open_mat)
_WITH_LAYOUTS = (open_npy, open_npz, open_mat, open_text)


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
) -> Recording:
    """Open one signal, or with `cosets` the channels of a multi-coset sampler.

    Integers in binary files are divided by 2^(bits - 1), after unsigned ones lose that offset.
    Where a file could be read in several ways, a `ValueError` lists them.

    Args:
        path: A SigMF, WAV, raw IQ, NumPy, MATLAB or text file.
        format: Replaces the file's extension, as `"cu8"`, `"ri16_be"` or `"csv"` do.
        fs: The rate of each channel, in place of the file's: `2.4e6` or `"2.4M"`.
        variable: Which array of a .npz or .mat file, or which recording or tuning of SigMF.
        channel: Which channel, by its title or by its index from 0. Digits are always an index,
            and columns of times or row numbers are not counted.
        iq: Take each two real channels as I and Q.
        cosets: The number of channels in a multi-coset capture.
        layout: Which axis of an array holds the channels, where its shape does not show it.
    """
    path = Path(path)
    if isinstance(channel, str) and channel.strip().isdecimal():
        channel = int(channel)
    if channel is not None and (iq or cosets is not None):
        other = option("iq" if iq else "cosets")
        raise ValueError(f"{option('channel')} takes one channel and {other} takes all: drop one")
    if layout not in (None, "channels-first", "channels-last"):
        raise ValueError(f"layout must be channels-first or channels-last, not {layout!r}")
    request = Request(
        format=(format or _extension(path)).lower().lstrip("."),
        fs=None if fs is None else parse_rate(fs),
        variable=variable,
        channel=channel if isinstance(channel, str | None) else whole("channel", channel, least=0),
        iq=iq,
        cosets=None if cosets is None else whole("cosets", cosets),
        layout=layout,
    )
    with about(path):
        _check_file(path)
        source = _reader(request)(path, request)
        if source.samples == 0:
            raise ValueError(f"the file holds no samples: {COPY_AGAIN}")
        rows = choose_channels(source, request)
        return Recording(
            fs=request.fs or _checked_rate(source.fs),
            center=source.center,
            samples=source.samples,
            channels=len(rows),
            is_complex=source.is_complex or rows.ndim == 2,
            names=tuple(source.names[row] for row in rows.flat) if source.names else (),
            sources=tuple(dict.fromkeys([path, *source.paths])),
            _source=source,
            _rows=rows,
        )


def read(
    path: str | os.PathLike[str], **options: Any
) -> tuple[Inexact[np.ndarray, "*channels samples"], float | None]:
    """Return all the samples and their rate, with the options of `open_recording`.

    One signal has one axis. With `cosets` the shape is (channels, length), as estimators take it.
    """
    recording = open_recording(path, **options)
    samples = recording.read()
    return samples if options.get("cosets") else samples[0], recording.fs


def _extension(path: Path) -> str:
    compressed = path.name.lower().endswith((".sigmf.gz", ".sigmf.xz", ".sigmf.zip"))
    return "sigmf" if compressed else path.suffix


def _check_file(path: Path) -> None:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("this is a folder, a pipe or a device: name a regular file")
    if status.st_size == 0:
        raise ValueError(f"the file is empty: {COPY_AGAIN}")


def _reader(request: Request) -> Callable[[Path, Request], Source]:
    name = request.format
    reader = open_raw if sample_type(name) is not None else _READERS.get(name)
    if reader is None:
        cause = f"the format {name!r} is unknown" if name else "the name has no extension"
        raise ValueError(
            f"{cause}: set {option('format')} to sigmf, wav, npy, npz, mat, csv, "
            "or a raw type such as cu8, cs8, cs16, cf32 or ri16"
        )
    if request.variable is not None and reader not in _WITH_VARIABLES:
        raise ValueError(f"{name} files have no variables: leave out {option('variable')}")
    if request.layout == "channels-first" and reader not in _WITH_LAYOUTS:
        raise ValueError(f"{name} files interleave their channels: leave out {option('layout')}")
    return reader


def _checked_rate(fs: Any) -> float | None:
    if fs is not None and not (isinstance(fs, int | float) and 0 < fs < math.inf):
        raise ValueError(f"the file states a rate of {fs}: give the right one with {option('fs')}")
    return None if fs is None else float(fs)
