"""Deciding by branch and bound whether so few channels can see every lag."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

LONGEST_PERIOD = 127  # its distances fit the bits of one word
BATCH = 2048  # partial patterns extended at once


class Verdict(NamedTuple):
    """`offsets` of a cover, if one came up. If none did, a `complete` search proves none exists."""

    offsets: Int[np.ndarray, "channels"] | None
    complete: bool


def exhaustive_cover(period: int, channels: int, nodes: float) -> Verdict:
    """Search every pattern of two channels or more, giving up after `nodes` partial ones.

    Some pair sees lag 1, so rotate it to offsets 0 and 1. A partial pattern is dropped when the
    pairs still to come are fewer than the distances that it misses.
    """
    if period > LONGEST_PERIOD:
        return Verdict(None, complete=False)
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
            return Verdict(offsets[0].astype(int), complete=True)
        # Of a pattern and its mirror image, keep the one whose gap after 1 is the shorter.
        last = period + 1 - offsets[:, 2:3].astype(int) if placed > 2 else period - 1
        room = cosets <= last - (channels - placed - 1)
        parent, added = np.nonzero((cosets > offsets[:, -1:]) & room)
        nodes -= parent.size
        seen = seen[parent]
        for earlier in offsets.T:
            seen |= bits[added - earlier[parent]]
        to_come = math.comb(channels, 2) - math.comb(placed + 1, 2)
        alive = np.bitwise_count(seen) >= max(0, period // 2 - to_come)
        if alive.any():
            children = np.column_stack([offsets[parent[alive]], added[alive].astype(np.int8)])
            stack.append((children, seen[alive]))
    return Verdict(None, complete=not stack)
