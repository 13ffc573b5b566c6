"""A noise floor that a detector measures in each record, beside the signal."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcjax._support.numerics import or_one

Bins = Float[Array, "bins"]
_LEAST = 1e-3  # of the mean; beside a strong band, an estimate of the floor may be zero or less


def floor_beside(psd: Bins, noise: Bins, watched: Bool[Array, "bins"]) -> Float[Array, ""]:
    """The mean of the bins that are not `watched`, each over the noise's nominal density."""
    ratios = psd / or_one(noise)
    return _held_up(ratios.mean(where=~watched & (noise > 0)), ratios)


def median_floor(ratios: Bins) -> Float[Array, ""]:
    """The same where the signal may be anywhere, but leaves most segments empty."""
    return _held_up(jnp.median(ratios), ratios)


def _held_up(floor: Float[Array, ""], ratios: Bins) -> Float[Array, ""]:
    return or_one(jnp.maximum(floor, _LEAST * abs(ratios).mean()))
