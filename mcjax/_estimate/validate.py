"""Checks on what goes into an estimator."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact
from scipy.special import ndtr, ndtri

from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.base import dense_memory
from mcjax._estimate.solvers.bins import GROUPS
from mcjax._sampler import FEW_BITS, Channels, FrontEnd, Geometry, best_full_scale, joined
from mcjax._support.batching import batch_width
from mcjax._support.checks import is_traced
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax._support.messages import warn
from mcjax._support.precision import as_samples
from mcjax.exceptions import ClippingWarning, QuantizationWarning, ShortRecordWarning

_WHITE_LEVELS = 4  # samples on more levels than these have rounding errors like white noise
_EXAMINED = 2048  # samples a channel, on which a warning rests


def as_channels(
    y: ArrayLike, board: FrontEnd, move: bool = True
) -> Inexact[Array, "*batch channels length"]:
    """`y` as an array of samples, after checking that it has a row for each channel."""
    y = as_samples(y, move)
    if board.is_network:
        if y.shape[-3:-1] != board.rows:
            sensors, channels = board.rows
            raise ValueError(
                f"the network has {sensors} sensors of {channels} channels, so y must have shape "
                f"(..., {sensors}, {channels}, length), not {y.shape}"
            )
        return joined(y)
    channels = board.channels
    if y.ndim < 2:
        raise ValueError(
            f"y must have shape (..., channels, length), not {y.shape}. "
            "For a Nyquist-rate record x, pass sample(x, pattern)"
        )
    if y.shape[-2] != channels:
        swapped = ": its last two axes look transposed" if y.shape[-1] == channels else ""
        kind = "mixer" if board.mixes else "pattern"
        raise ValueError(
            f"the {kind} has {channels} channels, so y must have shape (..., {channels}, length), "
            f"not {y.shape}{swapped}"
        )
    return y


def as_record(y: ArrayLike, board: FrontEnd) -> Inexact[Array, "*batch channels length"]:
    """The same for whole records, which stay where they are and must not be empty."""
    samples = as_channels(y, board, move=False)
    if samples.shape[-1] == 0:
        raise ValueError(f"the record is empty: y has shape {samples.shape}")
    return samples


def check_size(
    batch: tuple[int, ...],
    bins: int,
    geometry: Geometry,
    solver: Solver,
    uncertainty: bool = False,
    groups: int = 1,
) -> None:
    """Refuse covariances, or period-by-period matrices, that cannot fit in memory."""
    count = math.prod(batch) * bins
    each = dense_memory(geometry.period, geometry.sensors)
    # One prior over a record's bins needs the matrices of all of them at once.
    held = min(count, max(batch_width(each), 0 if solver.prior_weight is None else bins))
    size = 96 * count * geometry.entries * (GROUPS if uncertainty else groups)
    if uncertainty or solver.is_dense(geometry):
        size += each * held
    fits_in_memory("this estimate", size, "use fewer records, bins or channels at once")


def check_samples(y: Array | np.ndarray) -> None:
    # Only the verdict leaves the device, unless there is something to report.
    verdict = np.isfinite(y).all() if isinstance(y, np.ndarray) else _all_finite(y)
    if is_traced(verdict) or jax.device_get(verdict):
        return
    finite = np.isfinite(y)
    first = tuple(map(int, np.unravel_index(finite.argmin(), y.shape)))
    raise ValueError(
        f"samples must be finite, but {(~finite).sum():,} are NaN or infinite, the first at "
        f"index {first}: remove or fill them"
    )


@jit
def _all_finite(y: Array) -> Array:
    return jnp.isfinite(y).all()


def snapshots_needed(geometry: Geometry, solver: Solver, uncertainty: bool) -> int:
    """Fewer than twice the channels spoil error bars, and any solver that is not linear."""
    is_exact = solver.is_linear or geometry.is_full_rate
    return 0 if is_exact and not uncertainty else 2 * geometry.sensor_channels


def has_enough(count: ArrayLike, geometry: Geometry, solver: Solver, uncertainty: bool) -> bool:
    """Whether each covariance has enough independent snapshots. If not, it also warns."""
    needed = snapshots_needed(geometry, solver, uncertainty)
    if is_traced(count) or np.min(count) >= needed:
        return True
    spoiled = "weak bins" if snapshots_needed(geometry, solver, False) else "the standard errors"
    warn(
        ShortRecordWarning,
        f"too few frames: each covariance rests on {np.min(count):.3g} independent ones, and "
        f"{geometry.sensor_channels} channels need {needed} or more, so {spoiled} are unreliable. "
        "Use a longer record or, in a stream, a smaller nperseg",
    )
    return False


def check_levels(y: Channels, board: FrontEnd, length: int | None = None) -> None:
    """Warn if the first `length` samples, or all, hold few levels or overload the quantiser."""
    if is_traced((y, board)) or not y.size or length == 0:
        return
    # Places that follow no rhythm, as a tone might have few levels at regular ones
    records = math.prod(y.shape[:-2])
    length = length or y.shape[-1]
    places = (np.modf(np.arange(_EXAMINED) ** 2 * 2**0.5)[0] * records * length).astype(int)
    index = (each.astype(np.int32) for each in np.divmod(places, length))
    with jax.ensure_compile_time_eval():  # a function under `jit` may have closed over `y`
        samples = jax.device_get((_pick if isinstance(y, np.ndarray) else _jitted_pick)(y, *index))
    samples = samples[np.unique(places, return_index=True)[1]]
    if not np.isfinite(samples).all():
        return  # `check_samples` reports that
    parts = np.vstack([samples.real, samples.imag]) if np.iscomplexobj(samples) else samples

    advice, clipped = _advice_on_full_scale(parts, board)
    values = np.unique(samples[:, 0].real)
    steps = (values - values[0]) / np.diff(values).min(initial=np.inf)
    is_even = abs(steps - steps.round()).max() < 0.01
    # A declared quantiser's noise is subtracted, which is right if it has steps to spare.
    most = 2**FEW_BITS if board.bits is None or clipped else _WHITE_LEVELS
    if len(samples) >= 256 and is_even and 0 < steps[-1] < most - 0.5:
        problem = f"the samples hold only {len(values)} levels, whose distortion passes for signal"
        cure = "use welch with dequantize=True and no detrend, or --dequantize"
        cure += ". To calibrate, use more bits"
        warn(QuantizationWarning, f"{problem}: {cure}" + (f". {advice}" if advice else ""))
    elif clipped:
        warn(ClippingWarning, f"this is the spectrum of a clipped signal. {advice}")


def _pick(y: Channels, records: np.ndarray, times: np.ndarray) -> Inexact[Array, "places channels"]:
    return y.reshape(-1, *y.shape[-2:])[records, :, times]


_jitted_pick = jit(_pick)


def _advice_on_full_scale(
    parts: Float[np.ndarray, "places channels"], board: FrontEnd
) -> tuple[str, bool]:
    """The best full scale for a Gaussian input, in words, and whether the quantiser overloads."""
    if board.bits in (None, 1):
        return "", False
    bits = np.broadcast_to(board.bits, board.channels)
    half = 2.0 ** (bits - 1)
    steps = abs(parts) * half / np.asarray(board.full_scale)
    clipped = (steps >= half - 1).mean()
    # Rounding and clipping both bias the rms, but not the share that lies beyond a threshold.
    threshold = np.clip(np.sqrt((steps**2).mean(0)).round(), 1, np.maximum(half - 1, 1))
    beyond = (steps >= threshold).mean(0)
    deviation = threshold / -ndtri(np.clip(beyond, 1e-3, 0.99) / 2) * board.full_scale / half
    best = best_full_scale(bits, np.asarray(deviation))[bits > 1].mean()
    # With many bits even rare clipping is far above the rounding, and may be above the floor.
    at_best = 2 * ndtr(-best_full_scale(bits, np.ones(())) * (1 - 1 / half)).max()
    tolerated = np.clip(3 * at_best, 1e-3, 1e-2)
    share = f"{100 * clipped:.2g}% of the samples are at the quantiser's outermost levels"
    size = "under" if beyond.mean() < 1e-3 else "about"
    return f"{share}, and the best full_scale is {size} {best:.2g}", clipped > tolerated
