"""The mean and covariance of a linear estimate."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._checks import is_traced, positive, warn, whole
from mcjax._devices import fits_in_memory, float64
from mcjax._numerics import complex_type, einsum
from mcjax._theory import white
from mcjax._theory.accuracy import Accuracy, Segments
from mcjax._theory.isserlis import pairings
from mcjax._theory.methods import Method, method_for
from mcjax._xla import product_before_sum
from mcjax.delay import Delay, Ideal, check_delay
from mcjax.estimate._spectrum import frequencies
from mcjax.estimate.solvers import Solver, linear_solver
from mcjax.estimate.solvers._linear import Linear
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
    if is_traced(result) or np.all(result.resolved):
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
        method = method_for(signal, pattern, length, delay)
        unit = _general(method, signal, pattern, linear, covariance)
    sounding = has_power(signal)
    result = _per_hertz(unit, fs, sounding, length == math.inf)
    unit.check_range(sounding)
    result.check_range(sounding)
    return result


def _resolved(result: Moments, infinite: Array) -> Bool[Array, "period"]:
    """Where rounding stays under a hundredth of the variance, and a tenth of the estimate's size.

    A weak segment's figures are small differences of terms as large as the strongest segment's.
    The factors on eps are measured, against float64.
    """
    eps, variance = jnp.finfo(result.mean.dtype).eps, result.variance
    size = jnp.maximum(jnp.maximum(result.truth, abs(result.mean)), variance**0.5)
    # At infinite length zero is the usual variance, so it is judged beside the size.
    spoiled = eps / 2 * variance.max() > jnp.where(infinite, size**2, variance) / 100
    spoiled |= 2 * eps * abs(result.mean).max() > size / 10
    # An empty segment's figures can be exactly zero, which no precision would show.
    return ~spoiled | ((result.truth == 0) & (infinite | (eps < 1e-10)))


@partial(jax.jit, static_argnames="covariance")
def _general(
    method: Method, signal: Signal, pattern: Pattern, solver: Linear, covariance: bool
) -> Moments:
    expected = method.mean(signal, pattern)
    mean, _ = solver.solve(expected.astype(complex_type(expected.dtype)), pattern, 1)
    probes, weights = solver.readout(pattern)
    powers: Any = sum(method.covariance(pairing, pattern) for pairing in pairings(signal, probes))
    half = product_before_sum(weights, powers)
    variance = jnp.maximum((half * weights).sum(-1), 0)  # rounding may dip below an exact zero
    full = einsum("lm,km->lk", half, weights) if covariance else None
    return Moments(frequencies(len(mean), 1.0), signal.psd(len(mean)), mean, variance, full)


@partial(jax.jit, static_argnames="covariance")
def _white(
    signal: White, pattern: Pattern, length: Array, delay: Delay, solver: Linear, covariance: bool
) -> Moments:
    gain, spread = white.mean_and_autocovariance(pattern, length, delay, solver)
    spread *= signal.power**2
    segment = jnp.arange(pattern.period)
    full = spread[abs(segment[:, None] - segment[None])] if covariance else None
    mean, variance = (jnp.full(len(segment), x) for x in (signal.power * gain, spread[0]))
    return Moments(frequencies(len(mean), 1.0), signal.psd(len(mean)), mean, variance, full)


@jax.jit
def _per_hertz(unit: Moments, fs: Array, sounding: Array, infinite: Array) -> Moments:
    """From a rate of one to `fs`. Variances that are out of range at either become NaN."""
    freqs, resolved = frequencies(len(unit.freqs), fs), _resolved(unit, infinite)
    result = unit._replace(freqs=freqs, truth=unit.truth / fs, mean=unit.mean / fs)
    lost = unit.beyond_range(sounding) | result.beyond_range(sounding)
    second = unit.variance, unit.covariance
    variance, covariance = jax.tree.map(lambda x: jnp.where(lost, jnp.nan, x / fs / fs), second)
    return result._replace(variance=variance, covariance=covariance, resolved=resolved)
