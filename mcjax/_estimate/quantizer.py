"""Measuring a quantiser from the samples that it gave.

Two tests guard the assumption of a Gaussian input. No eigenvalue of a corrected covariance may lie
below the distortion's power by more than chance allows. And a circular Gaussian input has a law for
the fourth moments: the correlation of the products I·Q in two channels is the real part of the
square of the channels' own correlation, exactly at one bit and roughly at more. For real samples
the squares take the place of I·Q, which leaves nothing to test at one bit.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Complex, DTypeLike, Float

from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._sampler import FEW_BITS, SIGNS_OF_A_MIXER, Channels, FrontEnd
from mcjax._support.checks import array_module, is_traced
from mcjax._support.messages import listed, warn
from mcjax._support.numerics import gram, like_rank
from mcjax._support.precision import complex_type
from mcjax._support.pytree import Pytree, static
from mcjax.exceptions import QuantizationWarning

_MOST_BITS = 8  # the work grows as the square of the number of levels
_FAINT = 0.27  # an output's power, in steps, when one sample in a hundred is beyond the first


class MeasuredQuantizer(Pytree):
    """Running statistics, which a stream keeps for `dequantize`.

    The extremes fix a uniform quantiser that is symmetric about zero, whatever the samples' units.
    The products test whether its input was Gaussian.
    """

    # Over the real and imaginary parts, the least: value, negated value, size and nonzero size
    extremes: Float[Array, "*batch channels 4"]
    # In steps, the sum of a part's mean over the channels: of its value, its square and its zeros
    sums: Float[Array, "*batch 3"]
    # In steps, the sum of z zᴴ, where z holds the samples, their squares or I times Q, and a one
    products: Complex[Array, "*batch 2*channels+1 2*channels+1"]
    most_levels: int = static()

    @classmethod
    def empty(cls, board: FrontEnd, batch: tuple[int, ...], dtype: DTypeLike) -> Self:
        bits = board.bits or FEW_BITS
        rows = 2 * board.channels + 1
        if not isinstance(bits, int) or bits > _MOST_BITS:
            raise ValueError(
                f"dequantize needs the same bits in every channel, up to {_MOST_BITS}, not {bits}. "
                "With more, the rounding is all but white, and is subtracted without it"
            )
        extremes = jnp.full((*batch, board.channels, 4), jnp.inf, dtype)
        products = jnp.zeros((*batch, rows, rows), complex_type(dtype))
        return cls(extremes, jnp.zeros((*batch, 3), dtype), products, 2**bits + 1)

    def add(self, block: Channels, length: Array | int) -> Self:
        """With the first `length` samples of `block`. The rest are zeros."""
        is_complex = jnp.iscomplexobj(block)
        counted = jnp.arange(block.shape[-1]) < length
        extremes = self.extremes
        for part in (block.real, block.imag) if is_complex else (block,):
            values = part, -part, abs(part), jnp.where(part == 0, jnp.inf, abs(part))
            least = [x.min(-1, initial=jnp.inf, where=like_rank(counted, x)) for x in values]
            extremes = jnp.minimum(extremes, jnp.stack(least, -1).astype(extremes.dtype))
        found = self._replace(extremes=extremes)
        y = jax.lax.stop_gradient(block / found.step()[..., None])
        ones = jnp.broadcast_to(counted, y[..., :1, :].shape)
        z = jnp.concatenate([y, 2 * y.real * y.imag if is_complex else y**2, ones], axis=-2)
        parts = jnp.concatenate([y.real, y.imag], axis=-2) if is_complex else y
        terms = jnp.stack([parts, parts**2, (parts == 0) & ones], axis=-1).mean(-3).sum(-2)
        products = self.products + gram(z).astype(self.products.dtype)
        return found._replace(sums=self.sums + terms.astype(self.sums.dtype), products=products)

    @property
    def count(self) -> Float[Array, "*batch"]:
        """The samples so far in each channel."""
        return self.products[..., -1, -1].real

    @property
    def reach(self) -> int:
        """How many times its range the thresholds cover when the input is not clipped.

        Three holds a Gaussian as strong as any sine. With many bits that would cost too much.
        """
        return 3 if self.most_levels <= 2**FEW_BITS + 1 else 1

    def step(self) -> Float[Array, "*batch channels"]:
        """The innermost level is half a step from zero, unless zero is a level."""
        has_zero = self.extremes[..., 2].min(-1, keepdims=True) == 0
        return self.extremes[..., 3] * jnp.where(has_zero, 1, 2)

    def _extent(self) -> Float[Array, "*batch 2"]:
        """How many steps the samples go below zero, and above it."""
        return -jax.lax.stop_gradient(self.extremes[..., :2] / self.step()[..., None]).min(-2)

    def levels(self) -> Float[Array, "*batch"]:
        return jnp.round(2 * self._extent().max(-1)) + 1

    def is_valid(self) -> Bool[Array, "*batch"]:
        extent = self._extent()
        levels = self.levels()
        is_uniform = abs(2 * extent.max(-1) + 1 - levels) < 0.01
        count = self.count
        mean, power, zeros = jnp.moveaxis(self.sums / count[..., None], -1, 0)
        # The samples may stop short on one side by chance, unless many are expected beyond.
        short, long = extent.min(-1), extent.max(-1)
        expected = count * ndtr(-(short + 0.5 + abs(mean)) / jnp.sqrt(power - mean**2))
        is_centred = (short > long - 0.5) | ((short > 0.55 * long) & (expected < 10))
        has_stray_zeros = (zeros > 0) & (zeros < 0.3 / levels)
        return is_uniform & is_centred & ~has_stray_zeros & (levels <= self.most_levels)

    def thresholds(self, clips: ArrayLike = True) -> Float[Array, "thresholds"]:
        """One record's, in steps. NaN fills the places that are not used.

        Unless it `clips`, they go on far beyond the samples.
        """
        levels = self.levels() * jnp.where(clips, 1, self.reach)
        index = jnp.arange(1, self.reach * self.most_levels, dtype=self.extremes.dtype)
        return jnp.where(index < levels, index - levels / 2, jnp.nan)

    def check(self, bins: BinCovariances, board: FrontEnd) -> None:
        """Raise if there is no such quantiser, and warn if undoing it cannot be trusted."""
        if is_traced((self, bins)):
            return
        if not np.all(self.is_valid()):
            raise ValueError(
                f"dequantize needs samples on 2 to {self.most_levels - 1} evenly spaced levels, as "
                "many below zero as above. Add 0.5 to two's-complement codes, subtract any other "
                "offset, replace any stray zeros, for more levels pass a Hardware with its bits, "
                "or pass dequantize=False"
            )
        signs = np.asarray(self.levels()) == 2
        if signs.any() and board.mixes:
            raise ValueError(SIGNS_OF_A_MIXER)
        has_more = board.bits not in (None, 1) or not signs.all()
        if signs.any() and (has_more or "noise" in board.flaws):
            warn(
                QuantizationWarning,
                "a record holds only signs, so its scale is lost, and any noise of the board's "
                "stays in its spectrum: use more bits, with a full_scale that reaches them",
            )
        powers = np.einsum("...aa->...a", np.asarray(self.products).real)[..., : board.channels]
        if board.mixes:
            _check_filled(powers / np.asarray(self.count)[..., None], bool(bins.real))
        elif (powers.max(-1) > 2.5 * powers.min(-1)).any():
            warn(
                QuantizationWarning,
                "dequantize assumes that the channels fill their quantisers alike, and these do "
                "not, so weak bins may be wrong: set each full_scale in proportion to its gain",
            )
        # In units of the distortion, no direction can be weaker than one, but for chance.
        weakest = np.linalg.eigvalsh(np.asarray(bins.covariances)).min((-2, -1))
        negative = weakest < np.maximum(1 - 1.5 * np.sqrt(board.channels / bins.count), 0) ** 2
        gap = np.sqrt((self.gaps(bool(bins.real)) ** 2).mean((-2, -1)))
        chance = np.asarray(self.count) ** -0.5
        # The law is exact for complex signs, and real ones have no squares to test. With more bits
        # it is approximate, and matters less where the floor stands above the distortion.
        loose = ((0.06 if bins.real else 0.015) + 3 * chance) * np.maximum(weakest / 2, 1)
        allowed = np.where(signs, np.inf if bins.real else 0.003 + 2.2 * chance, loose)
        if (negative | (gap > allowed)).any():
            warn(
                QuantizationWarning,
                "the quantiser's input is not Gaussian about zero, as when a tone, a carrier, a "
                "burst or a dc holds much of the power, so dequantize may be wrong by several dB: "
                "use more bits",
            )

    def gaps(self, real: ArrayLike) -> Float[Array, "*batch channels channels"]:
        """How far the fourth moments of each pair of channels are from a quantised Gaussian's."""
        xp = array_module(self.products, real)
        products = xp.asarray(self.products, complex)
        channels = self.extremes.shape[-2]
        samples = products[..., -1:, -1:].real
        means = products[..., :-1, -1:] / samples
        covariance = products[..., :-1, :-1] / samples - means * means.conj().mT
        first, second = xp.split(xp.einsum("...aa->...a", covariance).real, 2, axis=-1)
        variances = xp.concatenate([first, xp.where(real, second, first**2)], axis=-1)
        sizes = xp.sqrt(xp.maximum(variances, 1e-9))
        correlation = covariance / sizes[..., :, None] / sizes[..., None, :]
        squares = correlation[..., :channels, :channels] ** 2
        return (correlation[..., channels:, channels:] - squares).real

    def kurtosis(self) -> Float[Array, ""]:
        """That of one real record, as a mean over its channels."""
        second, fourth = jnp.split(jnp.diagonal(self.products).real[:-1] / self.count, 2)
        return (fourth / second**2).mean()


def _check_filled(powers: Float[np.ndarray, "*batch channels"], real: bool) -> None:
    """Warn of a mixer's channel that seldom leaves its innermost levels. `powers` are in steps."""
    faint = np.nonzero(powers / (1 if real else 2) < _FAINT)[-1]
    if faint.size:
        warn(
            QuantizationWarning,
            f"channel {listed(np.unique(faint))} holds little but signs, so its power is lost and "
            "weak bins may be wrong: lower its full_scale, or use more bits",
        )
