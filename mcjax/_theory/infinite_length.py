"""Moments at infinite length, where only the random amplitudes of tones leave any covariance.

Every term of the covariance falls to zero, except those between lines whose frequencies differ by a
multiple of 1/L. They alias to one frequency in each channel, so their cross-power never averages
away.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler.delay import Delay, Ideal
from mcjax._support.numerics import einsum, or_one, squared
from mcjax._theory.cramer_rao import covariance_of
from mcjax._theory.isserlis import Pairing, Square, summed
from mcjax._theory.outputs import Cosets, Outputs

_FINE = 1023  # bins a segment, across each of which a wrongly assumed skew is taken as constant


def mean(source: Cosets) -> Covariance:
    """The covariance of perfectly aligned channels (the paper's equation 1)."""
    period = source.geometry.period
    return covariance_of(source.signal.psd(period) / period, source.geometry.steering())


def covariance(pairing: Pairing, delay: Delay) -> Square:
    """The covariance due to spectral lines, among which a board's dc counts."""
    geometry = pairing.source.geometry

    def cross_powers(frequencies: Array) -> Complex[Array, "lines lines probes"]:
        position = frequencies * geometry.period
        phases = pairing.source.line_phases(frequencies)
        # A line on a boundary falls half to each side.
        aliases = position - jnp.floor(position + 0.5), position - jnp.ceil(position - 0.5)
        aligned = jnp.stack([phases * delay.response(geometry, alias) for alias in aliases])
        seen = einsum("sai,ak->sik", aligned, pairing.probes.conj())
        # The cross-power of two lines averages to zero unless they alias to the same frequency.
        beat = position[:, None] - position[None]
        together = abs(beat - jnp.round(beat)) <= 4 * geometry.period * jnp.finfo(beat.dtype).eps
        return together[..., None] * einsum("sik,sjk->ijk", seen, seen.conj()) / 2

    frequencies, powers = pairing.source.lines()
    first = cross_powers(frequencies)
    second = cross_powers(-frequencies) if pairing.mirrored else first.conj()
    return einsum("ijk,ijm->km", first * jnp.outer(powers, powers)[..., None], second).real


def board_mean(outputs: Outputs, fine: int = _FINE, jitter: ArrayLike = 0.0) -> Covariance:
    """A board's E R̂ with the ideal delay, summed over `fine` bins per segment, an odd number."""
    period = outputs.geometry.period
    total = jnp.diag(outputs.noise) + 0j
    if outputs.dc is not None:
        total += jnp.outer(outputs.dc, outputs.dc.conj())
    if outputs.muted:
        return total
    psd = outputs.signal.psd(period * fine) / (period * fine)
    index = np.arange(len(psd) + 1) - len(psd) // 2
    # With an even period one bin straddles ±1/2. Split its power in proportion to its neighbours.
    low, high = psd[1], psd[-1]
    share = jnp.where(low + high > 0, high / or_one(low + high), 0.5)
    upper = 0.0 if period % 2 else psd[0] * share
    powers = jnp.append(psd.at[0].add(-upper), upper)
    aliases = ((index + fine // 2) % fine - fine // 2) / fine

    def term(frequencies: Array, aliases: Array, powers: Array) -> Covariance:
        seen = outputs.phases(frequencies) * Ideal().response(outputs.geometry, aliases)
        lost = powers * lost_to_jitter(jitter, frequencies)
        noise = jnp.diag(lost.sum() * squared(outputs.gain))
        return covariance_of(powers - lost, seen) + noise

    columns = jnp.asarray(index / len(psd)), jnp.asarray(aliases), powers
    body = summed(term, *(column[:-1].reshape(period, fine) for column in columns))
    return total + body + term(*(column[-1:] for column in columns))


def lost_to_jitter(jitter: ArrayLike, frequencies: Float[Array, "n"]) -> Float[Array, "n"]:
    """The share of each frequency's power that Gaussian jitter of this rms turns into noise."""
    return -jnp.expm1(-((2 * jnp.pi * jitter * frequencies) ** 2))
