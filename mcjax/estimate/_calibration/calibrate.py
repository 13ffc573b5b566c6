"""Calibrating from whole records, or from a stream."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from mcjax._checks import is_traced, precision_cure, warn, whole
from mcjax._devices import beside, fits_in_memory, float64
from mcjax._numerics import in_precision, widened
from mcjax._pytree import Pytree, static
from mcjax.delay import Channels
from mcjax.estimate._bins import independent_frames
from mcjax.estimate._calibration.dc import tone_in
from mcjax.estimate._calibration.joint_fit import joint_fit
from mcjax.estimate._calibration.observations import Records, Summary, summarise
from mcjax.estimate._calibration.result import Calibration, calibration
from mcjax.estimate._faults import check_alive, wiring_fault
from mcjax.estimate._mismatch import memory_of_bin
from mcjax.estimate._stream import StreamState
from mcjax.estimate._validate import as_channels, check_clipping, check_samples
from mcjax.estimate._welch import WelchStream, at_once, bins_of
from mcjax.estimate.solvers._gaussian import rounding
from mcjax.hardware import Board, Hardware, as_hardware, check_board

_WORST_MISFIT = 40  # bursty captures reach 4, periodic ones 30, and a false minimum 70 or more


def calibrate(
    y: ArrayLike | Sequence[ArrayLike],
    pattern: Board,
    *,
    nperseg: int = 8,
    phase: bool | None = None,
) -> Calibration:
    """Find each channel's gain, skew and dc from ordinary samples, with no test tone.

    It fits them together with the spectrum, by the likelihood of Welch's covariances. The more the
    spectrum varies, and the further its strong parts are from zero, the better it finds the skews.
    A tone at a multiple of the channels' own rate is taken for dc.

    Args:
        y: Samples, shaped (..., channels, length), or a list of such arrays of any lengths. All the
            records give one board, and each may have its own spectrum. `vmap` gives one apiece.
        pattern: The nominal sampler. A `Hardware` is the starting point, and its noise is known.
        nperseg: Bins a segment.
        phase: Whether the gains of complex samples are complex. By default they are if the data
            call for it, as angles that are fitted needlessly make the skews less precise.
    """
    stream = CalibrationStream(pattern, nperseg=nperseg, phase=phase)
    parts: Any = y if isinstance(y, list | tuple) and y and np.ndim(y[0]) >= 2 else [y]
    frames, groups = stream.frames, []
    for part in parts:
        if not (records := as_channels(part, pattern)).size:
            raise ValueError(f"the record is empty: y has shape {records.shape}")
        length = frames.correction.length(records.shape[-1])
        stream._check_length((length - frames.span) // frames.hop + 1)
        check_samples(records)
        check_clipping(records, pattern)
        with beside(records):
            groups.append(_centred(frames, records))
    return stream._fitted(groups)


@jax.jit
def _centred(frames: WelchStream, y: Channels) -> Records:
    """The mean comes off first, so that a large dc costs no precision."""
    means = frames.correction.undo(y).mean(-1, keepdims=True)
    gain = in_precision(as_hardware(frames.pattern).gain, y.dtype)[:, None]
    centred = y - means * jax.lax.broadcast_to_rank(gain, y.ndim)
    return Records(bins_of(frames, at_once(frames, centred)), means[..., 0])


class CalibrationStream(Pytree):
    """`calibrate` over blocks, with the same arguments, in constant memory."""

    frames: WelchStream
    phase: bool | None = static()

    def __init__(self, pattern: Board, *, nperseg: int = 8, phase: bool | None = None) -> None:
        check_board(pattern)
        span = whole("nperseg", nperseg, least=3)
        self._set(
            frames=WelchStream(pattern, nperseg=span, uncertainty=True),
            phase=None if phase is None else bool(phase),
        )

    def init(self, dtype: Any = complex, batch: tuple[int, ...] = ()) -> StreamState:
        """The state before any block. `batch` is for several records side by side."""
        return self.frames.init(dtype, batch)

    def update(self, state: StreamState, block: ArrayLike) -> StreamState:
        """Take in the next samples, shaped (..., channels, any length)."""
        return self.frames.update(state, block)

    def finish(self, state: StreamState) -> Calibration:
        """The calibration from the blocks so far. The state can go on being updated."""
        self._check_length(state.frames.value)
        nothing = jnp.zeros_like(state.recent[..., 0])
        return self._fitted([Records(bins_of(self.frames, state), nothing)])

    def _check_length(self, frames: Any) -> None:
        stream, channels = self.frames, self.frames.pattern.channels
        if is_traced((frames, stream.window)):
            return
        count = independent_frames(stream.window, stream.span, stream.hop, max(frames, 1))
        if count < 2 * channels:
            enough = (int(2.4 * channels) + 2) * stream.hop + stream.span
            raise ValueError(
                f"the record is too short to calibrate from: {channels} channels need about "
                f"{enough:,} samples each, or a smaller nperseg"
            )

    def _fitted(self, groups: list[Records]) -> Calibration:
        stream, nominal = self.frames, as_hardware(self.frames.pattern)
        bins = stream.span * sum(group.taken.size for group in groups) // nominal.channels
        size = bins * memory_of_bin(nominal.pattern)
        fits_in_memory("this calibration", size, "use fewer records, or join them into one")
        faint = max(rounding(group.bins.covariances) for group in groups)
        traced = is_traced((groups, stream))
        # Phase and skew can be nearly the same thing, and float32 may not tell them apart.
        with nullcontext() if traced else float64():
            dtype = groups[0].bins.count.dtype
            stream, groups = (stream, groups) if traced else jax.tree.map(widened, (stream, groups))
            summary = summarise(stream, groups, faint)
            if traced:  # a complex type may hold a real record, and this cannot see it
                real = not any(jnp.iscomplexobj(group.taken) for group in groups)
            else:
                real = bool(summary.real)
                _check_channels(summary, groups[0], dtype)
            phase = self.phase is not False and not real
            angles, doubted = phase & ~summary.real, jnp.array(self.phase is None)
            fit = joint_fit(summary.seen, summary.levels, angles, doubted, nominal.period)
            phase = phase and (traced or bool(fit.errors[1].any()))
            result = calibration(nominal, fit, summary.means, summary.blur, real, phase)
        return result if traced else _checked(jax.device_get(result), nominal)


def _check_channels(summary: Summary, first: Records, dtype: Any) -> None:
    if not np.isfinite(summary.covariances).all():
        raise ValueError(
            f"the samples' squares are beyond the range of {dtype}: rescale them{precision_cure(dtype)}"
        )
    check_alive(np.asarray(summary.levels))
    if fault := wiring_fault(first.bins, summary.covariances[: len(first.bins.centres)]):
        raise ValueError(fault)


def _checked(result: Calibration, nominal: Hardware) -> Calibration:
    trouble = None if result.converged else "did not converge"
    if not result.misfit < _WORST_MISFIT:
        trouble = f"misfits {result.misfit:,.0f} times more than chance"
    if trouble:
        warn(
            f"the calibration {trouble}, so the board may be wrong: check the pattern and the order "
            "of the channels, or start from a Hardware with a rough guess of the skews"
        )
    if frequency := tone_in(np.asarray(result.hardware.dc - nominal.dc), result.hardware):
        warn(
            f"the channels' dc has the shape of a tone at {frequency:.4g} fs, which correcting would "
            "remove: if the signal has one, use .hardware.replace(dc=0)"
        )
    return result
