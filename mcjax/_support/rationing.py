"""Keeping a function within memory, however many copies of it `vmap` asks for.

A function cannot see the `vmap` that will batch it, since a `jit` may lie between them. Nor can it
see the one in `jacfwd` or `jacrev`, which batches only its derivative. A primitive sees them all,
so this is one: a call whose batching rule takes a few at a time. Its derivatives are such calls
too. Like those of `jax.checkpoint`, they compute the function again and keep nothing.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Tangent = Array | ad.Zero
_call = Primitive("rationed")
_call.multiple_results = True


def rationed(function: Callable[..., PyTree], abreast: int) -> Callable[..., PyTree]:
    """`function`, of which no transformation runs more than `abreast` copies at once."""

    def call(*arguments: PyTree) -> PyTree:
        program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        # What the function closes over may be traced, and so must be an argument.
        inputs = [*program.jaxpr.constvars, *program.jaxpr.invars]
        opened = ClosedJaxpr(program.jaxpr.replace(constvars=[], invars=inputs), [])
        leaves = *program.consts, *jax.tree.leaves(arguments)
        found = _call.bind(*leaves, program=opened, abreast=abreast)
        return jax.tree.unflatten(jax.tree.structure(result), found)

    return call


def _run(*arguments: Array, program: ClosedJaxpr, abreast: int) -> list[Array]:
    return jaxpr_as_fun(program)(*arguments)


def _merged(chosen: Sequence[bool], some: Iterable, others: Iterable) -> list:
    """`others`, with the next of `some` in each place that is `chosen`."""
    new = iter(some)
    return [next(new) if taken else other for taken, other in zip(chosen, others, strict=True)]


def _batched(
    arguments: Sequence[Array], axes: Sequence[int | None], program: ClosedJaxpr, abreast: int
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`: a loop over equal groups, each of which shares out `abreast`."""
    mapped = [axis is not None for axis in axes]
    pairs = zip(arguments, axes, strict=True)
    items = [jnp.moveaxis(argument, axis, 0) for argument, axis in pairs if axis is not None]
    size = len(items[0])
    count = -(-size // abreast) or 1
    width = -(-size // count)
    members = np.resize(np.arange(size), (count, width))  # a few are repeated, to fill the last

    def one(*own: Array) -> list[Array]:
        return jaxpr_as_fun(program)(*_merged(mapped, own, arguments))

    def group(own: list[Array]) -> list[Array]:
        return rationed(jax.vmap(one), abreast // max(width, 1))(*own)

    if count == 1:
        found = group(items)
        return found, [0] * len(found)
    found = jax.lax.map(group, [item[members] for item in items])
    return [jax.lax.collapse(each, 0, 2)[:size] for each in found], [0] * len(found)


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Tangent], program: ClosedJaxpr, abreast: int
) -> tuple[list[Array], list[Tangent]]:
    """The rule for forward derivatives. The values and their changes are separate calls."""
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    inexact = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in program.out_avals]

    def of_moving(*own: Array) -> list[Array]:
        return list(compress(jaxpr_as_fun(program)(*_merged(moving, own, primals)), inexact))

    def changes(*own: Array) -> list[Array]:
        return jax.jvp(of_moving, tuple(compress(primals, moving)), own)[1]

    values = _call.bind(*primals, program=program, abreast=abreast)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in program.out_avals]
    return values, _merged(inexact, rationed(changes, abreast)(*compress(tangents, moving)), zeros)


def _transposed(
    cotangents: Sequence[Tangent], *arguments: Any, program: ClosedJaxpr, abreast: int
) -> list[Array | None]:
    """The rule for reverse derivatives, of a call that is linear in its undefined arguments."""
    linear = [ad.is_undefined_primal(argument) for argument in arguments]
    used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]

    def of_linear(*own: Array) -> list[Array]:
        return list(compress(jaxpr_as_fun(program)(*_merged(linear, own, arguments)), used))

    def pulled_back(own: list[Array]) -> tuple[Array, ...]:
        zeros = [np.zeros(each.aval.shape, each.aval.dtype) for each in compress(arguments, linear)]
        return jax.vjp(of_linear, *zeros)[1](own)

    found = rationed(pulled_back, abreast)(list(compress(cotangents, used)))
    return _merged(linear, found, [None] * len(arguments))


_call.def_impl(_run)
_call.def_effectful_abstract_eval(lambda *_, program, abreast: (program.out_avals, program.effects))
mlir.register_lowering(_call, mlir.lower_fun(_run))
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transposed
