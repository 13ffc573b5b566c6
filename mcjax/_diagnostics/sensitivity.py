"""The likelihood's slope in each channel's errors. See "Calibration" in docs/derivations.md."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._solvers.base import Covariance
from mcjax._solvers.gaussian import GaussianLikelihood, Shares, Whitened
from mcjax._support.numerics import einsum, phasor

ChannelErrors = Float[Array, "4 channels"]  # the log of the gain's size, its angle, skew and noise
GAIN, PHASE, SKEW, NOISE = range(4)  # its rows

PRIOR = np.array([0.3, 0.2, 0.3, 1.0])  # the prior's rms for each row of `ChannelErrors`


class BinScales(NamedTuple):
    """What turns a skew into phases, and a noise into power, in one bin of unit power."""

    frequencies: Float[Array, "columns"]
    noise_unit: Float[Array, ""]  # noise is counted in the median bin's power; see `median_power`


def median_power(covariances: Complex[Array, "bins channels channels"]) -> Float[Array, ""]:
    return jnp.median(abs(einsum("kaa->k", covariances))) / covariances.shape[-1]


class Sensitivity(NamedTuple):
    gradient: Float[Array, "errors"]
    fisher: Float[Array, "errors errors"]
    coupling: Float[Array, "columns errors"]  # Fisher's entries between shares and errors


def with_errors(
    likelihood: GaussianLikelihood, errors: ChannelErrors, scales: BinScales
) -> GaussianLikelihood:
    level, angle, skew, noise = errors
    turns = angle[:, None] / (2 * jnp.pi) + jnp.outer(skew, scales.frequencies)
    vectors = likelihood.vectors * jnp.exp(level)[:, None] * phasor(turns)
    return likelihood._replace(vectors=vectors, noise=likelihood.noise + noise * scales.noise_unit)


@jax.jit  # traced once, though both functions below call it
def _derivatives(
    likelihood: GaussianLikelihood, shares: Shares, scales: BinScales
) -> tuple[Whitened, Complex[Array, "channels errors"], Complex[Array, "channels errors"]]:
    """The whitening at `shares`, and the whitened e and b of every error."""
    white, ones = likelihood.whiten(shares), jnp.ones_like(scales.frequencies)
    rates = jnp.stack([ones, 1j * ones, 2j * jnp.pi * scales.frequencies]) * shares[None]
    b = einsum("bk,iak->bia", white.vectors, (rates[:, None] * likelihood.vectors[None]).conj())
    b = jnp.hstack([b.reshape(len(b), -1), white.matrix * scales.noise_unit / 2])
    return white, jnp.tile(white.matrix, len(PRIOR)), b


def sensitivity(likelihood: GaussianLikelihood, shares: Shares, scales: BinScales) -> Sensitivity:
    white, e, b = _derivatives(likelihood, shares, scales)
    residual = jnp.eye(len(e), dtype=e.dtype) - white.apply(likelihood.data)
    mixed = _inner(b, e)
    return Sensitivity(
        2 * (b.conj() * einsum("ab,bi->ai", residual, e)).real.sum(0),
        2 * (mixed * mixed.T + _inner(b, b) * _inner(e, e).T).real,
        2 * (_inner(white.vectors, e) * _inner(white.vectors, b).conj()).real,
    )


def gradient_changes(
    likelihood: GaussianLikelihood, shares: Shares, scales: BinScales, changes: Covariance
) -> tuple[Float[Array, "n errors"], Float[Array, "n columns"]]:
    """How the gradients in the errors and in the shares move with each of n changes to the data."""
    white, e, b = _derivatives(likelihood, shares, scales)
    left, right = jnp.hstack([2 * b, white.vectors]), jnp.hstack([e, white.vectors])
    moved = einsum("nab,bi->nai", jax.vmap(white.apply)(changes), right)
    both = -(left.conj()[None] * moved).real.sum(1)
    return both[:, : e.shape[1]], both[:, e.shape[1] :]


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
    units = jnp.diagonal(curvature) ** -0.5
    ridge = damping * jnp.eye(len(units), dtype=units.dtype)
    system = units[:, None] * curvature * units[None] + ridge
    sides = units[:, None] * jnp.column_stack([gradient, found.coupling])
    solved = units[:, None] * cho_solve((jnp.linalg.cholesky(system), True), sides)
    taken = einsum("ki,kj->ij", found.coupling, solved)
    reduced = Sensitivity(found.gradient - taken[:, 0], found.fisher - taken[:, 1:], solved[:, 1:])
    return reduced, -solved[:, 0]


def _inner(left: Complex[Array, "channels m"], right: Complex[Array, "channels n"]) -> Array:
    return einsum("ai,aj->ij", left.conj(), right)
