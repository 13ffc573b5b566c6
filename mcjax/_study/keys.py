"""The key of each trial, whichever of JAX's generators it belongs to."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mcjax._signals import Signal, has_function

OWN_STREAM = np.uint32(2**31)  # folded into a trial's key, clear of what signals fold in


def _is_rbg(key: PRNGKeyArray) -> bool:
    """Under `vmap`, an `rbg` generator draws a whole batch from its first key."""
    return "rbg" in str(jax.random.key_impl(key))


def for_models(key: PRNGKeyArray) -> PRNGKeyArray:
    """The key as Threefry's, which models draw with. An `rbg` key gives its first two words."""
    if not _is_rbg(key):
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key)[..., :2], impl="threefry2x32")


def key_for(signal: Signal, key: PRNGKeyArray) -> PRNGKeyArray:
    """A study's key. Functions keep its generator, unless a scene must be found from it again."""
    return key if has_function(signal) and not signal.varies else for_models(key)


def map_keys(function: Callable[[Array], Array], items: Array, key: PRNGKeyArray) -> Array:
    """Map over `items` by `vmap`, or one at a time if that would change what `key` draws."""
    return jax.lax.map(function, items) if _is_rbg(key) else jax.vmap(function)(items)


def describe_key(key: PRNGKeyArray) -> str:
    return "".join(f"{word:08x}" for word in np.asarray(jax.random.key_data(key)))


def share_trials(mine: tuple[str, ...], theirs: tuple[str, ...]) -> bool:
    """Whether any two described keys agree in the two words that models draw from."""
    return bool({key[:16] for key in mine} & {key[:16] for key in theirs})
