"""Summing the endless autocorrelation of lines and edges.

A line of power P at frequency f adds P·exp(2πjfτ) to r(τ). Integrating by parts, a step of size s
in the density at f adds js·exp(2πjfτ)/(2πτ). Put τ = tL + k, where |k| < TL. For t ≥ t₀,

    1/τ = 1/(t₀L) · Σ_(p≥1) (t₀/t)^p (−k/(t₀L))^(p−1),

whose ratio is under 1/6, and 11 terms are kept. So r(tL + k) = Σ φ(t) ρ(k) over *modes*
φ(t) = exp(2πjfLt) (t₀/t)^p, with p = 0 for a line. K is linear in r, so Σ_t |K|² needs only sums of
the product of two modes. With β the difference of their frequencies times L, θ = 2πβ and
n = M − t₀, these are

    S_p = Σ exp(jθt) (t₀/t)^p    and    R_p = Σ (M − t) exp(jθt) (t₀/t)^p,    t₀ ≤ t < M.

`_mode_sums` finds them in three ways.

- p = 0: S₀ is a geometric series, exp(jθ(t₀ + (n − 1)/2)) · n sinc(βn)/sinc(β). Summing it twice
  gives R₀ = exp(jθt₀) · [exp(jθn) − 1 + n(exp(−jθ) − 1)] / (−4 sin²(θ/2)). The terms of first order
  in θ cancel. With E(x) = (exp(jx) − 1 − jx)/(jx)², which is `_excess`, the same is exp(jθt₀) · n
  [E(−θ) + n E(nθ)] / sinc²(β), and holds at β = 0 too.
- S_p, p > 0: Euler's integral gives (t₀/t)^p = ∫ exp(pu − eᵘ) exp(−eᵘ t/t₀) du / Γ(p), over all
  real u. For each u the sum over t is geometric, with rate eᵘ/t₀. The integrand is analytic for |Im
  u| < π/2, so the trapezoidal rule with step h errs by about exp(−π²/h), which is 5·10⁻¹⁵ at
  h = 0.3. The range ends at u = 4.5, where exp(−eᵘ) is 10⁻³⁹. It starts at log(eps/10⁹): for p = 1
  the part left out is eᵘ for each t, which stays under eps over 10⁹ terms.
- R_p, p > 0: Since t (t₀/t)^p = t₀ (t₀/t)^(p−1), R_p = M S_p − t₀ S_(p−1).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy.special import gammaln

from mcjax._signals import Signal
from mcjax._support.numerics import einsum, oscillation, phasor
from mcjax._theory.isserlis import summed

MARGIN = 6  # the series starts where t is this many times k/L, so its ratio is below 1/6
_ORDERS = 11  # 6⁻¹¹ of a tail that is itself small is below float64's rounding of the whole
_STEP = 0.3  # in the log of the rate; the trapezoidal rule errs by about exp(-π²/step)
_FASTEST = 4.5  # the log of the last rate, whose weight is exp(-90)
_LONGEST = 1e9  # the most terms for which the rates left out stay below rounding


def spikes(signal: Signal) -> tuple[int, int]:
    """How many lines and edges the signal has."""
    lines, edges = jax.eval_shape(lambda signal: (signal.lines(), signal.edges()), signal)
    return len(lines[0]), len(edges[0])


def modes(signal: Signal) -> int:
    """How many modes the signal's far lags need. Zero if it has no lines or edges."""
    lines, edges = spikes(signal)
    return lines + _ORDERS * edges


def expand(
    signal: Signal,
    period: int,
    lags: Int[Array, "lags"],
    start: int,
    stop: Float[Array, ""],
    length: Float[Array, ""],
) -> tuple[Complex[Array, "modes lags"], Complex[Array, "modes 2 lags"]]:
    """Each mode's ρ, and partners such that Σ ρ(k) partner(k')* = Σ w(t) r(tL + k) r(tL + k')*.

    t runs from `start` up to `stop`. The two partners have w = 1 and w = stop - t, over length².
    """
    lines, powers = signal.lines()
    edges, steps = signal.edges()
    frequencies = jnp.append(lines, edges)
    edge_of_mode = np.repeat(np.arange(len(edges)), _ORDERS)
    source = np.append(np.arange(len(lines)), len(lines) + edge_of_mode)  # indexes `frequencies`
    order = np.append(np.zeros(len(lines), int), np.tile(np.arange(1, _ORDERS + 1), len(edges)))

    sizes = jnp.append(powers, 1j * steps / (2 * np.pi * period * start))
    series = jnp.vander(-lags / (period * start), _ORDERS, increasing=True).T
    tables = sizes[:, None] * oscillation(frequencies[:, None], lags)
    tables = tables[source] * series[np.maximum(order - 1, 0)]

    beat = (frequencies[:, None] - frequencies[None]) * period
    sums = _mode_sums(beat - jnp.round(beat), start, stop, length, 2 * int(order.max()))
    products = sums[:, order[:, None] + order, source[:, None], source]
    return tables, einsum("wmn,nk->mwk", products.conj(), tables)


def _mode_sums(
    beat: Float[Array, "f f"], start: int, stop: Array, length: Array, highest: int
) -> Complex[Array, "2 orders f f"]:
    """Σ w(t) exp(2πj·beat·t) (start/t)^p for both weights, and p from 0 to `highest`."""
    count = jnp.maximum(stop - start, 0)
    angle = 2 * np.pi * beat
    first = phasor(beat * start)
    # p = 0: the kernels of Dirichlet and Fejér
    plain = first * phasor(beat * (count - 1) / 2) * count * jnp.sinc(beat * count) / jnp.sinc(beat)
    excess = _excess(-angle) + count * _excess(count * angle)
    ramped = first * count * excess / jnp.sinc(beat) ** 2
    if not highest:
        return jnp.stack([plain[None], ramped[None]]) / length / length

    # p > 0: t⁻ᵖ is a mixture of decaying exponentials, each a geometric series. The mixture is an
    # integral over the log of the rate, which the trapezoidal rule gives to rounding.
    orders = np.arange(1, highest + 1)
    logs = np.arange(np.log(jnp.finfo(beat.dtype).eps / _LONGEST), _FASTEST, _STEP)
    weights = _STEP * np.exp(logs[:, None] * orders - np.exp(logs)[:, None] - gammaln(orders))

    def geometric(rate: Array, weight: Array) -> Complex[Array, "orders f f"]:
        exponent = 1j * angle - rate
        series = first * jnp.expm1(count * exponent) / jnp.expm1(exponent)
        return weight[:, None, None] * series[None]

    rates = jnp.asarray(np.exp(logs) / start, beat.dtype)
    once = jnp.append(plain[None], summed(geometric, rates, jnp.asarray(weights, beat.dtype)), 0)
    # (stop - t) (start/t)^p = stop (start/t)^p - start (start/t)^(p - 1)
    repeated = jnp.append(ramped[None], stop * once[1:] - start * once[:-1], 0)
    return jnp.stack([once, repeated]) / length / length


def _excess(angle: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """(eˣ - 1 - x) / x² at x = j·angle, without cancellation."""
    small = abs(angle) < 0.1
    near, far = jnp.where(small, angle, 0), jnp.where(small, 1, angle)
    series = near / 6 * (1 - near**2 / 20 * (1 - near**2 / 42 * (1 - near**2 / 72)))
    odd = jnp.where(small, series, (1 - jnp.sin(far) / far) / far)
    return jnp.sinc(angle / (2 * np.pi)) ** 2 / 2 + 1j * odd
