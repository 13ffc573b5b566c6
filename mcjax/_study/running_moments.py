"""Running moments that merge stably (Chan, Golub and LeVeque; Pébay)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from mcjax._support.checks import array_module, is_traced
from mcjax._support.numerics import einsum, or_one, root

Values = Float[Array, "*shape"]
MOST_COVARIANCES = 1024  # the most bins of a user's estimator whose covariance matrix is kept


class RunningMoments(NamedTuple):
    """The first four moments of some trials' values, in a form that merges with those of others.

    `second` and `cross` are central moments, divided by the count. The third and fourth are kept as
    skewness and kurtosis, since raw fourth powers of a density soon leave float32's range.
    """

    count: Float[Array, ""]  # type: ignore[assignment]
    mean: Values
    second: Values
    skewness: Values
    kurtosis: Values
    cross: Float[Array, "n n"] | None

    @property
    def variance(self) -> Values:
        return self.second * self._each(self.count / (self.count - 1), self.second)

    @property
    def stderr(self) -> Values:
        return (self.variance / self._each(self.count, self.mean)) ** 0.5

    @staticmethod
    def _each(count: Array, like: Array) -> Array:
        """A count, shaped to broadcast also when the tally came out of `vmap`."""
        return count.reshape(count.shape + (1,) * (like.ndim - count.ndim))

    def merge(self, other: "RunningMoments") -> "RunningMoments":
        """The moments of both sets of trials together. Concrete ones are merged by NumPy."""
        xp = array_module(self, other)
        count = self.count + other.count
        shares = self.count / xp.maximum(count, 1), other.count / xp.maximum(count, 1)
        gap = other.mean - self.mean
        second = shares[0] * self.second + shares[1] * other.second + shares[0] * shares[1] * gap**2
        cross = None
        if self.cross is not None and other.cross is not None:
            cross = shares[0] * self.cross + shares[1] * other.cross
            cross += shares[0] * shares[1] * xp.outer(gap, gap)

        # The whole is a mixture of the two parts, each shifted from its mean.
        deviation = or_one(root(second))
        deviation = deviation if xp is np else jax.lax.stop_gradient(deviation)
        skewness = kurtosis = xp.zeros_like(gap)
        for part, share, shift in ((self, shares[0], -shares[1]), (other, shares[1], shares[0])):
            s = root(part.second) / deviation
            d = xp.where(share > 0, shift * gap / deviation, 0)
            third, fourth = part.skewness * s**3, part.kurtosis * s**4
            skewness = skewness + share * (third + 3 * d * s**2 + d**3)
            kurtosis = kurtosis + share * (fourth + 4 * d * third + 6 * (d * s) ** 2 + d**4)
        return RunningMoments(count, self.mean + shares[1] * gap, second, skewness, kurtosis, cross)

    def __repr__(self) -> str:
        return f"RunningMoments(mean={self.mean}, stderr={self.stderr})"


def moments_of(
    values: Float[Array, "trials *shape"], wanted: Bool[Array, "trials"], cross: bool = False
) -> RunningMoments:
    count = wanted.sum(dtype=values.dtype)
    wanted = RunningMoments._each(wanted, values)
    share = 1 / or_one(count)
    mean = jnp.where(wanted, values, 0).sum(0) * share
    centred = jnp.where(wanted, values - mean[None], 0)
    second = (centred**2).sum(0) * share
    standard = jax.lax.stop_gradient(centred / or_one(root(second))[None])
    products = einsum("tl,tm->lm", centred, centred) * share if cross else None
    skewness, kurtosis = ((standard**order).sum(0) * share for order in (3, 4))
    return RunningMoments(count, mean, second, skewness, kurtosis, products)


class Totals(NamedTuple):
    """All that is kept of one estimator's trials so far."""

    estimate: RunningMoments  # of each trial's densities, less its scene if that varies
    truth: RunningMoments | None  # of the steady part of the truth; None if that is known
    statistic: RunningMoments | None
    unconverged: Int[Array, ""]
    scene: RunningMoments | None = None  # None unless it varies


def merge(mine: PyTree, theirs: PyTree) -> PyTree:
    """Pool two trees of running moments and counts."""

    def has_moments(node: object) -> bool:
        return isinstance(node, RunningMoments)

    def both(a: PyTree, b: PyTree) -> PyTree:
        return a.merge(b) if has_moments(a) else a + b

    if is_traced((mine, theirs)):
        return jax.tree.map(both, mine, theirs, is_leaf=has_moments)
    with np.errstate(all="ignore"):  # a study reports what overflows, once it has ended
        return jax.tree.map(both, *jax.device_get((mine, theirs)), is_leaf=has_moments)
