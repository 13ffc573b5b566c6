"""The best offsets for a period and a number of channels."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mcjax._checks import positive, whole
from mcjax._design import polish as stages
from mcjax._design.constraints import Constraints, check_constraints
from mcjax._design.cost import autocorrelation, cost_bound, reciprocal
from mcjax._design.descent import ADAM, Objective, descend
from mcjax._design.pool import Offsets, Pool, generator, indicator
from mcjax._design.result import Design
from mcjax._design.scene import Scene
from mcjax._devices import fits_in_memory
from mcjax._program import Program, trace
from mcjax.pattern import Pattern, fewest_channels
from mcjax.signals import Signal

# The work of each stage at budget 1, in the units of `polish`.
DESCENT_WORK = 7e8
ORBIT_WORK = 8e8
TABU_WORK = 2.5e9
COVER_WORK = 5e9
GENERAL_WORK = 3e9  # each of descent and polish, for a scene or a user's objective

SOFT_FLOOR = 0.5  # in a descent, a steeper price on missing lags would drown every other slope
BATCH = 8  # patterns scored by one compiled call


def optimize_pattern(
    key: PRNGKeyArray,
    period: int,
    channels: int,
    *,
    required: Iterable[int] = (),
    forbidden: Iterable[int] = (),
    spacing: int = 1,
    signal: Signal | None = None,
    weights: ArrayLike | None = None,
    objective: Objective | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    steps: int | None = None,
    polish: bool = True,
    budget: float = 1.0,
) -> Design:
    """Find offsets of low variance: gradient descent on coset weights, then a discrete polish.

    Minimises `Pattern.cost`, the variance for white noise, unless given a signal or an objective.
    The search stops early if it meets the bound. The same key gives the same design.

    Args:
        key: A JAX random key.
        period: The period of the sampler, in Nyquist samples.
        channels: How many offsets to choose.
        required: Offsets that must be used.
        forbidden: Offsets that must not be.
        spacing: The least circular distance between offsets. Above 1 no pair sees lag 1, so
            the request is refused.
        signal: Minimise `relaxed_variance` for this signal model.
        weights: With `signal`, how much each segment matters, in ascending frequency.
        objective: Minimise this differentiable JAX function of the `period` coset weights.
        optimizer: Any Optax optimiser, for weights in [0, 1]. The default is Adam at rate 0.2.
        starts: How many descents run side by side. The default suits the size.
        steps: The length of each descent; 0 skips them. The default suits the size and budget.
        polish: Whether constructions and tabu search follow the descent.
        budget: Multiplies the work of every stage, which is counted in steps and never timed.

    Raises:
        ValueError: If the request is impossible, or no identifiable pattern is found.
    """
    rng = generator(key)
    constraints = check_constraints(period, channels, required, forbidden, spacing)
    period, channels = constraints.period, constraints.channels
    budget = float(positive("budget", budget))
    goal = _goal(period, channels, signal, weights, objective)
    share = 1 if polish else 4  # on its own, the descent gets the work of the polish too
    gradients = share * (DESCENT_WORK if goal.exact is None else GENERAL_WORK) / (3 * goal.effort)
    starts = whole("starts", np.clip(gradients // 300, 2, 32 * share) if starts is None else starts)
    if steps is None:
        steps = math.ceil(budget * np.clip(gradients / starts, 20, 1000))
    steps = whole("steps", steps, least=0, most=2**31 - 1)
    if steps == 0 and not polish:
        raise ValueError("steps=0 with polish=False leaves nothing to do: switch one of them on")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be like optax.adam(0.2), not {optimizer!r}")
    size = 100 * starts * period * (1 if signal is None else period) + 32 * polish * period**2
    fits_in_memory(f"a design of period {period}", size, "use fewer starts, or polish=False")

    pool, origins = Pool.empty(period, channels), constraints.draw(rng, starts)
    if constraints.patterns == 1:
        pool = goal.collect(pool, [origins])
    elif steps:
        path = descend(goal.smooth, optimizer or ADAM, constraints, origins, steps, stages.ROUNDS)
        pool = goal.collect(pool, path)
    polish_start = len(pool.history)
    if polish and constraints.patterns > 1 and not goal.is_met(pool):
        pool = _polish(rng, constraints, goal, pool, budget)

    pattern = Pattern(period, pool.offsets[0])
    if not pattern.is_identifiable:
        cure = "raise budget" if polish else "set polish=True"
        raise ValueError(
            f"no identifiable pattern of period {period} with {channels} channels was found, "
            f"and there may be none: add channels, loosen any constraints or {cure}"
        )
    if not np.isfinite(pool.costs[0]):
        raise ValueError(
            "the objective is not finite at any pattern found: check it at 0/1 weights"
        )
    history = goal.unit * np.array(pool.history)
    history.flags.writeable = False
    bound = None if goal.bound is None else goal.unit * goal.bound
    proven = channels == fewest_channels(period)
    return Design(pattern, float(history[-1]), bound, history, polish_start, proven)


class Goal(NamedTuple):
    """What a design minimises."""

    smooth: Objective  # what the descent follows
    exact: Objective | None  # what ranks patterns, if not `Pattern.cost`
    bound: float | None
    effort: float  # the work of one evaluation
    unit: float = 1.0  # turns `exact` and `bound` into the costs reported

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


def _goal(
    period: int,
    channels: int,
    signal: Signal | None,
    weights: ArrayLike | None,
    objective: Objective | None,
) -> Goal:
    if signal is not None and objective is not None:
        raise ValueError(
            "give signal or objective, not both: an objective can call relaxed_variance"
        )
    if weights is not None and signal is None:
        raise ValueError("weights say which segments of a signal matter: give signal too")
    if signal is not None:
        scene = Scene.of(signal, period, weights)
        smooth = Partial(_logarithm, scene._replace(floor=SOFT_FLOOR))
        effort = 5000 + period**2 * (40 + scene.real * period)
        return Goal(smooth, scene, scene.bound(channels), effort, float(scene.peak) ** 2)
    if objective is not None:
        probe = jax.ShapeDtypeStruct((period,), jnp.float32)
        value = jax.eval_shape(lambda x: objective(x), probe) if callable(objective) else objective
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(f"objective must map coset weights to one real number, not {value}")
        # The descent is in float32, and patterns are scored at JAX's own precision.
        types = {"float32", jnp.result_type(float).name}
        programs = {
            name: trace(objective, jax.ShapeDtypeStruct((period,), name), derivatives=True)
            for name in types
        }
        current = Partial(_by_precision, programs)
        # Its effort is unknown, so assume that of a scene.
        return Goal(current, current, None, 5000 + 40 * period**2)
    return _white(period, channels)


def _white(period: int, channels: int) -> Goal:
    return Goal(Partial(_soft_cost), None, cost_bound(period, channels), 120 * period)


def _polish(
    rng: np.random.Generator, constraints: Constraints, goal: Goal, pool: Pool, budget: float
) -> Pool:
    if goal.exact is None:
        return _polish_white(rng, constraints, pool, budget)
    # Good patterns for white noise are identifiable, cheap to find, and seldom poor for a scene.
    plain = Pool.empty(constraints.period, constraints.channels)
    plain = _polish_white(rng, constraints, plain, budget / 3)
    pool = goal.collect(pool, [plain.offsets, stages.multiples(rng, constraints, plain)])
    evaluations = budget * GENERAL_WORK / goal.effort
    return goal.collect(pool, stages.refine(rng, constraints, pool, goal.exact, evaluations))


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


def _soft_cost(weights: Float[Array, "period"]) -> Float[Array, ""]:
    return reciprocal(autocorrelation(weights)[1:], SOFT_FLOOR).sum()


def _by_precision(
    programs: dict[str, Program], weights: Float[Array, "period"]
) -> Float[Array, ""]:
    return programs[weights.dtype.name](weights)


def _logarithm(scene: Scene, weights: Float[Array, "period"]) -> Float[Array, ""]:
    return jnp.log(scene(weights))


def _score(objective: Objective, period: int, offsets: Offsets) -> Float[np.ndarray, "count"]:
    batches = np.resize(indicator(offsets, period), (-(len(offsets) // -BATCH), BATCH, period))
    return np.concatenate([_evaluate(objective, batch) for batch in batches])[: len(offsets)]


@jax.jit
def _evaluate(objective: Objective, weights: Float[Array, "batch period"]) -> Float[Array, "batch"]:
    return jax.lax.map(objective, weights)
