"""What a board's rounding and jitter add to a signal of known spectrum."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from mcjax._estimate.dequantize import correlation_curve
from mcjax._estimate.solvers.jitter import scattered_power
from mcjax._estimate.spectrum import frequencies
from mcjax._sampler import FrontEnd, Geometry
from mcjax._support.numerics import or_one, root, squared
from mcjax._support.precision import in_precision

Densities = Float[Array, "bins"]


class Disturbances(NamedTuple):
    geometry: Geometry  # with their white part as the channels' noise
    gain: Float[Array, ""]  # a coarse quantiser's, to divide the samples by
    distortion: Densities | None  # a coarse quantiser's, which the channels see as a second signal


def disturbances(board: FrontEnd, geometry: Geometry, psd: Densities, real: bool) -> Disturbances:
    board = in_precision(board, psd.dtype)
    gain, distortion = jnp.ones((), psd.dtype), None
    if board.has_few_bits:
        gain, distortion = _linearized(board, psd, real)
        board = board._replace(bits=None)
    geometry = board.with_random_errors(geometry, real)
    if geometry.jitter is not None:
        centres = frequencies(len(psd), 1, psd.dtype)
        geometry = geometry.add_noise(scattered_power(psd, centres, geometry))
    return Disturbances(geometry, gain, distortion)


def _linearized(board: FrontEnd, psd: Densities, real: bool) -> tuple[Float[Array, ""], Densities]:
    """Bussgang's gain for a Gaussian input, and the spectrum of the rest of the output over it."""
    half = 2 ** (cast(int, board.bits) - 1)
    power = or_one(psd.mean() + (board.noise / squared(board.gain)).mean())
    deviation = root(power / (1 if real else 2))
    step = (board.full_scale / abs(board.gain)).mean() / half / deviation
    thresholds = step * jnp.arange(1 - half, half, dtype=psd.dtype)
    quantised, original = correlation_curve(thresholds, jnp.ones_like(step))

    def excess(part: Array) -> Array:
        output = jnp.interp(abs(part), original, quantised) * original[1] / quantised[1]
        return jnp.sign(part) * output - part

    correlation = (jnp.fft.ifft(jnp.fft.ifftshift(psd)) / power).at[0].set(1)
    rest = jax.lax.complex(excess(correlation.real), excess(correlation.imag))
    distortion = power * jnp.fft.fftshift(jnp.fft.fft(rest).real)
    return step * norm.pdf(thresholds).sum(), jnp.maximum(distortion, 0)
