"""Running the estimator or the calibration over a recording, a block at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from mcjax._calibration.calibrate import CalibrationStream
from mcjax._calibration.result import Calibration
from mcjax._solvers import Solver
from mcjax._solvers.sparse import Sparse
from mcjax._support.devices import fits_in_memory
from mcjax.cli import _options as options
from mcjax.cli._compiler import unoptimized
from mcjax.cli._source import Capture
from mcjax.delay import Delay
from mcjax.estimate import (
    Spectrum,
    StreamState,
    WelchStream,
    correlogram,
    full_rate_densities,
    full_rate_stream,
    segment_densities,
)
from mcjax.hardware import Board

BLOCK = 2**19  # samples read at once
_BRIEF, _FEW = 2**22, 2**19  # samples, and entries to solve for, that are not worth optimising for


class EstimatorSettings(NamedTuple):
    nperseg: int
    window: str
    delay: Delay
    solver: Solver


def estimate_capture(
    capture: Capture, pattern: Board, fs: float, method: EstimatorSettings
) -> tuple[Spectrum, Float[np.ndarray, "bins"] | None]:
    """The estimate and, unless the file holds only cosets, the same bins from all samples."""
    (nperseg, window, delay, solver), recording = method, capture.recording
    period = pattern.period
    uncertainty = bool(pattern.is_identifiable) and not isinstance(solver, Sparse)
    if nperseg == 1:
        size = 96 * recording.samples * recording.channels
        fits_in_memory("one bin a segment", size, "use --nperseg 4 or more, which streams")
        ((y, x),) = capture.blocks(capture.length)
        with _solving(1, period, recording.samples):
            spectrum = correlogram(y, pattern, fs, delay, solver, uncertainty=uncertainty)
        return spectrum, None if x is None else np.asarray(segment_densities(x[0], period)) / fs

    streams = [WelchStream(pattern, fs, nperseg, window, solver, uncertainty=uncertainty)]
    if capture.through is not None:
        streams.append(full_rate_stream(period, fs, nperseg, window))
    state, *full = _streamed(capture, streams, nperseg)
    with _solving(nperseg, period):
        spectrum = streams[0].finish(state)
    return spectrum, full_rate_densities(full[0], fs) if full else None


def calibrate_capture(capture: Capture, nperseg: int = 8, phase: bool | None = None) -> Calibration:
    stream = CalibrationStream(capture.nominal, nperseg=nperseg, phase=phase)
    (state,) = _streamed(capture, [stream.frames], nperseg)
    with _solving(nperseg, capture.nominal.period):
        return stream.finish(state)


def _streamed(capture: Capture, streams: list[WelchStream], least: int) -> list[StreamState]:
    """Feed the first stream the channels, and any second one every sample."""
    period = capture.nominal.period
    length = max(BLOCK // period, least)
    with unoptimized(capture.length * period <= _BRIEF), options.waiting("compiling and reading"):
        states = [stream.init(complex if capture.is_complex else float) for stream in streams]
        for blocks in capture.blocks(length):
            # The last block is padded like the others, so that one program serves any file.
            each: Any = zip(streams, states, blocks, (length, length * period), strict=False)
            states = [stream.update_padded(*fed) for stream, *fed in each]
    return states


@contextmanager
def _solving(nperseg: int, period: int, samples: int = 0) -> Iterator[None]:
    small = nperseg * period**2 <= _FEW and samples <= _BRIEF
    with unoptimized(small), options.waiting("compiling and solving"):
        yield
