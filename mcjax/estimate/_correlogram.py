"""The correlogram for undersampled data."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from mcjax._diagnostics.error_bars import ErrorBars, error_bars
from mcjax._diagnostics.leakage import record_leakage
from mcjax._diagnostics.sampling_error import SubBands
from mcjax._sampler import Channels, Correction, FrontEnd, Geometry, Sampler, resolve
from mcjax._solvers import Solver, solver_for
from mcjax._solvers.base import Covariance, dense_memory, segment_geometry
from mcjax._solvers.bins import BinCovariances, BinSolution
from mcjax._support.batching import BYTES_PER_SAMPLE, CACHED_SAMPLES, map_batch, power_of_two
from mcjax._support.checks import positive
from mcjax._support.compiler import Effort, jit
from mcjax._support.devices import beside
from mcjax._support.numerics import gram, scaled
from mcjax._support.threads import map_pieces, piece_size
from mcjax._support.xla import CPU_OPTIONS
from mcjax.delay import Delay, Ideal, check_delay
from mcjax.estimate._result import check_estimate, raw_estimate, solve_and_score
from mcjax.estimate._spectrum import Spectrum
from mcjax.estimate._validate import as_channels, check_levels, check_size, has_enough
from mcjax.estimate._welch import welch_bins


def correlogram(
    y: ArrayLike,
    pattern: Sampler,
    fs: ArrayLike = 1.0,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    uncertainty: bool = False,
) -> Spectrum:
    """Estimate the power spectral density in each of `period` segments, by the correlogram.

    This is the paper's estimator, and the one that `moments` predicts exactly. Choose `welch` for
    finer bins, or where a strong band would leak into its neighbours.

    Args:
        y: Samples, shaped (..., channels, length). Row `i` belongs to `pattern.offsets[i]`.
        pattern: The sampler that took them: a `Pattern`, or a `Hardware` to correct for.
        fs: The Nyquist rate in hertz, which is `period` times the rate of one channel.
        delay: How to align the channels: `Ideal`, `Lagrange`, `Sinc`, `FIR` or your own `Filter`.
            The paper's estimator has `Lagrange(8)` and solver "classic".
        solver: How to find the densities from the channels' covariance. A `Solver`, or a name:

            - "ls": least squares, for a spectrum within about 15 dB of flat. It is linear, so it
              needs an identifiable pattern, and may give negative densities.
            - "classic": the paper's, also linear. It reads lag zero from the first channel alone,
              and so varies a little more.
            - "nnls": `NNLS()`, for a mostly empty spectrum.
            - "ml": `ML()`, for weak signals beside strong ones. On recordings pass
              `ML(smoothing=1)`.
            - "somp" and "music": the sparse baselines, `SOMP()` and `MUSIC()`.

        uncertainty: Also find standard errors, for `Spectrum.interval` and `Spectrum.occupied`,
            and warn if the channels are not as `pattern` says.

    Returns:
        A `Spectrum`, which unpacks as `freqs, psd`: two-sided densities in ascending frequency,
            shaped (..., period).

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> freqs, psd = mc.correlogram(y, pattern, fs=700)
        >>> print(psd.shape, f"peak at {freqs[psd.argmax()]:.0f} Hz")
        (7,) peak at 100 Hz
    """
    board = resolve(pattern)
    solver, y = solver_for(solver, board, uncertainty), as_channels(y, board, move=False)
    if y.shape[-1] == 0:
        raise ValueError(f"the record is empty: y has shape {y.shape}")
    correction = correlogram_correction(board, y.shape[-1], delay, solver)
    fs, geometry, length = positive("fs", fs), correction.geometry, correction.length(y.shape[-1])
    with beside(y):
        check_size(y.shape[:-2], 1, geometry, solver, uncertainty)
        check_levels(y, board)
        z, method = correction.apply(y), (geometry, delay, solver, bool(uncertainty))
        solving = dense_memory(geometry.period) * (uncertainty or not solver.is_linear)
        if size := piece_size(z, 2, geometry.channels * length + solving, method):
            covariance, found, errors = map_pieces(_estimate_piece, z, 2, size, *method)
        else:
            covariance, found, errors = _estimate(z := jnp.asarray(z), *method)
        bins = _as_bins(covariance, geometry, float(length), not jnp.iscomplexobj(z))
        raw = raw_estimate(bins, found, errors, fs, solver)
        enough = has_enough(length, geometry, solver, uncertainty)
        to_test = welch_bins(y, board) if uncertainty else None
        return check_estimate(raw, solver, z, enough, to_test, partial(welch_bins, y, board))


def _estimate(
    z: Channels, geometry: Geometry, delay: Delay, solver: Solver, uncertainty: bool
) -> tuple[Covariance, BinSolution, ErrorBars | None]:
    """Its stages compile apart, so that a new length does not compile the solver again."""
    covariance = channel_covariance(z, geometry, delay)
    bins = _as_bins(covariance, geometry, float(z.shape[-1]), not jnp.iscomplexobj(z))
    found = solve_and_score(bins, solver, uncertainty)
    return covariance, found, _errors(z, bins, found, delay, solver) if uncertainty else None


_estimate_piece = Effort(_estimate, CPU_OPTIONS, static_argnums=4)
_as_bins = jit(BinCovariances.single)


def correlogram_correction(
    board: FrontEnd, length: float, delay: Delay, solver: Solver
) -> Correction:
    """The correction for a whole record, with the noise that will be left after the delay."""
    correction = Correction.of(board)
    geometry, length = segment_geometry(correction.geometry, solver), correction.length(length)
    check_delay(delay, geometry, length)
    if not geometry.on_grid:
        geometry = geometry.scale_noise(delay.noise_gain(geometry, length))
    return correction._replace(geometry=geometry)


@jit
def channel_covariance(y: Channels, geometry: Geometry, delay: Delay) -> Covariance:
    """Align the channels and take their covariance: the paper's estimate of R (its equation 9)."""
    channels, length = y.shape[-2:]
    width = power_of_two(CACHED_SAMPLES / (channels * length))
    each = partial(map_batch, memory=BYTES_PER_SAMPLE * channels * (length + channels), width=width)
    return scaled(each(lambda y: gram(delay.align(y, geometry)), y.shape[:-2], y), 1 / length)


@jit
def _errors(
    y: Channels, bins: BinCovariances, found: BinSolution, delay: Delay, solver: Solver
) -> ErrorBars:
    (channels, length), geometry = y.shape[-2:], bins.geometry
    kernel = record_leakage(geometry.period, length, bins.count.dtype)

    def one(y: Channels, covariance: Covariance, found: BinSolution) -> ErrorBars:
        own, bands = bins._replace(covariances=covariance), _sub_bands(y, geometry, delay)
        return error_bars(own, found, bands, kernel, solver)

    memory = dense_memory(geometry.period) + BYTES_PER_SAMPLE * channels * (length + 128 * channels)
    return map_batch(one, y.shape[:-2], y, bins.covariances, found, memory=memory)


def _sub_bands(y: Channels, geometry: Geometry, delay: Delay) -> SubBands:
    """The aligned channels' covariance in up to 128 sub-bands, for one record."""
    channels, length = y.shape
    # Sub-bands of at least 32 bins, or their own noise would pass for structure.
    bands = int(np.clip(length // 32, 1, 128))
    sizes = length // bands + (np.arange(bands) < length % bands)
    within = np.arange(sizes.max())
    members = jnp.asarray(np.cumsum(sizes) - sizes)[:, None] + within[None]
    spectra = jnp.fft.fftshift(delay.spectra(y, geometry), axes=-1)
    grouped = jnp.where(within < sizes[:, None], spectra[:, jnp.minimum(members, length - 1)], 0)
    counts = jnp.asarray(sizes, spectra.real.dtype)
    covariances = gram(grouped.swapaxes(0, 1)) / counts[:, None, None]
    mirror = jnp.full(channels, not jnp.iscomplexobj(y), covariances.dtype)
    return SubBands(covariances[None], counts[None] / length, mirror[None])
