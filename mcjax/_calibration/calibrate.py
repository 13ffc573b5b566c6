"""Calibrating from whole records, or from a stream."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from mcjax._calibration.dc import tone_in
from mcjax._calibration.joint_fit import joint_fit
from mcjax._calibration.observations import RecordGroup, Summary, summarise
from mcjax._calibration.result import Calibration, calibration
from mcjax._diagnostics.faults import check_alive, wiring_fault
from mcjax._diagnostics.mismatch import memory_of_bin
from mcjax._sampler import Channels, Sampler, check_identifiable, resolve
from mcjax._solvers.gaussian import rounding
from mcjax._support.checks import check_int, is_traced, precision_cure, warn
from mcjax._support.devices import beside, fits_in_memory, float64
from mcjax._support.numerics import in_precision, like_rank, widened
from mcjax._support.pytree import Pytree, static
from mcjax.estimate import (
    StreamState,
    WelchStream,
    as_channels,
    bins_of,
    check_clipping,
    check_samples,
    independent_frames,
    state_of_record,
)
from mcjax.hardware import Hardware, as_hardware

_GOOD_MISFIT = 2.5  # below this, small errors explain the record
_MISFIT_LIMIT = 40  # above this the fit is suspect; bursty captures reach 4, and periodic ones 30
# A wrong fit can score as low as 25 when a large skew and a large phase cancel.
_MISFIT_LIMIT_FOR_LARGE_ERRORS = 8


def calibrate(
    y: ArrayLike | Sequence[ArrayLike],
    pattern: Sampler,
    *,
    nperseg: int = 8,
    phase: bool | None = None,
) -> Calibration:
    """Find each channel's gain, skew and dc from ordinary samples, with no test tone.

    Use it on samples from a real board, above all if `Spectrum.matched` is false, and pass the
    result's `hardware` in place of the pattern. `CalibrationStream` takes the record in blocks.

    It fits the errors together with the spectrum, by the likelihood of Welch's covariances. The
    more the spectrum varies, and the further its strong parts are from zero, the better it finds
    the skews. A tone at a multiple of the channels' own rate is taken for dc.

    Args:
        y: Samples, shaped (..., channels, length), or a list of such arrays of any lengths. All the
            records give one board, and each may have its own spectrum. Use `vmap` to fit
            a board to each record.
        pattern: The nominal sampler. A `Hardware` is the starting point, and its noise is known.
            The skews should be within about 0.3 samples rms of it.
        nperseg: Bins a segment, and at least 3.
        phase: Whether the gains of complex samples are complex. By default they are if the data
            call for it, as angles that are fitted needlessly make the skews less precise.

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

    def starting_at(board: Sampler) -> Calibration:
        stream = CalibrationStream(board, nperseg=nperseg, phase=phase)
        return stream._fit([stream._record_group(part) for part in parts])

    result, nominal = starting_at(pattern), as_hardware(pattern)
    if not is_traced(result) and _fits_badly(result, nominal) and result.hardware.is_identifiable:
        # The window was sampled at the nominal times, which matters at 80 dB of range or at the
        # band's edge. So try again from the fitted board.
        result = min(result, starting_at(result.hardware), key=lambda fit: fit.misfit)
    return _warn_if_suspect(result, nominal)


@jax.jit
def _centred_bins(stream: WelchStream, y: Channels) -> RecordGroup:
    """Welch's bins of some records. The mean is removed first, so a large dc costs no precision."""
    means = stream.correction.undo(y).mean(-1, keepdims=True)
    gain = in_precision(stream.board.gain, y.dtype)[:, None]
    centred = y - means * like_rank(gain, y)
    return RecordGroup(bins_of(stream, state_of_record(stream, centred)), means[..., 0])


class CalibrationStream(Pytree):
    """`calibrate` over blocks, in constant memory.

    Choose it for a record that is live, or too long to hold.

    Args:
        pattern: The nominal sampler. A `Hardware` is the starting point, and its noise is known.
        nperseg: Bins a segment, and at least 3.
        phase: Whether the gains of complex samples are complex. By default the data decide.

    Examples:
        >>> board = mc.Hardware(mc.Pattern(7, [0, 1, 3]), gain=[1.1, 1, 0.9])
        >>> x = (mc.White() + mc.Bands([(0.1, 0.2)], 100)).draw(jax.random.key(0), 7000)
        >>> y, stream = mc.sample(x, board), mc.CalibrationStream(board.pattern)
        >>> state = stream.update(stream.update(stream.init(), y[:, :500]), y[:, 500:])
        >>> print(stream.finish(state).hardware.gain.round(1))
        [1.1 1.  0.9]
    """

    frames: WelchStream
    nominal: Hardware
    phase: bool | None = static()

    def __init__(self, pattern: Sampler, *, nperseg: int = 8, phase: bool | None = None) -> None:
        check_identifiable(resolve(pattern))
        span = check_int("nperseg", nperseg, least=3)
        self._set(frames=WelchStream(pattern, nperseg=span, uncertainty=True))
        self._set(nominal=as_hardware(pattern), phase=None if phase is None else bool(phase))

    def init(self, dtype: Any = complex, batch: tuple[int, ...] = ()) -> StreamState:
        """The state before any block.

        Args:
            dtype: The samples' type, which sets the precision.
            batch: The blocks' leading axes, for several records side by side. They give one board.
        """
        return self.frames.init(dtype, batch)

    def update(self, state: StreamState, block: ArrayLike) -> StreamState:
        """The state after taking in `block`, the next samples: (..., channels, any length)."""
        return self.frames.update(state, block)

    def finish(self, state: StreamState) -> Calibration:
        """The calibration from the blocks so far. The state can go on being updated."""
        self._check_length(state.frames.value)
        zeros = jnp.zeros_like(state.recent[..., 0])
        result = self._fit([RecordGroup(bins_of(self.frames, state), zeros)])
        return _warn_if_suspect(result, self.nominal)

    def _record_group(self, y: ArrayLike) -> RecordGroup:
        """Check whole records of one length, and reduce them to Welch's bins."""
        frames = self.frames
        if not (y := as_channels(y, frames.board)).size:
            raise ValueError(f"the record is empty: y has shape {y.shape}")
        self._check_length((frames.correction.length(y.shape[-1]) - frames.span) // frames.hop + 1)
        check_samples(y)
        check_clipping(y, frames.board)
        with beside(y):
            return _centred_bins(frames, y)

    def _check_length(self, frames: Any) -> None:
        stream, channels = self.frames, self.frames.board.channels
        if is_traced((frames, stream.window)):
            return
        count = independent_frames(stream.window, stream.span, stream.hop, max(frames, 1))
        if count < 2 * channels:
            enough = (int(2.4 * channels) + 2) * stream.hop + stream.span
            raise ValueError(
                f"the record is too short to calibrate from: {channels} channels need about "
                f"{enough:,} samples each, or a smaller nperseg"
            )

    def _fit(self, groups: list[RecordGroup]) -> Calibration:
        """Fit one board to all the records. Raise if a channel is dead, inverted or swapped."""
        stream, nominal = self.frames, self.nominal
        bins = stream.span * sum(group.removed_mean.size for group in groups) // nominal.channels
        size = bins * memory_of_bin(stream.board.nominal)
        fits_in_memory("this calibration", size, "use fewer records, or join them into one")
        loading = max(rounding(group.bins.covariances) for group in groups)
        traced = is_traced((groups, stream))
        # Phase and skew can be nearly the same thing, and float32 may not tell them apart.
        with nullcontext() if traced else float64():
            dtype = groups[0].bins.count.dtype
            stream, groups = (stream, groups) if traced else jax.tree.map(widened, (stream, groups))
            summary = summarise(stream, groups, loading)
            if traced:  # a complex array may hold a real record, but its values are not known here
                real = not any(jnp.iscomplexobj(group.removed_mean) for group in groups)
            else:
                real = bool(summary.real)
                _check_levels(summary, dtype)
            phase = self.phase is not False and not real
            angles, may_drop = phase & ~summary.real, jnp.array(self.phase is None)
            fit = joint_fit(summary.observed, summary.levels, angles, may_drop, nominal.period)
            phase = phase and (traced or bool(fit.errors[1].any()))
            result = calibration(nominal, fit, summary.means, summary.mean_covariance, real, phase)
        if traced:
            return result
        result, first = jax.device_get((result, summary.covariances[: stream.span]))
        # If small errors explain the record, its wiring is right, whatever else would explain it.
        explained = result.misfit < _GOOD_MISFIT and not _has_large_errors(result, nominal)
        if not explained and (fault := wiring_fault(groups[0].bins, first)):
            raise ValueError(fault)
        return result


def _check_levels(summary: Summary, dtype: Any) -> None:
    if not np.isfinite(summary.covariances).all():
        raise ValueError(
            f"the samples' squares overflow {dtype}: scale them down{precision_cure(dtype)}"
        )
    check_alive(np.asarray(summary.levels))


def _has_large_errors(result: Calibration, nominal: Hardware) -> bool:
    """Whether the fit moved a skew by over half a sample, or a phase by over half a radian."""
    skews, gains = result.hardware.skew - nominal.skew, result.hardware.gain / nominal.gain
    return abs(np.append(skews, np.angle(gains))).max() > 0.5


def _fits_badly(result: Calibration, nominal: Hardware) -> bool:
    return not result.misfit < (
        _MISFIT_LIMIT_FOR_LARGE_ERRORS if _has_large_errors(result, nominal) else _MISFIT_LIMIT
    )


def _warn_if_suspect(result: Calibration, nominal: Hardware) -> Calibration:
    """Return the result, with a warning if the fit is poor or its dc looks like a tone."""
    if is_traced(result):
        return result
    trouble = None if result.converged else "did not converge"
    if _fits_badly(result, nominal):
        trouble = f"misfits {result.misfit:,.0f} times more than chance"
    if trouble:
        warn(
            f"the calibration {trouble}, so the board may be wrong: check the pattern and the "
            "order of the channels, or start again from this board or a rough guess at the skews"
        )
    if frequency := tone_in(result.hardware.dc - nominal.dc, result.hardware):
        warn(
            f"the channels' dc has the shape of a tone at {frequency:.4g} fs, which correcting "
            "would remove: if the signal has one, use .hardware.replace(dc=0)"
        )
    return result
