"""Spectral leakage from strong bins into weak ones, which a finite record has at any rate.

Leakage is the estimate convolved with the window's spectrum, or with the tails of Fejér's kernel
for the correlogram. It arises at a frame's few end samples, so it is taken for exponential, and
adds twice its square to the variance.

For a band's edges the warnings use a quick estimate. Seen through n samples, a step s in the
density leaks s cot(πd) / 2πn to the distance d, and that is integrated over each segment.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcjax._signals import Signal
from mcjax._support.numerics import like_rank, squared

Kernel = Float[Array, "bins"]  # the share of a bin's power that leaks to each distance, in bins


def window_leakage(window: Float[Array, "points"]) -> Kernel:
    """A window's leakage kernel. It omits two bins on each side, which count as resolution."""
    points = len(window)
    fine = 4  # samples of the response in each bin
    response = squared(jnp.fft.fft(window, fine * points))
    edges = (response + jnp.roll(response, -1)) / (2 * response.sum())
    shares = jnp.roll(edges, fine // 2).reshape(points, fine).sum(-1)
    return jnp.where(abs(np.fft.fftfreq(points, 1 / points)) > 2.5, shares, 0)


def record_leakage(period: int, length: ArrayLike, dtype: jnp.dtype) -> Kernel:
    """The correlogram's leakage kernel: Fejér's, averaged over the source and target segments."""
    apart = np.arange(period)
    # Leakage to far segments falls as 1 / sin². A shared edge adds a logarithm for neighbours.
    angles = np.pi / period * np.maximum(apart, 0.5)
    far = jnp.asarray((apart > 0) * (np.pi / period / np.sin(angles)) ** 2, dtype)
    edges = jnp.asarray((apart == 1) * 1.0 + (apart == period - 1) * (period > 1), dtype)
    return ((far + edges * jnp.log(5.6 * length)) / (2 * np.pi**2 * length)).astype(dtype)


def leaked(psd: Float[Array, "*batch bins"], kernel: Kernel) -> Float[Array, "*batch bins"]:
    """The expected net leakage into each bin, or zero where the bin loses more than it gains."""
    gain = like_rank(jnp.fft.rfft(kernel) - kernel.sum(), psd)
    return jnp.maximum(jnp.fft.irfft(jnp.fft.rfft(psd) * gain, len(kernel)), 0)


def edge_leakage(signal: Signal, period: int, length: float) -> Float[np.ndarray, "period"]:
    """About how far each segment's mean is moved by the signal's edges, with the ideal delay."""
    frequencies, steps = (np.asarray(part, float) for part in signal.edges())
    bounds = (np.arange(period + 1) - period // 2 - 0.5) / period
    apart = np.hypot(np.sin(np.pi * (bounds[:, None] - frequencies)), 0.3 / (period * length))
    return -np.diff(np.log(apart) @ steps) / (2 * np.pi**2 * length)
