"""The problem that designs on and off the grid both solve."""

import jax
import numpy as np

import mcjax as mc

KEY, PERIOD, CHANNELS = jax.random.key(0), 13, 5
LEVELS = np.array([1, 1, 1e4, 1, 1, 1, 1, 1, 300, 1, 1, 1, 1.0])
SCENE = mc.Bands.from_segments(LEVELS)
ASKED = {"signal": SCENE, "weights": "relative", "solver": "ml"}


def on_grid(**options):
    return mc.optimize_pattern(KEY, PERIOD, CHANNELS, **ASKED | {"budget": 0.02} | options)


def literal_bound(times, levels=LEVELS):
    """From the Fisher matrix tr(R⁻¹ ∂R R⁻¹ ∂R) of one snapshot."""
    vectors = np.exp(2j * np.pi * np.outer(np.arange(PERIOD) - PERIOD // 2, times) / PERIOD)
    slopes = vectors[:, :, None] * vectors[:, None].conj()
    white = np.linalg.solve(np.tensordot(levels, slopes, 1), slopes)
    fisher = np.einsum("kab,lba->kl", white, white).real
    return np.mean(np.diag(np.linalg.inv(fisher)) / levels**2)
