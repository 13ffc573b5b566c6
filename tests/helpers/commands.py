"""The sampler and the recording that the tests give to the commands."""

import numpy as np

from helpers import reference

SAMPLER = "--period 7 --offsets 3,0,1"
X = 0.05 * reference.noise(0, 7003) + 0.5 * np.exp(2j * np.pi * 0.25 * np.arange(7003))
