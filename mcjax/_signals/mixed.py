"""Drawing a Gaussian signal as a mixer's channels see it. See "Mixers" in docs/derivations.md."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Instants, Kept, real_part, rows_for
from mcjax._signals.aliases import AliasDraw
from mcjax._signals.factors import hermitian_root
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.compiler import jit
from mcjax._support.numerics import complex_product, einsum, root
from mcjax._support.pytree import static
from mcjax._support.random import gaussian
from mcjax._support.xla import inverse_fft


class SegmentDraw(AliasDraw):
    """Each row is a segment, whose bins fill it from edge to edge. Row `period` is the first again.

    No bin straddles two segments, so none leaks into another.
    """

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        geometry = self.schedule.geometry
        bins = self._bins(key, self.rows)
        matrix = rows_for(geometry, self.real)[:, self.rows % geometry.period].astype(bins.dtype)
        # The transform costs the most, so it takes whichever has fewer rows.
        if len(bins) <= len(matrix):
            y = complex_product(matrix, self._at_baseband(bins))
        else:
            y = self._at_baseband(complex_product(matrix, bins))
        return real_part(y, geometry) if self.real else y

    def _at_baseband(self, bins: Complex[Array, "rows frames"]) -> Complex[Array, "rows length"]:
        length = self.schedule.length
        lowest = np.exp(1j * np.pi * (1 / self.frames - 1) * np.arange(length))
        return inverse_fft(bins)[:, :length] * lowest.astype(bins.dtype)[None]


class MixedWhiteDraw(SignalDraw):
    """White noise stays white in time, so a factor of its covariance takes a normal a channel."""

    factor: Inexact[Array, "rows rows"]
    real: bool = static()

    @staticmethod
    @partial(jit, static_argnames="real")
    def of(schedule: Schedule, power: Float[Array, ""], real: bool) -> "MixedWhiteDraw":
        wide = rows_for(schedule.geometry, real)
        factor = hermitian_root(jnp.hstack([wide.real, wide.imag]) if real else wide)
        size = root(jnp.asarray(power) / schedule.geometry.period)
        return MixedWhiteDraw(schedule, size * factor, real)

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        shape = len(self.factor), self.schedule.length
        normals = gaussian(key, shape, jnp.ones((), self.factor.real.dtype), self.real)
        if not self.real:
            return complex_product(self.factor, normals)
        return real_part(einsum("ab,bn->an", self.factor, normals), self.schedule.geometry)

    @property
    def working_samples(self) -> int:
        return len(self.factor) * self.schedule.length
