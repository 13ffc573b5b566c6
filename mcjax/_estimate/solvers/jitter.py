"""The noise that a known jitter makes of the signal.

Jitter of rms σ_a leaves channel a the share k_a(f) = exp(−(2πfσ_a)²) of the power at f, and turns
the rest into white noise of power w_a = ∫ (1 − k_a) S df. With k and w their means over the
channels, least squares reads G = kS + w. So w = ∫ (1/k − 1) G df / ∫ (1/k) df, which gives S and
then each w_a. A missed lag counts as zero there. The solver is given w_a as that record's channel
noise, and columns scaled by √(k_a/k), so it keeps its bounds and its prior. Its densities are then
divided by k. All of this takes k at the centre of each bin.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mcjax._estimate.solvers.base import normal_matrix, quadratic_forms, signal_of
from mcjax._estimate.solvers.gaussian import damped_solve
from mcjax._sampler import Geometry
from mcjax._support.numerics import einsum


def jitter_noise(
    covariances: Complex[Array, "span channels channels"],
    centres: Float[Array, "span"],
    geometry: Geometry,
) -> Float[Array, "channels"]:
    """The power that jitter spreads evenly over each channel's band, in one record.

    Least squares reads k S + w at each frequency, where k is the channels' mean coherence. The
    total power is unchanged, so w is the mean of (1 - k) S. That fixes both w and S.
    """
    period = geometry.period
    vectors = geometry._replace(spill=None).steering(covariances.dtype)
    normal = normal_matrix(vectors, geometry.sensors)
    probed = quadratic_forms(signal_of(covariances, geometry), vectors).real
    ridge = float(jnp.finfo(probed.dtype).eps) ** 0.5  # a lag that is missed then reads zero
    seen = period * damped_solve(normal, jnp.diagonal(normal), probed.T, ridge).T.ravel()

    segments = np.arange(period, dtype=centres.dtype) - period // 2
    frequencies = (centres[:, None] + segments[None]).ravel() / period
    restored = restoring_factor(frequencies, geometry)
    white = scattered_power(seen * restored, frequencies, geometry).mean() / restored.mean()
    return jnp.maximum(scattered_power((seen - white) * restored, frequencies, geometry), 0)


def scattered_power(
    psd: Float[Array, "n"], frequencies: Float[Array, "n"], geometry: Geometry
) -> Float[Array, "channels"]:
    """The part of a spectrum's power that each channel's jitter turns into white noise."""
    return einsum("an,n->a", -jnp.expm1(geometry.log_coherence(frequencies)), psd) / len(psd)


def restoring_factor(frequencies: Float[Array, "n"], geometry: Geometry) -> Float[Array, "n"]:
    """1 / k, which gives each density back the power that jitter took from it."""
    return 1 / jnp.exp(geometry.log_coherence(frequencies)).mean(0)
