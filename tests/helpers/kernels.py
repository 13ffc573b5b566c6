"""The public functions that trace, at the README's size, for the tests of accelerators.

Each takes a positive number and a batch of records, so that the compiler can fold nothing away.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import mcjax as mc
from mcjax._design import filters
from mcjax._design.grid import descent as grid, tabu
from mcjax._design.mixer import optimize as mixer
from mcjax._design.timing import search as timing

KEY = jax.random.key(0)
PATTERN = mc.Pattern(51, [2, 14, 15, 16, 29, 32, 36, 38, 40, 43, 47, 48])
BOARD = mc.Hardware(PATTERN, skew=np.linspace(0, 0.2, 12), dc=0.1, noise=0.1)
MIXER = mc.Mixer.from_chips(np.random.default_rng(0).choice([-1, 1], (12, 51)))
RECORDS, LENGTH, TRIALS = 8, 512, 2048


def arguments():
    return np.ones((), jnp.result_type(float)), np.ones((RECORDS, 12, LENGTH), jnp.result_type(1j))


def scene(level):
    return mc.Filtered([1, 0.5], level) + mc.Bands([(0.1, 0.2)], real=True) + mc.Tones(0.3)


def radios(level):
    keyed = mc.QAM(0.1, 0.03, level) + mc.OFDM(-0.2, 12, 64)
    return keyed + mc.Bursts(mc.White(), 100, 0.5) + mc.RandomBands(2, 0.04)


def study(signal, sampler=PATTERN, **options):
    return mc.simulate(KEY, signal, sampler, LENGTH, TRIALS, **options)


def streamed(y):
    stream = mc.CorrelogramStream(PATTERN, delay=mc.Sinc(4), solver="nnls")
    return stream.finish(stream.update(stream.init(batch=(RECORDS,)), y))


def mixed(level, y):
    """A traced matrix, in an estimate and in the theory."""
    mixer = mc.Mixer(level * MIXER.matrix)
    estimate = mc.welch(mc.sample(level * y.ravel()[:25_500], mixer), mixer, 1, 4, solver="nnls")
    return estimate, mc.moments(scene(level), mixer, 99), mc.cramer_rao(scene(level), mixer, 99)


def batches(level, y):
    """Through traced times and chips, and by both ways of drawing whole segments."""
    scenes = mc.RandomBands(3, 1 / 51, level, on_grid=True, segments=range(20, 40))
    board = mc.Hardware.from_times(51, level / 4 + PATTERN.offsets.astype(np.float32))
    chips, build = MIXER.trainable("chips")
    mixer = build({"chips": chips["chips"] + level * np.eye(12, 51, dtype=np.float32)}, 0.5)
    draw = partial(mc.examples, KEY, scenes, length=2000, count=RECORDS, noise=mc.White())
    found = draw(mixer, engine="wishart"), draw(PATTERN)
    return [mc.covariance(y, board), *(each.covariance for each in found)]


def flawed(level):
    return mc.Tolerances(
        BOARD.replace(jitter=0.02, bits=8, full_scale=5), gain=level / 100, skew=0.05
    )


KERNELS = {
    "sample": lambda a, y: mc.sample(radios(a).draw(KEY, 51 * 64), flawed(a).draw(KEY), key=KEY),
    "correlogram": lambda a, y: mc.correlogram(y, PATTERN, a, mc.Lagrange(8), "classic"),
    "likelihood": lambda a, y: mc.correlogram(y, BOARD, solver="ml", uncertainty=True),
    "smoothed": lambda a, y: mc.correlogram(
        y[0], PATTERN, solver=mc.ML(smoothing=1), uncertainty=True
    ),
    "welch_nnls": lambda a, y: mc.welch(y[0], PATTERN, 1, 4, solver="nnls", uncertainty=True),
    "declared": lambda a, y: mc.welch(
        y[0], BOARD.replace(jitter=a / 50, bits=10, full_scale=1e3), 1, 4, solver="ls"
    ),
    "sparse": lambda a, y: [
        mc.correlogram(y, PATTERN, solver=s) for s in (mc.SOMP(), mc.CLOMP(), mc.MUSIC())
    ],
    "stream": lambda a, y: streamed(y),
    "welch": lambda a, y: mc.welch(y[0], PATTERN, uncertainty=True),
    "dequantize": lambda a, y: mc.welch(
        jnp.sign(y[0].real), PATTERN, a, 4, solver="ls", dequantize=True
    ),
    "spectrogram": lambda a, y: mc.spectrogram(y[0], PATTERN, length=256, solver="ls"),
    "welch_detrended": lambda a, y: mc.welch(
        y[0], PATTERN, 1, 4, solver="nnls", detrend="linear", uncertainty=True
    ),
    "spectrogram_detrended": lambda a, y: mc.spectrogram(
        y[0], PATTERN, length=256, detrend="linear", solver="ls"
    ),
    "calibrate": lambda a, y: mc.calibrate(y[0], BOARD),
    "reconstruct": lambda a, y: mc.reconstruct(y[0], BOARD, spectrum=jnp.full(51, a)),
    "simulate": lambda a, y: study(scene(a), delay=mc.Lagrange(8)),
    "simulate_ml": lambda a, y: study(mc.Bands([(0, 0.1)], a), solver="ml", engine="wishart"),
    "simulate_boards": lambda a, y: study(mc.White(a), flawed(a)),
    "simulate_direct": lambda a, y: study(
        mc.RandomBands(2, 0.04, a) + mc.QAM(0.1, 0.03), flawed(a), engine="direct"
    ),
    "simulate_mixer": lambda a, y: study(scene(a) + mc.White(), MIXER),
    "simulate_network": lambda a, y: study(
        mc.Faded(mc.RandomBands([1, 2], [0.02, 0.04], a), taps=3) + mc.White(),
        mc.Network([PATTERN, mc.Pattern(51, range(12))]),
        solver="ml",
    ),
    "mixer": mixed,
    "examples": batches,
    "moments": lambda a, y: mc.moments(scene(a), PATTERN, 99, delay=mc.Sinc(2)),
    "moments_ideal": lambda a, y: mc.moments(scene(a), BOARD, 99, assume=PATTERN),
    "closed_forms": lambda a, y: (
        mc.moments(mc.White(a, real=True), PATTERN, 99),
        mc.cramer_rao(scene(a), PATTERN, 99),
        mc.approximate_variance(mc.White(a), PATTERN, 99),
        mc.relaxed_cost(jnp.full(51, a)),
        mc.relaxed_variance(jnp.full(51, a), mc.White()),
    ),
}

SCENE = mc.Bands([(-0.31, -0.24), (0.1, 0.13)], [30, 1000]) + mc.White()
# These calls steer a compiled program from the host: its module, its name, and a call that runs it.
STEERED = {
    "descent": (grid, "_advance", lambda: mc.optimize_pattern(KEY, 51, 12)),
    "tabu": (tabu, "_advance", lambda: mc.optimize_pattern(KEY, 51, 12, steps=1, starts=4)),
    "timing": (
        timing,
        "_descend",
        lambda: mc.optimize_timing(KEY, 21, 7, signal=SCENE, solver="ml"),
    ),
    "chips": (mixer, "descend", lambda: mc.optimize_mixer(KEY, 21, 7, signal=SCENE, solver="ml")),
    "filters": (filters, "_fit", lambda: mc.optimize_delay([SCENE], PATTERN, 99, 4)),
}
