"""The paper's closed forms, for circular complex white noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from mcjax._estimate.solvers import Linear, Solver, linear_solver
from mcjax._estimate.solvers.linear import lag_sums
from mcjax._sampler import Geometry
from mcjax._sampler.delay import Delay, Filter, Ideal, check_delay
from mcjax._sampler.pattern import Pattern, check_pattern
from mcjax._signals import Signal, White, check_gaussian, is_plain
from mcjax._support.checks import check_int, sample_rate
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax._support.numerics import einsum
from mcjax._support.precision import in_range

Pairs = Float[Array, "channels channels"]


def entry_variances(delay: Delay, geometry: Geometry, length: ArrayLike) -> Pairs:
    """The variance of each entry of R̂ at unit power: the paper's ((N - 2·taps + 2) G + Σ) / N².

    Its pairs of outputs are counted one by one, so it holds below 2·taps - 2 samples too.
    """
    # The ideal delay is unitary, so to white noise it is the same as no filter.
    bank = delay.bank(geometry) if isinstance(delay, Filter) else jnp.ones((geometry.channels, 1))
    taps = bank.shape[-1]
    fits_in_memory("this theory", 12 * geometry.channels * taps**2, "use fewer taps")
    tap = np.arange(taps)
    # K[n, a, s] = E z(n + s) z*(n) in channel a; rows from taps - 1 on repeat the last.
    later = jnp.pad(bank, ((0, 0), (0, taps)))[:, tap[:, None] + tap]
    overlaps = jnp.cumsum(later * bank.conj()[:, :, None], axis=1).swapaxes(0, 1)
    twice = np.where(tap == 0, 1, 2)[None, None]  # both signs of s

    def total(overlaps: Inexact[Array, "rows channels taps"], counts: ArrayLike) -> Pairs:
        weights = jnp.broadcast_to(counts, overlaps.shape) * twice
        return einsum("nas,nbs->ab", overlaps * weights, overlaps.conj()).real

    # A short row meets each later one once, if the record reaches it. Full rows meet many times.
    short = total(overlaps[:-1], (tap[:-1, None, None] + tap < length).astype(int))
    full = total(overlaps[-1:], jnp.maximum(length - taps + 1 - tap, 0))
    return (short + full) / length / length


def mean_and_autocovariance(
    geometry: Geometry, length: Array, delay: Delay, solver: Linear
) -> tuple[Float[Array, ""], Float[Array, "period"]]:
    """At unit power: every segment's mean, and the covariance of segments k apart.

    The entries of R̂ are uncorrelated (equation 35), so the covariance matrix is circulant.
    """
    kept = delay.noise_gain(geometry, length)  # the paper's H, of equation 42
    variance = entry_variances(delay, geometry, length)
    weights = solver.pair_weights(geometry)
    lags = lag_sums(weights**2 * variance, geometry)
    return (jnp.diagonal(weights) * kept).sum(), jnp.fft.fft(lags).real


def approximate_variance(
    signal: Signal,
    pattern: Pattern,
    length: int,
    fs: ArrayLike | None = 1.0,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    form: str = "pattern",
) -> Float[Array, ""]:
    """The variance of any one segment for complex white noise, by the paper's approximations.

    Use it to compare with the paper. `moments` is exact, and takes any Gaussian signal.

    Args:
        signal: A complex `White`.
        pattern: A `Pattern`. A `Hardware` is refused.
        length: Samples per channel.
        fs: The Nyquist rate, in hertz.
        delay: How the channels are aligned, as for `correlogram`.
        solver: "ls" or "classic".
        form: Both forms give every pair of channels the first channel's filter. "pattern" stops
            there (equation 79): the variance goes as `pattern.cost` plus a term for lag zero, and
            is exact with the ideal delay. "paper" goes on to the closed form, equation 36, which
            depends only on the period and the number of channels, is derived for "classic", and
            reads low.

    Returns:
        The variance, as a scalar.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> print(f"{mc.approximate_variance(mc.White(), pattern, length=100):.4f}")
        0.0633
    """
    if not is_plain(signal, White) or signal.real:
        raise ValueError(
            f"the approximation is for complex White noise: use moments for {signal!r}"
        )
    if form not in ("pattern", "paper"):
        raise ValueError(f"form must be 'pattern' or 'paper', not {form!r}")
    board = check_pattern(pattern)
    linear = linear_solver(solver, board)
    geometry = board.nominal
    check_delay(delay, geometry, check_int("length", length))
    factor = (linear.diagonal(geometry.channels) ** 2).sum() + geometry.cost
    if form == "paper":
        pairs = geometry.channels * (geometry.channels - 1) // 2 + 1
        factor = (geometry.period**2 / pairs + 1) / 2
    check_gaussian(signal)
    fs = sample_rate(fs)
    variance = _scaled_variance(delay, geometry, float(length), signal.power, fs, factor)
    return in_range("this variance", variance, signal.power > 0)


@jit
def _scaled_variance(
    delay: Delay, geometry: Geometry, length: Array, power: Array, fs: Array, factor: Array
) -> Float[Array, ""]:
    """`factor` times the variance of R̂[0, 0], at this power and rate."""
    variance = (power / fs) ** 2 * factor * entry_variances(delay, geometry, length)[0, 0]
    return jnp.where(geometry.is_identifiable, variance, jnp.nan)
