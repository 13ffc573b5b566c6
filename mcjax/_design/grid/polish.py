"""The discrete stages of a design. Each yields batches of candidate offsets.

`work` is in the units of `Objective.effort`.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from mcjax._design.grid.constraints import Constraints
from mcjax._design.grid.constructions import constructed_cover
from mcjax._design.grid.elite_set import EliteSet, Offsets, indicator
from mcjax._design.grid.orbits import symmetric_patterns
from mcjax._design.grid.swaps import LagCost, MissingLags
from mcjax._design.grid.tabu import Landscape, tabu_search
from mcjax._design.objectives.objective import CostFunction
from mcjax._support.pytree import static

Members = Int[Array, "channels"]

ROUNDS = 25  # checkpoints in each stage
SHORTLIST = 16  # swaps on which a general objective is evaluated at each step
SAMPLE = 64  # the same, where they are picked at random


def structured(
    rng: np.random.Generator, constraints: Constraints, work: float
) -> Iterator[Offsets]:
    """Patterns from constructions and multipliers, adapted to the constraints."""
    period, channels = constraints.period, constraints.channels
    cover = constructed_cover(period)
    if cover.size <= channels + 1:
        multiples = rng.choice(_units(period), (64, 1)) * cover % period
        yield constraints.adapt(rng, indicator(multiples, period))
    for taken in symmetric_patterns(rng, period, channels, work):
        yield constraints.adapt(rng, np.tile(taken, (4, 1)))


def level_lags(
    rng: np.random.Generator, constraints: Constraints, elite: EliteSet, work: float
) -> Iterator[Offsets]:
    """Tabu search on `Pattern.cost`, from the best of the pool."""
    period, channels = constraints.period, constraints.channels
    each = 5000 + 60 * channels * period + period**2 * (1 + channels / 32)
    walkers = 16 if period <= 128 else 4 if period <= 1024 else 1
    return search_from(rng, LagCost(period), constraints, elite.leaders(walkers), work / each)


def fill_lags(rng: np.random.Generator, constraints: Constraints, work: float) -> Iterator[Offsets]:
    """Tabu search for any identifiable pattern, which is quicker than pricing each by its cost."""
    period, channels = constraints.period, constraints.channels
    each = 3000 + 6 * channels * period * (1 + period // 64)
    starts = constraints.draw(rng, 32 if period <= 256 else 2)
    return search_from(rng, MissingLags(period), constraints, starts, work / each)


def multiples(rng: np.random.Generator, constraints: Constraints, elite: EliteSet) -> Offsets:
    """Copies of the best patterns with their lags permuted, which only white noise ignores."""
    period = constraints.period
    copies = rng.choice(_units(period), (256, 1)) * np.tile(elite.leaders(8), (32, 1)) % period
    return constraints.adapt(rng, indicator(copies, period))


class _Selective(Landscape):
    """An objective that is dear, and so evaluated on only some of the swaps that lose no lag."""

    objective: CostFunction
    period: int = static()
    count: ClassVar[int]

    @abstractmethod
    def promise(self, members: Members, tally: Any) -> Float[Array, "channels period"]: ...

    @abstractmethod
    def cost(self, members: Members) -> Float[Array, ""]: ...

    def swaps(
        self, members: Members, tally: Any, allowed: Bool[Array, "channels period"]
    ) -> Float[Array, "channels period"]:
        allowed &= MissingLags(self.period).swaps(members, None, allowed) == 0
        promise = jnp.where(allowed, self.promise(members, tally), -jnp.inf)
        picks = jax.lax.top_k(promise.ravel(), min(self.count, promise.size))[1]
        slots, entering = jnp.divmod(picks, self.period)
        costs = jax.lax.map(lambda x: self.cost(members.at[x[0]].set(x[1])), (slots, entering))
        costs = costs.astype(jnp.float32)
        costs = jnp.where(allowed[slots, entering] & jnp.isfinite(costs), costs, jnp.inf)
        return jnp.full(allowed.shape, jnp.inf, jnp.float32).at[slots, entering].set(costs)


class Shortlisted(_Selective):
    """For an objective of coset weights, the swaps that its gradient favours."""

    count: ClassVar[int] = SHORTLIST

    def _weights(self, members: Members) -> Float[Array, "period"]:
        return jnp.zeros(self.period, jnp.float32).at[members].set(1)

    def promise(self, members: Members, tally: None) -> Float[Array, "channels period"]:
        slopes = jax.grad(self.objective)(self._weights(members))
        slopes = jnp.nan_to_num(slopes, posinf=1e30, neginf=-1e30)
        return slopes[members, None] - slopes[None]

    def cost(self, members: Members) -> Float[Array, ""]:
        return self.objective(self._weights(members))


class Sampled(_Selective):
    """For an objective of offsets, swaps at random. The tally is the key that picks them."""

    count: ClassVar[int] = SAMPLE

    def tally(self, members: Members) -> PRNGKeyArray:
        return jax.random.key((members**2).sum())

    def update(self, tally: PRNGKeyArray, leaving: Array, entering: Array) -> PRNGKeyArray:
        return jax.random.fold_in(tally, entering)

    def promise(self, members: Members, tally: PRNGKeyArray) -> Float[Array, "channels period"]:
        return jax.random.uniform(tally, (len(members), self.period), jnp.float32)

    def cost(self, members: Members) -> Float[Array, ""]:
        return self.objective(members)


def search_from(
    rng: np.random.Generator,
    landscape: Landscape,
    constraints: Constraints,
    starts: Offsets,
    moves: float,
) -> Iterator[Offsets]:
    # A small problem is done long before its budget is.
    steps = math.ceil(min(moves / len(starts), 2 * constraints.patterns))
    return tabu_search(rng, landscape, starts, constraints.free, steps, ROUNDS)


def _units(period: int) -> Int[np.ndarray, "units"]:
    return np.flatnonzero(np.gcd(np.arange(period), period) == 1)
