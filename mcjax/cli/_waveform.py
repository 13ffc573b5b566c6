"""The part of `estimate` that rebuilds the Nyquist-rate record, a block at a time."""

import argparse
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mcjax import __version__
from mcjax._estimate.spectrum import Spectrum
from mcjax._reconstruction.reconstruct import Band, band_edges, reconstruct_blocks
from mcjax._sampler import Channels
from mcjax._sampler.hardware import Board
from mcjax._support.display import hertz
from mcjax._support.files import replacing
from mcjax._support.messages import require
from mcjax._support.precision import check_narrowing
from mcjax.cli import _options as options, _output as output
from mcjax.cli._source import BLOCK, Capture

_PAIR = (".sigmf-meta", ".sigmf-data")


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
    """The files that --waveform will write, if it was given."""
    if args.waveform is None and args.band is not None:
        raise ValueError("--band chooses what --waveform writes: add --waveform out.sigmf-meta")
    if args.waveform is None:
        return ()
    require("sigmf", "io")
    if args.waveform.suffix not in _PAIR:
        raise ValueError(f"a waveform's name must end in .sigmf-meta, not {args.waveform}")
    return tuple(map(args.waveform.with_suffix, _PAIR))


def band_of(args: argparse.Namespace, capture: Capture) -> Band:
    """The edges of --band relative to the centre frequency. The flag gives absolute ones."""
    if args.band is None:
        return None
    center = capture.center
    band = args.band[0] - center, args.band[1] - center
    try:
        band_edges(band, capture.fs, not capture.is_complex)
    except ValueError as error:
        raise ValueError(f"{error}, counting from the centre at {hertz(center)}") from error
    return band


def write(path: Path, capture: Capture, board: Board, spectrum: Spectrum, band: Band) -> None:
    """Rebuild and save the record, and report its error."""
    truth = np.zeros(0)  # Nyquist-rate samples that have been read, but not yet rebuilt
    energies = np.zeros(2)  # of the error, and of the recording

    def read(min_length: int) -> Iterator[Channels]:
        nonlocal truth
        for y, x in capture.blocks(max(BLOCK // board.period, min_length)):
            truth = truth if x is None or band is not None else np.append(truth, x)
            yield y

    real = not capture.is_complex
    dtype = "<f4" if real else "<c8"  # which every tool reads
    metadata = _metadata(capture)
    digest = hashlib.sha512()
    meta, data = map(path.with_suffix, _PAIR)
    with replacing(meta) as new_meta, replacing(data) as new_data, new_data.open("wb") as file:
        pieces = reconstruct_blocks(read, capture.length, board, spectrum, capture.fs, band, real)
        for piece in pieces:
            samples = np.asarray(piece.samples)
            check_narrowing("samples", samples, dtype)
            raw = samples.astype(dtype).tobytes()
            file.write(raw)
            digest.update(raw)
            if len(truth):
                wanted, truth = np.split(truth, [len(samples)])
                energies += np.linalg.norm([samples - wanted, wanted], axis=-1) ** 2
        metadata.set_global_field("core:sha512", digest.hexdigest())
        new_meta.write_text(metadata.dumps() + "\n", encoding="utf-8")
    measured = f", and {np.sqrt(energies[0] / energies[1]):.1%} measured" if energies[1] else ""
    output.report(
        waveform=f"{capture.length * board.period:,} samples; "
        f"error (relative L2) {float(piece.error):.1%} predicted{measured}"
    )
    output.wrote(path)


def _metadata(capture: Capture) -> Any:
    """The waveform's `sigmf.SigMFFile`, checked before any samples are rebuilt."""
    fields: dict[str, object] = {
        "core:recorder": f"mcjax {__version__}",
        "core:description": f"The Wiener estimate from {capture.share}",
        "core:datatype": "cf32_le" if capture.is_complex else "rf32_le",
    }
    if capture.has_rate:
        fields["core:sample_rate"] = capture.fs
    metadata = require("sigmf", "io").SigMFFile(global_info=fields)
    metadata.add_capture(0, {"core:frequency": capture.center} if capture.center else {})
    try:
        metadata.validate()
    except require("jsonschema", "io").ValidationError as error:
        raise ValueError(f"SigMF cannot describe this waveform: {error.message}") from error
    return metadata
