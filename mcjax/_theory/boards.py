"""The sums of `fir`, `ideal_long_memory` and `infinite_length`, for a board's `Outputs`.

Between its samples even white noise has endless memory, so these take time in proportion to the
length. See "Boards" in docs/derivations.md.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._sampler import Geometry
from mcjax._solvers.base import Covariance
from mcjax._support.numerics import einsum, or_one, squared
from mcjax._theory import fir, ideal_long_memory, infinite_length
from mcjax._theory.ideal_long_memory import Rule
from mcjax._theory.isserlis import Pairing, Square, summed
from mcjax._theory.outputs import Outputs
from mcjax.delay import Delay, Ideal

_FINE = 1023  # bins a segment, across each of which a wrongly assumed skew is taken as constant


def fir_mean(outputs: Outputs, geometry: Geometry, bank: fir.Bank, length: Array) -> Covariance:
    taps = bank.shape[-1]
    return fir.filtered_mean(outputs.table(jnp.arange(1 - taps, taps)), bank, length)


def fir_covariance(pairing: Pairing, geometry: Geometry, bank: fir.Bank, rows: Array) -> Square:
    """`rows` counts up to the length, which here fixes a shape."""
    taps, length = bank.shape[-1], len(rows)
    table = pairing.signal.table(jnp.arange(1 - taps, length))

    def samples(distance: Array) -> fir.Correlations:
        return jax.lax.dynamic_slice_in_dim(table, distance, 2 * taps - 1)

    half = fir.near_rows(pairing, samples, bank, float(length), length - taps + 1)
    return half + half.T


def ideal_mean(outputs: Outputs, geometry: Geometry, rule: Rule) -> Covariance:
    ramps = Ideal().response(geometry, jnp.fft.fftfreq(rule.length))

    def row(a: Array) -> Complex[Array, "channels"]:
        return (ramps[a][None] * _transforms(outputs, a, rule.length)[0] * ramps.conj()).mean(-1)

    return jax.lax.map(jax.checkpoint(row, prevent_cse=False), jnp.arange(geometry.channels))


def ideal_covariance(pairing: Pairing, geometry: Geometry, rule: Rule) -> Square:
    def row(a: Array) -> list[Complex[Array, "channels nodes"]]:
        return [part[:, rule.bins] for part in _transforms(pairing.signal, a, rule.length)]

    own, signed = jax.lax.map(jax.checkpoint(row, prevent_cse=False), jnp.arange(geometry.channels))
    return ideal_long_memory.over_bins(pairing, geometry, rule, own, signed)


def _transforms(outputs: Outputs, a: Array, length: int) -> tuple[Array, Array]:
    earlier, later = jnp.split(outputs.row(a, jnp.arange(-length, length)), 2, axis=-1)
    return ideal_long_memory.transforms(earlier, later)


def lost_to_jitter(jitter: ArrayLike, frequencies: Float[Array, "n"]) -> Float[Array, "n"]:
    """The share of each frequency's power that Gaussian jitter of this rms turns into noise."""
    return -jnp.expm1(-((2 * jnp.pi * jitter * frequencies) ** 2))


def limit_mean(
    outputs: Outputs, geometry: Geometry, fine: int = _FINE, jitter: ArrayLike = 0.0
) -> Covariance:
    """E R̂ with the ideal delay at infinite length, from `fine` bins a segment, an odd number.

    Jitter turns a share of each frequency's power into noise that no two samples have in common.
    """
    period = geometry.period
    total = jnp.diag(outputs.noise) + 0j
    if outputs.dc is not None:
        total += jnp.outer(outputs.dc, outputs.dc.conj())
    if outputs.signal is None:
        return total
    psd = outputs.signal.psd(period * fine) / (period * fine)
    index = np.arange(len(psd) + 1) - len(psd) // 2
    # An even number has a bin astride ±1/2, which its neighbours share out between the two ends.
    low, high = psd[1], psd[-1]
    upper = (period % 2 == 0) * psd[0] * jnp.where(low + high > 0, high / or_one(low + high), 0.5)
    powers = jnp.append(psd.at[0].add(-upper), upper)
    aliases = ((index + fine // 2) % fine - fine // 2) / fine

    def term(frequencies: Array, aliases: Array, powers: Array) -> Covariance:
        seen = outputs.phases(frequencies) * Ideal().response(geometry, aliases)
        lost = powers * lost_to_jitter(jitter, frequencies)
        noise = jnp.diag(lost.sum() * squared(outputs.gain))
        return einsum("ak,bk->ab", seen * (powers - lost)[None], seen.conj()) + noise

    columns = jnp.asarray(index / len(psd)), jnp.asarray(aliases), powers
    body = summed(term, *(column[:-1].reshape(period, fine) for column in columns))
    return total + body + term(*(column[-1:] for column in columns))


def limit_covariance(pairing: Pairing, geometry: Geometry, delay: Delay) -> Square:
    return infinite_length.among_lines(pairing, geometry, delay, pairing.signal.line_phases)
