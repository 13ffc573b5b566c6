"""White noise through an FIR filter."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact
from scipy.fft import next_fast_len

from mcjax._support.checks import check_array, positive
from mcjax._support.numerics import root, squared
from mcjax.signals._direct import AliasDraw, DirectDraw, Schedule
from mcjax.signals._spectral import Spectral, segment_means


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

    def _correlation(self) -> Inexact[Array, "lags"]:
        taps, correlate = jnp.asarray(self.taps), jax.scipy.signal.correlate
        # The direct sum keeps faint values exact, but its time grows as the square of the taps.
        method = "direct" if len(taps) <= 2**14 else "fft"
        return self.power * correlate(taps, taps, method=method, precision="highest")

    def _autocorrelation(self, lags: Array) -> Array:
        values = self._correlation()[jnp.clip(lags + self.memory, 0, 2 * self.memory)]
        return jnp.where(abs(lags) <= self.memory, values, 0)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return segment_means(self._correlation(), bins)

    def _frames(self, length: int, period: int) -> int:
        # The wrap-round is then beyond the filter's reach, so the law is exact.
        return next_fast_len(length - (-self.memory // period), real=True)

    def _response(self, bins: int) -> Inexact[Array, "bins"]:
        return root(jnp.asarray(self.power)) * jnp.fft.fft(self.taps, bins)

    @jax.jit
    def _direct(self, schedule: Schedule) -> DirectDraw | None:
        if schedule.on_grid:
            return super()._direct(schedule)
        period = schedule.geometry.period
        frames = self._frames(schedule.frames, period)
        response = jnp.fft.fftshift(self._response(period * frames))
        amplitudes = root(squared(response)).reshape(period, frames)
        return AliasDraw(schedule, jnp.arange(period), amplitudes, frames, self.real).direct()
