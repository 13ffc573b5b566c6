"""Sampling times that need not lie on the Nyquist grid, as solvers and delays see them."""

from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mcjax._checks import is_traced
from mcjax._numerics import phasor, real_type
from mcjax._pytree import Pytree
from mcjax.pattern import Pattern

FAINTEST_LAG = 1e-4  # in pairs of channels; a lag seen less than this counts as missed


class Timing(Pytree):
    """What is left of a board once its gain and dc are undone. It stands in for a `Pattern`.

    On the grid, frequencies -1/2 and +1/2 look alike, so a bin may straddle them. Skew tells them
    apart. Such a bin has a column for each end of the band, the first and one past the last, and
    `spill` is the share of its width that lies in the latter.
    See "Steering" in docs/derivations.md.
    """

    pattern: Pattern
    skew: Float[Array, "channels"]
    noise: Float[Array, "channels"]  # the power that each aligned channel adds of its own
    spill: Float[Array, ""] | None = None

    @property
    def period(self) -> int:
        return self.pattern.period

    @property
    def channels(self) -> int:
        return self.pattern.channels

    @property
    def times(self) -> Float[Array, "channels"]:
        return self.pattern.offsets + self.skew

    offsets = times  # so that a solver or filter that was written for patterns is right here too

    def steering(self, dtype: Any = complex) -> Complex[Array, "channels columns"]:
        period, real = self.period, real_type(dtype)
        columns = np.arange(period + (self.spill is not None))
        segments = jnp.asarray((columns - period // 2) / period, real)
        turns = jnp.outer(jnp.asarray(self.skew, real), segments)
        vectors = self.pattern.steering(dtype)[:, columns % period] * phasor(turns)
        if self.spill is None:
            return vectors
        return vectors.at[:, ::period].multiply(jnp.sqrt(_widths(self, real))[None])

    @property
    def is_valid(self) -> Bool[Array, ""]:
        return self.pattern.is_valid & jnp.isfinite(self.skew + self.noise).all(-1)

    @property
    def is_identifiable(self) -> Bool[Array, ""]:
        known = self if not is_traced(self) else jax.lax.stop_gradient(self)
        seen = self.pattern.is_valid & (known._strengths().min(-1) > FAINTEST_LAG)
        return seen if is_traced(seen) or seen.ndim else bool(seen)  # type: ignore[return-value]

    @property
    def cost(self) -> Float[Array, ""]:
        xp = self._numpy
        finite = (1 / xp.maximum(self._strengths(), FAINTEST_LAG)).sum(-1) - 1 / self.channels
        return xp.where(self.is_identifiable, finite, np.inf)[()]

    @property
    def lag_counts(self) -> Float[Array, "period"]:
        """A pair of channels between two lags is shared among those around it."""
        xp = self._numpy
        by_lag = xp.fft.ifft(xp.fft.fft(self._normal(), axis=-1), axis=-2)
        return xp.diagonal(by_lag, axis1=-2, axis2=-1).real / self.period

    @property
    def _numpy(self) -> Any:
        """NumPy if the times are concrete, so that checks stay concrete inside `jit`."""
        return jnp if is_traced((self.pattern, self.skew)) else np

    def _normal(self) -> Float[Array, "period period"]:
        """|AᴴA|², the normal matrix of least squares, which depends only on segments' distance."""
        xp, apart = self._numpy, np.arange(self.period)
        times = (xp.asarray(self.pattern.offsets) + xp.asarray(self.skew))[..., None]
        angles = times * xp.broadcast_to(
            apart * 2 * np.pi / self.period, (*times.shape[:-1], len(apart))
        )
        overlap = xp.cos(angles).sum(-2) ** 2 + xp.sin(angles).sum(-2) ** 2
        return overlap[..., abs(apart[:, None] - apart)]

    def _strengths(self) -> Float[Array, "period"]:
        """Its eigenvalues over the period. On the grid they are the lag counts."""
        return self._numpy.linalg.eigvalsh(self._normal()) / self.period


Geometry = Pattern | Timing


def _widths(timing: Timing, dtype: Any) -> Float[Array, "2"]:
    spill = jnp.asarray(timing.spill, dtype)
    return jnp.maximum(jnp.stack([1 - spill, spill]), 1e-6)  # a column of zeros would be singular


def is_split(geometry: Geometry) -> TypeGuard[Timing]:
    return isinstance(geometry, Timing) and geometry.spill is not None


def at_bin(geometry: Geometry, index: Array) -> Geometry:
    """One bin's own, from a geometry that may have a `spill` for each."""
    if not is_split(geometry):
        return geometry
    return geometry._replace(spill=jnp.atleast_1d(jnp.asarray(geometry.spill))[index])


def fold(
    values: Float[Array, "*batch columns"], geometry: Geometry
) -> Float[Array, "*batch period"]:
    """From the density of each column to that of each segment."""
    if not is_split(geometry):
        return values
    low, high = _widths(geometry, values.dtype)
    return values[..., :-1].at[..., 0].set(low * values[..., 0] + high * values[..., -1])


def tied(curvature: Float[Array, "columns columns"], geometry: Geometry) -> Array:
    """A faint spring between the two columns of a split bin, as a term to add to `curvature`.

    Where the data cannot tell the two apart, they then share one density. Where the difference
    between them could matter, the spring gives way.
    """
    if not is_split(geometry):
        return jnp.zeros_like(curvature)
    apart = jnp.zeros_like(curvature[0]).at[0].set(1).at[-1].set(-1)
    ends = jnp.diagonal(curvature)[:: geometry.period] / _widths(geometry, apart.dtype) ** 2
    stiffness = float(jnp.finfo(apart.dtype).eps) ** 0.5 * jax.lax.stop_gradient(ends.min())
    return stiffness * jnp.outer(apart, apart)


def own_noise(geometry: Geometry, dtype: Any = float) -> Float[Array, "channels"]:
    noise = geometry.noise if isinstance(geometry, Timing) else np.zeros(geometry.channels)
    return jnp.asarray(noise, real_type(dtype))


def scale_noise(geometry: Geometry, factor: Any) -> Geometry:
    if isinstance(geometry, Timing):
        return geometry._replace(noise=geometry.noise * factor)
    return geometry
