"""Undoing the window's leakage round a mixer's segment.

A channel holds one segment's width, so a window leaks power near one edge of a segment round to the
other edge. That would be a false peak. At the full rate it would have gone to the same bin of the
next segment. After solving, the side whose first bin is the stronger counts as the source. Each bin
on the other side passes on what it holds above its inner bins and the facing ones, up to twice what
the window could leak. The edge bin is shared by the two sides' levels, and any peak in it goes with
the source. If the weaker side holds well over what one tone or band could leak, it has a source of
its own. Each side then passes on only the likely leak, and they share the peak. The total power is
unchanged, and what was moved adds a quarter of itself to the standard error at both ends.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcjax._estimate.solvers.base import Solver
from mcjax._estimate.solvers.bins import BinCovariances, bin_centres
from mcjax._support.numerics import einsum, or_one, root, squared

Bins = Float[Array, "*batch span period"]
Side = Float[Array, "*batch depth period"]  # the bins on one side, from the edge to the middle

_FINE = 8  # samples of the window's response in each bin
_MARGIN = 2  # a leak may be this much more than predicted, by chance
_TIE = 0.05  # in nepers: the two sides of a tone differ by this if it is 0.008 bin from the edge
_SECOND_SOURCE = 1.4, 1.8  # times the likely leak: a side may have its own source, and surely has
_DOUBT = 0.25  # of what is moved; a second source of twice this could hide in it


class Wraparound(NamedTuple):
    """The share of each bin that belongs in the segment above, and in the one below."""

    up: Bins
    down: Bins
    doubt: Bins  # the rms error of those shares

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

    def misplaced(self, psd: Bins) -> Bins:
        """The rms error from moving too much or too little. It is the same at both ends."""
        doubtful = self.doubt * psd
        return doubtful + sum(self._arriving(doubtful / or_one(self.up + self.down)))

    def _arriving(self, values: Bins) -> tuple[Bins, Bins]:
        return jnp.roll(self.down * values, -1, -1), jnp.roll(self.up * values, 1, -1)


class _Response(NamedTuple):
    """What a window leaks, in steps of 1 / `_FINE` bin."""

    envelope: Float[Array, "steps"]  # the most from a tone at least so far away
    tails: Float[Array, "steps"]  # from a band that ends so far away
    sidelobe: Float[Array, ""]  # the highest

    @classmethod
    def of(cls, window: Array) -> Self:
        response = squared(jnp.fft.fft(window, _FINE * len(window)))
        half = response[: len(response) // 2 + 1]
        envelope = jax.lax.cummax(half, reverse=True)
        tails = (jax.lax.cumsum(half, reverse=True) - half / 2) / response.sum()
        return cls(
            envelope / half[0], tails, jnp.where(envelope > half, envelope, 0).max() / half[0]
        )

    def of_tone(self, distances: ArrayLike) -> Array:
        return self.envelope[self._steps(distances)]

    def of_band(self, distances: ArrayLike) -> Array:
        return self.tails[self._steps(distances)]

    def _steps(self, distances: ArrayLike) -> np.ndarray:
        return np.minimum(_FINE * np.asarray(distances), len(self.tails) - 1).astype(int)


@jax.numpy_rank_promotion("allow")  # the window's tables serve any batch
def _shares(psd: Bins, bins: BinCovariances) -> tuple[Bins, Bins, Bins]:
    """A lone peak goes to the side it leans to. If both sides hold one, each keeps its own."""
    assert bins.window is not None
    span = len(bins.centres)
    has_edge_bin = span % 2 == 0
    order = np.argsort(bin_centres(span, bins.geometry))
    edge_bin, lower_bins = order[0], order[has_edge_bin : span // 2 + 1]
    upper_bins = order[::-1][: len(lower_bins)]
    psd = psd / or_one(jax.lax.stop_gradient(psd).max((-2, -1), keepdims=True))
    lower, upper = psd[..., lower_bins, :], psd[..., upper_bins, :]
    edge = psd[..., edge_bin, None, :] * has_edge_bin

    response = _Response.of(bins.window)
    depths = np.arange(len(lower_bins)) + (1 if has_edge_bin else 0.5)
    peak = jnp.maximum(edge - (_level(lower) + _level(upper)) / 2, 0)
    most = partial(_most_leaked, peak=peak, depths=depths, response=response)
    likely = partial(_likely_leak, depths=depths, response=response)
    spare_low = _excess(lower, jnp.roll(upper, 1, -1))
    spare_high = _excess(upper, jnp.roll(lower, -1, -1))

    lean = _lean(_first(lower), _first(upper), edge, bins.real)
    has_source = partial(_has_source, edge=edge, depths=depths, response=response)
    both = lean * has_source(spare_low, upper) + (1 - lean) * has_source(spare_high, lower)
    upper_share = _first(upper) / or_one(_first(lower) + _first(upper))

    def leaving(side: Side, spare: Side, other: Side, leans: Side, share: Side) -> Side:
        alone = leans * jnp.minimum(spare, most(other))
        beside = jnp.minimum(_first(spare), likely(other, share * edge))
        first = (1 - both) * _first(alone) + both * beside
        # A band that runs up to the edge stays there.
        inner = (side - alone)[..., 1:, :].min(-2, keepdims=True)
        free = jnp.maximum(_first(side) - (1 - response.of_band(depths[0])) * inner, 0)
        return alone.at[..., :1, :].set(jnp.minimum(first, free))

    up = leaving(lower, spare_low, upper, lean, upper_share)
    down = leaving(upper, spare_high, lower, 1 - lean, 1 - upper_share)
    zeros = jnp.zeros_like(psd)
    shares_up = zeros.at[..., lower_bins, :].set(up / or_one(lower))
    shares_down = zeros.at[..., upper_bins, :].set(down / or_one(upper))
    doubt = shares_up + shares_down
    if has_edge_bin:
        low, high = _first(lower - up) / 2, _first(upper - down) / 2
        rest = jnp.maximum(edge - low - high, 0)
        goes_up = (1 - both) * lean + both * upper_share
        share = (high + goes_up * rest) / or_one(low + high + rest)
        shares_up = shares_up.at[..., edge_bin, :].set(share[..., 0, :])
        doubt = doubt.at[..., edge_bin, :].set((rest / or_one(edge))[..., 0, :])
    return shares_up, shares_down, _DOUBT * doubt


def _first(side: Side) -> Side:
    return side[..., :1, :]


def _has_source(
    spare: Side, other: Side, edge: Side, depths: np.ndarray, response: _Response
) -> Side:
    """From zero, if one tone or band on the `other` side explains this one's first bin, to one."""
    line, places = _inwards(other, edge, depths)
    of_band = _first(line) * response.of_band(depths[0]) / (1 - response.of_band(places[0]))
    explained = jnp.maximum(of_band, _likely_leak(other, edge, depths, response))
    least, sure = _SECOND_SOURCE
    return jnp.clip((_first(spare) / or_one(explained) - least) / (sure - least), 0, 1)


def _inwards(side: Side, edge: Side, depths: np.ndarray) -> tuple[Side, np.ndarray]:
    """The side's bins and their depths, from the edge's own bin if there is one."""
    if depths[0] < 1:
        return side, depths
    return jnp.concat([edge, side], axis=-2), np.arange(len(depths) + 1)


def _lean(lower: Side, upper: Side, edge: Side, real: Array) -> Side:
    """One where the upper edge is the stronger, and zero where the lower is.

    A peak right on a boundary shows on neither side. It goes towards a segment that shares it, or
    else stays at the lower edge, which is where `sample` puts a complex one.
    """
    tiny = jnp.finfo(edge.dtype).eps ** 2
    above, below = jnp.roll(edge, -1, -1), jnp.roll(edge, 1, -1)
    shared = (above - below) / (above + edge + below + tiny)
    ties = _TIE * (6 * shared - jnp.where(real, 0, 1))
    return jnp.clip(0.5 + (jnp.log((upper + tiny) / (lower + tiny)) + ties) / _TIE, 0, 1)


def _level(side: Side) -> Side:
    """That of the side's background at its edge, without a peak there."""
    return side[..., :2, :].min(-2, keepdims=True)


def _excess(side: Side, facing: Side) -> Side:
    """What it holds above its inner bins, or above the side `facing` it in the next segment."""
    inner = jax.lax.cummin(side, side.ndim - 2, reverse=True)
    return side - jnp.minimum(inner, _level(facing))


def _most_leaked(other: Side, peak: Side, depths: np.ndarray, response: _Response) -> Side:
    """What the `other` side and the edge's `peak` could leak to bins at these `depths`."""
    level = _level(other)
    between = response.of_tone(depths[:, None] + depths - 0.5)  # a tone may be half a bin nearer
    predicted = einsum("ji,...il->...jl", between, jnp.maximum(other - level, 0))
    predicted += (
        response.of_band(depths)[:, None] * level + response.of_tone(depths)[:, None] * peak
    )
    return _MARGIN * predicted


def _likely_leak(other: Side, edge: Side, depths: np.ndarray, response: _Response) -> Side:
    """What a band and one tone on the `other` side leak to this side's first bin.

    A main lobe is nearly Gaussian, so the tone's share follows from the two bins before that one.
    """
    line, places = _inwards(other, edge, depths)
    level = other[..., :3, :].min(-2, keepdims=True)
    tone = jnp.maximum(line - level * (1 - response.of_band(places))[:, None], 0)
    near, far = _first(tone), tone[..., 1:2, :]
    on_boundary = near * response.of_tone(depths[0]) / response.of_tone(places[0])
    curved = (response.of_tone(1) * near) ** 2
    main_lobe = curved * on_boundary / or_one(jnp.maximum(curved, far * on_boundary))
    sidelobes = response.sidelobe * tone.sum(-2, keepdims=True)
    return main_lobe + sidelobes + response.of_band(depths[0]) * level
