"""Pricing every swap of one channel at once, for far less than pricing each in turn.

Lags d and -d have the same count, so the work is on distances, from 1 to period // 2.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from mcjax._design.grid.tabu import Landscape
from mcjax._support.pytree import static

MISSING = 2.5  # the price of an unseen lag: enough to repel a walker, too little to wall it in


def price(counts: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 1 / jnp.maximum(counts, 1 / MISSING)


def distances_from(offsets: Int[Array, "count"], period: int) -> Int[Array, "count period"]:
    """How far round the circle each coset lies from each offset."""
    gap = jnp.abs(offsets[:, None] - jnp.arange(period, dtype=jnp.int32)[None])
    return jnp.minimum(gap, period - gap)


class LagCost(Landscape):
    """`Pattern.cost`. The tally holds what a channel at each coset adds to each lag count."""

    period: int = static()

    @property
    def distances(self) -> Int[np.ndarray, "distances"]:
        return np.arange(1, self.period // 2 + 1, dtype=np.int32)

    def lags_at(self, distance: Int[Array, "*shape"] | np.ndarray) -> Float[Array, "*shape"]:
        """Two lags share each distance, except period / 2, where each pair counts twice."""
        return 2 - (2 * distance == self.period).astype(np.float32)  # type: ignore[return-value]

    def paired_with(self, offset: Int[Array, ""]) -> Float[Array, "distances period"]:
        distances = self.distances[:, None]
        apart = distances_from(offset[None], self.period)
        return (apart == distances) * (2 / self.lags_at(distances))

    def tally(self, members: Int[Array, "channels"]) -> Float[Array, "distances period"]:
        empty = jnp.zeros((self.period // 2, self.period), jnp.float32)
        return jax.lax.scan(lambda sum_, c: (sum_ + self.paired_with(c), None), empty, members)[0]

    def update(
        self,
        tally: Float[Array, "distances period"],
        leaving: Int[Array, ""],
        entering: Int[Array, ""],
    ) -> Float[Array, "distances period"]:
        return tally - self.paired_with(leaving) + self.paired_with(entering)

    def swaps(
        self,
        members: Int[Array, "channels"],
        tally: Float[Array, "distances period"],
        allowed: Bool[Array, "channels period"],
    ) -> Float[Array, "channels period"]:
        own = tally.at[:, members].get(mode="promise_in_bounds").T
        without = own.sum(0, keepdims=True) / 2 - own
        # A newcomer adds 0, 1 or 2 to each count, so a parabola through those three prices is
        # exact, and the sum over distances becomes two matrix products.
        none, one, two = (self.lags_at(self.distances)[None] * price(without + n) for n in range(3))
        bend = (two - 2 * one + none) / 2
        costs = (
            none.sum(1, keepdims=True)
            + jnp.matmul(one - none - bend, tally, precision="highest")
            + jnp.matmul(bend, tally**2, precision="highest")
        )
        # Take back the pair that the newcomer would make with the channel it replaces.
        apart = distances_from(members, self.period)
        index, lags = jnp.maximum(apart - 1, 0), self.lags_at(apart)
        counted = jnp.take_along_axis(without, index, 1, mode="promise_in_bounds")
        counted += jnp.take_along_axis(tally, index, 0, mode="promise_in_bounds")
        return costs + lags * (price(counted - 2 / lags) - price(counted))


class MissingLags(Landscape):
    """The number of distances that no pair sees, with sets of distances packed into bits."""

    period: int = static()

    def swaps(
        self, members: Int[Array, "channels"], tally: None, allowed: Bool[Array, "channels period"]
    ) -> Float[Array, "channels period"]:
        bits = self._singletons(distances_from(members, self.period))
        # At most two channels lie at one distance from a coset, so XOR finds the lone ones.
        reached = jnp.bitwise_or.reduce(bits, axis=1, keepdims=True)
        lone = jnp.bitwise_xor.reduce(bits, axis=1, keepdims=True)
        gained = reached & ~(lone & bits)
        others = members[:, None] != members[None]
        kept = jnp.bitwise_or.reduce(gained[:, :, members] * others[None], axis=2, keepdims=True)
        seen = jax.lax.population_count(kept | gained).astype(jnp.float32)
        return self.period // 2 - sum(seen, jnp.float32(0))

    def _singletons(
        self, distances: Int[Array, "channels period"]
    ) -> UInt32[Array, "words channels period"]:
        """Each distance as a set of one, and distance 0 as the empty set."""
        words = jnp.arange((self.period // 2 + 31) // 32, dtype=jnp.int32)[:, None, None]
        word, bit = (distances - 1) >> 5, (distances - 1) & 31
        return (word[None] == words).astype(jnp.uint32) << bit.astype(jnp.uint32)[None]
