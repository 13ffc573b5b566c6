"""Sums of products between channels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact

from mcjax._numerics import complex_type, einsum


def gram(z: Inexact[Array, "*batch channels length"]) -> Complex[Array, "*batch channels channels"]:
    """The sum over samples of z zᴴ."""
    if not jnp.iscomplexobj(z):
        return einsum("...an,...bn->...ab", z, z).astype(complex_type(z.dtype))
    # One real product of the stacked parts is several times as fast as XLA's complex one.
    channels = z.shape[-2]
    parts = jnp.concatenate([z.real, z.imag], axis=-2)
    products = einsum("...an,...bn->...ab", parts, parts)
    real, imag = slice(channels), slice(channels, None)
    return jax.lax.complex(
        products[..., real, real] + products[..., imag, imag],
        products[..., imag, real] - products[..., real, imag],
    )
