"""How far a study's trials are from `correlogram` on the same samples, in float64.

Each random scene has one to three bands, up to 60 dB over a floor. The distance is the largest over
its bins and its last trials, in the standard errors that the estimator itself reports.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np

import mcjax as mc
from mcjax._study import job

from benchmarks.support.report import row
from benchmarks.support.setting import PATTERN
from tests.helpers.draws import kept_samples

TRIALS, COMPARED = 256, 32
SMOOTHED = mc.ML(smoothing=1)
CASES = {  # with the length, and the number of scenes
    "ml": (PATTERN, partial(mc.correlogram, solver="ml"), 300, 1000),
    "smoothed": (PATTERN, partial(mc.correlogram, solver=SMOOTHED), 300, 1000),
}


def scene(seed):
    generator = np.random.default_rng(seed)
    centres, widths, decibels = generator.uniform((-0.45, 0.005, 0), (0.45, 0.05, 60), (3, 3)).T
    levels = 10 ** (decibels / 10) * (np.arange(3) < generator.integers(1, 4))
    return mc.White() + mc.Bands(np.stack([centres - widths / 2, centres + widths / 2], 1), levels)


@partial(jax.jit, static_argnums=3)
def alone(draw, key, pattern, estimate):
    keys = jax.vmap(partial(jax.random.fold_in, key))(np.arange(TRIALS - COMPARED, TRIALS))
    y = jax.lax.map(draw, keys)
    return estimate(y, pattern).psd, estimate(y[:2], pattern, uncertainty=True).stderr.min(0)


def main(names):
    warm, pilot = [], job.with_warm_starts

    def watched(*arguments):
        found = pilot(*arguments)
        warm.append(np.isfinite(found[0].estimator.solver._start).all())
        return found

    job.with_warm_starts = watched
    row("", "scenes", "that start warm", "median distance", "largest", "over 0.05")
    for name in names:
        pattern, estimate, length, scenes = CASES[name]
        method = estimate.keywords
        distances = []
        warm.clear()
        for seed in range(scenes):
            key, signal = jax.random.key(seed), scene(seed)
            study = mc.simulate(key, signal, pattern, length, TRIALS, keep=True, **method)
            psd, stderr = jax.device_get(
                alone(kept_samples(signal, pattern, length), key, pattern, estimate)
            )
            distances.append((abs(np.asarray(study.estimates)[-COMPARED:] - psd) / stderr).max())
        figures = f"{np.median(distances):.4f}", f"{np.max(distances):.4f}"
        row(name, len(distances), sum(warm), *figures, np.sum(np.array(distances) > 0.05))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # of the leakage beside the strongest bands
    main(sys.argv[1:] or CASES)
