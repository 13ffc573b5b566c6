"""Mixers: the published test, learned signs, and real recordings."""

import warnings
from functools import partial

import jax
import numpy as np

import mcjax as mc

from benchmarks.accuracy.inference import decibels, full_rate, rms
from benchmarks.support.report import header, row, run
from benchmarks.support.setting import CAPTURES, CROWDED, KEY, PATTERN, read

STORED = {15: 3, 20: 77, 25: 93, 40: 97}  # per cent of 500 signals (Mishali and Eldar, 2010)
PERIOD, LENGTH, WIDTH, SIGNALS = 195, 205, 0.005, 500
SOLVERS = {"SOMP": mc.SOMP(12, recursive=False), "recursive SOMP": mc.SOMP(12), "ml": "ml"}
LEVELS = np.ones(45)
LEVELS[5:8] += 10**4
LEVELS[27:31] += 10**3.5
SCENES = {
    "white": mc.White(),
    "two fixed bands": mc.Bands.from_segments(LEVELS),
    "two bands anywhere": mc.White() + mc.RandomBands(2, 0.05, np.logspace(3, 4)),
}


def pulses(generator):
    """Three sinc pulses on random carriers, 20 dB over white noise, and the segments they touch."""
    carriers = generator.uniform(0, 0.5 - WIDTH / 2, (3, 1))
    energies, places = np.array([[1, 2, 3], [0.4, 0.7, 0.2]])[..., None]
    times = np.arange(PERIOD * LENGTH) - places * PERIOD * LENGTH
    shapes = np.sqrt(energies * WIDTH) * np.sinc(WIDTH * times)
    x = (shapes * np.cos(2 * np.pi * carriers * times)).sum(0)
    edges = abs(np.round(PERIOD * (carriers + np.array([-WIDTH, WIDTH]) / 2))).astype(int)
    return x + generator.normal(0, x.std() / 10, len(x)), set(edges.ravel())


def holds(psd, touched):
    pairs = psd[PERIOD // 2 :] + psd[PERIOD // 2 :: -1]
    strongest = np.argsort(-pairs)[:6]
    return touched <= set(strongest[pairs[strongest] > 0])


@jax.jit
def estimates(x, chips):
    mixer = mc.Mixer.from_chips(chips)
    y = mc.sample(x, mixer)
    return [mc.correlogram(y, mixer, solver=solver).psd for solver in SOLVERS.values()]


def published():
    """Each signal has its own random signs."""
    header("channels", "stored", *SOLVERS)
    for channels, stored in STORED.items():
        generator, found = np.random.default_rng(channels), []
        for _ in range(SIGNALS):
            x, touched = pulses(generator)
            chips = generator.choice([-1.0, 1.0], (channels, PERIOD))
            found.append([holds(np.asarray(psd), touched) for psd in estimates(x, chips)])
        row(channels, f"{stored}%", *(f"{rate:.1%}" for rate in np.mean(found, 0)))


def bound(scene, mixer):
    """Length times the bound on the mean relative squared error, over 256 new scenes."""

    def of_scene(key):
        own = scene.scene(key)
        return (
            mc.cramer_rao(mc.Bands.from_segments(own.psd(45)), mixer, 1) / own.psd(45) ** 2
        ).mean()

    keys = jax.random.split(jax.random.key(1), 256 if scene.varies else 1)
    return jax.lax.map(of_scene, keys).mean()


def measured(scene, mixer, length=200_000):
    """The same by Monte Carlo. A scene that varies is flat in each segment, as the bound's is."""

    def error(spectrum, truth):
        return length * ((spectrum.psd / truth - 1) ** 2).mean()

    def of_scene(key):
        flat = mc.Bands.from_segments(scene.scene(key).psd(45))
        trials = 8 if scene.varies else 1024
        options = {"solver": "ml", "statistic": error, "engine": "wishart"}
        return float(mc.simulate(key, flat, mixer, length, trials, **options).statistic.mean)

    return np.mean(
        [*map(of_scene, jax.random.split(jax.random.key(1), 256 if scene.varies else 1))]
    )


def designs():
    header("scene", "random", "learned", "ratio", "by Monte Carlo", "pattern")
    signs = np.random.default_rng(0).choice([-1, 1], (21, 11, 45))
    random = [*map(mc.Mixer.from_chips, signs)]
    pattern = mc.optimize_pattern(KEY, 45, 11).pattern
    for name, scene in SCENES.items():
        design = mc.optimize_mixer(KEY, 45, 11, signal=scene, weights="relative", solver="ml")
        bound_of = jax.jit(partial(bound, scene))
        others = [bound_of(mixer) for mixer in random]
        median = np.argsort(others)[len(others) // 2]
        usual, learned = others[median], bound_of(design.mixer)
        ratio = measured(scene, design.mixer) / measured(scene, random[median])
        figures = f"{usual:,.1f}", f"{learned:,.1f}", f"{learned / usual:.3f}", f"{ratio:.3f}"
        row(name, *figures, f"{bound_of(pattern):,.1f}")


def recordings():
    """The rms error in dB of a plain `welch` at (51, 12), against SciPy's on every sample."""
    header("recording", "pattern", "mixer for white noise", "mixer for new scenes")
    scenes = {"signal": SCENES["two bands anywhere"], "weights": "relative", "solver": "ml"}
    mixers = [mc.optimize_mixer(KEY, 51, 12, **asked).mixer for asked in ({}, scenes)]
    for name in CAPTURES + CROWDED:
        x = read(name)
        found = (mc.welch(mc.sample(x, each), each).psd for each in (PATTERN, *mixers))
        row(name, *(f"{rms(decibels(psd / full_rate(x))):.2f}" for psd in found))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mc.exceptions.McjaxWarning)
    run(published, designs, recordings)
