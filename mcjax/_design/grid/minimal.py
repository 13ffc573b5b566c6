"""The fewest channels for a period."""

import numpy as np
from jaxtyping import PRNGKeyArray

from mcjax._design.grid.constraints import check_constraints
from mcjax._design.grid.constructions import constructed_cover
from mcjax._design.grid.elite_set import lag_counts
from mcjax._design.grid.exhaustive import exhaustive_cover
from mcjax._design.grid.polish import fill_lags
from mcjax._design.objectives.white import cost_bound
from mcjax._design.optimizer import generator
from mcjax._design.result import Design
from mcjax._support.checks import check_int, positive
from mcjax.pattern import MAX_PERIOD, Pattern, fewest_channels

NODES = 3e7  # partial patterns that a proof may visit, for each channel count
WORK = 5e9  # for the search at each channel count
LONGEST_SEARCH = 256  # beyond this period, a search does not catch up with the constructions


def minimal_pattern(key: PRNGKeyArray, period: int, *, budget: float = 1.0) -> Design:
    """Find an identifiable pattern with as few channels as possible.

    Choose it when channels are what you pay for. The cost is not minimised: `optimize_pattern` may
    lower it at the same channel count.

    It starts from a Singer difference set or a Wichmann ruler. Exhaustive search then rules out
    channel counts from below, and tabu search removes channels from above. It cannot run under
    `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key.
        period: The period of the sampler, in Nyquist samples.
        budget: Multiplies the work of both searches.

    Returns:
        A `Design`, whose `proven` says whether the two searches met.

    Examples:
        >>> design = mc.minimal_pattern(jax.random.key(0), period=57)
        >>> design.pattern.channels, design.proven
        (8, True)
    """
    rng = generator(key)
    period = check_int("period", period, most=MAX_PERIOD)
    budget = float(positive("budget", budget))
    offsets, least = constructed_cover(period), fewest_channels(period)

    while least < offsets.size:
        verdict = exhaustive_cover(period, least, budget * NODES)
        if verdict.offsets is not None:
            offsets = verdict.offsets
        elif verdict.complete:
            least += 1
        else:
            break

    while least < offsets.size and period <= LONGEST_SEARCH:
        batches = fill_lags(rng, check_constraints(period, offsets.size - 1), budget * WORK)
        covers = (cover for batch in batches for cover in batch[lag_counts(batch, period).all(1)])
        if (smaller := next(covers, None)) is None:
            break
        offsets = smaller

    pattern = Pattern(period, np.sort(offsets))
    cost, bound = float(pattern.cost), cost_bound(period, pattern.channels)
    return Design(pattern, cost, bound, np.array([cost]), 0, proven=pattern.channels == least)
