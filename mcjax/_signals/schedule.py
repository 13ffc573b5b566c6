"""Drawing a signal only where a board reads it.

Tones are summed at the true times, with the series below. A carrier's pulses are interpolated there
from their fine grid. On the grid, `Bursts` switches the direct draw of its signal. Between the
samples each of its edges rings, which takes the whole record to find.

With jitter of rms σ, a sample is late by σz, with z normal. For x = 2πfσ, exp(jxz) = exp(−x²/2)
Σₚ (jx)ᵖ Heₚ(z)/p!, where He are Hermite's polynomials. Each term is the same draw through another
filter. The terms are uncorrelated, and their powers are the Poisson probabilities of mean x². The
series ends once it leaves out under 10⁻⁴ of the jitter's own noise at f = ½: after the order 2 for
σ = 0.02, and 3 for 0.1. That is half as many terms as Taylor's series needs.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray
from scipy.special import gammainc

from mcjax._sampler import (
    FULL_RATE,
    GUARD,
    FrontEnd,
    Geometry,
    Instants,
    Kept,
    Record,
    excerpt_size,
    mixed_excerpt_size,
)
from mcjax._support.batching import quick_length
from mcjax._support.checks import is_traced
from mcjax._support.numerics import scaled
from mcjax._support.pytree import Pytree, static

_JITTER_ERROR = 1e-4  # the most of jitter's noise power that the series may leave out
_MOST_ORDER = 8  # past this, drawing every Nyquist sample is about as quick
NEAR_EDGE = 0.495  # from this frequency on, the least guard does not keep ±1/2 apart
_AMPLE_GUARD = 2**13  # samples, for a short record
EVERY_SAMPLE = FrontEnd(FULL_RATE).instants(None)


class Schedule(Pytree):
    """What a study knows of its `Instants` before any trial. Lengths count periods.

    Skew and jitter can move an instant outside the record, and a mixer's filter reaches outside it
    too. So the signal is drawn for `frames` periods, which hold the record and at least a `guard`
    at each end.
    """

    geometry: Geometry  # the nominal one
    length: int = static()
    guard: int = static()  # 0 on the grid
    frames: int = static()
    reach: int = static()  # the most periods from the earliest instant to the latest
    jitter: float = 0.0  # the largest rms of any channel
    order: int | None = static(default=0)  # of the series in the jitter; None if none will do

    @classmethod
    def on(cls, geometry: Geometry, length: int) -> Self:
        """The schedule of instants that are the nominal ones."""
        return cls(geometry, length, guard=0, frames=length, reach=length)

    @classmethod
    def of(cls, board: FrontEnd, length: int, scatter: ArrayLike = 0.0) -> Self:
        """The schedule of a board, whose skews may `scatter` by this rms from trial to trial."""
        if board.mixes:
            return cls(board.nominal, length, *mixed_excerpt_size(length), reach=length)
        if not board.leaves_grid:
            return cls.on(board.nominal, length)
        # How early or late an instant may be. All errors of under a period get one size of guard,
        # so that they share their draws.
        periods = 1
        if not is_traced((board.skew, board.jitter, scatter)):
            periods += int(board.timing_error(scatter) // board.period)
        guard, frames = excerpt_size(board.period, length, periods * board.period)
        schedule = cls(board.nominal, length, guard, quick_length(frames), length + 2 * periods)
        if "jitter" not in board.flaws:
            return schedule
        if is_traced(board.jitter):
            return schedule._replace(order=None)
        jitter = float(np.max(np.asarray(board.jitter)))
        return schedule._replace(jitter=jitter, order=_series_order(jitter))

    @property
    def on_grid(self) -> bool:
        return not self.guard and not self.mixes

    @property
    def mixes(self) -> bool:
        return not self.geometry.has_times

    @property
    def samples(self) -> int:
        """Those of a whole record, with its guards."""
        return self.frames * self.geometry.period

    def fitted_to(self, samples: int) -> Self:
        """The schedule for a function that gives so many `samples`. Those to spare are guards."""
        period = self.geometry.period
        if self.on_grid:
            return self
        spare = (samples // period - self.length) // 2
        if self.mixes:  # with none to spare the record counts as periodic, as it does for `sample`
            guard = min(max(spare, 0), self.guard)
            return self._replace(guard=guard, frames=self.length + 2 * guard)
        if spare < self.guard:
            least = (self.length + 2 * self.guard) * period
            raise ValueError(
                "a board with skew or jitter, or a traced one, reads between the samples, which "
                f"takes some more at each end: the signal function must return at least {least:,} "
                f"samples, not {samples:,}. The record is then the middle of those"
            )
        guard = min(spare, max(self.guard, self.length, _AMPLE_GUARD // period))
        return self._replace(guard=guard, frames=self.length + 2 * guard)

    @property
    def taper(self) -> int:
        """The samples at each end of a whole record that are far enough from every instant."""
        margin = (self.reach - self.length) // 2
        return (self.guard - margin) * self.geometry.period - GUARD

    def read(self, x: Record, instants: Instants) -> Kept:
        """The values at the instants, from a whole record."""
        if not self.guard:
            return instants.read(x)
        return instants.read_excerpt(x, self.guard, self.length, self.taper)

    def jittered(
        self,
        synthesize: Callable[[Array], Kept],
        amplitudes: Complex[Array, "*shape"],
        frequencies: Float[Array, "*shape"],
        instants: Instants,
    ) -> Kept:
        """A sum of sinusoids at the jittered instants, by Hermite's series of `synthesize`."""
        if not self.order:
            return synthesize(amplitudes)
        rms = jnp.asarray(self.jitter, frequencies.dtype)
        angles = 2 * np.pi * rms * frequencies
        normals = instants.jitters(self.length, rms.dtype) / rms

        weights = jnp.exp(-(angles**2) / 2)
        hermite = jnp.ones_like(normals)
        previous = jnp.zeros_like(normals)
        total = synthesize(scaled(amplitudes, weights))
        for order in range(1, self.order + 1):
            weights *= angles / order
            hermite, previous = normals * hermite - (order - 1) * previous, hermite
            total += 1j**order * scaled(synthesize(scaled(amplitudes, weights)), hermite)
        return total


def _series_order(jitter: float) -> int | None:
    """The order that a `jitter` of this rms needs, or None if the series is no use for it."""
    # At the band's edge the terms' powers are Poisson probabilities, and this is their mean.
    mean = (math.pi * jitter) ** 2
    tails = gammainc(np.arange(1, _MOST_ORDER + 2), mean)
    enough = np.flatnonzero(tails <= _JITTER_ERROR * tails[0])
    return max(int(enough[0]), 1) if enough.size else None


class SignalDraw(Pytree, ABC):
    """From a trial's key and instants to a signal's values there.

    It is made once for a study, and holds the tables that all trials read.
    """

    schedule: Schedule

    @abstractmethod
    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept: ...

    @property
    def interpolated(self) -> list[Any]:
        """The models that it reads between the samples of a finite record."""
        return []

    @property
    def working_samples(self) -> int:
        """About how many samples a trial holds at once."""
        return self.schedule.geometry.channels * self.schedule.frames
