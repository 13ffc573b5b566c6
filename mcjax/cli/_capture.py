"""Running the estimator or the calibration over a recording, a block at a time."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mcjax._devices import fits_in_memory
from mcjax.cli._source import Capture
from mcjax.delay import Delay
from mcjax.estimate._calibration.calibrate import CalibrationStream
from mcjax.estimate._calibration.result import Calibration
from mcjax.estimate._correlogram import correlogram, segment_densities
from mcjax.estimate._spectrum import Spectrum
from mcjax.estimate._welch import WelchStream
from mcjax.estimate.solvers import Solver
from mcjax.estimate.solvers._sparse import Sparse
from mcjax.hardware import Board
from mcjax.pattern import Pattern

BLOCK = 2**19  # samples read at once


class Method(NamedTuple):
    nperseg: int
    window: str
    delay: Delay
    solver: Solver


def estimate_capture(
    capture: Capture, pattern: Board, fs: float, method: Method
) -> tuple[Spectrum, Float[np.ndarray, "bins"] | None]:
    """The estimate and, unless the file holds only cosets, the same bins from all samples."""
    (nperseg, window, delay, solver), recording = method, capture.recording
    period = pattern.period
    uncertainty = bool(pattern.is_identifiable) and not isinstance(solver, Sparse)
    if nperseg == 1:
        size = 96 * recording.samples * recording.channels
        fits_in_memory("one bin a segment", size, "use --nperseg 4 or more, which streams")
        ((y, x),) = capture.blocks(capture.length)
        spectrum = correlogram(y, pattern, fs, delay, solver, uncertainty=uncertainty)
        return spectrum, None if x is None else np.asarray(segment_densities(x[0], period)) / fs

    streams = [WelchStream(pattern, fs, nperseg, window, solver, uncertainty=uncertainty)]
    if capture.through is not None:  # one channel that keeps everything, in the same frames
        overlap = nperseg // 2 * period
        streams.append(WelchStream(Pattern(1, [0]), fs, nperseg * period, window, noverlap=overlap))
    spectrum, *full = _streamed(capture, streams, nperseg)
    return spectrum, np.asarray(full[0].psd) if full else None


def calibrate_capture(capture: Capture, nperseg: int = 8, phase: bool | None = None) -> Calibration:
    stream = CalibrationStream(capture.nominal, nperseg=nperseg, phase=phase)
    return _streamed(capture, [stream], nperseg)[0]


def _streamed(capture: Capture, streams: list[Any], least: int) -> list[Any]:
    """Feed the first stream the channels, and any second one every sample."""
    states = [stream.init(complex if capture.is_complex else float) for stream in streams]
    for blocks in capture.blocks(max(BLOCK // capture.nominal.period, least)):
        states = [
            stream.update(*fed) for stream, *fed in zip(streams, states, blocks, strict=False)
        ]
    return [stream.finish(state) for stream, state in zip(streams, states, strict=True)]
