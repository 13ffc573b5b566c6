"""Moments with the ideal delay for long records of `Bands` and `Tones`, whose memory is endless.

The mean is exact, and so is the covariance among tones. The rest of the covariance treats DFT bins
as independent, which errs by a fraction of order log(length) / length.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mcjax._numerics import einsum, phasor
from mcjax._pytree import Pytree, static
from mcjax.delay import Ideal
from mcjax.estimate.covariance import gram
from mcjax.estimate.solvers.base import Covariance
from mcjax.pattern import Pattern, steering
from mcjax.signals import Signal
from mcjax.signals.tones import oscillation
from mcjax.theory.pairing import Pairing, Square, summed

_FINEST = 2**21  # bins across the whole band


class Record(Pytree):
    """A length that fixes shapes."""

    length: int = static()


def mean(signal: Signal, pattern: Pattern, record: Record) -> Covariance:
    """E R̂: the autocorrelation, weighted by the periodic sinc that the DFT interpolates with."""
    period, offsets, length = pattern.period, pattern.offsets, record.length
    fraction = jnp.arange(period) / period
    width = min(2 * length, max(2**16 // period, 1))

    def term(first: Array) -> Complex[Array, "period"]:
        shift = first + jnp.arange(width)[:, None]
        time = (shift + fraction) / length
        sine = (1 - 2 * (shift % 2)) * jnp.sin(np.pi * fraction)
        inside = (abs(shift) < length) & (time != 0)
        kernel = jnp.where(
            inside, sine / (length * jnp.sin(np.pi * jnp.where(inside, time, 0.5))), 0
        )
        kernel = jnp.where(time == 0, 1, kernel) * phasor(time * (1 - length % 2) / 2)
        correlation = signal.autocorrelation(shift * period + jnp.arange(period))
        return ((1 - abs(shift) / length) * kernel * correlation).sum(0)

    table = summed(term, jnp.arange(1 - length, length, width))
    apart = offsets[:, None] - offsets
    return jnp.where(apart >= 0, table[abs(apart)], table[abs(apart)].conj())


def covariance(pairing: Pairing, pattern: Pattern, record: Record) -> Square:
    """One pairing's part of the covariance between the powers at the probes."""
    period, probes, length = pattern.period, pairing.probes, record.length
    frequencies, powers = pairing.signal.lines()
    total = jnp.zeros((probes.shape[1],) * 2)

    def products(frequencies: Array) -> Complex[Array, "lines channels lines channels"]:
        times = jnp.arange(length) * period + pattern.offsets[:, None]
        aligned = Ideal().align(oscillation(frequencies[:, None, None], times), pattern)
        return (gram(aligned.reshape(-1, length)) / length).reshape(aligned.shape[:2] * 2)

    def beams(frequencies: Array) -> Complex[Array, "lines lines probes"]:
        return (einsum("iajb,bk->ijak", products(frequencies), probes) * probes.conj()).sum(-2)

    tones = jnp.zeros((0, pattern.channels, pattern.channels))
    if len(frequencies):
        total += pairing.among_lines(beams)
        tones = (powers * jnp.diagonal(products(frequencies), 0, 0, 2)).transpose(2, 0, 1)

    noise = pairing.signal.only(lambda part: not len(part.lines()[0]))
    if noise is None:
        return total
    fine = min(length, _FINEST // period) | 1
    levels = within_segments(noise, period, fine) / period
    vectors = steering(pattern)
    place = jnp.round(frequencies * period * fine + fine // 2).astype(int) % fine

    def segment(vector: Array, level: Array) -> Square:
        shared = einsum("mk,k->m", levels, level) / fine
        partner = einsum("am,bm->ab", vectors * shared, vectors.conj())
        partner += 2 * (level[place, None, None] * tones).sum(0)
        return pairing.overlap(jnp.outer(vector, vector.conj())[None], partner[None])

    return total + summed(segment, vectors.T, levels) / length


def within_segments(signal: Signal, period: int, fine: int) -> Float[Array, "period fine"]:
    """The density in an odd number of equal parts of each segment."""
    shift = period // 2 * fine + fine // 2 - period * fine // 2
    return jnp.roll(signal.psd(period * fine), shift).reshape(period, fine)
