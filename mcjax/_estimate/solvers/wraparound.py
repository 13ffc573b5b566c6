"""Undoing the window's leakage round a mixer's segment. See "Mixers" in docs/derivations.md.

A mixer's channel holds one segment's width, so the window spreads power near one edge of a segment
round to its other edge. That would be a false peak. It belongs in the same bin of the next segment.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcjax._estimate.solvers.base import Solver
from mcjax._estimate.solvers.bins import BinCovariances, bin_centres
from mcjax._support.numerics import einsum, or_one, root, squared

Bins = Float[Array, "*batch span period"]
Side = Float[Array, "*batch depth period"]  # the bins on one side, from the edge to the middle

_FINE = 8  # samples of the window's response in each bin
_MARGIN = 2  # a leak may be this much more than predicted, by chance
_TIE = 0.05  # in nepers: the two sides of a tone differ by this if it is 0.008 bin from the edge
_SHARPNESS = 10 / _TIE


class Wraparound(NamedTuple):
    """The share of each bin that belongs in the segment above, and in the one below."""

    up: Bins
    down: Bins

    @classmethod
    def of(cls, psd: Bins, bins: BinCovariances, solver: Solver) -> Self | None:
        """None for a pattern, and for a linear solver, which must stay linear."""
        if bins.window is None or solver.is_linear or len(bins.centres) < 3:
            return None
        return cls(*_shares(psd, bins))

    def undone(self, psd: Bins) -> Bins:
        above, below = self._arriving(psd)
        return psd * (1 - self.up - self.down) + above + below

    def stderr(self, stderr: Bins) -> Bins:
        """A bin gains the error of what arrives. What leaves does not take its error with it."""
        above, below = self._arriving(stderr)
        size = or_one(stderr + above + below)  # squares might leave the type's range
        return size * root((stderr / size) ** 2 + (above / size) ** 2 + (below / size) ** 2)

    def _arriving(self, values: Bins) -> tuple[Bins, Bins]:
        return jnp.roll(self.down * values, -1, -1), jnp.roll(self.up * values, 1, -1)


@jax.numpy_rank_promotion("allow")  # the window's tables serve any batch
def _shares(psd: Bins, bins: BinCovariances) -> tuple[Bins, Bins]:
    """Each side keeps what the bins around it account for. A peak goes to the side it leans to."""
    assert bins.window is not None
    span = len(bins.centres)
    has_edge_bin = span % 2 == 0
    order = np.argsort(bin_centres(span, bins.geometry))
    edge_bin, lower_bins = order[0], order[has_edge_bin : span // 2 + 1]
    upper_bins = order[::-1][: len(lower_bins)]
    psd = psd / or_one(jax.lax.stop_gradient(psd).max((-2, -1), keepdims=True))
    lower, upper = psd[..., lower_bins, :], psd[..., upper_bins, :]
    edge = psd[..., edge_bin, None, :] * has_edge_bin

    lean = _lean(lower[..., :1, :], upper[..., :1, :], edge, bins.real)
    peak = jnp.maximum(edge - (_level(lower) + _level(upper)) / 2, 0)
    depths = np.arange(len(lower_bins)) + (1 if has_edge_bin else 0.5)
    leak = partial(_most_leaked, peak=peak, depths=depths, window=bins.window)
    up = lean * jnp.minimum(_excess(lower, jnp.roll(upper, 1, -1)), leak(upper))
    down = (1 - lean) * jnp.minimum(_excess(upper, jnp.roll(lower, -1, -1)), leak(lower))

    zeros = jnp.zeros_like(psd)
    shares_up = zeros.at[..., lower_bins, :].set(up / or_one(lower))
    shares_down = zeros.at[..., upper_bins, :].set(down / or_one(upper))
    if has_edge_bin:
        low, high = (lower - up)[..., :1, :] / 2, (upper - down)[..., :1, :] / 2
        rest = jnp.maximum(edge - low - high, 0)
        share = (high + lean * rest) / or_one(low + high + rest)
        shares_up = shares_up.at[..., edge_bin, :].set(share[..., 0, :])
    return shares_up, shares_down


def _lean(lower: Side, upper: Side, edge: Side, real: Array) -> Side:
    """One where the upper edge is the stronger, and zero where the lower is.

    A peak right on a boundary shows on neither side. It goes towards a segment that shares it, or
    else stays at the lower edge, which is where `sample` puts a complex one.
    """
    tiny = jnp.finfo(edge.dtype).eps ** 2
    above, below = jnp.roll(edge, -1, -1), jnp.roll(edge, 1, -1)
    shared = (above - below) / (above + edge + below + tiny)
    ties = _TIE * (6 * shared - jnp.where(real, 0, 1))
    return jax.nn.sigmoid(_SHARPNESS * (jnp.log((upper + tiny) / (lower + tiny)) + ties))


def _level(side: Side) -> Side:
    """That of the side's background at its edge, without a peak there."""
    return side[..., :2, :].min(-2, keepdims=True)


def _excess(side: Side, facing: Side) -> Side:
    """What it holds above its inner bins, or above the side `facing` it in the next segment."""
    inner = jax.lax.cummin(side, side.ndim - 2, reverse=True)
    return side - jnp.minimum(inner, _level(facing))


def _most_leaked(other: Side, peak: Side, depths: np.ndarray, window: Array) -> Side:
    """What the `other` side and the edge's `peak` could leak to bins at these `depths`."""
    response = squared(jnp.fft.fft(window, _FINE * len(window)))
    half = response[: len(response) // 2 + 1]
    envelope = jax.lax.cummax(half, reverse=True) / half[0]
    tails = jax.lax.cumsum(half, reverse=True) / response.sum()

    def at(table: Array, distances: np.ndarray) -> Array:
        return table[np.minimum(_FINE * distances, len(half) - 1).astype(int)]

    level = _level(other)
    between = at(envelope, depths[:, None] + depths - 0.5)  # a tone may be half a bin nearer
    predicted = einsum("ji,...il->...jl", between, jnp.maximum(other - level, 0))
    predicted += at(tails, depths)[:, None] * level + at(envelope, depths)[:, None] * peak
    return _MARGIN * predicted
