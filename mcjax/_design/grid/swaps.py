"""The cost of every swap of one channel.

Tabu search (Glover, ORSA J. Computing 1, 1989) swaps one channel at a time. For white noise all
swaps are evaluated at once. Lags d and −d have the same count, so that work is on *distances*, from
1 to L/2. For other objectives only some swaps are evaluated.

Here L is the period.
"""

from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from mcjax._design.grid.tabu import Item, Members, Neighbourhood, SwapCosts, SwapMask
from mcjax._design.objectives.objective import CostFunction
from mcjax._support.pytree import static

PairCounts = Float[Array, "distances period"]

MISSING = 2.5  # the cost of an unseen lag: finite, so that a search can pass through such patterns


def count_cost(counts: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Each lag's part in the cost: `1 / counts`, capped at `MISSING`."""
    return 1 / jnp.maximum(counts, 1 / MISSING)


def distances_from(offsets: Int[Array, "count"], period: int) -> Int[Array, "count period"]:
    """How far round the circle each coset lies from each offset."""
    gap = jnp.abs(offsets[:, None] - jnp.arange(period, dtype=jnp.int32)[None])
    return jnp.minimum(gap, period - gap)


class LagCost(Neighbourhood):
    """`Pattern.cost`. The cache holds what a channel at each coset adds to each lag count."""

    period: int = static()

    @property
    def distances(self) -> Int[np.ndarray, "distances"]:
        return np.arange(1, self.period // 2 + 1, dtype=np.int32)

    def lags_at(self, distance: Int[Array, "*shape"] | np.ndarray) -> Float[Array, "*shape"]:
        """Two lags share each distance, except period / 2, where each pair counts twice."""
        return 2 - (2 * distance == self.period).astype(np.float32)  # type: ignore[return-value]

    def paired_with(self, offset: Item) -> PairCounts:
        """What a channel at each coset adds to each lag count, by pairing with `offset`."""
        distances = self.distances[:, None]
        apart = distances_from(offset[None], self.period)
        return (apart == distances) * (2 / self.lags_at(distances))

    def init_cache(self, members: Members) -> PairCounts:
        empty = jnp.zeros((self.period // 2, self.period), jnp.float32)
        return jax.lax.scan(lambda sum_, c: (sum_ + self.paired_with(c), None), empty, members)[0]

    def update_cache(self, cache: PairCounts, leaving: Item, entering: Item) -> PairCounts:
        return cache - self.paired_with(leaving) + self.paired_with(entering)

    def swaps(self, members: Members, cache: PairCounts, allowed: SwapMask) -> SwapCosts:
        """Remove each member from the lag counts, and then add every coset at once."""
        own = cache.at[:, members].get(mode="promise_in_bounds").T
        without = own.sum(0, keepdims=True) / 2 - own
        # A new channel adds 0, 1 or 2 to each count, so a parabola through those three costs is
        # exact, and the sum over distances becomes two matrix products.
        multiplicity = self.lags_at(self.distances)[None]
        none, one, two = (multiplicity * count_cost(without + n) for n in range(3))
        curvature = (two - 2 * one + none) / 2
        costs = (
            none.sum(1, keepdims=True)
            + jnp.matmul(one - none - curvature, cache, precision="highest")
            + jnp.matmul(curvature, cache**2, precision="highest")
        )
        # Subtract the pair that the new channel would make with the channel it replaces.
        apart = distances_from(members, self.period)
        index = jnp.maximum(apart - 1, 0)
        lags = self.lags_at(apart)
        counted = jnp.take_along_axis(without, index, 1, mode="promise_in_bounds")
        counted += jnp.take_along_axis(cache, index, 0, mode="promise_in_bounds")
        return costs + lags * (count_cost(counted - 2 / lags) - count_cost(counted))


class MissingLags(Neighbourhood):
    """The number of distances that no pair sees, with sets of distances packed into bits."""

    period: int = static()

    def swaps(self, members: Members, cache: None, allowed: SwapMask) -> SwapCosts:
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


class _Selective(Neighbourhood):
    """For an expensive objective: evaluates only `count` of the swaps that leave no lag unseen."""

    objective: CostFunction
    period: int = static()
    count: ClassVar[int]

    @abstractmethod
    def priority(self, members: Members, cache: PyTree) -> SwapCosts:
        """A score for each swap. Those that score highest are evaluated."""

    def weights(self, members: Members) -> Float[Array, "period"]:
        """The pattern in the form that the objective takes."""
        return jnp.zeros(self.period, jnp.float32).at[members].set(1)

    def swaps(self, members: Members, cache: PyTree, allowed: SwapMask) -> SwapCosts:
        def cost(swap: tuple[Array, Item]) -> Float[Array, ""]:
            return self.objective(self.weights(members.at[swap[0]].set(swap[1])))

        allowed &= MissingLags(self.period).swaps(members, None, allowed) == 0
        priority = jnp.where(allowed, self.priority(members, cache), -jnp.inf)
        picks = jax.lax.top_k(priority.ravel(), min(self.count, priority.size))[1]
        slots, entering = jnp.divmod(picks, self.period)
        costs = jax.lax.map(cost, (slots, entering)).astype(jnp.float32)
        costs = jnp.where(allowed[slots, entering] & jnp.isfinite(costs), costs, jnp.inf)
        return jnp.full(allowed.shape, jnp.inf, jnp.float32).at[slots, entering].set(costs)


class Shortlisted(_Selective):
    """Evaluates the swaps that the objective's gradient favours."""

    count: ClassVar[int] = 16

    def priority(self, members: Members, cache: None) -> SwapCosts:
        slopes = jax.grad(self.objective)(self.weights(members))
        slopes = jnp.nan_to_num(slopes, posinf=1e30, neginf=-1e30)
        return slopes[members, None] - slopes[None]


class Sampled(_Selective):
    """Evaluates random swaps, so it needs no gradient. The cache is the key that picks them."""

    count: ClassVar[int] = 64

    def init_cache(self, members: Members) -> PRNGKeyArray:
        return jax.random.key((members**2).sum())

    def update_cache(self, cache: PRNGKeyArray, leaving: Item, entering: Item) -> PRNGKeyArray:
        return jax.random.fold_in(cache, entering)

    def priority(self, members: Members, cache: PRNGKeyArray) -> SwapCosts:
        return jax.random.uniform(cache, (len(members), self.period), jnp.float32)
