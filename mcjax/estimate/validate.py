"""Checks on what goes into an estimator and what comes out."""

import math
import warnings

import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from mcjax._checks import as_samples, fits_in_memory, is_traced
from mcjax.estimate.spectrum import Spectrum
from mcjax.pattern import Pattern


def as_channels(y: ArrayLike, pattern: Pattern) -> Inexact[Array, "*batch channels length"]:
    y, channels = as_samples(y), pattern.channels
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


def check_size(batch: tuple[int, ...], bins: int, pattern: Pattern, dense: bool) -> None:
    """Refuse covariances, or `dense` period-by-period matrices, that cannot fit in memory."""
    entries = math.prod(batch) * bins * pattern.channels**2 + dense * 2 * pattern.period**2
    fits_in_memory("this estimate", 48 * entries, "use fewer records, bins or channels at once")


def check_samples(y: Array) -> None:
    if not is_traced(y) and not (finite := np.isfinite(y)).all():
        first = tuple(map(int, np.unravel_index(finite.argmin(), y.shape)))
        raise ValueError(
            f"samples must be finite, but {(~finite).sum():,} are NaN or infinite, the first at "
            f"index {first}: remove or fill them"
        )


def checked(spectrum: Spectrum, y: Array | None = None) -> Spectrum:
    """Explain a concrete result that is not finite, and warn of one that did not converge."""
    if is_traced(spectrum):
        return spectrum
    # Bad samples always reach the result, so good ones need never be read a second time.
    if not np.isfinite(spectrum.psd).all():
        if y is not None:
            check_samples(y)
        raise ValueError(
            f"the spectrum is NaN or beyond the range of {spectrum.psd.dtype}: "
            "check the samples and scale them down, or use float64"
        )
    if not np.asarray(spectrum.converged).all():
        warnings.warn(
            "the solver did not converge (see Spectrum.converged): give it more steps or float64",
            RuntimeWarning,
            stacklevel=3,
        )
    return spectrum
