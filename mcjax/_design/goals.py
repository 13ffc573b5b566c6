"""What a design on the grid minimises, and the discrete search for it."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from mcjax._design import polish as stages
from mcjax._design.constraints import Constraints
from mcjax._design.cost import autocorrelation, cost_bound, reciprocal
from mcjax._design.descent import Objective
from mcjax._design.family import Family
from mcjax._design.pool import Offsets, Pool, indicator
from mcjax._design.prediction import cost, relaxed_bound
from mcjax._design.request import Request
from mcjax._design.scene import Scene, scenes_cost
from mcjax._design.tabu import Landscape
from mcjax._program import Program, trace
from mcjax._pytree import Pytree, static
from mcjax.pattern import Pattern

# The work of each stage at budget 1, in the units of `polish`.
ORBIT_WORK = 8e8
TABU_WORK = 2.5e9
COVER_WORK = 5e9
GENERAL_WORK = 3e9  # each of descent and polish, for a scene or a user's objective
LIKELIHOOD_WORK = 8e9  # its landscape is far rougher

SOFT_FLOOR = 0.5  # in a descent, a steeper price on missing lags would drown every other slope
BATCH = 8  # patterns scored by one compiled call


class Goal(NamedTuple):
    smooth: Objective  # what the descent follows
    exact: Objective | None  # what ranks patterns, if not `Pattern.cost`
    bound: float | None
    effort: float  # the work of one evaluation of `smooth`
    unit: float = 1.0  # turns `exact` and `bound` into the costs reported
    landscape: Landscape | None = None  # how the polish prices swaps, for `exact`
    moves: float = 0  # and how many it makes

    def is_met(self, pool: Pool) -> bool:
        return self.bound is not None and pool.costs.min(initial=np.inf) <= self.bound * (1 + 1e-12)

    def collect(self, pool: Pool, batches: Iterable[Offsets]) -> Pool:
        """Merge batches into the pool, and ask for no more once the bound is met."""
        score = None if self.exact is None else partial(_score, self.exact, pool.period)
        for batch in () if self.is_met(pool) else batches:
            pool = pool.merge(batch, score)
            if self.is_met(pool):
                break
        return pool

    def polish(
        self, rng: np.random.Generator, constraints: Constraints, pool: Pool, budget: float
    ) -> Pool:
        if self.landscape is None:
            return _polish_white(rng, constraints, pool, budget)
        # Good patterns for white noise are identifiable, and cheap to find.
        plain = Pool.empty(constraints.period, constraints.channels)
        plain = _polish_white(rng, constraints, plain, budget / 3)
        pool = self.collect(pool, [plain.offsets, stages.multiples(rng, constraints, plain)])
        moves = budget * self.moves
        return self.collect(pool, stages.refine(rng, constraints, pool, self.landscape, moves))


def goal_of(period: int, channels: int, request: Request | None, objective: Any) -> Goal:
    if request is None and objective is None:
        return _white(period, channels)
    if request is None:
        # The descent is in float32, and patterns are scored at JAX's own precision.
        types = {"float32", jnp.result_type(float).name}
        programs = {name: own_program(objective, period, name, "coset weights") for name in types}
        current = Partial(_by_precision, programs)
        # Its effort is unknown, so assume that of a scene.
        return _by_gradient(Goal(current, current, None, 5000 + 40 * period**2), period)
    family, unit = request.family, float(request.family.unit) ** 2
    scenes = len(family.peaks)
    if family.solver == "ml":
        smooth, exact = Partial(_log_bound, family), _AtOffsets(family, channels)
        landscape = stages.Sampled(Partial(cost, family), period)
        moves = LIKELIHOOD_WORK / request.effort / stages.SAMPLE
        return Goal(smooth, exact, None, scenes * (5000 + 30 * period**3), unit, landscape, moves)
    tables = Scene.of(family)
    smooth = Partial(_log_variance, family, tables._replace(floor=SOFT_FLOOR))
    each = [jax.tree.map(lambda x, n=n: np.asarray(x)[n], tables) for n in range(scenes)]
    bound = float(family.pooled(np.array([scene.bound(channels) for scene in each])))  # type: ignore[arg-type]
    effort = scenes * (5000 + period**2 * (40 + family.real * period))
    goal = Goal(smooth, Partial(scenes_cost, family, tables), bound, effort, unit)
    return _by_gradient(goal, period)


def own_program(objective: Any, size: int, dtype: Any, argument: str) -> Program:
    probe = jax.ShapeDtypeStruct((size,), dtype)
    value = jax.eval_shape(lambda x: objective(x), probe) if callable(objective) else objective
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"objective must map {argument} to one real number, not {value}")
    return trace(objective, probe, derivatives=True)


def white_design(
    rng: np.random.Generator, period: int, channels: int, constraints: Constraints | None = None
) -> Pattern | None:
    """A design for white noise to compare with, if a short search finds one."""
    constraints = constraints or Constraints(channels, *np.zeros((2, period), bool))
    if constraints.patterns == 1:
        offsets = constraints.draw(rng, 1)[0]
    else:
        offsets = _polish_white(rng, constraints, Pool.empty(period, channels), 0.1).offsets[0]
    return pattern if (pattern := Pattern(period, offsets)).is_identifiable else None


def _by_gradient(goal: Goal, period: int) -> Goal:
    moves = GENERAL_WORK / goal.effort / (stages.SHORTLIST + 3)
    return goal._replace(landscape=stages.Shortlisted(goal.exact, period), moves=moves)  # type: ignore[arg-type]


def _white(period: int, channels: int) -> Goal:
    return Goal(Partial(_soft_cost), None, cost_bound(period, channels), 120 * period)


def _polish_white(
    rng: np.random.Generator, constraints: Constraints, pool: Pool, budget: float
) -> Pool:
    goal = _white(constraints.period, constraints.channels)
    pool = pool.merge(constraints.draw(rng, 16))
    pool = goal.collect(pool, stages.structured(rng, constraints, budget * ORBIT_WORK))
    pool = goal.collect(pool, stages.level_lags(rng, constraints, pool, budget * TABU_WORK))
    if np.isinf(pool.costs[0]):
        for batch in stages.fill_lags(rng, constraints, budget * COVER_WORK):
            pool = pool.merge(batch)
            if np.isfinite(pool.costs[0]):
                break
    return pool


class _AtOffsets(Pytree):
    """The bound at 0/1 weights, from the channels alone."""

    family: Family
    channels: int = static()

    def __call__(self, weights: Float[Array, "period"]) -> Float[Array, ""]:
        return cost(self.family, jax.lax.top_k(weights, self.channels)[1])


def _soft_cost(weights: Float[Array, "period"]) -> Float[Array, ""]:
    return reciprocal(autocorrelation(weights)[1:], SOFT_FLOOR).sum()


def _by_precision(
    programs: dict[str, Program], weights: Float[Array, "period"]
) -> Float[Array, ""]:
    return programs[weights.dtype.name](weights)


def _log_variance(family: Family, tables: Scene, weights: Array) -> Float[Array, ""]:
    return jnp.log(scenes_cost(family, tables, weights, smooth=True))


def _log_bound(family: Family, weights: Array) -> Float[Array, ""]:
    return jnp.log(relaxed_bound(family, weights, smooth=True))


def _score(objective: Objective, period: int, offsets: Offsets) -> Float[np.ndarray, "count"]:
    return evaluate(objective, indicator(offsets, period), BATCH)


def evaluate(
    objective: Objective, points: Float[np.ndarray, "count n"], batch: int
) -> Float[np.ndarray, "count"]:
    """In batches of one size, so that no count compiles."""
    batches = np.resize(points, (-(len(points) // -batch), batch, points.shape[1]))
    return np.concatenate([_each(objective, some) for some in batches])[: len(points)]


@jax.jit
def _each(objective: Objective, points: Float[Array, "batch n"]) -> Float[Array, "batch"]:
    return jax.lax.map(objective, points)
