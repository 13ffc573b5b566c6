"""Describing a study's settings by digests, so that only like studies are merged or resumed."""

import hashlib
import json
import re
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from mcjax._support.checks import is_key
from mcjax._support.models import sealed
from mcjax._support.program import calls_python, equations, nested

_ONE_LAW = {"direct", "samples"}  # engines whose trials can be pooled


def describe(value: PyTree) -> str:
    """A value's repr, with a digest of its numbers, since the repr may abbreviate them."""
    value = sealed(value)
    leaves = jax.tree.leaves(value)
    return f"{value!r} #{_digest('', leaves)}" if leaves else repr(value)


def describe_function(function: Callable[[PyTree], PyTree], argument: PyTree) -> str:
    """A digest of a function's traced program. A second follows for any constants or Python
    callbacks that the program's text does not show.
    """
    program = jax.make_jaxpr(lambda x: function(x))(argument)
    text = f"function #{_digest(re.sub(r'0x[0-9a-f]+', '', str(program)), program.consts)}"
    steps = equations(program)
    hidden = [c for step in steps for inner in nested(step) for c in getattr(inner, "consts", ())]
    if calls_python(program):
        # Python code that the program calls can only be known by what it returns.
        first, second = (jax.tree.leaves(function(argument)) for _ in range(2))
        hidden += first if all(map(np.array_equal, first, second)) else []
    return f"{text} #{_digest('', hidden)}" if hidden else text


def without_digests(description: object) -> str:
    return re.sub(r" #\w{12}", "", str(description))


def _digest(text: str, arrays: Sequence[PyTree]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        if is_key(array):
            array = jax.random.key_data(array)
        digest.update(np.asarray(array).astype("<c16").tobytes())
    return digest.hexdigest()[:12]


def check_same(mine: str | None, theirs: str | None, what: str) -> None:
    """Raise unless two studies' settings agree. `what` names the action that needs them to."""
    if mine is None or theirs is None:
        raise ValueError(f"cannot {what}: a study run under jit, vmap or grad records no settings")
    here, there = json.loads(mine), json.loads(theirs)
    ignored = {"engine"} if {here.get("engine"), there.get("engine")} == _ONE_LAW else set()
    names = [
        name for name in here | there if name not in ignored and here.get(name) != there.get(name)
    ]
    if not names:
        return
    differences = "; ".join(_difference(name, here.get(name), there.get(name)) for name in names)
    if any("function #" in f"{here.get(name)}" for name in names):
        differences += (
            ". Another version of JAX or of mcjax may also trace the same code differently"
        )
    raise ValueError(f"cannot {what}, as the settings differ: {differences}")


def _difference(name: str, here: object, there: object) -> str:
    if name.endswith(" code") or name == "statistic":
        return f"your {name} has changed"
    return f"{name} is {here} here and {there} there"
