"""Noise whose density is constant over bands."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int
from scipy.fft import next_fast_len

from mcjax._sampler import lowest_bin
from mcjax._signals.aliases import AliasDraw
from mcjax._signals.base import SumDraw
from mcjax._signals.factors import Square, hermitian_root
from mcjax._signals.mixed import FlatSegmentDraw, SegmentDraw, flat_and_cut, in_rows
from mcjax._signals.process import Spikes
from mcjax._signals.schedule import NEAR_EDGE, Schedule, SignalDraw
from mcjax._signals.spectral import Spectral
from mcjax._support.batching import BYTES_PER_SAMPLE, map_batch, quick_length
from mcjax._support.checks import array_module, check_array, is_traced, nan_unless, positive
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax._support.messages import brief
from mcjax._support.numerics import phasor, root
from mcjax._support.xla import unfused


class Bands(Spectral):
    """Gaussian noise whose density is constant over each of some bands, and zero elsewhere.

    It is the usual model of occupied channels, for which the theory is exact. Add `White` for a
    floor.

    Perfectly sharp edges have endless memory, which no finite draw can hold. Records are cut from
    a periodic one at least twice as long, each of whose DFT bins has exactly its share of power.

    Args:
        edges: A `(low, high)` for each band, in cycles per Nyquist sample, from -0.5 to 0.5. Bands
            may overlap, and then add.
        levels: One density, or one per band. They are two-sided, at `fs=1`, so
            `Bands([(-0.5, 0.5)], 1)` is `White(1)`.
        real: Whether it is real. If so give frequencies from 0 to 0.5, which are mirrored.

    Examples:
        The band fills 70% of the segment about 1/7:

        >>> print(mc.Bands([(0.1, 0.2)], 10).psd(7).round(2))
        [0. 0. 0. 0. 7. 0. 0.]
    """

    _power: ClassVar[str] = "levels"
    _bytes_per_sample: ClassVar[int] = 64
    limits: Float[Array, "bands 2"]
    levels: Float[Array, "bands"]

    def __init__(
        self,
        edges: Sequence[Sequence[float]] | ArrayLike,
        levels: Sequence[float] | ArrayLike = 1.0,
        real: bool = False,
    ) -> None:
        """Traced edges that leave the band, or do not rise, give NaN."""
        limits = check_array("edges", edges, real=True)
        limits = limits[None] if limits.ndim == 1 else limits
        if limits.ndim != 2 or limits.shape[1] != 2 or not limits.size:
            raise ValueError(f"edges must be (low, high) pairs, but have shape {np.shape(edges)}")
        heights = positive("levels", levels, ndim=1, or_zero=True)
        if len(heights) not in (1, len(limits)):
            raise ValueError(f"there are {len(limits)} bands but {len(heights)} levels")
        lowest = 0 if real else -0.5
        low, high = limits.T
        valid = (lowest <= low) & (low < high) & (high <= 0.5)
        if is_traced(valid):
            heights = nan_unless(valid, heights)
        elif not valid.all():
            raise ValueError(
                f"each band needs {lowest} <= low < high <= 0.5, in cycles per sample (divide "
                f"hertz by fs), but one is {limits[~valid][0].tolist()}"
            )
        self._set(limits=limits, levels=heights * np.ones(len(limits), heights.dtype))
        self._set(real=bool(real))

    @classmethod
    def from_segments(cls, levels: ArrayLike) -> "Bands":
        """The complex signal that is flat over each segment.

        Args:
            levels: The density of each segment at `fs=1`, in ascending frequency. Their number is
                the period.
        """
        heights = positive("levels", levels, ndim=1, or_zero=True)
        period = len(heights)
        fits_in_memory(f"a model of {period:,} segments", 80 * period, "give fewer levels")
        bounds = np.clip((np.arange(period + 1) - period // 2 - 0.5) / period, -0.5, 0.5)
        segments = np.arange(period)
        if period % 2 == 0:  # the first segment wraps round
            bounds, segments = np.append(bounds, 0.5), np.append(segments, 0)
        return cls(np.stack([bounds[:-1], bounds[1:]], axis=-1), heights[segments])

    def _two_sided(self) -> tuple[Float[Array, "bands"], ...]:
        low, high = jnp.asarray(self.limits).T
        levels = jnp.asarray(self.levels)
        if not self.real:
            return low, high, levels
        return jnp.append(low, -high), jnp.append(high, -low), jnp.tile(levels, 2)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        def snapped(position: Array) -> Array:
            """An edge that only rounding parts from a boundary must leave the next bin empty."""
            boundary = jnp.floor(position) + 0.5
            near = abs(position - boundary) < 4 * bins * jnp.finfo(position.dtype).eps
            zero = position - jax.lax.stop_gradient(position)  # but for its derivative
            return jnp.where(near, boundary + zero, position)

        return self._bin_means(bins, snapped)

    def _bin_means(self, bins: int, place: Callable[[Array], Array]) -> Float[Array, "bins"]:
        """`place` may adjust the position of each edge, which it is given in bins."""
        # One more bin than asked: with an even number, +1/2 belongs to the first.
        centres = jnp.arange(bins + 1) - bins // 2

        def add(total: Array, band: tuple[Array, ...]) -> tuple[Array, None]:
            low, high = (jnp.clip(place(edge * bins) - centres, -0.5, 0.5) for edge in band[:2])
            return total + band[2] * (high - low), None

        bands = self._two_sided()
        total, _ = jax.lax.scan(add, jnp.zeros(bins + 1, jnp.result_type(*bands)), bands)
        return total[:-1].at[0].add(total[-1])

    def _autocorrelation(self, lags: Array) -> Array:
        low, high, levels = (jax.lax.broadcast_to_rank(x, lags.ndim + 1) for x in self._two_sided())
        lags = lags[..., None]
        width = high - low
        return (levels * width * jnp.sinc(width * lags) * phasor((low + high) / 2 * lags)).sum(-1)

    def _between(self, lags: Array, fraction: Array) -> Array:
        if "autocorrelation" in self._overridden:
            return super()._between(lags, fraction)
        return self._autocorrelation(lags + fraction)

    def edges(self) -> Spikes:
        low, high, levels = self._two_sided()
        return jnp.append(low, high), jnp.append(levels, -levels)

    @partial(jit, static_argnames="period")
    def is_flat(self, period: int) -> Bool[Array, ""]:
        if self._overridden:
            return super().is_flat(period)
        frequencies, steps = self.edges()
        slack = 8 * jnp.finfo(frequencies.dtype).eps
        on_boundary = abs(frequencies * period % 1 - 0.5) < slack * period
        # Edges that coincide may cancel. The circle is cut at a boundary, where none need to.
        places = (frequencies - 0.5 / period) % 1
        groups = jnp.searchsorted(jnp.sort(places), places - slack)
        net = jnp.zeros_like(steps).at[groups].add(steps)[groups]
        return (on_boundary | (abs(net) <= slack * abs(steps))).all()

    def _frames(self, length: int, period: int) -> int:
        return periodic_frames(length, period)

    def _response(self, bins: int) -> Inexact[Array, "bins"]:
        # Among so many bins, snapping an edge to a boundary would move it too far.
        return root(jnp.fft.ifftshift(self._bin_means(bins, lambda position: position)))

    def _factors(
        self, steering: Complex[Array, "channels period"], aliases: Float[Array, "frames period"]
    ) -> Callable[[Array], Square]:
        """The bins between two edges are alike, so each run of them is factored once."""
        frames = len(aliases)
        places = jnp.round(self.edges()[0] * aliases.size).astype(jnp.int32)
        # The bins at an edge and beside it are runs of their own, for the derivative in that edge.
        starts = jnp.append(0, (places[:, None] + jnp.arange(-1, 3)[None]) % frames).sort()
        starts = starts if len(starts) < frames else jnp.arange(frames)
        middles = (starts + jnp.append(starts[1:], frames)) // 2
        roots = map_batch(
            lambda alias: hermitian_root(steering * alias[None]),
            middles.shape,
            aliases[middles],
            memory=BYTES_PER_SAMPLE * steering.size,
        )
        runs = jnp.searchsorted(starts, jnp.arange(frames), side="right") - 1
        return lambda index: roots[runs[index]]

    def _may_reach_edge(self) -> bool:
        return is_traced(self.limits) or bool(np.abs(self.limits).max() > NEAR_EDGE)

    def _draw_at(self, schedule: Schedule) -> SignalDraw:
        if schedule.mixes and not is_traced(self.limits):
            return self._mixed_draw(schedule)
        rows = self._rows(schedule.geometry.period)
        if rows > schedule.geometry.channels and self._can_factor(schedule):
            return self._factored_draw(schedule)
        return self._alias_draw(schedule, rows)

    def _rows(self, period: int) -> int:
        return rows_touched(array_module(self.limits).diff(self.limits), period)

    def _mixed_draw(self, schedule: Schedule) -> SignalDraw:
        """Only the segments that hold an edge need the bins of a DFT."""
        period = schedule.geometry.period
        flat, cut = flat_and_cut(np.asarray(self.limits), period, self.real)
        draws: list[SignalDraw] = []
        if flat.size:
            draws.append(FlatSegmentDraw.of(schedule, flat, self.psd(period)[flat], self.real))
        if cut.size or not draws:
            draws.append(self._alias_draw(schedule, max(cut.size, 1), cut if cut.size else None))
        return SumDraw(schedule, draws, tuple(range(len(draws))))

    @partial(jit, static_argnames="rows")
    def _alias_draw(
        self, schedule: Schedule, rows: int, chosen: Int[Array, "rows"] | None = None
    ) -> AliasDraw:
        """A draw from so many `rows` of the DFT. Unless they are `chosen`, they must be all that
        the bands can touch."""
        period = schedule.geometry.period
        frames = self._frames(schedule.reach, period)
        frames = frames if schedule.on_grid else quick_length(max(frames, schedule.frames))
        # A real signal is the real part of one that has only its positive frequencies.
        levels = 2 * self.levels if self.real else self.levels
        limits = jnp.asarray(self.limits)
        if schedule.mixes:  # the edges are counted in rows
            edges = in_rows(limits, period)
        else:
            edges = (limits + 0.5) * period + (0.5 - lowest_bin(period * frames)) / frames

        def total(rows: Array, bins: int, weights: Array) -> Float[Array, "rows bins"]:
            """The weighted sum of the bands' shares of each of a row's `bins`."""

            def add(total: Array, band: tuple[Array, Array]) -> tuple[Array, None]:
                places = (band[0][:, None] - rows[None])[..., None] * bins
                low, high = jnp.clip(places - jnp.arange(bins, dtype=edges.dtype)[None, None], 0, 1)
                return total + band[1] * (high - low), None

            zeros = jnp.zeros((len(rows), bins), edges.dtype)
            return jax.lax.scan(add, zeros, (edges, weights.astype(edges.dtype)), unroll=8)[0]

        if chosen is None:
            filled = total(jnp.arange(period + 1), 1, jnp.ones_like(levels))[:, 0]
            chosen = jnp.sort(jax.lax.top_k(filled, rows)[1])
        amplitudes = unfused(lambda: root(total(chosen, frames, levels)))
        kind = SegmentDraw if schedule.mixes else AliasDraw
        return kind(schedule, chosen, amplitudes, frames, self.real)

    def __repr__(self) -> str:
        return f"Bands(edges={brief(self.limits)}, levels={brief(self.levels)}, real={self.real})"


def periodic_frames(length: int, period: int) -> int:
    """The periods of a periodic record whose first `length` show sharp edges well enough."""
    return next_fast_len(max(2 * length, min(8 * length, 2**14 // period)), real=True)


def rows_touched(widths: ArrayLike, period: int) -> int:
    """The most rows of an `AliasDraw` that bands of these widths can touch."""
    if is_traced(widths):
        return period + 1
    return min(int(np.sum(np.ceil(np.multiply(widths, period) - 1e-6) + 1)), period + 1)
