"""Welch's method from multi-coset samples, of a whole record or of a stream."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from mcjax._estimate import trend
from mcjax._estimate.estimator import Estimator
from mcjax._estimate.frames import StreamState
from mcjax._estimate.solvers import Solver, solver_for
from mcjax._estimate.spectrum import Spectrum, one_sided
from mcjax._estimate.stream import Stream
from mcjax._estimate.validate import as_channels, check_levels, check_samples, check_size
from mcjax._estimate.window import Window
from mcjax._estimate.windowed import WindowedFrames
from mcjax._sampler import FrontEnd, Sampler, resolve
from mcjax._support.batching import power_of_two
from mcjax._support.checks import check_int, is_traced, positive
from mcjax._support.devices import beside
from mcjax._support.messages import warn
from mcjax._support.pytree import static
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
    board = resolve(pattern)
    y = as_channels(y, board)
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
    by_frame = board.channels == board.period or dequantize  # the stream then does it, or refuses
    terms = 0 if by_frame else trend.terms_of(detrend)
    with beside(y):
        stream = WelchStream(
            pattern, fs, nperseg, window, solver,
            noverlap=noverlap, scaling=scaling, detrend=detrend if by_frame else False,
            return_onesided=return_onesided, uncertainty=uncertainty, dequantize=dequantize,
        )  # fmt: skip
        estimator = stream.estimator
        frames = stream.frames
        frames.correction.length(y.shape[-1], frames.span)  # raises if skews leave no frame
        check_size(y.shape[:-2], frames.span, estimator.geometry, estimator.solver, uncertainty)
        if dequantize or terms:  # either would hide where a bad sample lay
            check_samples(y)
        if not dequantize:
            check_levels(y, board)
        if terms:
            y = trend.from_record(y, frames.correction, terms)
        return stream._sided(estimator(y), not jnp.iscomplexobj(y) and not board.is_complex)


def usual_nperseg(length: int, channels: int, most: int = 16) -> int:
    """A default `nperseg` that leaves several times as many frames as channels, or else 1."""
    fitting = power_of_two(min(most, length / (4 * channels)))
    return fitting if fitting >= 4 else 1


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

    one_sided: bool = static()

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
        """Check the arguments, which `welch` passes on as they are, and build the estimator."""
        board = resolve(pattern)
        solver = solver_for(solver, board, uncertainty)
        span = check_int("nperseg", nperseg)
        check_size((), span, board.geometry, solver, uncertainty)
        overlap = None if noverlap is None else check_int("noverlap", noverlap, 0, span - 1)
        if scaling not in ("density", "spectrum"):
            raise ValueError(f"scaling must be 'density' or 'spectrum', not {scaling!r}")
        frames = WindowedFrames(
            board, span, window, overlap,
            terms=_trend_terms(detrend, board, dequantize), scatters=bool(uncertainty),
            splits=solver.splits, dequantize=bool(dequantize),
        )  # fmt: skip
        taper = frames.window
        scale = None if scaling == "density" else (taper**2).sum() / taper.sum() ** 2
        estimator = Estimator(frames, solver, positive("fs", fs), scale, bool(uncertainty))
        self._set(estimator=estimator, one_sided=bool(return_onesided))

    def finish(self, state: StreamState) -> Spectrum:
        """The spectrum of the blocks so far. The state can go on being updated."""
        real = not jnp.iscomplexobj(state.recent) or (not is_traced(state.real) and state.real)
        return self._sided(super().finish(state), bool(real))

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
    if terms and board.channels < board.period:
        raise ValueError(
            "with channels missing only the whole record's trend can be removed, which a "
            "stream does not know: use welch, or Hardware(pattern, dc=...) for a known offset"
        )
    return terms
