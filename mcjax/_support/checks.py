"""Checks of arguments. A bad value raises or, if it is traced, becomes NaN."""

import numbers
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if anything is traced, and else NumPy, which stays concrete inside `jit`."""
    return jnp if is_traced(trees) else np


def nan_unless(valid: ArrayLike, values: Any) -> Array:
    """NaN where not `valid`, with a NaN derivative. `jnp.where` would give a plausible zero."""
    return values * jnp.where(valid, 1.0, jnp.nan).astype(jnp.finfo(jnp.result_type(values)).dtype)


def is_users(kind: object) -> bool:
    """Whether a class or a method was written outside mcjax."""
    return not str(kind.__module__).startswith("mcjax.")  # `exec` may leave it None


def is_key(value: object) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", int), jax.dtypes.prng_key)


def as_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """One typed JAX key. The older form, a pair of uint32, is converted."""
    if getattr(key, "dtype", None) == np.uint32:
        key = jax.random.wrap_key_data(key)
    if not is_key(key) or key.shape:
        raise ValueError(f"key must be one random key, such as jax.random.key(0), not {key!r}")
    return key


def check_unmasked(name: str, value: T) -> T:
    """Refuse masked entries, whose hidden values NumPy would hand over as data."""
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        for row in value:
            check_unmasked(name, row)
    elif np.ma.is_masked(value):
        raise ValueError(
            f"{name} has {np.ma.count_masked(value):,} masked entries, and mcjax cannot skip "
            "them: cut them out, or choose values for them with .filled(...)"
        )
    return value


def check_int(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int. Floats such as 1e5 pass when they are whole."""
    if is_traced(value):
        raise ValueError(f"{name} fixes a shape, so it cannot be traced: make it a static argument")
    number = check_unmasked(name, value).item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    count = int(number)  # type: ignore[call-overload]
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}")
    if most is not None and count > most:
        raise ValueError(f"{name} must be at most {most:,}, not {count:,}")
    return count


def check_array(name: str, value: object, *, ndim: int | None = None, real: bool = False) -> Any:
    """Return a parameter as a floating array, finite where that can be seen.

    Concrete values stay in NumPy, at full precision, until a computation picks its own.
    """
    array = jnp.asarray(value) if is_traced(value) else np.array(check_unmasked(name, value))
    if not jnp.issubdtype(array.dtype, jnp.number):
        raise ValueError(f"{name} must be numeric, not {value!r}")
    if real and jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be real, not complex")
    if ndim == 1 and array.ndim == 0:
        array = array[None]
    if ndim is not None and (array.ndim != ndim or array.size == 0):
        wanted = "a single number" if ndim == 0 else f"a non-empty {ndim}-D array"
        raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(float)
    if isinstance(array, np.ndarray):
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinity")
        array.flags.writeable = False
    return array


def positive(name: str, value: object, *, ndim: int | None = 0, or_zero: bool = False) -> Any:
    """Return a parameter that must be positive; a traced one that is not becomes NaN."""
    array = check_array(name, value, ndim=ndim, real=True)
    valid = array >= 0 if or_zero else array > 0
    if is_traced(array):
        return nan_unless(valid & jnp.isfinite(array), array)
    if not valid.all():
        wanted = "zero or more" if or_zero else "positive"
        raise ValueError(f"{name} must be {wanted}, not {array.min():g}")
    return array


def sample_rate(fs: ArrayLike | None) -> Any:
    """The checked rate. None, as from a file that states no rate, means cycles per sample."""
    return positive("fs", 1.0 if fs is None else fs)


def segment_weights(weights: Any, period: int, scenes: int = 1) -> Any:
    """The checked weight of each segment: one row, or a row for each scene. By default, equal."""
    weights = np.ones(period) if weights is None else check_unmasked("weights", weights)
    weights = array_module(weights).asarray(weights)
    weights = weights.astype(float) if weights.dtype == bool else weights
    weights = positive("weights", weights, ndim=None, or_zero=True)
    shape = weights.shape or (1,)
    if shape not in ((period,), (scenes, period)):
        rows = f", or a row of them for each of {scenes} scenes" if scenes > 1 else ""
        raise ValueError(f"give one weight for each of {period} segments{rows}, not shape {shape}")
    if not is_traced(weights) and not weights.any(-1).all():
        raise ValueError("the segments' weights are all zero: make at least one positive")
    return weights.reshape(period) if weights.size == period else weights


def is_relative(weights: object) -> bool:
    """Whether `weights` is "relative": each segment then counts as one over its squared density."""
    if isinstance(weights, str) and weights != "relative":
        raise ValueError(f"weights must be numbers or 'relative', not {weights!r}")
    return isinstance(weights, str)


def probability(name: str, value: float) -> float:
    if not 0 < check_array(name, value, ndim=0, real=True) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
    return float(value)
