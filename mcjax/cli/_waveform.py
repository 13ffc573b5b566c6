"""The part of `estimate` that rebuilds the Nyquist-rate record, a block at a time."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mcjax import __version__
from mcjax._reconstruction.reconstruct import Band, band_edges, reconstruct_blocks
from mcjax._sampler import Channels
from mcjax._support.display import hertz
from mcjax.cli import _options as options
from mcjax.cli._capture import BLOCK
from mcjax.cli._source import Capture
from mcjax.estimate import Spectrum
from mcjax.hardware import Board
from mcjax.io._waveform import save_waveform, sigmf_pair


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the waveform").add_argument
    add("--waveform", type=Path, metavar="FILE", help="rebuild the record, as a .sigmf-meta pair")
    add("--band", type=_band, metavar="LOW:HIGH", help="only this of it, such as --band=-2k:5k")


def _band(text: str) -> Band:
    if text.count(":") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH, such as 433.8M:434M")
    low, high = map(options.frequency, text.split(":"))
    return low, high


def outputs(args: argparse.Namespace) -> tuple[Path, ...]:
    if args.waveform is None and args.band is not None:
        raise ValueError("--band chooses what --waveform writes: add --waveform out.sigmf-meta")
    return () if args.waveform is None else sigmf_pair(args.waveform)


def band_of(args: argparse.Namespace, capture: Capture, fs: float, center: float) -> Band:
    """The edges of --band relative to the centre frequency. The flag gives absolute ones."""
    if args.band is None:
        return None
    band = args.band[0] - center, args.band[1] - center
    try:
        band_edges(band, fs, not capture.is_complex)
    except ValueError as error:
        raise ValueError(f"{error}, counting from the centre at {hertz(center)}") from error
    return band


def write(
    path: Path,
    capture: Capture,
    pattern: Board,
    spectrum: Spectrum,
    fs: float,
    center: float,
    band: Band,
) -> None:
    """Rebuild and save the record, and report its error: "The waveform" in docs/command-line.md."""
    predicted = np.nan
    truth = np.zeros(0)  # Nyquist-rate samples that have been read, but not yet rebuilt
    energies = np.zeros(2)  # of the error, and of the recording

    def read(min_length: int) -> Iterator[Channels]:
        nonlocal truth
        for y, x in capture.blocks(max(BLOCK // pattern.period, min_length)):
            truth = truth if x is None or band is not None else np.append(truth, x)
            yield y

    def blocks() -> Iterator[np.ndarray]:
        nonlocal predicted, truth, energies
        real = not capture.is_complex
        for piece in reconstruct_blocks(read, capture.length, pattern, spectrum, fs, band, real):
            yield (samples := np.asarray(piece.samples))
            predicted = float(piece.error)
            if len(truth):
                wanted, truth = np.split(truth, [len(samples)])
                energies += np.linalg.norm([samples - wanted, wanted], axis=-1) ** 2

    share = f"{pattern.channels} of every {pattern.period}"
    save_waveform(
        path,
        blocks(),
        is_complex=capture.is_complex,
        fs=fs,
        center=center or None,
        recorder=f"mcjax {__version__}",
        description=f"The Wiener estimate from {share} samples",
    )
    measured = f", and {np.sqrt(energies[0] / energies[1]):.1%} measured" if energies[1] else ""
    options.report(
        waveform=f"{capture.length * pattern.period:,} samples; "
        f"error (relative L2) {predicted:.1%} predicted{measured}"
    )
    print(f"wrote {path}")
