"""Running the estimator over a recording, a block at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from mcjax._devices import fits_in_memory
from mcjax._progress import progress_bar
from mcjax.cli._options import is_interactive
from mcjax.delay import Delay
from mcjax.estimate._correlogram import correlogram, segment_densities
from mcjax.estimate._spectrum import Spectrum
from mcjax.estimate._welch import WelchStream
from mcjax.estimate.solvers import Solver
from mcjax.io import Recording
from mcjax.pattern import Pattern, sample

_BLOCK = 2**19  # samples read at once


class Method(NamedTuple):
    nperseg: int
    window: str
    delay: Delay
    solver: Solver


def estimate_capture(
    recording: Recording, pattern: Pattern, fs: float, method: Method, cosets: bool
) -> tuple[Spectrum, Float[np.ndarray, "bins"] | None]:
    """The estimate and, unless the file holds only `cosets`, the same bins from all samples."""
    nperseg, window, delay, solver = method
    period, uncertainty = pattern.period, bool(pattern.is_identifiable)
    if nperseg == 1:
        size = 96 * recording.samples * recording.channels
        fits_in_memory("one bin a segment", size, "use --nperseg 4 or more, which streams")
        x = recording.read()
        y = x if cosets else sample(x[0], pattern)
        spectrum = correlogram(y, pattern, fs, delay, solver, uncertainty=uncertainty)
        return spectrum, None if cosets else np.asarray(segment_densities(x[0], period)) / fs

    streams = [WelchStream(pattern, fs, nperseg, window, solver, uncertainty=uncertainty)]
    if not cosets:  # one channel that keeps everything, in the same frames
        overlap = nperseg // 2 * period
        streams.append(WelchStream(Pattern(1, [0]), fs, nperseg * period, window, noverlap=overlap))
    states = [stream.init(complex if recording.is_complex else float) for stream in streams]
    step = max(_BLOCK // period, nperseg) * (1 if cosets else period)
    for block in _blocks(recording, step):
        if cosets:
            inputs: list[Any] = [block]
        elif whole_periods := block.shape[-1] // period * period:
            inputs = [sample(block[0], pattern), block[:, :whole_periods]]
        else:
            break
        states = list(map(WelchStream.update, streams, states, inputs))
    spectrum, *full = map(WelchStream.finish, streams, states)
    return spectrum, np.asarray(full[0].psd) if full else None


def _blocks(recording: Recording, step: int) -> Iterator[Inexact[np.ndarray, "channels step"]]:
    with progress_bar(recording.samples, "samples", is_interactive(), leave=False) as bar:
        for block in recording.blocks(step):
            yield block
            bar.update(block.shape[-1])
