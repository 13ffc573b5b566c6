"""Gains and skews from a record of one sine.

The likelihood weighs all bins alike, and most of a sine's bins hold only leakage. But a sine's
covariances are known exactly. Let u be the windowed DFT of a tone that has its own amplitude and
phase in each channel, and v that of its conjugate. Then each bin holds
p uuᴴ + p′ vvᴴ + c uvᴴ + c̄ vuᴴ + σ²I, with the same p, p′, c and σ² in all bins. The amplitudes,
the phases and the frequency are fitted to Welch's covariances by least squares, so a stream needs
no more state.

The beat c turns by 4πfL·hop from frame to frame. Its mean is therefore under
p / (frames · |sin 2πfL·hop|), which serves as its prior. Near a multiple of fs/2L this bound is all
that tells the beat from errors.

A record is a sine if the fit leaves under 0.3% of the covariances beyond chance, and σ² is under a
tenth of the power. Its bins then leave the likelihood. In their place comes a Gaussian factor in
log |g| and arg g + 2πfτ, whose variance is from the groups' scatter and from what the fit leaves.
So sines and other records combine, and pass the same tests.

Here L is the period.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._estimate.diagnostics.sensitivity import PRIOR
from mcjax._estimate.solvers.base import signal_of
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._estimate.window import window_at_channels
from mcjax._estimate.windowed import WindowedFrames
from mcjax._sampler import segment_of
from mcjax._sampler.delay import Ideal
from mcjax._support.linalg import solve_positive
from mcjax._support.numerics import einsum, or_one, phasor, squared

Covariances = Complex[Array, "span channels channels"]
Scatter = Complex[Array, "span groups channels channels"]
# Each channel's log amplitude, then each one's phase, then the frequency in bins
Parameters = Float[Array, "2*channels+1"]
Entries = Float[Array, "entries"]  # see `_flat`

_TONE, _IMAGE, _FLOOR = range(3)  # the first rows of `_shapes`
_PEAK_SHARE = 0.15  # of the power, in one alias of one bin. A real sine puts 0.24 or more there.
_STARTS = (np.arange(16) - 7.5) / 8  # the frequencies to try, in bins from that peak
# How large the beat may be in each step. A free one has false minima, so it starts small. Then it
# is freed, until the frequency is known well enough to give its size, which NaN stands for.
_BEATS = np.repeat([1e-3, 1, np.nan], [4, 6, 4])
_UNEXPLAINED = 3e-3  # the share of the covariances that a sine may leave, beyond chance
_HIGHEST_FLOOR = 0.1  # as a share of the power; above it, the window's leakage does no harm
_LARGEST_PHASE = 1.5  # in radians; a channel that is further out is inverted or misplaced


class Evidence(NamedTuple):
    """A Gaussian factor in the flattened `ChannelErrors` e: exp(pull·e - e·precision·e / 2)."""

    precision: Float[Array, "errors errors"]
    pull: Float[Array, "errors"]

    @classmethod
    def none(cls, channels: int, dtype: np.dtype) -> Self:
        size = len(PRIOR) * channels
        return cls(jnp.zeros((size, size), dtype), jnp.zeros(size, dtype))


class _Sine(NamedTuple):
    """A least-squares fit to one record's covariances, after a step of Gauss and Newton."""

    parameters: Parameters
    variance: Float[Array, ""]  # of the covariances' error, along any one of the `slopes`
    slopes: Float[Array, "2*channels entries"]  # less what the frequency and shapes can mimic
    shares: Float[Array, "5"]  # of the power, for each of `_shapes`
    explained: Bool[Array, ""]


def peak(bins: BinCovariances, covariances: Covariances) -> tuple[Bool[Array, ""], Array]:
    """Whether the strongest alias of any bin is strong enough for a sine, and its frequency."""
    period = bins.geometry.period
    waves = bins.geometry.responses(covariances.dtype)
    waves /= jnp.sqrt(bins.geometry.gains(covariances.dtype))[None]
    powers = einsum("ak,iab,bk->ik", waves.conj(), covariances, waves).real / len(waves)
    segments = np.arange(waves.shape[1], dtype=powers.dtype) - period // 2
    frequencies = (bins.centres[:, None] + segments[None]) / period
    is_strong = powers.max() > _PEAK_SHARE * einsum("iaa->", covariances).real
    return is_strong, frequencies.ravel()[powers.argmax()]


def fit_sine(
    frames: WindowedFrames, bins: BinCovariances, covariances: Covariances, scatter: Scatter
) -> tuple[Bool[Array, ""], Evidence]:
    """Whether one record is a sine in white noise and, if so, what it says of the errors."""
    channels, dtype = covariances.shape[-1], bins.centres.dtype
    bins_in_all = frames.span * bins.geometry.period
    signal = signal_of(covariances, bins.of_record(covariances).geometry)
    power = or_one(abs(einsum("iaa->", signal)))
    data, samples = _flat(signal / power), jax.vmap(_flat, 1)(scatter / power)

    def unexplained(parameters: Parameters) -> Array:
        return squared(_left_by(_shapes(frames, bins, parameters, 1.0), data)).sum()

    frequencies = peak(bins, covariances)[1] * bins_in_all + _STARTS.astype(dtype)
    starts = jnp.zeros((len(_STARTS), 2 * channels + 1), dtype).at[:, -1].set(frequencies)
    left = jax.lax.map(unexplained, starts)
    slopes = jnp.zeros((2 * channels, len(data)), dtype)
    start = _Sine(starts[left.argmin()], left.min(), slopes, jnp.zeros(5, dtype), jnp.array(False))
    improve = partial(_improved, frames, bins, data, samples)
    sine, _ = jax.lax.scan(lambda *step: (improve(*step), None), start, _BEATS.astype(dtype))

    _, phases = _of_channels(sine.parameters)
    is_sine = sine.explained & (sine.shares[_FLOOR] < _HIGHEST_FLOOR)
    is_sine &= abs(phases).max() < _LARGEST_PHASE
    evidence = _evidence(sine, bins_in_all)
    return is_sine, jax.tree.map(lambda part: jnp.where(is_sine, part, 0), evidence)


def _improved(
    frames: WindowedFrames,
    bins: BinCovariances,
    data: Entries,
    samples: Float[Array, "groups entries"],
    sine: _Sine,
    beat: Float[Array, ""],
) -> _Sine:
    """Take one step, and measure the variance from `samples` of the error in the `data`."""
    # The beat turns from frame to frame, so little of it is left in their mean.
    turn = 2 * jnp.pi * sine.parameters[-1] * frames.hop / frames.span
    beat = jnp.where(jnp.isnan(beat), 1 / jnp.maximum(bins.frames * abs(jnp.sin(turn)), 1), beat)
    shapes_at = partial(_shapes, frames, bins, penalty=2 * jnp.sqrt(sine.variance) / beat)
    shapes = shapes_at(sine.parameters)
    shares = _least_squares(shapes, data)
    left = data - einsum("i,in->n", shares, shapes)
    slopes = jax.jacfwd(lambda at: einsum("i,in->n", shares, shapes_at(at)))(sine.parameters)
    slopes = slopes.T
    move = _least_squares(_left_by(shapes, slopes), left)
    parameters = sine.parameters + move / jnp.maximum(4 * abs(move).max(), 1)

    slopes, nuisances = slopes[:-1], jnp.vstack([shapes, slopes[-1:]])
    unpenalised = nuisances.at[:, -2:].set(0)  # the beat does not cancel within a group of frames
    samples = _left_by(unpenalised, samples)
    as_errors = samples - _left_by(_left_by(unpenalised, slopes), samples)
    # What no sine explains may have as large a part again that passes for errors.
    variance = (squared(as_errors).sum() + squared(left).sum()) / max(len(slopes) - 2, 1)
    variance += jnp.finfo(data.dtype).eps * squared(data).sum()
    allowed = _UNEXPLAINED**2 * squared(data).sum() + 3 * squared(samples).sum()
    explained = squared(left).sum() < allowed
    return _Sine(parameters, variance, _left_by(nuisances, slopes), shares, explained)


def _evidence(sine: _Sine, bins_in_all: int) -> Evidence:
    """A channel's amplitude gives its gain, and its phase is its angle plus 2πf times its skew."""
    found, frequency = _of_channels(sine.parameters).ravel(), sine.parameters[-1] / bins_in_all
    rate = 2 * jnp.pi * (frequency - jnp.round(frequency))
    sign = jnp.where(sine.shares[_TONE] >= sine.shares[_IMAGE], 1, -1)  # the image's is negated
    in_one_channel = jnp.array([[1, 0, 0, 0], [0, sign, rate, 0]], found.dtype)
    mixing = jnp.kron(in_one_channel, jnp.eye(len(found) // 2, dtype=found.dtype))
    slopes = einsum("pe,pn->en", mixing, sine.slopes)
    precision = einsum("en,fn->ef", slopes, slopes)
    pull = einsum("en,pn,p->e", slopes, sine.slopes, found)
    return Evidence(precision / sine.variance, pull / sine.variance)


def _shapes(
    frames: WindowedFrames, bins: BinCovariances, parameters: Parameters, penalty: ArrayLike
) -> Float[Array, "5 entries"]:
    """The covariances of a tone, its mirror image, white noise, and the first two's beat.

    The beat has two parts. Each puts `penalty` in a spare entry, so a fit will keep it small.
    """
    geometry, dtype = bins.geometry, parameters.dtype
    levels, phases = _of_channels(parameters)[:, :, None]
    frequency = parameters[-1] / (frames.span * geometry.period)
    if geometry.jitter is not None:
        levels += geometry.log_coherence(frequency[None]) / 2
    starts = geometry.period * np.arange(frames.span, dtype=dtype)
    times = jnp.asarray(geometry.times, dtype)[:, None] + starts[None]
    window = window_at_channels(frames.window.astype(dtype), frames.correction.geometry)
    frame = window * jnp.exp(levels) * phasor(frequency * times + phases / (2 * np.pi))
    if not geometry.has_times:
        column = geometry.responses(frame.dtype)[:, segment_of(frequency, geometry.period)]
        frame *= column[:, None] / jnp.sqrt(squared(column).mean())
    ramps = Ideal().response(geometry, bins.centres)
    tone, image = ((jnp.fft.fft(each) * ramps).T for each in (frame, frame.conj()))

    def outer(left: Array, right: Array) -> Covariances:
        return left[:, :, None] * right.conj()[:, None]

    beat = outer(tone, image)
    white = jnp.broadcast_to(jnp.eye(len(levels), dtype=beat.dtype), beat.shape)
    beats = beat + beat.conj().mT, 1j * (beat - beat.conj().mT)
    shapes = jnp.stack([outer(tone, tone), outer(image, image), white, *beats]) / frame.size
    return jax.vmap(_flat)(shapes).at[-2:, -2:].set(penalty * jnp.eye(2, dtype=dtype))


def _of_channels(parameters: Parameters) -> Float[Array, "2 channels"]:
    """The log amplitudes and the phases, less their means, which belong to the sine."""
    both = parameters[:-1].reshape(2, -1)
    return both - both.mean(1, keepdims=True)


def _flat(covariances: Covariances) -> Entries:
    """Hermitian matrices as a real vector of the same length, with two spare entries."""
    return jnp.pad((covariances.real + covariances.imag).ravel(), (0, 2))


def _least_squares(
    shapes: Float[Array, "n entries"], targets: Float[Array, "*batch entries"]
) -> Float[Array, "n *batch"]:
    """The weights that bring a sum of `shapes` nearest each target. Shapes may coincide."""
    normal = einsum("in,jn->ij", shapes, shapes)
    ridge = 10 * jnp.finfo(normal.dtype).eps * or_one(jnp.trace(normal))
    normal += ridge * jnp.eye(len(normal), dtype=normal.dtype)
    return solve_positive(normal, einsum("in,...n->i...", shapes, targets))


def _left_by(
    shapes: Float[Array, "n entries"], targets: Float[Array, "*batch entries"]
) -> Float[Array, "*batch entries"]:
    return targets - einsum("i...,in->...n", _least_squares(shapes, targets), shapes)
