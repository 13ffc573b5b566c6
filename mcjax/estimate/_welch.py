"""Welch's method from multi-coset samples. See "Welch's method" in docs/derivations.md."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from mcjax._diagnostics.error_bars import ErrorBars, error_bars
from mcjax._diagnostics.leakage import window_leakage
from mcjax._diagnostics.sampling_error import SubBands
from mcjax._sampler import Channels, Correction, FrontEnd, Sampler, resolve
from mcjax._solvers import Solver, solver_for
from mcjax._solvers.base import dense_memory
from mcjax._solvers.bins import GROUPS, BinCovariances, BinSolution, bin_centres
from mcjax._support.batching import map_batch, power_of_two
from mcjax._support.checks import check_int, is_traced, positive, warn
from mcjax._support.compiler import jit
from mcjax._support.devices import beside
from mcjax._support.numerics import gram, like_rank, or_one, real_type
from mcjax._support.pytree import static
from mcjax.delay import Ideal
from mcjax.estimate import _trend
from mcjax.estimate._dequantize import dequantized
from mcjax.estimate._result import RawEstimate, raw_estimate, solve_and_score
from mcjax.estimate._spectrum import Spectrum, one_sided
from mcjax.estimate._stream import ProductShape, Stream, StreamState, advance, bins_of
from mcjax.estimate._validate import (
    as_channels,
    check_levels,
    check_samples,
    check_size,
    has_enough,
)
from mcjax.estimate._window import (
    Window,
    independent_frames,
    redundancy,
    split_bins,
    window_at_channels,
    window_for,
)
from mcjax.exceptions import UsageWarning


def welch(
    y: ArrayLike,
    pattern: Sampler,
    fs: ArrayLike = 1.0,
    nperseg: int = 16,
    window: Window = "hann",
    solver: str | Solver = "ls",
    *,
    noverlap: int | None = None,
    scaling: str = "density",
    detrend: str | bool | None = False,
    return_onesided: bool = False,
    uncertainty: bool = False,
    nfft: int | None = None,
    average: str = "mean",
    dequantize: bool = False,
) -> Spectrum:
    """Estimate the power spectral density in `nperseg * period` bins, by Welch's method.

    Choose it over `correlogram` for finer bins, and for recordings: its window confines a strong
    band's leakage to the nearest bins. `WelchStream` takes the record in blocks.

    With all channels this is `scipy.signal.welch` in ascending order, with `nperseg` and `noverlap`
    each multiplied by the period. Unlike SciPy's, it is two-sided and undetrended by default.

    Args:
        y: Samples, shaped (..., channels, length).
        pattern: The sampler that took them: a `Pattern`, or a `Hardware` to correct for.
        fs: The Nyquist rate, in hertz.
        nperseg: Samples per channel in each frame, and so bins in each segment. Keep
            `2 * length / nperseg` several times the number of channels.
        window: Anything that `scipy.signal.get_window` takes, or `nperseg * period` values.
        solver: A `Solver` or its name, as for `correlogram`.
        noverlap: Samples per channel that frames share; `nperseg // 2` by default.
        scaling: "density" for power per hertz, or "spectrum" for a tone's power at its peak.
        detrend: "constant" or "linear". With all channels each frame loses its own trend. With
            fewer, that cannot be told from its aliases, and the whole record's is removed.
        return_onesided: For real samples, fold the negative frequencies onto the positive.
        uncertainty: Also find standard errors, and test the channels, as for `correlogram`.
        nfft: Only `nperseg` itself. Unlike SciPy's, frames are not padded with zeros.
        average: Only "mean", as the solvers need each bin's covariance.
        dequantize: Undo the distortion of a quantiser with few bits, for a Gaussian input. The
            levels are read from the samples: up to 16, or 256 if a board has that many. One bit
            loses the scale, so the spectrum then integrates to the samples' own power.

    Returns:
        A `Spectrum`, which unpacks as `freqs, psd`. `psd` is shaped (..., bins), with
            `nperseg * period` bins, or `nperseg * period // 2 + 1` if one-sided.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> freqs, psd = mc.welch(y, pattern, nperseg=8)
        >>> print(psd.shape, 0.1 < freqs[psd.argmax()] < 0.2)
        (56,) True
    """
    y = as_channels(y, board := resolve(pattern))
    if y.shape[-1] < check_int("nperseg", nperseg):
        raise ValueError(
            f"the record is too short: {y.shape[-1]} samples a channel, against nperseg={nperseg}"
        )
    if nfft not in (None, nperseg):
        raise ValueError(
            f"nfft must be nperseg, which is {nperseg}: padding would only interpolate, and the "
            "solvers and error bars would take the new bins for more data. Raise nperseg instead"
        )
    if average != "mean":
        raise ValueError(
            f"average must be 'mean', not {average!r}: a median of cross-spectra is no covariance, "
            "so it cannot be unfolded. To ignore bursts, take a spectrogram's median over time"
        )
    by_frame, terms = pattern.channels == pattern.period, _trend.terms_of(detrend)
    with beside(y):
        stream = WelchStream(
            pattern, fs, nperseg, window, solver,
            noverlap=noverlap, scaling=scaling, detrend=(by_frame or dequantize) and detrend,
            return_onesided=return_onesided, uncertainty=uncertainty, dequantize=dequantize,
        )  # fmt: skip
        length = stream.correction.length(y.shape[-1], stream.span)
        check_size(y.shape[:-2], stream.span, stream._geometry, stream.solver, uncertainty)
        if dequantize:
            check_samples(y)
        else:
            check_levels(y, board)
        enough_snapshots = stream._has_enough((length - stream.span) // stream.hop + 1)
        detrended = y if by_frame or not terms else _trend.from_record(y, stream.correction, terms)
        state = state_of_record(stream, detrended)
        bins_of_record = None if dequantize else partial(welch_bins, detrended, board)
        return stream._finish(state, y, enough_snapshots, bins_of_record)


def usual_nperseg(length: int, channels: int, most: int = 16) -> int:
    """A default `nperseg` that leaves several times as many frames as channels, or else 1."""
    fitting = power_of_two(min(most, length / (4 * channels)))
    return fitting if fitting >= 4 else 1


@jit
def state_of_record(stream: Stream, y: Channels) -> StreamState:
    return advance(stream, stream.init(y.dtype, y.shape[:-2]), y)


def welch_bins(y: Channels, board: FrontEnd, record: tuple[int, ...] = ()) -> BinCovariances:
    """A coarse set of Welch's bins on which to test the channels, for one `record` or for all."""
    span = 8 if y.shape[-1] >= 32 * board.channels else 4
    stream = WelchStream(board, nperseg=span, uncertainty=True)  # type: ignore[arg-type]
    return bins_of(stream, state_of_record(stream, y[record]))


class WelchStream(Stream):
    """`welch` over blocks, in constant memory.

    Choose it for a record that is live, or too long to hold. `init` makes a state, `update` adds a
    block to it, and `finish` gives the `Spectrum` of the whole record, whatever the sizes of the
    blocks. All three are pure, and compose with `jit` and `scan`.

    Args:
        pattern: The sampler: a `Pattern`, or a `Hardware` to correct for.
        fs: The Nyquist rate, in hertz.
        nperseg: Samples per channel in each frame, and so bins in each segment.
        window: Anything that `scipy.signal.get_window` takes, or `nperseg * period` values.
        solver: A `Solver` or its name, as for `correlogram`.
        noverlap: Samples per channel that frames share; `nperseg // 2` by default.
        scaling: "density" or "spectrum", as for `welch`.
        detrend: "constant" or "linear", for each frame. It is refused if channels are missing.
        return_onesided: For real samples, fold the negative frequencies onto the positive.
        uncertainty: Also find standard errors, and test the channels, as for `correlogram`.
        dequantize: Undo the distortion of a quantiser with few bits, as for `welch`.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> y = mc.sample(mc.White().draw(jax.random.key(0), 7000), pattern)
        >>> stream = mc.WelchStream(pattern, nperseg=8)
        >>> state = stream.update(stream.update(stream.init(), y[:, :500]), y[:, 500:])
        >>> np.allclose(stream.finish(state).psd, mc.welch(y, pattern, nperseg=8).psd, atol=1e-4)
        True
    """

    window: Float[Array, "nperseg*period"]
    density: bool = static()
    terms: int = static()  # how many polynomial terms of each frame's trend are removed
    one_sided: bool = static()
    uncertainty: bool = static()

    def __init__(
        self,
        pattern: Sampler,
        fs: ArrayLike = 1.0,
        nperseg: int = 16,
        window: Window = "hann",
        solver: str | Solver = "ls",
        *,
        noverlap: int | None = None,
        scaling: str = "density",
        detrend: str | bool | None = False,
        return_onesided: bool = False,
        uncertainty: bool = False,
        dequantize: bool = False,
    ) -> None:
        solver = solver_for(solver, board := resolve(pattern), uncertainty)
        span = check_int("nperseg", nperseg)
        check_size((), span, board.geometry, solver, uncertainty)
        overlap = span // 2 if noverlap is None else check_int("noverlap", noverlap, 0, span - 1)
        if scaling not in ("density", "spectrum"):
            raise ValueError(f"scaling must be 'density' or 'spectrum', not {scaling!r}")
        if (terms := _trend.terms_of(detrend)) and dequantize:
            raise ValueError(
                "dequantize needs the samples on their levels, which detrend would move: to remove "
                "each channel's mean, pass a Hardware with some dc"
            )
        if terms and pattern.channels < pattern.period:
            raise ValueError(
                "with channels missing only the whole record's trend can be removed, which a "
                "stream does not know: use welch, or Hardware(pattern, dc=...) for a known offset"
            )
        self._set(terms=terms, one_sided=bool(return_onesided))
        self._set(board=board, fs=positive("fs", fs), solver=solver)
        self._set(span=span, hop=span - overlap, window=window_for(window, span, board))
        self._set(correction=_correction(board, dequantize), dequantize=bool(dequantize))
        self._set(density=scaling == "density", uncertainty=bool(uncertainty))

    def _finish(self, state: StreamState, *details: Any) -> Spectrum:  # type: ignore[override]
        spectrum = super()._finish(state, *details)
        if not self.one_sided:
            return spectrum
        if not jnp.iscomplexobj(state.recent) or (not is_traced(state.real) and state.real):
            return one_sided(spectrum)
        warn(
            UsageWarning,
            "the samples are complex, so the spectrum stays two-sided despite return_onesided",
        )
        return spectrum

    def _product_shape(self) -> ProductShape:
        # A row of ones makes the same products give the frames' mean, which shows any dc.
        rows = self.board.channels + (self.uncertainty or self.dequantize)
        bins = self.span * (1 + self.dequantize)  # padding keeps positive and negative lags apart
        return ProductShape(bins, rows, 0, GROUPS if self.uncertainty else 1)

    def _products(
        self, piece: Channels, index: Int[Array, "groups frames"], count: Array
    ) -> Complex[Array, "*batch groups bins rows rows"]:
        weights = window_at_channels(self.window.astype(real_type(piece.dtype)), self._geometry)
        starts = self.hop * (index.ravel() if len(index) > 1 else np.arange(index.size))
        frames = piece[..., starts[:, None] + np.arange(self.span)[None]]
        frames = _trend.from_frames(frames, self._geometry, self.terms)
        weights, whole = like_rank(weights[:, None, :], frames), (index < count).reshape(-1, 1)
        spectra = jnp.fft.fft(jnp.where(whole, frames * weights, 0), self._product_shape().bins)
        if self.uncertainty or self.dequantize:
            ones = jnp.where(whole, jnp.ones_like(spectra[..., :1, :, :]), 0)
            spectra = jnp.concatenate([spectra, ones], axis=-3)
        grouped = spectra.reshape(*spectra.shape[:-2], *index.shape, spectra.shape[-1])
        return gram(jnp.moveaxis(grouped, (-3, -1), (-4, -3)))

    def _bins(self, parts: Array, frames: Array, state: StreamState) -> BinCovariances:
        """Align the mean products, given as each group's part, and count the independent frames."""
        channels, window = self.board.channels, self.window.astype(frames.dtype)
        real, unit = state.real, None
        if state.quantizer is not None:
            weights = window_at_channels(window, self._geometry)
            parts, unit = dequantized(parts, state.quantizer, weights, self.board, real)
        mean = parts.sum(-4)
        geometry = split_bins(window, self._geometry, self.solver.splits)
        centres = jnp.asarray(bin_centres(self.span, geometry), frames.dtype)
        # The delay is the same in every frame, so it can wait until they are averaged.
        ramps = jax.lax.broadcast_to_rank(Ideal().response(geometry, centres).T, mean.ndim - 1)
        rotations = ramps[..., :, None] * ramps[..., None, :].conj()
        covariances = mean[..., :channels, :channels] * rotations
        means = scatter = None
        if self.uncertainty:
            means = mean[..., :channels, channels] * ramps
            scatter = _scatter(parts) * rotations[..., None, :, :, :]
        count = independent_frames(window, self.span, self.hop, frames).astype(frames.dtype)
        overcount = redundancy(window, self.span, self.hop, frames) * (1 + real)
        return BinCovariances(
            covariances, means, geometry, centres, frames, count, overcount, real, scatter, unit
        )

    def _spectrum(self, bins: BinCovariances) -> RawEstimate:
        window = self.window.astype(bins.count.dtype)
        found = solve_and_score(bins, self.solver, self.uncertainty)
        errors = _errors(bins, found, window, self.solver) if self.uncertainty else None
        scale = None if self.density else (window**2).sum() / window.sum() ** 2
        return raw_estimate(bins, found, errors, self.fs, self.solver, scale)

    def _has_enough(self, frames: Any) -> bool:
        count = independent_frames(self.window, self.span, self.hop, frames)
        return has_enough(count, self._geometry, self.solver, self.uncertainty)


def _correction(board: FrontEnd, dequantize: bool) -> Correction:
    """With `dequantize` the samples are summed as they are, and the distortion counts as noise."""
    if not dequantize:
        return Correction.of(board, streaming=True, windowed=True)
    ones: Any = np.ones(board.channels)
    bare = FrontEnd(board.period, board.offsets, skew=board.skew, noise=ones)
    return Correction.of(bare, streaming=True, windowed=True)


def _scatter(parts: Complex[Array, "*batch groups bins rows rows"]) -> Array:
    """How each group departs from its share of the covariance, as `BinCovariances.scatter`."""
    shares = parts[..., -1:, -1:].real
    deviations = parts - shares * (mean := parts.sum(-4, keepdims=True))
    # A large dc would otherwise carry the scatter of the means into that of the covariances.
    beat = deviations[..., :-1, -1:] * mean[..., -1:, :-1]
    centred = deviations[..., :-1, :-1] - beat - beat.conj().mT
    return centred * or_one(1 - (shares**2).sum(-4, keepdims=True)) ** -0.5


@jit
def _errors(bins: BinCovariances, found: BinSolution, window: Array, solver: Solver) -> ErrorBars:
    span, kernel = len(bins.centres), window_leakage(window)
    # In a real signal bin k is the conjugate of bin -k, which the window may let it overlap.
    doubled = (2 * np.arange(span) + span // 2) % span - span // 2
    overlap = abs(jnp.fft.fft(window**2)[doubled]) / (window**2).sum()
    turns = np.round(2 * bin_centres(span, bins.geometry) - doubled / span).astype(window.dtype)
    mirrors = bins.real * overlap[:, None] * Ideal().response(bins.geometry, jnp.asarray(turns)).T

    def one(covariances: Array, found: BinSolution) -> ErrorBars:
        bands = SubBands(covariances[:, None], jnp.ones((span, 1), window.dtype), mirrors)
        own = bins._replace(covariances=covariances, means=None)
        return error_bars(own, found, bands, kernel, solver)

    memory = span * dense_memory(bins.geometry.period)
    return map_batch(one, found.converged.shape, bins.covariances, found, memory=memory)
