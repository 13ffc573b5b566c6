"""Floating types: which one a value takes, and whether it fits there."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from mcjax._support.checks import check_unmasked, is_traced, nan_unless
from mcjax._support.messages import warn
from mcjax.exceptions import PrecisionWarning

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'


def real_type(dtype: DTypeLike) -> np.dtype:
    return jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype


def complex_type(dtype: DTypeLike) -> np.dtype:
    return jnp.promote_types(real_type(dtype), jnp.complex64)


def in_precision(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Floating leaves at the precision of `dtype`, each still real or complex."""

    def convert(leaf: ArrayLike) -> ArrayLike:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        return jnp.asarray(leaf, (complex_type if jnp.iscomplexobj(leaf) else real_type)(dtype))

    return jax.tree.map(convert, tree)


def widened(leaf: Any) -> Any:
    """A floating leaf in double precision, on the host."""
    inexact = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return np.asarray(leaf, np.promote_types(leaf.dtype, float)) if inexact else leaf


def sample_type(dtype: DTypeLike) -> np.dtype:
    """Samples are floats of at least 32 bits, so that no product of integers overflows."""
    dtype = np.dtype(dtype)
    if jnp.issubdtype(dtype, jnp.inexact):
        return jax.dtypes.canonicalize_dtype(np.promote_types(dtype, np.float32))
    if jnp.issubdtype(dtype, jnp.integer) or dtype.kind == "b":
        return jax.dtypes.canonicalize_dtype(float)
    raise ValueError(f"samples must be numeric, not of type {dtype}")


def result_type(samples: DTypeLike, widest: DTypeLike) -> np.dtype:
    """The real type of a result: that of its samples, unless that is wider than JAX's setting."""
    return min(real_type(samples), np.dtype(widest), key=lambda dtype: dtype.itemsize)


def as_samples(x: ArrayLike, move: bool = True) -> Inexact[Array, "..."]:
    """The samples as a floating array at JAX's precision, which it may `move` to the device."""
    if x is None:
        raise ValueError("the samples are None, as those of the Wishart engine are: give an array")
    if is_traced(x) or isinstance(x, jax.Array):
        array = jnp.asarray(x)
        return array.astype(sample_type(array.dtype))
    # Convert first: without x64, JAX would wrap int64 round to int32 on the way in.
    host = np.asarray(check_unmasked("the array of samples", x))
    dtype = sample_type(host.dtype)
    check_narrowing("samples", host, dtype)
    samples: Any = host.astype(dtype, copy=False)
    return jnp.asarray(samples) if move else samples


def precision_cure(dtype: DTypeLike) -> str:
    """The advice to use float64, to end a message with. It is empty if `dtype` is already that."""
    return f", or use float64: {ENABLE_X64}" if jnp.finfo(dtype).bits < 64 else ""


def check_narrowing(name: str, array: np.ndarray, dtype: DTypeLike) -> None:
    """Raise if conversion to `dtype` would overflow a row, and warn if it would underflow."""
    limits = jnp.finfo(dtype)
    if array.dtype.kind not in "fc" or np.finfo(array.dtype).bits <= limits.bits or not array.size:
        return
    peaks = np.abs(array).max(-1 if array.ndim else None)
    problem = f"are beyond the range of {limits.dtype}: rescale them{precision_cure(dtype)}"
    huge = peaks[np.isfinite(peaks) & (peaks > limits.max)]
    if huge.size:
        raise ValueError(f"{name} near {huge.max():.0e} {problem}")
    faint = peaks[(peaks > 0) & (peaks < limits.tiny)]
    if faint.size:
        warn(PrecisionWarning, f"{name} near {faint.max():.0e} become zero, as they {problem}")


def in_range(name: str, values: Array, nonzero: ArrayLike) -> Array:
    """Refuse `values` that overflowed, or underflowed where they are known to be `nonzero`."""
    lost = ~jnp.isfinite(values) | (nonzero & (abs(values) < jnp.finfo(values.dtype).tiny))
    if is_traced(lost):
        return nan_unless(~lost, values)
    if lost.any():
        raise ValueError(
            f"{name} is beyond the range of {values.dtype}: "
            f"rescale the power or fs{precision_cure(values.dtype)}"
        )
    return values
