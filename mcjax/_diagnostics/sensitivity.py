"""How the likelihood of one bin depends on each channel's level, phase and skew.

A derivative of R in one channel's parameter is e bᴴ + b eᴴ, with e that channel's unit vector. So
no matrix per parameter is ever formed. See "Calibration" in docs/derivations.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._solvers.gaussian import GaussianLikelihood, Shares
from mcjax._support.numerics import einsum, phasor

ChannelErrors = Float[Array, "3 channels"]  # the log of the gain's size, its angle, and the skew
GAIN, PHASE, SKEW = range(3)  # its rows
Frequencies = Float[Array, "columns"]

PRIOR = np.array([0.3, 0.2, 0.3])  # the prior's rms for each row of `ChannelErrors`


class Sensitivity(NamedTuple):
    """The likelihood's gradient in the errors, and their rows of Fisher's matrix."""

    gradient: Float[Array, "errors"]
    fisher: Float[Array, "errors errors"]
    coupling: Float[Array, "columns errors"]  # Fisher's entries between shares and errors


def with_errors(
    likelihood: GaussianLikelihood, errors: ChannelErrors, frequencies: Frequencies
) -> GaussianLikelihood:
    """The likelihood with these gain, phase and skew errors applied to its steering vectors."""
    level, angle, skew = errors
    turns = angle[:, None] / (2 * jnp.pi) + jnp.outer(skew, frequencies)
    return likelihood._replace(vectors=likelihood.vectors * jnp.exp(level)[:, None] * phasor(turns))


def sensitivity(
    likelihood: GaussianLikelihood, shares: Shares, frequencies: Frequencies
) -> Sensitivity:
    """The derivatives of one bin's likelihood in the channel errors, at `shares`."""
    white, ones = likelihood.whiten(shares), jnp.ones_like(frequencies)
    rates = jnp.stack([ones, 1j * ones, 2j * jnp.pi * frequencies]) * shares[None]
    # e and b of every parameter, whitened
    e = jnp.tile(white.matrix, 3)
    b = einsum("bk,iak->bia", white.vectors, (rates[:, None] * likelihood.vectors[None]).conj())
    b = b.reshape(e.shape)
    residual = jnp.eye(len(e), dtype=e.dtype) - white.apply(likelihood.data)
    mixed = _inner(b, e)
    return Sensitivity(
        2 * (b.conj() * einsum("ab,bi->ai", residual, e)).real.sum(0),
        2 * (mixed * mixed.T + _inner(b, b) * _inner(e, e).T).real,
        2 * (_inner(white.vectors, e) * _inner(white.vectors, b).conj()).real,
    )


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
