"""A recording and its sampler, as the flags name them, and the samples that come of the two."""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact

from mcjax import __version__
from mcjax._sampler import FrontEnd, resolve, sample_block
from mcjax._support.files import replacing
from mcjax._support.progress import progress_bar
from mcjax.cli import _options as options
from mcjax.hardware import Board, as_hardware
from mcjax.io import Recording, open_recording
from mcjax.pattern import Pattern

_READING = ("format", "variable", "channel", "iq", "cosets", "layout", "bits", "zero")
# The note on a board whose flaws are in a Nyquist-rate recording already
INTERLEAVED = "interleaved"
USUAL = Pattern(51, [2, 3, 7, 19, 21, 22, 27, 29, 30, 32, 36, 42])  # `searched`, from seed 0
Block = Inexact[np.ndarray, "rows samples"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, help="SigMF, WAV, raw IQ, .npy, .npz, .mat, HDF5 or text"
    )
    add = parser.add_argument_group("the recording").add_argument
    add("--fs", type=options.rate, help="the Nyquist rate, such as 2.4M (default: from the file)")
    add("--center", type=options.frequency, help="the frequency tuned to (default: from the file)")
    add("--format", help="such as cu8, wav or csv (default: from the extension)")
    add("--variable", help="which array, such as x or capture.x, or which SigMF capture")
    add("--channel", help="which channel or column, by index from 0 or by title")
    add("--iq", action="store_true", help="take two channels as I and Q")
    add(
        "--cosets",
        type=options.count,
        metavar="Q",
        help="the file is Q channels of a multi-coset sampler",
    )
    add("--layout", choices=("channels-first", "channels-last"), help="for a square array")
    add("--bits", type=options.count, help="in use in each stored integer, such as 12 of 16")
    add("--zero", type=float, help="the stored integer that means 0: 127.5 for an RTL-SDR")
    options.add_pattern(parser, period=USUAL.period)


def reading(args: argparse.Namespace) -> dict[str, Any]:
    return {name: vars(args)[name] for name in _READING}


class Capture(NamedTuple):
    recording: Recording
    nominal: Board  # what the estimator is told
    through: FrontEnd | None  # what samples a Nyquist-rate recording; None for a file of cosets
    seed: int

    @property
    def length(self) -> int:
        return self.recording.samples // (1 if self.through is None else self.nominal.period)

    @property
    def is_complex(self) -> bool:
        return self.recording.is_complex or resolve(self.nominal).is_complex

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self.recording.read(start, stop)[0]

    def blocks(self, length: int) -> Iterator[tuple[Any, Block | None]]:
        """`length` samples a channel at a time, each with the Nyquist-rate ones behind them."""
        step = length * (1 if self.through is None else self.nominal.period)
        with progress_bar(
            self.recording.samples, "samples", options.is_interactive(), leave=False
        ) as bar:
            for index, block in enumerate(self.recording.blocks(step)):
                if self.through is None:
                    yield block, None
                elif whole := block.shape[-1] // self.nominal.period * self.nominal.period:
                    x = block[:, :whole]
                    yield sample_block(self.through, self._read, x[0], index * step, self.seed), x
                bar.update(block.shape[-1])


class Input(NamedTuple):
    """All that can be checked before a pattern is searched for."""

    recording: Recording
    given: Board | None
    period: int
    channels: int
    recorded: bool  # whether the given board's flaws are in the recording already

    def capture(self, args: argparse.Namespace) -> Capture:
        seed, board = options.seed(args), self.given or _designed(args, self.period, self.channels)
        through = resolve(as_hardware(board).pattern if self.recorded else board)
        return Capture(self.recording, board, None if args.cosets else through, seed)


def _designed(args: argparse.Namespace, period: int, channels: int) -> Pattern:
    """The default sampler. It is searched for once, and then kept."""
    if (args.seed, period, channels) == (0, USUAL.period, USUAL.channels):
        return USUAL
    name = f"pattern-{__version__}-{period}-{channels}-{args.seed}-{args.precision}"
    if args.kept is not None:
        with suppress(OSError):
            return Pattern(period, options.integers((args.kept / name).read_text()))
    with options.waiting("searching for a pattern"):
        pattern = searched(options.key(args), period, channels)
    if args.kept is not None:
        with suppress(OSError, ValueError), replacing(args.kept / name) as scratch:
            scratch.write_text(str(pattern.offsets.tolist()))
    return pattern


def searched(key: jax.Array, period: int, channels: int) -> Pattern:
    from mcjax._design.grid.optimize import optimize_pattern  # slow to import

    return optimize_pattern(key, period, channels, budget=0.3).pattern


def open_source(args: argparse.Namespace, *outputs: Path) -> Input:
    pattern, notes = options.given_pattern(args)
    period, channels = options.size(args) if pattern is None else (pattern.period, pattern.channels)
    if args.cosets is not None and pattern is None:
        raise ValueError("--cosets needs the hardware's own --period and --offsets, or --pattern")
    if args.cosets not in (None, channels):
        raise ValueError(f"--cosets is {args.cosets}, but the pattern has {channels} channels")
    recording = open_recording(args.file, fs=args.fs, **reading(args))
    inputs = [args.file, args.pattern, *recording.sources]
    options.check_outputs([args.out, *outputs], args.plot, inputs)
    recorded = isinstance(notes, dict) and notes.get(INTERLEAVED) is True
    return Input(recording, pattern, period, channels, recorded)


def _provenance(args: argparse.Namespace, recording: Recording) -> dict[str, str]:
    """What was taken for the file's type, rate and centre, and on whose word."""
    origins = {**recording.origins, **({} if args.center is None else {"center": "--center"})}
    stored = (
        f"{recording.sample_type}{' pairs' * recording.is_complex}; format from {origins['format']}"
    )
    if "bits" in origins:
        stored += f", bits from {origins['bits']}"
    rows = {"stored as": stored + ("" if args.zero is None else f", zero at {args.zero:g}")}
    if recording.fs is not None:
        each = " a channel" if args.cosets and args.fs is None else ""
        rows["rate"] = f"{recording.fs:,.10g} Hz{each}, from {origins['fs']}"
    if "center" in origins:
        rows["centre"] = f"{center_of(args, recording):,.10g} Hz, from {origins['center']}"
    return rows


def center_of(args: argparse.Namespace, recording: Recording) -> float:
    return (recording.center or 0.0) if args.center is None else args.center


def describe(args: argparse.Namespace, capture: Capture, more: str = "") -> None:
    recording, pattern = capture.recording, capture.nominal
    kind = "complex" if recording.is_complex else "real"
    held = f"{recording.samples:,} {kind} samples" + (
        " a channel" if capture.through is None else ""
    )
    named = f" ({', '.join(recording.names)})" if recording.names else ""
    options.report(
        recording=f"{held}{named}{more}",
        **_provenance(args, recording),
        sampler=f"period {pattern.period}, offsets {','.join(map(str, pattern.offsets.tolist()))}: "
        f"{pattern.channels / pattern.period:.1%} of the samples",
    )
    if capture.through is not None and capture.through.flaws:
        options.report(board="its flaws are put into the samples, and then corrected for")
    elif resolve(pattern).flaws:
        options.report(board="its flaws are taken to be in the recording, and corrected for")
