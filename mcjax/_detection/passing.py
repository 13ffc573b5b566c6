"""The share of some trials' scores that pass each of many thresholds, by sorting the scores.

Comparing every score with every threshold would take longer than drawing most trials.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcjax._support.numerics import or_one

Scores = Float[Array, "trials scores"]
Thresholds = Float[Array, "thresholds"]


class Rate(NamedTuple):
    """The mean and the variance over the trials of each one's part in a rate."""

    mean: Thresholds
    variance: Thresholds


class Counter(NamedTuple):
    thresholds: Thresholds
    wanted: Bool[Array, "trials"]
    weights: Float[Array, "trials"]

    def passing(self, scores: Scores, counted: Bool[Array, "trials scores"]) -> Rate:
        """A trial's part is its weight, times the share of its `counted` scores that pass."""
        falling = -jnp.sort(jnp.where(counted, -scores, jnp.inf))
        ranks = jnp.arange(scores.shape[1], dtype=scores.dtype)[None]
        counts = counted.sum(1, dtype=scores.dtype, keepdims=True)
        is_counted = (ranks < counts).astype(scores.dtype)
        # What each score adds to the share and to its square, as a falling threshold reaches it
        steps = is_counted / counts, is_counted * (2 * ranks + 1) / counts**2

        order = jnp.argsort(-falling.ravel())
        passed = jnp.searchsorted(-falling.ravel()[order], -self.thresholds.astype(scores.dtype))

        def mean(steps: Scores, weights: Float[Array, "trials"]) -> Thresholds:
            weighted = jnp.where(self.wanted[:, None], steps * weights[:, None], 0)
            sums = jnp.append(0, weighted.ravel()[order].cumsum())
            # As a share of the whole, so that rounding cannot keep a rate from reaching one
            return sums[passed] / or_one(sums[-1]) * weights.mean(where=self.wanted)

        first, second = mean(steps[0], self.weights), mean(steps[1], self.weights**2)
        return Rate(first, jnp.maximum(second - first**2, 0))

    def between(self, low: Float[Array, "trials"], high: Float[Array, "trials"]) -> Rate:
        """How often a threshold lets `high` pass, and not `low`."""
        every = jnp.ones((len(low), 1), bool)
        ends = high, jnp.minimum(low, high)
        above, both = (self.passing(end[:, None], every).mean for end in ends)
        rate = jnp.clip(above - both, 0, 1)
        return Rate(rate, rate * (1 - rate))
