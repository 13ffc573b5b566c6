"""The studies that monte_carlo.py and gpu.py time, and the check that every result must pass."""

from functools import partial

import numpy as np

from benchmarks.peers.plain import Workload

PAIRS = ((51, 12), (101, 25), (201, 50))
SCENE = np.array([(-0.31, -0.24), (0.1, 0.13), (0.3, 0.34)]), np.array([30.0, 1000, 5])


def workloads():
    import jax

    import mcjax as mc

    def make(period, channels, colour, delay, length=None, given=0, **rest):
        pattern = mc.random_pattern(jax.random.key(0), period, channels)
        length = length or 100_000 // period
        taps = mc.figures.band_pass().taps if colour == "band-pass" else None
        bank = np.asarray(mc.Lagrange(8).bank(pattern), float) if delay == "Lagrange" else None
        records = mc.White().draw(jax.random.key(1), given * channels * length) if given else None
        records = np.asarray(records).reshape(given, channels, length) if given else None
        return Workload(period, pattern.offsets, length, taps, bank, records, **rest)

    for colour in ("white", "band-pass"):
        for pair in PAIRS:
            for delay in ("Lagrange", "ideal") if pair == (101, 25) else ("Lagrange",):
                yield f"{pair} {colour}, {delay}", partial(make, *pair, colour, delay)
    yield "(101, 25) given data, Lagrange", partial(make, 101, 25, "white", "Lagrange", given=512)
    yield "(101, 25) short record, N = 20", partial(make, 101, 25, "white", "Lagrange", 20)
    scene = partial(make, 101, 25, "white", "ideal", bands=SCENE)
    yield "(101, 25) scene, ls", partial(scene, solver="ls")
    yield "(101, 25) scene, ml", partial(scene, solver="ml")
    yield "(101, 25) scene, smoothed", partial(scene, solver="ml", smoothing=1.0)

    usual = partial(make, 51, 12, "white", "ideal", 2000, solver="ls")
    scene, smoothed = partial(usual, bands=SCENE), {"solver": "ml", "smoothing": 1.0}
    carriers = (-0.3, 0.03, 2.0), (0.1, 0.03, 30.0), (0.3, 0.03, 0.2)
    yield "study: white", usual
    yield "study: scene", scene
    yield "study: scene, ml", partial(scene, solver="ml")
    yield (
        "study: 3 RandomBands",
        partial(usual, random_bands=(3, 0.04, np.array([10.0, 100, 1000]))),
    )
    yield "study: 3 QAM", partial(usual, carriers=carriers)
    yield "study: Tolerances", partial(scene, gain=0.03, skew=0.05)
    yield "study: jitter", partial(scene, jitter=0.02)
    yield "study: smoothed welch", partial(scene, nperseg=16, **smoothed)
    matrix = mc.Mixer.from_chips(np.random.default_rng(0).choice([-1, 1], (12, 51))).matrix
    yield "study: mixer, white", partial(usual, matrix=matrix)
    yield "study: mixer, scene", partial(scene, matrix=matrix)


def setting(work):
    import mcjax as mc

    signal = mc.White() if work.taps is None else mc.Filtered(work.taps)
    signal = signal if work.bands is None else signal + mc.Bands(*work.bands)
    signal = signal if work.random_bands is None else signal + mc.RandomBands(*work.random_bands)
    signal = sum((mc.QAM(*each) for each in work.carriers), signal)
    sampler = mc.Pattern(work.period, work.offsets)
    sampler = sampler if work.matrix is None else mc.Mixer(work.matrix)
    sampler = mc.Hardware(sampler, jitter=work.jitter) if work.jitter else sampler
    sampler = mc.Tolerances(sampler, work.gain, work.skew) if work.skew else sampler
    return signal, sampler, mc.Ideal() if work.bank is None else mc.Lagrange(8)


def task(work, engine="direct"):
    """The workload in mcjax: a function from a key or the given records, and a number of trials,
    to the mean and variance of the estimates."""
    import jax.numpy as jnp

    import mcjax as mc

    signal, sampler, delay = setting(work)
    method = {"solver": mc.ML(smoothing=work.smoothing) if work.smoothing else work.solver}
    method |= {"nperseg": work.nperseg} if work.nperseg else {"delay": delay}

    def estimate(records, trials):
        psd = mc.correlogram(records, sampler, **method).psd
        return psd.mean(0), psd.var(0, ddof=1)

    def simulate(key, trials):
        study = mc.simulate(key, signal, sampler, work.length, trials, engine=engine, **method)
        figures = study.statistic or study
        return figures.mean, figures.variance

    if work.given is not None:
        return estimate
    if work.nperseg:
        method = {"estimator": partial(mc.welch, **method)}
    elif work.random_bands:  # a study's own variance leaves out how the scenes differ
        method["statistic"] = jnp.positive
    return simulate


def theory(work):
    import mcjax as mc

    signal, sampler, delay = setting(work)
    return mc.moments(signal, sampler, work.length, 1.0, delay, work.solver, covariance=False)


def check(name, found, exact):
    """The worst mean's distance from `exact`, in standard errors, if the statistics are right.

    Both have a `mean` and a `variance`, and a number of `trials` unless they are the theory.
    """
    doubt = 1 / found.trials + 1 / getattr(exact, "trials", np.inf)
    error = np.max(abs(found.mean - exact.mean) / np.sqrt(exact.variance * doubt))
    ratio = np.mean(found.variance / exact.variance)
    if not (error < 5.5 and abs(ratio - 1) < 3 * np.sqrt(2 * doubt)):
        raise AssertionError(f"{name} has the wrong statistics: {error=:.1f} {ratio=:.4f}")
    return float(error)
