"""`optimize_timing`: the best sampling times, as real numbers, by basin hopping."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial

import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._design.grid.constraints import Constraints
from mcjax._design.grid.search import white_design
from mcjax._design.objectives.family import Signals, Weights
from mcjax._design.objectives.objective import timing_objective
from mcjax._design.objectives.prediction import Times
from mcjax._design.objectives.request import DesignRequest
from mcjax._design.optimizer import check_optimizer, generator
from mcjax._design.result import TimingDesign
from mcjax._design.timing.constraints import check_timing
from mcjax._design.timing.search import search_times
from mcjax._estimate.solvers import Solver
from mcjax._signals import White
from mcjax._support.checks import check_int, positive
from mcjax._support.devices import fits_in_memory, float64
from mcjax._support.messages import warn
from mcjax.exceptions import UsageWarning

ADAM = optax.adam(0.25, b2=0.9)
WORK = 7e9  # at budget 1, in the units of `Objective.effort`
_COSTLY_GAP = 2.0  # warn of a gap that multiplies the cost by more than this


def optimize_timing(
    key: PRNGKeyArray,
    period: int,
    channels: int,
    *,
    signal: Signals | None = None,
    weights: Weights = None,
    solver: str | Solver = "ls",
    objective: Callable[[Times], Float[Array, ""]] | None = None,
    scenes: int | None = None,
    unseen: Signals | None = None,
    worst: bool = False,
    skew: float = 0.0,
    length: int | None = None,
    gap: float = 0.0,
    fixed: Iterable[float] = (),
    step: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    steps: int = 100,
    budget: float = 1.0,
) -> TimingDesign:
    """Find sampling times off the Nyquist grid, by gradient descent from many starts.

    Choose it for a known scene, if the hardware can delay a channel by part of a sample. For white
    noise it gains next to nothing over `optimize_pattern`. Skew that the estimator does not know of
    undoes the gain, so `calibrate` each board. All times are in Nyquist samples. It cannot run
    under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key. The same key gives the same design.
        period: The period of the sampler, in Nyquist samples.
        channels: How many times to choose.
        signal: Minimise the variance for this signal model, or for a list of them. The default is
            white noise.
        weights: How much each segment matters, or "relative", as for `optimize_pattern`.
        solver: "ls" or "ml": the one that the design is for.
        objective: Instead, minimise this differentiable JAX function of the `channels` times,
            which ascend from 0 to below the period.
        scenes: How many to draw from a signal that varies; 64 by default, for either solver.
        unseen: Signals that the search does not see, for `TimingDesign.comparison`. The default is
            new draws from any signal that varies.
        worst: Minimise the worst scene's cost, in place of their mean.
        skew: The rms by which each channel of a board misses its time. The cost is then the mean
            over boards, each of which is calibrated.
        length: With `skew`, if boards will not be calibrated, the samples per channel in a record.
            The cost then counts the bias that their skew leaves.
        gap: The least time between two channels, round the period. Whatever it is, they keep 0.25
            apart, unless both are `fixed`.
        fixed: Times at which channels must sample.
        step: The other times are whole multiples of this.
        optimizer: An Optax optimiser. The default is Adam at rate 0.25. Its moves are tapered off.
        starts: How many descents run side by side. The default suits the size.
        steps: The length of each descent. The best are then disturbed, and descend again.
        budget: Multiplies the number of such rounds, which is counted and never timed.

    Returns:
        A `TimingDesign`, whose `hardware` goes wherever a `Pattern` goes.

    Raises:
        ValueError: If the request is impossible, or no identifiable times are found.

    Examples:
        >>> key, scene = jax.random.key(0), mc.White() + mc.Bands([(0.1, 0.2)], 100)
        >>> design = mc.optimize_timing(key, 7, 4, signal=scene, starts=4, budget=0.1)
        >>> print(design.times.shape, design.cost < design.comparison.white_cost)
        (4,) True
    """
    rng = generator(key)
    limits = check_timing(period, channels, gap, fixed, step)
    period, channels = limits.period, limits.channels
    optimizer = check_optimizer(optimizer, ADAM)
    steps = check_int("steps", steps, most=2**31 - 1)
    budget = float(positive("budget", budget))
    skew = float(positive("skew", skew, or_zero=True))
    signal = White() if signal is None and objective is None else signal
    with nullcontext() if objective is not None else float64():
        request = DesignRequest.of(
            rng, period, channels, signal, weights, solver, objective, scenes, unseen, worst,
            skew, length,
        )  # fmt: skip
        cost = timing_objective(request, rng)
        descents = WORK / (3 * cost.effort * steps)
        starts = check_int("starts", np.clip(descents // 24, 4, 32) if starts is None else starts)
        size = starts * cost.memory
        fits_in_memory(f"a design of period {period}", size, "use fewer starts or scenes")
        rounds = math.ceil(budget * np.clip(descents / starts, 2, 40))
        search = partial(search_times, rng, cost, optimizer, starts, steps, rounds)

        times, history = search(limits)
        best = float(history[-1])
        without_gap = None
        if limits.gap:
            _, unconstrained = search(limits._replace(gap=0.0))
            without_gap = min(unconstrained[-1], best)
            _report_gap(limits.gap, best, without_gap, objective is None)
        if not np.isfinite(best):
            cure = "add channels" if objective is None else "add a term that spreads them"
            raise ValueError(
                f"no times of period {period} with {channels} channels were found that see every "
                f"segment at a finite cost: {cure}, loosen any constraints or raise budget"
            )
        hardware = limits.hardware(times)
        comparison = None
        if request.family is not None:
            white = white_design(rng, Constraints(channels, *np.zeros((2, period), bool)))
            comparison = request.compare(rng, hardware, white)
    history.flags.writeable = False
    return TimingDesign(hardware, best, history, without_gap, comparison, request.solver)


def _report_gap(gap: float, cost: float, without: float, is_variance: bool) -> None:
    """Raise if the gap left no usable times, and warn if it raised the variance much."""
    if np.isfinite(without) and not np.isfinite(cost):
        raise ValueError(
            f"a gap of {gap:g} is more than this problem can bear: no times were found that see "
            f"every segment, where without it the cost is {without:.4g}. Narrow it"
        )
    if is_variance and cost > _COSTLY_GAP * without:
        warn(
            UsageWarning,
            f"a gap of {gap:g} is costly: it multiplies the cost by {cost / without:,.3g}, from "
            f"{without:.4g} to {cost:.4g}",
        )
