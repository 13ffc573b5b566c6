"""Moments at infinite length, where only the random amplitudes of tones leave any covariance."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Complex

from mcjax._sampler import Geometry
from mcjax._solvers.base import Covariance
from mcjax._support.numerics import einsum, oscillation
from mcjax._theory.isserlis import Pairing, Square
from mcjax.delay import Delay
from mcjax.signals import Signal


def ideal_mean(signal: Signal, geometry: Geometry) -> Covariance:
    """The covariance of perfectly aligned channels (the paper's equation 1)."""
    vectors, shares = geometry.steering(), signal.psd(geometry.period) / geometry.period
    return einsum("ak,bk->ab", vectors * shares[None], vectors.conj())


def covariance(pairing: Pairing, geometry: Geometry, delay: Delay) -> Square:
    """One pairing's part of the covariance between the powers at the probes."""
    return among_lines(pairing, geometry, delay, lambda f: oscillation(f, geometry.grid[:, None]))


def among_lines(
    pairing: Pairing, geometry: Geometry, delay: Delay, phases_at: Callable[[Array], Array]
) -> Square:
    """The same, given what each channel makes of a unit tone at each line."""

    def beams(frequencies: Array) -> Complex[Array, "lines lines probes"]:
        position = frequencies * geometry.period
        phases = phases_at(frequencies)
        # A line on a boundary falls half to each side.
        aliases = position - jnp.floor(position + 0.5), position - jnp.ceil(position - 0.5)
        aligned = jnp.stack([phases * delay.response(geometry, alias) for alias in aliases])
        seen = einsum("sai,ak->sik", aligned, pairing.probes.conj())
        # Only lines that alias to one frequency never average apart.
        beat = position[:, None] - position[None]
        together = abs(beat - jnp.round(beat)) <= 4 * geometry.period * jnp.finfo(beat.dtype).eps
        return together[..., None] * einsum("sik,sjk->ijk", seen, seen.conj()) / 2

    return pairing.among_lines(beams)
