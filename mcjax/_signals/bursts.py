"""Any signal, switched on and off."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Instants, Kept
from mcjax._signals.base import Signal, Wrapper
from mcjax._signals.process import check_signal, own_draw, signals_in
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._signals.spectral import segment_means
from mcjax._support.checks import check_int, is_traced, nan_unless, positive
from mcjax._support.messages import brief
from mcjax._support.numerics import one_with_nan_derivative
from mcjax._support.pytree import static


class Bursts(Wrapper):
    """Any signal, switched on and off at random.

    Choose it for packets, which most recordings hold. Its mean power is `duty` times the signal's.
    The switching is abrupt, and widens the spectrum. It is not Gaussian, so the theory refuses it:
    use `simulate`.

    Args:
        signal: The model that is switched.
        duration: Nyquist samples in a slot. Each slot is on or off as a whole, independently.
        duty: The probability that a slot is on. Derivatives of a draw or a study with respect to
            it are NaN.

    Examples:
        >>> print(mc.Bursts(mc.White(4), duration=50, duty=0.25).psd(7).round(2))
        [1. 1. 1. 1. 1. 1. 1.]
    """

    gaussian: ClassVar[bool] = False
    _scales_inner: ClassVar[bool] = True
    duty: Float[Array, ""]
    duration: int = static()

    def __init__(self, signal: Signal, duration: int, duty: ArrayLike = 0.5) -> None:
        check_signal(signal)
        duty = positive("duty", duty, or_zero=True)
        if is_traced(duty):
            duty = nan_unless(duty <= 1, duty)
        elif duty > 1:
            raise ValueError(f"duty is a share of the time, so at most 1, not {duty:g}")
        self._set(signal=signal, real=signal.real, duty=duty)
        self._set(duration=check_int("duration", duration, most=2**24))

    @property
    def _has_steady_power(self) -> bool:
        return False

    def _guarded(self) -> Self:
        """A copy whose derivative in `duty` is NaN. A slot is on or off, so a draw's derivative
        would be zero, though the mean's is not."""
        unknown = one_with_nan_derivative(jnp.asarray(self.duty), True)
        return self._replace(signal=self.signal._scaled(unknown))

    def _switch_covariance(self, lags: Array) -> Array:
        return self.duty * (1 - self.duty) * jnp.maximum(1 - abs(lags) / self.duration, 0)

    def _autocorrelation(self, lags: Array) -> Array:
        return self.signal.autocorrelation(lags) * (self.duty**2 + self._switch_covariance(lags))

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        lags = jnp.asarray(np.arange(1 - self.duration, self.duration))
        switched = self.signal.autocorrelation(lags) * self._switch_covariance(lags)
        spread = segment_means(switched, bins)
        return self.duty**2 * self.signal._densities(bins) + spread

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return self._switched(self.signal._record(key, samples), key, jnp.arange(samples), samples)

    def _switched(self, x: Array, key: PRNGKeyArray, times: Array, samples: int) -> Array:
        """`x`, with zeros where its `times` are off, in a record of so many `samples`."""
        # The signal keeps the key, so that its scene is the same with and without the bursts.
        slots, timing = jax.random.split(jax.random.fold_in(key, np.uint32(2**30 + self._depth)))
        on = jax.random.uniform(slots, (samples // self.duration + 2,), jnp.float32) < self.duty
        start = jax.random.randint(timing, (), 0, self.duration, jnp.int32)
        x = jnp.where(on[(start + times) // self.duration], x, 0)
        return jnp.where(jnp.isnan(self.duty), jnp.nan, x)

    def _draw_at(self, schedule: Schedule) -> SignalDraw | None:
        # Between the Nyquist samples each edge rings, which takes all of them to find.
        inner = own_draw(self.signal, schedule) if schedule.on_grid else None
        return None if inner is None else _BurstDraw(schedule, self, inner)

    @property
    def _depth(self) -> int:
        """How many `Bursts` lie inside. It goes into the key, so each switches independently."""
        return sum(isinstance(part, Bursts) for part in signals_in(self.signal))

    def __repr__(self) -> str:
        return f"Bursts({self.signal!r}, duration={self.duration}, duty={brief(self.duty)})"


class _BurstDraw(SignalDraw):
    bursts: Bursts
    inner: SignalDraw

    @property
    def working_samples(self) -> int:
        slots = self.schedule.geometry.period * self.schedule.length // self.bursts.duration
        return self.inner.working_samples + slots

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        period, length = self.schedule.geometry.period, self.schedule.length
        times = instants.starts[:, None] + period * jnp.arange(length)[None]
        return self.bursts._switched(self.inner(key, instants), key, times, period * length)
