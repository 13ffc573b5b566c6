"""Calibrating from whole records, or from a stream."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from mcjax._calibration.joint_fit import joint_fit
from mcjax._calibration.observations import RecordGroup, summarise
from mcjax._calibration.result import Calibration, calibration
from mcjax._estimate.diagnostics.dc_tones import DcTones
from mcjax._estimate.diagnostics.faults import check_alive, wiring_fault
from mcjax._estimate.diagnostics.misfit import GROSS
from mcjax._estimate.diagnostics.mismatch import MIN_RATIO, memory_of_bin, score_channels
from mcjax._estimate.diagnostics.sensitivity import PHASE
from mcjax._estimate.estimator import Estimator
from mcjax._estimate.frames import StreamState
from mcjax._estimate.solvers import LeastSquares
from mcjax._estimate.solvers.gaussian import rounding
from mcjax._estimate.stream import Stream, sizes
from mcjax._estimate.validate import as_channels, check_levels, check_samples, check_size
from mcjax._estimate.windowed import WindowedFrames
from mcjax._sampler import Channels, Sampler, check_identifiable, resolve
from mcjax._sampler.hardware import Hardware, hardware_of
from mcjax._support.checks import array_module, check_int, is_traced
from mcjax._support.compiler import jit
from mcjax._support.devices import beside, fits_in_memory, float64
from mcjax._support.messages import warn
from mcjax._support.numerics import like_rank
from mcjax._support.precision import in_precision, precision_cure, widened
from mcjax._support.pytree import Pytree, static
from mcjax.exceptions import CalibrationWarning

_GOOD_MISFIT = 2.5  # below this, small errors explain the record
_MISFIT_LIMIT = 40  # above this the fit is suspect; bursty captures reach 4, and periodic ones 30
# A wrong fit can score as low as 25 when a large skew and a large phase cancel.
_MISFIT_LIMIT_FOR_LARGE_ERRORS = 8


class Attempt(NamedTuple):
    result: Calibration
    tones: DcTones
    spurious: bool = False  # whether the errors that it found are the signal's doing


def calibrate(
    y: ArrayLike | Sequence[ArrayLike],
    pattern: Sampler,
    *,
    nperseg: int = 8,
    phase: bool | None = None,
    noise: bool | None = None,
) -> Calibration:
    """Find each channel's gain, skew, dc and noise from ordinary samples, with no test tone.

    Use it on samples from a real board, above all if `Spectrum.matched` is false, and pass the
    result's `hardware` in place of the pattern. `CalibrationStream` takes the record in blocks.

    It fits the errors together with the spectrum, by the likelihood of Welch's covariances. The
    more the spectrum varies, and the further its strong parts are from zero, the better it finds
    the skews. A tone at a multiple of the channels' own rate looks like dc, and draws a warning.

    Args:
        y: Samples, shaped (..., channels, length), or a list of such arrays of any lengths. All the
            records give one board, and each may have its own spectrum. Use `vmap` to fit
            a board to each record.
        pattern: The nominal sampler. A `Hardware` is the starting point of every error.
            The skews should be within about 0.3 samples rms of it.
        nperseg: Bins per segment, and at least 3.
        phase: Whether the gains of complex samples are complex. By default they are if the data
            call for it, as angles that are fitted needlessly make the skews less precise.
        noise: Whether the channels' noise powers differ from the nominal ones. By default the data
            decide. In a flat spectrum noise and gain look alike, so only False fixes the gains.

    Returns:
        A `Calibration`: the board, and the standard error of each of its parameters.

    Raises:
        ValueError: If the record is too short, or a channel is dead, inverted or swapped.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> x = (mc.White() + mc.Bands([(0.1, 0.2)], 100)).draw(jax.random.key(0), 7000)
        >>> y = mc.sample(x, mc.Hardware(pattern, gain=[1.1, 1, 0.9]))
        >>> print(mc.calibrate(y, pattern).hardware.gain.round(1))
        [1.1 1.  0.9]
    """
    parts: Any = y if isinstance(y, list | tuple) and y and np.ndim(y[0]) >= 2 else [y]

    def fit_from(board: Sampler) -> Attempt:
        stream = CalibrationStream(board, nperseg=nperseg, phase=phase, noise=noise)
        return stream._fit([stream._record_group(part) for part in parts])

    return best_calibration(fit_from, pattern)


def best_calibration(fit_from: Callable[[Sampler], Attempt], pattern: Sampler) -> Calibration:
    """Fit from the nominal sampler and, if that is not good enough, again from the result."""
    result = (first := fit_from(pattern)).result
    if is_traced(result) or not _fits_badly(result) or not result.hardware.is_identifiable:
        return _checked(first)
    # The window was sampled at the nominal times, which matters at 80 dB of range.
    nominal = hardware_of(resolve(pattern))
    second = fit_from(result.hardware.replace(dc=nominal.dc))
    second = first._replace(result=second.result._replace(nominal=nominal), tones=second.tones)
    return _checked(min(first, second, key=lambda attempt: attempt.result.misfit))


@jit
def _centred_bins(stream: WindowedFrames, y: Channels) -> RecordGroup:
    """Welch's bins of some records. The mean is removed first, so a large dc costs no precision."""
    means = stream.correction.undo(y).mean(-1, keepdims=True)
    gain = in_precision(stream.board.gain, y.dtype)[:, None]
    centred = y - means * like_rank(gain, y)
    return RecordGroup(stream.bins(stream.sums(centred)), means[..., 0])


class CalibrationStream(Pytree):
    """`calibrate` over blocks, in constant memory.

    Choose it for a record that is live, or too long to hold.

    Args:
        pattern: The nominal sampler. A `Hardware` is the starting point.
        nperseg: Bins per segment, and at least 3.
        phase: Whether the gains of complex samples are complex. By default the data decide.
        noise: Whether the channels' noise powers differ from the nominal ones, likewise.

    Examples:
        >>> board = mc.Hardware(mc.Pattern(7, [0, 1, 3]), gain=[1.1, 1, 0.9])
        >>> x = (mc.White() + mc.Bands([(0.1, 0.2)], 100)).draw(jax.random.key(0), 7000)
        >>> y, stream = mc.sample(x, board), mc.CalibrationStream(board.pattern)
        >>> state = stream.update(stream.update(stream.init(), y[:, :500]), y[:, 500:])
        >>> print(stream.finish(state).hardware.gain.round(1))
        [1.1 1.  0.9]
    """

    stream: Stream
    nominal: Hardware
    phase: bool | None = static()
    noise: bool | None = static()

    def __init__(
        self,
        pattern: Sampler,
        *,
        nperseg: int = 8,
        phase: bool | None = None,
        noise: bool | None = None,
    ) -> None:
        check_identifiable(board := resolve(pattern))
        span = check_int("nperseg", nperseg, least=3)
        # The board may prove to have skew, which tells the two ends of the band apart.
        check_size((), span, board.geometry, LeastSquares(), True)
        frames = WindowedFrames(board._replace(flaws=board.flaws | {"skew"}), span)
        self._set(stream=Stream(Estimator(frames, LeastSquares(), np.ones(()))))
        phase, noise = (None if choice is None else bool(choice) for choice in (phase, noise))
        self._set(nominal=hardware_of(resolve(pattern)), phase=phase, noise=noise)

    @property
    def frames(self) -> WindowedFrames:
        return self.stream.frames

    def init(self, dtype: Any = complex, batch: tuple[int, ...] = ()) -> StreamState:
        """The state before any block, as for `WelchStream`. A whole `batch` gives one board."""
        return self.stream.init(dtype, batch)

    def update(self, state: StreamState, block: ArrayLike) -> StreamState:
        """The state after taking in `block`, the next samples: (..., channels, any length)."""
        return self.stream.update(state, block)

    def finish(self, state: StreamState) -> Calibration:
        """The calibration from the blocks so far. The state can go on being updated."""
        return _checked(self._fit_state(state))

    def __repr__(self) -> str:
        return f"CalibrationStream({sizes(self.frames)})"

    def _fit_state(self, state: StreamState) -> Attempt:
        self._check_length(jax.device_get(state.frames.value))
        zeros = jnp.zeros_like(state.recent[..., 0])
        return self._fit([RecordGroup(self.frames.bins(state), zeros)])

    def _record_group(self, y: ArrayLike) -> RecordGroup:
        frames = self.frames
        if not (y := as_channels(y, frames.board)).size:
            raise ValueError(f"the record is empty: y has shape {y.shape}")
        self._check_length((frames.correction.length(y.shape[-1]) - frames.span) // frames.hop + 1)
        check_samples(y)
        check_levels(y, frames.board)
        with beside(y):
            return _centred_bins(frames, y)

    def _check_length(self, frames: Any) -> None:
        stream, channels = self.frames, self.frames.board.channels
        if is_traced((frames, stream.window)):
            return
        count = stream.independent(max(frames, 1))
        if count < 2 * channels:
            enough = (int(2.4 * channels) + 2) * stream.hop + stream.span
            raise ValueError(
                f"the record is too short to calibrate from: {channels} channels need about "
                f"{enough:,} samples each, or a smaller nperseg"
            )

    def _fit(self, groups: list[RecordGroup]) -> Attempt:
        stream, nominal = self.frames, self.nominal
        bins = stream.span * sum(group.removed_mean.size for group in groups) // nominal.channels
        size = bins * memory_of_bin(stream.board.nominal)
        fits_in_memory("this calibration", size, "use fewer records, or join them into one")
        loading = max(rounding(group.bins.covariances) for group in groups)
        traced, given = is_traced((groups, stream)), groups
        # Phase and skew can be nearly the same thing, and float32 may not tell them apart.
        with nullcontext() if traced else float64():
            dtype = groups[0].bins.count.dtype
            stream, groups = (stream, groups) if traced else jax.tree.map(widened, (stream, groups))
            summary = summarise(stream, groups, loading)
            if traced:  # a complex array may hold a real record, but its values are not known here
                real = not any(jnp.iscomplexobj(group.removed_mean) for group in groups)
            else:
                real = bool(summary.real)
                if not np.isfinite(summary.covariances).all():
                    cure = f"scale them down{precision_cure(dtype)}"
                    raise ValueError(f"the samples' squares overflow {dtype}: {cure}")
                check_alive(np.asarray(summary.levels))
            phase = self.phase is not False and not real
            xp = array_module(summary)
            angles = phase & ~xp.asarray(summary.real)
            kinds = xp.array([True, angles, True, self.noise is not False])
            tested = xp.array([True, self.phase is None, True, self.noise is None])
            fit = joint_fit(summary, kinds, tested, nominal.period)
            phase = phase and (traced or bool(np.asarray(fit.errors)[PHASE].any()))
            attempt = Attempt(*calibration(nominal, fit, summary, real, phase))
        if traced:
            return attempt
        (result, tones), first = jax.device_get(attempt[:2]), np.asarray(summary.covariances)
        # If small errors explain the record, its wiring is right, whatever else would explain it.
        explained = result.misfit < _GOOD_MISFIT and not _has_large_errors(result)
        if not explained and (fault := wiring_fault(groups[0].bins, first[: stream.span])):
            raise ValueError(fault)
        # A flexible fit can turn a signal that breaks the model into errors. The test cannot.
        doubtful = (result.misfit > GROSS and np.any(fit.errors)) or _has_large_errors(result)
        signs = ((score_channels(group.bins).ratio > MIN_RATIO).any() for group in given)
        return Attempt(result, tones, bool(doubtful) and not any(signs))


def _has_large_errors(result: Calibration) -> bool:
    board, nominal = result.hardware, result.nominal
    assert nominal is not None
    moves = board.skew - nominal.skew, np.angle(board.gain / nominal.gain)
    return np.abs(moves).max() > 0.5


def _fits_badly(result: Calibration) -> bool:
    limit = _MISFIT_LIMIT_FOR_LARGE_ERRORS if _has_large_errors(result) else _MISFIT_LIMIT
    return not result.misfit < limit


def _checked(attempt: Attempt) -> Calibration:
    result, tones, spurious = attempt
    if is_traced(result):
        return result
    cure = (
        "If the skews may be over 0.3 samples, start from a Hardware with a rough guess at them. "
        "Other causes are in docs/warnings.md"
    )
    if spurious or (_fits_badly(result) and _has_large_errors(result)):
        warn(CalibrationWarning, f"no board explains the record, so it stays nominal. {cure}")
        unknown = jax.tree.map(np.zeros_like, result.determined)
        return result._replace(hardware=result.nominal, determined=unknown)
    trouble = None if result.converged else "did not converge"
    if _fits_badly(result):
        trouble = f"misfits {result.misfit:,.0f} times more than chance"
    if trouble:
        warn(CalibrationWarning, f"the calibration {trouble}, so the board may be wrong. {cure}")
    tone = f"a tone at {tones.frequency:.4g} fs"
    if tones.found:
        warn(
            CalibrationWarning,
            f"{tone} is constant in each channel. It is kept, and so is any dc of the same shape",
        )
    elif tones.possible:
        warn(
            CalibrationWarning,
            f"this record cannot tell the channels' dc from {tone}, which correcting would "
            "remove, or move to zero: if the signal has one, use .hardware.replace(dc=0)",
        )
    return result
