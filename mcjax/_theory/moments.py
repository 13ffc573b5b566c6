"""`moments`: the exact mean and covariance of a correlogram with a linear solver."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._estimate.solvers import Linear, Solver, linear_solver
from mcjax._estimate.solvers.base import densities
from mcjax._estimate.spectrum import frequencies
from mcjax._estimate.whole_record import correlogram_correction
from mcjax._sampler import FrontEnd, Geometry, Sampler, resolve
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.hardware import assumed
from mcjax._signals import Signal, White, check_gaussian, has_power, is_plain
from mcjax._support.checks import check_int, is_traced, nan_unless, sample_rate
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory, float64
from mcjax._support.messages import warn
from mcjax._support.numerics import einsum
from mcjax._support.precision import complex_type, widened
from mcjax._support.xla import product_before_sum
from mcjax._theory import white
from mcjax._theory.accuracy import Accuracy, Segments
from mcjax._theory.isserlis import pairings
from mcjax._theory.outputs import Cosets, Outputs, Source
from mcjax._theory.sums import MomentSums, board_sums, mixer_sums, pattern_sums
from mcjax.exceptions import PrecisionWarning


class Moments(Accuracy):
    """The predicted distribution of an estimate, from `moments`.

    Each array has one entry per segment, in ascending frequency. `plot` draws them.

    Attributes:
        freqs: The centre of each segment, in hertz.
        truth: The signal's mean density over each segment.
        mean: The estimate's expected value.
        variance: The estimate's variance.
        covariance: That between segments, shaped (period, period); None with `covariance=False`.
        resolved: False for a segment whose figures rounding may have spoiled.
    """

    mean: Segments
    variance: Segments
    covariance: Float[Array, "period period"] | None
    resolved: Bool[Array, "period"] | None = None

    def __repr__(self) -> str:
        return f"Moments({self._summary()})"


def moments(
    signal: Signal,
    pattern: Sampler,
    length: float,
    fs: ArrayLike | None = 1.0,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    covariance: bool = True,
    assume: Sampler | None = None,
) -> Moments:
    """The exact bias and covariance of `correlogram`, for a Gaussian signal and a linear solver.

    It needs no trials, and is differentiable in the signal's levels and the filters' coefficients.
    For other signals and solvers use `simulate`, or `cramer_rao` for "ml".

    The cost is free of the length, except with a board, and for `Ideal()` with `Bands` or `Tones`,
    which takes FFTs as long as the record. With a `Mixer` it is free of the length only for white
    noise. Where float32 would round weak segments away, a concrete call works in float64; a traced
    one cannot, and marks them in `Moments.resolved`.

    Args:
        signal: A Gaussian model.
        pattern: The sampler. A `Hardware` may have gain, skew, dc and noise, in which the result is
            differentiable too. Jitter and bits are refused.
        length: Samples per channel. `math.inf` gives the bias that the filters leave.
        fs: The Nyquist rate, in hertz.
        delay: How the channels are aligned, as for `correlogram`.
        solver: "ls" or "classic".
        covariance: False gives the variance without forming the covariance matrix.
        assume: The sampler that the estimator corrects for; by default, `pattern` itself.

    Returns:
        The `Moments` of each segment's estimate.

    Examples:
        For white noise the variance is `(1 / channels + cost) / length`:

        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> exact = mc.moments(mc.White(), pattern, length=100)
        >>> print(f"{exact.variance[0]:.4f} {(1 / 3 + pattern.cost) / 100:.4f}")
        0.0633 0.0633
    """
    fs = sample_rate(fs)
    check_gaussian(signal)
    board, assumed_board = resolve(pattern), resolve(assumed(pattern, assume))
    linear = linear_solver(solver, assumed_board)
    setting = signal, board, assumed_board, length, fs, delay, linear, bool(covariance)
    result = predict(*setting)
    if is_traced(result) or np.asarray(result.resolved).all():
        return result
    if result.mean.dtype != np.float64:
        with float64():
            wide = predict(*jax.tree.map(widened, setting))
        result = jax.tree.map(lambda x, like: jnp.asarray(np.asarray(x, like.dtype)), wide, result)
    spoiled = np.count_nonzero(~np.asarray(result.resolved))
    if spoiled:
        warn(
            PrecisionWarning,
            f"even float64 rounds away the moments of the {spoiled} weakest segments (see "
            "Moments.resolved): narrow the signal's dynamic range",
        )
    return result


def predict(
    signal: Signal,
    board: FrontEnd,
    assumed_board: FrontEnd,
    length: float,
    fs: ArrayLike,
    delay: Delay,
    solver: Linear,
    covariance: bool,
) -> Moments:
    """`moments` of a Gaussian signal at JAX's current precision, with no retry in float64."""
    if is_traced(length) or length != math.inf:
        length = check_int("length", length)
    correction = correlogram_correction(assumed_board, length, delay, solver)
    if board.mixes:
        outputs = Outputs.of(signal, board, correction)
        unit = _from_sums(mixer_sums(outputs, length), outputs, solver, covariance)
    elif board.flaws or assumed_board.flaws:
        outputs = Outputs.of(signal, board, correction)
        sums = board_sums(outputs, correction.length(length), delay)
        unit = _from_sums(sums, outputs, solver, covariance)
    elif is_plain(signal, White) and not signal.real and length < math.inf:
        if covariance:
            fits_in_memory("this", 8 * board.period**2, "pass covariance=False")
        unit = _white(signal, correction.geometry, float(length), delay, solver, covariance)
    else:
        cosets = Cosets(signal, correction.geometry)
        unit = _from_sums(pattern_sums(cosets, length, delay), cosets, solver, covariance)
    nonzero = has_power(signal)
    result = _per_hertz(unit, fs, nonzero, length == math.inf)
    unit.check_range(nonzero)
    result.check_range(nonzero)
    return result


def _resolved(result: Moments, infinite: Array) -> Bool[Array, "period"]:
    """Whether rounding is under 1% of each segment's variance, and 10% of its estimate.

    A weak segment's figures are small differences of terms as large as the strongest segment's.
    The factors on eps are measured, against float64.
    """
    eps = jnp.finfo(result.mean.dtype).eps
    variance = result.variance
    size = jnp.maximum(jnp.maximum(result.truth, abs(result.mean)), variance**0.5)
    # At infinite length the variance is usually zero, so compare with the squared estimate instead.
    spoiled = eps / 2 * variance.max() > jnp.where(infinite, size**2, variance) / 100
    spoiled |= 2 * eps * abs(result.mean).max() > size / 10
    # An empty segment's figures can be exactly zero, which no precision would show.
    return ~spoiled | ((result.truth == 0) & (infinite | (eps < 1e-10)))


@partial(jit, static_argnames="covariance")
def _from_sums(sums: MomentSums, source: Source, solver: Linear, covariance: bool) -> Moments:
    """The moments at `fs=1`, of an ideal pattern's channels or of a board's."""
    mean = _mean(sums, source, solver)
    probes, weights = solver.readout(source.geometry)
    weights = source.geometry.fold(weights.T).T
    parts = [sums.covariance(pairing) for pairing in pairings(source, probes)]
    half = product_before_sum(weights, sum(parts[1:], parts[0]))
    variance = (half * weights).sum(-1)
    full = einsum("lm,km->lk", half, weights) if covariance else None
    resolved = None
    if source.dc is not None:
        # The dc is constant, but each pairing has counted its square as random.
        dc_mean = _mean(sums, source.dc_alone(), solver)
        variance -= len(parts) * dc_mean**2
        full = None if full is None else full - len(parts) * jnp.outer(dc_mean, dc_mean)
        resolved = 4 * jnp.finfo(mean.dtype).eps * (dc_mean**2).max() <= variance / 100
    variance = jnp.maximum(variance, 0)  # rounding may dip below an exact zero
    truth = source.signal.psd(len(mean))
    return Moments(frequencies(len(mean), 1.0), truth, mean, variance, full, resolved)


def _mean(sums: MomentSums, source: Source, solver: Linear) -> Segments:
    """The expected estimate: the solver applied to the expected covariance."""
    expected = sums.mean(source)
    expected = expected.astype(complex_type(expected.dtype))
    columns, _ = densities(solver, expected, source.geometry, 1)
    return source.geometry.fold(columns)


@partial(jit, static_argnames="covariance")
def _white(
    signal: White, geometry: Geometry, length: Array, delay: Delay, solver: Linear, covariance: bool
) -> Moments:
    """The moments of complex white noise at `fs=1`, from the paper's closed form."""
    gain, autocovariance = white.mean_and_autocovariance(geometry, length, delay, solver)
    autocovariance *= signal.power**2
    segment = jnp.arange(geometry.period)
    full = autocovariance[abs(segment[:, None] - segment[None])] if covariance else None
    mean = jnp.full(geometry.period, signal.power * gain)
    variance = jnp.full(geometry.period, autocovariance[0])
    return Moments(frequencies(len(mean), 1.0), signal.psd(len(mean)), mean, variance, full)


@jit
def _per_hertz(unit: Moments, fs: Array, nonzero: Array, infinite: Array) -> Moments:
    """Rescale moments from `fs=1` to `fs`. Variances out of range at either rate become NaN."""
    freqs = frequencies(len(unit.freqs), fs)
    result = unit._replace(freqs=freqs, truth=unit.truth / fs, mean=unit.mean / fs)
    lost = unit.beyond_range(nonzero) | result.beyond_range(nonzero)
    second = unit.variance, unit.covariance
    variance, covariance = jax.tree.map(lambda x: nan_unless(~lost, x / fs / fs), second)
    resolved = _resolved(unit, infinite)
    if unit.resolved is not None:
        resolved &= unit.resolved | infinite
    return result._replace(variance=variance, covariance=covariance, resolved=resolved)
