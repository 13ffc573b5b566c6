"""Exact moments of the covariance R̂ with filters. See "FIR delays" in docs/derivations.md."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mcjax._sampler import Geometry
from mcjax._solvers.base import Covariance
from mcjax._support.numerics import einsum
from mcjax._theory import far_lags
from mcjax._theory.isserlis import Blocks, Pairing, Square, summed
from mcjax._theory.outputs import Outputs
from mcjax.signals import Signal

Bank = Inexact[Array, "channels taps"]
Rows = Inexact[Array, "taps channels taps"]
Correlations = Inexact[Array, "2*taps-1 channels channels"]  # the channels' correlation, by shift


def _lags(geometry: Geometry, taps: int) -> Array:
    return jnp.arange(1 - taps * geometry.period, taps * geometry.period)


def _by_pair(table: Inexact[Array, "lags"], geometry: Geometry, taps: int) -> Correlations:
    """Arrange an autocorrelation, tabulated at `_lags`, by shift and pair of channels."""
    shifts = jnp.arange(1 - taps, taps)[:, None, None] * geometry.period
    offsets = geometry.grid
    return table[len(table) // 2 + shifts + offsets[None, :, None] - offsets[None, None]]


def _blocks(correlations: Correlations, left: Bank, right: Rows) -> Blocks:
    """K between the output whose row is `left` and each of the outputs whose rows are `right`."""
    channels, taps = left.shape
    toeplitz = np.arange(taps)[:, None] - np.arange(taps) + taps - 1
    spread = jnp.zeros((channels, taps, 2 * taps - 1), left.dtype)
    spread = spread.at[:, np.arange(taps), toeplitz].set(left[:, :, None])
    return einsum("ncj,ajc->nac", right.conj(), einsum("ajs,sac->ajc", spread, correlations))


def mean(source: Signal | Outputs, geometry: Geometry, bank: Bank, length: Array) -> Covariance:
    """E R̂ from the unfiltered correlations (the paper's equation 23), at any length."""
    taps = bank.shape[-1]
    if isinstance(source, Outputs):
        correlations = source.table(jnp.arange(1 - taps, taps))
    else:
        correlations = _by_pair(source.autocorrelation(_lags(geometry, taps)), geometry, taps)
    tap = np.arange(taps)

    def term(first: Array) -> Covariance:
        present = 1 - jnp.maximum(first, tap) / length
        shifted = correlations[tap - first + taps - 1]
        inner = present[:, None, None] * bank.T.conj()[:, None, :] * shifted
        return bank[:, first, None] * inner.sum(0)

    return summed(term, jnp.asarray(tap))


def covariance(
    pairing: Pairing, geometry: Geometry, bank: Bank, length: Float[Array, ""]
) -> Square:
    signal, period, taps = pairing.signal, geometry.period, bank.shape[-1]
    lags, (left, right) = _lags(geometry, taps), _sides(pairing, bank)

    def correlations(distance: Array) -> Correlations:
        return _by_pair(signal.autocorrelation(distance * period + lags), geometry, taps)

    reach = taps - (-signal.memory // period)
    if len(signal.edges()[0]):
        reach = max(reach, far_lags.MARGIN * taps)
    half = _near_rows(pairing, correlations, bank, length, reach)

    def far(table: Complex[Array, "lags"], partners: Complex[Array, "2 lags"]) -> Square:
        blocks = jax.vmap(lambda table: _blocks(_by_pair(table, geometry, taps), left[-1], right))
        once, repeated = blocks(partners)
        partner = jnp.where((np.arange(taps) == taps - 1)[:, None, None], repeated, once)
        return pairing.overlap(blocks(table[None])[0], partner)

    if far_lags.modes(signal):
        full = length - (taps - 1)
        half += summed(far, *far_lags.expand(signal, period, lags, reach, full, length))
    return half + half.T


def _near_rows(
    pairing: Pairing, lookup: Callable[[Array], Correlations], bank: Bank, length: Any, reach: int
) -> Square:
    """The covariance summed over pairs of outputs that are less than `reach` apart.

    It counts the pairs whose left output is the later one. Add the transpose for the others.
    `lookup` gives the correlations of the unfiltered channels about a distance, in periods.
    """
    taps, (left, right) = bank.shape[-1], _sides(pairing, bank)
    full = length - (taps - 1)  # how many rows are the full one
    is_full = np.arange(taps) == taps - 1

    def near(row: Array, distance: Array) -> Square:
        repeats = jnp.where(is_full & (row == taps - 1), full - distance, 1)
        counts = jnp.where(distance == 0, 0.5, distance < full) * repeats
        blocks = _blocks(lookup(distance), left[row], right)
        return pairing.energy(blocks, counts / length / length)

    rows = np.append(np.arange(taps - 1), np.full(reach, taps - 1))
    return summed(near, jnp.asarray(rows), jnp.append(jnp.zeros(taps - 1, int), jnp.arange(reach)))


def _sides(pairing: Pairing, bank: Bank) -> tuple[Rows, Rows]:
    """The rows on each side of K. Entry [n, a, i] weighs sample i of channel a in its output n."""
    age = np.arange(bank.shape[-1])[:, None] - np.arange(bank.shape[-1])
    rows = jnp.where(age >= 0, bank[:, age], 0).swapaxes(0, 1)
    return rows, rows.conj() if pairing.mirrored else rows


def board_covariance(pairing: Pairing, geometry: Geometry, bank: Bank, rows: Array) -> Square:
    """As `covariance`, for a board, over every distance. `rows` is `arange(length)`."""
    taps, length = bank.shape[-1], len(rows)
    table = pairing.signal.table(jnp.arange(1 - taps, length))

    def correlations(distance: Array) -> Correlations:
        return jax.lax.dynamic_slice_in_dim(table, distance, 2 * taps - 1)

    half = _near_rows(pairing, correlations, bank, float(length), length - taps + 1)
    return half + half.T
