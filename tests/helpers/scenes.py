"""Records with a known spectrum, drawn in NumPy so that they compile nothing."""

import numpy as np
from scipy import fft, signal

from helpers import reference


def steering(pattern):
    segments = np.arange(pattern.period) - pattern.period // 2
    return np.exp(2j * np.pi * np.outer(pattern.offsets, segments) / pattern.period)


def flat_segments(pattern, levels, length, seed=0):
    """Channels whose aligned DFT bins are independent, with the given density in each segment."""
    bins = (
        steering(pattern)
        * np.sqrt(levels / pattern.period / 2)
        @ reference.noise(seed, pattern.period, length)
    )
    ramp = np.exp(2j * np.pi * np.outer(pattern.offsets / pattern.period, np.fft.fftfreq(length)))
    return np.fft.ifft(bins * ramp, norm="ortho")


def with_density(density, seed, *batch):
    """Periodic complex records, with this density in each DFT bin."""
    white = reference.noise(seed, *batch, len(density))
    return fft.ifft(white * np.sqrt(density / 2), norm="ortho")


def kept(x, pattern):
    """What a pattern keeps of each record."""
    periods = x[..., : x.shape[-1] // pattern.period * pattern.period]
    return periods.reshape(*x.shape[:-1], -1, pattern.period).mT[..., pattern.offsets, :]


def full_rate(x, bins):
    """SciPy's spectrum of all the samples, in ascending frequency."""
    psd = signal.welch(x, nperseg=bins, detrend=False, return_onesided=False)[1]
    return np.fft.fftshift(psd, axes=-1)


def radio_capture(seed, samples=51 * 2000):
    """A stand-in for the sparse recordings: two keyed carriers in bursts, 30 and 20 dB over a floor
    that the receiver's filter has shaped, and some dc."""
    generator, time = np.random.default_rng(seed), np.arange(samples)
    noise = reference.noise(seed + 100, samples) / np.sqrt(2)
    x = signal.lfilter(signal.firwin(15, 0.9), 1, noise) + 0.2 * noise[::-1] + 0.5
    for amplitude, width, deviation in [(30, 220, 0.01), (10, 130, 0)]:
        bits = np.repeat(generator.integers(2, size=samples // width + 1), width)[:samples]
        pulse = signal.windows.hann(width // 2)
        bits, burst = (
            signal.fftconvolve(levels, pulse / pulse.sum(), "same")
            for levels in (bits, (3 * time / samples + generator.random()) % 1 < 0.6)
        )
        keyed = np.exp(2j * np.pi * deviation * np.cumsum(2 * bits - 1)) if deviation else bits
        x += amplitude * burst * keyed * np.exp(2j * np.pi * generator.uniform(-0.4, 0.4) * time)
    return x


def keyed_carrier(seed, samples, width, frequency=0.006, keying="on-off"):
    """A carrier with sharp edges every `width` samples, over noise 40 dB down."""
    generator, time = np.random.default_rng(seed), np.arange(samples)
    symbol, place = np.divmod(time + generator.integers(width), width)
    bits = generator.integers(2, size=symbol[-1] + 1)[symbol]
    envelope = {"on-off": bits, "phase": 2 * bits - 1, "pulsed": place < width / 4}[keying]
    noise = reference.noise(seed + 1, samples) / np.sqrt(2)
    return envelope * np.exp(2j * np.pi * frequency * time) + 0.01 * noise
