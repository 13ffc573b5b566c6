"""A user's function, traced into a value that `jit` can compare and reuse.

`jit` recognises a function by its identity, so it misses a change in a global, a closure or an
array that the function reads. A `Program` is traced afresh at each call. Its operations are static
and its numbers are data, so new numbers take effect without compiling again.
"""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Atom
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial, PyTreeDef
from jaxtyping import PyTree

from mcjax._support.checks import is_key, is_traced
from mcjax._support.pytree import Pytree, static


@dataclasses.dataclass(frozen=True)
class _Code:
    """A program's operations. Two are equal if their `form` is, whichever jaxpr holds them."""

    form: Hashable = dataclasses.field(repr=False)
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    argument: PyTreeDef = dataclasses.field(repr=False)
    result: PyTreeDef = dataclasses.field(repr=False)


class Program(Pytree):
    """A function from one pytree of arrays to another. Make it with `trace`."""

    data: list[jax.Array | np.ndarray]
    code: _Code = static()

    def __call__(self, argument: PyTree) -> PyTree:
        leaves = [
            leaf if is_key(leaf) else jnp.asarray(leaf, var.aval.dtype)  # type: ignore[attr-defined]
            for leaf, var in zip(jax.tree.leaves(argument), self._inputs, strict=True)
        ]
        results = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.data, *leaves)
        return self.code.result.unflatten(results)

    @property
    def _inputs(self) -> list[Var]:
        return self.code.jaxpr.invars[len(self.data) :]

    def zeros(self) -> PyTree:
        """An argument of the right shapes and types, filled with zeros."""
        shapes: Any = [var.aval for var in self._inputs]
        return self.code.argument.unflatten([jnp.zeros(a.shape, a.dtype) for a in shapes])

    @property
    def result(self) -> PyTree:
        """The shapes and types of what it returns."""
        shapes: Any = [var.aval for var in self.code.jaxpr.outvars]
        return self.code.result.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in shapes])

    @property
    def reads(self) -> list[bool]:
        """For each leaf of the argument, whether the result depends on it."""
        jaxpr = self.code.jaxpr
        return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][len(self.data) :]

    @property
    def largest_array(self) -> int:
        results = (var for step in equations(self.code.jaxpr) for var in step.outvars)
        return max((getattr(var.aval, "size", 0) for var in results), default=0)

    @property
    def iterates(self) -> bool:
        """Whether it has a loop whose length depends on the data."""
        return any(step.primitive.name == "while" for step in equations(self.code.jaxpr))

    def differs_from(self, other: "Program") -> bool:
        """Whether two programs of one form hold different numbers, as far as can be seen."""
        return len(self.data) == len(other.data) and not all(
            a is b or is_traced((a, b)) or content(a) == content(b)
            for a, b in zip(self.data, other.data, strict=True)
        )


def trace(function: Callable[[PyTree], PyTree], argument: PyTree, *, derivatives: bool) -> Program:
    """`function` as it stands, for arguments like this one.

    Unless `derivatives` may be taken, custom derivative rules do not tell two programs apart.
    """
    bound = as_pytree(function)
    closed, result = jax.make_jaxpr(lambda bound, x: bound(x), return_shape=True)(bound, argument)
    jaxpr = closed.jaxpr
    literals = {}

    def lifted(atom: Atom) -> Var:
        if not isinstance(atom, Literal):
            return atom
        var = Var(atom.aval)
        literals[var] = np.array(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return var

    steps = [step.replace(invars=[*map(lifted, step.invars)]) for step in jaxpr.eqns]
    inputs: list[Any] = [*literals, *jaxpr.constvars, *jaxpr.invars]
    jaxpr = jaxpr.replace(constvars=[], invars=inputs, eqns=steps)
    values = [*literals.values(), *closed.consts, *jax.tree.leaves(bound)]
    data = [
        value if isinstance(value, jax.Array) else np.array(value, var.aval.dtype)
        for value, var in zip(values, inputs, strict=False)
    ]
    trees = map(jax.tree.structure, (argument, result))
    return Program(data, _Code(_form(jaxpr, derivatives or is_traced(data)), jaxpr, *trees))


def as_pytree(function: Callable) -> Partial:
    """Wrap a function in a `Partial`, unless it is one.

    The arguments that a user's own `Partial` binds stay data even inside the function's loops,
    where other constants are compiled in.
    """
    return function if isinstance(function, Partial) else Partial(function)


def _form(value: object, derivatives: bool) -> Hashable:
    """A summary of a jaxpr or of a parameter of one. Equal summaries mean equal operations."""
    if isinstance(value, tuple | list):
        return tuple(_form(item, derivatives) for item in value)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return (type(value), value) if isinstance(value, Hashable) else object()
    return _jaxpr_form(value, derivatives)


@lru_cache(maxsize=256)  # a jitted function keeps its jaxpr from one trace to the next
def _jaxpr_form(value: Any, derivatives: bool) -> Hashable:
    """The operations in order, with each variable numbered as it first appears."""
    jaxpr = getattr(value, "jaxpr", value)
    numbers: dict[Var, int] = {}
    inputs = [*jaxpr.constvars, *jaxpr.invars]

    def name(atom: Atom) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, content(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    form = [*map(content, getattr(value, "consts", ())), *map(name, inputs)]
    for step in jaxpr.eqns:
        # A derivative's rule is a new object in each trace, and would compile each time.
        plain = not derivatives and step.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        parameters = step.params["call_jaxpr"] if plain else sorted(step.params.items())
        form += [step.primitive, *map(name, [*step.invars, *step.outvars])]
        form += [_form(parameters, derivatives)]
    return (*form, *map(name, jaxpr.outvars))


def equations(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Every operation, with those inside loops and calls."""
    for step in jaxpr.eqns:
        yield step
        for inner in nested(step):
            yield from equations(inner)


def calls_python(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    """Whether a program calls back to Python code for any of its values."""
    names = (step.primitive.name for step in equations(jaxpr))
    return any(name.endswith(("pure_callback", "io_callback")) for name in names)


def nested(step: JaxprEqn) -> list[Jaxpr | ClosedJaxpr]:
    groups = (each if isinstance(each, tuple) else (each,) for each in step.params.values())
    return [each for group in groups for each in group if isinstance(each, Jaxpr | ClosedJaxpr)]


def content(array: jax.Array | np.ndarray) -> Hashable:
    """An array's bytes, to compare it by. A traced one equals nothing."""
    if is_traced(array):
        return object()
    return np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes()
