"""White noise."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Geometry
from mcjax._signals.base import Parametric
from mcjax._signals.direct import AliasDraw, DirectDraw, FlatDraw, Schedule
from mcjax._signals.process import KeptDraw
from mcjax._support.checks import positive
from mcjax._support.numerics import root
from mcjax._support.pytree import Pytree, static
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

    def sampler(self, geometry: Geometry, length: int) -> KeptDraw:
        return _WhiteDraw(self, (geometry.channels, length))

    def _direct(self, schedule: Schedule) -> DirectDraw | None:
        if schedule.on_grid:
            return super()._direct(schedule)
        rows, amplitude = jnp.arange(schedule.geometry.period), root(jnp.asarray(self.power))
        parts = schedule, rows, amplitude.reshape(1, 1), schedule.frames, self.real
        if schedule.order:
            return AliasDraw(*parts).direct()
        return DirectDraw(FlatDraw(*parts), schedule.frames * schedule.geometry.channels)

    def is_flat(self, period: int) -> Bool[Array, ""]:
        return jnp.array(True)


class _WhiteDraw(Pytree):
    signal: White
    shape: tuple[int, ...] = static()

    def __call__(self, key: PRNGKeyArray) -> Inexact[Array, "..."]:
        scale = root(jnp.asarray(self.signal.power))
        return gaussian(key, self.shape, scale, self.signal.real)
