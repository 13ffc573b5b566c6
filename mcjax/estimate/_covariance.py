"""Sums of products between channels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact

from mcjax._numerics import complex_type, einsum


def gram(z: Inexact[Array, "*batch channels length"]) -> Complex[Array, "*batch channels channels"]:
    """The sum over samples of z zᴴ."""
    if not jnp.iscomplexobj(z):
        return _products(z, z).astype(complex_type(z.dtype))
    # The result is Hermitian, so two real products do the work of the four in a complex one.
    real, imag = z.real, z.imag
    mixed = _products(imag, real)
    transposed = mixed.swapaxes(-1, -2)
    both = _products(real + imag, real + imag)
    return jax.lax.complex(both - (mixed + transposed), mixed - transposed)


def _products(a: Array, b: Array) -> Array:
    return einsum("...an,...bn->...ab", a, b)
