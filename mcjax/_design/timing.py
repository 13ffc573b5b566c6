"""The best sampling times, as real numbers."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._checks import positive, warn, whole
from mcjax._design import rule
from mcjax._design.clock import Candidates, Clock, check_clock, limited
from mcjax._design.family import Signals, Weights
from mcjax._design.goals import evaluate, own_program, white_design
from mcjax._design.pool import generator
from mcjax._design.prediction import Boards, Times, cost
from mcjax._design.request import Request
from mcjax._design.result import TimingDesign
from mcjax._devices import fits_in_memory, float64
from mcjax.estimate.solvers import Solver
from mcjax.signals import White

ADAM = optax.adam(0.25, b2=0.9)
WORK = 7e9  # at budget 1, in the units of `polish`
_DEAR = 2.0  # a gap that multiplies the cost by more is worth a warning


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
        length: With `skew`, if boards will not be calibrated, the samples a channel in a record.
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
    rng, clock = generator(key), check_clock(period, channels, gap, fixed, step)
    optimizer, steps = rule.checked(optimizer, ADAM), whole("steps", steps, most=2**31 - 1)
    budget, skew = float(positive("budget", budget)), float(positive("skew", skew, or_zero=True))
    signal = White() if signal is None and objective is None else signal
    with nullcontext() if objective is not None else float64():
        request = Request.of(
            rng, clock.period, clock.channels, signal, weights, solver, objective,
            scenes, unseen, worst, skew, length,
        )  # fmt: skip
        goal = _Goal.of(rng, clock, request, objective, skew)
        descents = WORK / (3 * goal.effort * steps)
        starts = whole("starts", np.clip(descents // 24, 4, 32) if starts is None else starts)
        size = starts * goal.memory
        fits_in_memory(f"a design of period {period}", size, "use fewer starts or scenes")
        rounds = math.ceil(budget * np.clip(descents / starts, 2, 40))
        search = partial(_search, rng, goal, optimizer, starts, steps, rounds)

        times, history = search(clock)
        without_gap = None
        if clock.gap:
            without_gap = min(search(clock._replace(gap=0.0))[1][-1], history[-1])
            _report_gap(clock.gap, history[-1], without_gap, objective is None)
        if not np.isfinite(history[-1]):
            cure = "add channels" if objective is None else "add a term that spreads them"
            raise ValueError(
                f"no times of period {period} with {channels} channels were found that see every "
                f"segment at a finite cost: {cure}, loosen any constraints or raise budget"
            )
        hardware, comparison = clock.hardware(times), None
        if request is not None:
            comparison = request.compared(rng, hardware, white_design(rng, period, channels))
    history.flags.writeable = False
    name = None if request is None else request.family.solver
    return TimingDesign(hardware, float(history[-1]), history, without_gap, comparison, name)


def _report_gap(gap: float, bound: float, free: float, is_variance: bool) -> None:
    if np.isfinite(free) and not np.isfinite(bound):
        raise ValueError(
            f"a gap of {gap:g} is more than this problem can bear: no times were found that see "
            f"every segment, where without it the cost is {free:.4g}. Narrow it"
        )
    if is_variance and bound > _DEAR * free:
        warn(
            f"a gap of {gap:g} is dear: it multiplies the cost by {bound / free:,.3g}, from "
            f"{free:.4g} to {bound:.4g}"
        )


class _Goal(NamedTuple):
    smooth: Partial  # what the descent follows, from the times and a key
    exact: Partial  # what ranks times
    effort: float  # the work of one evaluation of the former
    memory: int

    @staticmethod
    def of(
        rng: np.random.Generator, clock: Clock, request: Request | None, own: Any, skew: float
    ) -> "_Goal":
        if request is None:
            program = own_program(own, clock.channels, jnp.result_type(float), "the times")
            ordered = Partial(_in_order, program, clock.period)
            # Its effort is unknown, so assume that of a scene.
            return _Goal(ordered, ordered, 40 * clock.period**2, 64 * clock.period**2)
        boards = request.boards(rng, 32)
        smooth = Partial(_noisy, request.family, boards, skew)
        effort = request.effort * (1 if boards is None else 2)
        memory = 1600 * clock.period**2 * len(request.family.peaks)
        return _Goal(smooth, Partial(_exact, request.family, boards), effort, memory)


def _in_order(objective: Any, period: int, times: Times, key: Array | None = None) -> Array:
    """As the design will list them."""
    return objective(jnp.sort(times % period))


def _exact(family: Any, boards: Boards | None, times: Times) -> Array:
    return cost(family, times, boards) * family.unit**2


def _noisy(family: Any, boards: Boards | None, skew: float, times: Times, key: Array) -> Array:
    """New boards at each step, so that the descent cannot learn any few of them."""
    if boards is not None:
        drawn = skew * jax.random.normal(key, (1 if boards.length is None else 4, len(times)))
        boards = boards._replace(skews=jnp.vstack([drawn, -drawn]))
    return jnp.log(cost(family, times, boards, smooth=True))


def _search(
    rng: np.random.Generator,
    goal: _Goal,
    optimizer: optax.GradientTransformation,
    starts: int,
    steps: int,
    rounds: int,
    clock: Clock,
) -> tuple[Float[np.ndarray, "channels"], Float[np.ndarray, "checkpoints"]]:
    """The best times, and the best cost after each round."""

    def ranked(times: Candidates) -> tuple[Candidates, np.ndarray]:
        costs = evaluate(goal.exact, times, starts)
        seen = [clock.hardware(each).is_identifiable for each in times]
        return times, np.where(clock.obeyed(times) & seen & np.isfinite(costs), costs, np.inf)

    leaders, costs, history = np.zeros((0, clock.channels)), np.zeros(0), []
    origins, limits = clock.draw(rng, starts), (clock.free, clock.room, clock.period)
    for turn in range(rounds if clock.free.any() else 1):
        key = jax.random.key(rng.integers(2**31))
        # The last round only refines the best.
        pace = 0.1 if 0 < turn == rounds - 1 else 1.0
        ends = np.array(_descend(goal.smooth, optimizer, origins, limits, steps, pace, key), float)
        ends[:, ~clock.free] = clock.fixed  # at full precision
        times, found = ranked(clock.rounded(ends))
        leaders, costs = _best(np.vstack([leaders, times]), np.append(costs, found), starts)
        history.append(costs[0])
        origins = leaders[np.arange(starts) % len(leaders)]
        if turn < rounds - 2 and clock.free.any():
            origins = np.where(np.arange(starts)[:, None] % 2, clock.hop(rng, origins), origins)
            origins = clock.hop(rng, origins)

    best = leaders[0]
    while clock.step and clock.free.any():
        times, found = ranked(clock.neighbours(best))
        if not found.min() < history[-1]:
            break
        best = times[found.argmin()]
        history.append(found.min())
    return best, np.array(history)


def _best(times: Candidates, costs: np.ndarray, count: int) -> tuple[Candidates, np.ndarray]:
    """Those that cost within a thousandth of a better one are taken for the same minimum."""
    order = np.argsort(costs, kind="stable")
    times, costs = times[order], costs[order]
    new = np.append(True, ~np.isclose(costs[1:], costs[:-1], rtol=1e-3) | np.isinf(costs[1:]))
    return times[new][: count // 2 + 1], costs[new][: count // 2 + 1]


@partial(jax.jit, static_argnums=1)
def _descend(
    objective: Partial,
    optimizer: optax.GradientTransformation,
    origins: Float[Array, "starts channels"],
    limits: tuple[Any, ...],
    steps: int,
    pace: float,
    key: PRNGKeyArray,
) -> Float[Array, "starts channels"]:
    def advance(index: Array, run: tuple[Times, Any]) -> tuple[Times, Any]:
        (times, state), drawn = run, jax.random.fold_in(key, index)

        def loss(times: Times) -> Array:
            return objective(times, drawn).astype(times.dtype)

        value, gradient = jax.value_and_grad(loss)(times)
        gradient = jnp.where(jnp.isfinite(gradient) & limits[0], gradient, 0)
        moves, state = rule.step(optimizer, loss, times, state, value, gradient)
        taper = pace * jnp.cos(jnp.pi / 2 * index / steps) ** 2
        return times + limited(taper * jnp.nan_to_num(moves), times, *limits), state

    def descend(times: Times) -> Times:
        return jax.lax.fori_loop(0, steps, advance, (times, optimizer.init(times)))[0]

    return jax.vmap(descend)(origins)
