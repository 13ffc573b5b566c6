"""A user's signal function, estimator and statistic, checked and traced into programs."""

import inspect
from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Inexact, PRNGKeyArray

from mcjax._estimate.spectrum import Spectrum, frequencies
from mcjax._sampler import Sampler, resolve
from mcjax._sampler.hardware import Board, hardware_of
from mcjax._signals import Signal
from mcjax._support.checks import as_samples, is_traced, warn
from mcjax._support.program import Program, as_pytree, trace
from mcjax.exceptions import UsageWarning

EstimatorFunction = Callable[..., Any]
Statistic = Callable[..., Any]


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def takes_two(function: Callable[..., Any]) -> bool:
    """Whether it needs two arguments. `jnp.max`, which merely allows more, does not."""
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return sum(p.kind in kinds and p.default is p.empty for p in _parameters(function)) == 2


def _optional_pattern(estimator: EstimatorFunction) -> inspect.Parameter | None:
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    later = (p for p in _parameters(estimator)[1:] if p.kind in kinds)
    return next((p for p in later if p.name == "pattern" or isinstance(p.default, Sampler)), None)


def takes_pattern(estimator: Any) -> bool:
    return takes_two(estimator) or _optional_pattern(estimator) is not None


def _call_with_pattern(estimator: EstimatorFunction, pattern: Board, insist: bool, y: Array) -> Any:
    """Give the estimator the study's sampler, unless it may mean its own and we do not `insist`."""
    if takes_two(estimator):
        return estimator(y, pattern)
    if (parameter := _optional_pattern(estimator)) is None:
        return estimator(y)
    default = parameter.default
    if not insist and isinstance(default, Sampler) and not is_traced((default, pattern)):
        own, given = hardware_of(resolve(default)), hardware_of(resolve(pattern))
        if own.pattern == given.pattern:
            if own != given:
                warn(
                    UsageWarning,
                    f"the estimator corrects for its own default {parameter.name}, and not for the "
                    "study's sampler: name the one that it should have in assume=",
                )
            return estimator(y)
    return estimator(y, **{parameter.name: pattern})


def record_program(signal: Signal, key: PRNGKeyArray, samples: int, traced: bool) -> Program:
    def record(signal: Signal, key: PRNGKeyArray) -> Inexact[Array, "samples"]:
        return signal._record(key, samples)

    return trace(Partial(record, signal), key, derivatives=traced)


def functions_program(signal: Signal, key: PRNGKeyArray, samples: int, traced: bool) -> Program:
    """The draw of a signal's functions alone. It warns if their trials would repeat."""
    program, again = (record_program(signal._select(True), key, samples, traced) for _ in range(2))
    cure = "It runs once, not once a trial, so draw with jax.random from the key"
    # A fixed waveform beside a random model still gives trials that differ.
    if not all(program.reads) and not all(record_program(signal, key, samples, traced).reads):
        warn(
            UsageWarning,
            f"the signal function ignores its key, so every trial has the same record. {cure}",
        )
    elif program.differs_from(again):
        warn(
            UsageWarning,
            f"the signal function draws without its key, and every trial repeats that. {cure}",
        )
    return program


def _as_spectrum(found: Any) -> Spectrum:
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


def estimator_program(
    estimator: EstimatorFunction, pattern: Board, insist: bool, y: Any, traced: bool
) -> Program:
    if not callable(estimator) or isinstance(estimator, type):
        raise ValueError(f"estimator must be a function of a trial's samples, not {estimator!r}")

    def spectrum(own: EstimatorFunction, y: Array) -> Spectrum:
        return _as_spectrum(_call_with_pattern(own, pattern, insist, y))

    # What a `Partial` binds stays data. Any other function keeps the signature that it has.
    bind: Any = Partial if isinstance(estimator, Partial) else partial
    return trace(bind(spectrum, estimator), y, derivatives=traced)


def rate_of(estimator: Program, fs: Any) -> Any:
    """The Nyquist rate behind the estimator's frequencies, which must agree with `fs`."""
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
    """The Nyquist rate behind `freqs`, or `fs` for one bin, and whether they are two-sided."""
    freqs, bins = jnp.asarray(freqs, float), len(freqs)
    rate = jnp.asarray(fs, float) if bins == 1 else -freqs[0] * bins / (bins // 2)
    return rate, (abs(freqs - frequencies(bins, rate)) < 0.1 * rate / bins).all()


def with_truth(statistic: Statistic) -> Partial:
    if takes_two(statistic):
        return as_pytree(statistic)
    return Partial(_of_densities, as_pytree(statistic))


def _of_densities(statistic: Statistic, spectrum: Spectrum, _: Array) -> Any:
    try:
        return statistic(spectrum.psd)
    except AttributeError as error:
        error.add_note("A statistic of one argument gets the densities; of two, (spectrum, truth)")
        raise


def statistic_program(statistic: Statistic, spectrum: Spectrum, bins: int, traced: bool) -> Program:
    def values(statistic: Statistic, trial: tuple[Spectrum, Array]) -> Array:
        found: Any = statistic(*trial)
        if not isinstance(found, jax.Array | np.ndarray | Number) or jnp.iscomplexobj(found):
            raise ValueError("the statistic must return one real array: use jnp.stack for several")
        return jnp.asarray(found).astype(float)

    truth = jax.ShapeDtypeStruct((bins,), spectrum.psd.dtype)
    return trace(Partial(values, with_truth(statistic)), (spectrum, truth), derivatives=traced)
