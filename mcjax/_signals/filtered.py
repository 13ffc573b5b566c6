"""White noise through an FIR filter."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact
from scipy.fft import next_fast_len

from mcjax._signals.aliases import AliasDraw
from mcjax._signals.factors import Square, triangular_factor
from mcjax._signals.mixed import SegmentDraw
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._signals.spectral import Spectral
from mcjax._support.checks import check_array, positive
from mcjax._support.compiler import jit
from mcjax._support.numerics import einsum, phasor, root, squared

_MOST_SUMMED = 256  # taps whose correlation is a plain sum, which keeps faint values exact


class Filtered(Spectral):
    """White Gaussian noise through an FIR filter, at the Nyquist rate.

    Choose it for a smooth spectrum, and `Bands` for sharp edges. Its records have exactly the
    stated law, and the cost of `moments` with a `Pattern` is free of their length.

    Args:
        taps: The filter's impulse response, used as given. It may be complex unless `real`.
        power: That of the noise before the filter.
        real: Whether the noise is real, rather than circular complex.

    Examples:
        >>> print(mc.Filtered([1, 0.5], real=True).autocorrelation([0, 1, 2]))
        [1.25 0.5  0.  ]
    """

    taps: Inexact[Array, "taps"]
    power: Float[Array, ""]

    def __init__(self, taps: ArrayLike, power: ArrayLike = 1.0, real: bool = False) -> None:
        self._set(
            taps=check_array(
                "the taps of a real signal" if real else "taps", taps, ndim=1, real=real
            ),
            power=positive("power", power, or_zero=True),
            real=bool(real),
        )

    @property
    def memory(self) -> int:
        return self.taps.shape[-1] - 1

    def _autocorrelation(self, lags: Array) -> Array:
        # Not `jnp.correlate`: under `vmap`, it would spread one filter's NaN to the others.
        taps = jnp.asarray(self.taps)
        shifts = np.arange(2 * self.memory + 1)
        if len(taps) <= _MOST_SUMMED:
            shifted = jnp.pad(taps, self.memory)[shifts[:, None] + shifts[None, : len(taps)]]
            values = einsum("lt,t->l", shifted, taps.conj())
        else:
            values = jax.scipy.signal.correlate(taps, taps, method="fft")
        values = self.power * values[jnp.clip(lags + self.memory, 0, 2 * self.memory)]
        return jnp.where(abs(lags) <= self.memory, values, 0)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        """A Gauss rule on |H|² about each point of a DFT. The autocorrelation would give the same
        means, but would round a deep stopband away."""
        taps = jnp.asarray(self.taps)
        points = (self.memory // bins + 1) | 1  # in each segment
        turns = jnp.arange(len(taps), dtype=taps.real.dtype) / (2 * points * bins)

        def add(total: Array, rule: Float[Array, "2"]) -> tuple[Array, None]:
            response = jnp.fft.fft(taps * phasor(rule[0] * turns), points * bins)
            return total + rule[1] / 2 * squared(response), None

        rules = jnp.asarray(np.transpose(np.polynomial.legendre.leggauss(12)), turns.dtype)
        total, _ = jax.lax.scan(add, jnp.zeros(points * bins, turns.dtype), rules)
        return self.power * jnp.fft.fftshift(jnp.roll(total, points // 2).reshape(bins, -1).mean(1))

    def _frames(self, length: int, period: int) -> int:
        # The wrap-round is then beyond the filter's reach, so the law is exact.
        return next_fast_len(length - (-self.memory // period), real=True)

    def _response(self, bins: int) -> Inexact[Array, "bins"]:
        return root(jnp.asarray(self.power)) * jnp.fft.fft(self.taps, bins)

    def _factors(
        self, steering: Complex[Array, "channels period"], aliases: Complex[Array, "frames period"]
    ) -> Callable[[Array], Square]:
        # A filter leaves no segment empty, so the quicker factor is unique too.
        return lambda index: triangular_factor(steering * aliases[index][None])

    def _draw_at(self, schedule: Schedule) -> SignalDraw:
        if self._can_factor(schedule):
            return self._factored_draw(schedule)
        return self._segment_draw(schedule) if schedule.mixes else self._alias_draw(schedule)

    @jit
    def _segment_draw(self, schedule: Schedule) -> SegmentDraw:
        period = schedule.geometry.period
        frames = self._frames(schedule.frames, period)
        # The first bin of a segment lies half a bin above its lower edge.
        taps = jnp.asarray(self.taps)
        first = (0.5 / frames - 0.5 - period // 2) / period
        turned = taps * phasor(-first * jnp.arange(len(taps), dtype=taps.real.dtype))
        amplitudes = root(self.power * squared(jnp.fft.fft(turned, period * frames)))
        rows = jnp.arange(period)
        return SegmentDraw(schedule, rows, amplitudes.reshape(period, frames), frames, self.real)

    @jit
    def _alias_draw(self, schedule: Schedule) -> AliasDraw:
        period = schedule.geometry.period
        frames = self._frames(schedule.frames, period)
        response = jnp.fft.fftshift(self._response(period * frames))
        amplitudes = root(squared(response)).reshape(period, frames)
        return AliasDraw(schedule, jnp.arange(period), amplitudes, frames, self.real)
