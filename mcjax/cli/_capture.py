"""Running the estimator or the calibration over a recording, a block at a time."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mcjax import estimate
from mcjax._calibration.calibrate import Attempt, CalibrationStream, best_calibration
from mcjax._calibration.result import Calibration
from mcjax._sampler import Sampler
from mcjax._solvers import Solver
from mcjax._solvers.sparse import Sparse
from mcjax._support.devices import fits_in_memory
from mcjax.cli import _options as options
from mcjax.cli._source import Capture
from mcjax.delay import Delay
from mcjax.estimate import Spectrum, StreamState, WelchStream, correlogram, segment_densities
from mcjax.hardware import Board

BLOCK = 2**19  # samples read at once


class EstimatorSettings(NamedTuple):
    """The estimator that the flags chose. `nperseg` 1 means `correlogram`, and more `welch`."""

    nperseg: int
    window: str | tuple[Any, ...]
    delay: Delay
    solver: Solver


def estimate_capture(
    capture: Capture, pattern: Board, fs: float, method: EstimatorSettings
) -> tuple[Spectrum, Float[np.ndarray, "bins"] | None]:
    """Return the estimate, and the full-rate densities in the same bins to compare it with.

    The second is None for a file of cosets, which has no full-rate samples.
    """
    (nperseg, window, delay, solver), recording = method, capture.recording
    period = pattern.period
    uncertainty = bool(pattern.is_identifiable) and not isinstance(solver, Sparse)
    if nperseg == 1:
        size = 96 * recording.samples * recording.channels
        fits_in_memory("one bin a segment", size, "use --nperseg 4 or more, which streams")
        ((y, x),) = capture.blocks(capture.length)
        with options.waiting("compiling and solving"):
            spectrum = correlogram(y, pattern, fs, delay, solver, uncertainty=uncertainty)
        return spectrum, None if x is None else np.asarray(segment_densities(x[0], period)) / fs

    streams = [WelchStream(pattern, fs, nperseg, window, solver, uncertainty=uncertainty)]
    if capture.front_end is not None:
        streams.append(estimate.full_rate_stream(period, fs, nperseg, window))
    state, *full = _accumulate(capture, streams, nperseg)
    with options.waiting("compiling and solving"):
        spectrum = streams[0].finish(state)
    return spectrum, estimate.full_rate_densities(full[0], fs) if full else None


def calibrate_capture(
    capture: Capture, nperseg: int = 8, phase: bool | None = None, noise: bool | None = None
) -> Calibration:
    def fit_from(board: Sampler) -> Attempt:
        stream = CalibrationStream(board, nperseg=nperseg, phase=phase, noise=noise)
        (state,) = _accumulate(capture, [stream.frames], nperseg)
        with options.waiting("compiling and solving"):
            return stream._fit_state(state)

    return best_calibration(fit_from, capture.nominal)


def _accumulate(capture: Capture, streams: list[WelchStream], nperseg: int) -> list[StreamState]:
    """Run the streams over the whole recording, and return their final states.

    The first stream gets the cosets. A second, if there is one, gets the Nyquist-rate samples.
    """
    period = capture.nominal.period
    length = max(BLOCK // period, nperseg)
    with options.waiting("compiling and reading"):
        states = [stream.init(complex if capture.is_complex else float) for stream in streams]
        for blocks in capture.blocks(length):
            # The last block is padded like the others, so that one program serves any file.
            updates: Any = zip(streams, states, blocks, (length, length * period), strict=False)
            states = [stream.update_padded(*arguments) for stream, *arguments in updates]
    return states
