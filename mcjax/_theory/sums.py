"""Chooses the formulas for each delay, signal and length."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import ArrayLike

from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler import Geometry
from mcjax._sampler.delay import Delay, Filter
from mcjax._signals import Signal
from mcjax._support.checks import array_module, check_int, is_traced, is_users
from mcjax._support.devices import fits_in_memory, on_cpu
from mcjax._support.messages import warn
from mcjax._theory import far_lags, fir, ideal, infinite_length, mixed, quadrature
from mcjax._theory.isserlis import Pairing, Square
from mcjax._theory.outputs import Cosets, Outputs, Source
from mcjax.exceptions import UsageWarning


class MomentSums(NamedTuple):
    """The two functions from which `moments` computes a linear estimate's distribution.

    Both are `Partial`s, so the filters and rules bound to them are data to `jit`, not constants.
    """

    mean: Callable[[Source], Covariance]  # E R̂
    covariance: Callable[[Pairing], Square]  # of the powers at the probes


def grows_with_length(signal: Signal, delay: Delay) -> bool:
    """Whether the work of `moments` for a pattern grows with the record's length."""
    return not isinstance(delay, Filter) and far_lags.modes(signal) > 0


def pattern_sums(source: Cosets, length: float, delay: Delay) -> MomentSums:
    """The sums for an ideal pattern. Raises if they would not fit in memory."""
    signal, geometry = source.signal, source.geometry
    _check_memory(signal)
    period = geometry.period
    lines, edges = far_lags.spikes(signal)
    if isinstance(delay, Filter):
        _check_size(delay.span(geometry) * period**2 + far_lags.modes(signal) ** 2)
        return _over_taps(delay, geometry, length)
    if length == math.inf:
        _check_size((1 + lines) * period**2)
        return _at_infinity(Partial(infinite_length.mean), delay)
    if not grows_with_length(signal, delay):
        return _over_bins(quadrature.short_memory_rule(signal, period, int(length)), geometry)
    check_int("length × period, for Bands or Tones with Ideal(),", length * period, most=2**31 - 1)
    terms = lines + edges // 2  # a CPU stores every term of a sum that has more than 32
    _check_size(length * (terms / 4 if terms > 32 and on_cpu() else 3))
    return _over_bins(quadrature.long_memory_rule(signal, period, int(length)), geometry)


def board_sums(source: Outputs, length: float, delay: Delay) -> MomentSums:
    """The same for a sampler that has flaws, or that is corrected as if it had."""
    signal, geometry = source.signal, source.geometry
    _check_memory(signal)
    period, channels = geometry.period, geometry.channels
    if length < math.inf:
        check_int("length × period, for a board,", length * period, most=2**30)
    lines, _ = far_lags.spikes(signal)
    _check_size((1 + lines) * period**2)
    if isinstance(delay, Filter):
        if length == math.inf:
            return _over_taps(delay, geometry, length)
        taps = delay.span(geometry)
        _check_size(taps * period**2 + length * channels**2)
        return _over_taps(delay, geometry, length, distances=np.arange(length - taps + 1))
    if length == math.inf:
        return _at_infinity(Partial(infinite_length.board_mean), delay)
    _check_size(6 * length * channels)
    times = source.whole + source.fraction, geometry.times
    xp = array_module(times)
    stray = sum(abs(xp.asarray(time) - period / 2).max() for time in times) - period / 2
    rule = quadrature.long_memory_rule(signal, period, int(length), abs(stray))
    return _over_bins(rule, geometry)


def mixer_sums(source: Outputs, length: float) -> MomentSums:
    """The same for a mixer, with or without flaws."""
    signal, geometry = source.signal, source.geometry
    _check_memory(signal)
    period, spikes = geometry.period, sum(far_lags.spikes(signal))
    rows = period + spikes + 2 * signal.memory
    _check_size(period * geometry.channels**2 + (period + mixed.SHIFTS) * rows)
    if length == math.inf:
        return MomentSums(Partial(mixed.mean), Partial(mixed.covariance_of_lines))
    is_white = not spikes and not signal.memory and source.dc is None
    if not is_white:
        check_int("length × period, for a mixer,", length * period, most=2**30)
    firsts = np.arange(1, 1 if is_white else int(length), mixed.SHIFTS)
    covariance = Partial(mixed.covariance, length=float(length), firsts=firsts)
    return MomentSums(Partial(mixed.mean), covariance)


def _at_infinity(mean: Partial, delay: Delay) -> MomentSums:
    return MomentSums(mean, Partial(infinite_length.covariance, delay=delay))


def _over_taps(
    delay: Filter, geometry: Geometry, length: float, distances: ArrayLike | None = None
) -> MomentSums:
    taps, channels = delay.span(geometry), geometry.channels
    _check_size(taps * channels * (taps if length < math.inf else channels) / 4)
    bound = {"bank": delay.bank(geometry), "length": float(length)}
    mean = Partial(fir.mean, **bound)
    if length == math.inf:
        return _at_infinity(mean, delay)
    return MomentSums(mean, Partial(fir.covariance, distances=distances, **bound))


def _over_bins(rule: quadrature.BinRule, geometry: Geometry) -> MomentSums:
    _check_size(geometry.period**2 + 4 * geometry.channels * geometry.period * len(rule.weights))
    return MomentSums(Partial(ideal.mean, rule=rule), Partial(ideal.covariance, rule=rule))


def _check_size(entries: float) -> None:
    fits_in_memory("this theory", 64 * entries, "use a smaller period, filter or signal model")


def _check_memory(signal: Signal) -> None:
    """Warn if a user's own model is still correlated beyond its declared `memory`."""
    for part in signal.parts:
        if is_users(type(part)) and not far_lags.modes(part):
            sizes = abs(part.autocorrelation(np.append(0, part.memory + np.arange(1, 257))))
            if not is_traced(sizes) and sizes[1:].max() > 1e-4 * sizes[0]:
                warn(
                    UsageWarning,
                    f"{type(part).__name__}.memory is too short, so these moments are wrong",
                )
