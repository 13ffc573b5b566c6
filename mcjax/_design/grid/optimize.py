"""`optimize_pattern`: the best offsets for a period and a number of channels."""

import math
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcjax._design.grid.constraints import Constraints, check_constraints
from mcjax._design.grid.elite_set import EliteSet, indicator
from mcjax._design.grid.search import CHECKPOINTS, GENERAL_WORK, polish_elite, white_design
from mcjax._design.objectives.family import Signals, Weights, solver_name
from mcjax._design.objectives.objective import CostFunction, Objective, grid_objective
from mcjax._design.objectives.request import DesignRequest
from mcjax._design.objectives.white import autocorrelation
from mcjax._design.optimizer import check_optimizer, generator, optimizer_step
from mcjax._design.result import Design
from mcjax._estimate.solvers import Solver
from mcjax._sampler.pattern import Pattern, fewest_channels
from mcjax._support.checks import check_int, positive
from mcjax._support.devices import fits_in_memory, float64

DESCENT_WORK = 7e8  # at budget 1, in the units of `Objective.effort`
# Single-precision constants keep the path the same with and without x64.
ADAM = optax.adam(0.2, b1=np.float32(0.9), b2=np.float32(0.99))  # type: ignore[arg-type]
# Weights of two penalties, relative to the size of the objective's gradient
COVERAGE = 0.2  # on lags that are seen less than once
PENALTY = (0.02, 0.3)  # on w(1 - w), at the first step and at the last


def optimize_pattern(
    key: PRNGKeyArray,
    period: int,
    channels: int,
    *,
    required: Iterable[int] = (),
    forbidden: Iterable[int] = (),
    spacing: int = 1,
    signal: Signals | None = None,
    weights: Weights = None,
    solver: str | Solver = "ls",
    objective: CostFunction | None = None,
    scenes: int | None = None,
    unseen: Signals | None = None,
    worst: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    steps: int | None = None,
    polish: bool = True,
    budget: float = 1.0,
) -> Design:
    """Find offsets of low variance: gradient descent on coset weights, then a discrete polish.

    This is the usual way to choose a pattern. `minimal_pattern` finds the fewest channels instead,
    and `optimize_timing` leaves the Nyquist grid.

    It minimises `Pattern.cost`, the variance for white noise, unless given a signal or an
    objective, and stops early if it meets the bound. It cannot run under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key. The same key gives the same design.
        period: The period of the sampler, in Nyquist samples.
        channels: How many offsets to choose.
        required: Offsets that must be used.
        forbidden: Offsets that must not be.
        spacing: The least circular distance between offsets. Above 1 no pair sees lag 1, so
            the request is refused.
        signal: Minimise `relaxed_variance` for this signal model, or for a list of them.
        weights: With `signal`, how much each segment matters, in ascending frequency; or a row
            for each signal. "relative" takes each segment's variance over its squared density.
        solver: "ls" or "ml". A scene's design for one may be very poor for the other.
        objective: Minimise this differentiable JAX function of the `period` coset weights.
        scenes: How many to draw from a signal that varies, such as `RandomBands`. The default is
            64 for "ml"; for "ls" it is to use the mean spectrum.
        unseen: Signals that the search does not see, for `Design.comparison`. The default is new
            draws from any signal that varies.
        worst: Minimise the worst scene's cost, in place of their mean.
        optimizer: An Optax optimiser, for weights in [0, 1]. The default is Adam at rate 0.2.
        starts: How many descents run side by side. The default suits the size.
        steps: The length of each descent; 0 skips them. The default suits the size and budget.
        polish: Whether constructions and tabu search follow the descent.
        budget: Multiplies the work of every stage, which is counted in steps and never timed.

    Returns:
        A `Design`, whose `pattern` is identifiable.

    Raises:
        ValueError: If the request is impossible, or no identifiable pattern is found.

    Examples:
        >>> design = mc.optimize_pattern(jax.random.key(0), period=57, channels=8, steps=0)
        >>> print(f"{design.cost:.1f} against a bound of {design.bound:.1f}")
        56.0 against a bound of 56.0
    """
    rng = generator(key)
    constraints = check_constraints(period, channels, required, forbidden, spacing)
    period, channels = constraints.period, constraints.channels
    budget, optimizer = float(positive("budget", budget)), check_optimizer(optimizer, ADAM)
    name = solver_name(solver)
    with float64() if name == "ml" else nullcontext():
        request = DesignRequest.of(
            rng, period, channels, signal, weights, name, objective, scenes, unseen, worst,
            draws=name == "ml",
        )  # fmt: skip
        cost = grid_objective(request)
        starts, steps = _descent_size(cost, starts, steps, polish, budget)
        size = starts * cost.memory + 32 * polish * period**2
        fits_in_memory(f"a design of period {period}", size, "use fewer starts, or polish=False")
        elite, origins = EliteSet.empty(cost, period, channels), constraints.draw(rng, starts)
        if constraints.patterns == 1:
            elite = elite.collect([origins])
        elif steps:
            elite = elite.collect(_descend(cost.smooth, optimizer, constraints, origins, steps))
        polish_start = len(elite.history)
        if polish and constraints.patterns > 1 and not elite.meets_bound:
            elite = polish_elite(rng, constraints, request, elite, budget)
    pattern, comparison = _best_of(elite, polish), None
    if request.family is not None:
        with float64():
            comparison = request.compare(rng, pattern, white_design(rng, constraints))
    history = cost.unit * np.array(elite.history)
    history.flags.writeable = False
    bound = None if cost.bound is None else cost.unit * cost.bound
    best, proven = float(history[-1]), channels == fewest_channels(period)
    return Design(pattern, best, bound, history, polish_start, proven, request.solver, comparison)


def _descent_size(
    cost: Objective, starts: int | None, steps: int | None, polish: bool, budget: float
) -> tuple[int, int]:
    share = 1 if polish else 4  # on its own, the descent gets the work of the polish too
    gradients = share * (DESCENT_WORK if cost.exact is None else GENERAL_WORK) / (3 * cost.effort)
    usual = np.clip(gradients // 300, 2, 32 * share)
    starts = check_int("starts", usual if starts is None else starts)
    if steps is None:
        steps = math.ceil(budget * np.clip(gradients / starts, 20, 1000))
    steps = check_int("steps", steps, least=0, most=2**31 - 1)
    if steps == 0 and not polish:
        raise ValueError("steps=0 with polish=False leaves nothing to do: switch one of them on")
    return starts, steps


def _best_of(elite: EliteSet, polished: bool) -> Pattern:
    pattern = Pattern(elite.period, elite.offsets[0])
    if not pattern.is_identifiable:
        cure = "raise budget" if polished else "set polish=True"
        raise ValueError(
            f"no identifiable pattern of period {pattern.period} with {pattern.channels} channels "
            f"was found, and there may be none: add channels, loosen any constraints or {cure}"
        )
    if not np.isfinite(elite.costs[0]):
        raise ValueError(
            "the objective is not finite at any pattern found: check it at 0/1 weights"
        )
    return pattern


class _Run(NamedTuple):
    weights: Float[Array, "period"]
    optimizer_state: optax.OptState
    scale: Float[Array, ""]  # the mean size of the first gradient, to normalise the objective


def _descend(
    objective: CostFunction,
    optimizer: optax.GradientTransformation,
    constraints: Constraints,
    starts: Int[np.ndarray, "starts channels"],
    steps: int,
) -> Iterator[Int[np.ndarray, "starts channels"]]:
    """Yield the rounded weights of every start, at up to `CHECKPOINTS` points on the way.

    `objective` must be a pytree, such as a `jax.tree_util.Partial`.
    """
    weights = jnp.asarray(indicator(starts, constraints.period), np.float32)
    runs = _Run(weights, jax.vmap(optimizer.init)(weights), weights[:, 0])
    stops = np.unique(np.linspace(0, steps, CHECKPOINTS + 1).astype(int)).tolist()
    for first, last in pairwise(stops):
        penalty = np.float32(PENALTY[0] * (PENALTY[1] / PENALTY[0]) ** (last / steps))
        runs = _advance(objective, optimizer, constraints, runs, penalty, first, last)
        yield constraints.round(np.asarray(runs.weights))


@partial(jax.jit, static_argnums=1)
def _advance(
    objective: CostFunction,
    optimizer: optax.GradientTransformation,
    constraints: Constraints,
    runs: _Run,
    penalty: Float[Array, ""],
    first: int,
    last: int,
) -> _Run:
    channels, required, free = constraints.channels, constraints.required, constraints.free

    def rescaled(weights: Float[Array, "period"]) -> Float[Array, ""]:
        # At a fixed sum, nothing is gained by raising all the weights together.
        return objective(weights * channels / (weights.sum() + 1e-6)).astype(jnp.float32)

    def penalties(weights: Float[Array, "period"]) -> Float[Array, ""]:
        """Pulls towards whole channels, the right number of them, and every lag seen."""
        unseen = jax.nn.relu(1 - autocorrelation(weights)[1:])
        return (
            penalty * (weights * (1 - weights)).sum()
            + (weights.sum() - channels) ** 2 / channels
            + COVERAGE * (unseen**2).sum()
        )

    def step(index: Int[Array, ""], run: _Run) -> _Run:
        weights, state, scale = run
        value, gradient = jax.value_and_grad(rescaled)(weights)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        scale = jnp.where(index == 0, jnp.abs(gradient).mean() + 1e-30, scale)
        gradient = free * (gradient / scale + jax.grad(penalties)(weights))

        def loss(weights: Float[Array, "period"]) -> Float[Array, ""]:
            return rescaled(weights) / scale + penalties(weights)

        value = value / scale + penalties(weights)
        updates, state = optimizer_step(optimizer, loss, weights, state, value, gradient)
        moved = jnp.clip(optax.apply_updates(weights, updates), 0, 1)
        return _Run(jnp.where(free, moved, required), state, scale)

    return jax.vmap(lambda run: jax.lax.fori_loop(first, last, step, run))(runs)
