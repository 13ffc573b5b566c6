"""Any signal, through a new channel in each record.

The taps h are independent circular Gaussians whose powers sum to 1 / (1 + K), where K is `rice`.
The first also has a term of power K / (1 + K) and uniform phase. So |H(f)|² has Rice's law with a
mean of one, at every frequency. A record is drawn longer by the number of taps, and filtered in its
DFT. A direct draw of bands multiplies each of its bins by |H|.

Real taps would give a real response at 0 and ½, and so another law there. A real signal is
therefore given H(f) at positive frequencies, and its mirror image at negative ones.

A scene's density is the mean of |H|² S over each segment. It is summed at 256 frequencies or more
for each tap. A tone takes the gain at the nearest of those, which differs from its own by under 1%
of the channel's peak gain.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Instants, Kept
from mcjax._signals.aliases import AliasDraw
from mcjax._signals.bands import Bands
from mcjax._signals.base import Signal, Wrapper, is_plain
from mcjax._signals.process import Spikes, check_signal, has_function, own_draw, signals_in
from mcjax._signals.random_bands import SceneDraw
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.batching import quick_length
from mcjax._support.checks import as_key, check_int, is_traced, nan_unless, positive
from mcjax._support.messages import brief
from mcjax._support.numerics import (
    einsum,
    one_with_nan_derivative,
    or_one,
    oscillation,
    root,
    scaled,
    squared,
)
from mcjax._support.pytree import replaced, static
from mcjax._support.random import circular

_MOST_TAPS = 4096
_FINE = 256  # frequencies for each tap, at which a channel's gain is put on the spectrum
_STREAM = 2**29  # folded into the key, clear of the streams of sums and of bursts


class Faded(Wrapper):
    """Any model, through a new Rayleigh or Rice channel in each record.

    The channel's mean power gain is one at every frequency, so `psd` is the model's own.
    `scene(key)` has the faded spectrum of the record that `key` draws, and a study scores each
    trial against that. Add the receiver's noise outside it, and fade each transmitter apart. Each
    sensor of a `Network` has its own channel.

    Args:
        signal: The model that fades.
        taps: How many equally strong paths there are, one Nyquist sample apart, or a list of their
            relative powers. With one the fading is flat, and with more it is frequency-selective.
        rice: The power of a steady path at the first tap, over that of all the random ones. It is
            not in decibels. Zero gives Rayleigh fading. Derivatives in a `rice` or a tap's power
            of zero are NaN.

    Examples:
        >>> signal = mc.Faded(mc.White(2), taps=[1, 0.5, 0.25])
        >>> print(signal.psd(3), signal.scene(jax.random.key(0)).psd(3).std() > 0)
        [2. 2. 2.] True
    """

    gaussian: ClassVar[bool] = False
    _scales_inner: ClassVar[bool] = True
    taps: int = static()
    profile: Float[Array, "taps"] | None  # their relative powers, unless those are equal
    rice: Float[Array, ""] | None

    def __init__(
        self, signal: Signal, taps: int | Sequence[float] | ArrayLike = 1, rice: ArrayLike = 0.0
    ) -> None:
        if callable(signal) or (isinstance(signal, Signal) and has_function(signal)):
            raise ValueError(
                "Faded takes a model, as it needs the spectrum. Fade a function's record in the "
                "function, and have it return (record, psd)"
            )
        check_signal(signal)
        profile = None
        if is_traced(taps) or np.ndim(taps):
            profile = positive("taps", taps, ndim=None, or_zero=True)
            if profile.ndim != 1 or not (is_traced(profile) or profile.any()):
                raise ValueError(f"taps must be a count, or a list of powers, not {taps!r}")
        count = check_int("taps", taps if profile is None else len(profile), most=_MOST_TAPS)
        rice = positive("rice", rice, or_zero=True)
        self._set(signal=signal, real=signal.real, taps=count, profile=profile)
        self._set(rice=rice if is_traced(rice) or rice > 0 else None)

    @property
    def varies(self) -> bool:
        return True

    @property
    def _has_steady_power(self) -> bool:
        return False

    def scene(self, key: PRNGKeyArray) -> Signal:
        """The model's own scene, through the channel that `key` draws."""
        key = as_key(key)
        return Received(self.real, self.signal.scene(key), self._channel(key))

    def _channel(self, key: PRNGKeyArray) -> Complex[Array, "taps"]:
        # The signal keeps the key, so that its scene is the same with and without the fading.
        depth = sum(isinstance(part, Faded) for part in signals_in(self.signal))
        own = jax.random.fold_in(key, np.uint32(_STREAM + depth))
        normals = circular(own, (self.taps + 1,), jnp.ones(()))
        powers = jnp.ones(self.taps) if self.profile is None else jnp.asarray(self.profile)
        shares = nan_unless(powers.any(), powers / or_one(powers.sum()))
        # A draw is in proportion to a power's root, so it cannot show the derivative at zero.
        shares *= one_with_nan_derivative(shares, shares == 0)
        paths = scaled(normals[1:], root(shares))
        if self.rice is None:
            return paths
        rice = jnp.asarray(self.rice)
        steady = scaled(normals[0], root(rice / or_one(squared(normals[0]))))  # of any phase
        size = one_with_nan_derivative(rice, rice == 0) / jnp.sqrt(1 + rice)
        return scaled(paths.at[0].add(steady), size)

    def lines(self) -> Spikes:
        return self.signal.lines()

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        if "scene" in self._overridden:
            return self.scene(key)._record(key, samples)
        return Received(self.real, self.signal, self._channel(key))._draw(key, samples)

    def _scratch(self, samples: int) -> int:
        return 0 if self.taps == 1 else 2 * (samples + self.taps)

    def _may_reach_edge(self) -> bool:
        return self.taps == 1 and self.signal._may_reach_edge() and not self.signal._overridden

    def _draw_at(self, schedule: Schedule) -> SignalDraw | None:
        signal = self.signal
        if self.taps == 1:
            inner = own_draw(signal, schedule)
            return None if inner is None else _FlatDraw(schedule, self, inner)
        # Bands are drawn from the bins of a DFT, each of which can take the channel's gain.
        if is_plain(signal, Bands):
            bins = signal._alias_draw(schedule, signal._rows(schedule.geometry.period))
            return _SelectiveDraw(schedule, self, bins)
        if signal.varies and isinstance(scenes := own_draw(signal, schedule), SceneDraw):
            return _SelectiveDraw(schedule, self, scenes)
        return super()._draw_at(schedule)

    def __repr__(self) -> str:
        taps = self.taps if self.profile is None else brief(self.profile)
        rice = "" if self.rice is None else f", rice={brief(self.rice)}"
        return f"Faded({self.signal!r}, taps={taps}{rice})"


class _FlatDraw(SignalDraw):
    faded: Faded
    inner: SignalDraw

    @property
    def interpolated(self) -> list[Signal]:
        return self.inner.interpolated

    @property
    def working_samples(self) -> int:
        return self.inner.working_samples

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        return _with_gain(self.inner(key, instants), self.faded._channel(key)[0], self.faded.real)


class _SelectiveDraw(SignalDraw):
    faded: Faded
    inner: AliasDraw | SceneDraw

    @property
    def working_samples(self) -> int:
        return self.inner.working_samples

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        return self.inner.for_trial(key).through(self.faded._channel(key))(key, instants)


def _with_gain(x: Inexact[Array, "*shape"], gain: Complex[Array, ""], real: bool) -> Array:
    """A stationary signal's phase is random already, so a real one need take only the magnitude."""
    return x * (abs(gain) if real else gain)


class Received(Wrapper):
    """A signal through one known channel. A real signal's positive frequencies take its response,
    and the negative ones the mirror image of that."""

    channel: Complex[Array, "taps"]

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.signal.gaussian

    @property
    def memory(self) -> int:
        return self.signal.memory + len(self.channel) - 1

    def _response(self, bins: int) -> Complex[Array, "bins"]:
        """At the bins of a DFT that has as many as the taps, or more."""
        response = jnp.fft.fft(self.channel, bins)
        if not self.real:
            return response
        steps = np.arange(bins)
        mirrored = jnp.where(2 * steps > bins, response[-steps].conj(), response)
        return jnp.where(2 * steps % bins == 0, abs(response), mirrored)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        taps = len(self.channel)
        if taps == 1:
            return squared(self.channel[0]) * self.signal._densities(bins)
        points = -(-_FINE * taps // bins) | 1  # an odd number, so that they fill each segment
        gains = squared(self._response(points * bins))
        fine = jnp.fft.ifftshift(self.signal._densities(points * bins)) * gains
        return jnp.fft.fftshift(jnp.roll(fine, points // 2).reshape(bins, points).mean(1))

    def _autocorrelation(self, lags: Array) -> Array:
        taps = len(self.channel)
        if self.real and taps > 1:
            raise ValueError("a real signal's scene has no autocorrelation under several taps")
        shifts = np.arange(1 - taps, taps)
        own = jnp.fft.ifft(squared(jnp.fft.fft(self.channel, len(shifts))))[shifts]
        apart = lags[..., None] - jax.lax.broadcast_to_rank(shifts, lags.ndim + 1)
        return einsum("...m,m->...", self.signal.autocorrelation(apart), own)

    def lines(self) -> Spikes:
        frequencies, powers = self.signal.lines()
        seen = abs(frequencies) if self.real else frequencies
        turns = oscillation(seen[:, None], -np.arange(len(self.channel)))
        return frequencies, powers * squared(einsum("lt,t->l", turns, self.channel))

    def edges(self) -> Spikes:
        frequencies, steps = self.signal.edges()
        if len(steps) and len(self.channel) > 1:
            raise ValueError("there is no exact theory for bands under several taps: use simulate")
        return frequencies, steps * squared(self.channel[0])

    def is_flat(self, period: int) -> Bool[Array, ""]:
        return self.signal.is_flat(period) & (len(self.channel) == 1)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        lead = len(self.channel) - 1
        if not lead:
            return _with_gain(self.signal._record(key, samples), self.channel[0], self.real)
        x = self.signal._record(key, quick_length(samples + lead))
        y = jnp.fft.ifft(jnp.fft.fft(x) * self._response(len(x)))[lead : lead + samples]
        return y.real if self.real else y

    def __repr__(self) -> str:
        return f"Received({self.signal!r}, channel={brief(self.channel)})"


def unfaded(signal: Signal) -> Signal:
    """The same signal, whose keys draw the same scenes, but without any fading."""
    return replaced(signal, Faded, lambda part: part if part._overridden else unfaded(part.signal))


def with_gains(scene: Signal) -> Signal:
    """A scene as a sum of plain terms, with the gain of any flat channel in their powers."""

    def own(part: Signal) -> Signal:
        if isinstance(part, Received) and len(part.channel) == 1:
            return with_gains(part.signal)._scaled(squared(part.channel[0]))
        return part

    return reduce(operator.add, map(own, scene.parts))
