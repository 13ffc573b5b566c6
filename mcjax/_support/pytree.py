"""The base of every value in mcjax: a frozen dataclass that JAX can flatten."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
from jax.tree_util import GetAttrKey, register_pytree_with_keys
from jaxtyping import PyTree

Node = TypeVar("Node")


def static(**options: Any) -> Any:
    """Declare a field that fixes shapes or control flow, so JAX never traces it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses become frozen dataclasses and are registered with JAX.

    A subclass may define `__init__` to check its arguments and store them with `_set`. JAX
    rebuilds values without calling it, since transformations put placeholders in the leaves.
    """

    def __init_subclass__(cls) -> None:
        """Generate `__init__` and `__repr__` unless this class, or one above it, wrote its own."""
        super().__init_subclass__()
        written = getattr(cls, "_written", frozenset()) | ({"__init__", "__repr__"} & {*vars(cls)})
        cls._written = written  # type: ignore[attr-defined]
        generate = {name: f"__{name}__" not in written for name in ("init", "repr")}
        dataclasses.dataclass(frozen=True, eq=False, **generate)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(value: Pytree) -> tuple[list[PyTree], tuple[object, ...]]:
            children = [getattr(value, name) for name in traced]
            return children, tuple(getattr(value, name) for name in fixed)

        def with_keys(value: Pytree) -> tuple[list[tuple[GetAttrKey, PyTree]], tuple[object, ...]]:
            children, constants = flatten(value)
            return list(zip(map(GetAttrKey, traced), children, strict=True)), constants

        def unflatten(constants: tuple[object, ...], children: Iterable[PyTree]) -> Pytree:
            values = dict(zip(fixed + traced, (*constants, *children), strict=True))
            return object.__new__(cls)._set(**values)

        register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def _set(self, **values: object) -> Self:
        vars(self).update(values)
        return self

    def _replace(self, **changes: object) -> Self:
        return object.__new__(type(self))._set(**{**vars(self), **changes})


def replaced(tree: PyTree, kind: type[Node], change: Callable[[Node], PyTree]) -> PyTree:
    """The tree, with `change` made to each of its outermost nodes of this `kind`."""

    def is_kind(node: object) -> bool:
        return isinstance(node, kind)

    return jax.tree.map(lambda node: change(node) if is_kind(node) else node, tree, is_leaf=is_kind)
