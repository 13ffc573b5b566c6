"""Running a function in float64, whatever JAX's setting, and under any transformation.

`jax.enable_x64` lasts only as long as its block. But JAX batches, differentiates and lowers a
traced program later, and would then cut its types to 32 bits. So the traced function is sealed in
a primitive, whose every rule turns float64 on again.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from mcjax._support.checks import is_traced, is_users
from mcjax._support.devices import default_device
from mcjax._support.pytree import Pytree
from mcjax._support.xla import is_eager, with_new_views

Result = TypeVar("Result")

_WIDENS = ContextVar("widens", default=True)
_SEALED = Primitive("in_float64")
_SEALED.multiple_results = True


def in_float64(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, with float64 turned on. It must return types that its caller has.

    A TPU has no such arithmetic, and a user's subclass is left the precision that it expects.
    """
    is_on = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    has_float64 = default_device().platform in ("cpu", "gpu")
    if is_on or not has_float64 or not _WIDENS.get() or _has_subclass(arguments):
        return function(*arguments)
    call = partial(function, *with_new_views(arguments))
    if is_eager():
        with jax.enable_x64(True):
            return call()
    return _seal(call)


def _has_subclass(tree: PyTree) -> bool:
    def is_subclass(node: object) -> bool:
        return isinstance(node, Pytree) and is_users(type(node))

    parts = jax.tree.leaves(tree, lambda node: is_subclass(node) or isinstance(node, list))
    return any(map(is_subclass, parts))


@contextmanager
def at_present_precision() -> Iterator[None]:
    """A context in which `in_float64` turns nothing on."""
    token = _WIDENS.set(False)
    try:
        yield
    finally:
        _WIDENS.reset(token)


def _seal(function: Callable[[], Result]) -> Result:
    """Trace `function` in float64. The tracers that it closes over become the inputs."""
    with jax.enable_x64(True):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)()
        varying = [*map(is_traced, traced.consts)]

        def of_inputs(*inputs: Array) -> list[Array]:
            return jax.core.eval_jaxpr(traced.jaxpr, _replaced(traced.consts, varying, inputs))

        inputs = _chosen(traced.consts, varying)
        program = jax.make_jaxpr(of_inputs)(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), _SEALED.bind(*inputs, program=program))


def _chosen(values: Sequence[Any], marks: Sequence[bool]) -> list[Any]:
    return [value for value, mark in zip(values, marks, strict=True) if mark]


def _replaced(values: Sequence[Any], marks: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    """`values`, with the `new` ones in the marked places."""
    rest = iter(new)
    return [next(rest) if mark else value for value, mark in zip(values, marks, strict=True)]


def _run(*inputs: Array, program: ClosedJaxpr) -> list[Array]:
    with jax.enable_x64(True):
        return jaxpr_as_fun(program)(*inputs)


def _lower(context: Any, *inputs: Any, program: ClosedJaxpr) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(program))(context, *inputs)


def _batch(inputs: Sequence[Array], axes: Sequence, *, program: ClosedJaxpr) -> tuple[list, list]:
    results = _seal(lambda: jax.vmap(jaxpr_as_fun(program), tuple(axes))(*inputs))
    return results, [0] * len(results)


def _jvp(inputs: Sequence[Array], tangents: Sequence, *, program: ClosedJaxpr) -> tuple[list, list]:
    """The tangents get a program of their own, so that reverse mode can transpose it."""
    results = _SEALED.bind(*inputs, program=program)
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    smooth = [bool(jnp.issubdtype(result.dtype, jnp.inexact)) for result in results]

    def of_moving(*values: Array) -> list[Array]:
        return _chosen(jaxpr_as_fun(program)(*_replaced(inputs, moving, values)), smooth)

    at = _chosen(inputs, moving), _chosen(tangents, moving)
    changes = _seal(lambda: jax.jvp(of_moving, *at)[1])
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in program.out_avals]
    return results, _replaced(zeros, smooth, changes)


def _transpose(cotangents: Sequence, *inputs: Any, program: ClosedJaxpr) -> list[Array | None]:
    linear = [*map(ad.is_undefined_primal, inputs)]

    def of_linear(*values: Array) -> list[Array]:
        return jaxpr_as_fun(program)(*_replaced(inputs, linear, values))

    shapes = [each.aval for each in _chosen(inputs, linear)]
    given = [*map(ad.instantiate_zeros, cotangents)]
    found = _seal(lambda: jax.linear_transpose(of_linear, *shapes)(given))
    return _replaced([None] * len(inputs), linear, found)


_SEALED.def_impl(_run)
_SEALED.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))
mlir.register_lowering(_SEALED, _lower)
batching.primitive_batchers[_SEALED] = _batch
ad.primitive_jvps[_SEALED] = _jvp
ad.primitive_transposes[_SEALED] = _transpose
