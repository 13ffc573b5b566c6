"""Constraints on sampling times, which lie on a circle of one period."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mcjax._sampler.hardware import Hardware
from mcjax._sampler.pattern import feasible_size
from mcjax._support.checks import check_array, check_int, positive
from mcjax._support.messages import listed

Candidates = Float[np.ndarray, "count channels"]
_SLACK = 1e-9  # samples by which rounding may narrow a gap
# The least gap, in samples. Two channels that almost coincide measure a derivative, which lowers
# the predicted cost, but the faintest noise or rounding destroys the gain.
_NEAREST = 0.25


class TimingConstraints(NamedTuple):
    """The limits on a design's times: fixed channels, a minimum gap and a step size.

    A *candidate* is a row of times, with the fixed channels first and the free ones after.
    """

    period: int
    channels: int
    fixed: Float[np.ndarray, "fixed"]  # ascending
    gap: float
    step: float  # zero if any time will do

    @property
    def min_gap(self) -> float:
        return max(self.gap, _NEAREST)

    @property
    def clearance(self) -> float:
        """The gap that a descent keeps: `min_gap`, rounded up to whole steps."""
        gap = self.min_gap
        return math.ceil(gap / self.step - _SLACK) * self.step if self.step else gap

    @property
    def free(self) -> Bool[np.ndarray, "channels"]:
        return np.arange(self.channels) >= len(self.fixed)

    def arcs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The start and length of the arc after each fixed channel, and how many more it holds.

        With no fixed channel, a free one at time zero starts the only arc.
        """
        starts = self.fixed if len(self.fixed) else np.zeros(1)
        lengths = np.diff(starts, append=starts[0] + self.period)
        capacity = np.floor(lengths / self.clearance + _SLACK).astype(int) - 1
        return starts, lengths, np.maximum(capacity, 0)

    def draw(self, rng: np.random.Generator, count: int) -> Candidates:
        """Random candidates: share the channels among the arcs, then space them at random."""
        starts, lengths, capacity = self.arcs()
        held = rng.multivariate_hypergeometric(capacity, self.channels - len(starts), count)
        arc = np.repeat(np.tile(np.arange(len(starts)), count), held.ravel()).reshape(count, -1)
        rank = np.arange(arc.shape[1]) - np.take_along_axis(held.cumsum(1) - held, arc, 1)
        spare = np.take_along_axis(lengths - (held + 1) * self.clearance, arc, 1)
        shares = np.sort(arc + rng.random(arc.shape)) - arc
        rest = starts[arc] + (rank + 1) * self.clearance + shares * spare
        return np.hstack([np.tile(starts, (count, 1)), rest])

    def hop(self, rng: np.random.Generator, times: Candidates) -> Candidates:
        """Move one free channel of each candidate to a random clear place, if one is found."""
        rows = np.arange(len(times))
        moved = rng.choice(np.flatnonzero(self.free), len(times))
        places = rng.uniform(0, self.period, (len(times), 32))
        apart = self._distance(places[:, :, None] - times[:, None])
        apart[rows, :, moved] = np.inf
        fits = apart.min(-1) >= self.clearance
        first_clear = places[rows, fits.argmax(1)]
        hopped = times.copy()
        hopped[rows, moved] = np.where(fits.any(1), first_clear, times[rows, moved])
        return hopped

    def rounded(self, times: Candidates) -> Candidates:
        """Wrap the times into the period, and round the free ones to multiples of `step`."""
        times = times % self.period
        if self.step:
            times = np.where(self.free, np.floor(times / self.step + 0.5) * self.step, times)
        return np.where(times < self.period - _SLACK, times, 0.0)

    def neighbours(self, times: Float[np.ndarray, "channels"]) -> Candidates:
        """Each free channel a step earlier, and a step later."""
        moves = self.step * np.eye(self.channels)[self.free]
        return self.rounded(times + np.vstack([moves, -moves]))

    def satisfied_by(self, times: Candidates) -> Bool[np.ndarray, "count"]:
        """Whether each candidate's free channels are `min_gap` from all the others."""
        apart = self._distance(times[:, :, None] - times[:, None])
        pairs = self.free[:, None] & ~np.eye(self.channels, dtype=bool)  # fixed ones may be nearer
        return apart[:, pairs].min(1, initial=np.inf) >= self.min_gap - _SLACK

    def hardware(self, times: Float[np.ndarray, "channels"]) -> Hardware:
        """Their board, with its channels in order of time."""
        return Hardware.from_times(self.period, np.sort(times))

    def _distance(self, difference: np.ndarray) -> np.ndarray:
        """The size of a difference of times, the shorter way round the period."""
        return abs((difference + self.period / 2) % self.period - self.period / 2)


def clip_moves(moves: Array, times: Array, free: Array, clearance: Array, period: Array) -> Array:
    """Clip a descent's moves, so that no gap falls below `clearance`.

    A channel may take up half of the slack toward a free neighbour, which may be moving too, and
    all of the slack toward a fixed one.
    """
    ahead = (times[None] - times[:, None]) % period + jnp.diag(jnp.full_like(times, jnp.inf))
    share = jnp.where(free, 0.5, 1)[None]
    kept = clearance + 4 * period * jnp.finfo(times.dtype).eps  # rounding must not close it either
    later, earlier = ((jnp.maximum(a - kept, 0) * share).min(1) for a in (ahead, ahead.T))
    return jnp.where(free, jnp.clip(moves, -earlier, later), 0)


def check_timing(
    period: int, channels: int, gap: float, fixed: Iterable[float], step: float | None
) -> TimingConstraints:
    """The checked constraints. Raises if the channels cannot fit in the period."""
    period = check_int("period", period)
    channels = check_int("channels", channels, most=period)
    if channels * (channels - 1) + 1 < period:  # too few numbers in the covariance, at any times
        feasible_size(period, channels)
    if not np.iterable(fixed):
        raise ValueError(f"fixed must be a list of times, not {fixed!r}")
    times = np.sort(check_array("fixed", list(fixed), real=True).astype(float).ravel())
    outside = times[(times < 0) | (times >= period)]
    if outside.size:
        raise ValueError(f"fixed times must lie from 0 to below {period}, not {outside[0]:g}")
    if len(times) > channels:
        raise ValueError(f"{len(times)} times are fixed, but there are only {channels} channels")
    gap = float(positive("gap", gap, or_zero=True))
    step = 0.0 if step is None else float(positive("step", step))
    limits = TimingConstraints(period, channels, times, gap, step)
    starts, lengths, capacity = limits.arcs()
    close = starts[lengths < max(gap - _SLACK, _SLACK)]
    if len(times) > 1 and close.size:
        raise ValueError(
            f"the fixed channels at {listed(f'{t:g}' for t in close)} are followed by another "
            f"within the gap of {gap:g}"
        )
    if len(starts) + capacity.sum() < channels or step * channels > period:
        where = " around the fixed ones" if len(times) > 1 else ""
        raise ValueError(
            f"{channels} channels do not fit in a period of {period} at least "
            f"{max(limits.clearance, step):g} apart{where}: narrow the gap or the step"
        )
    return limits
