"""Blind calibration: a board's gains, skews and dc from its samples alone."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from mcjax import plot as drawing
from mcjax._checks import is_traced, warn, whole
from mcjax._devices import beside, fits_in_memory, float64
from mcjax._numerics import in_precision, widened
from mcjax._pytree import Pytree, static
from mcjax.delay import Ideal
from mcjax.estimate._bins import Bins, independent_frames, weights_of
from mcjax.estimate._faults import check_alive, wiring_fault
from mcjax.estimate._joint_fit import Fit, Observations, joint_fit
from mcjax.estimate._mismatch import problem_of, relative_levels
from mcjax.estimate._offsets import offsets
from mcjax.estimate._stream import StreamState
from mcjax.estimate._validate import as_channels, check_clipping, check_samples
from mcjax.estimate._welch import WelchStream, at_once, bins_of
from mcjax.estimate.solvers._gaussian import rounding
from mcjax.estimate.solvers.base import dense_memory
from mcjax.hardware import Board, Hardware, as_hardware, check_board

PerChannel = Float[Array, "channels"]
_WORST_MISFIT = 40  # bursty captures reach 4, periodic ones 30, and a false minimum 70 or more


class Calibration(Pytree):
    """The board that best explains some samples, and how well they determine it.

    A gain, phase, delay or dc that all channels share cannot be told from the signal's own, so the
    mean error of each is zero. `determined` maps "gain", "phase", "skew" and "dc" to whether the
    data determined it in each channel. Where not, `hardware` keeps the nominal value, and the
    standard error is close to the prior's. `misfit` is about 1 for a stationary Gaussian signal.
    """

    hardware: Hardware
    gain_stderr: PerChannel  # of its size
    phase_stderr: PerChannel  # of its angle, in radians
    skew_stderr: PerChannel
    dc_stderr: PerChannel  # the rms error, of both parts together
    determined: dict[str, Bool[Array, "channels"]]
    misfit: Float[Array, ""]
    converged: Bool[Array, ""]

    def plot(self, ax: "drawing.Axes | None" = None, **options: Any) -> drawing.Axes:
        """Draw each channel's errors with their bars; `mcjax.plot.hardware` lists the options."""
        return drawing.hardware(self.hardware, ax, fit=self, **options)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.skew_stderr) != 1:
            return f"Calibration(of shape {np.shape(self.skew_stderr)})"
        board, known = self.hardware, self.determined
        kinds = {
            "gain": (np.log(abs(board.gain)), self.gain_stderr),
            "phase": (np.angle(board.gain), self.phase_stderr),
            "skew": (board.skew, self.skew_stderr),
            "dc": (board.dc, self.dc_stderr),
        }
        shown = (
            f"{name} {np.std(values):.2g} ± {np.median(stderr):.1g}"
            if known[name].any()
            else f"{name} undetermined"
            for name, (values, stderr) in kinds.items()
            if name != "phase" or np.iscomplexobj(board.gain)
        )
        return f"Calibration(rms {', '.join(shown)}{'' if self.converged else ', NOT converged'})"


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
    ragged = isinstance(y, list | tuple) and len(y) > 0 and np.ndim(y[0]) >= 2
    found = []
    for records in (as_channels(part, pattern) for part in (y if ragged else [y])):  # type: ignore[arg-type, union-attr]
        if not records.size:
            raise ValueError(f"the record is empty: y has shape {records.shape}")
        frames = stream.frames
        stream._check_length(
            (frames.correction.length(records.shape[-1]) - frames.span) // frames.hop + 1
        )
        check_samples(records)
        check_clipping(records, pattern)
        with beside(records):
            found.append(_centred(frames, records))
    return stream._fitted(found)


@jax.jit
def _centred(frames: WelchStream, y: Array) -> tuple[Bins, Array]:
    """The mean comes off first, so that a large dc costs no precision."""
    correction = frames.correction
    means = correction.undo(y).mean(-1)
    taken = (
        means
        if correction.gain is None
        else means * jax.lax.broadcast_to_rank(in_precision(correction.gain, y.dtype), means.ndim)
    )
    return bins_of(frames, at_once(frames, y - taken[..., None])), means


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
        bins = bins_of(self.frames, state)
        return self._fitted([(bins, jnp.zeros_like(state.recent[..., 0]))], state.real)

    def _check_length(self, frames: Any) -> None:
        stream, needed = self.frames, 2 * self.frames.pattern.channels
        if is_traced((frames, stream.window)):
            return
        if (
            frames < 1
            or independent_frames(stream.window, stream.span, stream.hop, frames) < needed
        ):
            raise ValueError(
                f"the record is too short to calibrate from: {needed // 2} channels need "
                f"{int(1.06 * needed + 2) * stream.hop + stream.span:,} samples each, or a smaller nperseg"
            )

    def _fitted(self, found: list[tuple[Bins, Array]], real: Any = None) -> Calibration:
        stream, nominal = self.frames, as_hardware(self.frames.pattern)
        bins = sum(part.covariances.size for part, _ in found) // nominal.channels**2
        size = bins * (dense_memory(nominal.pattern) + 1024 * nominal.channels**2)
        fits_in_memory("this calibration", size, "use fewer records, or join them into one")
        # A real record has no phase, and its board stays real if that can be seen in time.
        real = not any(jnp.iscomplexobj(means) for _, means in found) or (
            real is not None and not is_traced(real) and bool(real)
        )
        faint = max(rounding(part.covariances) for part, _ in found)
        traced = is_traced((found, stream))
        # Phase and skew can be nearly the same thing, and float32 could not tell them apart.
        with nullcontext() if traced else float64():
            if not traced:
                found, stream = jax.tree.map(widened, (found, stream))
            seen, centred, means, spread = _observed(stream, found, faint)
            levels = jax.jit(relative_levels)(centred)
            if not traced:
                _check(found, centred, np.asarray(levels))
            phase = self.phase is not False and not real
            angles = phase & ~jnp.stack([part.real for part, _ in found]).all()
            fit = joint_fit(seen, levels, angles, jnp.array(self.phase is None), nominal.period)
            phase = phase and (traced or bool(fit.errors[1].any()))
            result = _calibration(nominal, fit, means, spread, real, phase)
        if traced:
            return result
        result = jax.device_get(result)
        if not result.converged or not result.misfit < _WORST_MISFIT:
            cause = (
                "did not converge"
                if not result.converged
                else f"misfits {result.misfit:,.0f} times more than chance"
            )
            warn(
                f"the calibration {cause}, so the board may be wrong: check the pattern and the order "
                "of the channels, or start from a Hardware with a rough guess of the skews"
            )
        return result


@jax.jit
def _observed(
    stream: WelchStream, found: list[tuple[Bins, Array]], faint: Array
) -> tuple[Observations, Array, Inexact[Array, "records channels"], Array]:
    """The bins without their dc, at unit power and as they are; each record's means, and their covariance."""
    parts, first, span = [], 0, stream.span
    for bins, taken in found:
        assert bins.means is not None
        means = bins.means.reshape(-1, *bins.means.shape[-2:])
        records, _, channels = means.shape
        centred = (
            bins.covariances.reshape(*means.shape, channels)
            - means[..., None] * means.conj()[..., None, :]
        )
        index, each = jnp.tile(jnp.arange(span), records), partial(jnp.full, records * span)
        problem = jax.vmap(partial(problem_of, bins))(
            centred.reshape(-1, channels, channels), index
        )
        lift = (faint * jnp.eye(channels, dtype=centred.dtype))[None]
        seen = Observations(
            problem._replace(data=problem.data + lift, noise=problem.noise + faint),
            jax.vmap(bins.frequencies)(index),
            each(bins.count),
            each(bins.redundancy),
            first + jnp.arange(records * span) // span,
        )
        # Bin zero holds the dc, and the signal's power there is what blurs it.
        sums = weights_of(stream.window.astype(bins.count.dtype), stream._geometry).sum(-1)
        back = Ideal().response(bins.geometry, -bins.centres[:1])[:, 0]
        dc = taken.reshape(records, channels) + means[:, 0] * (back / sums)[None]
        blur = centred[:, 0] * jnp.outer(back, back.conj())[None] / (bins.frames * stream.hop)
        parts.append((seen, centred.reshape(-1, channels, channels), dc, blur))
        first += records
    seen, centred, dc, blur = jax.tree.map(lambda *x: jnp.concatenate(x), *parts)
    return seen, centred, dc, blur


def _check(found: list[tuple[Bins, Array]], centred: Array, levels: np.ndarray) -> None:
    if not np.isfinite(centred).all():
        raise ValueError("the samples' squares are beyond the range of their type: rescale them")
    check_alive(levels)
    first = found[0][0]
    if fault := wiring_fault(first, centred[: len(first.centres)]):
        raise ValueError(fault)


@partial(jax.jit, static_argnames=("real", "phase"))
def _calibration(
    nominal: Hardware, fit: Fit, means: Array, blur: Array, real: bool, phase: bool
) -> Calibration:
    (level, angle, skew), dtype = fit.errors, fit.errors.dtype
    nominal = in_precision(nominal, dtype)
    gain = nominal.gain * jnp.exp(level + 1j * angle if phase else level)
    # The means are of samples that the nominal gain has been taken out of.
    scale = jnp.outer(nominal.gain, nominal.gain.conj())[None]
    variance = (fit.stderr[:2] ** 2).sum(0) * abs(gain) ** 2
    dc, dc_stderr = offsets(
        means * nominal.gain[None], blur * scale, gain, variance, jnp.array(real)
    )
    determined = dict(zip(("gain", "phase", "skew"), fit.determined, strict=True))
    return Calibration(
        nominal._replace(
            gain=gain, skew=nominal.skew + skew, dc=nominal.dc + (dc.real if real else dc)
        ),
        fit.stderr[0] * abs(gain),
        fit.stderr[1],
        fit.stderr[2],
        dc_stderr,
        determined | {"dc": jnp.ones(len(gain), bool)},
        fit.misfit,
        fit.converged,
    )
