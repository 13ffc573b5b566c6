"""Drawing a Gaussian signal as a mixer's channels see it.

A segment whose density is flat is white at baseband, so all such segments together take one factor
and at most q normals a sample. A segment that holds a band's edge is drawn in bins that end at its
boundaries, so nothing leaks. Other models are drawn for twice the length, mixed by one FFT, and cut
to the middle.

Here q is the number of channels.
"""

from functools import partial
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int, PRNGKeyArray

from mcjax._sampler import Instants, Kept, mirrors, real_part, rows_for
from mcjax._signals.aliases import AliasDraw
from mcjax._signals.factors import hermitian_root
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.compiler import jit
from mcjax._support.numerics import complex_product, einsum, root
from mcjax._support.pytree import static
from mcjax._support.random import gaussian
from mcjax._support.xla import inverse_fft

Frequencies = TypeVar("Frequencies", Array, np.ndarray)


class SegmentDraw(AliasDraw):
    """Each row is a segment, whose bins fill it from edge to edge. Row `period` is the first again.

    No bin straddles two segments, so none leaks into another.
    """

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        geometry, length = self.schedule.geometry, self.schedule.length
        bins = self._bins(key, self.rows)
        matrix = rows_for(geometry, self.real)[:, self.rows % geometry.period].astype(bins.dtype)
        # The transform costs the most, so it takes whichever has fewer rows.
        if len(bins) <= len(matrix):
            y = complex_product(matrix, at_baseband(bins, length))
        else:
            y = at_baseband(complex_product(matrix, bins), length)
        return real_part(y, geometry) if self.real else y

    @property
    def _first_bin(self) -> float:
        return 0.5 - self.frames * in_rows(np.array(-0.5), self.schedule.geometry.period).item()


def at_baseband(bins: Complex[Array, "rows frames"], length: int) -> Complex[Array, "rows length"]:
    """The first samples of each row, whose bins fill a segment from edge to edge."""
    lowest = np.exp(1j * np.pi * (1 / bins.shape[1] - 1) * np.arange(length))
    return inverse_fft(bins)[:, :length] * lowest.astype(bins.dtype)[None]


class FlatSegmentDraw(SignalDraw):
    """Segments whose density is flat are white at baseband, and so need no transform.

    However many they are, a factor of their covariance takes at most a normal a channel.
    """

    factor: Inexact[Array, "rows normals"]
    real: bool = static()

    @staticmethod
    @partial(jit, static_argnames="real")
    def of(
        schedule: Schedule, segments: Int[Array, "n"], densities: Float[Array, "#n"], real: bool
    ) -> "FlatSegmentDraw":
        """The draw of these `segments`. Those of a real signal must include their mirror images."""
        geometry = schedule.geometry
        sizes = root(jnp.atleast_1d(densities) / geometry.period)
        wide = rows_for(geometry, real)[:, segments] * sizes[None]
        wide = jnp.hstack([wide.real, wide.imag]) if real else wide
        factor = hermitian_root(wide) if wide.shape[1] > len(wide) else wide
        return FlatSegmentDraw(schedule, factor, real)

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        shape = self.factor.shape[1], self.schedule.length
        normals = gaussian(key, shape, jnp.ones((), self.factor.real.dtype), self.real)
        if not self.real:
            return complex_product(self.factor, normals)
        return real_part(einsum("ab,bn->an", self.factor, normals), self.schedule.geometry)

    @property
    def working_samples(self) -> int:
        return len(self.factor) * self.schedule.length


def in_rows(frequencies: Frequencies, period: int) -> Frequencies:
    """Where frequencies lie among the rows of a `SegmentDraw`."""
    return (frequencies + 0.5) * period + (1 - period % 2) / 2


def flat_and_cut(
    limits: Float[np.ndarray, "bands 2"], period: int, real: bool
) -> tuple[Int[np.ndarray, "flat"], Int[np.ndarray, "cut"]]:
    """The segments that bands fill evenly, and the rows of a `SegmentDraw` that hold an edge."""
    places = in_rows(limits, period)
    on_boundary = abs(places - places.round()) < 8 * period * np.finfo(limits.dtype).eps
    places = np.where(on_boundary, places.round(), places)
    cut = np.unique(places[~on_boundary].astype(int))
    # A count of the bands that cover each row, from where they start and stop
    steps = np.zeros(period + 2, int)
    np.add.at(steps, np.ceil(places[:, 0]).astype(int), 1)
    np.add.at(steps, np.ceil(places[:, 1]).astype(int), -1)
    flat = np.setdiff1d(np.flatnonzero(steps.cumsum()), cut)
    return np.union1d(flat, mirrors(period)[flat]) if real else flat, cut
