"""Small numerical idioms shared by every layer."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact


def einsum(subscripts: str, *operands: Any) -> Array:
    """`jnp.einsum` at full precision: an accelerator's default would bury weak segments."""
    return jnp.einsum(subscripts, *operands, precision="highest")


def phasor(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πj·turns)."""
    angle = 2 * jnp.pi * (turns - jnp.round(turns))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def squared(z: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|z|², which unlike `abs` has a gradient at zero."""
    return jnp.real(z) ** 2 + jnp.imag(z) ** 2


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient at zero is zero, not infinite."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def nonzero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x` as a divisor, for ratios whose numerator vanishes with it."""
    return jnp.where(x == 0, 1, x)


def complex_type(dtype: Any) -> Any:
    return jnp.promote_types(real_type(dtype), jnp.complex64)


def real_type(dtype: Any) -> Any:
    return jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype


def map_batch(function: Callable[..., Any], batch: tuple[int, ...], *arrays: Array) -> Any:
    """Apply `function` across the leading axes `batch` of `arrays`.

    A CPU takes one item at a time, which keeps it in cache and lets it stop iterating early.
    """
    if not batch:
        return function(*arrays)
    flat = [array.reshape(-1, *array.shape[len(batch) :]) for array in arrays]
    width = None if jax.default_backend() == "cpu" else 256
    results = jax.lax.map(lambda item: function(*item), flat, batch_size=width)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), results)
