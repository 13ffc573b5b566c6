"""The linear solvers. On the grid they average the pairs of each lag, and then take a DFT."""

from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from mcjax._estimate.solvers.base import Covariance, Readout, Solution, Solver, normal_matrix
from mcjax._sampler import Geometry
from mcjax._support import linalg
from mcjax._support.devices import on_cpu
from mcjax._support.numerics import einsum, like_rank, squared
from mcjax._support.precision import complex_type

_DENSE = 2**18  # entries up to which one matrix product beats `lag_sums` and an FFT


def lag_sums(
    entries: Float[Array, "*batch channels channels"], geometry: Geometry
) -> Float[Array, "*batch period"]:
    """The sum of the entries at each nominal lag."""
    period = geometry.period
    if on_cpu():
        zeros = jnp.zeros((*entries.shape[:-2], period), entries.dtype)
        return zeros.at[..., geometry.lags].add(entries)
    # A GPU would add those in a different order each time. But a row has at most one entry at each
    # lag, which can be looked up.
    grid = jnp.asarray(geometry.grid)
    rows = jnp.arange(geometry.channels)
    sensors, columns = divmod(rows, geometry.sensor_channels)
    column_at = jnp.full((geometry.sensors, period), -1).at[sensors, grid].set(columns)
    partners = column_at[sensors[:, None], (grid[:, None] - jnp.arange(period)[None]) % period]
    found = entries[..., rows[:, None], partners]
    return jnp.where(like_rank(partners >= 0, found), found, 0).sum(-2)


class Linear(Solver):
    """Linear solvers differ only in how they average the diagonal, which is lag zero."""

    splits: ClassVar[bool] = True
    suits_tilting: ClassVar[bool] = True

    @abstractmethod
    def diagonal(self, channels: int) -> Float[np.ndarray, "channels"]:
        """The weight of each channel's own power."""

    def pair_weights(
        self, geometry: Geometry, dtype: DTypeLike = float
    ) -> Float[Array, "channels channels"]:
        """The weight of each entry of the covariance in the average for its lag."""
        weights = 1 / jnp.asarray(geometry.lag_counts, dtype)[geometry.lags]
        own = jnp.asarray(self.diagonal(geometry.channels), dtype)[:, None]
        weights = jnp.where(geometry.lags == 0, own, weights)
        return jnp.where(geometry.is_identifiable, weights, jnp.nan)

    def solve(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        """By the normal equations, which on the grid are diagonal in the lags."""
        geometry = pattern.as_geometry()
        batch = covariance.shape[:-2]
        if not geometry.is_circulant:
            return self.readout(geometry, covariance.real.dtype)(covariance), jnp.ones(batch, bool)
        period = geometry.period
        # R is Hermitian, so Re R + Im R holds all of it, and a real Hartley transform is its DFT.
        entries = (covariance.real + covariance.imag).reshape(*batch, -1)
        weights = self.pair_weights(geometry, entries.dtype).ravel()
        lags = geometry.lags.ravel()
        if max(len(lags), period) * period <= _DENSE:
            turns = 2 * np.pi * np.arange(period) / period
            cas = jnp.asarray(np.cos(turns) + np.sin(turns), entries.dtype)
            segments = np.arange(period, dtype=np.int32) - period // 2
            kernel = cas[np.arange(period)[:, None] * segments % period][lags] * weights[:, None]
            psd = einsum("...p,pl->...l", entries, kernel)
        else:
            terms = entries * like_rank(weights, entries)
            averages = lag_sums(terms.reshape(covariance.shape), geometry)
            transform = jnp.fft.fftshift(jnp.fft.fft(averages), axes=-1)
            psd = transform.real - transform.imag
        return psd, jnp.ones(batch, bool)

    def readout(self, geometry: Geometry, dtype: DTypeLike = float) -> Readout:
        """The same estimator as probes and weights, the form that theory and error bars need."""
        probes = geometry.unit_steering(complex_type(dtype))
        normal = normal_matrix(probes, geometry.sensors)
        weights = linalg.inverse(normal + geometry.edge_penalty(normal))
        excess = geometry.channels * self.diagonal(geometry.channels) - 1
        if excess.max() > 0.5:
            # The extra weight goes on what the fit leaves of each channel's power. With times the
            # fit gives all channels the same power, which cancels.
            own = einsum("lk,ak->la", weights, squared(probes) * excess.astype(dtype)[:, None])
            if not geometry.has_times:
                weights -= einsum("la,ak,km->lm", own, squared(probes), weights)
            probes = jnp.hstack([probes, jnp.eye(geometry.channels, dtype=probes.dtype)])
            weights = jnp.hstack([weights, own])
        weights *= geometry.full_density(jnp.ones((), weights.dtype))[:, None]
        return Readout(probes, jnp.where(geometry.is_identifiable, weights, jnp.nan))

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> Readout:
        return self.readout(pattern.as_geometry(), psd.dtype)


class Classic(Linear):
    """The paper's solver, which reads lag zero from the first channel alone."""

    def diagonal(self, channels: int) -> Float[np.ndarray, "channels"]:
        return np.eye(1, channels)[0]


class LeastSquares(Linear):
    """Least squares on the whole covariance. As fast as `Classic`, with a little less variance."""

    designed_as: ClassVar[str] = "ls"
    _fuses: ClassVar[bool] = True

    def diagonal(self, channels: int) -> Float[np.ndarray, "channels"]:
        return np.full(channels, 1 / channels)


class FullRate(LeastSquares):
    """The likelihood's peak if the grid has every channel, and so A is a DFT: the periodogram."""

    def solve(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        psd, converged = super().solve(covariance, pattern, count)
        return jnp.maximum(psd, 0), converged
