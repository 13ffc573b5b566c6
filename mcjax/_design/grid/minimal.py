"""`minimal_pattern`: the fewest channels whose offsets see every lag, a *difference cover*.

The exhaustive search rotates a pair that sees lag 1 to the offsets 0 and 1. It drops a partial
pattern when the pairs still to come are fewer than the distances that it misses.
"""

import math

import numpy as np
from jaxtyping import Int, PRNGKeyArray

from mcjax._design.grid.constraints import check_constraints
from mcjax._design.grid.constructions import constructed_cover
from mcjax._design.grid.elite_set import lag_counts
from mcjax._design.grid.search import fill_lags
from mcjax._design.objectives.white import cost_bound
from mcjax._design.optimizer import generator
from mcjax._design.result import Design
from mcjax._sampler.pattern import MAX_PERIOD, Pattern, fewest_channels
from mcjax._support.checks import check_int, positive

NODES = 3e7  # partial patterns that a proof may visit, for each channel count
WORK = 5e9  # for the search at each channel count
LONGEST_SEARCH = 256  # beyond this period, a search does not catch up with the constructions
LONGEST_PROOF = 127  # the longest period whose distances fit the bits of one word
BATCH = 2048  # partial patterns extended at once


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
    offsets = constructed_cover(period)
    least = fewest_channels(period)

    while least < offsets.size:
        found, complete = exhaustive_cover(period, least, budget * NODES)
        if found is not None:
            offsets = found
        elif complete:
            least += 1
        else:
            break

    while least < offsets.size and period <= LONGEST_SEARCH:
        batches = fill_lags(rng, check_constraints(period, offsets.size - 1), budget * WORK)
        covers = (cover for batch in batches for cover in batch[lag_counts(batch, period).all(1)])
        smaller = next(covers, None)
        if smaller is None:
            break
        offsets = smaller

    pattern = Pattern(period, np.sort(offsets))
    cost = float(pattern.cost)
    bound = cost_bound(period, pattern.channels)
    return Design(pattern, cost, bound, np.array([cost]), 0, proven=pattern.channels == least)


def exhaustive_cover(
    period: int, channels: int, nodes: float
) -> tuple[Int[np.ndarray, "channels"] | None, bool]:
    """Search by branch and bound for a cover of two channels or more.

    Returns its offsets or None, and whether the search finished within `nodes` partial patterns. A
    finished search that found nothing proves that there is no cover.
    """
    if period > LONGEST_PROOF:
        return None, False
    cosets = np.arange(period)
    bits = np.uint64(1) << np.minimum(cosets, period - cosets).astype(np.uint64)
    stack = [(np.array([[0, 1]], np.int8), bits[1:2])]
    while stack and nodes > 0:
        offsets, seen = stack.pop()
        if len(seen) > BATCH:
            stack.append((offsets[BATCH:], seen[BATCH:]))
            offsets, seen = offsets[:BATCH], seen[:BATCH]
        placed = offsets.shape[1]
        if placed == channels:
            return offsets[0].astype(int), True
        # Of a pattern and its mirror image, keep the one whose gap after 1 is the shorter.
        last = period + 1 - offsets[:, 2:3].astype(int) if placed > 2 else period - 1
        fits = cosets <= last - (channels - placed - 1)
        parent, added = np.nonzero((cosets > offsets[:, -1:]) & fits)
        nodes -= parent.size
        seen = seen[parent]
        for earlier in offsets.T:
            seen |= bits[added - earlier[parent]]
        to_come = math.comb(channels, 2) - math.comb(placed + 1, 2)
        alive = np.bitwise_count(seen) >= max(0, period // 2 - to_come)
        if alive.any():
            children = np.column_stack([offsets[parent[alive]], added[alive].astype(np.int8)])
            stack.append((children, seen[alive]))
    return None, not stack
