"""Drawing a signal only where a board reads it. See "Direct draws" in docs/derivations.md."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, DTypeLike, Float, Int, PRNGKeyArray
from scipy.special import gammainc

from mcjax._sampler import Geometry, Instants, Kept, alias_steering, from_bins, lowest_bin
from mcjax._support.numerics import complex_product, einsum, one_with_nan_derivative, scaled
from mcjax._support.pytree import Pytree, static
from mcjax._support.random import circular, gaussian

_JITTER_ERROR = 1e-4  # the most of jitter's noise power that the series may leave out
_MOST_ORDER = 8  # past this, drawing every Nyquist sample is about as quick


class Schedule(Pytree):
    """What a study knows of its `Instants` before any trial. Lengths count periods.

    Skew and jitter can move an instant outside the record. So the signal is drawn for `frames`
    periods, which hold the record and at least a `guard` at each end.
    """

    geometry: Geometry  # the nominal one
    length: int = static()
    guard: int = static()  # 0 on the grid
    frames: int = static()
    reach: int = static()  # the most periods from the earliest instant to the latest
    jitter: float = 0.0  # the largest rms of any channel
    order: int = static(default=0)  # of the series in the jitter

    @property
    def on_grid(self) -> bool:
        return not self.guard

    def jitters(self, instants: Instants, dtype: DTypeLike) -> Float[Array, "channels length"]:
        """`Instants.jitters`, from a faster generator. A trial's signals all get the same ones."""
        shape, key = (self.geometry.channels, self.length), cast(Array, instants.key)
        normals = gaussian(jax.random.fold_in(key, 0), shape, jnp.ones((), dtype), True)
        return jnp.asarray(instants.jitter, dtype)[:, None] * normals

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
        normals = self.jitters(instants, rms.dtype) / rms

        weights = jnp.exp(-(angles**2) / 2)
        hermite, previous = jnp.ones_like(normals), jnp.zeros_like(normals)
        total = synthesize(scaled(amplitudes, weights))
        for order in range(1, self.order + 1):
            weights *= angles / order
            hermite, previous = normals * hermite - (order - 1) * previous, hermite
            total += 1j**order * scaled(synthesize(scaled(amplitudes, weights)), hermite)
        return total


def series_order(jitter: float) -> int | None:
    """The order that a `jitter` of this rms needs, or None if the series is no use for it."""
    # At the band's edge the terms' powers are Poisson probabilities, and this is their mean.
    mean = (math.pi * jitter) ** 2
    tails = gammainc(np.arange(1, _MOST_ORDER + 2), mean)
    enough = np.flatnonzero(tails <= _JITTER_ERROR * tails[0])
    return max(int(enough[0]), 1) if enough.size else None


class DirectDraw(Pytree):
    """From a trial's key and instants to the signal's values there."""

    function: Any  # a callable pytree, so that its tables pass through `jit` as data
    working_samples: int = static()  # about how many it holds at once

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        return self.function(key, instants)


class AliasDraw(Pytree):
    """A Gaussian signal, from a normal for each bin of its DFT in the rows where it has power.

    The DFT is in ascending frequency, in `period` rows of `frames` bins. Those in one column are
    aliases, and sum to one bin of a channel's DFT. Row `period` may hold a bin at +1/2.
    """

    schedule: Schedule
    rows: Int[Array, "rows"]
    amplitudes: Float[Array, "#rows #frames"]  # the square root of the density in each bin
    frames: int = static()
    real: bool = static()  # whether to keep only the real part, at the same power

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        schedule, period, frames = self.schedule, self.schedule.geometry.period, self.frames
        dtype, shift = self.amplitudes.dtype, lowest_bin(period * frames)
        fraction = instants.fraction.astype(dtype)
        mixing = self._mixing(alias_steering(period, instants.starts, fraction, self.rows))
        scale = jnp.asarray(math.sqrt((1 + self.real) * frames / period), dtype)
        # A row gets the same normals whichever other rows are drawn.
        firsts = self.rows[: mixing.shape[1]].astype(jnp.uint32) * frames
        normals = jax.vmap(partial(circular, key, (frames,), scale))(firsts)
        bins = scaled(normals, self.amplitudes)

        def synthesize(bins: Complex[Array, "rows frames"]) -> Kept:
            y = from_bins(complex_product(mixing, bins), period, instants.starts, fraction)
            if schedule.on_grid:
                return y[:, : schedule.length]
            first = schedule.guard + instants.starts // period
            return jax.vmap(jax.lax.dynamic_slice_in_dim, (0, 0, None))(y, first, schedule.length)

        places = self.rows[:, None] + (jnp.arange(frames, dtype=dtype)[None] + shift) / frames
        y = schedule.jittered(synthesize, bins, places / period - 0.5, instants)
        return y.real if self.real else y

    def _mixing(self, steering: Complex[Array, "channels rows"]) -> Complex[Array, "channels n"]:
        return steering

    def direct(self) -> DirectDraw:
        channels = self.schedule.geometry.channels
        rows = self.rows.shape[0] + channels * (1 + bool(self.schedule.order))
        return DirectDraw(self, self.frames * rows)


class FlatDraw(AliasDraw):
    """White noise without jitter. All columns have one covariance, and its Cholesky factor takes
    only a normal per channel.
    """

    def _mixing(self, steering: Complex[Array, "channels rows"]) -> Complex[Array, "channels n"]:
        channels, period = steering.shape
        # The ridge is at the level of rounding, and lets two channels coincide.
        ridge = 4 * channels * period * jnp.finfo(steering.dtype).eps
        covariance = einsum("ak,bk->ab", steering, steering.conj())
        factor = jnp.linalg.cholesky(covariance + ridge * jnp.eye(channels, dtype=steering.dtype))
        least = factor.diagonal().real.min()  # as they pass, the factor jumps but the law does not
        return scaled(factor, one_with_nan_derivative(least, least**2 < 8 * ridge))
