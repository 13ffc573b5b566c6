"""Summing over a DFT from a few of its bins. See "Summing over bins" in docs/derivations.md."""

import math

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.legendre import legvander
from scipy.linalg import eigh_tridiagonal

_NODES = 8  # in each panel
_GROWTH = 2  # a panel is at most this many times as wide as its distance from a singularity


def gauss(count: int, size: int) -> tuple[Float[np.ndarray, "size"], Float[np.ndarray, "size"]]:
    """Gauss's nodes and weights for the mean over the whole numbers below `count`."""
    k = np.arange(1.0, size)  # the recurrence of the discrete Chebyshev polynomials
    couplings = k / 2 * np.sqrt((float(count) ** 2 - k**2) / (4 * k**2 - 1))
    nodes, vectors = eigh_tridiagonal(np.full(size, (count - 1) / 2), couplings)
    return nodes, vectors[0] ** 2


def graded(
    length: int, singular: Float[np.ndarray, "points"], cycles: float, most: float
) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "n"], Float[np.ndarray, "n n"]] | None:
    """Bins in ascending frequency, their weights, and the weights of pairs of unequal bins.

    The rule suits functions that are smooth away from the `singular` frequencies, in cycles per
    sample, and have at most `cycles` oscillations across the band. Returns None if it would need
    over `most` nodes.
    """
    first = -(length // 2)
    images = length * np.array([[-2], [-1], [0], [1]])  # the spectrum is periodic
    peaks = np.unique(np.round(singular % 1 * length) + images)
    bounds = [first, first + 1]  # the bin at -1/2 is its own mirror, unlike its neighbours
    while (start := bounds[-1]) < first + length:
        if len(bounds) * _NODES > most:
            return None
        after = np.searchsorted(peaks, start)
        widest = _GROWTH * min(start - peaks[after - 1], (peaks[after] - start) / (1 + _GROWTH))
        width = max(_NODES, math.floor(min(widest, length / cycles)))
        bounds.append(min(start + width, first + length))

    panels = [_panel(width) for width in np.diff(bounds).tolist()]
    bins = np.concatenate([bounds[index] + nodes for index, (nodes, _) in enumerate(panels)])
    weights = np.concatenate([weights for _, weights in panels])
    pair_weights, start = np.outer(weights, weights), 0
    for nodes, own in panels:
        # A node paired with itself stands for w² pairs, of which w - 1 in w are unequal. Its value
        # there is 0/0, so it is interpolated from the panel's other nodes.
        barycentric = 1 / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(1)
        inside = slice(start, start := start + len(nodes))
        pair_weights[inside, inside] -= np.outer(own * (own - 1) / barycentric, barycentric)
    np.fill_diagonal(pair_weights, 0)
    return bins, weights, pair_weights


def _panel(width: int) -> tuple[Int[np.ndarray, "nodes"], Float[np.ndarray, "nodes"]]:
    """Gauss's nodes for `width` bins, each moved to the nearest bin, and weights to match."""
    if width <= _NODES:
        return np.arange(width), np.ones(width)
    exact, weights = gauss(width, _NODES)
    nodes = np.round(exact).astype(int)
    moved, unmoved = (legvander(2 * x / width - 1, _NODES - 1).T for x in (nodes, exact))
    return nodes, width * np.linalg.solve(moved, unmoved @ weights)
