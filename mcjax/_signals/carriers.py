"""Single carriers, keyed by symbols through a root-raised-cosine pulse."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PRNGKeyArray, UInt32
from scipy.fft import next_fast_len

from mcjax._sampler import FULL_RATE, Geometry, Instants, Kept
from mcjax._signals import symbols as _symbols
from mcjax._signals.base import Parametric
from mcjax._signals.direct import DirectDraw, Schedule
from mcjax._signals.process import KeptDraw, check_record
from mcjax._support.batching import quick_length
from mcjax._support.checks import check_array, is_traced, positive
from mcjax._support.numerics import complex_type, oscillation, phasor, quick_phasor, root
from mcjax._support.pytree import Pytree, static
from mcjax._support.xla import unfused

_FINE = 8  # points a symbol, between which six-point interpolation errs by under -70 dB
_NODES = range(-2, 4)
_GUARD = 64  # symbols drawn past the record's end, so that it does not wrap round to its start


class Carrier(Parametric):
    """The base of `PSK` and `QAM`. Its random timing and phase make it stationary."""

    gaussian: ClassVar[bool] = False
    frequency: Float[Array, ""]
    symbol_rate: Float[Array, ""]
    rolloff: Float[Array, ""]
    power: Float[Array, ""]
    order: int = static()
    fastest: float = static()  # the symbol rate rounded up to a power of two, which sets shapes

    def __init__(
        self,
        frequency: ArrayLike,
        symbol_rate: ArrayLike,
        power: ArrayLike = 1.0,
        order: int = 4,
        rolloff: ArrayLike = 0.35,
        real: bool = False,
    ) -> None:
        centre = check_array("frequency", frequency, ndim=0, real=True)
        rate, power = positive("symbol_rate", symbol_rate), positive("power", power, or_zero=True)
        rolloff = positive("rolloff", rolloff, or_zero=True)
        if not is_traced(rolloff) and rolloff > 1:
            raise ValueError(f"rolloff must lie between 0 and 1, not {rolloff:g}")
        power = _symbols.power_if_in_band(power, centre, rate * (1 + rolloff), real, rolloff <= 1)
        fastest = 1.0 if is_traced(rate) else 2.0 ** math.ceil(math.log2(rate))
        self._set(frequency=centre, symbol_rate=rate, rolloff=rolloff, power=power)
        self._set(order=len(self._constellation(order)), fastest=fastest, real=bool(real))

    @staticmethod
    @abstractmethod
    def _constellation(order: int) -> Complex[np.ndarray, "order"]: ...

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        rate, rolloff = jnp.asarray(self.symbol_rate), jnp.asarray(self.rolloff)

        def beyond(offset: Array) -> Array:
            """The share of the power above `offset` symbol rates, which is not negative."""
            skirt = jnp.clip(((1 + rolloff) / 2 - offset) / jnp.maximum(rolloff, 1e-9), 0, 1)
            curved = rolloff * skirt * (1 - jnp.sinc(skirt)) / 2
            return curved + jnp.maximum((1 - rolloff) / 2 - offset, 0)

        # One more bin than asked: with an even number, +1/2 belongs to the first.
        edges = ((jnp.arange(bins + 2) - bins // 2 - 0.5) / bins - self.frequency) / rate
        # Each side is counted from its own end, so that a faint skirt keeps its digits.
        sides = jnp.diff(beyond(jnp.maximum(-edges, 0))) - jnp.diff(beyond(jnp.maximum(edges, 0)))
        shares = jnp.maximum(sides[:-1].at[0].add(sides[-1]), 0)
        if self.real:
            shares = (shares + shares[(2 * (bins // 2) - np.arange(bins)) % bins]) / 2
        return self.power * bins * shares

    def _autocorrelation(self, lags: Array) -> Array:
        symbols = self.symbol_rate * lags
        skirts = jnp.sinc(self.rolloff * symbols + 0.5) + jnp.sinc(self.rolloff * symbols - 0.5)
        turning = oscillation(jnp.asarray(self.frequency), lags)
        return self.power * jnp.sinc(symbols) * np.pi / 4 * skirts * turning

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return Carrier.sampler(self, FULL_RATE, samples)(key)[0]

    def working_samples(self, geometry: Geometry, length: int) -> int:
        return geometry.channels * length + _FINE * self._symbols(geometry.period * length)

    def _symbols(self, samples: int) -> int:
        return next_fast_len(math.ceil(self.fastest * samples) + _GUARD)

    def sampler(self, geometry: Geometry, length: int) -> KeptDraw:
        """The pulse train is made by FFT on a fine grid, then interpolated at the kept times."""
        train = self._train(self._symbols(geometry.period * length))
        index, fraction, carrier = self._at(_times(geometry, length))
        return _CarrierDraw(train, index, _weights(fraction), carrier, self.real)

    @jax.jit
    def _direct(self, schedule: Schedule) -> DirectDraw:
        period = schedule.geometry.period
        train = self._train(quick_length(self._symbols(period * schedule.frames)))
        tables = self._at(_times(schedule.geometry, schedule.length) + period * schedule.guard)
        draw = Partial(_at_instants, self, schedule, train, tables)
        return DirectDraw(draw, tables[0].size + train.size)

    def _train(self, count: int) -> "_PulseTrain":
        check_record(32 * _FINE * count)
        rolloff = jnp.asarray(self.rolloff)
        offsets = jnp.asarray(np.arange(-count, count) / count, rolloff.dtype)
        skirt = (abs(offsets) - 0.5) / jnp.maximum(rolloff, 1e-9)
        pulse = jnp.sin(np.pi / 2 * jnp.clip(0.5 - skirt, 0, 1))
        return _PulseTrain(self._constellation(self.order), pulse)

    def _at(self, times: Int[Array, "channels length"]) -> tuple[Array, Array, Array]:
        """Each time's place on the fine grid, as a whole and a fraction, and the carrier there."""
        index, fraction = _grid_places(jnp.asarray(self.symbol_rate), times)
        size = _FINE * root((1 + self.real) * jnp.asarray(self.power))
        return index, fraction, size * oscillation(jnp.asarray(self.frequency), times)

    def __repr__(self) -> str:
        return self._as_call(type(self).__name__)


class PSK(Carrier):
    """A phase-keyed carrier, with root-raised-cosine pulses: QPSK by default.

    Choose it, or `QAM` or `OFDM`, to try an estimator on a signal like a radio's. It is not
    Gaussian, so the theory refuses it: use `simulate`. Timing and phase are drawn for each record.

    Args:
        frequency: The centre, in cycles per Nyquist sample.
        symbol_rate: Symbols per Nyquist sample. The carrier is `symbol_rate * (1 + rolloff)` wide,
            and must lie within -0.5 to 0.5.
        power: The mean square of a sample.
        order: Points in the constellation.
        rolloff: The pulse's excess bandwidth, from 0 to 1.
        real: Whether it is real. If so it must lie within 0 to 0.5, and is mirrored.

    Examples:
        >>> print(mc.PSK(frequency=2 / 7, symbol_rate=0.1).psd(7).round(2))
        [0. 0. 0. 0. 0. 7. 0.]
    """

    _constellation = staticmethod(_symbols.psk_points)


class QAM(Carrier):
    """A carrier like `PSK`, keyed on a square constellation: 16-QAM by default.

    It has the same spectrum, but its symbols vary in amplitude too.

    Args:
        frequency: The centre, in cycles per Nyquist sample.
        symbol_rate: Symbols per Nyquist sample. The carrier is `symbol_rate * (1 + rolloff)` wide,
            and must lie within -0.5 to 0.5.
        power: The mean square of a sample.
        order: Points in the constellation: a square, such as 4, 16 or 64.
        rolloff: The pulse's excess bandwidth, from 0 to 1.
        real: Whether it is real. If so it must lie within 0 to 0.5, and is mirrored.

    Examples:
        >>> print(mc.QAM(frequency=2 / 7, symbol_rate=0.1, power=2, order=64).psd(7).round(2))
        [ 0.  0.  0.  0.  0. 14.  0.]
    """

    _constellation = staticmethod(_symbols.qam_points)

    def __init__(
        self,
        frequency: ArrayLike,
        symbol_rate: ArrayLike,
        power: ArrayLike = 1.0,
        order: int = 16,
        rolloff: ArrayLike = 0.35,
        real: bool = False,
    ) -> None:
        super().__init__(frequency, symbol_rate, power, order, rolloff, real)


def _grid_places(rate: Float[Array, ""], times: Int[Array, "*shape"]) -> tuple[Array, Array]:
    """The whole and the fraction of `_FINE * rate * times`. The product is taken in 64 bits of
    fixed point, as float32 would put timing noise on a long record."""
    step = jnp.clip(jnp.round(rate * 2.0**32), 0, 2.0**32 - 256).astype(jnp.uint32)

    def halves(word: UInt32[Array, "..."]) -> tuple[Array, Array]:
        return word >> 16, word & 0xFFFF

    (a, b), (c, d) = halves(step), halves(times := times.astype(jnp.uint32))
    carry = sum(halves(part)[1] for part in (a * d, b * c)) + (b * d >> 16)
    symbols, within = a * c + (a * d >> 16) + (b * c >> 16) + (carry >> 16), step * times
    bits = 32 - int(math.log2(_FINE))
    fraction = (within & (2**bits - 1)).astype(rate.dtype) / 2**bits
    fraction += _FINE * times * (rate - jax.lax.stop_gradient(rate))  # zero, but for its derivative
    return (_FINE * symbols + (within >> bits)).astype(jnp.int32), fraction


def _times(geometry: Geometry, length: int) -> Int[Array, "channels length"]:
    return jnp.asarray(geometry.times)[:, None] + geometry.period * jnp.arange(length)[None]


def _weights(fraction: Float[Array, "*shape"]) -> Float[Array, "nodes *shape"]:
    return jnp.stack(
        [math.prod((fraction - m) / (n - m) for m in _NODES if m != n) for n in _NODES]
    )


def _weighted_sum(fine: Complex[Array, "fine"], index: Array, weights: Array) -> Array:
    """The points from each `index` on, times their weights. A CPU gathers real numbers faster."""

    def part(points: Float[Array, "fine"]) -> Any:
        how: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return sum(w * points.at[index + node].get(**how) for node, w in enumerate(weights))

    return jax.lax.complex(part(fine.real), part(fine.imag))


class _PulseTrain(NamedTuple):
    points: Any  # the constellation
    pulse: Float[Array, "2*symbols"]  # its spectrum, from minus the symbol rate to plus

    @property
    def size(self) -> int:
        return _FINE * self.pulse.size // 2

    def __call__(self, key: PRNGKeyArray) -> Complex[Array, "fine"]:
        """A record's pulses, on a grid of `_FINE` points a symbol."""
        count, (data, start) = len(self.pulse) // 2, jax.random.split(key)
        timing, phase = jax.random.uniform(start, (2,), self.pulse.dtype)
        turns = timing * jnp.arange(-count, count, dtype=self.pulse.dtype) / count + phase
        points = jnp.asarray(self.points, complex_type(self.pulse.dtype))
        symbols = jnp.fft.fft(_symbols.draw(data, points, (count,)))
        below, above = jnp.split(jnp.tile(symbols, 2) * self.pulse * phasor(turns), 2)
        nothing = jnp.zeros((_FINE - 2) * count, above.dtype)
        return jnp.fft.ifft(jnp.concatenate([above, nothing, below]))


class _CarrierDraw(Pytree):
    train: _PulseTrain
    index: Int[Array, "channels length"]
    weights: Float[Array, "nodes channels length"]
    carrier: Complex[Array, "channels length"]
    real: bool = static()

    def __call__(self, key: PRNGKeyArray) -> Inexact[Array, "channels length"]:
        y = self.carrier * unfused(_weighted_sum, self.train(key), self.index, self.weights)
        return y.real if self.real else y


def _at_instants(
    signal: Carrier,
    schedule: Schedule,
    train: _PulseTrain,
    nominal: tuple[Array, Array, Array],  # what `Carrier._at` gives for the nominal times
    key: PRNGKeyArray,
    instants: Instants,
) -> Kept:
    index, fraction, carrier = nominal
    if not schedule.on_grid:
        late = (instants.whole + instants.fraction).astype(fraction.dtype)[:, None]
        if schedule.order:
            late += schedule.jitters(instants, fraction.dtype)
        places = fraction + _FINE * signal.symbol_rate * late
        whole = jnp.floor(places)
        # Only a skew that the guard cannot hold needs clipping, and that gives NaN in the end.
        index = jnp.clip(index + whole.astype(jnp.int32), 0, train.size - len(_NODES))
        fraction, carrier = places - whole, carrier * quick_phasor(signal.frequency * late)
    return _CarrierDraw(train, index, _weights(fraction), carrier, signal.real)(key)
