"""A record of what a study ran, so that only like studies are merged or resumed."""

import hashlib
import json
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mcjax._checks import is_traced


def describe(value: Any) -> str:
    """A repr, which abbreviates, with a digest of every number behind it."""
    leaves = jax.tree.leaves(value)
    return f"{value!r} #{_digest('', leaves)}" if leaves else repr(value)


def describe_function(function: Callable[..., Any], argument: Any) -> str | None:
    """A digest of what a function computes, or None if that depends on traced values."""
    program = jax.make_jaxpr(lambda x: function(x))(argument)
    if is_traced(program.consts):
        return None
    return f"function #{_digest(re.sub(r'0x[0-9a-f]+', '', str(program)), program.consts)}"


def describe_key(key: PRNGKeyArray) -> str:
    return "".join(f"{word:08x}" for word in np.asarray(jax.random.key_data(key)))


def _digest(text: str, arrays: list[Any]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        digest.update(np.asarray(array).astype("<c16").tobytes())
    return digest.hexdigest()[:12]


def check_same(mine: str | None, theirs: str | None, what: str) -> None:
    if mine is None or theirs is None:
        raise ValueError(f"cannot {what}: a study run under jit, vmap or grad records no settings")
    a, b = json.loads(mine), json.loads(theirs)
    if differences := [
        f"{k} is {a.get(k)} against {b.get(k)}" for k in a | b if a.get(k) != b.get(k)
    ]:
        raise ValueError(f"cannot {what}, as the settings differ: {'; '.join(differences)}")
