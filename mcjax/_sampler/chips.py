"""A converter's chips: the matrix that they give, the way back, and hardening them into signs.

A waveform that holds chip c[m] from time m to m + 1 has a harmonic at −k / L that brings segment k
to baseband. Its coefficient is sinc(k / L) exp(jπk / L) Σ c[m] exp(2πj km / L) / L. Sub-band i of a
wide branch takes segment k through harmonic k − i.

`Mixer.trainable` cannot clip, as the optimiser is the user's. Its chips are tanh(βx), with each row
scaled to a fixed power before and after, and β = h / (1 − h) for the hardness h. So they are x
itself at h = 0, which lets training start from signs, and the signs of x at h = 1.

Here L is the period.
"""

from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mcjax._support.checks import array_module, is_traced
from mcjax._support.numerics import or_one

Chips = Float[Array, "branches period"]
_ROUNDING = 1e-5  # of the largest chip or entry; float32 leaves less
_SOFTEST = 1e-4  # a slope at which tanh is straight, to rounding


def chip_matrix(
    chips: Inexact[Array, "branches period"], segments: int
) -> Complex[Array, "branches*segments period"]:
    """The Fourier coefficient of each waveform that brings each segment to each of its channels."""
    period = chips.shape[1]
    targets = np.arange(segments) - segments // 2
    harmonics = _harmonics(period)[None] - targets[:, None]
    coefficients = array_module(chips).fft.ifft(chips)[:, harmonics % period]
    hold = _hold(harmonics, period).astype(coefficients.dtype)
    return (coefficients * hold[None]).reshape(-1, period)


def _harmonics(period: int) -> np.ndarray:
    return np.arange(period) - period // 2


def _hold(harmonics: np.ndarray, period: int) -> np.ndarray:
    """What holding each chip for one Nyquist sample does to these harmonics."""
    return np.sinc(harmonics / period) * np.exp(1j * np.pi * harmonics / period)


def chips_of(matrix: Complex[np.ndarray, "channels period"]) -> tuple[Chips, int]:
    """The real chips and the `segments` for which `chip_matrix` gives this one."""
    channels, period = matrix.shape
    coefficients = np.fft.ifftshift(matrix / _hold(_harmonics(period), period), axes=1)
    waveforms = cast(Chips, np.fft.fft(coefficients).real)
    for segments in (each for each in range(1, channels + 1) if channels % each == 0):
        chips = waveforms[segments // 2 :: segments]  # the channel about each filter's centre
        if abs(chip_matrix(chips, segments) - matrix).max() <= _ROUNDING * abs(matrix).max():
            is_whole = abs(chips - chips.round()).max() <= _ROUNDING * abs(chips).max()
            return chips.round() if is_whole else chips, segments
    raise ValueError(
        "no real chips give this mixer's matrix: make it with Mixer.from_chips, or use its matrix"
    )


def hardened(latent: Chips, hardness: Float[Array, ""]) -> Chips:
    """tanh(βx) for rows x of unit rms, at unit rms again. β is hardness / (1 - hardness), so that
    is x itself at a hardness of 0, and its signs at 1."""
    xp = array_module(latent, hardness)
    slope = xp.maximum(hardness / or_one(1 - hardness), _SOFTEST)
    soft = xp.tanh(slope * at_unit_rms(latent))
    signs = xp.sign(latent) + (latent == 0)
    return xp.where(hardness == 1, signs, soft / row_rms(soft))


def row_rms(rows: Inexact[Array, "rows n"]) -> Float[Array, "rows 1"]:
    """One for a row of zeros, so that it is a safe divisor."""
    return or_one((rows * rows.conj()).real.mean(1, keepdims=True)) ** 0.5


def at_unit_rms(rows: Inexact[Array, "rows n"]) -> Inexact[Array, "rows n"]:
    fixed = jax.lax.stop_gradient(rows) if is_traced(rows) else rows
    bounded = rows / or_one(abs(fixed).max(1, keepdims=True))  # so that no square can overflow
    return bounded / row_rms(bounded)
