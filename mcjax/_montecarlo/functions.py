"""A user's signal function, estimator and statistic, checked and traced into programs."""

import inspect
from collections.abc import Callable
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Inexact, PRNGKeyArray

from mcjax._support.checks import as_samples, is_traced, warn
from mcjax._support.program import Program, as_pytree, trace
from mcjax.estimate import Spectrum, frequencies
from mcjax.signals import Signal

EstimatorFunction = Callable[..., Any]
Statistic = Callable[..., Any]


def takes_two(function: Callable[..., Any]) -> bool:
    """Whether it needs two arguments. `jnp.max`, which merely allows more, does not."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(p.kind in kinds and p.default is p.empty for p in parameters) == 2


def source_program(signal: Signal, key: PRNGKeyArray, samples: int, traced: bool) -> Program:
    """Trace the draw of a signal that holds a user's function. Warn if its trials would repeat."""

    def record(signal: Signal, key: PRNGKeyArray) -> Inexact[Array, "samples"]:
        return signal._draw(key, samples)

    program, again = (trace(Partial(record, signal), key, derivatives=traced) for _ in range(2))
    cure = "It runs once, not once a trial, so draw with jax.random from the key"
    if not program.reads_argument:
        warn(f"the signal function ignores its key, so every trial has the same record. {cure}")
    elif program.differs_from(again):
        warn(f"the signal function draws without its key, and every trial repeats that. {cure}")
    return program


def spectrum_by(estimator: EstimatorFunction, pattern: Any, y: Array) -> Spectrum:
    """Run a user's estimator, which gets the pattern too if it needs two arguments."""
    found = estimator(y, pattern) if takes_two(estimator) else estimator(y)
    if isinstance(found, tuple) and len(found) == 2:
        found = Spectrum(found[0], found[1], jnp.array(True))
    if not isinstance(found, Spectrum):
        raise ValueError("the estimator must return a Spectrum, or a pair of freqs and psd")
    shapes = jnp.shape(found.freqs), jnp.shape(found.psd)
    if len(shapes[0]) != 1 or shapes[0] != shapes[1] or jnp.iscomplexobj(found.psd):
        raise ValueError(
            "the estimator must give one real density for each frequency, but their shapes are "
            f"{shapes[1]} and {shapes[0]}"
        )
    if not found.is_density:
        raise ValueError("the truth is a density, so the estimator needs scaling='density'")
    return found._replace(psd=as_samples(found.psd), converged=jnp.all(found.converged))


def estimator_program(estimator: EstimatorFunction, pattern: Any, y: Any, traced: bool) -> Program:
    """From samples like `y` to a `Spectrum`."""
    if not callable(estimator) or isinstance(estimator, type):
        raise ValueError(f"estimator must be a function of a trial's samples, not {estimator!r}")
    if isinstance(estimator, Partial):  # what it binds stays data
        bound = Partial(lambda own, y: spectrum_by(own, pattern, y), estimator)
    else:
        bound = Partial(lambda y: spectrum_by(estimator, pattern, y))
    return trace(bound, y, derivatives=traced)


def rate_of(estimator: Program, fs: Any) -> Any:
    """The Nyquist rate that the estimator's frequencies imply.

    If they are not two-sided, or contradict `fs`, it raises, or gives NaN when traced.
    """
    rate, even = _rate(estimator, fs)
    agrees = (fs == 1) | (abs(rate - fs) < 1e-4 * fs)
    if is_traced((even, agrees)):
        return jnp.where(even & agrees, rate, jnp.nan)
    if not even:
        raise ValueError(
            "the estimator's frequencies must be those of a two-sided spectrum, "
            "fftshift(fftfreq(bins, 1 / fs)), so that the truth can be put on them"
        )
    if not agrees:
        raise ValueError(f"fs is {fs:g}, but the estimator's frequencies are for {rate:g}")
    return fs if abs(rate - fs) < 1e-4 * fs else np.asarray(rate)


@jax.jit
def _rate(estimator: Program, fs: Array) -> tuple[Array, Array]:
    """Run the estimator on zeros. The compiler drops all but its frequencies, so this is cheap."""
    return implied_rate(estimator(estimator.zeros()).freqs, fs)


def implied_rate(freqs: Array, fs: Any) -> tuple[Array, Array]:
    """The Nyquist rate behind `freqs`, and whether they are those of a two-sided spectrum. A single
    bin implies no rate, and gives `fs`.
    """
    freqs, bins = jnp.asarray(freqs, float), len(freqs)
    rate = jnp.asarray(fs, float) if bins == 1 else -freqs[0] * bins / (bins // 2)
    return rate, (abs(freqs - frequencies(bins, rate)) < 0.1 * rate / bins).all()


def with_truth(statistic: Statistic) -> Partial:
    """Either kind of statistic, as a function of a trial's spectrum and its truth."""
    if takes_two(statistic):
        return as_pytree(statistic)
    return Partial(lambda own, spectrum, _: own(spectrum.psd), as_pytree(statistic))


def statistic_program(statistic: Statistic, spectrum: Spectrum, traced: bool) -> Program:
    """Trace a statistic, as a function of a trial's spectrum and its truth."""

    def values(statistic: Statistic, trial: tuple[Spectrum, Array]) -> Array:
        found: Any = statistic(*trial)
        if not isinstance(found, jax.Array | np.ndarray | Number) or jnp.iscomplexobj(found):
            raise ValueError("the statistic must return one real array: use jnp.stack for several")
        return jnp.asarray(found).astype(float)

    bound = Partial(values, with_truth(statistic))
    return trace(bound, (spectrum, spectrum.psd), derivatives=traced)
