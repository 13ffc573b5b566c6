"""Undoing a quantiser's distortion, for a Gaussian input. See "Few bits" in docs/derivations.md."""

import math
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Complex, Float

from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._estimate.validate import FEW_BITS
from mcjax._sampler import Channels, FrontEnd
from mcjax._support.batching import map_batch
from mcjax._support.checks import is_traced, nan_unless
from mcjax._support.messages import warn
from mcjax._support.numerics import gram, like_rank, one_with_nan_derivative, or_one
from mcjax._support.precision import complex_type, in_precision
from mcjax._support.pytree import Pytree, static
from mcjax.exceptions import QuantizationWarning

_MOST_BITS = 8  # the work grows as the square of the number of levels
_NODES = 512  # of the quantiser's correlation curve


class MeasuredQuantizer(Pytree):
    """Running statistics, which a stream keeps for `dequantize`.

    The extremes fix a uniform quantiser that is symmetric about zero, whatever the samples' units.
    The products test whether its input was Gaussian. See "Few bits" in docs/derivations.md.
    """

    # Over the real and imaginary parts, the least: value, negated value, size and nonzero size
    extremes: Float[Array, "*batch channels 4"]
    # In steps, the sum of a part's mean over the channels: of its value, its square and its zeros
    sums: Float[Array, "*batch 3"]
    # In steps, the sum of z zᴴ, where z holds the samples, their squares or I times Q, and a one
    products: Complex[Array, "*batch 2*channels+1 2*channels+1"]
    most_levels: int = static()

    @classmethod
    def empty(cls, board: FrontEnd, batch: tuple[int, ...], dtype: Any) -> Self:
        bits, rows = board.bits or FEW_BITS, 2 * board.channels + 1
        if not isinstance(bits, int) or bits > _MOST_BITS:
            raise ValueError(
                f"dequantize needs the same bits in every channel, up to {_MOST_BITS}, not {bits}. "
                "With more, the rounding is all but white: describe it as Hardware(noise=...)"
            )
        extremes = jnp.full((*batch, board.channels, 4), jnp.inf, dtype)
        products = jnp.zeros((*batch, rows, rows), complex_type(dtype))
        return cls(extremes, jnp.zeros((*batch, 3), dtype), products, 2**bits + 1)

    def add(self, block: Channels, length: Any) -> Self:
        """With the first `length` samples of `block`. The rest are zeros."""
        is_complex, counted = jnp.iscomplexobj(block), jnp.arange(block.shape[-1]) < length
        extremes = self.extremes
        for part in (block.real, block.imag)[: 1 + is_complex]:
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
        extent, levels = self._extent(), self.levels()
        is_uniform = abs(2 * extent.max(-1) + 1 - levels) < 0.01
        count = self.products[..., -1, -1].real
        mean, power, zeros = jnp.moveaxis(self.sums / count[..., None], -1, 0)
        # The samples may stop short on one side by chance, unless many are expected beyond.
        short, long = extent.min(-1), extent.max(-1)
        expected = count * ndtr(-(short + 0.5 + abs(mean)) / jnp.sqrt(power - mean**2))
        is_centred = (short > long - 0.5) | ((short > 0.55 * long) & (expected < 10))
        has_stray_zeros = (zeros > 0) & (zeros < 0.3 / levels)
        return is_uniform & is_centred & ~has_stray_zeros & (levels <= self.most_levels)

    def thresholds(self) -> Float[Array, "most_levels-1"]:
        """One record's, in steps. NaN fills the places that are not used."""
        index = jnp.arange(1, self.most_levels, dtype=self.extremes.dtype)
        return jnp.where(index < self.levels(), index - self.levels() / 2, jnp.nan)

    def check(self, bins: BinCovariances, board: FrontEnd) -> None:
        """Raise if there is no such quantiser, and warn if undoing it cannot be trusted."""
        if is_traced((self, bins)):
            return
        if not np.all(self.is_valid()):
            raise ValueError(
                f"dequantize needs samples on 2 to {self.most_levels - 1} evenly spaced levels, as "
                "many below zero as above. Add 0.5 to two's-complement codes, subtract any other "
                "offset, replace any stray zeros, or for more levels pass a Hardware with its bits"
            )
        signs = np.asarray(self.levels()) == 2
        has_more = board.bits not in (None, 1) or not signs.all()
        if signs.any() and (has_more or "noise" in board.flaws):
            warn(
                QuantizationWarning,
                "a record holds only signs, so its scale is lost, and any noise of the board's "
                "stays in its spectrum: use more bits, with a full_scale that reaches them",
            )
        powers = np.einsum("...aa->...a", np.asarray(self.products).real)[..., : board.channels]
        if (powers.max(-1) > 2.5 * powers.min(-1)).any():
            warn(
                QuantizationWarning,
                "dequantize assumes that the channels fill their quantisers alike, and these do "
                "not, so weak bins may be wrong: set each full_scale in proportion to its gain",
            )
        # In units of the distortion, no direction can be weaker than one, but for chance.
        weakest = np.linalg.eigvalsh(np.asarray(bins.covariances)).min((-2, -1))
        negative = weakest < np.maximum(1 - 1.5 * np.sqrt(board.channels / bins.count), 0) ** 2
        gap, chance = self._departure(bool(bins.real))
        # The law is exact for complex signs, and real ones have no squares to test. With more bits
        # it is approximate, and matters less where the floor stands above the distortion.
        loose = ((0.06 if bins.real else 0.015) + 3 * chance) * np.maximum(weakest / 2, 1)
        allowed = np.where(signs, np.inf if bins.real else 0.003 + 2.2 * chance, loose)
        if (negative | (gap > allowed)).any():
            warn(
                QuantizationWarning,
                "the quantiser's input is not Gaussian, as when a tone, a carrier or a burst holds "
                "much of the power, so dequantize may be wrong by several dB: use more bits",
            )

    def _departure(self, real: bool) -> tuple[Float[np.ndarray, "*batch"], ...]:
        """How far the fourth moments are from a quantised Gaussian's, and their standard error."""
        products, channels = np.asarray(self.products, complex), self.extremes.shape[-2]
        samples = products[..., -1:, -1:].real
        means = products[..., :-1, -1:] / samples
        covariance = products[..., :-1, :-1] / samples - means * means.conj().mT
        variances = np.einsum("...aa->...a", covariance).real.copy()
        if not real:
            variances[..., channels:] = variances[..., :channels] ** 2
        sizes = np.sqrt(np.maximum(variances, 1e-9))
        correlation = covariance / sizes[..., :, None] / sizes[..., None, :]
        gaps = correlation[..., channels:, channels:] - correlation[..., :channels, :channels] ** 2
        return np.sqrt((gaps.real**2).mean((-2, -1))), samples[..., 0, 0] ** -0.5


def dequantized(
    parts: Complex[Array, "*batch groups 2*span rows rows"],
    quantizer: MeasuredQuantizer,
    weights: Float[Array, "channels span"],
    board: FrontEnd,
    real: Bool[Array, ""],
) -> tuple[Complex[Array, "*batch groups span rows rows"], Float[Array, "*batch"]]:
    """From the mean products of frames padded with zeros, to those of the quantiser's input.

    They include a white noise as strong as the distortion, since they scatter as if it were still
    there. They are in units of its power, which comes second. `weights` is the window.
    """
    one = partial(_one_record, weights, in_precision(board, weights.dtype), real)
    memory = (
        4 * parts.dtype.itemsize * (math.prod(parts.shape[-4:]) + _NODES * quantizer.most_levels)
    )
    return map_batch(one, parts.shape[:-4], parts, quantizer, memory=memory)


def _one_record(
    weights: Array, board: FrontEnd, real: Array, parts: Array, quantizer: MeasuredQuantizer
) -> tuple[Array, Array]:
    # A board's dc is in the input's units, so what is taken out is each channel's own mean.
    products = parts.sum(0)
    means = jnp.where(jnp.any(board.dc != 0), products[:, :-1, -1], 0)
    covariances = products[:, :-1, :-1] - means[:, :, None] * means[:, None].conj()

    spectra = jnp.fft.fft(weights, len(products)).T
    overlaps = jnp.fft.ifft(spectra[:, :, None] * spectra[:, None].conj(), axis=0).real
    energy, seen = jnp.diagonal(overlaps[0]), abs(overlaps) > 1e-4
    lags = jnp.where(seen, jnp.fft.ifft(covariances, axis=0) / jnp.where(seen, overlaps, 1), 0)
    rms = jnp.sqrt(jnp.diagonal(lags[0]).real)

    step, thresholds = _step(quantizer, board), quantizer.thresholds()
    per_part = jnp.where(real, 1, 0.5**0.5) / step
    deviation = _deviation((rms * per_part) ** 2, thresholds)
    quantised, original = _correlation_curve(thresholds, deviation.mean())

    def undo(part: Array) -> Array:
        size = jnp.interp(abs(part), quantised, original)
        return jnp.where(part < 0, -size, size)

    lags /= jnp.outer(rms, rms)[None]
    lags = jax.lax.complex(undo(lags.real), undo(lags.imag))
    lags = lags.at[0].set(jnp.where(np.eye(len(rms), dtype=bool), 1, lags[0]))
    corrected = jnp.fft.fft(lags * overlaps, axis=0)[::2]

    # All channels see one power, and their mean is far surer than each one's own estimate of it.
    # Two levels keep only the sign, so the samples' own power then stands in.
    scaled = quantizer.levels() > 2
    noise = jnp.where(scaled, board.noise / abs(board.gain) ** 2, 0)
    powers = jnp.where(scaled, (deviation / per_part / abs(board.gain)) ** 2, rms**2)
    amplitude = jnp.sqrt(jnp.maximum((powers - noise).mean(), 0) + noise)
    expansion = original[1] / quantised[1]  # one over the share of the output that is linear
    unit = (jnp.maximum(expansion - 1, 1e-6) * amplitude**2 + noise).mean()
    factors = amplitude * (abs(board.gain) / board.gain) / jnp.sqrt(unit)
    corrected *= jnp.outer(factors, factors.conj())[None]
    corrected += jnp.diag(energy * (1 - noise / unit))[None]

    # The means and the groups' scatter need only the linear part of the correction.
    linear = jnp.append(factors * jnp.sqrt(expansion) / rms, 1)
    parts = parts[:, ::2] * jnp.outer(linear, linear.conj())[None, None]
    found = parts.sum(0).at[:, :-1, :-1].set(corrected)
    found = found.at[:, :-1, -1].add(-means[::2] * linear[None, :-1])
    found = found.at[:, -1, :-1].set(found[:, :-1, -1].conj())
    parts += parts[..., -1:, -1:].real * (found - parts.sum(0))[None]
    return nan_unless(quantizer.is_valid(), parts), unit


def _step(quantizer: MeasuredQuantizer, board: FrontEnd) -> Float[Array, "channels"]:
    """Each channel's step. The samples show its size, but only a board can give its derivative."""
    step = jax.lax.stop_gradient(measured := quantizer.step())
    if board.bits is None:
        return step * one_with_nan_derivative(measured, True)
    return step * board.full_scale / jax.lax.stop_gradient(board.full_scale)


def _deviation(
    power: Float[Array, "channels"], thresholds: Float[Array, "thresholds"]
) -> Float[Array, "channels"]:
    """That of the Gaussian input which gives each output `power`. All are in steps."""
    distances = jnp.nan_to_num(abs(thresholds))

    def output(deviation: Array) -> Array:
        beyond = ndtr(-distances[None] / deviation[:, None])
        return (thresholds == 0).any() / 4 + (2 * distances[None] * beyond).sum(-1)

    trials = jnp.geomspace(0.15, 10 * len(thresholds), _NODES, dtype=power.dtype)
    near = jax.lax.stop_gradient(jnp.interp(power, output(trials), trials))
    # One step of Newton's method makes it exact, and gives it its derivative.
    found, slope = jax.jvp(output, (near,), (jnp.ones_like(near),))
    return near + jnp.clip((power - found) / or_one(slope), -near / 50, near / 50)


def _correlation_curve(thresholds: Float[Array, "thresholds"], rms: Array) -> tuple[Array, Array]:
    """The output's correlation coefficient at each of some of the input's, from 0 to 1.

    By Price's theorem its slope is the input's joint density, summed over all pairs of thresholds.
    In the angle whose sine is the correlation, that is smooth.
    """
    edges = jnp.linspace(0, np.pi / 2, _NODES + 1, dtype=thresholds.dtype)
    angles = (edges[1:] + edges[:-1])[:, None] / 2
    used, thresholds = ~jnp.isnan(thresholds), jnp.nan_to_num(thresholds)[None] / rms

    def with_each(one: Array) -> Array:
        apart = (thresholds - one) / jnp.cos(angles)
        density = jnp.exp(-(apart**2) / 2 - thresholds * one / (1 + jnp.sin(angles)))
        return density.sum(-1, where=used[None])

    slopes = jax.lax.map(with_each, thresholds[0]).sum(0, where=used[:, None])
    curve = jnp.cumulative_sum(slopes, include_initial=True)
    return curve / curve[-1], jnp.sin(edges)
