"""Gains and skews from a record of one sine. See "Sines" in docs/derivations.md."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mcjax._estimate.diagnostics.sensitivity import PRIOR
from mcjax._estimate.solvers.base import signal_of
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._estimate.window import window_at_channels
from mcjax._estimate.windowed import WindowedFrames
from mcjax._sampler.delay import Ideal
from mcjax._support.numerics import einsum, or_one, phasor, solve_positive, squared

Covariances = Complex[Array, "span channels channels"]
Scatter = Complex[Array, "span groups channels channels"]
# Each channel's log amplitude, then each one's phase, then the frequency in bins
Parameters = Float[Array, "2*channels+1"]

_PEAK_SHARE = 0.15  # of the power, in one alias of one bin. A real sine puts 0.24 or more there.
_STARTS = (np.arange(16) - 7.5) / 8  # the frequencies to try, in bins from that peak
_STEPS = 12
_UNEXPLAINED = 3e-3  # the share of the covariances that a sine may leave, beyond chance


class Evidence(NamedTuple):
    """A Gaussian factor in the flattened `ChannelErrors` e: exp(pull·e - e·precision·e / 2)."""

    precision: Float[Array, "errors errors"]
    pull: Float[Array, "errors"]

    @classmethod
    def none(cls, channels: int, dtype: np.dtype) -> Self:
        size = len(PRIOR) * channels
        return cls(np.zeros((size, size), dtype), np.zeros(size, dtype))


def peak(bins: BinCovariances, covariances: Covariances) -> tuple[Bool[Array, ""], Array]:
    """Whether the strongest alias of any bin is strong enough for a sine, and its frequency."""
    waves = bins.geometry.responses(covariances.dtype)
    powers = einsum("ak,iab,bk->ik", waves.conj(), covariances, waves).real / len(waves)
    period = bins.geometry.period
    segments = np.arange(waves.shape[1], dtype=bins.centres.dtype) - period // 2
    frequencies = (bins.centres[:, None] + segments[None]) / period
    is_strong = powers.max() > _PEAK_SHARE * einsum("iaa->", covariances).real
    return is_strong, frequencies.ravel()[powers.argmax()]


def fit_sine(
    frames: WindowedFrames, bins: BinCovariances, covariances: Covariances, scatter: Scatter
) -> tuple[Bool[Array, ""], Evidence]:
    """Whether one record is a sine in white noise and, if so, what it says of the errors."""
    channels, dtype = covariances.shape[-1], bins.centres.dtype
    per_cycle = frames.span * bins.geometry.period  # bins in the whole band
    signal = signal_of(covariances, bins.geometry)
    power = or_one(abs(einsum("iaa->", signal)))
    data, samples = _flat(signal / power), jax.vmap(_flat, 1)(scatter / power)
    eps = float(jnp.finfo(dtype).eps)

    def residual(parameters: Parameters) -> Array:
        return _least_squares(_shapes(frames, bins, parameters), data)[0]

    def step(state: tuple[Parameters, Array], _: None) -> tuple[tuple[Parameters, Array], None]:
        parameters, _ = state
        slopes, left = jax.jacfwd(lambda at: (residual(at),) * 2, has_aux=True)(parameters)
        move = _least_squares(slopes.T, left)[1]
        return (parameters - move / jnp.maximum(4 * abs(move).max(), 1), slopes), None

    starts = jnp.zeros((len(_STARTS), 2 * channels + 1), dtype)
    starts = starts.at[:, -1].set(peak(bins, covariances)[1] * per_cycle + _STARTS.astype(dtype))
    start = starts[squared(jax.lax.map(residual, starts)).sum(1).argmin()]
    first = start, jnp.zeros((len(data), len(start)), dtype)
    (parameters, slopes), _ = jax.lax.scan(step, first, length=_STEPS)

    shapes = _shapes(frames, bins, parameters)
    left, weights = _least_squares(shapes, data)
    samples = jax.vmap(lambda each: _least_squares(shapes, each)[0])(samples)
    # The frequency is unknown too, so only what its own slope leaves tells of the channels.
    slopes = jax.vmap(lambda each: _least_squares(slopes.T[-1:], each)[0])(slopes.T[:-1])
    beside = jax.vmap(lambda each: _least_squares(slopes, each)[0])(samples)
    freedom = max(2 * channels - 2, 1)
    variance = (squared(samples - beside).sum() + squared(left).sum()) / freedom
    variance += eps * squared(data).sum()

    found = parameters[:-1].reshape(2, channels)
    found -= found.mean(1, keepdims=True)
    frequency = parameters[-1] / per_cycle
    frequency -= jnp.round(frequency)
    sign = jnp.where(weights[0] >= weights[1], 1, -1)  # of the frequency that has the power
    mixing = jnp.array([[1, 0, 0, 0], [0, sign, 2 * jnp.pi * frequency, 0]], dtype)
    mixing = jnp.kron(mixing, jnp.eye(channels, dtype=dtype))
    in_errors = einsum("pe,pn->en", mixing, slopes)
    evidence = Evidence(
        einsum("en,fn->ef", in_errors, in_errors) / variance,
        einsum("en,pn,p->e", in_errors, slopes, found.ravel()) / variance,
    )
    allowed = _UNEXPLAINED**2 * squared(data).sum() + 3 * squared(samples).sum()
    floor = weights[-1] * frames.span * channels
    is_sine = (squared(left).sum() < allowed) & (floor < 0.1) & (abs(found[1]).max() < 1.5)
    return is_sine, jax.tree.map(lambda part: jnp.where(is_sine, part, 0), evidence)


def _shapes(
    frames: WindowedFrames, bins: BinCovariances, parameters: Parameters
) -> Float[Array, "5 entries"]:
    """The covariances of a tone, of its mirror image, of their beat (two parts), and of noise."""
    geometry, dtype = bins.geometry, parameters.dtype
    level, phase = parameters[:-1].reshape(2, -1)
    window = window_at_channels(frames.window.astype(dtype), frames.correction.geometry)
    steps = np.arange(frames.span, dtype=dtype) * geometry.period
    times = jnp.asarray(geometry.times, dtype)[:, None] + steps[None]
    turns = times * parameters[-1] / (frames.span * geometry.period) + phase[:, None] / (2 * np.pi)
    frame = jnp.exp(level)[:, None] * window * phasor(turns)
    ramps = Ideal().response(geometry, bins.centres)
    tone, image = ((jnp.fft.fft(each) * ramps).T for each in (frame, frame.conj()))

    def outer(left: Array, right: Array) -> Covariances:
        return left[:, :, None] * right.conj()[:, None]

    beat = outer(tone, image)
    white = jnp.broadcast_to(jnp.eye(len(level), dtype=beat.dtype), beat.shape)
    beats = beat + beat.conj().mT, 1j * (beat - beat.conj().mT)
    return jax.vmap(_flat)(jnp.stack([outer(tone, tone), outer(image, image), *beats, white]))


def _flat(covariances: Covariances) -> Float[Array, "entries"]:
    """Hermitian matrices as one real vector of the same length."""
    return (covariances.real + covariances.imag).ravel()


def _least_squares(
    shapes: Float[Array, "n entries"], target: Float[Array, "entries"]
) -> tuple[Float[Array, "entries"], Float[Array, "n"]]:
    """What the best sum of `shapes` leaves of the target, and its weights. Shapes may coincide."""
    normal = einsum("in,jn->ij", shapes, shapes)
    ridge = 10 * jnp.finfo(normal.dtype).eps * or_one(jnp.trace(normal))
    normal += ridge * jnp.eye(len(normal), dtype=normal.dtype)
    weights = solve_positive(normal, einsum("in,n->i", shapes, target))
    return target - einsum("i,in->n", weights, shapes), weights
