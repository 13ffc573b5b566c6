"""White noise."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Instants, Kept
from mcjax._signals.aliases import AliasDraw, FlatDraw
from mcjax._signals.base import Parametric
from mcjax._signals.mixed import FlatSegmentDraw
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.checks import positive
from mcjax._support.numerics import root
from mcjax._support.pytree import static
from mcjax._support.random import gaussian


class White(Parametric):
    """White Gaussian noise: the usual floor, and the signal of the paper's closed forms.

    Args:
        power: The mean square of a sample, which is also the density at `fs=1`.
        real: Whether it is real, rather than circular complex.

    Examples:
        >>> x = mc.White(4).draw(jax.random.key(0), 7000)
        >>> print(x.dtype, f"{np.mean(np.abs(x) ** 2):.0f}")
        complex64 4
    """

    power: Float[Array, ""]

    def __init__(self, power: ArrayLike = 1.0, real: bool = False) -> None:
        self._set(power=positive("power", power, or_zero=True), real=bool(real))

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return jnp.full(bins, self.power)

    def _autocorrelation(self, lags: Array) -> Array:
        return jnp.where(lags == 0, self.power, 0)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return gaussian(key, (samples,), root(jnp.asarray(self.power)), self.real)

    def _draw_at(self, schedule: Schedule) -> SignalDraw:
        if schedule.on_grid:
            return _WhiteDraw(schedule, self.power, self.real)
        if schedule.mixes:
            segments = np.arange(schedule.geometry.period)
            return FlatSegmentDraw.of(schedule, segments, self.power, self.real)
        kind = AliasDraw if schedule.order else FlatDraw
        rows = jnp.arange(schedule.geometry.period)
        amplitude = root(jnp.asarray(self.power)).reshape(1, 1)
        return kind(schedule, rows, amplitude, schedule.frames, self.real)

    def is_flat(self, period: int) -> Bool[Array, ""]:
        return jnp.array(not self._overridden)


class _WhiteDraw(SignalDraw):
    power: Float[Array, ""]
    real: bool = static()

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        shape = self.schedule.geometry.channels, self.schedule.length
        return gaussian(key, shape, root(jnp.asarray(self.power)), self.real)
