"""The correlogram's covariance: one bin a segment, over a whole record."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np

from mcjax._estimate.accumulator import Accumulator
from mcjax._estimate.diagnostics.error_bars import ErrorBars, error_bars
from mcjax._estimate.diagnostics.leakage import record_leakage
from mcjax._estimate.diagnostics.sampling_error import SubBands
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.base import Covariance, dense_memory, segment_geometry
from mcjax._estimate.solvers.bins import BinCovariances, BinSolution
from mcjax._estimate.solvers.gaussian import rounding
from mcjax._sampler import Channels, Correction, FrontEnd, Geometry, own_products
from mcjax._sampler.delay import Delay, check_delay
from mcjax._support.batching import BYTES_PER_SAMPLE, CACHED_SAMPLES, map_batch, power_of_two
from mcjax._support.compiler import jit
from mcjax._support.linalg import inverse_factor
from mcjax._support.numerics import einsum, gram, or_one, scaled, squared
from mcjax._support.precision import in_precision
from mcjax._support.pytree import static
from mcjax._support.threads import piece_size


class WholeRecord(Accumulator[Covariance]):
    """Delay each channel, and take one covariance: the paper's estimate of R (its equation 9)."""

    delay: Delay
    count: float  # of snapshots
    real: bool  # whether the corrected samples are real
    wide: bool = static()  # whether it sums in JAX's precision, and not in that of the samples

    def __init__(
        self,
        board: FrontEnd,
        length: int,
        delay: Delay,
        solver: Solver,
        real: bool = False,
        wide: bool = False,
    ) -> None:
        correction = correlogram_correction(board, length, delay, solver)
        self._set(board=board, correction=correction, delay=delay, wide=wide)
        self._set(count=float(correction.length(length)), real=real and not board.is_complex)

    def sums(self, y: Channels) -> Covariance:
        return _covariance(self._corrected(y), self.correction.geometry, self.delay)

    def bins(self, sums: Covariance) -> BinCovariances:
        return _single_bin(self, sums)

    def snapshots(self, length: int) -> int:
        return self.correction.length(length)

    def error_bars(
        self, bins: BinCovariances, found: BinSolution, solver: Solver, y: Channels | None
    ) -> ErrorBars:
        assert y is not None
        return _errors(self._corrected(y), bins, found, self.delay, solver)

    def piece_size(self, y: Channels, solver_memory: int) -> int | None:
        return piece_size(y, 2, math.prod(y.shape[-2:]) + solver_memory)

    def _corrected(self, y: Channels) -> Channels:
        return self.correction.apply(in_precision(y, float) if self.wide else y)


@jit
def _single_bin(record: WholeRecord, covariance: Covariance) -> BinCovariances:
    geometry = record.correction.geometry
    noise_gain = record.delay.noise_gain(geometry, record.count)
    geometry = record.board.with_random_errors(geometry, record.real, noise_gain)
    return BinCovariances.single(covariance, geometry, record.count, record.real)


def correlogram_correction(
    board: FrontEnd, length: float, delay: Delay, solver: Solver
) -> Correction:
    """The correction for a whole record, with the noise that will be left after the delay."""
    correction = Correction.of(board)
    geometry = segment_geometry(correction.geometry, solver)
    length = correction.length(length)
    check_delay(delay, geometry, length)
    if not geometry.on_grid:
        geometry = geometry.scale_noise(delay.noise_gain(geometry, length))
    return correction._replace(geometry=geometry)


@jit
def _covariance(y: Channels, geometry: Geometry, delay: Delay) -> Covariance:
    channels, length = y.shape[-2:]
    width = power_of_two(CACHED_SAMPLES / (channels * length))
    each = partial(map_batch, memory=BYTES_PER_SAMPLE * channels * (length + channels), width=width)
    sums = each(lambda y: own_products(delay.align(y, geometry), geometry.sensors), y.shape[:-2], y)
    return scaled(sums, 1 / length)


@jit
def _errors(
    y: Channels, bins: BinCovariances, found: BinSolution, delay: Delay, solver: Solver
) -> ErrorBars:
    channels, length = y.shape[-2:]
    geometry = bins.geometry
    kernel = record_leakage(geometry.period, length, bins.count.dtype)

    def one(y: Channels, covariance: Covariance, found: BinSolution) -> ErrorBars:
        own = bins.of_record(covariance)
        return error_bars(own, found, _sub_bands(y, geometry, delay), kernel, solver)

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
    if jnp.iscomplexobj(y) and not geometry.has_times:
        mirror = _measured_mirror(y)
    else:
        mirror = jnp.eye(channels, dtype=covariances.dtype) * (not jnp.iscomplexobj(y))
    return SubBands(covariances[None], counts[None] / length, mirror[None])


def _measured_mirror(y: Channels) -> Covariance:
    """A mixer may make complex samples of a real signal, and only they show that they are such."""
    channels, length = y.shape
    unit = scaled(y, 1 / or_one(abs(y).max()))
    covariance = gram(unit)
    ridge = rounding(covariance) * or_one(jnp.trace(covariance).real)
    factor = inverse_factor(covariance + ridge * jnp.eye(channels, dtype=covariance.dtype))
    pseudo = einsum("ab,bn,cn->ac", factor, unit, unit)
    by_chance = channels * (channels + 1) / length
    impropriety = squared(einsum("ab,cb->ac", pseudo, factor)).sum()  # for real ones, `channels`
    is_improper = impropriety > min(4 * by_chance, 0.9 * channels)
    return jnp.where(is_improper, einsum("ba,bc->ac", factor.conj(), pseudo), 0)
