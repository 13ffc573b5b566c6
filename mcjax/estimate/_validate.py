"""Checks on what goes into an estimator."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from mcjax._sampler import FrontEnd, Geometry
from mcjax._solvers import Solver
from mcjax._solvers.base import dense_memory
from mcjax._solvers.bins import GROUPS
from mcjax._solvers.likelihood import is_smoothed
from mcjax._support.batching import batch_width
from mcjax._support.checks import as_samples, is_traced, warn
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax.exceptions import ShortRecordWarning


def as_channels(
    y: ArrayLike, board: FrontEnd, move: bool = True
) -> Inexact[Array, "*batch channels length"]:
    y, channels = as_samples(y, move), board.channels
    if y.ndim < 2:
        raise ValueError(
            f"y must have shape (..., channels, length), not {y.shape}. "
            "For a Nyquist-rate record x, pass sample(x, pattern)"
        )
    if y.shape[-2] != channels:
        swapped = ": its last two axes look transposed" if y.shape[-1] == channels else ""
        raise ValueError(
            f"the pattern has {channels} channels, so y must have shape (..., {channels}, length), "
            f"not {y.shape}{swapped}"
        )
    return y


def check_size(
    batch: tuple[int, ...], bins: int, geometry: Geometry, solver: Solver, uncertainty: bool = False
) -> None:
    count, each = math.prod(batch) * bins, dense_memory(geometry.period)
    # One prior over a record's bins needs the matrices of all of them at once.
    held = min(count, max(batch_width(each), bins * is_smoothed(solver)))
    sums = 96 * count * geometry.channels**2 * (GROUPS if uncertainty else 1)
    size = sums + (uncertainty or solver.is_dense(geometry)) * each * held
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


def has_enough(count: ArrayLike, geometry: Geometry, solver: Solver, uncertainty: bool) -> bool:
    """Whether each covariance has enough independent snapshots. If not, it also warns."""
    exact = solver.is_linear or geometry.channels == geometry.period
    if (exact and not uncertainty) or is_traced(count) or np.min(count) >= 2 * geometry.channels:
        return True
    spoiled = "the standard errors are unreliable" if exact else "many bins will fall to zero"
    warn(
        ShortRecordWarning,
        f"too few frames: each covariance rests on {np.min(count):.3g} independent ones, and "
        f"{geometry.channels} channels need {2 * geometry.channels} or more, so {spoiled}. "
        "Use a longer record or, with welch, a smaller nperseg",
    )
    return False
