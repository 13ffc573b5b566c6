"""Tabu search over single swaps, for any way of pricing them.

F. Glover, "Tabu search, part I", ORSA Journal on Computing 1 (1989), 190-206.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mcjax._support.pytree import Pytree

ROUND = 1024  # the most steps between two looks at the walkers
TENURE = (1, 5)  # the longest that an item stays put after entering, and after leaving


class Landscape(Pytree, ABC):
    """Prices all the swaps in a choice of items, which are cosets or whole orbits of them."""

    def tally(self, members: Int[Array, "chosen"]) -> Any:
        """Whatever is cheaper to update after a swap than to compute again."""
        return None

    def update(self, tally: Any, leaving: Int[Array, ""], entering: Int[Array, ""]) -> Any:
        """The tally after a swap."""
        return tally

    @abstractmethod
    def swaps(
        self, members: Int[Array, "chosen"], tally: Any, allowed: Bool[Array, "chosen items"]
    ) -> Float[Array, "chosen items"]:
        """The cost after each item replaces each member. Only allowed swaps need be right."""


class Walker(NamedTuple):
    members: Int[Array, "chosen"]
    frozen: Int[Array, "items"]  # steps until each item may move again
    best: Int[Array, "chosen"]
    best_cost: Float[Array, ""]


def tabu_search(
    rng: np.random.Generator,
    landscape: Landscape,
    starts: Int[np.ndarray, "walkers chosen"],
    kinds: Int[np.ndarray, "items"],
    steps: int,
    rounds: int = 1,
) -> Iterator[Int[np.ndarray, "walkers chosen"]]:
    """Take the best swap, uphill if need be, then leave the two items alone for a while.

    Items swap only with others of their kind, and those of kind 0 never move. Yields the best
    choice of each walker at least `rounds` times, steps allowing, so the caller can stop early.
    """
    starts, kinds = starts.astype(np.int32), kinds.astype(np.int32)
    count, chosen = starts.shape
    inside = np.count_nonzero(kinds[starts[0]])
    # Among few items, long tenures would freeze them all.
    longest = np.minimum(TENURE, [inside // 2, (np.count_nonzero(kinds) - inside) // 2 + 1])
    thawed, unpriced = np.zeros((count, kinds.size), np.int32), np.full(count, np.inf, np.float32)
    walkers = Walker(*jax.device_put((starts, thawed, starts, unpriced)))
    stride = min(ROUND, max(1, steps // rounds))
    for done in range(0, steps, stride):
        # One draw serves all the walkers, which stand in different places.
        tenures = rng.integers((0, 1), longest + 1, (ROUND, 2), np.int32)
        jitter = 1 + 1e-5 * rng.random((chosen, kinds.size), np.float32)
        walkers = _walk(landscape, walkers, kinds, tenures, jitter, min(stride, steps - done))
        yield np.asarray(walkers.best)


@jax.jit
def _walk(
    landscape: Landscape,
    walkers: Walker,
    kinds: Int[Array, "items"],
    tenures: Int[Array, "round 2"],
    jitter: Float[Array, "chosen items"],
    steps: int,
) -> Walker:
    items = jnp.arange(kinds.size, dtype=jnp.int32)
    slots = jnp.arange(len(jitter), dtype=jnp.int32)

    def move(step: Int[Array, ""], state: tuple[Walker, Any]) -> tuple[Walker, Any]:
        (members, frozen, best, best_cost), tally = state
        free = jnp.where(frozen > 0, 0, kinds)
        vacant = (members[:, None] != items[None]).all(0) & (free > 0)
        allowed = vacant[None] & (free[members, None] == free[None])
        costs = jnp.where(allowed, landscape.swaps(members, tally, allowed), jnp.inf)
        ranks = costs * jitter  # breaks ties
        slot = ranks.min(1).argmin()
        entering = ranks[slot].argmin().astype(jnp.int32)
        cost, leaving = costs[slot, entering], members[slot]
        moves = cost < jnp.inf
        entering = jnp.where(moves, entering, leaving)
        members = jnp.where(slots == slot, entering, members)
        tenure = tenures[step]
        frozen = jnp.where(moves & (items == entering), tenure[0], frozen - 1)
        frozen = jnp.where(moves & (items == leaving), tenure[1], frozen)
        best = jnp.where(cost < best_cost, members, best)
        walker = Walker(members, frozen, best, jnp.minimum(cost, best_cost))
        return walker, landscape.update(tally, leaving, entering)

    def walk(walker: Walker) -> Walker:
        return jax.lax.fori_loop(0, steps, move, (walker, landscape.tally(walker.members)))[0]

    return jax.vmap(walk)(walkers)
