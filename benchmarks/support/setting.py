"""The key, the patterns and the recordings that several benchmarks share."""

import os
from pathlib import Path

import jax
import numpy as np

import mcjax as mc

KEY = jax.random.key(0)
PATTERN = mc.Pattern(51, [2, 14, 15, 16, 29, 32, 36, 38, 40, 43, 47, 48])
SMALL = mc.Pattern(13, [1, 2, 4, 7, 10])
CAPTURES = "fsk.complex", "pwm.complex16s", "homematic.complex32s", "lte.cs8"
CROWDED = "wifi.cs16", "ao73.wav", "ethernet_10g.rf32"


def read(name):
    """A recording from the folder MCJAX_RECORDINGS, cut to whole periods of `PATTERN`."""
    x = np.asarray(mc.io.read(Path(os.environ["MCJAX_RECORDINGS"]) / name)[0])
    return x[: len(x) // 51 * 51].astype(np.result_type(x, float))
