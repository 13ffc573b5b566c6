"""The correlogram for undersampled data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from mcjax._checks import positive
from mcjax._numerics import CACHED_SAMPLES, map_batch, power_of_two, scaled, squared
from mcjax.delay import Channels, Delay, Ideal, check_delay
from mcjax.estimate.covariance import gram
from mcjax.estimate.solvers import Solver, solver_for
from mcjax.estimate.solvers.base import Covariance
from mcjax.estimate.spectrum import Spectrum, frequencies
from mcjax.estimate.uncertainty import sampling_error
from mcjax.estimate.validate import as_channels, check_size, checked
from mcjax.pattern import Pattern, check_pattern


def correlogram(
    y: ArrayLike,
    pattern: Pattern,
    fs: ArrayLike = 1.0,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    uncertainty: bool = False,
) -> Spectrum:
    """Estimate the mean density in each of `pattern.period` segments from multi-coset samples.

    Args:
        y: Samples, shaped (..., channels, length). Row `i` belongs to `pattern.offsets[i]`.
        pattern: The sampler that took them.
        fs: The Nyquist rate, which is `period` times the rate of one channel.
        delay: How to align the channels. The paper's estimator has `Lagrange(8)` and "classic".
        solver: "classic", "ls", "nnls" or "ml", or an `NNLS` or `ML` with settings of its own.
        uncertainty: Also find standard errors, for `Spectrum.interval` and `Spectrum.occupied`.

    Returns:
        A `Spectrum`, which unpacks as `freqs, psd`: two-sided densities in ascending frequency.
    """
    solver = solver_for(solver, pattern)
    check_pattern(pattern, identifiable=uncertainty)
    y = as_channels(y, pattern)
    if y.shape[-1] == 0:
        raise ValueError(f"the record is empty: y has shape {y.shape}")
    check_delay(delay, pattern, y.shape[-1])
    check_size(y.shape[:-2], 1, pattern, uncertainty or not solver.is_linear)
    return checked(_correlogram(y, pattern, positive("fs", fs), delay, solver, uncertainty), y)


def channel_covariance(y: Channels, pattern: Pattern, delay: Delay) -> Covariance:
    """The first two stages: the paper's estimate of R (eq:est_Rz_D)."""
    channels, length = y.shape[-2:]
    width = power_of_two(CACHED_SAMPLES / (channels * length))
    products = map_batch(lambda y: gram(delay.align(y, pattern)), y.shape[:-2], y, width=width)
    return scaled(products, 1 / length)


def segment_densities(x: Inexact[Array, "samples"], period: int) -> Float[Array, "period"]:
    """What the correlogram would give with every channel, by one FFT of the Nyquist-rate record."""
    length = len(x) // period
    periodogram = squared(jnp.fft.fft(x[: length * period], norm="ortho"))
    return jnp.roll(periodogram, period // 2 * length + length // 2).reshape(period, -1).mean(-1)


@partial(jax.jit, static_argnames="uncertainty")
def _correlogram(
    y: Channels, pattern: Pattern, fs: Array, delay: Delay, solver: Solver, uncertainty: bool
) -> Spectrum:
    psd, converged = solver.solve(channel_covariance(y, pattern, delay), pattern, y.shape[-1])
    fs = fs.astype(psd.dtype)
    spectrum = Spectrum(frequencies(pattern.period, fs, psd.dtype), psd / fs, converged)
    if not uncertainty:
        return spectrum
    errors = partial(_errors, pattern=pattern, delay=delay, solver=solver)
    stderr, skew = map_batch(errors, y.shape[:-2], y, psd)
    return spectrum._replace(stderr=stderr / fs, skew=skew)


def _errors(
    y: Channels, psd: Float[Array, "period"], pattern: Pattern, delay: Delay, solver: Solver
) -> tuple[Float[Array, "period"], Float[Array, "period"]]:
    channels, length = y.shape
    # Sub-bands of at least 32 bins, or their own noise would pass for structure.
    bands = int(np.clip(length // 32, 1, 128))
    sizes = length // bands + (np.arange(bands) < length % bands)
    within = np.arange(sizes.max())
    members = jnp.asarray(np.cumsum(sizes) - sizes)[:, None] + within
    spectra = jnp.fft.fftshift(delay.spectra(y, pattern), axes=-1)
    grouped = jnp.where(within < sizes[:, None], spectra[:, jnp.minimum(members, length - 1)], 0)
    counts = jnp.asarray(sizes, psd.dtype)
    covariances = gram(grouped.swapaxes(0, 1)) / counts[:, None, None]
    mirror = jnp.full(channels, not jnp.iscomplexobj(y), covariances.dtype)
    return sampling_error(psd, covariances, counts / length, mirror, length, pattern, solver)
