"""Records with a known spectrum, drawn in NumPy so that they compile nothing."""

import numpy as np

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
