"""Keeping a function within memory, however many copies of it `vmap` asks for.

A function cannot see the `vmap` that will batch it, since a `jit` may lie between them. Nor can it
see the one in `jacfwd` or `jacrev`, which batches only its derivative. A primitive sees them all,
so this is one: a call whose batching rule takes a few at a time. Its derivatives are such calls
too. Like those of `jax.checkpoint`, they compute the function again and keep nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

_call = Primitive("rationed")
_call.multiple_results = True


def rationed(function: Callable[..., Any], abreast: int) -> Callable[..., Any]:
    """`function`, of which no transformation runs more than `abreast` copies at once."""

    def call(*arguments: Any) -> Any:
        program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # What the function closes over may be traced, and so must be an argument.
        inputs = [*program.jaxpr.constvars, *program.jaxpr.invars]
        opened = ClosedJaxpr(program.jaxpr.replace(constvars=[], invars=inputs), [])
        leaves = *program.consts, *jax.tree.leaves(arguments)
        found = _call.bind(*leaves, program=opened, abreast=abreast)
        return jax.tree.unflatten(jax.tree.structure(result), found)

    return call


def _run(*arguments: Any, program: ClosedJaxpr, abreast: int) -> list[Any]:
    return jaxpr_as_fun(program)(*arguments)


def _merged(chosen: Sequence[bool], some: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """`others`, with the next of `some` in each place that is `chosen`."""
    new = iter(some)
    return [next(new) if taken else other for taken, other in zip(chosen, others, strict=True)]


def _only(chosen: Sequence[bool], items: Sequence[Any]) -> list[Any]:
    return [item for taken, item in zip(chosen, items, strict=True) if taken]


def _batched(
    arguments: Sequence[Any], axes: Sequence[int | None], program: ClosedJaxpr, abreast: int
) -> tuple[list[Any], list[int]]:
    mapped = [axis is not None for axis in axes]
    pairs = _only(mapped, list(zip(arguments, axes, strict=True)))
    items = [jnp.moveaxis(argument, axis, 0) for argument, axis in pairs]
    size = len(items[0])
    count = -(-size // abreast) or 1
    width = -(-size // count)
    members = np.resize(np.arange(size), (count, width))  # a few are repeated, to fill the last

    def one(*own: Any) -> list[Any]:
        return jaxpr_as_fun(program)(*_merged(mapped, own, arguments))

    def group(own: list[Any]) -> list[Any]:
        return rationed(jax.vmap(one), abreast // max(width, 1))(*own)

    found = jax.lax.map(group, [item[members] for item in items])
    return [jax.lax.collapse(each, 0, 2)[:size] for each in found], [0] * len(found)


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], program: ClosedJaxpr, abreast: int
) -> tuple[list[Any], list[Any]]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    inexact = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in program.out_avals]

    def of_moving(*own: Any) -> list[Any]:
        return _only(inexact, jaxpr_as_fun(program)(*_merged(moving, own, primals)))

    def changes(own: list[Any]) -> list[Any]:
        return jax.jvp(of_moving, _only(moving, primals), own)[1]

    values = _call.bind(*primals, program=program, abreast=abreast)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in program.out_avals]
    return values, _merged(inexact, rationed(changes, abreast)(_only(moving, tangents)), zeros)


def _transposed(
    cotangents: Sequence[Any], *arguments: Any, program: ClosedJaxpr, abreast: int
) -> list[Any]:
    linear = [ad.is_undefined_primal(argument) for argument in arguments]
    used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]

    def of_linear(*own: Any) -> list[Any]:
        return _only(used, jaxpr_as_fun(program)(*_merged(linear, own, arguments)))

    def pulled_back(own: list[Any]) -> Any:
        zeros = [np.zeros(each.aval.shape, each.aval.dtype) for each in _only(linear, arguments)]
        return jax.vjp(of_linear, *zeros)[1](own)

    found = rationed(pulled_back, abreast)(_only(used, cotangents))
    return _merged(linear, found, [None] * len(arguments))


_call.def_impl(_run)
_call.def_effectful_abstract_eval(lambda *_, program, abreast: (program.out_avals, program.effects))
mlir.register_lowering(_call, mlir.lower_fun(_run))
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transposed
