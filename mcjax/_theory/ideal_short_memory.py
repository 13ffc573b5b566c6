"""Exact moments for a signal of finite memory. See "The ideal delay" in docs/derivations.md."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mcjax._sampler import Geometry
from mcjax._solvers.base import Covariance
from mcjax._support.numerics import einsum, phasor
from mcjax._theory.isserlis import Blocks, Pairing, Square, summed
from mcjax._theory.quadrature import gauss
from mcjax.delay import Ideal
from mcjax.signals import Signal

Frequencies = Float[Array, "nodes"]


class GaussRule(NamedTuple):
    """A quadrature rule for the mean over DFT bins, exact for lags of `shifts` periods."""

    nodes: Frequencies
    weights: Float[Array, "nodes"]
    shifts: Array
    nyquist: Float[Array, ""]  # the share of the bin at -1/2, which only an even length has


def rule(length: int, reach: int) -> GaussRule:
    """The Gauss rule for the uniform measure on `fftfreq(length)`, for lags up to `reach`."""
    reach = min(reach, length - 1)
    phase = 2 * math.pi * (reach + 1)  # of the fastest oscillation, from mid-band to an edge
    # exp(jφx) on [-1, 1] has degree φ, plus a transition of width φ^⅓; n nodes reach degree 2n.
    size = min(length, math.ceil(phase / 2 + 5 * phase ** (1 / 3)) + 2)
    places, weights = gauss(length, size)
    nodes, nyquist = (places - length // 2) / length, (1 - length % 2) / length
    return GaussRule(*jax.device_put((nodes, weights, np.arange(-reach, reach + 1), nyquist)))


def _blocks(
    signal: Signal,
    geometry: Geometry,
    shifts: Array,
    left: Frequencies,
    right: Frequencies,
    weights: Complex[Array, "nodes shifts"],
) -> Blocks:
    """Weighted transforms of the channels' cross-correlation, aligned at `left` and `right`."""
    offsets = geometry.grid
    apart = jnp.arange(1 - geometry.period, geometry.period)
    table = signal.autocorrelation(shifts[:, None] * geometry.period + apart[None])
    spectra = einsum("kt,td->kd", weights * phasor(-left[:, None] * shifts[None]), table)
    blocks = spectra[:, offsets[:, None] - offsets[None] + geometry.period - 1]
    ramp, other = Ideal().response(geometry, left).T, Ideal().response(geometry, right).T
    return ramp[:, :, None] * blocks * other.conj()[:, None, :]


def _ends(shifts: Array, apart: Frequencies) -> Complex[Array, "nodes shifts"]:
    """The correction for a record's ends: minus the products that only a periodic record has."""
    apart, shifts = (apart - jnp.round(apart))[:, None], shifts[None]
    dirichlet = abs(shifts) * jnp.sinc(apart * shifts) / jnp.sinc(apart)
    return -dirichlet * phasor(apart * (shifts + 1) / 2)


def mean(signal: Signal, geometry: Geometry, rule: GaussRule, length: Array) -> Covariance:
    """E R̂: the mean over the bins of each one's aligned covariance."""
    present = (1 - abs(rule.shifts) / length)[None]
    blocks = _blocks(signal, geometry, rule.shifts, rule.nodes, rule.nodes, present)
    return (rule.weights[:, None, None] * blocks).sum(0)


def covariance(pairing: Pairing, geometry: Geometry, rule: GaussRule, length: Array) -> Square:
    """One pairing's part of the covariance between the powers at the probes."""
    nodes, weights, shifts, nyquist = rule
    others = -nodes if pairing.mirrored else nodes

    def energy(left: Array, right: Array, terms: Array, weights: Array) -> Square:
        blocks = _blocks(pairing.signal, geometry, shifts, left, right, terms)
        return pairing.energy(blocks, weights)

    def ends(node: Array, weight: Array) -> Square:
        left = jnp.full_like(others, node)
        return energy(left, others, _ends(shifts, left - others), weight * weights)

    def same_bin(left: Array, right: Array, weight: Array) -> Square:
        """A bin with itself: the whole term, in place of the part that `ends` counts."""
        lost = -abs(shifts) / length
        terms = jnp.stack([1 + lost, lost])
        return energy(jnp.full(2, left), jnp.full(2, right), terms, weight * jnp.array([1, -1]))

    diagonal = (nodes, nodes, weights)
    if pairing.mirrored:  # the bin at -1/2 is its own mirror, but aligned as if it were at +1/2
        extra = ([-0.5, -0.5], [0.5, -0.5], [nyquist, -nyquist])
        diagonal = tuple(jnp.append(a, jnp.array(b)) for a, b in zip(diagonal, extra, strict=True))  # type: ignore[assignment]
    return (summed(same_bin, *diagonal) + summed(ends, nodes, weights) / length) / length
