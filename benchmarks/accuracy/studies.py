"""How often the likelihood and the sparse baselines find the occupied segments."""

import warnings
from functools import partial

import jax
import numpy as np

import mcjax as mc

from benchmarks.support.report import row, run
from benchmarks.support.setting import KEY

SPARSE = mc.Pattern(40, [3, 4, 8, 9, 11, 19, 22, 31])


def support():
    """How often exactly the occupied segments are found, in 200 trials at a noise power of one."""
    pattern, amplitudes = SPARSE, np.linspace(0.5, 1, 101)
    decibels = np.array([-10, -5, 0, 10])
    warnings.filterwarnings("ignore", "(SOMP|CLOMP|MUSIC) finds at most")

    def likelihood(y):
        return mc.correlogram(y, pattern, solver="ml", uncertainty=True)

    def exact(spectrum, truth):
        found = spectrum.psd > 0 if spectrum.stderr is None else spectrum.occupied(1e-5, floor=1)
        return (found == (truth > 1.01)).all()

    row("occupied", "solver", *(f"{snr} dB" for snr in decibels))
    for count in (2, 4, 6, 8, 16):
        scene = mc.RandomBands(count, 1 / 40, amplitudes**2, power=1, on_grid=True)
        solvers = {"ml": likelihood, "SOMP": mc.SOMP(count), "MUSIC": mc.MUSIC(count)}
        solvers["CLOMP"] = mc.CLOMP(count)
        solvers |= {"SOMP, MDL": "somp", "MUSIC, MDL": "music"}
        solvers["plain SOMP"] = mc.SOMP(count, recursive=False)
        options = {"levels": 10 ** (decibels / 10), "solver": solvers, "statistic": exact}
        table = mc.sweep(KEY, scene, pattern, 2400, 200, noise=mc.White(), **options)
        for name in solvers:
            row(count, name, *(f"{p:.0%}" for p in table["statistic"][table["solver"] == name]))


def leakage():
    """How often 4 flat segments are found exactly, as they grow strong enough to leak."""
    decibels, scene = (
        np.array([0, 10, 15, 20, 30]),
        mc.Bands.from_segments(10.0 * np.isin(range(40), [5, 9, 22, 30])),
    )
    warnings.filterwarnings("ignore", "the Wishart engine")

    def exact(spectrum, truth):
        return ((spectrum.psd > 0) == (truth > 1.01)).all()

    row("length", "solver", *(f"{snr} dB" for snr in decibels))
    options = {"noise": mc.White(), "levels": 10 ** (decibels / 10), "statistic": exact}
    for length in (200, 2400):
        for name, solver, engine in (
            ("MDL", "somp", "samples"),
            ("MDL, Wishart", "somp", "wishart"),
            ("SOMP(4)", mc.SOMP(4), "samples"),
        ):
            table = mc.sweep(
                KEY, scene, SPARSE, length, 200, solver=solver, engine=engine, **options
            )
            row(length, name, *(f"{share:.0%}" for share in table["statistic"]))


def learning():
    """Ollila's test of CLOMP: 256 Gaussian atoms, 16 rows, 16 snapshots and 4 sources."""
    trials, generator = 2000, np.random.default_rng(0)
    warnings.filterwarnings("ignore", "too few frames")

    def normals(*shape):
        return generator.normal(size=(trials, *shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]

    atoms = normals(16, 256)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    support = generator.random((trials, 256)).argsort()[:, :4]
    sources = normals(4, 16) * 10 ** (np.array([[6], [5], [4], [2]]) / 20)
    y = np.take_along_axis(atoms, support[:, None], 2) @ sources + normals(16, 16)

    def chosen(solver, noise, y, atoms):
        return mc.correlogram(y, mc.Hardware(mc.Mixer(atoms), noise=noise), solver=solver).psd > 0

    solvers = {"CLOMP": mc.CLOMP(4), "SOMP": mc.SOMP(4), "plain SOMP": mc.SOMP(4, recursive=False)}
    row("noise declared", *solvers)
    for noise in (1, 0):
        each = (
            jax.jit(jax.vmap(partial(chosen, one, noise)))(y, atoms) for one in solvers.values()
        )
        found = (np.take_along_axis(np.asarray(one), support, 1).all(1) for one in each)
        row(bool(noise), *(f"{one.mean():.0%}" for one in found))


if __name__ == "__main__":
    run(support, leakage, learning)
