"""Checks of arguments. Concrete values raise; traced ones are left for the caller to poison."""

import numbers
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def whole(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int. Floats such as 1e5 pass when they are whole."""
    if is_traced(value):
        raise ValueError(f"{name} fixes a shape, so it cannot be traced: make it a static argument")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    count = int(number)  # type: ignore[call-overload]
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}")
    if most is not None and count > most:
        raise ValueError(f"{name} must be at most {most:,}, not {count:,}")
    return count


def numbers_of(name: str, value: Any, *, ndim: int | None = None, real: bool = False) -> Any:
    """Return a parameter as a floating array, finite where that can be seen.

    Concrete values stay in NumPy, at full precision, until a computation picks its own.
    """
    array = jnp.asarray(value) if is_traced(value) else np.array(value)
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


def positive(name: str, value: Any, *, ndim: int | None = 0, or_zero: bool = False) -> Any:
    """Return a parameter that must be positive; a traced one that is not becomes NaN."""
    array = numbers_of(name, value, ndim=ndim, real=True)
    valid = array >= 0 if or_zero else array > 0
    if is_traced(array):
        return jnp.where(valid & jnp.isfinite(array), array, jnp.nan)
    if not valid.all():
        wanted = "zero or more" if or_zero else "positive"
        raise ValueError(f"{name} must be {wanted}, not {array.min():g}")
    return array


def probability(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
    return value


def sample_type(dtype: Any) -> np.dtype:
    """Samples are floats of at least 32 bits, so that no product of integers overflows."""
    dtype = np.dtype(dtype)
    if jnp.issubdtype(dtype, jnp.inexact):
        return jax.dtypes.canonicalize_dtype(np.promote_types(dtype, np.float32))
    if jnp.issubdtype(dtype, jnp.integer) or dtype.kind == "b":
        return jax.dtypes.canonicalize_dtype(float)
    raise ValueError(f"samples must be numeric, not of type {dtype}")


def as_samples(x: ArrayLike) -> Inexact[Array, "..."]:
    array = jnp.asarray(x) if is_traced(x) or isinstance(x, jax.Array) else np.asarray(x)
    # Convert first: without x64, JAX would wrap int64 round to int32 on the way in.
    return jnp.asarray(array.astype(sample_type(array.dtype), copy=False))


def device_memory() -> int:
    """Bytes of memory on one device: its own limit, or else the host's."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return int(stats["bytes_limit"])
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 16 << 30  # Windows has no sysconf


def fits_in_memory(what: str, size: float, cure: str) -> None:
    """Refuse a job of `size` bytes before the operating system kills it."""
    if size > (limit := device_memory()):
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and the device has {limit / 1e9:,.1f} GB: {cure}"
        )
