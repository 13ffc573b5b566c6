"""How many trials it takes before a signal's rare events, such as bursts, have come up.

Until one has, a study's own error bars know nothing of it. But the power drawn so far then falls
short of the signal's mean. Until several have, its spread rests on a few draws.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._sampler import FrontEnd, Geometry
from mcjax._signals import Bursts, Schedule, Signal, SignalDraw, is_muted, is_plain, quickest_draw
from mcjax._study.keys import for_models, map_keys
from mcjax._study.setup import Setup
from mcjax._study.stopping import stops
from mcjax._support.batching import power_of_two
from mcjax._support.compiler import jit
from mcjax._support.numerics import squared

Draw = Callable[[PRNGKeyArray], Array]  # and a pytree
_EVENTS = 9  # to expect in a study, which then misses them all only once in 8,000 times
_PROBED = 2**20  # samples at the least, which give a steady power to 0.1%
_SHORTFALL = 0.003  # a stated power may be this far above the true one


def fewest_trials(setup: Setup) -> float:
    """The trials before which a study must not stop. It is infinite if its limit is too few."""
    request, board = setup.request, setup.boards.usual
    # A mixer takes in every Nyquist sample.
    offsets = np.arange(board.period, dtype=np.int32) if board.mixes else board.offsets
    ideal = FrontEnd(Geometry(board.period, cast(Array, offsets)))
    fewest = [0.0]
    for part in setup.models.parts:
        power = 0.0 if part._has_steady_power else _mean_power(part)
        if power and not _is_negligible(part, setup):
            draw = quickest_draw(part, Schedule.of(ideal, request.length))
            kept = Partial(_kept_samples, draw, ideal)
            key = for_models(setup.key)
            fewest.append(_trials_to_see(kept, key, draw.working_samples, power, request.trials))
    if setup.functions is not None and not is_muted(setup.signal._select(functions=True)):
        stated = 0.0 if request.truth is None else np.mean(request.truth) * np.asarray(request.fs)
        power = stated - _mean_power(setup.models)
        size = max(setup.functions.largest_array, setup.samples)
        fewest.append(_trials_to_see(setup.functions, setup.key, size, power, request.trials))
    return max(fewest)


def _is_negligible(part: Signal, setup: Setup) -> bool:
    """Whether it is bursts, so faint even when on that they could add little to any variance."""
    inner = part.signal if is_plain(part, Bursts) else part
    steady = setup.models.only(lambda each: each._has_steady_power)
    if steady is None or not inner._has_steady_power:
        return False
    period = setup.boards.usual.period
    floor = float(steady.psd(period).min())
    # They add the most if all in one segment. The floor's variance is at least floor² / samples.
    added = period**2 * _mean_power(part) * _mean_power(inner)
    return added < 0.1 * (setup.request.rtol or 0) * floor**2 / setup.samples


def _mean_power(signal: Signal) -> float:
    return float(signal.psd(1)[0])


def _kept_samples(draw: SignalDraw, board: FrontEnd, key: PRNGKeyArray) -> Array:
    return draw(key, board.instants(None))


def _trials_to_see(draw: Draw, key: PRNGKeyArray, size: int, power: float, most: int) -> float:
    """How many draws of this `size` show the spread of their powers, whose mean is this `power`."""
    batch = min(power_of_two(_PROBED / size), 1024)
    count, sums, unit = 0, np.zeros(4), 0.0
    for stop in stops(most, rtol=1):
        while count < max(stop, _PROBED // size):
            powers = np.asarray(_powers(draw, key, np.uint32(count), batch), float)
            count += batch
            unit = unit or powers.mean()  # until it is set, all were zeros
            sums += ((powers / (unit or 1))[:, None] ** np.arange(1, 5)).sum(0)
        mean, variance, kurtosis = _shape(sums / count)
        highest = unit * (mean + 3 * math.sqrt(variance / count))
        # Over the kurtosis, a count is that of the draws which make up the variance.
        if count >= _EVENTS * kurtosis and highest > max((1 - _SHORTFALL) * power, 0):
            return _EVENTS * kurtosis
    return math.inf


def _shape(moments: Float[np.ndarray, "4"]) -> tuple[float, float, float]:
    """The mean, the variance and the kurtosis, from the first four moments about zero."""
    mean, square, cube, fourth = moments
    variance = square - mean**2
    if variance <= 1e-6 * mean**2:  # rounding would swamp the rest
        return mean, 0, 1
    tails = fourth - 4 * mean * cube + 6 * mean**2 * square - 3 * mean**4
    return mean, variance, tails / variance**2


@partial(jit, static_argnames="count")
def _powers(draw: Draw, key: PRNGKeyArray, first: Array, count: int) -> Float[Array, "count"]:
    def power(trial: Array) -> Array:
        return squared(draw(jax.random.fold_in(key, trial))).mean()

    return map_keys(power, first + np.arange(count, dtype=np.uint32), key)
