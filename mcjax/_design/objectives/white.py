"""The white-noise cost of a pattern: as a smooth function of coset weights, and its lower bound."""

import math
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcjax._sampler.pattern import MAX_PERIOD, fewest_channels
from mcjax._support.checks import check_array, check_int
from mcjax._support.precision import as_samples

Values = TypeVar("Values", Array, np.ndarray)
FLOOR = 0.01  # the lag count below which 1 / count follows its tangent


def relaxed_cost(weights: ArrayLike) -> Float[Array, "*batch"]:
    """`Pattern.cost` as a differentiable function of coset weights.

    Use it in an `objective` for `optimize_pattern`, or in a descent of your own. It is the cost for
    white noise, whose variance is proportional to `1 / channels + cost`; `relaxed_variance` is that
    for a scene.

    The lag counts become the circular autocorrelation of the weights, so the two agree at the 0/1
    weights of an identifiable pattern. A missing lag costs 200, not infinity, which leaves a
    gradient to fill it. At a given sum, equal weights are the minimum: in a descent of your own,
    add a penalty on `weights * (1 - weights)`.

    Args:
        weights: How far each offset is used, from 0 to 1, shaped (..., period).

    Returns:
        The cost, shaped (...).

    Examples:
        >>> print(f"{mc.relaxed_cost([1, 1, 0, 1, 0, 0, 0]):.2f}", mc.Pattern(7, [0, 1, 3]).cost)
        6.00 6.0
    """
    return reciprocal(autocorrelation(coset_weights(weights))[..., 1:]).sum(-1)


def cost_bound(period: int, channels: int) -> float:
    """A `Pattern.cost` that no pattern of this size goes below.

    Use it to see how much a search could still gain. It is the cost of spreading the pairs of
    channels over the lags as evenly as whole numbers allow. Cyclic difference sets attain it.

    Args:
        period: The period of the sampler, in Nyquist samples.
        channels: The number of channels.

    Returns:
        The bound, which is infinite if the channels have too few pairs to see every lag.

    Examples:
        >>> mc.cost_bound(7, 3), mc.cost_bound(7, 2)
        (6.0, inf)
    """
    period = check_int("period", period, most=MAX_PERIOD)
    channels = check_int("channels", channels, most=period)
    if channels < fewest_channels(period):
        return math.inf
    pairs = math.comb(channels, 2)
    distances = (period - 1) // 2

    def spread(pairs: int) -> float:
        """The cost of sharing so many pairs as evenly as possible among the distances."""
        if distances == 0:
            return 0.0
        level, above = divmod(pairs, distances)
        return 2 * ((distances - above) / level + above / (level + 1))

    if period % 2:
        return spread(pairs)
    # Lag period / 2 is its own mirror image: it is one lag, and each pair there counts twice.
    most = min(channels // 2, pairs - distances)
    return min(1 / (2 * opposite) + spread(pairs - opposite) for opposite in range(1, most + 1))


def coset_weights(weights: ArrayLike) -> Float[Array, "*batch period"]:
    """Check weights on the cosets. Their range is left free, as optimisers overstep it."""
    array = as_samples(weights)
    if array.ndim == 0 or array.shape[-1] == 0 or jnp.iscomplexobj(array):
        raise ValueError(
            "weights must be real, with one entry a coset along the last axis, "
            f"but have shape {array.shape} and type {array.dtype}"
        )
    check_array("weights", array)
    return array


def autocorrelation(weights: Values) -> Values:
    """The lag counts of fractional channels. NumPy weights stay in NumPy, and compile nothing."""
    fft = np.fft if isinstance(weights, np.ndarray) else jnp.fft
    spectrum = fft.rfft(weights)
    return fft.irfft(spectrum.real**2 + spectrum.imag**2, weights.shape[-1])


def reciprocal(counts: Float[Array, "*shape"], floor: float = FLOOR) -> Float[Array, "*shape"]:
    """`1 / counts`, continued along its tangent below `floor`."""
    return jnp.where(counts > floor, 1 / jnp.maximum(counts, floor), (2 - counts / floor) / floor)
