"""Many subcarriers, keyed together."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from mcjax._signals import symbols
from mcjax._signals.base import Parametric
from mcjax._signals.spectral import segment_means
from mcjax._support.checks import check_array, check_int, positive
from mcjax._support.numerics import oscillation, phasor, root
from mcjax._support.pytree import static


class OFDM(Parametric):
    """Many subcarriers of QAM, keyed together, as in Wi-Fi and LTE.

    Each symbol has a cyclic prefix and no window, so the spectrum has a sinc's sidelobes. Timing
    and phase are drawn for each record. It is not Gaussian, so the theory refuses it: use
    `simulate`.

    Args:
        frequency: The centre, in cycles per Nyquist sample.
        subcarriers: How many there are. They span `subcarriers / symbol_length`, which must lie
            within -0.5 to 0.5.
        symbol_length: Nyquist samples in a symbol, without its prefix. Subcarriers are
            1 / `symbol_length` apart.
        power: The mean square of a sample.
        prefix: Nyquist samples in the cyclic prefix; `symbol_length // 4` by default.
        order: Points in each subcarrier's constellation: a square, such as 4, 16 or 64.
        real: Whether it is real. If so it must lie within 0 to 0.5, and is mirrored.

    Examples:
        >>> print(mc.OFDM(frequency=2 / 7, subcarriers=8, symbol_length=64).psd(7).round(1))
        [0.  0.  0.  0.  0.1 6.8 0.1]
    """

    gaussian: ClassVar[bool] = False
    frequency: Float[Array, ""]
    power: Float[Array, ""]
    subcarriers: int = static()
    symbol_length: int = static()
    prefix: int = static()
    order: int = static()

    def __init__(
        self,
        frequency: ArrayLike,
        subcarriers: int,
        symbol_length: int,
        power: ArrayLike = 1.0,
        prefix: int | None = None,
        order: int = 4,
        real: bool = False,
    ) -> None:
        """A traced frequency that leaves the band gives NaN."""
        size = check_int("symbol_length", symbol_length, most=2**24)
        count = check_int("subcarriers", subcarriers, most=size)
        prefix = size // 4 if prefix is None else check_int("prefix", prefix, 0, size)
        centre = check_array("frequency", frequency, ndim=0, real=True)
        power = positive("power", power, or_zero=True)
        power = symbols.power_if_in_band(power, centre, count / size, real)
        self._set(frequency=centre, power=power)
        self._set(subcarriers=count, symbol_length=size, prefix=prefix, real=bool(real))
        self._set(order=len(symbols.qam_points(order)))

    @property
    def memory(self) -> int:
        return self.symbol_length + self.prefix - 1

    def _lowest(self, times: Array) -> Array:
        offset = (self.subcarriers - 1) / (2 * self.symbol_length)
        return oscillation(jnp.asarray(self.frequency) - offset, times)

    def _autocorrelation(self, lags: Array) -> Array:
        size = self.symbol_length
        used = np.arange(size) < self.subcarriers
        comb = jnp.asarray(np.fft.ifft(used) * size / self.subcarriers)[lags % size]
        shared = jnp.maximum(1 - abs(lags) / (self.memory + 1), 0)
        return self.power * shared * comb * self._lowest(lags)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return segment_means(self.autocorrelation(np.arange(-self.memory, self.memory + 1)), bins)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        size = self.symbol_length
        each = size + self.prefix
        data, timing, phase = jax.random.split(key, 3)
        carrier = self._lowest(jnp.arange(samples))
        points = jnp.asarray(symbols.qam_points(self.order), carrier.dtype)
        values = symbols.draw(data, points, (samples // each + 2, self.subcarriers))
        bodies = jnp.fft.ifft(values, size) * (size / self.subcarriers**0.5)
        train = jnp.concatenate([bodies[:, size - self.prefix :], bodies], axis=1).ravel()
        start = jax.random.randint(timing, (), 0, each, jnp.int32)
        x = jax.lax.dynamic_slice_in_dim(train, start, samples)
        turn = phasor(jax.random.uniform(phase, dtype=carrier.real.dtype))
        x *= carrier * turn * root((1 + self.real) * jnp.asarray(self.power))
        return x.real if self.real else x
