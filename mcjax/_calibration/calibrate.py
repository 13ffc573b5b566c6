"""Calibrating from whole records, or from a stream."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, DTypeLike, PyTree

from mcjax._calibration.attempts import (
    Attempt,
    best_calibration,
    check_wiring,
    checked,
    is_spurious,
)
from mcjax._calibration.joint_fit import Fit, joint_fit
from mcjax._calibration.observations import RecordGroup, Summary, summarise, with_sines
from mcjax._calibration.result import Calibration, calibration
from mcjax._estimate.diagnostics.faults import check_alive
from mcjax._estimate.diagnostics.mismatch import memory_of_bin
from mcjax._estimate.diagnostics.sensitivity import PHASE
from mcjax._estimate.frames import StreamState
from mcjax._estimate.solvers import LeastSquares
from mcjax._estimate.solvers.gaussian import rounding
from mcjax._estimate.stream import initial, sizes, updated
from mcjax._estimate.validate import as_channels, check_levels, check_samples, check_size
from mcjax._estimate.windowed import WindowedFrames
from mcjax._sampler import Channels, Sampler, check_identifiable, resolve
from mcjax._sampler.hardware import Hardware, hardware_of
from mcjax._support.checks import array_module, check_int, is_traced
from mcjax._support.compiler import jit
from mcjax._support.devices import beside, fits_in_memory, float64
from mcjax._support.double import in_float64
from mcjax._support.numerics import like_rank
from mcjax._support.precision import in_precision, precision_cure, real_type, widened
from mcjax._support.pytree import Pytree, static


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
    the skews. A record of one sine is recognised, and fitted exactly. A tone at a multiple of the
    channels' own rate looks like dc, and draws a warning.

    Args:
        y: Samples, shaped (..., channels, length), or a list of such arrays of any lengths. All the
            records give one board, and each may have its own spectrum. Use `vmap` to fit
            a board to each record.
        pattern: The nominal sampler. A `Hardware` is the starting point of every error.
            The skews should be within about 0.3 samples rms of it. A `Mixer` has none to find.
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
    parts: Sequence = y if isinstance(y, list | tuple) and y and np.ndim(y[0]) >= 2 else [y]

    def fit_from(board: Sampler) -> Attempt:
        stream = CalibrationStream(board, nperseg=nperseg, phase=phase, noise=noise)
        return _fit_in_float64(CalibrationStream._fit_records, stream, *parts)

    return best_calibration(fit_from, pattern)


def _fit_in_float64(fit: Callable[..., Attempt], *arguments: PyTree) -> Attempt:
    """A concrete result is on the host and keeps every digit. A traced one has JAX's precision."""
    dtype = real_type(float)

    def narrowed(*arguments: PyTree) -> Attempt:
        attempt = fit(*arguments)
        return in_precision(attempt, dtype) if is_traced(attempt) else attempt

    return in_float64(narrowed, *arguments)


@jit
def _centred_bins(frames: WindowedFrames, y: Channels) -> RecordGroup:
    """Welch's bins of some records. The mean is removed first, so a large dc costs no precision."""
    y = in_precision(y, float)
    means = frames.correction.undo(y).mean(-1, keepdims=True)
    gain = in_precision(frames.board.gain, y.dtype)[:, None]
    centred = y - means * like_rank(gain, y)
    return RecordGroup(frames.bins(frames.sums(centred)), means[..., 0])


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

    frames: WindowedFrames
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
        """Check the sampler, and choose frames that will suit the board whatever its skews."""
        board = resolve(pattern)
        check_identifiable(board)
        span = check_int("nperseg", nperseg, least=3)
        check_size((), span, board.geometry, LeastSquares(), True)
        # The board may prove to have skew, which tells the two ends of the band apart.
        frames = WindowedFrames(board._replace(flaws=board.flaws | {"skew"}), span)
        phase, noise = (None if choice is None else bool(choice) for choice in (phase, noise))
        self._set(frames=frames, nominal=hardware_of(board), phase=phase, noise=noise)

    def init(self, dtype: DTypeLike = complex, batch: tuple[int, ...] = ()) -> StreamState:
        """The state before any block, as for `WelchStream`. A whole `batch` gives one board."""
        return initial(self.frames, LeastSquares(), dtype, batch)

    def update(self, state: StreamState, block: ArrayLike) -> StreamState:
        """The state after taking in `block`, the next samples: (..., channels, any length)."""
        return updated(self.frames, state, block)

    def finish(self, state: StreamState) -> Calibration:
        """The calibration from the blocks so far. The state can go on being updated."""
        return checked(self._fit_state(state))

    def __repr__(self) -> str:
        return f"CalibrationStream({sizes(self.frames)})"

    def _fit_state(self, state: StreamState) -> Attempt:
        self._check_length(jax.device_get(state.frames.value))
        return _fit_in_float64(CalibrationStream._fit_sums, self, state)

    def _fit_sums(self, state: StreamState) -> Attempt:
        zeros = in_precision(jnp.zeros_like(state.recent[..., 0]), float)
        return self._fit([RecordGroup(self.frames.bins(state), zeros)])

    def _fit_records(self, *parts: ArrayLike) -> Attempt:
        return self._fit([self._record_group(part) for part in parts])

    def _record_group(self, y: ArrayLike) -> RecordGroup:
        """Check whole records of one length, and reduce them to Welch's bins."""
        frames = self.frames
        y = as_channels(y, frames.board)
        if not y.size:
            raise ValueError(f"the record is empty: y has shape {y.shape}")
        self._check_length((frames.correction.length(y.shape[-1]) - frames.span) // frames.hop + 1)
        check_samples(y)
        check_levels(y, frames.board)
        with beside(y):
            return _centred_bins(frames, y)

    def _check_length(self, count: int) -> None:
        """Refuse a record of only `count` frames, if they are worth too few snapshots."""
        frames = self.frames
        if is_traced((count, frames.window)):
            return
        channels = frames.board.channels
        if np.less(frames.independent(max(count, 1)), 2 * channels):
            enough = (int(2.4 * channels) + 2) * frames.hop + frames.span
            raise ValueError(
                f"the record is too short to calibrate from: {channels} channels need about "
                f"{enough:,} samples each, or a smaller nperseg"
            )

    def _fit(self, groups: list[RecordGroup]) -> Attempt:
        """Fit one board to all the groups. Unless they are traced, check them and use float64."""
        frames = self.frames
        records = sum(group.removed_mean.size for group in groups) // frames.board.channels
        size = records * frames.span * memory_of_bin(frames.board.nominal)
        fits_in_memory("this calibration", size, "use fewer records, or join them into one")
        loading = max(rounding(group.bins.covariances) for group in groups)
        if is_traced((groups, frames)):
            # A complex array may hold a real record, but its values are not known here.
            real = not any(jnp.iscomplexobj(group.removed_mean) for group in groups)
            summary = with_sines(frames, groups[0].bins, summarise(frames, groups, loading))
            fit, phase = self._fit_errors(summary, real)
            return Attempt(*calibration(self.nominal, fit, summary, real, phase))

        # Phase and skew can be nearly the same thing, and float32 may not tell them apart.
        with float64():
            frames, wide = jax.tree.map(widened, (frames, groups))
            summary = summarise(frames, wide, loading)
            _check_summary(summary, groups[0].bins.count.dtype)
            if np.any(summary.is_sine):  # other signals need not compile it
                summary = with_sines(frames, wide[0].bins, summary)
            real = bool(summary.real)
            fit, phase = self._fit_errors(summary, real)
            phase = phase and bool(np.asarray(fit.errors)[PHASE].any())
            result, tones = jax.device_get(calibration(self.nominal, fit, summary, real, phase))
        check_wiring(result, wide[0].bins, np.asarray(summary.covariances)[: frames.span])
        return Attempt(result, tones, is_spurious(result, fit, groups))

    def _fit_errors(self, summary: Summary, real: bool) -> tuple[Fit, bool]:
        """The fit of the kinds of error that were asked for, and whether phases are among them."""
        phase = self.phase is not False and not real
        xp = array_module(summary)
        board = self.frames.board
        skew = not board.mixes
        kinds = xp.array([True, phase & ~xp.asarray(summary.real), skew, self.noise is not False])
        tested = xp.array([True, self.phase is None, True, self.noise is None])
        return joint_fit(summary, kinds, tested, board.period, board.mixes), phase


def _check_summary(summary: Summary, dtype: np.dtype) -> None:
    if not np.isfinite(summary.covariances).all():
        cure = f"scale them down{precision_cure(dtype)}"
        raise ValueError(f"the samples' squares overflow {dtype}: {cure}")
    check_alive(np.asarray(summary.levels))
