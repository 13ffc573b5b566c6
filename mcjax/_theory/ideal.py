"""Exact moments of R̂ as sums over DFT bins. See "The ideal delay" in docs/derivations.md."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.polynomial.legendre import legvander
from scipy.linalg import eigh_tridiagonal

from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler import Geometry
from mcjax._sampler.delay import Ideal
from mcjax._signals import Signal
from mcjax._support.checks import is_traced
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax._support.numerics import einsum, phasor
from mcjax._support.pytree import Pytree, static
from mcjax._support.xla import is_eager
from mcjax._theory.isserlis import Pairing, Square, summed
from mcjax._theory.outputs import Outputs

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
        return _folded_fft(values)[self.bins]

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
        return _rule(length, np.arange(length) - length // 2, np.ones(length))
    fits_in_memory("this theory", 32 * size**2, "use a signal model of shorter memory")
    places, shares = _gauss(length - 1, size)  # the first bin, which may be -1/2, is a node apart
    places, counts = np.append(0, places + 1) - length // 2, np.append(1, shares * (length - 1))
    pairs = np.outer(counts, counts) - np.diag(counts**2)
    return _rule(length, places, counts, pairs)._replace(bins=None, reach=reach)


def long_memory_rule(signal: Signal, period: int, length: int, skew: Any = None) -> BinRule:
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
        if sparse := _graded(length, aliases, cycles, most=min(length / 2, 30 * length**0.5, 4096)):
            return _rule(length, *sparse)
    return _rule(length, np.arange(length) - length // 2, np.ones(length))


def _rule(length: int, bins: np.ndarray, counts: np.ndarray, pairs: Any = None) -> BinRule:
    """The rule whose nodes stand for `counts` bins each, and for `pairs` of unequal bins."""
    frequencies, coupling = bins / length, None
    if pairs is not None:
        apart = bins[:, None] - bins + np.eye(len(bins))
        coupling = pairs / (2 * np.sin(np.pi * apart / length) * length) ** 2 / length
    mirrors = np.where(frequencies == -0.5, 0.5, frequencies)
    tables = jax.device_put((frequencies, mirrors, counts / length, coupling, bins, float(length)))
    return BinRule(*tables, length)  # type: ignore[call-arg]


def _spikes(signal: Signal) -> tuple[Array, Array]:
    return signal.lines()[0], signal.edges()[0]


_compiled_spikes = jit(_spikes)


def mean(source: Signal | Outputs, geometry: Geometry, rule: BinRule) -> Covariance:
    """E R̂: the mean over the bins of each one's aligned covariance."""
    present = 1 - abs(rule.shifts) / rule.length

    def aligned(apart: Array, correlation: Correlation) -> Complex[Array, ""]:
        if rule.bins is None:
            ramp = phasor(-rule.frequencies * (apart / geometry.period))
            return (rule.weights * ramp * rule.transform(present * correlation)).sum()
        ramp = phasor(-jnp.fft.fftfreq(rule.reach) * (apart / geometry.period))
        return (ramp * _folded_fft(present * correlation)).mean()  # an FFT gives every bin

    return _map_pairs(aligned, source, geometry, rule.shifts)


def covariance(pairing: Pairing, geometry: Geometry, rule: BinRule) -> Square:
    """One pairing's part of the covariance between the powers at the probes."""
    missing = abs(rule.shifts) / rule.length
    # The factor j makes G, like D, the conjugate of that for the reversed pair of channels.
    sign = 1j * jnp.sign(rule.shifts) * (rule.shifts > -rule.reach)

    def transforms(_: Array, correlation: Correlation) -> list[Complex[Array, "nodes"]]:
        return [rule.transform(taper * correlation) for taper in (1 - missing, sign, missing)]

    diagonal, signed, ends = _map_pairs(transforms, pairing.signal, geometry, rule.shifts)
    ramp = Ideal().response(geometry, rule.frequencies)
    other = Ideal().response(geometry, rule.mirrors).conj() if pairing.mirrored else ramp.conj()

    def at_one_node(pairs: Complex[Array, "channels channels nodes"], weights: Array) -> Square:
        blocks = jnp.moveaxis(ramp[:, None] * pairs * other[None], -1, 0)
        return summed(pairing.energy, blocks[:, None], weights[:, None])

    total = at_one_node(diagonal, rule.weights)
    if rule.bins is None:  # the unequal bins of one node, which a graded rule has in `coupling`
        total += at_one_node(ends, rule.weights * (rule.weights * rule.length - 1))

    # vᴴ (G(k) - G(m)) w is Σ α(v, k) β(w, m) over 2q factors, so its square is a sum of products
    # too, and each of them is a convolution over the bins.
    left, right = pairing.sides
    left, right = left[:, :, None] * ramp[:, None], right[:, :, None] * other[:, None]
    alphas = jnp.concatenate([einsum("avk,abk->bvk", left, signed), left])
    betas = jnp.concatenate([right, -einsum("abm,bwm->awm", signed, right)])

    def unequal(alpha: Complex[Array, "probes nodes"], beta: Array) -> Square:
        # Over all pairs of factors both products are Hermitian, so real numbers hold them.
        first, second = alpha[None] * alphas.conj(), beta[None] * betas.conj()
        coupled = rule.couple(second.real - second.imag)
        return einsum("ivk,iwk->vw", first.real + first.imag, coupled)

    return (total + summed(unequal, alphas, betas)) / rule.length


def _folded_fft(values: Correlation) -> Complex[Array, "length"]:
    earlier, later = jnp.split(values, 2)
    return jnp.fft.fft(earlier + later)


def _map_pairs(
    reduce: Callable[..., Any], source: Signal | Outputs, geometry: Geometry, shifts: Array
) -> Any:
    """`reduce(apart, correlation)` for each pair of channels, which sample `apart` in time."""
    if isinstance(source, Outputs):
        times = jnp.asarray(geometry.times)

        def row(a: Array) -> Any:
            return jax.vmap(reduce)(times[a] - times, source.row(a, shifts))

        return jax.lax.map(jax.checkpoint(row, prevent_cse=False), jnp.arange(geometry.channels))

    def distance(apart: Array) -> Any:
        return reduce(apart, source.autocorrelation(shifts * geometry.period + apart))

    # On the grid only the distance matters, and reversing a pair conjugates its result.
    tables = jax.lax.map(jax.checkpoint(distance, prevent_cse=False), jnp.arange(geometry.period))
    apart = geometry.grid[:, None] - geometry.grid[None]
    return jax.tree.map(lambda table: jnp.concatenate([table, table[:0:-1].conj()])[apart], tables)


def _gauss(count: int, size: int) -> tuple[Float[np.ndarray, "size"], Float[np.ndarray, "size"]]:
    """Gauss's nodes and weights for the mean over the whole numbers below `count`."""
    k = np.arange(1.0, size)  # the recurrence of the discrete Chebyshev polynomials
    couplings = k / 2 * np.sqrt((float(count) ** 2 - k**2) / (4 * k**2 - 1))
    nodes, vectors = eigh_tridiagonal(np.full(size, (count - 1) / 2), couplings)
    return nodes, vectors[0] ** 2


def _graded(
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
    exact, weights = _gauss(width, _NODES)
    nodes = np.round(exact).astype(int)
    moved, unmoved = (legvander(2 * x / width - 1, _NODES - 1).T for x in (nodes, exact))
    return nodes, width * np.linalg.solve(moved, unmoved @ weights)
