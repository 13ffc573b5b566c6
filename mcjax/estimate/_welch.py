"""Welch's method from multi-coset samples, which resolves finer than a segment.

Each channel is windowed at the true times of its samples. Bin k of its DFT then mixes exactly
`period` bins of the Nyquist-rate DFT, so every k is a small correlogram problem of its own.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._checks import is_traced, numbers_of, positive, warn, whole
from mcjax._devices import beside
from mcjax._numerics import map_batch, real_type
from mcjax._pytree import static
from mcjax._timing import Geometry, fold, is_split
from mcjax.delay import Channels, Ideal
from mcjax.estimate._bins import (
    Bins,
    ascending,
    independent_frames,
    places,
    redundancy,
    split_bins,
    weights_of,
)
from mcjax.estimate._correction import correction_for
from mcjax.estimate._covariance import gram
from mcjax.estimate._mismatch import judged
from mcjax.estimate._result import Draft, checked, draft
from mcjax.estimate._spectrum import Errors, Spectrum
from mcjax.estimate._stream import Layout, Stream, StreamState, advance, conclude
from mcjax.estimate._uncertainty import sampling_error
from mcjax.estimate._validate import as_channels, check_clipping, check_size, has_enough
from mcjax.estimate.solvers import Solver, solver_for
from mcjax.estimate.solvers.base import dense_memory, densities
from mcjax.hardware import Board, check_board

Window = str | tuple[Any, ...] | ArrayLike


def welch(
    y: ArrayLike,
    pattern: Board,
    fs: ArrayLike = 1.0,
    nperseg: int = 16,
    window: Window = "hann",
    solver: str | Solver = "ls",
    *,
    noverlap: int | None = None,
    scaling: str = "density",
    uncertainty: bool = False,
) -> Spectrum:
    """Estimate the spectrum in `nperseg * period` bins.

    With all channels this is `scipy.signal.welch`, two-sided, undetrended and in ascending order,
    with `nperseg` and `noverlap` each multiplied by the period.

    Args:
        y, pattern, fs, solver, uncertainty: As for `correlogram`.
        nperseg: Samples a channel in each frame, and so bins in each segment.
        window: Anything that `scipy.signal.get_window` takes, or `nperseg * period` values.
        noverlap: Samples a channel that frames share; `nperseg // 2` by default.
        scaling: "density" for power per hertz, or "spectrum" for a tone's power at its peak.
    """
    check_board(pattern, identifiable=False)
    y = as_channels(y, pattern)
    if y.shape[-1] < whole("nperseg", nperseg):
        raise ValueError(
            f"the record is too short: {y.shape[-1]} samples a channel, against nperseg={nperseg}"
        )
    with beside(y):
        stream = WelchStream(
            pattern, fs, nperseg, window, solver,
            noverlap=noverlap, scaling=scaling, uncertainty=uncertainty,
        )  # fmt: skip
        geometry, length = stream._geometry, stream.correction.length(y.shape[-1], stream.span)
        dense = uncertainty or stream.solver.is_dense(geometry)
        check_size(y.shape[:-2], 2 * stream.span, pattern, dense)
        check_clipping(y, pattern)
        sound = stream._has_enough((length - stream.span) // stream.hop + 1)
        state = at_once(stream, y)
        return stream._judged(checked(conclude(stream, state), geometry, y, sound=sound), state)


@jax.jit
def at_once(stream: Stream, y: Channels) -> StreamState:
    return advance(stream, stream.init(y.dtype, y.shape[:-2]), y)


def binned(y: Channels, pattern: Board) -> Bins:
    """What the test of the channels needs, for an estimator that has no frames of its own."""
    span = 8 if y.shape[-1] >= 32 * pattern.channels else 4
    stream = WelchStream(pattern, nperseg=span, uncertainty=True)
    return bins_of(stream, at_once(stream, y))


@jax.jit
def bins_of(stream: "WelchStream", state: StreamState) -> Bins:
    frames = jnp.maximum(state.frames.value, 1)
    return stream._bins(state.products.value * (1 / frames), frames, state.real)


def spectrogram(
    y: ArrayLike, pattern: Board, fs: ArrayLike = 1.0, *, length: int, **options: Any
) -> tuple[Float[Array, "bins"], Float[Array, "times"], Float[Array, "*batch bins times"]]:
    """`welch` on each run of `length` samples a channel, with `options` passed on to it.

    Returns `freqs, times, psd`, as SciPy does. Times are the runs' centres, and a last, incomplete
    run is dropped.
    """
    check_board(pattern, identifiable=False)
    y = as_channels(y, pattern)
    length = whole("length", length, most=y.shape[-1])
    count = y.shape[-1] // length
    runs = y[..., : count * length].reshape(*y.shape[:-1], count, length).swapaxes(-2, -3)
    freqs, psd = welch(runs, pattern, fs, **options)
    times = (jnp.arange(count, dtype=psd.dtype) + 0.5) * (length * pattern.period / fs)
    return freqs, times, psd.swapaxes(-1, -2)


class WelchStream(Stream):
    """`welch` over blocks, with the same arguments."""

    window: Float[Array, "nperseg*period"]
    density: bool = static()
    uncertainty: bool = static()

    def __init__(
        self,
        pattern: Board,
        fs: ArrayLike = 1.0,
        nperseg: int = 16,
        window: Window = "hann",
        solver: str | Solver = "ls",
        *,
        noverlap: int | None = None,
        scaling: str = "density",
        uncertainty: bool = False,
    ) -> None:
        solver = solver_for(solver, pattern)
        check_board(pattern, identifiable=uncertainty)
        span = whole("nperseg", nperseg)
        check_size((), 2 * span, pattern, uncertainty or solver.is_dense(pattern))
        overlap = span // 2 if noverlap is None else whole("noverlap", noverlap, 0, span - 1)
        if scaling not in ("density", "spectrum"):
            raise ValueError(f"scaling must be 'density' or 'spectrum', not {scaling!r}")
        self._set(pattern=pattern, fs=positive("fs", fs), solver=solver)
        self._set(span=span, hop=span - overlap, window=_window(window, span, pattern))
        self._set(correction=correction_for(pattern, streaming=True, windowed=True))
        self._set(density=scaling == "density", uncertainty=bool(uncertainty))

    def finish(self, state: StreamState) -> Spectrum:
        return self._judged(super().finish(state), state)

    def _judged(self, spectrum: Spectrum, state: StreamState) -> Spectrum:
        if not self.uncertainty:
            return spectrum
        with beside(state.recent):
            return judged(spectrum, bins_of(self, state))

    def _layout(self) -> Layout:
        # A row of ones makes the same products give the frames' mean, which shows any dc.
        return Layout(self.span, self.pattern.channels + self.uncertainty, 0)

    def _products(
        self, piece: Channels, wanted: Bool[Array, "frames"]
    ) -> Complex[Array, "*batch bins rows rows"]:
        weights = weights_of(self.window.astype(real_type(piece.dtype)), self._geometry)
        frames = piece[..., self.hop * np.arange(len(wanted))[:, None] + np.arange(self.span)]
        weights = jax.lax.broadcast_to_rank(weights[:, None, :], frames.ndim)
        spectra = jnp.fft.fft(jnp.where(wanted[:, None], frames * weights, 0))
        if self.uncertainty:
            ones = jnp.where(wanted[:, None], jnp.ones_like(spectra[..., :1, :, :]), 0)
            spectra = jnp.concatenate([spectra, ones], axis=-3)
        return gram(jnp.moveaxis(spectra, -1, -3))

    def _bins(self, mean: Array, frames: Array, real: Array) -> Bins:
        channels, window = self.pattern.channels, self.window.astype(frames.dtype)
        geometry = split_bins(window, self._geometry, self.solver.splits)
        centres = jnp.asarray(places(self.span, geometry), frames.dtype)
        # The delay is the same in every frame, so it can wait until they are averaged.
        ramps = jax.lax.broadcast_to_rank(Ideal().response(geometry, centres).T, mean.ndim - 1)
        turned = ramps[..., :, None] * ramps[..., None, :].conj()
        covariances = mean[..., :channels, :channels] * turned
        means = mean[..., :channels, channels] * ramps if self.uncertainty else None
        count = independent_frames(window, self.span, self.hop, frames).astype(frames.dtype)
        overcount = redundancy(window, self.span, self.hop, frames) * (1 + real)
        return Bins(covariances, means, geometry, centres, frames, count, overcount, real)

    def _spectrum(self, mean: Array, frames: Array, real: Array) -> Draft:
        bins, window = self._bins(mean, frames, real), self.window.astype(frames.dtype)
        columns, psd, converged = _solved(bins, self.solver)
        errors = _errors(bins, columns, window, self.solver) if self.uncertainty else None
        psd, errors = jax.tree.map(partial(ascending, geometry=bins.geometry), (psd, errors))
        scale = None if self.density else (window**2).sum() / window.sum() ** 2
        return draft(psd, converged.all(-1), errors, self.fs, self._geometry, self.solver, scale)

    def _has_enough(self, frames: Any) -> bool:
        count = independent_frames(self.window, self.span, self.hop, frames)
        return has_enough(count, self._geometry, self.solver, self.uncertainty)


def _solved(bins: Bins, solver: Solver) -> tuple[Array, Array, Array]:
    """For each bin, the densities of its columns and segments, and whether they converged."""

    def solve(covariances: Array, geometry: Geometry) -> tuple[Array, Array, Array]:
        columns, converged = densities(solver, covariances, geometry, bins.count)
        return columns, fold(columns, geometry), converged

    if not is_split(bins.geometry):
        return solve(bins.covariances, bins.geometry)
    # The bins no longer share one matrix, but the records still do.
    *batch, span = bins.covariances.shape[:-2]
    by_bin = jnp.moveaxis(bins.covariances, -3, 0), jnp.arange(span)
    memory = dense_memory(bins.geometry) * math.prod(batch)
    found = map_batch(
        lambda own, index: solve(own, bins.at(index)), (span,), *by_bin, memory=memory
    )
    return jax.tree.map(lambda part: jnp.moveaxis(part, 0, len(batch)), found)


def _errors(bins: Bins, columns: Array, window: Array, solver: Solver) -> Errors:
    batch, span = columns.shape[:-1], len(bins.centres)
    # In a real signal bin k is the conjugate of bin -k, which the window may let it overlap.
    doubled = (2 * np.arange(span) + span // 2) % span - span // 2
    overlap = abs(jnp.fft.fft(window**2)[doubled]) / (window**2).sum()
    turns = np.round(2 * places(span, bins.geometry) - doubled / span).astype(window.dtype)
    mirrors = bins.real * overlap[:, None] * Ideal().response(bins.geometry, jnp.asarray(turns)).T

    def one(columns: Array, covariance: Array, index: Array) -> Errors:
        whole_band = covariance[None], jnp.ones(1, window.dtype), mirrors[index]
        return sampling_error(columns, *whole_band, bins.count, bins.at(index), solver)

    problems = columns, bins.covariances, jnp.broadcast_to(jnp.arange(span), batch)
    return map_batch(one, batch, *problems, memory=dense_memory(bins.geometry))


def _check_taper(window: Float[np.ndarray, "points"]) -> None:
    """On the grid, what leaks past one end of the band is the same as what is at the other."""
    if abs(window[0]) > abs(window).max() / 10:
        warn(
            "with skew, a window that does not fall to zero leaks strong bins into all the others: "
            "use window='hann', or correlogram"
        )


def _window(window: Window, span: int, pattern: Board) -> Float[Array, "points"]:
    points = span * pattern.period
    if isinstance(window, str | tuple | float):
        from scipy.signal import get_window  # slow to import

        window = get_window(window, points)
    values = numbers_of("window", window, ndim=1, real=True)
    if len(values) != points:
        raise ValueError(f"the window needs nperseg * period = {points} points, not {len(values)}")
    # The solvers take every channel to see the same energy. Only a full set needs no model.
    energy = (values.reshape(span, -1) ** 2).sum(0)
    slack = 0.02 if pattern.channels < pattern.period else np.inf
    even = (energy.sum() > 0) & (abs(energy - energy.mean()).max() / slack <= energy.mean())
    if not is_traced((values, skew := getattr(pattern, "skew", 0))) and np.ptp(np.mod(skew, 1)):
        _check_taper(values)
    if is_traced(even):
        return jnp.where(even, values, jnp.nan)
    if not even:
        raise ValueError(
            f"with nperseg={span} this window weighs the channels unevenly, which would bias the "
            "spectrum: raise nperseg or use window='boxcar'"
        )
    return values
