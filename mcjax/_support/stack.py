"""Many pytrees as a few stacks, so that a program's size does not grow with their number."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from mcjax._support.checks import array_module
from mcjax._support.pytree import Pytree, static

Member = TypeVar("Member")


class Stack(Pytree, Generic[Member]):
    """A list of pytrees. Those of one form are stacked, and one that recurs is held once."""

    groups: list[Member]  # each with a leading axis, over its distinct members
    rows: list[Int[Array, "places"]]  # for each group, the member at each of its places
    places: tuple[tuple[int, ...], ...] = static()  # for each group, where it lies in the list

    @classmethod
    def of(cls, members: Sequence[Member]) -> Self:
        places: dict[Hashable, list[int]] = defaultdict(list)
        for place, member in enumerate(members):
            places[_form(member)].append(place)
        groups, rows = [], []
        for own in places.values():
            distinct = {id(members[place]): members[place] for place in own}
            numbers = {identity: row for row, identity in enumerate(distinct)}
            groups.append(jax.tree.map(_stacked, *distinct.values()))
            rows.append(np.array([numbers[id(members[place])] for place in own], np.int32))
        return cls(groups, rows, tuple(map(tuple, places.values())))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return sum(map(len, self.places))

    def firsts(self) -> list[Member]:
        """One member of each form."""
        return [jax.tree.map(lambda leaf: leaf[0], group) for group in self.groups]

    def map(self, function: Callable[[Member, Int[Array, ""]], PyTree]) -> PyTree:
        """`function(member, place)` for each in turn. The results gain a leading axis."""

        def of_group(group: Member, rows: Array, places: tuple[int, ...]) -> PyTree:
            def one(index: tuple[Array, Array]) -> PyTree:
                row, place = index
                return function(jax.tree.map(lambda leaf: _row(leaf, row), group), place)

            return jax.lax.map(one, (rows, np.array(places, np.int32)))

        results = list(map(of_group, self.groups, self.rows, self.places))
        if len(results) == 1:
            return results[0]
        order = np.argsort(np.concatenate(self.places))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[order], *results)


def _form(member: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(member)
    return structure, tuple((np.shape(leaf), np.iscomplexobj(leaf)) for leaf in leaves)


def _stacked(*leaves: Array) -> Array:
    return array_module(leaves).stack(leaves)


def _row(leaf: Array, row: Array) -> Array:
    """A lone member's large tables are read where they lie, and not copied in each turn."""
    return jnp.asarray(leaf)[0 if len(leaf) == 1 else row]
