"""Building the `Spectrum` of a solution, and noticing what range or rounding has spoiled in it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from mcjax._estimate.diagnostics.error_bars import ErrorBars
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.bins import (
    BinCovariances,
    BinSolution,
    Columns,
    ascending,
    segments_of,
)
from mcjax._estimate.solvers.jitter import restoring_factor
from mcjax._estimate.solvers.wraparound import Wraparound
from mcjax._estimate.spectrum import Spectrum, frequencies
from mcjax._estimate.validate import check_samples
from mcjax._sampler import Channels, Correction, diagonal_of
from mcjax._support.checks import is_traced, nan_unless
from mcjax._support.compiler import jit
from mcjax._support.messages import warn
from mcjax._support.numerics import like_rank
from mcjax._support.precision import in_precision, precision_cure
from mcjax.exceptions import ConvergenceWarning, PrecisionWarning

_MARGIN = 24  # measured: float32 departs from float64 by up to 6 eps of the total power
_STRETCH = 64  # samples; fewer tones than this can be told from noise


class Scored(NamedTuple):
    """A solution at `fs=1`, with all that judging it takes."""

    bins: BinCovariances
    found: BinSolution
    errors: ErrorBars | None


def bare_spectrum(
    bins: BinCovariances,
    columns: Columns,
    converged: Array,
    solver: Solver,
    fs: Array,
    scale: Array | None,
) -> Spectrum:
    """From densities at `fs=1`. A `scale` multiplies them in place of 1 / fs, to give powers."""
    segments = segments_of(columns, bins)
    wraparound = Wraparound.of(segments, bins, solver)
    psd = ascending(segments if wraparound is None else wraparound.undone(segments), bins.geometry)
    freqs = frequencies(psd.shape[-1], fs, psd.dtype)
    return Spectrum(freqs, psd * _factor(bins, fs, scale, psd), converged, is_density=scale is None)


def _factor(bins: BinCovariances, fs: Array, scale: Array | None, psd: Array) -> Array:
    """What takes each record's densities from the solver's units to the user's."""
    factor = like_rank(1 / fs.astype(psd.dtype) if scale is None else scale.astype(psd.dtype), psd)
    if bins.geometry.jitter is not None:
        factor *= like_rank(
            restoring_factor(frequencies(psd.shape[-1], 1, psd.dtype), bins.geometry), psd
        )
    return factor if bins.unit is None else factor * bins.unit[..., None]


@partial(jit, static_argnames="dtype")
def raw_estimate(
    scored: Scored, fs: Array, solver: Solver, scale: Array | None, dtype: np.dtype
) -> tuple[Spectrum, Bool[Array, "*batch"]]:
    """The unchecked spectrum in `dtype`, and which records underflowed. Zeros pass for such."""
    bins, found, errors = scored
    geometry = bins.geometry
    spectrum = bare_spectrum(bins, found.columns, found.converged, solver, fs, scale)
    factor = _factor(bins, fs, scale, spectrum.psd)
    tiny = jnp.finfo(dtype).tiny

    # The aliases in a bin share a covariance, and so its rounding.
    segments = segments_of(found.columns, bins)
    sizes = abs(segments)
    powers = sizes * like_rank(geometry.gains(sizes.dtype), sizes)
    visible = powers >= rounding_level(powers)
    vanished = ascending(sizes, geometry) * factor < tiny
    flushed = (ascending(visible & (sizes > 0), geometry) & vanished).any(-1)
    if errors is not None:
        stderr = errors.stderr * factor
        flushed |= ((errors.stderr > 0) & (stderr < tiny)).any(-1)
        spectrum = spectrum._replace(stderr=stderr, skew=errors.skewness, hidden=errors.hidden)
    power = diagonal_of(bins.covariances).real.mean((-2, -1))
    underflowed = flushed | (power < 1e3 * tiny)  # or the samples' squares underflowed

    # With fewer visible segments than channels, the covariance is singular to rounding. Except
    # for ML, leakage hides the floor long before that, so flag it only if the peak is at dc.
    singular = visible.sum(-1) < min(geometry.sensor_channels, geometry.period)
    # Above rounding, the channels' own noise keeps it regular, and zeros are due to chance.
    noise = geometry.period * geometry.channel_noise(sizes.dtype).min()
    unresolved = (singular & (noise <= rounding_level(powers)[..., 0])).any(-1)
    if not solver.sees_floor and not geometry.is_full_rate:
        unresolved &= ascending(segments, geometry).argmax(-1) == len(spectrum.freqs) // 2
    unresolved &= not solver.is_sparse
    if geometry.jitter is not None:  # its noise is as good as the channels' own
        unresolved &= ~jnp.any(geometry.jitter)
    spectrum = spectrum._replace(resolved=~unresolved, misfit=found.misfits.mean(-1))
    return in_precision(spectrum, dtype), underflowed


def rounding_level(psd: Float[Array | np.ndarray, "*batch period"]) -> Array | np.ndarray:
    """The density below which rounding can change the ML estimate by half."""
    return _MARGIN * jnp.finfo(psd.dtype).eps * psd.sum(-1, keepdims=True)


class Source(NamedTuple):
    """What is left of the samples when an estimate is diagnosed."""

    y: Channels | None  # a stream has none
    snapshots: ArrayLike  # in each covariance
    dtype: np.dtype  # of the spectrum that is wanted
    nonzero: Bool[Array, "*batch"] | None = None  # a stream's records that held a nonzero sample


def check_range(
    spectrum: Spectrum,
    underflowed: Array,
    source: Source,
    correction: Correction,
    enough: bool,
    summed_in: np.dtype,
) -> Spectrum:
    """The spectrum, after raising or warning if it is out of range, unresolved or unconverged.

    Under tracing nothing can be raised, so a spectrum that underflowed becomes NaN. Without
    `enough` snapshots the user has been warned already, and zeros draw no second warning.
    """
    y = source.y
    converged = spectrum.converged
    if is_traced(underflowed) or np.asarray(underflowed).any():
        if y is None:
            underflowed &= jnp.asarray(source.nonzero)
        else:
            underflowed = _and_nonzero(underflowed, y, correction)
        resolved = jnp.asarray(spectrum.resolved) & ~underflowed
        spectrum = spectrum._replace(converged=converged & ~underflowed, resolved=resolved)
    if is_traced(spectrum):
        return spectrum._replace(psd=nan_unless(~underflowed[..., None], spectrum.psd))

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
    elif enough and unresolved.any() and not is_noiseless(y, unresolved, correction):
        span = -10 * np.log10(_MARGIN * jnp.finfo(summed_in).eps)
        warn(
            PrecisionWarning,
            f"the weakest bins are rounding noise, as {summed_in} resolves only {span:.0f} dB "
            "below the total power (see Spectrum.resolved): subtract any constant offset from the "
            f"samples{precision_cure(summed_in)}",
        )
    if not np.asarray(converged).all():
        warn(
            ConvergenceWarning,
            "the solver did not converge (see Spectrum.converged): give it more steps",
        )
    return spectrum


@jit
def _and_nonzero(
    marked: Bool[Array, "*batch"], y: Channels, correction: Correction
) -> Bool[Array, "*batch"]:
    """`marked`, without the records that are all zeros. It reads `y` only if any is marked."""
    return jax.lax.cond(
        marked.any(), lambda: marked & (correction.undo(y) != 0).any((-2, -1)), lambda: marked
    )


def is_noiseless(
    y: Channels | None, which: Bool[np.ndarray, "*batch"], correction: Correction
) -> bool:
    """Whether the records marked in `which` are truly noiseless, so that zeros are right.

    The samples' singular values resolve a far lower floor than their covariance does. Bands with
    no floor leave a direction empty among the aligned channels, and tones do so among the
    stretches of any one channel.
    """
    if y is None:
        return False
    samples = np.asarray(correction.apply(y), complex)[which]
    limits = jnp.finfo(y.dtype)
    if limits.bits < 64 and (abs(samples.mean((-2, -1))) > samples.std((-2, -1))).any():
        return False  # the samples themselves may have lost a floor to their offset
    rounding = max(float(limits.eps), 1e-12)
    delays = np.asarray(correction.geometry.times) / correction.geometry.period
    ramps = np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(samples.shape[-1])))
    first = samples[:, 0, : 16 * _STRETCH]
    stretches = sliding_window_view(first, min(_STRETCH, -(-first.shape[-1] // 2)), axis=-1)
    spans = [np.linalg.svdvals(rows) for rows in (np.fft.fft(samples) * ramps, stretches)]
    return bool(np.any([values[:, -1] < rounding * values[:, 0] for values in spans], 0).all())
