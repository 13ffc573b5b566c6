"""The likelihood's slope in each channel's errors.

A parameter of channel a multiplies row a of A by 1, j or 2πjf, so its derivative of R is
e bᴴ + b eᴴ, with e the channel's unit vector. Its noise has the same form, with b = e/2. In
coordinates where R = I, two such parameters have the Fisher entry 2
Re[(bᴴe′)(b′ᴴe) + (bᴴb′)(e′ᴴe)], and one has 2 Re[(vᴴe)(bᴴv)] with the density at column v. The bins
meet only in the 4q errors, so a Schur complement removes each bin's densities, and its inverse is
the errors' covariance.

Here q is the number of channels.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._estimate.solvers.base import Covariance
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._estimate.solvers.gaussian import GaussianLikelihood, Shares, Whitened, damped_solve
from mcjax._support.numerics import einsum, or_one, phasor, scaled

ChannelErrors = Float[Array, "4 channels"]  # the log of the gain's size, its angle, skew and noise
GAIN, PHASE, SKEW, NOISE = range(4)  # its rows
ErrorVectors = Complex[Array, "channels errors"]

PRIOR = np.array([0.3, 0.2, 0.3, 1.0])  # the prior's rms for each row of `ChannelErrors`


def median_power(covariances: Complex[Array, "bins channels channels"]) -> Float[Array, ""]:
    return jnp.median(abs(einsum("kaa->k", covariances))) / covariances.shape[-1]


class Sensitivity(NamedTuple):
    gradient: Float[Array, "errors"]
    fisher: Float[Array, "errors errors"]
    coupling: Float[Array, "columns errors"]  # Fisher's entries between shares and errors


class Observation(NamedTuple):
    """One bin at unit power, as evidence of the channels' errors. Calibration stacks many."""

    likelihood: GaussianLikelihood
    frequencies: Float[Array, "columns"]  # which turn a skew into phases
    noise_unit: Float[Array, ""]  # the power of a noise of one; see `median_power`
    scatter: Complex[Array, "groups channels channels"]  # `BinCovariances.scatter`, scaled
    count: Float[Array, ""]  # type: ignore[assignment]
    redundancy: Float[Array, ""]

    @classmethod
    def of(
        cls, bins: BinCovariances, covariance: Covariance, scatter: Covariance, index: Array
    ) -> tuple[Self, Float[Array, ""]]:
        """Bin `index`, with noise counted in the samples' own units, and the bin's power."""
        likelihood, power = bins.likelihood(covariance, index)
        unit = 1 / or_one(power)
        frequencies = _skew_frequencies(bins, index)
        scatter = scaled(scatter, unit)
        return cls(likelihood, frequencies, unit, scatter, bins.count, bins.redundancy), power

    def with_errors(self, errors: ChannelErrors) -> Self:
        """The likelihood of a board that has these errors."""
        level, angle, skew, noise = errors
        turns = angle[:, None] / (2 * jnp.pi) + jnp.outer(skew, self.frequencies)
        vectors = self.likelihood.vectors * jnp.exp(level)[:, None] * phasor(turns)
        noise = self.likelihood.noise + noise * self.noise_unit
        return self._replace(likelihood=self.likelihood._replace(vectors=vectors, noise=noise))

    def sensitivity(self, shares: Shares) -> Sensitivity:
        """The derivatives of one bin's likelihood in the channel errors, at `shares`."""
        white, e, b = self._derivatives(shares)
        residual = jnp.eye(len(e), dtype=e.dtype) - white.apply(self.likelihood.data)
        mixed = _inner(b, e)
        return Sensitivity(
            2 * (b.conj() * einsum("ab,bi->ai", residual, e)).real.sum(0),
            2 * (mixed * mixed.T + _inner(b, b) * _inner(e, e).T).real,
            2 * (_inner(white.vectors, e) * _inner(white.vectors, b).conj()).real,
        )

    def gradient_scatter(self, shares: Shares, coupling: Array) -> Float[Array, "groups errors"]:
        """Each group's part in the sampling error of the gradient that `eliminate` leaves."""
        white, e, b = self._derivatives(shares)
        left, right = jnp.hstack([2 * b, white.vectors]), jnp.hstack([e, white.vectors])
        moved = einsum("gab,bi->gai", jax.vmap(white.apply)(self.scatter), right)
        in_errors, in_shares = jnp.split(-(left.conj()[None] * moved).real.sum(1), [e.shape[1]], 1)
        return in_errors - einsum("gk,ki->gi", in_shares, coupling)

    @jax.jit  # traced once, though both methods above call it
    def _derivatives(self, shares: Shares) -> tuple[Whitened, ErrorVectors, ErrorVectors]:
        """The whitening at `shares`, and the whitened e and b of every error."""
        white = self.likelihood.whiten(shares)
        ones = jnp.ones_like(self.frequencies)
        rates = jnp.stack([ones, 1j * ones, 2j * jnp.pi * self.frequencies]) * shares[None]
        rows = (rates[:, None] * self.likelihood.vectors[None]).conj()
        b = einsum("bk,iak->bia", white.vectors, rows)
        b = jnp.hstack([b.reshape(len(b), -1), white.matrix * self.noise_unit / 2])
        return white, jnp.tile(white.matrix, len(PRIOR)), b


def _skew_frequencies(bins: BinCovariances, index: Array) -> Float[Array, "columns"]:
    """The frequencies that alias into bin `index`. For a matrix, which has no skew, zeros."""
    geometry = bins.geometry
    segments = jnp.arange(geometry.period + geometry.is_split, dtype=bins.centres.dtype)
    found = (bins.centres[index] + segments - geometry.period // 2) / geometry.period
    if geometry.on_grid:
        return found - (found >= 0.5)
    return found if geometry.has_times else jnp.zeros_like(found)


def eliminate(
    found: Sensitivity,
    gradient: Shares,
    curvature: Float[Array, "columns columns"],
    damping: ArrayLike,
) -> tuple[Sensitivity, Shares]:
    """Eliminate the shares from a Newton step, by a Schur complement.

    `gradient` and `curvature` are in the shares. Returns the reduced `Sensitivity`, and the shares'
    step if the errors stay fixed. If the errors move by d, subtract the reduced `coupling` times d
    from that step.
    """
    sides = jnp.column_stack([gradient, found.coupling])
    solved = damped_solve(curvature, jnp.diagonal(curvature), sides, damping)
    taken = einsum("ki,kj->ij", found.coupling, solved)
    reduced = Sensitivity(found.gradient - taken[:, 0], found.fisher - taken[:, 1:], solved[:, 1:])
    return reduced, -solved[:, 0]


def _inner(left: Complex[Array, "channels m"], right: Complex[Array, "channels n"]) -> Array:
    return einsum("ai,aj->ij", left.conj(), right)
