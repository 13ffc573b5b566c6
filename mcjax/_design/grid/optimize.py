"""`optimize_pattern`: the best offsets for a period and a number of channels."""

import math
from collections.abc import Iterable
from contextlib import nullcontext

import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from mcjax._design.grid.constraints import check_constraints
from mcjax._design.grid.descent import ADAM, descend
from mcjax._design.grid.elite_set import EliteSet
from mcjax._design.grid.search import GENERAL_WORK, polish_elite, white_design
from mcjax._design.objectives.family import Signals, Weights, solver_name
from mcjax._design.objectives.objective import CostFunction, Objective, grid_objective
from mcjax._design.objectives.request import DesignRequest
from mcjax._design.optimizer import check_optimizer, generator
from mcjax._design.result import Design
from mcjax._estimate.solvers import Solver
from mcjax._sampler.pattern import Pattern, fewest_channels
from mcjax._support.checks import check_int, positive
from mcjax._support.devices import fits_in_memory, float64

DESCENT_WORK = 7e8  # at budget 1, in the units of `Objective.effort`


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
    budget = float(positive("budget", budget))
    optimizer = check_optimizer(optimizer, ADAM)
    name = solver_name(solver)
    with float64() if name == "ml" else nullcontext():
        request = DesignRequest.of(
            rng, period, channels, signal, weights, name, objective, scenes, unseen, worst,
            draws=name == "ml",
        )  # fmt: skip
        cost = grid_objective(request)
        starts, steps = _descent_size(cost, starts, steps, polish, budget)
        size = starts * cost.memory + (32 * period**2 if polish else 0)
        fits_in_memory(f"a design of period {period}", size, "use fewer starts, or polish=False")
        elite = EliteSet.empty(cost, period, channels)
        origins = constraints.draw(rng, starts)
        if constraints.patterns == 1:
            elite = elite.collect([origins])
        elif steps:
            elite = elite.collect(descend(cost.smooth, optimizer, constraints, origins, steps))
        polish_start = len(elite.history)
        if polish and constraints.patterns > 1 and not elite.meets_bound:
            elite = polish_elite(rng, constraints, request, elite, budget)
    pattern = _best_of(elite, polish)
    comparison = None
    if request.family is not None:
        with float64():
            comparison = request.compare(rng, pattern, white_design(rng, constraints))
    history = cost.unit * np.array(elite.history)
    history.flags.writeable = False
    bound = None if cost.bound is None else cost.unit * cost.bound
    best = float(history[-1])
    proven = channels == fewest_channels(period)
    return Design(pattern, best, bound, history, polish_start, proven, request.solver, comparison)


def _descent_size(
    cost: Objective, starts: int | None, steps: int | None, polish: bool, budget: float
) -> tuple[int, int]:
    """The number of descents and their length: as given, or what the budget allows."""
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
    """The best pattern found. Raises if it is not identifiable, or its cost is not finite."""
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
