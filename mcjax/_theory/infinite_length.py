"""Moments at infinite length, where only the random amplitudes of tones leave any covariance."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from mcjax._numerics import einsum
from mcjax._theory.isserlis import Pairing, Square
from mcjax.delay import Delay
from mcjax.estimate.solvers.base import Covariance
from mcjax.pattern import Pattern, steering
from mcjax.signals import Signal
from mcjax.signals._tones import oscillation


def ideal_mean(signal: Signal, pattern: Pattern) -> Covariance:
    """The covariance of perfectly aligned channels (the paper's equation 1)."""
    vectors, shares = steering(pattern), signal.psd(pattern.period) / pattern.period
    return einsum("ak,bk->ab", vectors * shares[None], vectors.conj())


def covariance(pairing: Pairing, pattern: Pattern, delay: Delay) -> Square:
    """One pairing's part of the covariance between the powers at the probes."""

    def beams(frequencies: Array) -> Complex[Array, "lines lines probes"]:
        position = frequencies * pattern.period
        phases = oscillation(frequencies, pattern.offsets[:, None])
        # A line on a boundary falls half to each side.
        aliases = position - jnp.floor(position + 0.5), position - jnp.ceil(position - 0.5)
        aligned = jnp.stack([phases * delay.response(pattern, alias) for alias in aliases])
        seen = einsum("sai,ak->sik", aligned, pairing.probes.conj())
        # Only lines that alias to one frequency never average apart.
        beat = position[:, None] - position[None]
        together = abs(beat - jnp.round(beat)) <= 4 * pattern.period * jnp.finfo(beat.dtype).eps
        return together[..., None] * einsum("sik,sjk->ijk", seen, seen.conj()) / 2

    return pairing.among_lines(beams)
