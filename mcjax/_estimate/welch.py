"""Welch's method from multi-coset samples, of a whole record or of a stream."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from mcjax._estimate import trend
from mcjax._estimate.estimator import Estimator
from mcjax._estimate.frames import StreamState
from mcjax._estimate.framing import USUAL_SPAN, check_frames, stated_span, usual_span
from mcjax._estimate.solvers import Solver, solver_for
from mcjax._estimate.spectrum import Spectrum, one_sided
from mcjax._estimate.stream import Stream
from mcjax._estimate.validate import (
    as_channels,
    check_levels,
    check_samples,
    check_size,
    snapshots_needed,
)
from mcjax._estimate.window import Window
from mcjax._estimate.windowed import WindowedFrames
from mcjax._sampler import Channels, FrontEnd, Sampler, not_for_networks, resolve
from mcjax._support.checks import check_int, is_traced, sample_rate
from mcjax._support.devices import beside
from mcjax._support.double import in_float64
from mcjax._support.messages import warn
from mcjax._support.precision import in_precision, real_type, result_type
from mcjax._support.pytree import static
from mcjax.exceptions import UsageWarning


def welch(
    y: ArrayLike,
    pattern: Sampler,
    fs: ArrayLike | None = 1.0,
    nperseg: int | None = None,
    window: Window = "hann",
    solver: str | Solver = "smoothed",
    *,
    noverlap: int | None = None,
    scaling: str = "density",
    detrend: str | bool | None = False,
    return_onesided: bool = False,
    uncertainty: bool = False,
    nfft: int | None = None,
    average: str = "mean",
    dequantize: bool | None = None,
) -> Spectrum:
    """Estimate the power spectral density in `nperseg * period` bins, by Welch's method.

    Choose it over `correlogram` for finer bins, and for recordings: its window confines a strong
    band's leakage to the nearest bins. `WelchStream` takes the record in blocks.

    With all channels this is `scipy.signal.welch` in ascending order, with `nperseg` and `noverlap`
    each multiplied by the period. Unlike SciPy's, it is two-sided and undetrended by default.

    Args:
        y: Samples, shaped (..., channels, length), or a network's (..., sensors, channels, length).
        pattern: Their sampler: a `Pattern`, a `Mixer`, a `Hardware` to correct for, or a `Network`.
        fs: The Nyquist rate, in hertz. None gives frequencies in cycles per sample.
        nperseg: Samples per channel in each frame, and so bins in each segment. By default 16, or
            8 or 4 if that would leave fewer frames than twice the channels.
        window: Anything that `scipy.signal.get_window` takes, or `nperseg * period` values, which
            then set `nperseg`.
        solver: A `Solver` or its name, as for `correlogram`. The default, `ML(smoothing=1)`, sees
            a weak floor beside strong signals. "ls" is faster, and linear.
        noverlap: Samples per channel that frames share; `nperseg // 2` by default.
        scaling: "density" for power per hertz, or "spectrum" for a tone's power at its peak.
        detrend: "constant" or "linear". With all channels each frame loses its own trend. With
            fewer, that cannot be told from its aliases, and the whole record's is removed.
        return_onesided: For real samples, fold the negative frequencies onto the positive.
        uncertainty: Also find standard errors, and test the channels, as for `correlogram`.
        nfft: Only `nperseg` itself. Unlike SciPy's, frames are not padded with zeros.
        average: Only "mean", as the solvers need each bin's covariance.
        dequantize: Undo the distortion of a quantiser with few bits, for a Gaussian input. By
            default that is done for a board of up to 4 bits. The levels are read from the samples:
            up to 16, or 256 if a board has that many. One bit loses the scale, so the spectrum
            then integrates to the samples' own power.

    Returns:
        A `Spectrum`, which unpacks as `freqs, psd`. `psd` is shaped (..., bins), with
            `nperseg * period` bins, or `nperseg * period // 2 + 1` if one-sided.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> freqs, psd = mc.welch(y, pattern)
        >>> print(psd.shape, 0.1 < freqs[psd.argmax()] < 0.2)
        (112,) True
    """
    board = resolve(pattern, fusing=True)
    solver = solver_for(solver, board, uncertainty)
    if average != "mean":
        raise ValueError(
            f"average must be 'mean', not {average!r}: a median of cross-spectra is no covariance, "
            "so it cannot be unfolded. To ignore bursts, take a spectrogram's median over time"
        )
    terms = trend.terms_of(detrend)
    dequantize = _dequantizes(dequantize, board, terms)
    by_frame = board.nominal.is_full_rate or dequantize  # the stream then does it, or refuses
    widest = real_type(float)

    def estimate(y: ArrayLike, solver: Solver) -> Spectrum:
        samples = as_channels(y, board)
        needed = snapshots_needed(board.nominal, solver, uncertainty)
        span = _span_for(samples.shape[-1], board, nperseg, window, noverlap, nfft, needed)
        with beside(samples):
            stream = WelchStream(
                pattern, fs, span, window, solver,
                noverlap=noverlap, scaling=scaling, detrend=detrend if by_frame else False,
                return_onesided=return_onesided, uncertainty=uncertainty, dequantize=dequantize,
            )  # fmt: skip
            return stream._of_records(samples, 0 if by_frame else terms, widest)

    return in_float64(estimate, y, solver)


def _span_for(
    length: int,
    board: FrontEnd,
    nperseg: int | None,
    window: Window,
    noverlap: int | None,
    nfft: int | None,
    needed: int,
) -> int:
    """The `nperseg` that the arguments state, or one that suits the record."""
    span = stated_span(nperseg, window, board.period)
    if span is None:
        is_free = noverlap is None and nfft is None  # either would presume the usual one
        span = usual_span(length, board, window) if is_free else USUAL_SPAN
    if nfft not in (None, span):
        raise ValueError(
            f"nfft must be nperseg, which is {span}: padding would only interpolate, and the "
            "solvers and error bars would take the new bins for more data. Raise nperseg instead"
        )
    check_frames(length, board, span, window, _overlap(noverlap, span), needed)
    return span


def _overlap(noverlap: int | None, span: int) -> int | None:
    return None if noverlap is None else check_int("noverlap", noverlap, 0, span - 1)


def _dequantizes(dequantize: bool | None, board: FrontEnd, terms: int) -> bool:
    """By default, wherever a board declares few bits and the samples stay on their levels."""
    if dequantize is None:
        dequantize = board.has_few_bits and not terms
    if board.is_network and (dequantize or terms):
        raise not_for_networks("detrend" if terms else "dequantize, the default for up to 4 bits,")
    return bool(dequantize)


class WelchStream(Stream):
    """`welch` over blocks, in constant memory.

    Choose it for a record that is live, or too long to hold. `init` makes a state, `update` adds a
    block to it, and `finish` gives the `Spectrum` of the whole record, whatever the sizes of the
    blocks. All three are pure, and compose with `jit` and `scan`.

    Args:
        pattern: The sampler: a `Pattern`, a `Mixer`, a `Hardware` to correct for, or a `Network`.
        fs: The Nyquist rate, in hertz. None gives frequencies in cycles per sample.
        nperseg: Samples per channel in each frame, and so bins in each segment. By default 16,
            or as a window of values implies.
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

    one_sided: bool = static()

    def __init__(
        self,
        pattern: Sampler,
        fs: ArrayLike | None = 1.0,
        nperseg: int | None = None,
        window: Window = "hann",
        solver: str | Solver = "smoothed",
        *,
        noverlap: int | None = None,
        scaling: str = "density",
        detrend: str | bool | None = False,
        return_onesided: bool = False,
        uncertainty: bool = False,
        dequantize: bool | None = None,
    ) -> None:
        """Check the arguments, which `welch` passes on as they are, and build the estimator."""
        board = resolve(pattern, fusing=True)
        solver = solver_for(solver, board, uncertainty)
        if board.nominal.has_offsets:
            raise ValueError(
                "a window leaks differently in a pattern and in a mixer, so welch takes no Network "
                "that has both: use correlogram"
            )
        if board.nominal.is_full_rate:
            solver = solver._with_every_sample(board.geometry)
        span = stated_span(nperseg, window, board.period) or USUAL_SPAN
        check_size((), span, board.geometry, solver, uncertainty)
        dequantize = _dequantizes(dequantize, board, trend.terms_of(detrend))
        if scaling not in ("density", "spectrum"):
            raise ValueError(f"scaling must be 'density' or 'spectrum', not {scaling!r}")
        is_testable = board.channels > 1 and not board.is_network
        frames = WindowedFrames(
            board, span, window, _overlap(noverlap, span),
            terms=_trend_terms(detrend, board, dequantize), dequantize=dequantize,
            scatters=bool(uncertainty) or is_testable, splits=solver.splits,
        )  # fmt: skip
        taper = frames.window
        scale = None if scaling == "density" else (taper**2).sum() / taper.sum() ** 2
        estimator = Estimator(frames, solver, sample_rate(fs), scale, bool(uncertainty))
        self._set(estimator=estimator, one_sided=bool(return_onesided))

    def finish(self, state: StreamState) -> Spectrum:
        """The spectrum of the blocks so far. The state can go on being updated."""
        real = not jnp.iscomplexobj(state.recent) or (not is_traced(state.real) and state.real)
        return self._sided(super().finish(state), bool(real))

    def _of_records(self, y: Channels, terms: int, widest: np.dtype) -> Spectrum:
        """The spectrum of whole records, less so many `terms` of their trend."""
        estimator = self.estimator
        frames = cast(WindowedFrames, self.frames)
        board = frames.board
        frames.correction.length(y.shape[-1], frames.span)  # raises if skews leave no frame
        uncertainty = estimator.uncertainty
        check_size(y.shape[:-2], frames.span, estimator.geometry, estimator.solver, uncertainty)
        if frames.dequantize or terms:  # either would hide where a bad sample lay
            check_samples(y)
        if not frames.dequantize:
            check_levels(y, board)
        dtype = result_type(y.dtype, widest)
        if terms:
            y = trend.from_record(in_precision(y, float), frames.correction, terms)
        # Should the channels need testing, the samples can be read again.
        lean = frames._replace(scatters=uncertainty or frames.dequantize)
        spectrum = estimator._replace(accumulator=lean)(y, dtype)
        return self._sided(spectrum, not jnp.iscomplexobj(y) and not board.is_complex)

    def _sided(self, spectrum: Spectrum, real: bool) -> Spectrum:
        if self.one_sided and not real:
            warn(
                UsageWarning,
                "the samples are complex, so the spectrum stays two-sided despite return_onesided",
            )
        return one_sided(spectrum) if self.one_sided and real else spectrum


def _trend_terms(detrend: str | bool | None, board: FrontEnd, dequantize: bool) -> int:
    """How many polynomial terms to take out of each frame, if that can be done."""
    terms = trend.terms_of(detrend)
    if terms and dequantize:
        raise ValueError(
            "dequantize needs the samples on their levels, which detrend would move: to remove "
            "each channel's mean, pass a Hardware with some dc"
        )
    if terms and not board.nominal.is_full_rate:
        raise ValueError(
            "with channels missing only the whole record's trend can be removed, which a "
            "stream does not know: use welch, or Hardware(pattern, dc=...) for a known offset"
        )
    return terms
