"""Carrying a user's neural network through `jit`.

A model of Equinox's has leaves that are no arrays, such as its activation function and its flags.
`jit` refuses some of those, and would trace others that must stay plain Python values.
"""

from collections.abc import Hashable
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import Array, PyTree

from mcjax._support.pytree import Pytree, replaced, static

Holder = TypeVar("Holder")


class _Sealed(Pytree):
    """A model whose arrays are data, and whose other leaves are static."""

    arrays: list[Array | None]
    others: tuple[Hashable, ...] = static()  # None in the place of each array
    structure: PyTreeDef = static()
    name: str = static()

    def __init__(self, model: PyTree) -> None:
        leaves, structure = jax.tree.flatten(model)
        self._set(arrays=[leaf if _is_array(leaf) else None for leaf in leaves])
        self._set(others=tuple(None if _is_array(leaf) else leaf for leaf in leaves))
        self._set(structure=structure, name=type(model).__name__)

    def model(self) -> PyTree:
        each = zip(self.arrays, self.others, strict=True)
        leaves = [array if other is None else other for array, other in each]
        return self.structure.unflatten(leaves)

    def __repr__(self) -> str:
        return f"{self.name}(...)"  # a checkpoint holds this, and a model's own may hold addresses


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def sealed(holder: Holder) -> Holder:
    """The same value, in a form that `jit` takes whatever models its fields hold."""

    def is_model(node: object) -> bool:
        is_leaf = jax.tree_util.all_leaves([node])
        return callable(node) and not (is_leaf or isinstance(node, Partial | Pytree))

    def seal(node: PyTree) -> PyTree:
        return _Sealed(node) if is_model(node) else node

    return jax.tree.map(seal, holder, is_leaf=is_model)


def unsealed(holder: Holder) -> Holder:
    """The way back, for just before its own methods run."""
    return replaced(holder, _Sealed, _Sealed.model)
