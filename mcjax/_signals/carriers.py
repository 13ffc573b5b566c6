"""Single carriers, keyed by symbols through a root-raised-cosine pulse."""

import math
from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import FULL_RATE
from mcjax._signals import symbols
from mcjax._signals.base import Parametric
from mcjax._signals.process import check_record
from mcjax._signals.pulses import FINE, CarrierDraw, PulseTrain
from mcjax._signals.schedule import EVERY_SAMPLE, Schedule, SignalDraw
from mcjax._support.batching import quick_length
from mcjax._support.checks import check_array, is_traced, positive
from mcjax._support.compiler import jit
from mcjax._support.numerics import oscillation, root
from mcjax._support.pytree import static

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
        """`PSK` describes the arguments."""
        centre = check_array("frequency", frequency, ndim=0, real=True)
        rate = positive("symbol_rate", symbol_rate)
        power = positive("power", power, or_zero=True)
        rolloff = positive("rolloff", rolloff, or_zero=True)
        if not is_traced(rolloff) and rolloff > 1:
            raise ValueError(f"rolloff must lie between 0 and 1, not {rolloff:g}")
        power = symbols.power_if_in_band(power, centre, rate * (1 + rolloff), real, rolloff <= 1)
        fastest = 1.0 if is_traced(rate) else 2.0 ** math.ceil(math.log2(rate))
        self._set(frequency=centre, symbol_rate=rate, rolloff=rolloff, power=power)
        self._set(order=len(self._constellation(order)), fastest=fastest, real=bool(real))

    @staticmethod
    @abstractmethod
    def _constellation(order: int) -> Complex[np.ndarray, "order"]: ...

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        """The raised cosine, integrated over each bin in closed form."""
        rate = jnp.asarray(self.symbol_rate)
        rolloff = jnp.asarray(self.rolloff)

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
        apart = self.symbol_rate * lags  # in symbols
        skirts = jnp.sinc(self.rolloff * apart + 0.5) + jnp.sinc(self.rolloff * apart - 0.5)
        turning = oscillation(jnp.asarray(self.frequency), lags)
        return self.power * jnp.sinc(apart) * np.pi / 4 * skirts * turning

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return self._pulse_draw(Schedule.on(FULL_RATE, samples))(key, EVERY_SAMPLE)[0]

    def _scratch(self, samples: int) -> int:
        return FINE * (math.ceil(self.fastest * samples) + _GUARD)  # the pulses' grid

    def _draw_at(self, schedule: Schedule) -> SignalDraw | None:
        return None if schedule.mixes else self._pulse_draw(schedule)

    @jit
    def _pulse_draw(self, schedule: Schedule) -> SignalDraw:
        points = self._scratch(schedule.geometry.period * schedule.frames)
        check_record(32 * points)
        count = quick_length(points // FINE)
        size = FINE * root((1 + self.real) * jnp.asarray(self.power))
        train = PulseTrain.of(self._constellation(self.order), self.rolloff, count)
        return CarrierDraw.of(schedule, train, self.frequency, self.symbol_rate, size, self.real)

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

    _constellation = staticmethod(symbols.psk_points)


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

    _constellation = staticmethod(symbols.qam_points)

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
