"""A five-channel board with every kind of error, and a record to give it."""

import numpy as np

import mcjax as mc

from helpers import reference

GAIN = np.array([1.1, 0.8, -1.0, 0.9, 1.3]) * np.exp(0.3j * np.arange(5))
SKEW, DC = np.array([-1.8, 0.3, 0.1, -0.35, 2.45]), np.array([3, -2, 0, 1j, 5])


def board(pattern, skew=SKEW, **flaws):
    return mc.Hardware(pattern, GAIN, skew, DC, **flaws)


def coloured(samples, power=1):
    return np.convolve(reference.noise(0, samples + 1), [1, 0.9j], "valid") * np.sqrt(power / 2)
