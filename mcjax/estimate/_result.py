"""The last stages of every estimator: solve, build the `Spectrum`, and warn of what is wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mcjax._diagnostics.error_bars import ErrorBars
from mcjax._diagnostics.misfit import Misfits, harmful_misfit, misfits_of
from mcjax._diagnostics.mismatch import score_channels
from mcjax._diagnostics.verdict import misfit_warning, verdict
from mcjax._sampler import Channels, Geometry
from mcjax._solvers import Solver
from mcjax._solvers.base import Iterative, dense_memory
from mcjax._solvers.bins import (
    BinCovariances,
    BinSolution,
    ascending,
    segments_of,
    solve_bins,
)
from mcjax._solvers.sparse import Sparse
from mcjax._support.checks import is_traced, nan_unless, precision_cure, warn
from mcjax._support.compiler import Effort, jit
from mcjax._support.numerics import like_rank
from mcjax._support.threads import map_pieces, piece_size
from mcjax.estimate._spectrum import Spectrum, frequencies
from mcjax.estimate._validate import check_samples
from mcjax.exceptions import ConvergenceWarning, PrecisionWarning

_MARGIN = 24  # measured: float32 departs from float64 by up to 6 eps of the total power


class RawEstimate(NamedTuple):
    spectrum: Spectrum
    underflowed: Bool[Array, "*batch"]  # also true of a record that is all zeros
    bins: BinCovariances
    misfits: Misfits


def solve_and_score(bins: BinCovariances, solver: Solver, uncertainty: bool = False) -> BinSolution:
    """Solve every bin. Estimators whose bins have the same shape share the compiled solver."""
    shared = bins._replace(covariances=None, means=None, scatter=None, unit=None)  # type: ignore[arg-type]
    weighted = uncertainty or solver.is_dense(bins.geometry)
    work = len(bins.centres) * dense_memory(bins.geometry.period)
    # Slow records go one at a time, to every core, through the program for a single record.
    if isinstance(solver, Iterative) and piece_size(bins.covariances, 3, work, shared, solver) == 1:
        return map_pieces(_SOLVE, bins.covariances, 3, 1, shared, solver, weighted)
    return _SOLVE(bins.covariances, shared, solver, weighted)


def _solve(covariances: Array, bins: BinCovariances, solver: Solver, weighted: bool) -> BinSolution:
    columns, converged = solve_bins(bins := bins._replace(covariances=covariances), solver)
    return BinSolution(columns, converged, misfits_of(bins, columns, solver, weighted))


_SOLVE = Effort(_solve, static_argnums=3)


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
    is_density, scale = scale is None, like_rank(1 / fs if scale is None else scale, psd)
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
    unresolved &= not isinstance(solver, Sparse)  # a sparse solver returns zeros on purpose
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


def check_estimate(
    raw: RawEstimate,
    solver: Solver,
    y: Channels | None,
    enough_snapshots: bool,
    to_test: BinCovariances | None,
    bins_of_record: Callable[[tuple[int, ...]], BinCovariances] | None = None,
    nonzero: Any = None,
) -> Spectrum:
    """Return the spectrum, after raising or warning about anything that spoiled it.

    Under tracing nothing can be raised, so a spectrum that underflowed becomes NaN. If
    `enough_snapshots` is false the user has been warned already, and zeros draw no second warning.
    `to_test` holds the bins on which to test the channels, if that is wanted. If not,
    `bins_of_record` gives them for a record that misfits, to find out why. For a stream, which has
    no `y`, `nonzero` marks the records that held a nonzero sample.
    """
    evidence = None if to_test is None else score_channels(to_test)  # queued while the solver runs
    spectrum = _check_range(raw, y, nonzero, enough_snapshots)
    if evidence is not None:
        spectrum = spectrum._replace(mismatch=evidence.ratio, matched=evidence.matched)
    if is_traced((raw, evidence)):
        return spectrum
    resolved, misfits = jax.device_get((spectrum.resolved, raw.misfits))
    failure = harmful_misfit(raw.bins, np.where(resolved[..., None], misfits, 0), solver)
    if to_test is not None and evidence is not None:
        matched, warning = verdict(to_test, evidence, failure)
        spectrum = spectrum._replace(matched=matched)
    elif failure and bins_of_record and raw.bins.geometry.is_identifiable:
        bins = bins_of_record(failure.record)
        warning = verdict(bins, score_channels(bins), failure._replace(record=())).warning
    else:
        cure = (
            "To find the cause, use welch with uncertainty=True, on a pattern that sees every lag"
        )
        warning = failure and misfit_warning(failure, cure)
    if warning:
        warn(*warning)
    return spectrum


def _check_range(
    raw: RawEstimate, y: Channels | None, nonzero: Any, enough_snapshots: bool
) -> Spectrum:
    spectrum, underflowed, geometry = raw.spectrum, raw.underflowed, raw.bins.geometry
    flagged: Any = spectrum
    if is_traced(raw) or np.asarray(underflowed).any():
        underflowed = underflowed & nonzero if y is None else _and_nonzero(underflowed, y)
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
    elif enough_snapshots and unresolved.any() and not _noiseless(y, unresolved, geometry):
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
def _and_nonzero(marked: Bool[Array, "*batch"], y: Channels) -> Bool[Array, "*batch"]:
    """`marked`, without the records that are all zeros. It reads `y` only if any is marked."""
    return jax.lax.cond(marked.any(), lambda: marked & (y != 0).any((-2, -1)), lambda: marked)


def _noiseless(y: Channels | None, which: Bool[np.ndarray, "*batch"], geometry: Geometry) -> bool:
    """Whether the records marked in `which` are truly noiseless, so that zeros are right.

    The samples' singular values resolve a far lower floor than their covariance does. In float32
    even they may have lost it, so the answer is then false.
    """
    if y is None or jnp.finfo(y.dtype).bits < 64:
        return False
    delays = np.asarray(geometry.times) / geometry.period
    ramps = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(y.shape[-1])))
    amplitudes = np.linalg.svdvals(np.fft.fft(np.asarray(y)[which]) * ramps)
    return bool((amplitudes[:, -1] < 1e-12 * amplitudes[:, 0]).all())
