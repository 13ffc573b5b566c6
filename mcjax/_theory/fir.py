"""Exact moments of the covariance R̂ with filters.

A *row* holds the weights that one output of a filter gives to the input samples. A filter of T taps
that starts from rest has T kinds of output: T − 1 short ones, and then the full one, M = N − T + 1
times. K(n, u) depends only on the two kinds and the distance between them. So the double sum
becomes one over the distance t, in which a short output meets each full one once, and full outputs
meet M − t times. If r ends, so does the sum. Otherwise it is taken term by term up to a distance t₀
that lies past the signal's `memory`, and past 6T if it has edges. `far_lags` sums the rest.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from mcjax._estimate.solvers.base import Covariance
from mcjax._support.numerics import einsum
from mcjax._theory import far_lags
from mcjax._theory.isserlis import Blocks, Pairing, Square, summed
from mcjax._theory.outputs import Correlations, Source, by_pair, lags_between

Bank = Inexact[Array, "channels taps"]
Rows = Inexact[Array, "taps channels taps"]


def _blocks(correlations: Correlations, left: Bank, right: Rows) -> Blocks:
    """K between the output whose row is `left` and each of the outputs whose rows are `right`."""
    channels, taps = left.shape
    toeplitz = np.arange(taps)[:, None] - np.arange(taps) + taps - 1
    spread = jnp.zeros((channels, taps, 2 * taps - 1), left.dtype)
    spread = spread.at[:, np.arange(taps), toeplitz].set(left[:, :, None])
    return einsum("ncj,ajc->nac", right.conj(), einsum("ajs,sac->ajc", spread, correlations))


def mean(source: Source, bank: Bank, length: Array) -> Covariance:
    """E R̂ from the unfiltered correlations (the paper's equation 23), at any length."""
    taps = bank.shape[-1]
    correlations = source.table(1 - taps, taps)
    tap = np.arange(taps)

    def term(first: Array) -> Covariance:
        present = 1 - jnp.maximum(first, tap) / length
        shifted = correlations[tap - first + taps - 1]
        inner = present[:, None, None] * bank.T.conj()[:, None, :] * shifted
        return bank[:, first, None] * inner.sum(0)

    return summed(term, jnp.asarray(tap))


def covariance(
    pairing: Pairing, bank: Bank, length: Array, distances: Array | None = None
) -> Square:
    """The sum over pairs of outputs: term by term while they are near, and by modes beyond that.

    A board's correlations have no modes, so it passes all the `distances` between full outputs.
    """
    signal, geometry = pairing.source.signal, pairing.source.geometry
    taps = bank.shape[-1]
    if distances is not None:
        reach = len(distances)
    else:
        reach = taps + math.ceil(signal.memory / geometry.period)
        if len(signal.edges()[0]):
            reach = max(reach, far_lags.MARGIN * taps)
    left, right = _sides(pairing, bank)
    full = length - (taps - 1)  # how many rows are the full one
    is_full = np.arange(taps) == taps - 1
    correlations = pairing.source.table(1 - taps, reach + taps - 1)

    def near(row: Array, distance: Array) -> Square:
        repeats = jnp.where(is_full & (row == taps - 1), full - distance, 1)
        counts = jnp.where(distance == 0, 0.5, distance < full) * repeats
        around = jax.lax.dynamic_slice_in_dim(correlations, distance, 2 * taps - 1)
        return pairing.energy(_blocks(around, left[row], right), counts / length / length)

    def far(table: Complex[Array, "lags"], partners: Complex[Array, "2 lags"]) -> Square:
        blocks = jax.vmap(lambda table: _blocks(by_pair(table, geometry), left[-1], right))
        once, repeated = blocks(partners)
        partner = jnp.where(is_full[:, None, None], repeated, once)
        return pairing.overlap(blocks(table[None])[0], partner)

    # Both count the pairs whose left output is the later one. The transpose adds the others.
    rows = np.append(np.arange(taps - 1), np.full(reach, taps - 1))
    half = summed(near, jnp.asarray(rows), jnp.append(jnp.zeros(taps - 1, int), jnp.arange(reach)))
    if distances is None and far_lags.modes(signal):
        lags = lags_between(geometry, 1 - taps, taps)
        half += summed(far, *far_lags.expand(signal, geometry.period, lags, reach, full, length))
    return half + half.T


def _sides(pairing: Pairing, bank: Bank) -> tuple[Rows, Rows]:
    """The rows on each side of K. Entry [n, a, i] weighs sample i of channel a in its output n."""
    age = np.arange(bank.shape[-1])[:, None] - np.arange(bank.shape[-1])
    rows = jnp.where(age >= 0, bank[:, age], 0).swapaxes(0, 1)
    return rows, rows.conj() if pairing.mirrored else rows
