"""Exact moments for an endless autocorrelation. See "The ideal delay" in docs/derivations.md."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from mcjax._sampler import Geometry
from mcjax._solvers.base import Covariance
from mcjax._support.checks import is_traced
from mcjax._support.compiler import jit
from mcjax._support.numerics import einsum, like_rank, phasor
from mcjax._support.pytree import Pytree, static
from mcjax._support.xla import is_eager
from mcjax._theory.isserlis import Pairing, Square, summed
from mcjax._theory.outputs import Outputs
from mcjax._theory.quadrature import graded
from mcjax.delay import Ideal
from mcjax.signals import Signal

Transform = Complex[Array, "*pairs length"]
Pairs = Complex[Array, "channels channels nodes"]


class BinRule(Pytree):
    """A quadrature rule: the weighted DFT bins whose sum stands for that over all `length`."""

    bins: Int[Array, "nodes"]
    weights: Float[Array, "nodes"]
    coupling: Float[Array, "nodes nodes"] | None  # None if the nodes are all the bins
    length: int = static()

    def couple(self, values: Float[Array, "... nodes"]) -> Float[Array, "... nodes"]:
        """At each bin k, the sum over other bins m of values(m) / |N (1 - ω^(m - k))|²."""
        if self.coupling is not None:
            return einsum("km,...m->...k", self.coupling.astype(values.dtype), values)
        time = jnp.arange(self.length // 2 + 1, dtype=values.dtype) / self.length
        kernel = (1 - self.length**-2) / 12 - time * (1 - time) / 2  # that weight's DFT
        spectra = jnp.fft.rfft(values)
        return jnp.fft.irfft(spectra * jnp.broadcast_to(kernel, spectra.shape), self.length)


def rule(signal: Signal, period: int, length: int, skew: Any = None) -> BinRule:
    """A rule that is densest near the aliases of lines and edges, or all the bins if cheaper.

    A board, whose times stray up to `skew` from the grid, adds an edge at 1/2 and a line at zero.
    """
    if is_eager():
        spikes = _compiled_spikes(signal)
    else:
        with jax.ensure_compile_time_eval():  # traced levels leave the frequencies known
            spikes = _spikes(signal)
    sparse = None
    if not is_traced((spikes, skew)):
        aliases = np.concatenate([*spikes, [] if skew is None else [0, 0.5]], dtype=float) * period
        # A product of two blocks has two cycles for each period of memory, and two for the ramps.
        cycles = 4 * (1 + (signal.memory + 2 * (skew or 0)) / period)
        sparse = graded(length, aliases, cycles, most=min(length / 2, 30 * length**0.5, 4096))
    if sparse is None:
        return BinRule(np.arange(length) - length // 2, np.ones(length), None, length)  # type: ignore[arg-type]
    bins, weights, pair_weights = sparse
    apart = bins[:, None] - bins + np.eye(len(bins))
    coupling = pair_weights / (2 * length * np.sin(np.pi * apart / length)) ** 2
    return BinRule(*jax.device_put((bins, weights, coupling)), length)  # type: ignore[call-arg]


def _spikes(signal: Signal) -> tuple[Array, Array]:
    return signal.lines()[0], signal.edges()[0]


_compiled_spikes = jit(_spikes)


def mean(signal: Signal, geometry: Geometry, rule: BinRule) -> Covariance:
    frequencies = jnp.fft.fftfreq(rule.length)

    def aligned(apart: Array, diagonal: Transform, _: Transform) -> Complex[Array, ""]:
        return (diagonal * phasor(-frequencies * (apart / geometry.period))).mean()

    return _by_pair(_map_distances(aligned, signal, geometry.period, rule.length), geometry, 1)


def covariance(pairing: Pairing, geometry: Geometry, rule: BinRule) -> Square:
    def at_bins(_: Array, *transforms: Transform) -> list[Complex[Array, "nodes"]]:
        return [transform[rule.bins] for transform in transforms]

    diagonal, signed = _map_distances(at_bins, pairing.signal, geometry.period, rule.length)
    diagonal, signed = _by_pair(diagonal, geometry, 1), _by_pair(signed, geometry, -1)
    return _over_bins(pairing, geometry, rule, diagonal, signed)


def _over_bins(
    pairing: Pairing, geometry: Geometry, rule: BinRule, diagonal: Pairs, signed: Pairs
) -> Square:
    """The covariance summed over all pairs of bins, given D and G at the rule's bins."""
    frequencies = others = rule.bins / rule.length
    if pairing.mirrored:  # the bin at -1/2 is its own mirror, but aligned as if it were at +1/2
        others = jnp.where(2 * rule.bins == -rule.length, 0.5, frequencies)
    ramp, other = Ideal().response(geometry, frequencies), Ideal().response(geometry, others).conj()

    blocks = jnp.moveaxis(ramp[:, None] * diagonal * other[None], -1, 0)
    equal = summed(pairing.energy, blocks[:, None], rule.weights[:, None])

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

    return (equal + summed(unequal, alphas, betas)) / rule.length / rule.length


def _transforms(earlier: Array, later: Array) -> tuple[Transform, Transform]:
    """D and G, from a correlation at the shifts from -length to -1, and from 0 to length - 1."""
    length = later.shape[-1]
    shift = like_rank(jnp.arange(length), later)
    diagonal = later + (earlier - later) * (shift / length)
    return jnp.fft.fft(diagonal), jnp.fft.fft(jnp.where(shift, later - earlier, 0))


def _map_distances(
    reduce: Callable[[Array, Transform, Transform], Any], signal: Signal, period: int, length: int
) -> Any:
    """`reduce(apart, D, G)` for channels that are 0, 1, ... period - 1 samples apart."""
    shift = jnp.arange(length)

    def one(apart: Array) -> Any:
        later = signal.autocorrelation(shift * period + apart)
        earlier = signal.autocorrelation((shift - length) * period + apart)
        return reduce(apart, *_transforms(earlier, later))

    return jax.lax.map(jax.checkpoint(one, prevent_cse=False), jnp.arange(period))


def _by_pair(
    table: Complex[Array, "period *shape"], geometry: Geometry, parity: int
) -> Complex[Array, "channels channels *shape"]:
    """The entry for each pair of channels. Reversing a pair conjugates D, and also negates G."""
    both = jnp.concatenate([table, parity * table[:0:-1].conj()])
    return both[geometry.grid[:, None] - geometry.grid[None]]


def board_mean(outputs: Outputs, geometry: Geometry, rule: BinRule) -> Covariance:
    ramps = Ideal().response(geometry, jnp.fft.fftfreq(rule.length))

    def row(a: Array) -> Complex[Array, "channels"]:
        diagonal, _ = _board_transforms(outputs, a, rule.length)
        return (ramps[a][None] * diagonal * ramps.conj()).mean(-1)

    return jax.lax.map(jax.checkpoint(row, prevent_cse=False), jnp.arange(geometry.channels))


def board_covariance(pairing: Pairing, geometry: Geometry, rule: BinRule) -> Square:
    def row(a: Array) -> list[Complex[Array, "channels nodes"]]:
        return [part[:, rule.bins] for part in _board_transforms(pairing.signal, a, rule.length)]

    channels = jnp.arange(geometry.channels)
    diagonal, signed = jax.lax.map(jax.checkpoint(row, prevent_cse=False), channels)
    return _over_bins(pairing, geometry, rule, diagonal, signed)


def _board_transforms(outputs: Outputs, a: Array, length: int) -> tuple[Array, Array]:
    return _transforms(*jnp.split(outputs.row(a, jnp.arange(-length, length)), 2, axis=-1))
