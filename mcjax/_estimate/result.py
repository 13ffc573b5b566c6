"""Building the `Spectrum` of a solution, and noticing what range or rounding has spoiled in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._estimate.diagnostics.error_bars import ErrorBars
from mcjax._estimate.diagnostics.misfit import Misfits
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.bins import (
    BinCovariances,
    BinSolution,
    ascending,
    segments_of,
)
from mcjax._estimate.spectrum import Spectrum, frequencies
from mcjax._estimate.validate import check_samples
from mcjax._sampler import Channels, Correction
from mcjax._support.checks import is_traced, nan_unless
from mcjax._support.compiler import jit
from mcjax._support.messages import warn
from mcjax._support.numerics import like_rank
from mcjax._support.precision import precision_cure
from mcjax.exceptions import ConvergenceWarning, PrecisionWarning

_MARGIN = 24  # measured: float32 departs from float64 by up to 6 eps of the total power


class RawEstimate(NamedTuple):
    spectrum: Spectrum
    underflowed: Bool[Array, "*batch"]  # also true of a record that is all zeros
    bins: BinCovariances
    misfits: Misfits


@jit
def raw_estimate(
    bins: BinCovariances,
    found: BinSolution,
    errors: ErrorBars | None,
    fs: Array,
    solver: Solver,
    scale: Array | None = None,
) -> RawEstimate:
    """Build the spectrum from densities and errors at `fs=1`, and flag underflow and rounding.

    `scale` multiplies the densities and errors. By default it is 1 / fs.
    """
    geometry = bins.geometry
    psd = ascending(segments_of(found.columns, bins), geometry)
    fs, tiny = fs.astype(psd.dtype), jnp.finfo(psd.dtype).tiny
    is_density, scale = (
        scale is None,
        like_rank(1 / fs if scale is None else scale.astype(psd.dtype), psd),
    )
    scale = scale if bins.unit is None else scale * bins.unit[..., None]
    # Bins a segment apart share a covariance, and so its rounding.
    by_bin = abs(psd).reshape(*psd.shape[:-1], geometry.period, -1).swapaxes(-1, -2)
    visible = by_bin >= rounding_level(by_bin)
    flushed = (visible & (by_bin > 0) & (by_bin * jnp.expand_dims(scale, -1) < tiny)).any((-2, -1))
    if errors is not None:
        flushed |= ((errors.stderr > 0) & (errors.stderr * scale < tiny)).any(-1)
    power = jnp.diagonal(bins.covariances, axis1=-2, axis2=-1).real.mean((-2, -1))
    underflowed = flushed | (power < 1e3 * tiny)  # or the samples' squares underflowed
    # With fewer visible segments than channels, the covariance is singular to rounding. Except
    # for ML, leakage hides the floor long before that, so flag it only if the peak is at dc.
    unresolved = (visible.sum(-1) < geometry.channels).any(-1)
    if not solver.sees_floor and geometry.channels < geometry.period:
        unresolved &= psd.argmax(-1) == psd.shape[-1] // 2
    unresolved &= not solver.is_sparse
    freqs, misfit = frequencies(psd.shape[-1], fs, psd.dtype), found.misfits.mean(-1)
    spectrum = Spectrum(freqs, psd * scale, found.converged, resolved=~unresolved, misfit=misfit)
    spectrum = spectrum._replace(is_density=is_density)
    if errors is not None:
        stderr, skewness, hidden = errors
        spectrum = spectrum._replace(stderr=stderr * scale, skew=skewness, hidden=hidden)
    return RawEstimate(spectrum, underflowed, bins, found.misfits)


def rounding_level(psd: Float[Array | np.ndarray, "*batch period"]) -> Any:
    """The density below which rounding can change the ML estimate by half."""
    return _MARGIN * jnp.finfo(psd.dtype).eps * psd.sum(-1, keepdims=True)


class Source(NamedTuple):
    """What is left of the samples when an estimate is diagnosed."""

    y: Channels | None  # a stream has none
    snapshots: ArrayLike  # in each covariance
    nonzero: Bool[Array, "*batch"] | None = None  # a stream's records that held a nonzero sample


def check_range(
    raw: RawEstimate, source: Source, correction: Correction, enough_snapshots: bool
) -> Spectrum:
    """The spectrum, after raising or warning if it is out of range, unresolved or unconverged.

    Under tracing nothing can be raised, so a spectrum that underflowed becomes NaN. Without
    `enough_snapshots` the user has been warned already, and zeros draw no second warning.
    """
    spectrum, underflowed, y = raw.spectrum, raw.underflowed, source.y
    flagged: Any = spectrum
    if is_traced(raw) or np.asarray(underflowed).any():
        if y is None:
            underflowed &= jnp.asarray(source.nonzero)
        else:
            underflowed = _and_nonzero(underflowed, y, correction)
        converged, resolved = flagged.converged & ~underflowed, flagged.resolved & ~underflowed
        flagged = spectrum._replace(converged=converged, resolved=resolved)
    if is_traced(flagged):
        return flagged._replace(psd=nan_unless(~underflowed[..., None], spectrum.psd))

    dtype = spectrum.psd.dtype
    cure = precision_cure(dtype)
    # Bad samples always reach the result, so good ones need never be read a second time.
    if not np.isfinite(spectrum.psd).all():
        if y is not None:
            check_samples(y)
        raise ValueError(
            f"the spectrum is NaN or beyond the range of {dtype}: "
            f"check the samples and scale them down{cure}"
        )
    unresolved = ~np.asarray(spectrum.resolved)
    if np.asarray(underflowed).any():
        warn(
            PrecisionWarning,
            f"densities are below the range of {dtype}, and read zero: scale the samples up{cure}",
        )
    elif enough_snapshots and unresolved.any() and not _noiseless(y, unresolved, correction):
        span = -10 * np.log10(_MARGIN * jnp.finfo(dtype).eps)
        warn(
            PrecisionWarning,
            f"the weakest bins are rounding noise, as {dtype} resolves only {span:.0f} dB below "
            "the total power (see Spectrum.resolved): subtract any constant offset from the "
            f"samples{cure}",
        )
    if not np.asarray(spectrum.converged).all():
        warn(
            ConvergenceWarning,
            "the solver did not converge (see Spectrum.converged): give it more steps or float64",
        )
    return flagged


@jit
def _and_nonzero(
    marked: Bool[Array, "*batch"], y: Channels, correction: Correction
) -> Bool[Array, "*batch"]:
    """`marked`, without the records that are all zeros. It reads `y` only if any is marked."""

    def without_zeros() -> Array:
        return marked & (correction.undo(y) != 0).any((-2, -1))

    return jax.lax.cond(marked.any(), without_zeros, lambda: marked)


def _noiseless(
    y: Channels | None, which: Bool[np.ndarray, "*batch"], correction: Correction
) -> bool:
    """Whether the records marked in `which` are truly noiseless, so that zeros are right.

    The samples' singular values resolve a far lower floor than their covariance does. In float32
    even they may have lost it, so the answer is then false.
    """
    if y is None or jnp.finfo(y.dtype).bits < 64:
        return False
    y = correction.apply(y)
    delays = np.asarray(correction.geometry.times) / correction.geometry.period
    ramps = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(y.shape[-1])))
    amplitudes = np.linalg.svdvals(np.fft.fft(np.asarray(y)[which]) * ramps)
    return bool((amplitudes[:, -1] < 1e-12 * amplitudes[:, 0]).all())
