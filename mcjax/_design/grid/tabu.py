"""Glover's tabu search over single swaps, for any `Neighbourhood` that gives their costs."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from mcjax._support.compiler import FULL, jit
from mcjax._support.pytree import Pytree

Item = Int[Array, ""]
Members = Int[Array, "chosen"]
SwapMask = Bool[Array, "chosen items"]
SwapCosts = Float[Array, "chosen items"]

MAX_STRIDE = 1024  # the most steps in one compiled call
TENURE = (1, 5)  # the most steps that an item is tabu after entering, and after leaving


class Neighbourhood(Pytree, ABC):
    """The cost of every choice that is one swap away from the current one.

    A search chooses some *members* from a set of *items*, which are cosets or whole orbits of them.
    A move swaps one member for another item. A subclass evaluates all the moves at once, often from
    a *cache* of partial sums that is cheaper to update after a swap than to compute again.
    """

    def init_cache(self, members: Members) -> PyTree:
        return None

    def update_cache(self, cache: PyTree, leaving: Item, entering: Item) -> PyTree:
        return cache

    @abstractmethod
    def swaps(self, members: Members, cache: PyTree, allowed: SwapMask) -> SwapCosts:
        """The cost after each item replaces each member. Only allowed swaps need be right."""


class Chain(NamedTuple):
    """The state of one of the independent searches that run side by side."""

    members: Members
    tabu: Int[Array, "items"]  # steps until each item may move again
    best: Members
    best_cost: Float[Array, ""]


def tabu_search(
    rng: np.random.Generator,
    neighbourhood: Neighbourhood,
    starts: Int[np.ndarray, "chains chosen"],
    kinds: Int[np.ndarray, "items"],
    steps: int,
    rounds: int = 1,
) -> Iterator[Int[np.ndarray, "chains chosen"]]:
    """Repeatedly take the best swap, even uphill, and bar its two items from moving for a while.

    Items swap only with others of their kind, and those of kind 0 never move. Yields the best
    choice of each chain at least `rounds` times, steps allowing, so the caller can stop early.
    """
    starts, kinds = starts.astype(np.int32), kinds.astype(np.int32)
    count, chosen = starts.shape
    inside = np.count_nonzero(kinds[starts[0]])
    # Among few items, long tenures would freeze them all.
    longest = np.minimum(TENURE, [inside // 2, (np.count_nonzero(kinds) - inside) // 2 + 1])
    no_tabu = np.zeros((count, kinds.size), np.int32)
    no_cost = np.full(count, np.inf, np.float32)
    chains = Chain(*jax.device_put((starts, no_tabu, starts, no_cost)))
    stride = min(MAX_STRIDE, max(1, steps // rounds))
    for done in range(0, steps, stride):
        # The chains are at different choices, so they can share their random numbers.
        tenures = rng.integers((0, 1), longest + 1, (MAX_STRIDE, 2), np.int32)
        jitter = 1 + 1e-5 * rng.random((chosen, kinds.size), np.float32)  # breaks ties
        chains = _advance(neighbourhood, chains, kinds, tenures, jitter, min(stride, steps - done))
        yield np.asarray(chains.best)


@partial(jit, effort=FULL)
def _advance(
    neighbourhood: Neighbourhood,
    chains: Chain,
    kinds: Int[Array, "items"],
    tenures: Int[Array, "round 2"],
    jitter: Float[Array, "chosen items"],
    steps: int,
) -> Chain:
    """Make `steps` moves in every chain."""
    items = jnp.arange(kinds.size, dtype=jnp.int32)
    slots = jnp.arange(len(jitter), dtype=jnp.int32)

    def move(step: Int[Array, ""], state: tuple[Chain, PyTree]) -> tuple[Chain, PyTree]:
        """Take the best swap that is allowed. With none, only the tenures run down."""
        (members, tabu, best, best_cost), cache = state
        free = jnp.where(tabu > 0, 0, kinds)
        vacant = (members[:, None] != items[None]).all(0) & (free > 0)
        allowed = vacant[None] & (free[members, None] == free[None])
        costs = jnp.where(allowed, neighbourhood.swaps(members, cache, allowed), jnp.inf)
        ranks = costs * jitter
        slot = ranks.min(1).argmin()
        entering = ranks[slot].argmin().astype(jnp.int32)
        cost, leaving = costs[slot, entering], members[slot]
        moves = cost < jnp.inf
        entering = jnp.where(moves, entering, leaving)
        members = jnp.where(slots == slot, entering, members)
        tenure = tenures[step]
        tabu = jnp.where(moves & (items == entering), tenure[0], tabu - 1)
        tabu = jnp.where(moves & (items == leaving), tenure[1], tabu)
        best = jnp.where(cost < best_cost, members, best)
        chain = Chain(members, tabu, best, jnp.minimum(cost, best_cost))
        return chain, neighbourhood.update_cache(cache, leaving, entering)

    def run(chain: Chain) -> Chain:
        cache = neighbourhood.init_cache(chain.members)
        return jax.lax.fori_loop(0, steps, move, (chain, cache))[0]

    return jax.vmap(run)(chains)
