"""Welch's covariances, from windowed frames.

Each channel is windowed at the true times of its samples. Bin k of its DFT then mixes exactly L
bins of the Nyquist-rate DFT, so every k is a small correlogram problem of its own. With fewer than
2q independent frames a sample covariance is far from its mean (Reed, Mallett and Brennan, IEEE
Trans. AES 10, 1974), and with fewer than q it is singular. A linear estimate is then noisy, but
still unbiased.

Here L is the period and q the number of channels.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from mcjax._estimate import trend
from mcjax._estimate.accumulator import Count
from mcjax._estimate.dequantize import dequantized
from mcjax._estimate.diagnostics.error_bars import ErrorBars, error_bars
from mcjax._estimate.diagnostics.leakage import window_leakage
from mcjax._estimate.diagnostics.sampling_error import SubBands
from mcjax._estimate.frames import Frames, ProductShape, StreamState
from mcjax._estimate.framing import LEAST_SPAN, USUAL_SPAN
from mcjax._estimate.solvers import LeastSquares, Solver
from mcjax._estimate.solvers.base import dense_memory
from mcjax._estimate.solvers.bins import GROUPS, BinCovariances, BinSolution, bin_centres
from mcjax._estimate.validate import check_size
from mcjax._estimate.window import (
    Window,
    independent_frames,
    redundancy,
    split_bins,
    window_at_channels,
    window_for,
    window_values,
)
from mcjax._sampler import Channels, Correction, FrontEnd, own_products, partners
from mcjax._sampler.delay import Ideal
from mcjax._support.batching import map_batch, power_of_two
from mcjax._support.compiler import jit
from mcjax._support.numerics import like_rank, or_one
from mcjax._support.precision import real_type
from mcjax._support.pytree import static

_STEEP_SPAN = 7  # in fewer periods, the cube of Hann's window weighs the channels unevenly


class WindowedFrames(Frames):
    """Each frame is windowed and transformed, and each bin of its DFT has a covariance."""

    window: Float[Array, "nperseg*period"]
    terms: int = static()  # how many polynomial terms of each frame's trend are removed
    scatters: bool = static()  # whether it keeps the means and scatter that test the channels
    splits: bool = static()  # see `Solver.splits`

    def __init__(
        self,
        board: FrontEnd,
        span: int,
        window: Window = "hann",
        overlap: int | None = None,
        *,
        terms: int = 0,
        scatters: bool = True,
        splits: bool = True,
        dequantize: bool = False,
    ) -> None:
        """Frames share `overlap` samples a channel, or by default half of their `span`."""
        overlap = span // 2 if overlap is None else overlap
        self._set(board=board, correction=_correction(board, dequantize), dequantize=dequantize)
        self._set(span=span, hop=span - overlap, window=window_for(window, span, board))
        self._set(terms=terms, scatters=scatters or dequantize, splits=splits)

    @property
    def shape(self) -> ProductShape:
        # A row of ones makes the same products give the frames' mean, which shows any dc.
        rows = self.board.channels + (1 if self.scatters else 0)
        bins = 2 * self.span if self.dequantize else self.span  # so that lags do not wrap round
        return ProductShape(bins, rows, 0, GROUPS if self.scatters else 1)

    def products(
        self, piece: Channels, index: Int[Array, "groups frames"], count: Array
    ) -> Complex[Array, "*batch groups bins rows rows"]:
        """Detrend, window and transform each frame, and sum the channels' products in each bin."""
        geometry = self.correction.geometry
        weights = window_at_channels(self.window.astype(real_type(piece.dtype)), geometry)
        starts = self.hop * (index.ravel() if len(index) > 1 else np.arange(index.size))
        frames = piece[..., starts[:, None] + np.arange(self.span)[None]]
        frames = trend.from_frames(frames, geometry, self.terms)
        frames *= like_rank(weights[:, None, :], frames)
        whole = (index < count).reshape(-1, 1)
        spectra = jnp.fft.fft(jnp.where(whole, frames, 0), self.shape.bins)
        if self.scatters:
            ones = jnp.where(whole, jnp.ones_like(spectra[..., :1, :, :]), 0)
            spectra = jnp.concatenate([spectra, ones], axis=-3)
        grouped = spectra.reshape(*spectra.shape[:-2], *index.shape, spectra.shape[-1])
        return own_products(jnp.moveaxis(grouped, (-3, -1), (-4, -3)), geometry.sensors)

    def aligned(self, parts: Array, frames: Array, state: StreamState) -> BinCovariances:
        """Align the mean products, given as each group's part, and count the independent frames."""
        channels = self.board.channels
        window = self.window.astype(frames.dtype)
        board, unit = self.board, None
        if state.quantizer is not None:
            weights = window_at_channels(window, self.correction.geometry)
            parts, unit = dequantized(parts, state.quantizer, weights, board, state.real)
            board = board._replace(bits=None)
        mean = parts.sum(-4)
        geometry = board.with_random_errors(self.correction.geometry, state.real)
        geometry = split_bins(window, geometry, self.splits)
        centres = jnp.asarray(bin_centres(self.span, geometry), frames.dtype)
        if geometry.jitter is not None:
            geometry = geometry._replace(centre=centres)
        # The delay is the same in every frame, so it can wait until they are averaged.
        ramps = jax.lax.broadcast_to_rank(Ideal().response(geometry, centres).T, mean.ndim - 1)
        rotations = ramps[..., :, None] * partners(ramps, geometry.sensors).conj()
        covariances = mean[..., :channels, :channels] * rotations
        means = scatter = None
        if self.scatters:
            means = mean[..., :channels, channels] * ramps
            scatter = _scatter(parts) * rotations[..., None, :, :, :]
        count = jnp.asarray(independent_frames(window, self.span, self.hop, frames), frames.dtype)
        overcount = redundancy(window, self.span, self.hop, frames) * (1 + state.real)
        return BinCovariances(
            covariances,
            means,
            geometry,
            centres,
            frames,
            count,
            overcount,
            state.real,
            scatter,
            unit,
            window[:: board.period] if board.mixes else None,
        )

    def steeper(self) -> Self | None:
        if self.span < _STEEP_SPAN or self.board.nominal.is_full_rate:
            return None
        return self._replace(window=window_values("hann", len(self.window)) ** 3)

    def independent(self, frames: Count) -> Count:
        return independent_frames(self.window, self.span, self.hop, frames)

    def error_bars(
        self, bins: BinCovariances, found: BinSolution, solver: Solver, y: Channels | None
    ) -> ErrorBars:
        return _errors(bins, found, self.window.astype(bins.count.dtype), solver)


def coarse_bins(y: Channels, board: FrontEnd) -> BinCovariances:
    """A few of Welch's bins, on which to test the channels."""
    span = power_of_two(np.clip(y.shape[-1] / (4 * board.channels), LEAST_SPAN, USUAL_SPAN))
    frames = WindowedFrames(board, span)
    check_size(y.shape[:-2], frames.span, board.geometry, LeastSquares(), uncertainty=True)
    return frames.bins(frames.sums(y))


def _correction(board: FrontEnd, dequantize: bool) -> Correction:
    """With `dequantize` the samples are summed as they are, and the distortion counts as noise."""
    if not dequantize:
        return Correction.of(board, streaming=True, windowed=True)
    bare = FrontEnd(board.nominal, skew=board.skew, noise=np.ones(board.channels))
    return Correction.of(bare, streaming=True, windowed=True)


def _scatter(parts: Complex[Array, "*batch groups bins rows rows"]) -> Array:
    """How each group departs from its share of the covariance, as `BinCovariances.scatter`."""
    shares = parts[..., -1:, -1:].real
    mean = parts.sum(-4, keepdims=True)
    deviations = parts - shares * mean
    # A large dc would otherwise carry the scatter of the means into that of the covariances.
    beat = deviations[..., :-1, -1:] * mean[..., -1:, :-1]
    centred = deviations[..., :-1, :-1] - beat - beat.conj().mT
    return centred * or_one(1 - (shares**2).sum(-4, keepdims=True)) ** -0.5


@jit
def _errors(bins: BinCovariances, found: BinSolution, window: Array, solver: Solver) -> ErrorBars:
    """Each record's error bars. A bin is too narrow to need sub-bands."""
    span = len(bins.centres)
    kernel = window_leakage(window)
    # In a real signal bin k is the conjugate of bin -k, which the window may let it overlap.
    doubled = (2 * np.arange(span) + span // 2) % span - span // 2
    overlap = abs(jnp.fft.fft(window**2)[doubled]) / (window**2).sum()
    turns = np.round(2 * bin_centres(span, bins.geometry) - doubled / span).astype(window.dtype)
    mirrors = bins.real * overlap[:, None] * Ideal().response(bins.geometry, jnp.asarray(turns)).T
    mirrors = jax.vmap(jnp.diag)(mirrors)

    def one(covariances: Array, found: BinSolution) -> ErrorBars:
        bands = SubBands(covariances[:, None], jnp.ones((span, 1), window.dtype), mirrors)
        own = bins.of_record(covariances)
        return error_bars(own, found, bands, kernel, solver)

    memory = span * dense_memory(bins.geometry.period)
    return map_batch(one, found.converged.shape, bins.covariances, found, memory=memory)
