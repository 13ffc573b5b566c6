"""`Objective`, the function that a search minimises, and how each request becomes one."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, DTypeLike, Float

from mcjax._design.objectives.family import Family
from mcjax._design.objectives.prediction import BoardSkews, Times, predicted_cost, relaxed_bound
from mcjax._design.objectives.relaxed import Scene, scenes_cost
from mcjax._design.objectives.request import DesignRequest
from mcjax._design.objectives.white import autocorrelation, cost_bound, reciprocal
from mcjax._support.compiler import FULL, jit
from mcjax._support.program import Program, trace
from mcjax._support.pytree import Pytree, static

CostFunction = Callable[..., Float[Array, ""]]  # a pytree, so that its tables are data to `jit`
SOFT_FLOOR = 0.5  # a lower one would let missing lags dominate a descent's gradient


class Objective(NamedTuple):
    """A function to minimise: of coset weights on the grid, and of sampling times off it.

    It comes in two forms. A descent follows `smooth`, which may be softened, on a log scale or
    random, so its values are never reported. Candidates are then ranked by `exact`.
    """

    smooth: CostFunction  # what a descent follows; off the grid it takes a key too
    exact: CostFunction | None  # what ranks candidates; None stands for `Pattern.cost`
    effort: float  # the work of one evaluation of `smooth`
    memory: int  # bytes for each descent
    bound: float | None = None  # a value of `exact` that nothing goes below
    unit: float = 1.0  # turns `exact` and `bound` into the costs that are reported

    def evaluate(
        self, points: Float[np.ndarray, "count n"], batch: int
    ) -> Float[np.ndarray, "count"]:
        """`exact` at each point, in batches of one size so that one program serves any count."""
        batches = np.resize(points, (math.ceil(len(points) / batch), batch, points.shape[1]))
        return np.concatenate([_map_cost(self.exact, some) for some in batches])[: len(points)]


@partial(jit, effort=FULL)
def _map_cost(cost: CostFunction, points: Float[Array, "batch n"]) -> Float[Array, "batch"]:
    return jax.lax.map(cost, points)


def white_objective(period: int, channels: int) -> Objective:
    bound = cost_bound(period, channels)
    return Objective(Partial(_soft_cost), None, 120 * period, 100 * period, bound)


def grid_objective(request: DesignRequest) -> Objective:
    """The objective of `optimize_pattern`, a function of coset weights."""
    period, channels = request.period, request.channels
    family, scenes = request.family, request.scenes
    if request.function is not None:
        # The descent is in float32, and patterns are ranked at JAX's own precision.
        types = {"float32", jnp.result_type(float).name}
        programs = {t: _program(request.function, period, t, "coset weights") for t in types}
        own = Partial(_by_precision, programs)
        return Objective(own, own, 5000 + 40 * period**2, 100 * period)  # as for a scene
    if family is None:
        return white_objective(period, channels)
    unit = float(family.unit) ** 2
    memory = 100 * scenes * period**2
    if family.solver == "ml":
        smooth = Partial(_smooth_log, Partial(relaxed_bound, family))
        effort = scenes * (5000 + 30 * period**3)
        return Objective(smooth, _AtOffsets(family, channels), effort, memory, None, unit)
    tables = Scene.of(family)
    smooth = Partial(_smooth_log, Partial(scenes_cost, family, tables._replace(floor=SOFT_FLOOR)))
    each = [jax.tree.map(lambda x, n=n: np.asarray(x)[n], tables) for n in range(scenes)]
    bound = float(family.aggregate(np.array([scene.bound(channels) for scene in each])))  # type: ignore[arg-type]
    effort = scenes * (5000 + period**2 * (40 + period if family.real else 40))
    return Objective(smooth, Partial(scenes_cost, family, tables), effort, memory, bound, unit)


def timing_objective(request: DesignRequest, rng: np.random.Generator) -> Objective:
    """The objective of `optimize_timing`, a function of the sampling times."""
    period, family = request.period, request.family
    if family is None:
        assert request.function is not None
        program = _program(request.function, request.channels, jnp.result_type(float), "the times")
        own = Partial(_in_order, program, period)
        return Objective(own, own, 40 * period**2, 64 * period**2)  # as for a scene
    boards = request.boards(rng, 32)
    smooth = Partial(_sampled, family, boards, request.skew)
    exact = Partial(_exact, family, boards)
    effort = request.effort * (1 if boards is None else 2)
    return Objective(smooth, exact, effort, 1600 * request.scenes * period**2)


def _program(objective: CostFunction, size: int, dtype: DTypeLike, argument: str) -> Program:
    probe = jax.ShapeDtypeStruct((size,), dtype)
    value = jax.eval_shape(lambda x: objective(x), probe) if callable(objective) else objective
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"objective must map {argument} to one real number, not {value}")
    return trace(objective, probe, derivatives=True)


class _AtOffsets(Pytree):
    """`predicted_cost` at 0/1 weights, which is cheaper than `relaxed_bound` there."""

    family: Family
    channels: int = static()

    def __call__(self, weights: Float[Array, "period"]) -> Float[Array, ""]:
        return predicted_cost(self.family, jax.lax.top_k(weights, self.channels)[1])


def _soft_cost(weights: Float[Array, "period"]) -> Float[Array, ""]:
    return reciprocal(autocorrelation(weights)[1:], SOFT_FLOOR).sum()


def _by_precision(
    programs: dict[str, Program], weights: Float[Array, "period"]
) -> Float[Array, ""]:
    """Call a user's objective as it was traced for the type of `weights`."""
    return programs[weights.dtype.name](weights)


def _smooth_log(cost: CostFunction, weights: Float[Array, "period"]) -> Float[Array, ""]:
    return jnp.log(cost(weights, smooth=True))


def _in_order(objective: Program, period: int, times: Times, key: Array | None = None) -> Array:
    """Call a user's objective on the times as a design lists them: wrapped, and ascending."""
    return objective(jnp.sort(times % period))


def _exact(family: Family, boards: BoardSkews | None, times: Times) -> Array:
    return predicted_cost(family, times, boards) * family.unit**2


def _sampled(
    family: Family, boards: BoardSkews | None, skew: float, times: Times, key: Array
) -> Array:
    """The log of the cost, on new random boards at each step so that a descent cannot overfit."""
    if boards is not None:
        drawn = skew * jax.random.normal(key, (1 if boards.length is None else 4, len(times)))
        boards = boards._replace(skews=jnp.vstack([drawn, -drawn]))
    return jnp.log(predicted_cost(family, times, boards, smooth=True))
