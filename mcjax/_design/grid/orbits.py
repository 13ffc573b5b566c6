"""Unions of a multiplier's orbits.

A *multiplier* t maps the offset c to tc mod L. A pattern that it fixes is a union of orbits, and
its lag counts are constant on orbits too. That leaves far fewer choices, and most known difference
sets have a multiplier. Those whose powers reach −1 are left out, since a pattern equal to its
mirror image sees nearly every lag an even number of times.

Here L is the period.
"""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mcjax._design.grid.swaps import count_cost
from mcjax._design.grid.tabu import Item, Members, Neighbourhood, SwapCosts, SwapMask, tabu_search

OrbitCounts = Float[Array, "orbits classes"]

GROUPS = 5  # the most multiplier groups to search
CHAINS = 8  # tabu searches side by side
LARGEST_TABLE = 4_000_000  # entries of `OrbitCost.between`


class OrbitCost(Neighbourhood):
    """`Pattern.cost` of a union of orbits, over one lag from each class of equal counts."""

    within: Float[Array, "orbits classes"]  # the lag counts of each orbit alone
    between: Float[Array, "orbits orbits classes"]  # and those that two make together
    lags: Float[Array, "classes"]  # the size of each class

    def init_cache(self, members: Members) -> OrbitCounts:
        """What each orbit would add to the lag counts of the members."""
        return self.within + self.between[members].sum(0)

    def update_cache(self, cache: OrbitCounts, leaving: Item, entering: Item) -> OrbitCounts:
        return cache - self.between[leaving] + self.between[entering]

    def swaps(self, members: Members, cache: OrbitCounts, allowed: SwapMask) -> SwapCosts:
        own = cache[members]
        without = (own + self.within[members]).sum(0, keepdims=True) / 2 - own
        counts = without[:, None] + cache[None] - self.between[members]
        return jnp.matmul(count_cost(counts), self.lags, precision="highest")


def symmetric_patterns(
    rng: np.random.Generator, period: int, channels: int, work: float
) -> Iterator[Bool[np.ndarray, "chains period"]]:
    """Good unions of orbits with about `channels` cosets, for each promising multiplier."""
    groups = _promising_groups(period, channels)
    if not groups:
        return
    # Every group is padded to one shape, with empty orbits, so that all share a compilation.
    chosen = max(len(profile) for _, profile in groups)
    orbits = max(labels.max() for labels, _ in groups) + 2
    classes = max(_lag_classes(labels)[0].size for labels, _ in groups)
    steps = work / (CHAINS * (chosen * orbits * classes + 5000))
    for labels, profile in groups:
        steps /= 2  # the first group is usually the best
        sizes = np.bincount(labels, minlength=orbits)
        starts = np.full((CHAINS, chosen), orbits - 1)
        for size in np.unique(profile):
            slots = np.flatnonzero(profile == size)
            shuffled = rng.permuted(np.tile(np.flatnonzero(sizes == size), (CHAINS, 1)), axis=1)
            starts[:, slots] = shuffled[:, : slots.size]
        neighbourhood = jax.device_put(orbit_cost(labels, orbits, classes))
        *_, best = tabu_search(rng, neighbourhood, starts, sizes, math.ceil(min(steps, orbits**2)))
        yield (best[:, :, None] == labels).any(1)


def orbit_cost(labels: Int[np.ndarray, "period"], orbits: int, classes: int) -> OrbitCost:
    """Tabulate the lag counts of the orbits that `labels` assigns, padded to the given shape."""
    lags, sizes = _lag_classes(labels)
    partners = labels[(np.arange(labels.size)[:, None] + lags) % labels.size]
    pairs = np.zeros((orbits, orbits, classes), np.float32)
    np.add.at(pairs, (labels[:, None], partners, np.arange(lags.size)), 1)
    diagonal = np.diag_indices(orbits)
    within = pairs[diagonal]
    pairs[diagonal] = 0
    sizes = np.pad(sizes, (0, classes - sizes.size)).astype(np.float32)
    return OrbitCost(within, pairs + pairs.swapaxes(0, 1), sizes)  # type: ignore[arg-type]


def _lag_classes(labels: Int[np.ndarray, "period"]) -> tuple[np.ndarray, np.ndarray]:
    """One nonzero lag from each orbit taken with its mirror image, and how many it stands for."""
    merged = np.minimum(labels[1:], labels[:0:-1])
    _, first, sizes = np.unique(merged, return_index=True, return_counts=True)
    return first + 1, sizes


def _promising_groups(period: int, channels: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The orbit of each coset, and the sizes of the orbits to choose, for the best few groups."""
    cosets = np.arange(period)
    ranked = []
    for group in _cyclic_groups(period, largest=channels):
        labels = np.unique((cosets[:, None] * group % period).min(1), return_inverse=True)[1]
        sizes = np.bincount(labels)
        profile = _orbit_sizes(sizes, channels)
        mismatch = abs(profile.sum() - channels)
        if mismatch <= 1 + channels // 16 and sizes.size**3 / 2 <= LARGEST_TABLE:
            # Short orbits crowd onto few lags, so prefer groups that move nearly every coset.
            ranked.append(((mismatch, sizes.size * len(group), len(group)), labels, profile))
    ranked.sort(key=lambda entry: entry[0])
    return [(labels, profile) for _, labels, profile in ranked[:GROUPS]]


def _cyclic_groups(period: int, largest: int) -> list[tuple[int, ...]]:
    """The powers of each multiplier of order 3 to `largest`, except those that reach -1."""
    groups = set()
    for multiplier in range(2, period):
        powers = [1]
        while (power := powers[-1] * multiplier % period) != 1 and len(powers) <= largest:
            powers.append(power)
        if 3 <= len(powers) <= largest and period - 1 not in powers:
            groups.add(tuple(sorted(powers)))
    return sorted(groups)


def _orbit_sizes(sizes: Int[np.ndarray, "orbits"], channels: int) -> Int[np.ndarray, "chosen"]:
    """Orbit sizes, longest first, whose sum comes near `channels` from below or above."""

    def fill(remaining: int) -> Int[np.ndarray, "chosen"]:
        taken = []
        for size in np.sort(sizes)[::-1]:
            if size <= remaining:
                taken.append(size)
                remaining -= size
        return np.array(taken)

    options = [fill(channels + extra) for extra in range(2 + channels // 16)]
    return min(options, key=lambda profile: abs(profile.sum() - channels))
