"""The checks of gpu.py. Each returns its figures, or raises an error if the device is wrong.

The device works in float32, as JAX does by default. It is judged by exact theory, or by the same
call in float64 on the CPU.
"""

import runpy
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import mcjax as mc
from mcjax._support.xla import AGAINST_HANGING

from tests.helpers import kernels as registry
from tests.helpers.kernels import BOARD, KERNELS, KEY, LENGTH, MIXER, PATTERN, RECORDS, TRIALS

SCENE = mc.White() + mc.Bands([(-0.31, -0.24), (0.1, 0.13)], [30, 1e4])
STANDARD_ERRORS = 5.5
VALUE_LIMIT, GRADIENT_LIMIT = 0.01, 0.02
FLOOR = 1e-3  # a value is judged by its own size, or by this share of the largest if that is more
FIGURES = ("psd", "samples", "mean", "variance", "gain", "skew")
ON_BOARD = ("likelihood", "calibrate", "reconstruct")
DETRENDED = ("welch_detrended", "spectrogram_detrended")
# Judged in norm, and not value by value. A waveform passes through zero, detrending leaves a hole
# at 0 Hz, and the tolerance of "nnls" is relative to the strongest bin.
BY_NORM = ("sample", "reconstruct", *DETRENDED, "welch_nnls", "mixer", "examples")
# In float64 these are other functions: JAX's generators draw other symbols and boards, and a trend
# is told from its aliases with a smaller ridge. So the CPU computes them in float32.
IN_FLOAT32 = ("sample", "examples", "simulate_boards", "simulate_direct", *DETRENDED)

jit = partial(jax.jit, compiler_options=AGAINST_HANGING)


@contextmanager
def on_host(double=True):
    with jax.enable_x64(double), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield


def within(limit, **errors):
    if not all(error <= limit for error in errors.values()):
        raise AssertionError(f"{errors} should be at most {limit}")
    return {name: float(error) for name, error in errors.items()}


def worst_error(found, exact):
    sizes = np.maximum(abs(exact), FLOOR * abs(exact).max())
    return np.max(abs(found - exact) / sizes)


def norm_error(found, exact):
    return np.linalg.norm(found - exact) / (np.linalg.norm(exact) or 1)


def same_bits(one, other):
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        raise AssertionError("the same call gave two results")


def repeated(call):
    """The result of a plain call, which a card must give twice over."""
    found = jax.device_get(call())
    if jax.default_backend() != "cpu":  # there a repeated call may be compiled with more effort
        same_bits(found, call())
    return found


def against_theory(signal, sampler, trials, engine="direct", **method):
    run = partial(mc.simulate, KEY, signal, sampler, LENGTH, trials, engine=engine, **method)
    found = repeated(run)
    with on_host():
        exact = jax.device_get(mc.moments(signal, sampler, LENGTH, covariance=False, **method))
    mean = np.max(abs(found.mean - exact.mean) / np.sqrt(exact.variance / trials))
    variance = np.max(abs(found.variance - exact.variance) / found.variance_stderr)
    return within(STANDARD_ERRORS, mean=mean, variance=variance)


def same_trials(signal, sampler, length, **method):
    """A key draws the same trials on every device."""

    def estimates():
        study = mc.simulate(KEY, signal, sampler, length, 67, keep=True, **method)
        return np.asarray(study.estimates)

    found = repeated(estimates)
    with on_host():
        exact = estimates()
    return within(1e-5, estimates=norm_error(found, exact))


def studies(trials):
    study = partial(against_theory, trials=trials)
    coloured, real = mc.Filtered([1, 0.6, -0.3]), mc.Filtered([1, 0.5], real=True)
    flat = mc.Bands.from_segments(np.where(np.arange(51) % 10, 1, 1e4))
    wide = mc.random_pattern(KEY, 201, 50)
    return {
        "white": partial(study, mc.White(2), PATTERN, delay=mc.Lagrange(8), solver="classic"),
        "white, ideal": partial(study, mc.White(), PATTERN),
        "coloured": partial(study, coloured, PATTERN, engine="samples", delay=mc.Sinc(4)),
        "real": partial(study, real, PATTERN),
        "bands": partial(study, SCENE, PATTERN),
        "board": partial(study, SCENE, BOARD),
        "mixer": partial(study, SCENE, MIXER),
        "long period": partial(study, mc.White(), wide),
        "wishart": partial(study, mc.White(), PATTERN, engine="wishart"),
        "wishart, bands": partial(wishart_bands, flat, trials),
        "same trials": partial(same_trials, mc.White(3), PATTERN, 333, delay=mc.Lagrange(8)),
        "same long trials": partial(same_trials, mc.White(), wide, 5001, delay=mc.Sinc(3)),
        "same coloured trials": partial(same_trials, coloured, PATTERN, 333),
    }


def wishart_bands(signal, trials):
    """Its record is periodic, so least squares is unbiased."""
    run = partial(mc.simulate, KEY, signal, PATTERN, LENGTH, trials, engine="wishart")
    found = repeated(run)
    return within(STANDARD_ERRORS, mean=np.max(abs(found.bias) / found.mean_stderr))


def figures_of(result):
    """The arrays that a user reads from a result."""
    if isinstance(result, tuple | list):
        return [array for part in result for array in figures_of(part)]
    result = getattr(result, "hardware", result)
    if isinstance(result, jax.Array):
        return [result]
    return [getattr(result, name) for name in FIGURES if getattr(result, name, None) is not None]


def random_arguments(sampler):
    with on_host():
        x = SCENE.draw(jax.random.key(1), RECORDS * LENGTH * PATTERN.period)
        y = mc.sample(x.reshape(RECORDS, -1), sampler, key=KEY)
    return np.float32(1.3), np.asarray(y, np.complex64)


def kernel(name):
    """A public function and its gradient. Both precisions get the very same samples."""
    is_study = name.startswith("simulate")

    def projected(function, level, y):
        figures = figures_of(function(level, y))
        first = figures[0].real.ravel()
        weights = np.random.default_rng(0).uniform(0.5, 1.5, first.size).astype(first.dtype)
        return jnp.sum(first * weights), figures

    def program(function, level, y):
        if name == "calibrate":  # it has no rule for reverse mode
            return (), projected(function, level, y)[1]
        return jax.grad(projected, (1, 2), has_aux=True)(function, level, y)

    level, y = random_arguments(BOARD if name in ON_BOARD else PATTERN)
    compiled = jit(partial(program, KERNELS[name]))
    gradients, figures = jax.device_get(compiled(level, y))
    same_bits(figures, compiled(level, y)[1])
    double = name not in IN_FLOAT32
    with on_host(double):
        given = (np.float64(level), y.astype(complex)) if double else (level, y)
        # JAX remembers the precision that it gave a NumPy constant, so the host needs its own.
        own = runpy.run_path(registry.__file__)["KERNELS"][name]
        exact_gradients, exact = jax.device_get(jit(partial(program, own))(*given))
    if is_study:  # rounding may pick another factor of a band's covariance, and so other trials
        error = np.max(abs(figures[0] - exact[0]) / np.sqrt(2 * exact[1] / TRIALS + 1e-12))
        found = within(STANDARD_ERRORS, mean=error)
    else:
        measure = norm_error if name in BY_NORM else worst_error
        found = within(VALUE_LIMIT, value=max(map(measure, figures, exact)))
    errors = map(norm_error, gradients, exact_gradients)
    return found | within(GRADIENT_LIMIT, gradient=max(errors, default=0))


def kernels():
    return {name: partial(kernel, name) for name in KERNELS}


def as_on_host(call, limit):
    found = repeated(call)
    with on_host():
        exact = jax.device_get(call())
    return within(limit, value=worst_error(np.asarray(found), np.asarray(exact)))


def detection(**options):
    signal, trials = mc.Bands([(0.1, 0.13)]), 4096

    def rates():
        settings = {"levels": [0.1, 0.3], "false_alarm": 0.05, "noise": mc.White(), **options}
        found = mc.detection(KEY, signal, PATTERN, LENGTH, trials, **settings)
        return np.asarray(found.table["detection"])

    found = repeated(rates)
    with on_host():
        exact = rates()
    stderr = np.sqrt((4 * exact * (1 - exact) + 1 / trials) / trials)  # thresholds are noisy too
    return within(STANDARD_ERRORS, rate=np.max(abs(found - exact) / stderr))


def searches():
    """The calls that steer compiled programs from the host."""
    small, band = mc.Pattern(13, [1, 2, 4, 7, 10]), mc.White() + mc.Bands([(0.1, 0.2)], 100)

    def swept():
        options = {"noise": mc.White(), "levels": [1, 10], "solver": ["ls", "ml"]}
        return mc.sweep(KEY, mc.Filtered([1, 0.9]), small, 100, 500, **options)["nmse"]

    def faded_network():
        network = mc.Network([small, mc.Pattern(13, range(5))])
        faded = mc.Faded(mc.Bands([(0.1, 0.2)], 10), taps=2)
        table = mc.sweep(KEY, faded, network, 100, 500, noise=mc.White(), bound=True)
        return [table["nmse"], table["bound"]]

    def fitted_delay():
        delay = mc.optimize_delay([mc.Filtered([1, 0.6, -0.3])], small, 99, 4, steps=20)
        return delay.coefficients

    calls = {
        "sweep": (swept, VALUE_LIMIT),
        "sweep of a faded network": (faded_network, VALUE_LIMIT),
        "optimize_delay": (fitted_delay, VALUE_LIMIT),
        # Rounding may lead a search to another design, but not to a much worse one.
        "optimize_pattern": (lambda: mc.optimize_pattern(KEY, 51, 12).cost, 0.05),
        "optimize_timing": (lambda: mc.optimize_timing(KEY, 13, 5, signal=band).cost, 0.05),
        "optimize_mixer": (lambda: mc.optimize_mixer(KEY, 13, 5).cost, 0.05),
        "minimal_pattern": (lambda: mc.minimal_pattern(KEY, 43).pattern.channels, 0),
    }
    uncertain = {"floor": "measured", "noise_uncertainty": 1}
    return {
        "detection": detection,
        "detection, wishart": partial(detection, engine="wishart", solver="ml"),
        "detection, measured floor": partial(detection, engine="wishart", **uncertain),
        **{name: partial(as_on_host, *call) for name, call in calls.items()},
    }
