"""The problems into which Welch's frames split the band, and what the window does to them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from mcjax._checks import is_traced
from mcjax._interpolation import on_cosets
from mcjax._timing import Geometry, Timing, at_bin, is_split, scale_noise
from mcjax.estimate.solvers._gaussian import Problem
from mcjax.estimate.solvers.base import Covariance, at_unit_power, signal_of

Window = Float[Array, "span*period"]


class Bins(NamedTuple):
    """The aligned channels in each bin of a frame's DFT, averaged over the frames."""

    covariances: Complex[Array, "*batch span channels channels"]
    means: Complex[Array, "*batch span channels"] | None
    geometry: Geometry  # with a `spill` for each bin, if it has any
    centres: Float[Array, "span"]  # in cycles per sample of a channel
    frames: Float[Array, ""]
    count: Float[Array, ""]  # type: ignore[assignment]  # how many independent ones they are worth
    redundancy: Float[Array, ""]  # how many times over the bins, taken together, count the data
    real: Bool[Array, ""]

    @classmethod
    def single(cls, covariance: Covariance, geometry: Geometry, count: Any, real: Any) -> "Bins":
        """The correlogram's: one that spans a whole segment, with a snapshot for each sample."""
        count = jnp.asarray(count, covariance.real.dtype)
        centres, real = jnp.zeros(1, count.dtype), jnp.asarray(real)
        overcount = jnp.ones_like(count) + real
        return cls(
            covariance[..., None, :, :], None, geometry, centres, count, count, overcount, real
        )

    @property
    def lowest(self) -> int:
        """The bin that comes first in frequency. The others follow it cyclically."""
        return int(places(len(self.centres), self.geometry).argmin())

    def at(self, index: Int[Array, ""]) -> Geometry:
        """The geometry of one bin."""
        return at_bin(self.geometry, index)

    def problem(self, covariance: Covariance, index: Int[Array, ""]) -> tuple[Problem, Array]:
        """The likelihood of one bin at unit power, and its power."""
        geometry = self.at(index)
        signal, geometry, power = at_unit_power(signal_of(covariance, geometry), geometry)
        return Problem.of(signal, geometry), power

    def frequencies(self, index: Int[Array, ""]) -> Float[Array, "columns"]:
        """Those that one bin mixes, in cycles per Nyquist sample."""
        period = self.geometry.period
        segments = jnp.arange(period + is_split(self.geometry), dtype=self.centres.dtype)
        found = (self.centres[index] + segments - period // 2) / period
        return found if isinstance(self.geometry, Timing) else found - (found >= 0.5)


def places(span: int, geometry: Geometry) -> Float[np.ndarray, "span"]:
    """The frequency at which to align each bin, which a DFT gives only up to a whole number.

    Skew makes the choice matter. This one puts every bin's columns where their aliases truly are,
    so that all bins share one steering matrix.
    """
    lowest = -(geometry.period % 2 + is_split(geometry)) / 2 if isinstance(geometry, Timing) else 0
    steps = np.arange(span)
    return (steps - span * (steps >= (lowest + 1) * span)) / span


def ascending(
    values: Float[Array, "*batch span period"], geometry: Geometry
) -> Float[Array, "*batch span*period"]:
    """From the segments of each bin to one spectrum."""
    *batch, span, period = values.shape
    centres = np.round(places(span, geometry) * span).astype(int)
    steps = (centres[:, None] + span * (np.arange(period) - period // 2)).ravel()
    return values.reshape(*batch, len(steps))[
        ..., np.argsort((steps + len(steps) // 2) % len(steps))
    ]


def weights_of(window: Window, geometry: Geometry) -> Float[Array, "channels span"]:
    """The window at each channel's times, scaled so that a channel keeps its power."""
    window = window * jnp.sqrt(geometry.period / (window**2).sum())
    if not isinstance(geometry, Timing):
        return window.reshape(-1, geometry.period).T[geometry.offsets]
    skew = jnp.asarray(geometry.skew, window.dtype)
    return on_cosets(window, geometry.pattern, jnp.zeros(len(skew), jnp.int32), skew)


def split_bins(window: Window, geometry: Geometry, split: bool) -> Geometry:
    """The geometry behind a window, which lets the bins near ±1/2 see both ends of the band."""
    geometry = scale_noise(geometry, (weights_of(window, geometry) ** 2).sum(-1))
    if not isinstance(geometry, Timing) or not split:
        return geometry
    points, period = len(window), geometry.period
    # The last column is this many half bins above 1/2, and hears only what is below.
    centres = places(points // period, geometry._replace(spill=0.5))
    above = np.round(2 * points / period * (centres + period % 2 / 2)).astype(int)
    lags = jnp.arange(points, dtype=window.dtype)
    terms = _correlation(window)[:points] / (np.pi * jnp.maximum(lags, 1))
    return geometry._replace(spill=0.5 + jnp.fft.fft(terms, 2 * points).imag[above])


def independent_frames(window: Window, span: int, hop: int, frames: Any) -> Any:
    """How many independent frames the overlapping ones are worth (Welch, 1967)."""
    return frames / _overlap(_correlation(window) ** 2, span, hop, frames)


def redundancy(window: Window, span: int, hop: int, frames: Array) -> Float[Array, ""]:
    """Neighbouring bins overlap too, so a sum over all of them varies this many times more than
    it would if they were independent."""
    power = window**2
    flatness = len(window) * (power**2).sum() / power.sum() ** 2
    together = _overlap(_correlation(power), span, hop, frames)
    alone = _overlap(_correlation(window) ** 2, span, hop, frames)
    return (flatness * together / alone).astype(window.dtype)


def _correlation(window: Window) -> Any:
    xp: Any = jnp if is_traced(window) else np  # known counts stay known in jit
    spectrum = xp.fft.rfft(xp.asarray(window), 2 * len(window))
    correlation = xp.fft.irfft(spectrum * spectrum.conj())
    return correlation / correlation[0]


def _overlap(shared: Any, span: int, hop: int, frames: Any) -> Any:
    """The sum over all frames of what they have `shared` with one, by their distance from it."""
    xp: Any = jnp if is_traced((shared, frames)) else np
    apart, period = np.arange(1, -(-span // hop)), len(shared) // (2 * span)
    pairs = xp.maximum(1 - apart / xp.min(xp.asarray(frames)), 0)
    return 1 + 2 * (pairs * shared[apart * hop * period]).sum()
