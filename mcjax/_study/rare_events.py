"""How many trials it takes before a signal's rare events, such as bursts, have come up.

Until one has, a study's own error bars know nothing of it. But the power drawn so far then falls
short of the signal's mean, or is too scattered to judge.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._sampler import FrontEnd
from mcjax._signals import Schedule, Signal, SignalDraw, is_muted, quickest_draw
from mcjax._study.keys import for_models, map_keys
from mcjax._study.setup import Setup
from mcjax._study.stopping import stops
from mcjax._support.batching import power_of_two
from mcjax._support.compiler import jit
from mcjax._support.numerics import squared

Draw = Callable[[PRNGKeyArray], Array]  # and a pytree
_EVENTS = 9  # to see here; other trials that are as many then miss them all once in 8,000 times
_SHORTFALL = 0.05  # a stated power may be this far above the true one


def fewest_trials(setup: Setup) -> float:
    """The trials before which a study must not stop. It is infinite if its limit is too few."""
    request, board = setup.request, setup.boards.usual
    ideal = FrontEnd(board.period, board.offsets)
    fewest = [0.0]
    for part in setup.models.parts:
        power = 0.0 if part._has_steady_power else _mean_power(part)
        if power:
            draw = quickest_draw(part, Schedule.of(ideal, request.length))
            kept = Partial(_kept_samples, draw, ideal)
            key = for_models(setup.key)
            fewest.append(_until_settled(kept, key, draw.working_samples, power, request.trials))
    if setup.functions is not None and not is_muted(setup.signal._select(functions=True)):
        stated = 0.0 if request.truth is None else np.mean(request.truth) * np.asarray(request.fs)
        power, size = stated - _mean_power(setup.models), setup.functions.largest_array
        fewest.append(_until_settled(setup.functions, setup.key, size, power, request.trials))
    return max(fewest)


def _mean_power(signal: Signal) -> float:
    return float(signal.psd(1)[0])


def _kept_samples(draw: SignalDraw, board: FrontEnd, key: PRNGKeyArray) -> Array:
    return draw(key, board.instants(None))


def _until_settled(draw: Draw, key: PRNGKeyArray, size: int, power: float, most: int) -> float:
    """How many draws of this `size` it takes to find their mean power, which is at least this."""
    batch = min(power_of_two(2**20 / size), 128)
    count, sums = 0, np.zeros(2)
    for stop in stops(most, rtol=1):
        while count < stop:
            powers = np.asarray(_powers(draw, key, np.uint32(count), batch), float)
            sums += powers.sum(), (powers**2).sum()
            count += batch
        mean, square = sums / count
        stderr = math.sqrt(max(square - mean**2, 0) / count)
        if mean > math.sqrt(_EVENTS) * stderr and mean + 3 * stderr > (1 - _SHORTFALL) * power:
            return stop
    return math.inf


@partial(jit, static_argnums=3)
def _powers(draw: Draw, key: PRNGKeyArray, first: Array, count: int) -> Float[Array, "count"]:
    def power(trial: Array) -> Array:
        return squared(draw(jax.random.fold_in(key, trial))).mean()

    return map_keys(power, first + np.arange(count, dtype=np.uint32), key)
