"""Exact moments of the channel covariance with FIR delays, for any Gaussian signal.

A filter that starts from rest has `taps` kinds of output row: `taps - 1` short ones, then the full
one over and over. So K(n, u) takes few distinct values, and the length enters only as their counts.
See "FIR delays" in docs/derivations.md.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mcjax._numerics import einsum
from mcjax._theory import far_lags
from mcjax._theory.isserlis import Blocks, Pairing, Square, summed
from mcjax.estimate.solvers.base import Covariance
from mcjax.pattern import Pattern
from mcjax.signals import Signal

Bank = Inexact[Array, "channels taps"]
Rows = Inexact[Array, "taps channels taps"]


def _output_rows(bank: Bank) -> Rows:
    """Entry [n, a, i] is the weight of sample i of channel a in its output n."""
    age = np.arange(bank.shape[-1])[:, None] - np.arange(bank.shape[-1])
    return jnp.where(age >= 0, bank[:, age], 0).swapaxes(0, 1)


def _lags(pattern: Pattern, taps: int) -> Array:
    """Every lag between two samples of the first `taps` periods."""
    return jnp.arange(1 - taps * pattern.period, taps * pattern.period)


def _blocks(table: Inexact[Array, "lags"], pattern: Pattern, left: Bank, right: Rows) -> Blocks:
    """K between one row on the left and each on the right, from an autocorrelation on `_lags`."""
    taps, offsets = left.shape[-1], pattern.offsets
    shifts = jnp.arange(1 - taps, taps)[:, None, None] * pattern.period
    samples = table[len(table) // 2 + shifts + offsets[None, :, None] - offsets[None, None]]
    toeplitz = np.arange(taps)[:, None] - np.arange(taps) + taps - 1
    spread = jnp.zeros((len(offsets), taps, 2 * taps - 1), left.dtype)
    spread = spread.at[:, np.arange(taps), toeplitz].set(left[:, :, None])
    return einsum("ncj,ajc->nac", right.conj(), einsum("ajs,sac->ajc", spread, samples))


def mean(signal: Signal, pattern: Pattern, bank: Bank, length: Float[Array, ""]) -> Covariance:
    """E R̂ (the paper's equation 23). The length may be infinite."""
    taps, offsets = bank.shape[-1], pattern.offsets
    tap = np.arange(taps)
    shifts = jnp.arange(1 - taps, taps)[:, None, None] * pattern.period
    samples = signal.autocorrelation(shifts + offsets[None, :, None] - offsets[None, None])

    def term(first: Array) -> Covariance:
        present = 1 - jnp.maximum(first, tap) / length
        inner = present[:, None, None] * bank.T.conj()[:, None, :] * samples[tap - first + taps - 1]
        return bank[:, first, None] * inner.sum(0)

    return summed(term, jnp.asarray(tap))


def covariance(pairing: Pairing, pattern: Pattern, bank: Bank, length: Float[Array, ""]) -> Square:
    """One pairing's part of the covariance between the powers at the probes."""
    signal, period, taps = pairing.signal, pattern.period, bank.shape[-1]
    left = _output_rows(bank)
    right = left.conj() if pairing.mirrored else left
    lags = _lags(pattern, taps)
    full = length - (taps - 1)  # how many rows are the full one
    is_full = np.arange(taps) == taps - 1

    # Only pairs with the left row the later are summed; the transpose supplies the others.
    def near(row: Array, distance: Array) -> Square:
        table = signal.autocorrelation(distance * period + lags)
        repeats = jnp.where(is_full & (row == taps - 1), full - distance, 1)
        counts = jnp.where(distance == 0, 0.5, distance < full) * repeats
        return pairing.energy(_blocks(table, pattern, left[row], right), counts / length / length)

    reach = taps - (-signal.memory // period)
    if len(signal.edges()[0]):
        reach = max(reach, far_lags.MARGIN * taps)
    rows = np.append(np.arange(taps - 1), np.full(reach, taps - 1))
    half = summed(near, jnp.asarray(rows), jnp.append(jnp.zeros(taps - 1, int), jnp.arange(reach)))

    def far(table: Complex[Array, "lags"], partners: Complex[Array, "2 lags"]) -> Square:
        blocks = jax.vmap(lambda table: _blocks(table, pattern, left[-1], right))
        once, repeated = blocks(partners)
        partner = jnp.where(is_full[:, None, None], repeated, once)
        return pairing.overlap(blocks(table[None])[0], partner)

    if far_lags.modes(signal):
        half += summed(far, *far_lags.expand(signal, period, lags, reach, full, length))
    return half + half.T
