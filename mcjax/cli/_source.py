"""The input of `estimate` and `calibrate`: a recording, and the sampler that goes with it."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Inexact

from mcjax import __version__
from mcjax._calibration.attempts import Attempt, best_calibration
from mcjax._calibration.calibrate import CalibrationStream
from mcjax._calibration.result import Calibration
from mcjax._estimate.frames import StreamState
from mcjax._estimate.stream import Stream, updated
from mcjax._sampler import FrontEnd, Sampler, resolve, sample_block
from mcjax._sampler.hardware import Board
from mcjax._sampler.pattern import Pattern
from mcjax._support.display import hertz, progress_bar
from mcjax.cli import _options as options, _output as output
from mcjax.io import load_pattern, open_recording, save_pattern

# The flags that are passed on to `open_recording`
READING_FLAGS = ("format", "variable", "channel", "iq", "cosets", "layout", "bits", "zero")
# A note in a board's file. It says that the board was calibrated on a Nyquist-rate recording, as
# from interleaved converters, so its flaws are in such recordings already and must not be added.
INTERLEAVED = "interleaved"
# The default pattern: what `searched` finds from seed 0, written out to save the search
USUAL = Pattern(51, [2, 3, 7, 19, 21, 22, 27, 29, 30, 32, 36, 42])
BLOCK = 2**19  # samples read at once
Block = Inexact[np.ndarray, "rows samples"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the file, the flags that say what it does not, and those of the sampler."""
    formats = "SigMF, WAV, raw IQ, .npy, .npz, .mat, HDF5 or text"
    parser.add_argument("file", type=Path, help=formats)
    add = parser.add_argument_group("the recording").add_argument
    add(
        "--fs",
        type=options.rate,
        help="the Nyquist rate, such as 2.4M (default: from the file, or 1)",
    )
    add("--center", type=options.frequency, help="the frequency tuned to (default: from the file)")
    add("--format", help="such as cu8, wav or csv (default: from the extension)")
    add("--variable", help="which array, such as x or capture.x, or which SigMF capture")
    add("--channel", help="which channel or column, by index from 0 or by title")
    add("--iq", action="store_true", help="take two channels as I and Q")
    about_cosets = "the file is Q channels of a multi-coset sampler"
    add("--cosets", type=options.count, metavar="Q", help=about_cosets)
    add("--layout", choices=("channels-first", "channels-last"), help="for a square array")
    add("--bits", type=options.count, help="in use in each stored integer, such as 12 of 16")
    add("--zero", type=float, help="the stored integer that means 0, such as 2048")
    options.add_pattern(parser, period=USUAL.period)


class Capture:
    """The recording that the flags name, seen as the output of a multi-coset sampler.

    Without --cosets it holds every Nyquist sample, and `front_end` simulates the sampler on it.
    The search for a pattern is slow, so a command checks its other flags before it uses `nominal`.
    """

    def __init__(self, args: argparse.Namespace, *outputs: Path) -> None:
        """Open the recording, and check the sampler's flags and the paths of the outputs."""
        given, notes = options.given_pattern(args)
        period, channels = (given.period, given.channels) if given else options.size(args)
        if args.cosets is not None and given is None:
            raise ValueError("--cosets needs the hardware's --period and --offsets, or --pattern")
        if args.cosets not in (None, channels):
            raise ValueError(f"--cosets is {args.cosets}, but the pattern has {channels} channels")
        recording = open_recording(args.file, fs=args.fs, **options.values(args, *READING_FLAGS))
        output.check_paths([args.out, *outputs], args.plot, [args.pattern, *recording.sources])
        self.recording = recording
        self.args = args
        self._given = given
        self._interleaved = isinstance(notes, dict) and notes.get(INTERLEAVED) is True
        self.period, self.channels = period, channels
        self.length = recording.samples // (1 if args.cosets else period)
        # Without a rate, frequencies are in cycles per sample, and a centre in hertz is of no use.
        self.has_rate = recording.fs is not None
        stated = recording.fs and recording.fs * (period if args.cosets else 1)  # it is a channel's
        self.fs = args.fs or stated or 1.0
        center = recording.center if args.center is None else args.center
        self.center = center if center and self.has_rate else 0.0
        kept = f"{channels} of every {period} samples"
        mixes = given is not None and resolve(given).mixes
        self.share = f"a mixer of {channels} channels" if mixes else kept

    @cached_property
    def nominal(self) -> Board:
        """The sampler that the estimator assumes. If none is given, one is found and cached."""
        if self._given is not None:
            return self._given
        args = self.args
        size = self.period, self.channels
        if args.seed == 0 and size == (USUAL.period, USUAL.channels):
            return USUAL
        name = "pattern-{}-{}-{}-{}-{}.cache".format(__version__, *size, args.seed, args.precision)
        if args.cache_folder is not None:
            with suppress(OSError, ValueError):
                return load_pattern(args.cache_folder / name)
        with output.waiting("searching for a pattern"):
            pattern = searched(options.key(args), *size)
        if args.cache_folder is not None:
            with suppress(OSError, ValueError):
                save_pattern(args.cache_folder / name, pattern)
        return pattern

    @cached_property
    def front_end(self) -> FrontEnd | None:
        """What takes cosets from a Nyquist-rate recording, or None for a file of cosets."""
        board = resolve(self.nominal)
        if self.args.cosets:
            return None
        return FrontEnd(board.nominal) if self._interleaved else board

    @property
    def is_complex(self) -> bool:
        keeps_real = self.front_end is None or self.front_end.keeps_real
        return self.recording.is_complex or resolve(self.nominal).is_complex or not keeps_real

    def frequencies(self, *values: float, digits: int = 10) -> str:
        """A frequency or a range, in words."""
        if self.has_rate:
            return hertz(*values, digits=digits)
        return " to ".join(f"{value:.{digits}g}" for value in values) + " cycles per sample"

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self.recording.read(start, stop)[0]

    def blocks(self, length: int) -> Iterator[tuple[Any, Block | None]]:
        """Yield the cosets, `length` samples at a time, with their Nyquist-rate samples or None."""
        step = length * (1 if self.front_end is None else self.period)
        total = self.recording.samples
        with progress_bar(total, "samples", output.is_interactive(), leave=False) as bar:
            for index, block in enumerate(self.recording.blocks(step)):
                x = block[:, : block.shape[-1] // self.period * self.period]  # whole periods
                if self.front_end is None:
                    yield block, None
                elif x.size:
                    y = sample_block(self.front_end, self._read, x[0], index * step, self.args.seed)
                    yield y, x
                bar.update(block.shape[-1])

    def accumulate(
        self, streams: Sequence[Stream | CalibrationStream], nperseg: int
    ) -> list[StreamState]:
        """Run the streams over the whole recording, and return their final states.

        The first stream gets the cosets. A second, if there is one, gets the Nyquist-rate samples.
        """
        length = max(BLOCK // self.period, nperseg)
        sizes = length, length * self.period
        with output.waiting("compiling and reading"):
            states = [stream.init(complex if self.is_complex else float) for stream in streams]
            for blocks in self.blocks(length):
                # The last block is padded like the others, so that one program serves any file.
                for index, stream in enumerate(streams):
                    states[index] = updated(
                        stream.frames, states[index], cast(Block, blocks[index]), sizes[index]
                    )
        return states

    def calibrate(self, nperseg: int = 8, **terms: bool | None) -> Calibration:
        """Fit each channel's errors to the whole recording, which may be read twice."""

        def fit_from(board: Sampler) -> Attempt:
            stream = CalibrationStream(board, nperseg=nperseg, **terms)
            (state,) = self.accumulate([stream], nperseg)
            with output.waiting("compiling and solving"):
                return stream._fit_state(state)

        return best_calibration(fit_from, self.nominal)

    def describe(self, more: str = "") -> None:
        """Report what the recording and the sampler were taken to be, and on whose word.

        `more` is added to the first line.
        """
        args = self.args
        recording = self.recording
        kind, pairs = ("complex", " pairs") if recording.is_complex else ("real", "")
        each = " a channel" if args.cosets else ""
        named = f" ({', '.join(recording.names)})" if recording.names else ""
        output.report(recording=f"{recording.samples:,} {kind} samples{each}{named}{more}")
        origins = {**recording.origins, **({} if args.center is None else {"center": "--center"})}
        stored = f"{recording.sample_type}{pairs}; format from {origins['format']}"
        stored += f", bits from {origins['bits']}" if "bits" in origins else ""
        stored += "" if args.zero is None else f", zero at {args.zero:g}"
        output.report(**{"stored as": stored})
        if recording.fs is not None:
            rate = hertz(recording.fs) + ("" if args.fs else each)
            output.report(rate=f"{rate}, from {origins['fs']}")
        if "center" in origins and self.has_rate:
            output.report(centre=f"{hertz(self.center)}, from {origins['center']}")
        board = resolve(self.nominal)
        offsets = ",".join(map(str, board.offsets.tolist()))
        taken = self.share if board.mixes else f"offsets {offsets}"
        share = f"{self.channels / self.period:.1%}"
        output.report(sampler=f"period {self.period}, {taken}: {share} of the samples")
        if self.front_end is not None and self.front_end.flaws:
            output.report(board="its flaws are put into the samples, and then corrected for")
        elif resolve(self.nominal).flaws:
            output.report(board="its flaws are taken to be in the recording, and corrected for")


def searched(key: jax.Array, period: int, channels: int) -> Pattern:
    """A good pattern for white noise, from a short search."""
    from mcjax._design.grid.optimize import optimize_pattern  # slow to import

    return optimize_pattern(key, period, channels, budget=0.3).pattern
