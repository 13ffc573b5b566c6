"""Time and peak memory (as Linux counts it) of long studies, exact theory and long records."""

import resource
import time
from functools import partial

import numpy as np
import scipy.signal

import mcjax as mc

from benchmarks.support.report import row, run, seconds
from benchmarks.support.setting import KEY, PATTERN


def scaling():
    for length, trials in ((200, 10**4), (2000, 10**4), (200, 10**5), (200, 10**6)):
        study = partial(mc.simulate, KEY, mc.White(), PATTERN, length, delay=mc.Lagrange(8))
        study(min(trials, 10**5))
        start = time.perf_counter()
        study(trials)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row(length, f"{trials:,}", f"{time.perf_counter() - start:.2f} s", f"{peak:.2f} GB")


def theory():
    estimator, band_pass = (1.0, mc.Lagrange(8), "classic"), mc.figures.band_pass()
    sharp = mc.Bands([(-0.2, -0.1), (0.1, 0.2)])
    for size in ((101, 25), (201, 50)):
        pattern = mc.random_pattern(KEY, *size)
        for name, signal in (("Filtered", band_pass), ("Bands", sharp)):
            for samples in (10**5, 10**7):
                setting = signal, pattern, samples // size[0], *estimator
                took, first = seconds(partial(mc.moments, *setting, covariance=False), 5)
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
                row(
                    size,
                    name,
                    f"{samples:.0e}",
                    f"{took:.3f} s",
                    f"first call {first:.1f} s",
                    f"{peak:.2f} GB",
                )
    study = partial(mc.simulate, KEY, band_pass, mc.random_pattern(KEY, 101, 25), 990)
    study(20_000, *estimator)  # a shorter one would be compiled with less effort
    start = time.perf_counter()
    study(20_000, *estimator)
    row("20,000 trials at (101, 25)", f"{time.perf_counter() - start:.1f} s")


def long():
    """A record of ten million samples of three bands over a floor, through a mismatched board."""
    scene = mc.White() + mc.Bands([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)], [30, 1000, 5])
    x, board = scene.draw(KEY, 51 * 200_000), mc.Tolerances(PATTERN, 0.03, skew=0.05).draw(KEY)
    y, flawed, x = mc.sample(x, PATTERN), mc.sample(x, board), np.asarray(x)
    options = {"detrend": False, "return_onesided": False}
    jobs = {
        "scipy.signal.welch": partial(scipy.signal.welch, x, nperseg=816, **options),
        "welch, ls": partial(mc.welch, y, PATTERN, solver="ls"),
        "welch, smoothed": partial(mc.welch, y, PATTERN),
        "and uncertainty": partial(mc.welch, y, PATTERN, uncertainty=True),
        "calibrate": partial(mc.calibrate, flawed, PATTERN),
        "reconstruct": partial(mc.reconstruct, y, PATTERN),
    }
    times = {name: seconds(job, 5) for name, job in jobs.items()}
    for name, (took, first) in times.items():
        ratio = times["scipy.signal.welch"][0] / took
        row(name, f"{len(x) / took / 1e6:.0f} Msamples/s", f"{ratio:.2f}", f"first {first:.1f} s")


if __name__ == "__main__":
    run(scaling, theory, long)
