"""Chooses the formulas for each delay, signal and length, as the table in docs/mathematics.md."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler import Geometry
from mcjax._sampler.delay import Delay, Filter
from mcjax._signals import Signal
from mcjax._support.checks import array_module, check_int, is_traced, is_users
from mcjax._support.devices import fits_in_memory, on_cpu
from mcjax._support.messages import warn
from mcjax._theory import far_lags, fir, ideal, infinite_length
from mcjax._theory.isserlis import Pairing, Square
from mcjax._theory.outputs import Outputs
from mcjax.exceptions import UsageWarning


class MomentSums(NamedTuple):
    """The two functions from which `moments` computes a linear estimate's distribution.

    `mean` takes a signal, or a board's `Outputs`, and `covariance` takes one `Pairing` of either.
    Both are `Partial`s, so the filters and rules bound to them are data to `jit`, not constants.
    """

    mean: Callable[[Any, Geometry], Covariance]  # E R̂
    covariance: Callable[[Pairing, Geometry], Square]  # of the powers at the probes


def grows_with_length(signal: Signal, delay: Delay) -> bool:
    return not isinstance(delay, Filter) and far_lags.modes(signal) > 0


def sums_for(
    source: Signal | Outputs, geometry: Geometry, length: float, delay: Delay
) -> MomentSums:
    board = source if isinstance(source, Outputs) else None
    signal: Any = board.signal if board else source
    _check_memory(signal)
    period, channels, (lines, edges) = geometry.period, geometry.channels, far_lags.spikes(signal)
    limit = Partial(infinite_length.covariance, delay=delay)
    if board and length < math.inf:
        check_int("length × period, for a board,", length * period, most=2**30)
    if board or (length == math.inf and not isinstance(delay, Filter)):
        _check_size((1 + lines) * period**2)
    if isinstance(delay, Filter):
        taps = delay.span(geometry)
        _check_size(taps * channels * (taps if length < math.inf else channels) / 4)
        if not board:
            _check_size(taps * period**2 + far_lags.modes(signal) ** 2)
        bound: dict[str, Any] = {"bank": delay.bank(geometry), "length": float(length)}
        mean = Partial(fir.mean, **bound)
        if length == math.inf:
            return MomentSums(mean, limit)
        if board:
            _check_size(taps * period**2 + length * channels**2)
            bound["distances"] = np.arange(length - taps + 1)
        return MomentSums(mean, Partial(fir.covariance, **bound))
    if length == math.inf:
        mean = Partial(infinite_length.board_mean if board else infinite_length.mean)
        return MomentSums(mean, limit)
    if board:
        _check_size(6 * length * channels)
        times = board.whole + board.fraction, geometry.times
        xp = array_module(times)
        stray = sum(abs(xp.asarray(time) - period / 2).max() for time in times) - period / 2
        return _over_bins(ideal.long_memory_rule(signal, period, int(length), abs(stray)), geometry)
    if grows_with_length(signal, delay):
        name = "length × period, for Bands or Tones with Ideal(),"
        check_int(name, length * period, most=2**31 - 1)
        terms = lines + edges // 2  # a CPU stores every term of a sum that has more than 32
        _check_size(length * (terms / 4 if terms > 32 and on_cpu() else 3))
        return _over_bins(ideal.long_memory_rule(signal, period, int(length)), geometry)
    return _over_bins(ideal.short_memory_rule(signal, period, int(length)), geometry)


def _over_bins(rule: ideal.BinRule, geometry: Geometry) -> MomentSums:
    _check_size(geometry.period**2 + 4 * geometry.channels * geometry.period * len(rule.weights))
    return MomentSums(Partial(ideal.mean, rule=rule), Partial(ideal.covariance, rule=rule))


def _check_size(entries: float) -> None:
    fits_in_memory("this theory", 64 * entries, "use a smaller period, filter or signal model")


def _check_memory(signal: Signal) -> None:
    for part in signal.parts:
        if is_users(type(part)) and not far_lags.modes(part):
            sizes = abs(part.autocorrelation(np.append(0, part.memory + np.arange(1, 257))))
            if not is_traced(sizes) and sizes[1:].max() > 1e-4 * sizes[0]:
                warn(
                    UsageWarning,
                    f"{type(part).__name__}.memory is too short, so these moments are wrong",
                )
