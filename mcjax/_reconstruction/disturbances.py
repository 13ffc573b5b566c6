"""What a board's rounding and jitter add to a signal of known spectrum.

A board's rounding and jitter add to the noise, and jitter scales A. By Bussgang's theorem a coarse
quantiser gives αx plus an uncorrelated distortion, whose spectrum follows from the curve in
`_estimate.dequantize`. The filter estimates their sum, and keeps the signal's share of each alias.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from mcjax._estimate.dequantize import correlation_curves
from mcjax._estimate.solvers.jitter import scattered_power
from mcjax._estimate.spectrum import frequencies
from mcjax._sampler import FrontEnd, Geometry, segment_of
from mcjax._support.numerics import einsum, or_one, root, squared
from mcjax._support.precision import complex_type, in_precision

Densities = Float[Array, "bins"]


class Disturbances(NamedTuple):
    geometry: Geometry  # with their white part as the channels' noise
    gain: Float[Array, "#channels"]  # a coarse quantiser's, to divide the samples by
    distortion: Densities | None  # a coarse quantiser's, which the channels see as a second signal


def disturbances(board: FrontEnd, geometry: Geometry, psd: Densities, real: bool) -> Disturbances:
    board = in_precision(board, psd.dtype)
    gain, distortion = jnp.ones(1, psd.dtype), None
    if board.has_few_bits:
        if board.mixes:
            gain, noise = _as_noise(board, psd, real)
            geometry = geometry.add_noise(noise)
        else:
            gain, distortion = _linearized(board, psd, real)
        board = board._replace(bits=None)
    geometry = board.with_random_errors(geometry, real)
    if geometry.jitter is not None:
        centres = frequencies(len(psd), 1, psd.dtype)
        geometry = geometry.add_noise(scattered_power(psd, centres, geometry))
    return Disturbances(geometry, gain, distortion)


def _bussgang(
    board: FrontEnd, power: Float[Array, ""], full_scale: Float[Array, ""], real: bool
) -> tuple[Float[Array, ""], Float[Array, "nodes"], Float[Array, "nodes"]]:
    """For a Gaussian input of this `power`: the quantiser's gain, and its correlation curve."""
    half = 2 ** (cast(int, board.bits) - 1)
    step = full_scale / half / root(power / (1 if real else 2))
    thresholds = step * jnp.arange(1 - half, half, dtype=power.dtype)
    quantised, original = correlation_curves(thresholds, jnp.ones(1, power.dtype))
    return step * norm.pdf(thresholds).sum(), quantised[0, 0], original


def _as_noise(board: FrontEnd, psd: Densities, real: bool) -> tuple[Array, Array]:
    """Each of a mixer's channels has its own gain. Their distortions count as white noises."""
    segments = (np.arange(len(psd)) - len(psd) // 2) / len(psd)
    gains = squared(board.nominal.steering(complex_type(psd.dtype)))
    seen = einsum("ak,k->a", gains[:, segment_of(jnp.asarray(segments), board.period)], psd)
    powers = or_one(seen / len(psd) + board.noise / squared(board.gain))
    each = jax.vmap(partial(_bussgang, board, real=real))
    gain, quantised, original = each(powers, board.full_scale / abs(board.gain))
    return gain, powers * jnp.maximum(original[:, 1] / quantised[:, 1] - 1, 0)


def _linearized(board: FrontEnd, psd: Densities, real: bool) -> tuple[Array, Densities]:
    """A pattern's one gain, and the spectrum of the rest of the output over it."""
    power = or_one(psd.mean() + (board.noise / squared(board.gain)).mean())
    full_scale = (board.full_scale / abs(board.gain)).mean()
    gain, quantised, original = _bussgang(board, power, full_scale, real)

    def excess(part: Array) -> Array:
        output = jnp.interp(abs(part), original, quantised) * original[1] / quantised[1]
        return jnp.sign(part) * output - part

    correlation = (jnp.fft.ifft(jnp.fft.ifftshift(psd)) / power).at[0].set(1)
    rest = jax.lax.complex(excess(correlation.real), excess(correlation.imag))
    distortion = power * jnp.fft.fftshift(jnp.fft.fft(rest).real)
    return gain[None], jnp.maximum(distortion, 0)
