"""Spectra from every Nyquist sample, to compare a multi-coset estimate with."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from mcjax._estimate.frames import StreamState
from mcjax._estimate.welch import WelchStream
from mcjax._estimate.window import Window
from mcjax._sampler.pattern import Pattern
from mcjax._support.numerics import squared


def segment_densities(x: Inexact[Array, "samples"], period: int) -> Float[Array, "period"]:
    """What the correlogram would give with every channel, by one FFT of the Nyquist-rate record."""
    length = len(x) // period
    periodogram = squared(jnp.fft.fft(x[: length * period], norm="ortho"))
    return jnp.roll(periodogram, period // 2 * length + length // 2).reshape(period, -1).mean(-1)


def full_rate_stream(
    period: int, fs: float, nperseg: int, window: Window, dequantize: bool = False
) -> WelchStream:
    """A stream that takes every sample, in the frames that `welch` would use at this period."""
    span, overlap = nperseg * period, nperseg // 2 * period
    return WelchStream(Pattern(1, [0]), fs, span, window, noverlap=overlap, dequantize=dequantize)


def full_rate_densities(stream: WelchStream, state: StreamState) -> Float[np.ndarray, "bins"]:
    """The spectrum of a `full_rate_stream`, where possible without compiling a solver."""
    if stream.frames.dequantize:
        return np.asarray(stream.finish(state).psd)
    powers = np.asarray(state.products.value).real.ravel() / float(state.frames.value)
    return np.fft.fftshift(powers) / stream.estimator.fs
