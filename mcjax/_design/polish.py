"""The discrete stages of a design. Each yields batches of candidate offsets.

Work is in units of very roughly a nanosecond on one CPU core, but is counted, never timed.
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mcjax._design.constraints import Constraints
from mcjax._design.constructions import constructed_cover
from mcjax._design.descent import Objective
from mcjax._design.orbits import symmetric_patterns
from mcjax._design.pool import Offsets, Pool, indicator
from mcjax._design.swaps import LagCost, MissingLags
from mcjax._design.tabu import Landscape, tabu_search
from mcjax._pytree import static

ROUNDS = 25  # checkpoints in each stage
SHORTLIST = 16  # swaps on which a general objective is evaluated at each step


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
    rng: np.random.Generator, constraints: Constraints, pool: Pool, work: float
) -> Iterator[Offsets]:
    """Tabu search on `Pattern.cost`, from the best of the pool."""
    period, channels = constraints.period, constraints.channels
    each = 5000 + 60 * channels * period + period**2 * (1 + channels / 32)
    walkers = 16 if period <= 128 else 4 if period <= 1024 else 1
    return _search(rng, LagCost(period), constraints, pool.leaders(walkers), work / each)


def fill_lags(rng: np.random.Generator, constraints: Constraints, work: float) -> Iterator[Offsets]:
    """Tabu search for any identifiable pattern, which is quicker than pricing each by its cost."""
    period, channels = constraints.period, constraints.channels
    each = 3000 + 6 * channels * period * (1 + period // 64)
    starts = constraints.draw(rng, 32 if period <= 256 else 2)
    return _search(rng, MissingLags(period), constraints, starts, work / each)


def multiples(rng: np.random.Generator, constraints: Constraints, pool: Pool) -> Offsets:
    """Copies of the best patterns with their lags permuted, which only white noise ignores."""
    period = constraints.period
    copies = rng.choice(_units(period), (256, 1)) * np.tile(pool.leaders(8), (32, 1)) % period
    return constraints.adapt(rng, indicator(copies, period))


def refine(
    rng: np.random.Generator,
    constraints: Constraints,
    pool: Pool,
    objective: Objective,
    evaluations: float,
) -> Iterator[Offsets]:
    """Tabu search on any objective, among identifiable patterns, from the best of the pool."""
    landscape = Shortlisted(objective, constraints.period)
    return _search(rng, landscape, constraints, pool.leaders(4), evaluations / (SHORTLIST + 3))


class Shortlisted(Landscape):
    """Any objective, evaluated on the swaps that its gradient favours and that lose no lag."""

    objective: Objective
    period: int = static()

    def swaps(
        self, members: Int[Array, "channels"], tally: None, allowed: Bool[Array, "channels period"]
    ) -> Float[Array, "channels period"]:
        allowed &= MissingLags(self.period).swaps(members, None, allowed) == 0
        weights = jnp.zeros(self.period, jnp.float32).at[members].set(1)
        slopes = jnp.nan_to_num(jax.grad(self.objective)(weights), posinf=1e30, neginf=-1e30)
        promise = jnp.where(allowed, slopes[members, None] - slopes[None], -jnp.inf)
        picks = jax.lax.top_k(promise.ravel(), min(SHORTLIST, promise.size))[1]
        slots, entering = jnp.divmod(picks, self.period)

        def after(swap: tuple[Int[Array, ""], Int[Array, ""]]) -> Float[Array, ""]:
            return self.objective(weights.at[swap[0]].set(0).at[swap[1]].set(1))

        costs = jax.lax.map(after, (members[slots], entering)).astype(jnp.float32)
        costs = jnp.where(allowed[slots, entering] & jnp.isfinite(costs), costs, jnp.inf)
        return jnp.full(allowed.shape, jnp.inf, jnp.float32).at[slots, entering].set(costs)


def _search(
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
