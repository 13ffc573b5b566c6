"""Estimate the power spectral density of a recording from multi-coset samples of it."""

import argparse
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcjax import __version__
from mcjax._calibration.result import Calibration
from mcjax._estimate.correlogram import correlogram
from mcjax._estimate.framing import LEAST_SPAN, check_frames, usual_span
from mcjax._estimate.full_rate import full_rate_densities, full_rate_stream, segment_densities
from mcjax._estimate.solvers import SOLVERS, Solver
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.validate import snapshots_needed
from mcjax._estimate.welch import WelchStream
from mcjax._estimate.window import Window
from mcjax._sampler import resolve
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.hardware import Board
from mcjax._support.checks import check_int
from mcjax._support.devices import fits_in_memory
from mcjax._support.display import hertz
from mcjax.cli import _options as options, _output as output, _source, _waveform
from mcjax.cli._source import Capture
from mcjax.cli._summary import summarize
from mcjax.exceptions import MismatchWarning
from mcjax.io import save_table
from mcjax.io._pattern import board_fields, sampler_fields
from mcjax.io._table import table_suffix

MAX_BINS, MAX_ENTRIES = 2**18, 2**24  # of the spectrum, and of the channels' covariance matrices


class _Method(NamedTuple):
    """The estimator that the flags ask for."""

    nperseg: int
    window: Window
    dequantize: bool
    delay: Delay
    solver: Solver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _source.add_arguments(parser)
    add = parser.add_argument_group("the estimator").add_argument
    options.add_solver(add, default="smoothed")
    about_nperseg = "bins a segment (default: 16, 8 or 4, as the length allows)"
    add("--nperseg", type=options.count, help=about_nperseg)
    about_calibrate = "first find the channels' gain, skew and dc (default: if --cosets mismatch)"
    add("--calibrate", action=argparse.BooleanOptionalAction, help=about_calibrate)
    about_dequantize = "undo the distortion of few bits (default: for a board of up to 4)"
    add("--dequantize", action=argparse.BooleanOptionalAction, help=about_dequantize)
    add("--window", default="hann", help="SciPy's name, such as kaiser:8 (default: hann)")
    add("--delay", type=options.delay, help=f"{options.DELAYS}, for one bin a segment")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save as .csv, .json or .npz")
    _waveform.add_arguments(parser)
    options.add_plot(parser, "estimate")
    options.add_common(parser, precision="float64")


def run(args: argparse.Namespace) -> None:
    """Check the flags before the slow steps, and save the spectrum before anything is printed."""
    capture = Capture(args, *_waveform.outputs(args))
    if args.out is not None:
        table_suffix(args.out)
    if args.center is not None and not capture.has_rate:
        raise ValueError(f"--center is in hertz, but {args.file} states no sample rate: give --fs")
    if args.dequantize and (args.calibrate or args.waveform or args.delay):
        raise ValueError("--dequantize cannot go with --calibrate, --waveform or --delay")
    solver, solver_name = options.solver(args)
    name, *parameters = args.window.split(":")
    window = (name, *options.reals(" ".join(parameters))) if parameters else name
    band = _waveform.band_of(args, capture)
    nperseg = _choose_nperseg(args, capture, window, solver)
    # One bin a segment is the correlogram, unless the flag insists.
    unasked = args.dequantize is None and nperseg > 1 and resolve(capture.nominal).has_few_bits
    method = _Method(nperseg, window, args.dequantize or unasked, args.delay or Ideal(), solver)

    fit, spectrum, reference = _calibrated_estimate(args, capture, method)
    board = capture.nominal if fit is None else fit.hardware
    if args.out is not None:
        columns = spectrum.table | ({} if reference is None else {"full_rate": reference})
        columns["frequency"] += capture.center
        save_table(args.out, columns, _settings(args, capture, board, method, fit is not None))
    rate = f"Nyquist rate {hertz(capture.fs)}" if capture.has_rate else "no rate given"
    capture.describe(f", {rate}")
    if fit is not None:
        errors = repr(fit).removeprefix("Calibration(").removesuffix(")")
        reason = "" if args.calibrate else "; the channels did not match (see --no-calibrate)"
        output.report(calibrated=errors + reason)
    summarize(solver_name, capture, spectrum, reference)
    if args.plot is not None:
        names = {"label": capture.share, "reference_label": "all samples", "title": args.file.name}
        with output.drawing(args.plot, width=9) as (ax,):
            spectrum.plot(ax, reference=reference, center=capture.center, **names)
            if not capture.has_rate:
                ax.set(xlabel="frequency (cycles per sample)", ylabel="density (dB)")
    output.wrote(args.out, args.plot)
    if args.waveform is not None:
        # The Wiener filter would take a density of zero or less as certain silence, and only the
        # smoothed likelihood keeps every bin positive.
        if solver.prior_weight is None:
            smoothed = method._replace(delay=Ideal(), solver=SOLVERS["smoothed"])
            spectrum, _ = _estimate(capture, board, smoothed)
        _waveform.write(args.waveform, capture, board, spectrum, band)


def _calibrated_estimate(
    args: argparse.Namespace, capture: Capture, method: _Method
) -> tuple[Calibration | None, Spectrum, np.ndarray | None]:
    """The calibration, if one is asked for or real channels call for one, and then `_estimate`."""
    if args.calibrate:
        fit = capture.calibrate()
        return fit, *_estimate(capture, fit.hardware, method)
    if args.calibrate is False or not args.cosets or method.dequantize:
        return None, *_estimate(capture, capture.nominal, method)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MismatchWarning)
        found = _estimate(capture, capture.nominal, method)
    if any(each.category is MismatchWarning for each in caught):
        with suppress(ValueError):  # a dead or swapped channel, which the warning names
            fit = capture.calibrate()
            if fit.hardware != fit.nominal:
                return fit, *_estimate(capture, fit.hardware, method)
    for each in caught:
        warnings.warn(each.message, stacklevel=1)
    return None, *found


def _settings(
    args: argparse.Namespace, capture: Capture, board: Board, method: _Method, calibrated: bool
) -> dict:
    """What --out records beside the spectrum, so that it can be made again."""
    reading = options.values(args, *_source.READING_FLAGS)
    settings = {"mcjax": __version__, "file": args.file.name, **reading, "fs": capture.fs}
    settings |= {"center": capture.center, **sampler_fields(board)}
    settings |= options.values(args, "solver", "window", "precision")
    settings |= {"smoothing": float(method.solver.prior_weight or 0)}
    settings |= {"nperseg": method.nperseg, "delay": repr(method.delay), "length": capture.length}
    settings |= {"dequantize": True} if method.dequantize else {}
    flaws = board_fields(board)
    settings |= {"board": flaws, "calibrated": calibrated} if flaws else {}
    settings["input_format"] = settings.pop("format")
    return settings


def _choose_nperseg(
    args: argparse.Namespace, capture: Capture, window: Window, solver: Solver
) -> int:
    """Bins a segment: as asked or as the record allows, within what memory can hold."""
    length, channels = capture.length, capture.channels
    if length < channels:
        remedy = "a longer capture" if args.cosets else "a smaller --period"
        raise ValueError(
            f"the record is too short for the pattern: {capture.recording.samples:,} samples give "
            f"{length} a channel, and {channels} channels need at least {channels}. Use {remedy}"
        )
    if args.delay and args.nperseg not in (None, 1):
        raise ValueError("--delay is for one bin a segment: drop it, or drop --nperseg")
    if args.delay or args.nperseg == 1 or (args.nperseg is None and length < LEAST_SPAN):
        return 1
    board = resolve(capture.nominal)
    if args.nperseg is None:
        return usual_span(length, board, window)
    most = min(MAX_BINS // capture.period, MAX_ENTRIES // channels**2)
    name = "--nperseg, which counts the samples of one channel,"
    nperseg = check_int(name, args.nperseg, most=most)
    needed = snapshots_needed(board.nominal, solver, uncertainty=False)
    check_frames(length, board, nperseg, window, None, needed)
    return nperseg


def _estimate(
    capture: Capture, board: Board, method: _Method
) -> tuple[Spectrum, np.ndarray | None]:
    """Return the estimate, and the full-rate densities in the same bins to compare it with.

    The second is None for a file of cosets, which has no full-rate samples.
    """
    nperseg, window, dequantize, delay, solver = method
    fs = capture.fs
    uncertainty = bool(board.is_identifiable) and not solver.is_sparse
    if nperseg == 1 and not dequantize:
        size = 96 * capture.recording.samples * capture.recording.channels
        fits_in_memory("one bin a segment", size, "use --nperseg 4 or more, which streams")
        ((y, x),) = capture.blocks(capture.length)
        with output.waiting("compiling and solving"):
            spectrum = correlogram(y, board, fs, delay, solver, uncertainty=uncertainty)
        reference = None if x is None else np.asarray(segment_densities(x[0], board.period)) / fs
        return spectrum, reference

    stream = WelchStream(
        board, fs, nperseg, window, solver, uncertainty=uncertainty, dequantize=dequantize
    )
    streams = [stream]
    if capture.front_end is not None:
        # If the board has the quantiser, the recording itself has no distortion to undo.
        in_file = dequantize and capture.front_end.bits is None
        streams.append(full_rate_stream(board.period, fs, nperseg, window, in_file))
    state, *full = capture.accumulate(streams, nperseg)
    with output.waiting("compiling and solving"):
        spectrum = stream.finish(state)
        return spectrum, full_rate_densities(streams[1], *full) if full else None
