"""What a detection looks for, and the detectors that do so for each sampler and length."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mcjax._detection.band import (
    Edges,
    bins_in_band,
    check_band,
    empty_segments,
    one_scene,
    strong_bins,
)
from mcjax._detection.detectors import Detector, Detectors, InBand, InSegments
from mcjax._detection.full_rate import full_rate
from mcjax._estimate.solvers import with_floor
from mcjax._sampler.delay import Delay
from mcjax._signals import Signal, at_sensors, centred, check_resolution, has_function
from mcjax._study.boards import Boards
from mcjax._study.occupancy import faintest
from mcjax._study.request import Method, Request, Solving
from mcjax._study.variants import size_of
from mcjax._support.batching import BYTES_PER_SAMPLE
from mcjax._support.devices import fits_in_memory

Weights = Float[np.ndarray, "scores period"]  # each score's, on the segments' densities
_UNSET: Any = np.zeros(0)  # each study gets its own thresholds


class Task(NamedTuple):
    sought: Signal
    noise: Signal
    edges: Edges | None
    per_segment: bool
    measures_floor: bool
    highest_level: float

    def detectors(
        self, requests: Sequence[Request], solvers: Sequence[Solving], delay: Delay
    ) -> tuple[list[Detectors], list[int]]:
        """The groups to run and, for each request's solvers and then its full rate, which of all
        their detectors that is. The full rate is the slowest, so requests share it if they can."""
        groups: list[Detectors] = []
        sources: list[int] = []
        full_rates: dict[Hashable, int] = {}
        for request in requests:
            _, period, sensors = size_of(request.pattern)
            boards = Boards.of_each(request.pattern, request.length)
            on_grid = all(each.schedule.on_grid for each in boards)
            is_centred = not on_grid and has_function(request.signal)
            if is_centred:
                request = request._replace(signal=centred(request.signal))  # for the full rate too
            task = self._replace(sought=at_sensors(self.sought, sensors))
            methods = [
                Method(self._solver(each, period), delay, is_scored=False) for each in solvers
            ]
            own = Detectors(request, methods, *task._detector(period, request.length))

            first = sum(len(group.methods) for group in groups)
            groups.append(own)
            records = period, sensors, request.length, is_centred
            if records not in full_rates:
                groups.append(full_rate(own, task.sought, self.edges))
                full_rates[records] = first + len(solvers)
            sources += [*range(first, first + len(solvers)), full_rates[records]]
        return groups, sources

    def _solver(self, solver: Solving, period: int) -> Solving:
        return (with_floor(solver, period) if self.measures_floor else None) or solver

    def _detector(self, period: int, length: int) -> tuple[Detector, Weights]:
        fits_in_memory("this study", BYTES_PER_SAMPLE * period**2, "use a smaller period")
        if self.edges is None:
            check_resolution(self.sought, period)
        if self.per_segment:
            detector, scores = self._in_segments(period, length)
        else:
            detector, scores = self._in_band(period)
        return detector._replace(measures_floor=self.measures_floor), scores

    def _in_segments(self, period: int, length: int) -> tuple[Detector, Weights]:
        least = faintest(self.noise.psd(period), length, self.highest_level)
        scores = empty_segments(self.edges, self.sought, self.noise, least)
        if self.measures_floor:
            if 2 * len(scores) <= period:
                raise ValueError(
                    "with per_segment a measured floor is the median of the segments, and the "
                    "signal occupies half of them or more: use floor='known'"
                )
            scores = scores - scores.mean(0)  # a ratio is high where this difference is
        return InSegments(self.noise, _UNSET, self.sought, least), scores

    def _in_band(self, period: int) -> tuple[Detector, Weights]:
        check_band(self.edges, self.sought, self.noise, period)
        if self.edges is None:
            detector = InBand(self.noise, _UNSET, signal=self.sought)
            watched = np.asarray(strong_bins(one_scene(self.sought, period)))
        else:
            detector = InBand(self.noise, _UNSET, self.edges)
            watched = np.asarray(bins_in_band(self.edges, jnp.ones(period)))
        score = watched.astype(float)
        if self.measures_floor:
            noise = np.asarray(self.noise.psd(period), float)
            others = ~watched & (noise > 0)
            if not others.any():
                raise ValueError(
                    "a measured floor needs a segment that holds noise and lies outside the "
                    "signal's band: narrow band=, or use floor='known'"
                )
            # A ratio is high where this difference is.
            score[others] = -noise[watched].sum() / others.sum() / noise[others]
        return detector, score[None]
