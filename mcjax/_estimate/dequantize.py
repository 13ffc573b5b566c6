"""Undoing a quantiser's distortion, for a Gaussian input.

A quantiser has no memory, so it changes the correlation at each lag on its own. For a Gaussian
input of correlation ρ, Price's theorem (IRE Trans. Inf. Theory 4, 1958) gives the slope of the
output's correlation as the input's joint density, summed over all pairs of thresholds. With
ρ = sin θ that slope is smooth, and the midpoint rule integrates it. At one bit the result is the
arcsine law. Each channel's input deviation follows from its output's power. All channels see one
signal, so they then share the mean of those powers, and one curve.

Frames are padded to twice their length, so that the inverse DFT of each pair of channels' mean
products gives their correlation at every lag, times the window's own. That is divided out, the
curve is inverted for the real and imaginary parts apart, and the window goes back in. Working on
pairs of channels, before the solver, lets every solver and every skew through unchanged.

The corrected covariances still scatter as if the distortion were there. So a white noise of the
distortion's power is added to them, and the solver is told of it as the channels' own noise. The
likelihood, the error bars and the misfit then allow for it.

With a known dc, each channel's mean is taken out before the curve. What the dc does not explain of
it is put back afterwards, since a tone at a multiple of fs/L is such a mean.

A tone or a carrier fills the outermost levels without being clipped, and a Gaussian curve would
double its power. So if the fourth moments fall over 12% short of a Gaussian's, the thresholds are
continued to three times their range. That leaves only the rounding to undo.

Here L is the period.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Complex, Float

from mcjax._estimate.quantizer import MeasuredQuantizer
from mcjax._estimate.trend import part_along
from mcjax._sampler import FrontEnd
from mcjax._support.batching import map_batch
from mcjax._support.checks import nan_unless
from mcjax._support.numerics import one_with_nan_derivative, or_one
from mcjax._support.precision import in_precision

_NODES = 512  # of the quantiser's correlation curve
_FLAT = 0.12  # a share by which fourth moments fall short, as when a tone has half the power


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
    quantizer = in_precision(quantizer, weights.dtype)
    curve = _NODES * quantizer.most_levels * quantizer.reach
    entries = math.prod(parts.shape[-4:]) + curve * (board.channels if board.mixes else 1)
    return map_batch(
        one, parts.shape[:-4], parts, quantizer, memory=4 * parts.dtype.itemsize * entries
    )


def _one_record(
    weights: Array, board: FrontEnd, real: Array, parts: Array, quantizer: MeasuredQuantizer
) -> tuple[Array, Array]:
    """Take the products back to lags, undo the quantiser's curve at each, and transform again."""
    # The curve is for an input of zero mean, so with a dc the means are set aside until after it.
    products = parts.sum(0)
    means = jnp.where(jnp.any(board.dc != 0), products[:, :-1, -1], 0)
    covariances = products[:, :-1, :-1] - means[:, :, None] * means[:, None].conj()

    spectra = jnp.fft.fft(weights, len(products)).T
    overlaps = jnp.fft.ifft(spectra[:, :, None] * spectra[:, None].conj(), axis=0).real
    energy = jnp.diagonal(overlaps[0])
    seen = abs(overlaps) > 1e-4
    lags = jnp.where(seen, jnp.fft.ifft(covariances, axis=0) / jnp.where(seen, overlaps, 1), 0)
    rms = jnp.sqrt(jnp.diagonal(lags[0]).real)

    step = _step(quantizer, board)
    per_part = jnp.where(real, 1, 0.5**0.5) / step
    power = (rms * per_part) ** 2
    thresholds = quantizer.thresholds(clips=~_is_flat_topped(quantizer, power, real))
    deviation = _deviation(power, thresholds)
    # A pattern's channels all see one power, and their mean is far surer than each one's own
    # estimate of it. A mixer's differ, so each pair of them has its own curve.
    pooled = (lambda values: values) if board.mixes else partial(jnp.mean, keepdims=True)
    quantised, original = correlation_curves(thresholds, pooled(deviation))

    def undo(part: Float[Array, "lags channels channels"]) -> Array:
        if board.mixes:
            of_pairs = jnp.vectorize(jnp.interp, excluded={2}, signature="(n),(m)->(n)")
            size = jnp.moveaxis(
                of_pairs(jnp.moveaxis(abs(part), 0, -1), quantised, original), -1, 0
            )
        else:
            size = jnp.interp(abs(part), quantised[0, 0], original)
        return jnp.where(part < 0, -size, size)

    lags /= jnp.outer(rms, rms)[None]
    lags = jax.lax.complex(undo(lags.real), undo(lags.imag))
    lags = lags.at[0].set(jnp.where(np.eye(len(rms), dtype=bool), 1, lags[0]))
    corrected = jnp.fft.fft(lags * overlaps, axis=0)[::2]

    # Two levels keep only the sign, so the samples' own power then stands in.
    scaled = quantizer.levels() > 2
    noise = jnp.where(scaled, board.noise / abs(board.gain) ** 2, 0)
    powers = jnp.where(scaled, (deviation / per_part / abs(board.gain)) ** 2, rms**2)
    amplitude = jnp.sqrt(jnp.maximum(pooled(powers - noise), 0) + noise)
    # One over the share of the output that is linear
    expansion = original[1] / jnp.diagonal(quantised[..., 1])
    unit = (jnp.maximum(expansion - 1, 1e-6) * amplitude**2 + noise).mean()
    factors = amplitude * (abs(board.gain) / board.gain) / jnp.sqrt(unit)
    corrected *= jnp.outer(factors, factors.conj())[None]
    corrected += jnp.diag(energy * (1 - noise / unit))[None]

    # The means and the groups' scatter need only the linear part of the correction.
    linear = jnp.append(factors * jnp.sqrt(expansion) / rms, 1)
    parts = parts[:, ::2] * jnp.outer(linear, linear.conj())[None, None]
    found = parts.sum(0)
    if "dc" in board.flaws:  # what it does not explain of the means is signal
        dc = _dc_at_output(board, means[0] / spectra[0], step, deviation, thresholds, scaled)
        shift = spectra[::2] * (dc * linear[:-1])[None]
        rest = means[::2] * linear[None, :-1] - shift
        corrected += rest[:, :, None] * rest[:, None].conj()
        found = found.at[:, :-1, -1].add(-shift)
    found = found.at[:, :-1, :-1].set(corrected)
    found = found.at[:, -1, :-1].set(found[:, :-1, -1].conj())
    parts += parts[..., -1:, -1:].real * (found - parts.sum(0))[None]
    return nan_unless(quantizer.is_valid(), parts), unit


def _is_flat_topped(
    quantizer: MeasuredQuantizer, power: Float[Array, "channels"], real: Array
) -> Bool[Array, ""]:
    """Whether the input lacks a Gaussian's tails, as a tone or a carrier does.

    It then fills the outermost levels without being clipped. `power` is the output's, in steps.
    """
    thresholds = quantizer.thresholds()
    distances = jnp.nan_to_num(abs(thresholds))[None]
    beyond = ndtr(-distances / _deviation(power, thresholds)[:, None])
    fourth = (thresholds == 0).any() / 16 + ((4 * distances**3 + distances) * beyond).sum(-1)
    gaps = quantizer.gaps(real)
    of_real = jnp.minimum(gaps.mean(), quantizer.kurtosis() / (fourth / power**2).mean() - 1)
    shortfall = -jnp.where(real, of_real, jnp.diagonal(gaps).mean())
    return (shortfall > _FLAT + 3 * quantizer.count**-0.5) & (quantizer.levels() > 2)


def _dc_at_output(
    board: FrontEnd,
    means: Complex[Array, "channels"],
    step: Float[Array, "channels"],
    deviation: Float[Array, "channels"],
    thresholds: Float[Array, "thresholds"],
    scaled: Bool[Array, ""],
) -> Complex[Array, "channels"]:
    """The mean that the board's dc gives each quantiser's output. `deviation` is in steps.

    Signs have no scale, so they take it from how much of the dc's shape their `means` hold.
    """

    def mean_output(offset: Array) -> Array:
        heights = (offset / step)[:, None] - jnp.nan_to_num(thresholds)[None]
        above = ndtr(heights / deviation[:, None])
        return step * (above - 0.5).sum(-1, where=~jnp.isnan(thresholds)[None])

    dc = board.dc.astype(means.dtype)
    known = jax.lax.complex(mean_output(dc.real), mean_output(dc.imag))
    size = part_along(dc / board.gain, means / board.gain, board.geometry).real
    return jnp.where(scaled, known, jnp.maximum(size, 0) * dc)


def _step(quantizer: MeasuredQuantizer, board: FrontEnd) -> Float[Array, "channels"]:
    """Each channel's step. The samples show its size, but only a board can give its derivative."""
    measured = quantizer.step()
    step = jax.lax.stop_gradient(measured)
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


def correlation_curves(
    thresholds: Float[Array, "thresholds"], rms: Float[Array, "inputs"]
) -> tuple[Float[Array, "inputs inputs nodes"], Float[Array, "nodes"]]:
    """For each pair of inputs, the outputs' correlation coefficient at some of theirs, from 0 to 1.

    By Price's theorem its slope is the inputs' joint density, summed over all pairs of thresholds.
    In the angle whose sine is the correlation, that is smooth.
    """
    edges = jnp.linspace(0, np.pi / 2, _NODES + 1, dtype=thresholds.dtype)
    angles = (edges[1:] + edges[:-1])[None, :, None] / 2
    used = ~jnp.isnan(thresholds)
    scaled = jnp.nan_to_num(thresholds)[None] / rms[:, None]
    others = scaled[:, None]

    def with_each(one: Float[Array, ""]) -> Float[Array, "inputs nodes"]:
        apart = (others - one) / jnp.cos(angles)
        density = jnp.exp(-(apart**2) / 2 - others * one / (1 + jnp.sin(angles)))
        return density.sum(-1, where=used[None, None])

    def slopes_of(own: Float[Array, "thresholds"]) -> Float[Array, "inputs nodes"]:
        return jax.lax.map(with_each, own).sum(0, where=used[:, None, None])

    curves = jnp.cumulative_sum(jax.lax.map(slopes_of, scaled), axis=-1, include_initial=True)
    sizes = jnp.sqrt(jnp.diagonal(curves[..., -1]))
    return curves / jnp.outer(sizes, sizes)[..., None], jnp.sin(edges)
