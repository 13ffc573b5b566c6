"""Describing a study's settings by digests, so that only like studies are merged or resumed."""

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax._support.checks import is_key, warn
from mcjax._support.program import calls_python, equations, nested
from mcjax.exceptions import FileWarning

_BUILT_IN = " #built-in "


def describe(value: Any) -> str:
    """A value's repr, with a digest of its numbers, since the repr may abbreviate them."""
    leaves = jax.tree.leaves(value)
    return f"{value!r} #{_digest('', leaves)}" if leaves else repr(value)


def describe_function(function: Callable[..., Any], argument: Any) -> str:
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


def built_in_name(function: Any) -> str:
    """A suffix that names a sweep's or a detection's own function. A user's function has none.

    Unlike a traced program, the name stays the same from one version of JAX to the next.
    """
    parts = _functions_in(function)
    own = all(f"{getattr(part, '__module__', '')}".startswith(__package__) for part in parts)
    names = " ".join(part.__name__ for part in parts if own)
    return names and f"{_BUILT_IN}{names} #{_digest('', jax.tree.leaves(function))}"


def _functions_in(function: Any) -> list[Any]:
    if not hasattr(function, "func"):
        return [function]
    bound = filter(callable, jax.tree.leaves(getattr(function, "args", ()), is_leaf=callable))
    return [each for part in (function.func, *bound) for each in _functions_in(part)]


def _digest(text: str, arrays: list[Any]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        if is_key(array):
            array = jax.random.key_data(array)
        digest.update(np.asarray(array).astype("<c16").tobytes())
    return digest.hexdigest()[:12]


def _agree(a: Any, b: Any) -> bool:
    """Earlier releases recorded only the start of a function's description."""
    if _BUILT_IN in f"{a}" and _BUILT_IN in f"{b}":
        a, b = a.partition(_BUILT_IN)[2], b.partition(_BUILT_IN)[2]
    return a == b or f"{a}".startswith(f"{b} #") or f"{b}".startswith(f"{a} #")


def _difference(name: str, a: dict[str, Any], b: dict[str, Any]) -> str:
    if name.endswith(" code") or name == "statistic":
        return f"your {name} has changed"
    if name in ("subclass", "function's truth") and a["signal"] == b["signal"]:
        return "one study is from before 0.3.0, whose results for it were wrong, so run it again"
    return f"{name} is {a.get(name)} here and {b.get(name)} there"


def check_same(mine: str | None, theirs: str | None, what: str) -> None:
    """Raise unless two fingerprints agree. `what` names the action that needs them to."""
    if mine is None or theirs is None:
        raise ValueError(f"cannot {what}: a study run under jit, vmap or grad records no settings")
    a, b = json.loads(mine), json.loads(theirs)
    unrecorded = [name for name in a.keys() ^ b.keys() if name.endswith(" code")]
    names = [name for name in a | b if name not in unrecorded]
    if differences := [_difference(k, a, b) for k in names if not _agree(a.get(k), b.get(k))]:
        raise ValueError(f"cannot {what}, as the settings differ: {'; '.join(differences)}")
    if unrecorded:
        warn(
            FileWarning,
            f"a study from before 0.3.0 has no record of your {min(unrecorded)}: "
            f"to {what} is right only if your subclass's methods are unchanged",
        )
