"""The interface of a solver.

Aligned channels have covariance R = A diag(psd) Aᴴ / period, with A the pattern's steering matrix
and psd the density of each segment at fs = 1. A solver inverts this for an estimate of R.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._numerics import einsum, map_batch, nonzero, scaled
from mcjax._pytree import Pytree
from mcjax.pattern import Pattern

Covariance = Complex[Array, "*batch channels channels"]
Solution = tuple[Float[Array, "*batch period"], Bool[Array, "*batch"]]


class Readout(NamedTuple):
    """A linear estimator, as `weights` on the power vᴴ R v that each of `probes` v picks up."""

    probes: Complex[Array, "channels probes"]
    weights: Float[Array, "period probes"]

    def __call__(self, covariance: Covariance) -> Float[Array, "*batch period"]:
        return einsum("lk,...k->...l", self.weights, probed(covariance, self.probes).real)


def probed(
    covariance: Covariance, probes: Complex[Array, "channels probes"]
) -> Complex[Array, "*batch probes"]:
    """vᴴ R v for each probe v."""
    return (probes.conj() * einsum("...ab,bk->...ak", covariance, probes)).sum(-2)


def dense_memory(pattern: Pattern) -> int:
    """Bytes for the period-by-period matrices of one Newton descent, or one set of error bars."""
    return 128 * pattern.period**2


class Solver(Pytree, ABC):
    """A way from the covariance of the aligned channels to the density of each segment.

    Subclass it for a solver of your own, with its parameters as annotated fields. Define `solve`,
    and `linearize` too if you want standard errors. docs/extending.md has an example.
    """

    is_linear: ClassVar[bool] = True  # only linear solvers have exact theory, and need every lag
    sees_floor: ClassVar[bool] = False  # so free of leakage that rounding limits its dynamic range

    @abstractmethod
    def solve(self, covariance: Covariance, pattern: Pattern, count: ArrayLike) -> Solution:
        """The densities, and whether they converged, from an average of `count` snapshots."""

    def linearize(self, psd: Float[Array, "period"], pattern: Pattern) -> tuple[Array, Array]:
        """The linear estimator whose errors match this solver's, near a `psd` of mean one.

        Returns `probes, weights`, such that segment l reads Σ weights[l, k] vᴴ R v over the columns
        v = probes[:, k].
        """
        raise ValueError(f"{type(self).__name__} has no linearize method, which uncertainty needs")


class Iterative(Solver):
    """A solver that works on one covariance at a time, scaled to unit power."""

    is_linear: ClassVar[bool] = False

    @abstractmethod
    def _shares(self, covariance: Covariance, pattern: Pattern, count: ArrayLike) -> Solution:
        """Each segment's share of the power."""

    def solve(self, covariance: Covariance, pattern: Pattern, count: ArrayLike) -> Solution:
        def solve_one(covariance: Covariance) -> Solution:
            power = jax.lax.stop_gradient(jnp.diagonal(covariance).real.mean())
            usable = pattern.is_valid & jnp.isfinite(covariance).all()
            white = jnp.eye(pattern.channels, dtype=covariance.dtype)
            shares, converged = self._shares(
                jnp.where(usable & (power > 0), scaled(covariance, 1 / nonzero(power)), white),
                pattern,
                count,
            )
            return jnp.where(usable, shares * pattern.period * power, jnp.nan), converged & usable

        return map_batch(solve_one, covariance.shape[:-2], covariance, memory=dense_memory(pattern))
