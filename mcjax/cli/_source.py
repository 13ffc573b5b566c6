"""The input of `estimate` and `calibrate`: a recording, and the sampler that goes with it."""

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
from mcjax._support.display import hertz, progress_bar
from mcjax._support.files import replacing
from mcjax.cli import _options as options
from mcjax.hardware import Board, as_hardware
from mcjax.io import Recording, open_recording
from mcjax.pattern import Pattern

# The flags that are passed on to `open_recording`
READING_FLAGS = ("format", "variable", "channel", "iq", "cosets", "layout", "bits", "zero")
# A note in a board's file. It says that the board was calibrated on a Nyquist-rate recording, as
# from interleaved converters, so its flaws are in such recordings already and must not be added.
INTERLEAVED = "interleaved"
# The default pattern: what `searched` finds from seed 0, written out to save the search
USUAL = Pattern(51, [2, 3, 7, 19, 21, 22, 27, 29, 30, 32, 36, 42])
Block = Inexact[np.ndarray, "rows samples"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    formats = "SigMF, WAV, raw IQ, .npy, .npz, .mat, HDF5 or text"
    parser.add_argument("file", type=Path, help=formats)
    add = parser.add_argument_group("the recording").add_argument
    add("--fs", type=options.rate, help="the Nyquist rate, such as 2.4M (default: from the file)")
    add("--center", type=options.frequency, help="the frequency tuned to (default: from the file)")
    add("--format", help="such as cu8, wav or csv (default: from the extension)")
    add("--variable", help="which array, such as x or capture.x, or which SigMF capture")
    add("--channel", help="which channel or column, by index from 0 or by title")
    add("--iq", action="store_true", help="take two channels as I and Q")
    about_cosets = "the file is Q channels of a multi-coset sampler"
    add("--cosets", type=options.count, metavar="Q", help=about_cosets)
    add("--layout", choices=("channels-first", "channels-last"), help="for a square array")
    add("--bits", type=options.count, help="in use in each stored integer, such as 12 of 16")
    add("--zero", type=float, help="the stored integer that means 0: 127.5 for an RTL-SDR")
    options.add_pattern(parser, period=USUAL.period)


class Capture(NamedTuple):
    """A recording, seen as the output of a multi-coset sampler.

    Without --cosets it holds every Nyquist sample, and `front_end` simulates the sampler on it.
    """

    recording: Recording
    nominal: Board  # the sampler that the estimator assumes
    front_end: FrontEnd | None  # takes cosets from a Nyquist-rate recording; None for cosets
    seed: int  # of the front end's noise and jitter

    @property
    def length(self) -> int:
        return self.recording.samples // (1 if self.front_end is None else self.nominal.period)

    @property
    def is_complex(self) -> bool:
        return self.recording.is_complex or resolve(self.nominal).is_complex

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self.recording.read(start, stop)[0]

    def blocks(self, length: int) -> Iterator[tuple[Any, Block | None]]:
        """Yield the cosets, `length` samples at a time, with their Nyquist-rate samples or None."""
        step = length * (1 if self.front_end is None else self.nominal.period)
        total = self.recording.samples
        with progress_bar(total, "samples", options.is_interactive(), leave=False) as bar:
            for index, block in enumerate(self.recording.blocks(step)):
                if self.front_end is None:
                    yield block, None
                elif whole := block.shape[-1] // self.nominal.period * self.nominal.period:
                    x = block[:, :whole]
                    yield sample_block(self.front_end, self._read, x[0], index * step, self.seed), x
                bar.update(block.shape[-1])


class Input(NamedTuple):
    """An opened recording and the sampler's size, before any pattern is searched for.

    The search is slow, so a command checks its other flags against this first, then calls
    `capture`.
    """

    recording: Recording
    given: Board | None  # from --pattern or --offsets
    period: int
    channels: int
    flaws_in_recording: bool  # see INTERLEAVED

    def capture(self, args: argparse.Namespace) -> Capture:
        seed = options.seed(args)
        board = self.given or _default_pattern(args, self.period, self.channels)
        front_end = resolve(as_hardware(board).pattern if self.flaws_in_recording else board)
        return Capture(self.recording, board, None if args.cosets else front_end, seed)


def _default_pattern(args: argparse.Namespace, period: int, channels: int) -> Pattern:
    """The pattern to use when none is given. It is searched for once, and then cached."""
    if (args.seed, period, channels) == (0, USUAL.period, USUAL.channels):
        return USUAL
    name = f"pattern-{__version__}-{period}-{channels}-{args.seed}-{args.precision}"
    if args.cache_folder is not None:
        with suppress(OSError):
            return Pattern(period, options.integers((args.cache_folder / name).read_text()))
    with options.waiting("searching for a pattern"):
        pattern = searched(options.key(args), period, channels)
    if args.cache_folder is not None:
        with suppress(OSError, ValueError), replacing(args.cache_folder / name) as scratch:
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
    recording = open_recording(args.file, fs=args.fs, **options.values(args, *READING_FLAGS))
    inputs = [args.file, args.pattern, *recording.sources]
    options.check_outputs([args.out, *outputs], args.plot, inputs)
    flaws_in_recording = isinstance(notes, dict) and notes.get(INTERLEAVED) is True
    return Input(recording, pattern, period, channels, flaws_in_recording)


def _provenance(args: argparse.Namespace, recording: Recording) -> dict[str, str]:
    origins = {**recording.origins, **({} if args.center is None else {"center": "--center"})}
    pairs = " pairs" if recording.is_complex else ""
    stored = f"{recording.sample_type}{pairs}; format from {origins['format']}"
    if "bits" in origins:
        stored += f", bits from {origins['bits']}"
    rows = {"stored as": stored + ("" if args.zero is None else f", zero at {args.zero:g}")}
    if recording.fs is not None:
        each = " a channel" if args.cosets and args.fs is None else ""
        rows["rate"] = f"{hertz(recording.fs)}{each}, from {origins['fs']}"
    if "center" in origins:
        rows["centre"] = f"{hertz(center_of(args, recording))}, from {origins['center']}"
    return rows


def center_of(args: argparse.Namespace, recording: Recording) -> float:
    return (recording.center or 0.0) if args.center is None else args.center


def describe(args: argparse.Namespace, capture: Capture, more: str = "") -> None:
    recording, pattern = capture.recording, capture.nominal
    kind = "complex" if recording.is_complex else "real"
    each = " a channel" if capture.front_end is None else ""
    named = f" ({', '.join(recording.names)})" if recording.names else ""
    options.report(
        recording=f"{recording.samples:,} {kind} samples{each}{named}{more}",
        **_provenance(args, recording),
        sampler=f"period {pattern.period}, offsets {','.join(map(str, pattern.offsets.tolist()))}: "
        f"{pattern.channels / pattern.period:.1%} of the samples",
    )
    if capture.front_end is not None and capture.front_end.flaws:
        options.report(board="its flaws are put into the samples, and then corrected for")
    elif resolve(pattern).flaws:
        options.report(board="its flaws are taken to be in the recording, and corrected for")
