"""Telling the channels' dc from tones.

A tone at k fs/L is constant in each channel, with the values of column k of A. A board's dc has no
such shape. The channels' means are whitened by their sampling covariance, and up to three columns
are fitted by orthogonal least squares, after the common part. If n tones leave the share r of the
squared length, with d degrees of freedom to spare, then shapeless dc would do as well with a chance
of about C(L − 1, n) r^(d/2). Strong aliases drown the dc in some directions, so d counts only the
others, by Satterthwaite's formula. The same chance is found without whitening, where d counts them
all, and the smaller is used. A second fit is not whitened at all. It finds a single tone within a
strong band, and counts only if the tone is beyond that band's sampling error.

Tones are accepted if that chance is under 10⁻⁴, or under 0.01 for one tone that leaves only noise.
They stay in the signal. If the whitened fit found them, calibration leaves out the three bins
around them, where a slow drift would pass for any error.

Otherwise the call says that it cannot tell in four cases:

- One tone leaves only noise.
- One tone's chance is under 0.02.
- One tone leaves under a quarter of the means' uneven part, as any of twice the dc's size does.
- The channels are so few that a tone of twice the dc's size would have a chance over 0.02. That is
  so for 5 complex channels of 13, and for 8 real ones.

It says nothing if every record is a sine and the dc is under a tenth of its rms. That is a test of
a converter, and the dc is the converter's.

Here L is the period.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler import Geometry
from mcjax._support import linalg
from mcjax._support.numerics import chi_squared_limit, einsum, gram, or_one, squared
from mcjax._support.precision import complex_type

PerChannel = Complex[Array, "channels"]
Fits = Complex[Array, "2 tones+1 channels"]  # see `_two_fits`

DC_DEVIATIONS = 3.1  # the level, in normal deviations, at which a dc is significant
_MOST_TONES = 3
_WHITE, _PLAIN = range(2)  # the rows of `Fits`
_SHAPE_ERROR = 3e-3  # the relative error of a tone's shape, from the board and from its drift
# How seldom shapeless dc may look as much like tones: like one that leaves only noise, or otherwise
_UNLIKELY, _VERY_UNLIKELY = 0.01, 1e-4
_SUSPICIOUS = 0.02  # the same, for a tone that cannot be ruled out
# Nor can one that leaves under this share of the uneven means, as any of twice the dc's size does.
_MOSTLY_TONE = 1 / 4
# Nor can any, with so few channels that such a tone would seldom be suspicious by its shape.
_BESIDE_A_LARGE_TONE = 1 / 5  # the share that it leaves on average


class DcTones(NamedTuple):
    found: Bool[Array, ""]  # whether the means hold tones
    possible: Bool[Array, ""]  # whether a tone might explain them, or most of them
    frequency: Float[Array, ""]  # of the likeliest, in cycles per Nyquist sample
    rest: PerChannel  # the means less those tones and their common part; zero if that is only noise
    prominent: Bool[Array, ""]  # whether they were found above the strong aliases too


def dc_tones(
    means: PerChannel, covariance: Covariance, gain: Array, geometry: Geometry, real: ArrayLike
) -> DcTones:
    """Fit tones to the means by orthogonal least squares. `covariance` is the means' own."""
    # How a tone at each segment's centre reaches the channels, in the order of a DFT
    responses = geometry.responses(complex_type(means.dtype))
    waves = jnp.fft.ifftshift(responses[:, : geometry.period], axes=1)
    channels, period = waves.shape
    dtype = means.real.dtype
    frequencies = jnp.asarray(np.fft.fftfreq(period), dtype)
    real = jnp.asarray(real, dtype)
    size = or_one(jnp.sqrt(squared(means).mean() + jnp.diagonal(covariance).real.mean()))
    means, covariance = means / size, covariance / size / size
    at_zero = waves[:, 0]
    common = (at_zero.conj() * means).sum() / or_one(abs((gain * squared(at_zero)).sum()))
    uneven = squared(means - gain * at_zero * common).mean()
    least = _SHAPE_ERROR**2 * uneven + 4 * channels * jnp.finfo(dtype).eps
    factor = linalg.cholesky(covariance + least * jnp.eye(channels, dtype=dtype))
    # A real tone has a second column, for its negative frequency.
    columns = gain[:, None] * jnp.hstack([waves, real * waves.conj()])
    residuals, chosen = _two_fits(means, columns, factor)

    tones = np.arange(_MOST_TONES + 1)[None]
    white = linalg.solve_lower(factor, residuals.reshape(-1, channels).T)
    left = (2 - real) * squared(white).sum(0).reshape(2, -1)  # χ², with each number of tones
    freedom = (2 - real) * (channels - 1) - 2 * tones.astype(dtype)
    only_noise = (left < chi_squared_limit(jnp.maximum(freedom, 1), DC_DEVIATIONS)) | (freedom < 1)
    ways = np.array([[math.comb(period - 1, n) for n in tones[0]]], dtype) / (1 + real) ** tones
    spare = freedom - (2 - real) * (channels - _dimensions(factor, left[_WHITE, 0] / (2 - real)))
    chance = jnp.where(spare >= 1, ways * (left / or_one(left[_WHITE, 0])) ** (spare / 2), 1)
    # Unwhitened, dc fills every dimension. That tells more if it stands above the strong aliases.
    unexplained = squared(residuals).mean(-1) / uneven
    chance = jnp.fmin(chance, ways * unexplained ** (jnp.maximum(freedom, 0) / 2))
    # A strong alias's own mean has a tone's shape too, and only the whitened fit discounts it.
    # So the plain fit counts only with one tone, which must be beyond that.
    stands_out = _stands_out(residuals[_PLAIN, 0] - residuals[_PLAIN, 1], covariance, real)
    chance = chance.at[_PLAIN].set(jnp.where(stands_out & (tones[0] == 1), chance[_PLAIN], 1))

    odds = chance / jnp.where(only_noise & (tones == 1), _UNLIKELY, _VERY_UNLIKELY)
    odds = odds.at[:, 0].set(jnp.inf)
    best = jnp.unravel_index(odds.argmin(), odds.shape)
    has_dc = ~only_noise[_WHITE, 0]
    found = has_dc & (odds[best] < 1)
    mostly_tone = stands_out & (unexplained[_PLAIN, 1] < _MOSTLY_TONE)
    possible = only_noise[_WHITE, 1] | (chance[_WHITE, 1] < _SUSPICIOUS) | mostly_tone
    possible |= ways[0, 1] * _BESIDE_A_LARGE_TONE ** (freedom[0, 1] / 2) > _SUSPICIOUS
    frequency = frequencies[chosen[jnp.where(mostly_tone & ~found, _PLAIN, best[0]), 1]]
    return DcTones(
        found=found,
        possible=has_dc & possible,
        frequency=jnp.where(real > 0, abs(frequency), frequency),
        rest=jnp.where(only_noise[best], 0, size * residuals[best]),
        prominent=found & (odds[_WHITE].min() < 1),
    )


def _two_fits(
    means: PerChannel, columns: Complex[Array, "channels 2*period"], factor: Covariance
) -> tuple[Fits, Array]:
    """The residuals and the tones' indices, of a fit that is whitened and one that is not."""

    def fit(factor: Covariance) -> tuple[Array, Array]:
        white = linalg.solve_lower(factor, jnp.column_stack([means, columns]))
        first, second = jnp.split(_unit(white[:, 1:], 0), 2, axis=1)
        residuals, chosen = _greedy_fits(white[:, 0], first, second)
        return einsum("ab,tb->ta", factor, residuals), chosen

    return jax.vmap(fit)(jnp.stack([factor, jnp.eye(len(factor), dtype=factor.dtype)]))


def _stands_out(tone: PerChannel, covariance: Covariance, real: Array) -> Bool[Array, ""]:
    """Whether a tone is beyond the means' sampling error in its own direction."""
    error = einsum("a,ab,b->", tone.conj(), covariance, tone).real
    return (2 - real) * squared(tone).sum() ** 2 > chi_squared_limit(2, DC_DEVIATIONS) * error


def _dimensions(factor: Complex[Array, "channels channels"], size: Array) -> Float[Array, ""]:
    """Satterthwaite's dimensions of shapeless dc, once whitened to this squared length."""
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    precision = gram(linalg.solve_lower(factor, identity))
    spread = identity + jnp.maximum(size - len(factor), 0) * precision / jnp.trace(precision).real
    return jnp.trace(spread).real ** 2 / squared(spread).sum()


def _greedy_fits(
    target: PerChannel, first: Complex[Array, "channels period"], second: Array
) -> tuple[Complex[Array, "tones+1 channels"], Array]:
    """The residual after the pair of columns at index 0, and after each best further pair."""
    small = float(jnp.finfo(target.dtype).eps) ** 0.5

    def step(state: tuple[Array, ...], is_first: Array) -> tuple[tuple, tuple]:
        target, first, second = state
        one = _unit(first, small)
        other = _unit(second - one * (one.conj() * second).sum(0)[None], small)
        bases = jnp.stack([one, other])
        explained = squared(einsum("pak,a->pk", bases.conj(), target)).sum(0)
        best = jnp.where(is_first, 0, explained.argmax())
        basis = bases[:, :, best]
        identity = jnp.eye(len(target), dtype=target.dtype)
        projection = identity - einsum("pa,pb->ab", basis, basis.conj())
        state = jax.tree.map(lambda part: einsum("ab,b...->a...", projection, part), state)
        return state, (state[0], best)

    return jax.lax.scan(step, (target, first, second), np.arange(_MOST_TONES + 1) == 0)[1]


def _unit(columns: Complex[Array, "channels n"], small: float) -> Complex[Array, "channels n"]:
    """The columns at unit length, or zero where the squared length is `small` or less."""
    norms = squared(columns).sum(0)[None]
    return jnp.where(norms > small, columns / jnp.sqrt(or_one(norms)), 0)
