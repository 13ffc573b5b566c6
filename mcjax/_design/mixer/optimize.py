"""`optimize_mixer`: the best chips for a modulated wideband converter, by gradient."""

import itertools
import math
from typing import cast

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from mcjax._design.mixer.cost import ChipCost
from mcjax._design.mixer.search import FLIPS, costs_of, descend, flipped, is_usable
from mcjax._design.objectives.family import Family, Signals, Weights, members
from mcjax._design.objectives.request import SCENES, DesignRequest
from mcjax._design.optimizer import check_optimizer, generator
from mcjax._design.result import MixerDesign
from mcjax._estimate.solvers import Solver
from mcjax._sampler.mixer import Mixer
from mcjax._sampler.pattern import MAX_PERIOD
from mcjax._signals import White
from mcjax._support.checks import check_int, positive
from mcjax._support.devices import float64

ADAM = optax.adam(0.2, b2=0.99)
WORK = 1.7e9  # of the descents, and again of the flips, at budget 1; see `DesignRequest.effort`
_STEPS = 300, 4000  # the fewest and the most in a descent, at budget 1
_MOST_STARTS = 8
_SCENES_A_STEP = 4
_MOST_SCENES = 1024  # by default. There are hundreds of chips, which would overfit a few scenes.
_RANDOM = 25  # sets of random signs to compare with


def optimize_mixer(
    key: PRNGKeyArray,
    period: int,
    channels: int,
    *,
    signal: Signals | None = None,
    weights: Weights = None,
    solver: str | Solver = "ls",
    segments: int = 1,
    binary: bool = True,
    noise: float = 0.0,
    scenes: int | None = None,
    unseen: Signals | None = None,
    worst: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    budget: float = 1.0,
) -> MixerDesign:
    """Learn the signs of a modulated wideband converter, by gradient descent from several starts.

    It minimises the length times the weighted mean variance of the segments, on a long record. For
    "ml" that is `cramer_rao`. It cannot run under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key. The same key gives the same design.
        period: The chips in each waveform, and so the number of segments.
        channels: The number of branches, times `segments`.
        signal: Minimise the variance for this signal model, or for a list of them. The default is
            white noise.
        weights: How much each segment matters, or "relative", as for `optimize_pattern`.
        solver: "ls" or "ml": the one that the design is for.
        segments: How many segments wide each branch is, as for `Mixer.from_chips`.
        binary: Whether the chips are ±1. Otherwise they lie anywhere between, which needs `noise`.
        noise: The power that each channel adds, as for `Hardware`.
        scenes: How many to draw from a signal that varies. By default up to 1,024.
        unseen: Signals that the search does not see, on which the result's costs are found. The
            default is new draws from any signal that varies.
        worst: Minimise the worst scene's cost, in place of their mean.
        optimizer: An Optax optimiser. The default is Adam at rate 0.2.
        budget: Multiplies the work of the search, which is counted and never timed.

    Returns:
        A `MixerDesign`, whose `mixer` goes wherever a `Pattern` goes.

    Raises:
        ValueError: If the request is impossible, or no identifiable chips are found.

    Examples:
        >>> design = mc.optimize_mixer(jax.random.key(0), 7, 4, budget=0.1)
        >>> print(design.chips.shape, np.unique(design.chips), design.cost < design.random_cost)
        (4, 7) [-1.  1.] True
    """
    rng = generator(key)
    period, channels, segments = _check_size(period, channels, segments)
    optimizer = check_optimizer(optimizer, ADAM)
    budget = float(positive("budget", budget))
    noise = float(positive("noise", noise, or_zero=True))
    if not binary and not noise:
        raise ValueError(
            "binary=False needs the channels' noise=, or the design would null strong bands more "
            "finely than any circuit could"
        )
    signal = White() if signal is None else signal
    if scenes is None and any(each.varies for each in members(signal, period)):
        scenes = SCENES if worst else int(np.clip(2**21 // period**2, SCENES, _MOST_SCENES))
    shape = channels // segments, period

    with float64():
        request = DesignRequest.of(
            rng, period, channels, signal, weights, solver, None, scenes, unseen, worst,
            has_floor=noise > 0,
        )  # fmt: skip
        seen = cast(Family, request.family)
        cost = ChipCost(seen, np.float64(noise), segments)  # type: ignore[arg-type]
        chips, history, descents = _search(rng, cost, request, shape, optimizer, binary, budget)
        judged = cost._replace(family=seen if request.unseen is None else request.unseen)
        random = rng.choice([-1.0, 1.0], (_RANDOM, *shape))
        own, *others = costs_of(judged, [chips, *random]) * float(judged.family.unit) ** 2
        history = history * float(seen.unit) ** 2
    chips.flags.writeable = history.flags.writeable = False
    mixer = Mixer.from_chips(chips, segments)
    costs = float(own), float(np.median(others))
    return MixerDesign(mixer, chips, *costs, history, descents, cast(str, request.solver))


def _check_size(period: int, channels: int, segments: int) -> tuple[int, int, int]:
    period = check_int("period", period, most=MAX_PERIOD)
    channels = check_int("channels", channels, most=period)
    segments = check_int("segments", segments)
    if channels % segments:
        raise ValueError(
            f"each branch counts as segments={segments} channels, so channels must be a multiple "
            f"of that, not {channels}"
        )
    if channels**2 < period:
        raise ValueError(
            f"period {period} with {channels} channels is infeasible: telling that many segments "
            f"apart takes at least {math.isqrt(period - 1) + 1} channels"
        )
    return period, channels, segments


def _search(
    rng: np.random.Generator,
    cost: ChipCost,
    request: DesignRequest,
    shape: tuple[int, int],
    optimizer: optax.GradientTransformation,
    binary: bool,
    budget: float,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The best chips, the best cost so far at each checkpoint, and how many were descents."""
    at_once = cost.scenes if cost.family.worst else min(cost.scenes, _SCENES_A_STEP)
    affordable = WORK * cost.scenes / (request.effort * at_once)
    steps = math.ceil(budget * np.clip(affordable, *_STEPS))
    starts = int(np.clip(affordable / _STEPS[1], 1, _MOST_STARTS))
    ends = []
    for start in rng.uniform(-1, 1, (starts, *shape)):
        key = jax.random.key(rng.integers(2**31))
        ends.append(descend(cost, optimizer, start, steps, at_once, bool(binary), key))
    candidates = [np.array(chips) for chips in ends]
    usable = [is_usable(cost, chips) for chips in candidates]
    costs = np.where(usable, costs_of(cost, candidates), np.inf)

    # The best go first, and the others get any work that is left.
    polishes = (flipped(rng, cost, candidates[at], costs[at]) for at in np.argsort(costs))
    tries = int(budget * WORK / (request.effort * FLIPS)) if binary else 0
    polished = itertools.islice(itertools.chain.from_iterable(polishes), tries)
    found, values = zip(*zip(candidates, costs, strict=True), *polished, strict=True)
    if not np.isfinite(min(values)):
        raise ValueError(
            f"no chips of period {request.period} with {request.channels} channels were found that "
            "tell every segment apart: add channels, or raise budget"
        )
    return found[np.argmin(values)], np.minimum.accumulate(values), starts
