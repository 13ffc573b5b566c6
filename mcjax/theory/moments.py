"""The mean and covariance of a linear estimate."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mcjax._checks import fits_in_memory, is_traced, positive, whole
from mcjax._numerics import complex_type, einsum, in_memory
from mcjax.delay import Delay, Filter, Ideal, check_delay
from mcjax.estimate.solvers import Solver, linear_solver
from mcjax.estimate.solvers.base import Covariance
from mcjax.estimate.solvers.linear import Linear
from mcjax.estimate.spectrum import frequencies
from mcjax.pattern import Pattern
from mcjax.signals import Signal, White, check_signal
from mcjax.theory import endless, fir, ideal, limit, tail, white
from mcjax.theory.accuracy import Accuracy, Segments
from mcjax.theory.pairing import Square, pairings

_SHORT = 64  # up to this length, endless memory is affordable as a finite one


class Moments(Accuracy):
    """The predicted distribution of an estimate."""

    mean: Segments
    variance: Segments
    covariance: Float[Array, "period period"] | None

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

    The result is differentiable in the signal's levels and the filters' coefficients, and its cost
    does not grow with the length. `length=math.inf` gives the bias that the filters leave.
    `covariance=False` returns the variance without forming the covariance matrix.

    One case differs: `Ideal()` with `Bands` or `Tones`, beyond 64 samples a channel. There the cost
    grows with the length, and the covariance errs by a fraction of order log(length) / length.
    """
    check_signal(signal)
    linear = linear_solver(solver, pattern)
    if is_traced(length) or length != math.inf:
        length = whole("length", length)
    check_delay(delay, pattern, length)
    fs, wanted = positive("fs", fs), bool(covariance)

    if isinstance(signal, White) and not signal.real and length < math.inf:
        fits_in_memory("this", 8 * wanted * pattern.period**2, "pass covariance=False")
        result = _white(signal, pattern, float(length), fs, delay, linear, wanted)
    else:
        theory = _choose(signal, pattern, length, delay)
        result = _general(theory, signal, pattern, fs, linear, wanted)
    result.check_range()
    return result


def grows_with_length(signal: Signal, delay: Delay) -> bool:
    return not isinstance(delay, Filter) and tail.modes(signal) > 0


# E R̂ from a signal, and the covariance of the probes' powers from one of its pairings. Both are
# pytrees, so that a new length or filter is new data, not a new program.
Theory = tuple[Callable[..., Covariance], Callable[..., Square]]


def _choose(signal: Signal, pattern: Pattern, length: float, delay: Delay) -> Theory:
    period, size = pattern.period, float(length)
    bind = jax.tree_util.Partial
    if isinstance(delay, Filter):
        bank = delay.bank(pattern)
        _check_size(bank.shape[-1] * period**2 + tail.modes(signal) ** 2)
        mean, spread = (bind(f, bank=bank, length=size) for f in (fir.mean, fir.covariance))
        return mean, spread if length < math.inf else bind(limit.covariance, delay=delay)
    if length == math.inf:
        _check_size((1 + len(signal.lines()[0])) * period**2)
        return bind(limit.ideal_mean), bind(limit.covariance, delay=delay)
    length = int(length)
    if tail.modes(signal) and length > _SHORT:
        whole("length × period, for Bands or Tones with Ideal(),", length * period, most=2**31 - 1)
        lines = len(signal.lines()[0]) * pattern.channels
        _check_size(period**2 + lines * (length + len(signal.lines()[0]) * period))
        record = endless.Record(length)
        return bind(endless.mean, record=record), bind(endless.covariance, record=record)
    rule = ideal.bins(length, length if tail.modes(signal) else -(-signal.memory // period))
    _check_size(len(rule.nodes) * period**2)
    return bind(ideal.mean, rule=rule, length=size), bind(ideal.covariance, rule=rule, length=size)


def _check_size(entries: int) -> None:
    fits_in_memory("this theory", 64 * entries, "use a smaller period, filter or signal model")


@partial(jax.jit, static_argnames="covariance")
def _general(
    theory: Theory, signal: Signal, pattern: Pattern, fs: Array, solver: Linear, covariance: bool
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
    return _per_hertz(signal, mean, variance, full, fs)


@partial(jax.jit, static_argnames="covariance")
def _white(
    signal: White,
    pattern: Pattern,
    length: Array,
    fs: Array,
    delay: Delay,
    solver: Linear,
    covariance: bool,
) -> Moments:
    gain, spread = white.mean_and_autocovariance(pattern, length, delay, solver)
    spread *= signal.power**2
    segment = jnp.arange(pattern.period)
    full = spread[abs(segment[:, None] - segment)] if covariance else None
    mean, variance = (jnp.full(len(segment), x) for x in (signal.power * gain, spread[0]))
    return _per_hertz(signal, mean, variance, full, fs)


def _per_hertz(
    signal: Signal, mean: Segments, variance: Segments, full: Array | None, fs: Array
) -> Moments:
    freqs, truth = frequencies(len(mean), fs), signal.psd(len(mean)) / fs
    return Moments(
        freqs, truth, mean / fs, variance / fs / fs, None if full is None else full / fs / fs
    )
