"""The interface of a solver.

Aligned channels have covariance R = A diag(psd) Aᴴ / period, with A the pattern's steering matrix
and psd the density of each segment at fs = 1. A solver inverts this for an estimate of R.
A board's gain, dc and noise have been taken out of that, and its skew is in A.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._numerics import einsum, map_batch, nonzero, scaled
from mcjax._pytree import Pytree
from mcjax._timing import Geometry, own_noise, scale_noise
from mcjax.hardware import Board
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
    seen = einsum("...ab,bk->...ak", covariance, probes)
    return (jax.lax.broadcast_to_rank(probes.conj(), seen.ndim) * seen).sum(-2)


def dense_memory(pattern: Geometry | Board) -> int:
    """Bytes for the period-by-period matrices of one Newton descent, or one set of error bars."""
    return 128 * pattern.period**2


class Solver(Pytree, ABC):
    """The base of solvers, which turn the aligned channels' covariance into segment densities.

    Subclass it for a solver of your own, with its parameters as annotated fields. Define `solve`,
    and `linearize` too if you want standard errors. See "A solver" in docs/extending.md.

    Attributes:
        is_linear: Set it false to accept patterns that miss lags.
        splits: Set it true if `solve` gives a density for every column of `pattern.steering()`,
            which for a skewed board may have one more than the period.

    Examples:
        >>> class Beamformer(mc.Solver):
        ...     def solve(self, covariance, pattern, count):
        ...         steering = pattern.steering()
        ...         power = jnp.einsum("ak,...ab,bk->...k", steering.conj(), covariance, steering)
        ...         return power.real / pattern.channels, jnp.ones(power.shape[:-1], bool)
        >>> print(Beamformer().solve(np.eye(3), mc.Pattern(7, [0, 1, 3]), 100)[0].round(3))
        [1. 1. 1. 1. 1. 1. 1.]
    """

    is_linear: ClassVar[bool] = True  # only linear solvers have exact theory, and need every lag
    sees_floor: ClassVar[bool] = False  # so free of leakage that rounding limits its dynamic range
    splits: ClassVar[bool] = False  # it solves for every column of `pattern.steering()`

    @abstractmethod
    def solve(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        """Find the densities p, at `fs=1`, for which the covariance is A diag(p) Aᴴ / period.

        Args:
            covariance: That of the aligned channels, shaped (..., channels, channels). A board's
                gain, dc and noise are already out of it.
            pattern: The sampler. A is `pattern.steering()`.
            count: How many snapshots the covariance averages.

        Returns:
            The densities in ascending frequency, shaped (..., period), and whether each
                covariance's solution converged, shaped (...).
        """

    def is_dense(self, pattern: Geometry | Board) -> bool:
        """Whether it holds period-by-period matrices."""
        return not (self.is_linear and isinstance(pattern, Pattern))

    def _check(self, pattern: Board) -> None:
        """Say, before any work, if it cannot do with `pattern` what it was asked to."""

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> tuple[Array, Array]:
        """The linear estimator whose errors match this solver's, near a `psd` of mean one.

        Returns:
            `probes, weights`, such that segment `l` reads the sum of `weights[l, k]` vᴴ R v over
                the columns v = `probes[:, k]`, where R is the covariance.
        """
        raise ValueError(f"{type(self).__name__} has no linearize method, which uncertainty needs")


def densities(solver: Solver, covariance: Covariance, pattern: Geometry, count: Any) -> Solution:
    """`solve`, for a covariance that still holds the channels' own noise. One entry a column."""
    psd, converged = solver.solve(signal_of(covariance, pattern), pattern, count)
    if isinstance(pattern, Pattern):
        return psd, converged
    return jnp.where(pattern.is_valid, psd, jnp.nan), converged


def signal_of(covariance: Covariance, pattern: Geometry) -> Covariance:
    """Without the channels' own noise."""
    if isinstance(pattern, Pattern):
        return covariance
    noise = jnp.diag(own_noise(pattern, covariance.dtype))
    return covariance - jax.lax.broadcast_to_rank(noise, covariance.ndim)


def at_unit_power(signal: Covariance, pattern: Geometry) -> tuple[Covariance, Geometry, Array]:
    """One problem over its power, and that power: NaN if it is unusable. White noise stands in for
    such a covariance, and for one of zeros."""
    powers = jnp.diagonal(signal).real + own_noise(pattern, signal.dtype)
    power = jax.lax.stop_gradient(powers.mean())
    usable = pattern.is_valid & jnp.isfinite(signal).all()
    white = jnp.eye(pattern.channels, dtype=signal.dtype)
    return (
        jnp.where(usable & (power > 0), scaled(signal, 1 / nonzero(power)), white),
        scale_noise(pattern, 1 / nonzero(power)),
        jnp.where(usable, power, jnp.nan),
    )


class Iterative(Solver):
    """A solver that works on one covariance at a time, and gives no negative density."""

    is_linear: ClassVar[bool] = False
    splits: ClassVar[bool] = True

    @abstractmethod
    def _shares(self, covariance: Covariance, pattern: Geometry) -> Solution:
        """Each segment's share of a covariance of unit power."""

    def _solve_one(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        covariance, pattern, power = at_unit_power(covariance, pattern)
        shares, converged = self._shares(covariance, pattern)
        return shares * pattern.period * power, converged & ~jnp.isnan(power)

    def solve(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        one = partial(self._solve_one, pattern=pattern, count=count)
        return map_batch(one, covariance.shape[:-2], covariance, memory=dense_memory(pattern))
