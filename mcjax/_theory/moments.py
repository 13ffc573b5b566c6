"""The mean and covariance of a linear estimate."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._checks import is_traced, positive, warn, whole
from mcjax._devices import fits_in_memory, float64
from mcjax._numerics import complex_type, einsum, in_memory
from mcjax._theory import (
    far_lags,
    fir,
    ideal_long_memory,
    ideal_short_memory,
    infinite_length,
    white,
)
from mcjax._theory.accuracy import Accuracy, Segments
from mcjax._theory.isserlis import Square, pairings
from mcjax.delay import Delay, Filter, Ideal, check_delay
from mcjax.estimate._spectrum import frequencies
from mcjax.estimate.solvers import Solver, linear_solver
from mcjax.estimate.solvers._linear import Linear
from mcjax.estimate.solvers.base import Covariance
from mcjax.pattern import Pattern
from mcjax.signals import Signal, White, check_signal
from mcjax.signals.base import has_power


class Moments(Accuracy):
    """The predicted distribution of an estimate.

    `resolved` is false for a segment whose figures rounding may have spoiled.
    """

    mean: Segments
    variance: Segments
    covariance: Float[Array, "period period"] | None
    resolved: Bool[Array, "period"] | None = None

    def __repr__(self) -> str:
        return f"Moments({self._summary()})"


def moments(
    signal: Signal,
    pattern: Pattern,
    length: float,
    fs: ArrayLike = 1.0,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    covariance: bool = True,
) -> Moments:
    """The exact bias and covariance of `correlogram` on `length` samples a channel of `signal`.

    The result is differentiable in the signal's levels and the filters' coefficients.
    `length=math.inf` gives the bias that the filters leave. `covariance=False` returns the variance
    without forming the covariance matrix.

    The cost is free of the length, except for `Ideal()` with `Bands` or `Tones`, which takes FFTs
    as long as the record. Where float32 would round weak segments away, a concrete call works in
    float64; a traced one cannot, and marks them in `Moments.resolved`.
    """
    setting = signal, pattern, length, positive("fs", fs), delay, solver, bool(covariance)
    result = predict(*setting)
    if is_traced(result) or np.all(result.resolved):  # type: ignore[arg-type]
        return result
    if result.mean.dtype != np.float64:
        with float64():
            wide = predict(*jax.tree.map(widened, setting))
        result = jax.tree.map(lambda x, like: jnp.asarray(np.asarray(x, like.dtype)), wide, result)
    if spoiled := np.count_nonzero(~np.asarray(result.resolved)):
        warn(
            f"even float64 rounds away the moments of the {spoiled} weakest segments (see "
            "Moments.resolved): narrow the signal's dynamic range"
        )
    return result


def widened(leaf: Any) -> Any:
    inexact = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)
    return np.asarray(leaf, np.promote_types(leaf.dtype, float)) if inexact else leaf


def predict(
    signal: Signal,
    pattern: Pattern,
    length: float,
    fs: Any,
    delay: Delay,
    solver: str | Solver,
    covariance: bool,
) -> Moments:
    """`moments` at the precision in force, and without its warning."""
    check_signal(signal)
    linear = linear_solver(solver, pattern)
    if is_traced(length) or length != math.inf:
        length = whole("length", length)
    check_delay(delay, pattern, length)

    if isinstance(signal, White) and not signal.real and length < math.inf:
        fits_in_memory("this", 8 * covariance * pattern.period**2, "pass covariance=False")
        unit = _white(signal, pattern, float(length), delay, linear, covariance)
    else:
        unit = _general(
            _choose(signal, pattern, length, delay), signal, pattern, linear, covariance
        )
    sounding = has_power(signal)
    result = _per_hertz(unit, fs, sounding, length == math.inf)
    unit.check_range(sounding)
    result.check_range(sounding)
    return result


def _resolved(result: Moments, endless: Array) -> Bool[Array, "period"]:
    """Where rounding stays under a hundredth of the variance, and a tenth of the estimate's size.

    A weak segment's figures are small differences of terms as large as the strongest segment's.
    The factors on eps are measured, against float64.
    """
    eps, variance = jnp.finfo(result.mean.dtype).eps, result.variance
    size = jnp.maximum(jnp.maximum(result.truth, abs(result.mean)), variance**0.5)
    # At infinite length zero is the usual variance, so it is judged beside the size.
    spoiled = eps / 2 * variance.max() > jnp.where(endless, size**2, variance) / 100
    spoiled |= 2 * eps * abs(result.mean).max() > size / 10
    # An empty segment's figures can be exactly zero, which no precision would show.
    return ~spoiled | ((result.truth == 0) & (endless | (eps < 1e-10)))


def grows_with_length(signal: Signal, delay: Delay) -> bool:
    return not isinstance(delay, Filter) and far_lags.modes(signal) > 0


# E R̂ from a signal, and the covariance of the probes' powers from one of its pairings. Both are
# pytrees, so that a new length or filter is new data, not a new program.
Theory = tuple[Callable[..., Covariance], Callable[..., Square]]


def _choose(signal: Signal, pattern: Pattern, length: float, delay: Delay) -> Theory:
    period, size = pattern.period, float(length)
    bind = jax.tree_util.Partial
    if isinstance(delay, Filter):
        bank = delay.bank(pattern)
        _check_size(bank.shape[-1] * period**2 + far_lags.modes(signal) ** 2)
        mean, spread = (bind(f, bank=bank, length=size) for f in (fir.mean, fir.covariance))
        return mean, spread if length < math.inf else bind(infinite_length.covariance, delay=delay)
    if length == math.inf:
        _check_size((1 + len(signal.lines()[0])) * period**2)
        return bind(infinite_length.ideal_mean), bind(infinite_length.covariance, delay=delay)
    length = int(length)
    if far_lags.modes(signal):
        whole("length × period, for Bands or Tones with Ideal(),", length * period, most=2**31 - 1)
        _check_size(3 * length)
        bins = ideal_long_memory.rule(signal, period, length)
        _check_size(period**2 + 4 * pattern.channels * period * len(bins.bins))
        return bind(ideal_long_memory.mean, rule=bins), bind(
            ideal_long_memory.covariance, rule=bins
        )
    rule = ideal_short_memory.bins(length, -(-signal.memory // period))
    _check_size(len(rule.nodes) * period**2)
    return bind(ideal_short_memory.mean, rule=rule, length=size), bind(
        ideal_short_memory.covariance, rule=rule, length=size
    )


def _check_size(entries: int) -> None:
    fits_in_memory("this theory", 64 * entries, "use a smaller period, filter or signal model")


@partial(jax.jit, static_argnames="covariance")
def _general(
    theory: Theory, signal: Signal, pattern: Pattern, solver: Linear, covariance: bool
) -> Moments:
    expected = theory[0](signal, pattern)
    mean, _ = solver.solve(expected.astype(complex_type(expected.dtype)), pattern, 1)
    probes, weights = solver.readout(pattern)
    powers = sum(theory[1](pairing, pattern) for pairing in pairings(signal, probes))
    # Fenced, since jaxlib 0.10 reads stray memory when it fuses a product by a constant matrix
    # with a sum, and at infinite length this one is all zeros.
    half = in_memory(partial(einsum, "lk,km->lm"), weights, powers)
    variance = jnp.maximum((half * weights).sum(-1), 0)  # rounding may dip below an exact zero
    full = einsum("lm,km->lk", half, weights) if covariance else None
    return Moments(
        frequencies(pattern.period, 1.0), signal.psd(pattern.period), mean, variance, full
    )


@partial(jax.jit, static_argnames="covariance")
def _white(
    signal: White,
    pattern: Pattern,
    length: Array,
    delay: Delay,
    solver: Linear,
    covariance: bool,
) -> Moments:
    gain, spread = white.mean_and_autocovariance(pattern, length, delay, solver)
    spread *= signal.power**2
    segment = jnp.arange(pattern.period)
    full = spread[abs(segment[:, None] - segment[None])] if covariance else None
    mean, variance = (jnp.full(len(segment), x) for x in (signal.power * gain, spread[0]))
    return Moments(
        frequencies(pattern.period, 1.0), signal.psd(pattern.period), mean, variance, full
    )


@jax.jit
def _per_hertz(unit: Moments, fs: Array, sounding: Array, endless: Array) -> Moments:
    """From a rate of one to `fs`. Variances that are out of range at either become NaN."""
    result = unit._replace(
        freqs=frequencies(len(unit.freqs), fs), truth=unit.truth / fs, mean=unit.mean / fs
    )
    lost = unit.beyond_range(sounding) | result.beyond_range(sounding)
    second = unit.variance, unit.covariance
    variance, covariance = jax.tree.map(lambda x: jnp.where(lost, jnp.nan, x / fs / fs), second)
    return result._replace(
        variance=variance, covariance=covariance, resolved=_resolved(unit, endless)
    )
