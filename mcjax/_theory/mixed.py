"""Exact moments of R̂ for a mixer.

The channels' correlation at a shift of n periods is a sum of *components*. Each is a fixed block
times a function of n: one for each segment, one for the channels' noise and one for their dc.

The channels' correlation at a shift of n periods is Σ m_l m_lᴴ r_l(n), where r_l(n) is the integral
of S(f) exp(2πj fLn) over segment l. By parts, a step s at f adds s ((−1)ⁿ − exp(2πj fLn)) / (2πj
Ln) to its own segment alone. Lines add themselves, and each lag τ of what remains adds a
sinc(n − τ / L). Isserlis' sum then needs only the L × L matrix Σ (1 − |n| / N) r_l(n) r_m(n)*.
Noise and dc are two more terms, with r = δ(n) and r = 1.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler import mirrors, segment_of
from mcjax._signals import Signal
from mcjax._support.numerics import einsum, oscillation, phasor
from mcjax._theory.isserlis import Blocks, Pairing, Square, summed
from mcjax._theory.outputs import Outputs

Overlaps = Float[Array, "components components"]
SHIFTS = 1024  # that are summed at once


def mean(source: Outputs) -> Covariance:
    """E R̂, which is the same at any length."""
    powers = _powers(source)
    return einsum("c,cab->ab", powers, _blocks(source))


def covariance(pairing: Pairing, length: Float[Array, ""], firsts: Int[Array, "n"]) -> Square:
    """One pairing's part of the covariance, over the runs of `SHIFTS` that start at `firsts`."""
    source = _outputs(pairing)

    def overlaps_of_run(first: Int[Array, ""]) -> Overlaps:
        shifts = first + jnp.arange(SHIFTS)
        weights = 2 * jnp.maximum(1 - shifts / length, 0)  # for both signs of the shift
        table = _correlations(source, shifts)
        return einsum("cn,dn->cd", table * weights[None], table.conj()).real

    powers = _powers(source)
    overlaps = jnp.outer(powers, powers)
    if len(firsts):
        overlaps += summed(overlaps_of_run, firsts)
    return _at_probes(pairing, overlaps / length)


def covariance_of_lines(pairing: Pairing) -> Square:
    """The same at infinite length, where only lines that meet at baseband leave any."""
    source = _outputs(pairing)
    period = source.geometry.period
    frequencies, powers = source.lines()
    components = segment_of(frequencies, period).at[-1].set(period + 1)
    held = (jnp.arange(period + 2)[:, None] == components[None]) * powers[None]
    beat = period * (frequencies[:, None] - frequencies[None])
    together = abs(beat - jnp.round(beat)) <= 4 * period * jnp.finfo(beat.dtype).eps
    return _at_probes(pairing, einsum("ci,ij,dj->cd", held, together, held))


def _outputs(pairing: Pairing) -> Outputs:
    assert isinstance(pairing.source, Outputs)
    return pairing.source


def _at_probes(pairing: Pairing, overlaps: Overlaps) -> Square:
    blocks = _blocks(_outputs(pairing))
    partners = einsum("cd,dab->cab", overlaps, blocks)
    return summed(pairing.overlap, blocks[:, None], partners[:, None])


def _blocks(source: Outputs) -> Blocks:
    """Each component's block of the covariance or, if the source is `mirrored`, of E y yᵀ."""
    assert source.matrix is not None
    columns = (source.gain[:, None] * source.matrix).T
    dc = jnp.zeros_like(columns[0]) if source.dc is None else source.dc
    if source.mirrored:
        partners, dc_partner = columns[mirrors(len(columns))], dc
    else:
        partners, dc_partner = columns.conj(), dc.conj()
    others = jnp.stack([jnp.diag(source.noise + 0j), jnp.outer(dc, dc_partner)])
    return jnp.concatenate([columns[:, :, None] * partners[:, None], others])


def _powers(source: Outputs) -> Float[Array, "components"]:
    """Each component's correlation at a shift of zero."""
    period = source.geometry.period
    if source.muted:
        return jnp.append(jnp.zeros(period), jnp.ones(2))
    # `psd` gives half of a line on a boundary to each side, where a mixer passes it to one.
    frequencies, powers = source.signal.lines()
    position = frequencies * period + period // 2
    sides = jnp.stack([jnp.floor(position + 0.5), jnp.ceil(position - 0.5)]).astype(int) % period
    halves = jnp.where(sides[0] == sides[1], 0, powers / 2)
    moved = jnp.zeros(period).at[sides.ravel()].add(-jnp.tile(halves, 2))
    moved = moved.at[segment_of(frequencies, period)].add(2 * halves)
    return jnp.append(source.signal.psd(period) / period + moved, jnp.ones(2))


def _correlations(source: Outputs, shifts: Int[Array, "n"]) -> Complex[Array, "components n"]:
    """Each component's correlation at positive shifts."""
    period = source.geometry.period
    segments = sum(_in_segments(part, period, shifts) for part in source.signal.parts)
    return jnp.vstack([segments, jnp.zeros(len(shifts)), jnp.ones(len(shifts))])


def _in_segments(
    signal: Signal, period: int, shifts: Int[Array, "n"]
) -> Complex[Array, "period n"]:
    """∫ S(f) exp(2πj f period n) df over each segment, from the lines, the edges and the rest."""
    lines, powers = signal.lines()
    edges, steps = signal.edges()
    lags = period * shifts[None]
    signs = 1 - 2 * (shifts[None] % 2)  # that exponential, at any boundary
    rates = 2j * np.pi * lags
    # Steps that do not sum to zero come with a slope, which brings the density back round.
    total = jnp.tile(-steps.sum() / period * signs / rates, (period, 1))
    by_edges = steps[:, None] * (signs - oscillation(edges[:, None], lags)) / rates
    total = total.at[segment_of(edges, period)].add(by_edges)
    by_lines = powers[:, None] * oscillation(lines[:, None], lags)
    total = total.at[segment_of(lines, period)].add(by_lines)
    if not signal.memory:
        return total

    near = jnp.append(jnp.arange(-signal.memory, 0), jnp.arange(1, signal.memory + 1))
    rest = signal.autocorrelation(near)
    rest -= (powers[:, None] * oscillation(lines[:, None], near[None])).sum(0)
    rest -= (steps[:, None] * oscillation(edges[:, None], near[None])).sum(0) / (-2j * np.pi * near)
    centres = jnp.arange(period) - period // 2
    turned = rest[None] * phasor(-(jnp.outer(centres, near % period) % period) / period)
    return total + einsum("lt,tn->ln", turned, _sinc_between(near, lags, period)) / period


def _sinc_between(near: Int[Array, "t"], lags: Int[Array, "1 n"], period: int) -> Array:
    """sinc((lags - near) / period), with whole turns taken out in integers."""
    apart = lags - near[:, None]
    sine = jnp.sin(math.pi * (apart % (2 * period)) / period)
    return jnp.where(apart == 0, 1, sine * period / (math.pi * jnp.where(apart == 0, 1, apart)))
