"""A uniform quantiser, with a derivative, and the full scale that suits it best.

A quantiser of step Δ adds white noise of power Δ²/12 to each of I and Q, if its input spans a few
steps and is not clipped. That joins the channels' own noise.

A quantised sample is a step function of its input y, so its own derivative is zero almost
everywhere. That of its expected value is the step Δ times the input's density at each threshold. So
each threshold's jump is shared among the samples within a width w of it, with weights that
integrate to Δ. While Δ is under 0.4 deviations of the input, w is Δ/2 and the weights are even,
which is the straight-through estimator. For coarser steps w is at most 0.4 deviations, and a sample
at a distance uw has the weight 9 − 36u + 30u². That cancels the slope and the curvature of whatever
is averaged, on each side of the threshold. The quantiser is homogeneous, q(y; s) = s q(y/s; 1), so
its derivative in the full scale s is (q − y q′)/s.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcjax._support.numerics import or_one

Parts = Float[Array, "channels length"]  # real samples, or one part of complex ones
Bits = int | tuple[int, ...]

FEW_BITS = 4  # with no more than these, rounding is not white noise of a known power
_FINE = 0.4  # a step under this many deviations of the input counts as fine
# The full scale of least squared error for a unit Gaussian, by bits (Max, IRE Trans. IT-6, 1960)
_BEST = {1: 1.596, 2: 1.991, 3: 2.344, 4: 2.682, 6: 3.33, 8: 3.938, 12: 5.01, 16: 5.94, 32: 8.79}


def best_full_scale(bits: np.ndarray, deviation: np.ndarray) -> Float[np.ndarray, "channels"]:
    return np.interp(bits, list(_BEST), list(_BEST.values())) * deviation


def rounding_noise(bits: Bits, full_scale: Float[Array, "channels"]) -> Float[Array, "channels"]:
    """Sheppard's step² / 12, in each of I and Q. One bit keeps only the sign, and has no step."""
    half = 2.0 ** (np.array(bits) - 1)
    return (half > 1) * (full_scale / half) ** 2 / 12


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def quantized(bits: Bits, full_scale: Float[Array, "channels"], y: Parts) -> Parts:
    """Round to the middle of each step. The derivative is that of the result's expected value."""
    half, step = _steps(bits, full_scale)
    return (jnp.clip(jnp.floor(y / step), -half, half - 1) + 0.5) * step


@quantized.defjvp
def _spread_jumps(bits: Bits, primals: tuple[Array, Parts], tangents: tuple[Array, Parts]) -> tuple:
    """Levels move with the full scale, and a sample jumps a step as it crosses a threshold.

    No sample lies exactly on a threshold, so each jump is shared among the samples near it. With
    fine steps that is an even share over the step, which is the straight-through estimator.
    """
    full_scale, y = primals
    scale_change, y_change = tangents
    rounded = quantized(bits, full_scale, y)
    half, step = _steps(bits, full_scale)
    threshold = jnp.clip(jnp.round(y / step), 1 - half, half - 1) * step
    reach = _FINE * or_one(y.std(-1, keepdims=True))
    width = jnp.minimum(step / 2, reach)
    distance = abs(y - threshold) / width
    # Across a coarse step the density changes, and these weights cancel its slope and curvature.
    weight = jnp.where(step < reach, 1, 9 - 36 * distance + 30 * distance**2)
    slope = jnp.where(distance <= 1, weight * step / (2 * width), 0)
    stretch = (scale_change / full_scale)[:, None]
    return rounded, slope * y_change + (rounded - slope * y) * stretch


def _steps(bits: Bits, full_scale: Float[Array, "channels"]) -> tuple[Array, Array]:
    """For each channel, the number of steps above zero and the size of one."""
    half = jnp.asarray(2.0 ** (np.array(bits) - 1), full_scale.dtype)
    half = jnp.broadcast_to(half, len(full_scale))[:, None]
    return half, full_scale[:, None] / half
