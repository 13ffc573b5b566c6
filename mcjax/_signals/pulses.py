"""Drawing a keyed carrier: its pulses are made by FFT on a fine grid, then interpolated."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray, UInt32

from mcjax._sampler import Instants, Kept
from mcjax._signals import symbols
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.numerics import oscillation, phasor, quick_phasor
from mcjax._support.precision import complex_type
from mcjax._support.pytree import static
from mcjax._support.xla import unfused

FINE = 8  # points a symbol, between which six-point interpolation errs by under -70 dB
_NODES = range(-2, 4)


def _grid_places(rate: Float[Array, ""], times: Int[Array, "*shape"]) -> tuple[Array, Array]:
    """The whole and the fraction of `FINE * rate * times`. The product is taken in 64 bits of
    fixed point, as float32 would put timing noise on a long record."""
    step = jnp.clip(jnp.round(rate * 2.0**32), 0, 2.0**32 - 256).astype(jnp.uint32)

    def halves(word: UInt32[Array, "..."]) -> tuple[Array, Array]:
        return word >> 16, word & 0xFFFF

    times = times.astype(jnp.uint32)
    a, b = halves(step)
    c, d = halves(times)
    carry = sum(halves(part)[1] for part in (a * d, b * c)) + (b * d >> 16)
    whole = a * c + (a * d >> 16) + (b * c >> 16) + (carry >> 16)  # in symbols
    within = step * times
    bits = 32 - int(math.log2(FINE))
    fraction = (within & (2**bits - 1)).astype(rate.dtype) / 2**bits
    fraction += FINE * times * (rate - jax.lax.stop_gradient(rate))  # zero, but for its derivative
    return (FINE * whole + (within >> bits)).astype(jnp.int32), fraction


def _weights(fraction: Float[Array, "*shape"]) -> Float[Array, "nodes *shape"]:
    return jnp.stack(
        [math.prod((fraction - m) / (n - m) for m in _NODES if m != n) for n in _NODES]
    )


def _weighted_sum(fine: Complex[Array, "fine"], index: Array, weights: Array) -> Array:
    """The points from each `index` on, times their weights. A CPU gathers real numbers faster."""

    def part(points: Float[Array, "fine"]) -> ArrayLike:
        return sum(
            weight
            * points.at[index + node].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for node, weight in enumerate(weights)
        )

    return jax.lax.complex(part(fine.real), part(fine.imag))


class PulseTrain(NamedTuple):
    points: Complex[Array, "order"]  # the constellation
    pulse: Float[Array, "2*symbols"]  # its spectrum, from minus the symbol rate to plus

    @staticmethod
    def of(points: np.ndarray, rolloff: Array, count: int) -> "PulseTrain":
        """A train of `count` symbols, with root-raised-cosine pulses."""
        offsets = jnp.asarray(np.arange(-count, count) / count, rolloff.dtype)
        skirt = (abs(offsets) - 0.5) / jnp.maximum(rolloff, 1e-9)
        pulse = jnp.sin(np.pi / 2 * jnp.clip(0.5 - skirt, 0, 1))
        return PulseTrain(jnp.asarray(points, complex_type(pulse.dtype)), pulse)

    @property
    def size(self) -> int:
        return FINE * self.pulse.size // 2

    def __call__(self, key: PRNGKeyArray) -> Complex[Array, "fine"]:
        """A record's pulses, on a grid of `FINE` points a symbol."""
        count = len(self.pulse) // 2
        data, start = jax.random.split(key)
        timing, phase = jax.random.uniform(start, (2,), self.pulse.dtype)
        turns = timing * jnp.arange(-count, count, dtype=self.pulse.dtype) / count + phase
        spectrum = jnp.fft.fft(symbols.draw(data, self.points, (count,)))
        below, above = jnp.split(jnp.tile(spectrum, 2) * self.pulse * phasor(turns), 2)
        nothing = jnp.zeros((FINE - 2) * count, above.dtype)
        return jnp.fft.ifft(jnp.concatenate([above, nothing, below]))


class CarrierDraw(SignalDraw):
    """Its tables are for the nominal times, from which each trial's instants are a short way."""

    train: PulseTrain
    index: Int[Array, "channels length"]  # each time's place on the fine grid, as a whole
    fraction: Float[Array, "channels length"]  # and a fraction
    carrier: Complex[Array, "channels length"]
    frequency: Float[Array, ""]
    rate: Float[Array, ""]
    real: bool = static()

    @staticmethod
    def of(
        schedule: Schedule,
        train: PulseTrain,
        frequency: Array,
        rate: Array,
        size: Array,
        real: bool,
    ) -> "CarrierDraw":
        periods = schedule.guard + jnp.arange(schedule.length)
        times = schedule.geometry.times[:, None] + schedule.geometry.period * periods[None]
        index, fraction = _grid_places(rate, times)
        carrier = size * oscillation(frequency, times)
        return CarrierDraw(schedule, train, index, fraction, carrier, frequency, rate, real)

    @property
    def working_samples(self) -> int:
        return self.index.size + self.train.size

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        index, fraction, carrier = self.index, self.fraction, self.carrier
        if not self.schedule.on_grid:
            late = (instants.whole + instants.fraction).astype(fraction.dtype)[:, None]
            if self.schedule.order:
                late += instants.jitters(self.schedule.length, fraction.dtype)
            places = fraction + FINE * self.rate * late
            whole = jnp.floor(places)
            fraction = places - whole
            # Only a skew that the guard cannot hold needs clipping, and that gives NaN in the end.
            index = jnp.clip(index + whole.astype(jnp.int32), 0, self.train.size - len(_NODES))
            carrier *= quick_phasor(self.frequency * late)
        y = carrier * unfused(_weighted_sum, self.train(key), index, _weights(fraction))
        return y.real if self.real else y
