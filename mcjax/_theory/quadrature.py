"""Rules that sum over all of a long record's DFT bins from a few of them.

When r ends at t = h, the D and the quotient of `ideal` are smooth in frequency, between the bins
too, and their squares have at most 2(h + 1) cycles across the band. Mapped to [−1, 1] that is a
phase of φ = 2π(h + 1), which a polynomial of degree φ + O(φ^⅓) matches to rounding. A Gauss rule of
n nodes is exact to degree 2n − 1, so `short_memory_rule` takes n = φ/2 + 5φ^⅓ + 2, whatever N is,
and one more for the first bin. A node that stands for w bins also stands for w² − w pairs of
unequal bins. For those the quotient takes its limit at m = k, which is −Σ_t (|t|/N) r_d(t) ω^(−kt).
The code calls that sum `ends`.

With lines or edges, r does not end. Away from their aliases, D and G still vary smoothly with k,
and so does the quotient at m = k. `_graded` cuts the bins into panels, each at most twice as wide
as its distance from an alias, and takes 8 bins of each, next to Gauss's nodes. A sum over unequal
pairs has the product of their weights. For a node of weight w paired with itself, w² − w of the
pairs that it stands for are unequal. The quotient is 0/0 there, so it is interpolated from the
panel's other nodes. The number of nodes grows as log N. Where that saves little, or the frequencies
are traced, every bin is summed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.polynomial.legendre import legvander
from scipy.linalg import eigh_tridiagonal

from mcjax._signals import Signal
from mcjax._support.checks import is_traced
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax._support.numerics import einsum, phasor
from mcjax._support.pytree import Pytree, static
from mcjax._support.xla import is_eager

Correlation = Complex[Array, "shifts"]  # of one pair of channels, at a rule's `shifts`
_NODES = 8  # in each panel
_GROWTH = 2  # a panel is at most this many times as wide as its distance from a singularity


class BinRule(Pytree):
    """A quadrature rule: the weighted frequencies whose mean stands for that over all DFT bins."""

    frequencies: Float[Array, "nodes"]
    mirrors: Float[Array, "nodes"]  # the same, but -1/2 is its own mirror and is aligned as +1/2
    weights: Float[Array, "nodes"]
    coupling: Float[Array, "nodes nodes"] | None  # None if the nodes are all the bins
    bins: Int[Array, "nodes"] | None  # None if the nodes lie between the bins
    length: Float[Array, ""]
    reach: int = static()  # the correlations end before this shift; with `bins`, it is the length

    @property
    def shifts(self) -> Int[Array, "shifts"]:
        return jnp.arange(-self.reach, self.reach)

    def transform(self, values: Correlation) -> Complex[Array, "nodes"]:
        """Σ values(t) ω^(-kt) over the shifts t, at each node k."""
        if self.bins is None:
            return einsum("kt,t->k", phasor(-jnp.outer(self.frequencies, self.shifts)), values)
        return folded_fft(values)[self.bins]

    def couple(self, values: Float[Array, "... nodes"]) -> Float[Array, "... nodes"]:
        """At each bin k, the sum over other bins m of values(m) / |N (1 - ω^(m - k))|², over N."""
        if self.coupling is not None:
            return einsum("km,...m->...k", self.coupling.astype(values.dtype), values)
        time = jnp.arange(self.reach // 2 + 1, dtype=values.dtype) / self.reach
        kernel = ((1 - self.reach**-2) / 12 - time * (1 - time) / 2) / self.reach  # the DFT of that
        spectra = jnp.fft.rfft(values)
        return jnp.fft.irfft(spectra * jnp.broadcast_to(kernel, spectra.shape), self.reach)


def short_memory_rule(signal: Signal, period: int, length: int) -> BinRule:
    """Gauss's rule, which is exact for an autocorrelation that ends, or all the bins if fewer."""
    reach = math.ceil(signal.memory / period) + 1
    phase = 2 * math.pi * reach  # of the fastest oscillation, from mid-band to an edge
    # exp(jφx) on [-1, 1] has degree φ, plus a transition of width φ^⅓; n nodes reach degree 2n.
    size = math.ceil(phase / 2 + 5 * phase ** (1 / 3)) + 2
    if size >= length:
        return _all_bins(length)
    fits_in_memory("this theory", 32 * size**2, "use a signal model of shorter memory")
    places, shares = _gauss(length - 1, size)  # the first bin, which may be -1/2, is a node apart
    places = np.append(0, places + 1) - length // 2
    counts = np.append(1, shares * (length - 1))
    pairs = np.outer(counts, counts) - np.diag(counts**2)
    return _rule(length, places, counts, pairs)._replace(bins=None, reach=reach)


def long_memory_rule(
    signal: Signal, period: int, length: int, skew: float | None = None
) -> BinRule:
    """A rule that is densest near the aliases of lines and edges, or all the bins if cheaper.

    A board, whose times stray up to `skew` from the grid, adds an edge at 1/2 and a line at zero.
    """
    if is_eager():
        spikes = _compiled_spikes(signal)
    else:
        with jax.ensure_compile_time_eval():  # traced levels leave the frequencies known
            spikes = _spikes(signal)
    if not is_traced((spikes, skew)):
        aliases = np.concatenate([*spikes, [] if skew is None else [0, 0.5]], dtype=float) * period
        # A product of two blocks has two cycles for each period of memory, and two for the ramps.
        cycles = 4 * (1 + (signal.memory + 2 * (skew or 0)) / period)
        graded = _graded(length, aliases, cycles, most=min(length / 2, 30 * length**0.5, 4096))
        if graded is not None:
            return graded
    return _all_bins(length)


def _all_bins(length: int) -> BinRule:
    return _rule(length, np.arange(length) - length // 2, np.ones(length))


def _rule(
    length: int, bins: np.ndarray, counts: np.ndarray, pairs: np.ndarray | None = None
) -> BinRule:
    """The rule whose nodes stand for `counts` bins each, and for `pairs` of unequal bins."""
    frequencies = bins / length
    coupling = None
    if pairs is not None:
        apart = bins[:, None] - bins + np.eye(len(bins))
        coupling = pairs / (2 * np.sin(np.pi * apart / length) * length) ** 2 / length
    mirrors = np.where(frequencies == -0.5, 0.5, frequencies)
    tables = jax.device_put((frequencies, mirrors, counts / length, coupling, bins, float(length)))
    return BinRule(*tables, length)  # type: ignore[call-arg]


def _spikes(signal: Signal) -> tuple[Array, Array]:
    return signal.lines()[0], signal.edges()[0]


_compiled_spikes = jit(_spikes)


def folded_fft(values: Correlation) -> Complex[Array, "length"]:
    """The DFT over a record of values at the shifts from -length up to length."""
    earlier, later = jnp.split(values, 2)
    return jnp.fft.fft(earlier + later)


def _gauss(count: int, size: int) -> tuple[Float[np.ndarray, "size"], Float[np.ndarray, "size"]]:
    """Gauss's nodes and weights for the mean over the whole numbers below `count`."""
    k = np.arange(1.0, size)  # the recurrence of the discrete Chebyshev polynomials
    couplings = k / 2 * np.sqrt((float(count) ** 2 - k**2) / (4 * k**2 - 1))
    nodes, vectors = eigh_tridiagonal(np.full(size, (count - 1) / 2), couplings)
    return nodes, vectors[0] ** 2


def _graded(
    length: int, singular: Float[np.ndarray, "points"], cycles: float, most: float
) -> BinRule | None:
    """A rule of Gauss panels, which grow wider with their distance from a singularity.

    The rule suits functions that are smooth away from the `singular` frequencies, in cycles per
    sample, and have at most `cycles` oscillations across the band. Returns None if it would need
    over `most` nodes.
    """
    first = -(length // 2)
    images = length * np.array([[-2], [-1], [0], [1]])  # the spectrum is periodic
    peaks = np.unique(np.round(singular % 1 * length) + images)
    bounds = [first, first + 1]  # the bin at -1/2 is its own mirror, unlike its neighbours
    while bounds[-1] < first + length:
        if len(bounds) * _NODES > most:
            return None
        start = bounds[-1]
        after = np.searchsorted(peaks, start)
        widest = _GROWTH * min(start - peaks[after - 1], (peaks[after] - start) / (1 + _GROWTH))
        width = max(_NODES, math.floor(min(widest, length / cycles)))
        bounds.append(min(start + width, first + length))

    panels = [_panel(width) for width in np.diff(bounds).tolist()]
    bins = np.concatenate([bounds[index] + nodes for index, (nodes, _) in enumerate(panels)])
    weights = np.concatenate([weights for _, weights in panels])
    pair_weights = np.outer(weights, weights)
    start = 0
    for nodes, own in panels:
        # A node paired with itself stands for w² pairs, of which w - 1 in w are unequal. Its value
        # there is 0/0, so it is interpolated from the panel's other nodes.
        barycentric = 1 / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(1)
        inside = slice(start, start + len(nodes))
        pair_weights[inside, inside] -= np.outer(own * (own - 1) / barycentric, barycentric)
        start = inside.stop
    np.fill_diagonal(pair_weights, 0)
    return _rule(length, bins, weights, pair_weights)


def _panel(width: int) -> tuple[Int[np.ndarray, "nodes"], Float[np.ndarray, "nodes"]]:
    """Gauss's nodes for `width` bins, each moved to the nearest bin, and weights to match."""
    if width <= _NODES:
        return np.arange(width), np.ones(width)
    exact, weights = _gauss(width, _NODES)
    nodes = np.round(exact).astype(int)
    moved, unmoved = (legvander(2 * x / width - 1, _NODES - 1).T for x in (nodes, exact))
    return nodes, width * np.linalg.solve(moved, unmoved @ weights)
