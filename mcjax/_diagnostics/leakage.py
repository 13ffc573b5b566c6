"""What a finite record spills from strong bins into weak ones, even with every sample kept."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcjax._support.numerics import like_rank, squared

Kernel = Float[Array, "bins"]  # the share of a flat bin that lands so many bins away


def window_leakage(window: Float[Array, "points"]) -> Kernel:
    """Two bins on each side are left out: that blur is the resolution, not an error."""
    points, fine = len(window), 4
    response = squared(jnp.fft.fft(window, fine * points))
    edges = (response + jnp.roll(response, -1)) / (2 * response.sum())
    shares = jnp.roll(edges, fine // 2).reshape(points, fine).sum(-1)
    return jnp.where(abs(np.fft.fftfreq(points, 1 / points)) > 2.5, shares, 0)


def record_leakage(period: int, length: ArrayLike, dtype: jnp.dtype) -> Kernel:
    """The tails of Fejér's kernel, averaged over a segment at each end."""
    apart = np.arange(period)
    # Far ones follow 1 / sin², and the edge that neighbours share adds a logarithm.
    angles = np.pi / period * np.maximum(apart, 0.5)
    far = jnp.asarray((apart > 0) * (np.pi / period / np.sin(angles)) ** 2, dtype)
    edges = jnp.asarray((apart == 1) * 1.0 + (apart == period - 1) * (period > 1), dtype)
    return ((far + edges * jnp.log(5.6 * length)) / (2 * np.pi**2 * length)).astype(dtype)


def leaked(psd: Float[Array, "*batch bins"], kernel: Kernel) -> Float[Array, "*batch bins"]:
    """The mean of what each bin gains, beyond what it loses."""
    gain = like_rank(jnp.fft.rfft(kernel) - kernel.sum(), psd)
    return jnp.maximum(jnp.fft.irfft(jnp.fft.rfft(psd) * gain, len(kernel)), 0)
