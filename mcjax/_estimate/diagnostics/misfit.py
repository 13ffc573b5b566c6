"""The *misfit*: a χ² per degree of freedom, which is about 1 where aliases are uncorrelated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._estimate.diagnostics.faults import least_squares_residual
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.base import Covariance, dense_memory, signal_of
from mcjax._estimate.solvers.bins import BinCovariances, Columns
from mcjax._estimate.solvers.linear import lag_sums
from mcjax._sampler import Geometry
from mcjax._support.batching import map_batch
from mcjax._support.compiler import jit
from mcjax._support.numerics import chi_squared_limit, einsum, like_rank, or_one, scaled, squared

Misfits = Float[Array, "*batch span"]

GROSS = 5  # a misfit above this is suspect; real captures reach 4
_SPURIOUS = 0.1  # a residual above this share of the covariance's norm makes false peaks
_FLOOR_LOST = 20  # the mean misfit at which the likelihood's noise floor is no longer right
_LOADING = 1e-4  # diagonal loading, as a share of the power, that masks harmless leakage
_FITS = 2  # the misfit of a bin that is as chance leaves it, at most
_NARROW = 1 / 3  # a tone's beat misfits under this share of the bins, and a keyed carrier's more
_BEAT = 0.95  # the share of a residual's energy that one beat must explain
_BEAT_FREEDOM = 10  # with fewer degrees of freedom, a beat's two may explain it by chance
_MAX_DENSE_PERIOD = 1024  # above this period, confirming a misfit costs too much


def misfits_of(
    bins: BinCovariances, columns: Columns | None, solver: Solver, weighted: bool
) -> Misfits:
    """Each bin's residual over what sampling error would leave. NaN with no degrees of freedom.

    Pearson's χ² is used if `weighted`. Otherwise all entries weigh alike, which takes no
    period-by-period matrices but sees only the strong segments.
    """
    sensors = bins.geometry.sensors
    if sensors > 1:  # fading gives each its own spectrum, so each has a fit of its own
        each = jax.lax.map(
            lambda index: misfits_of(bins.at_sensor(index), None, solver, weighted),
            jnp.arange(sensors),
        )
        return jnp.nanmean(each, 0)
    if weighted:
        return _pearson(bins, columns if solver.sees_floor else None, 0.0)

    residual, expected = _unweighted(bins.covariances, bins.geometry)
    return jnp.where(_freedom(bins.geometry) > 0, residual * bins.count / expected, jnp.nan)


def overdispersion(misfits: Float[Array, "span"], bins: BinCovariances) -> Float[Array, "span"]:
    """Each bin's overdispersion factor, at least 1, by which to divide its snapshots."""
    freedom = jnp.maximum(_freedom(bins.geometry), 1).astype(misfits.dtype)
    chance = jnp.sqrt(2 * bins.redundancy / freedom)
    return jnp.fmax(
        jnp.fmax(misfits - 2 * chance, misfits.mean() - chance / len(misfits) ** 0.5), 1
    )


def _freedom(geometry: Geometry) -> Array:
    """A covariance's degrees of freedom: its real entries, less those that are fitted."""
    return geometry.channels**2 - jnp.asarray(geometry.nominal().rank)


@jit
def _pearson(bins: BinCovariances, columns: Columns | None, diagonal_loading: ArrayLike) -> Misfits:
    """Misfits by Pearson's χ². `columns` are densities near the likelihood's peak, if known."""
    period = bins.geometry.period
    shape = bins.covariances.shape[:-2]

    def one(covariance: Covariance, columns: Array | None, index: Array) -> Array:
        likelihood, power = bins.likelihood(covariance, index)
        likelihood = likelihood.loaded(diagonal_loading / or_one(power))
        full_density = bins.geometry.full_density(power)
        shares = likelihood.warm_up(period) if columns is None else columns / full_density
        return jnp.where(power == 0, 0, likelihood.least_pearson(jnp.nan_to_num(shares)))

    each = bins.covariances, columns, jnp.broadcast_to(jnp.arange(shape[-1]), shape)
    found = map_batch(one, shape, *each, memory=dense_memory(bins.geometry.period))
    freedom = _freedom(bins.geometry).astype(found.dtype)
    if shape[-1] == 1:  # a real signal's covariance is then real, which changes the count
        freedom += bins.real * (bins.geometry.channels - 2 + period % 2)
    return jnp.where(freedom > 0, found * bins.count / or_one(freedom), jnp.nan)


def _unweighted(covariances: Covariance, geometry: Geometry) -> tuple[Array, Array]:
    """The scatter among the pairs that share a lag, and its expected value for one snapshot."""
    channels, period = geometry.channels, geometry.period
    dtype = covariances.real.dtype
    power = einsum("...aa->...", covariances).real / channels
    unit = scaled(covariances, 1 / or_one(power)[..., None, None])
    weights = 1 / jnp.asarray(geometry.lag_counts, dtype)[geometry.lags]
    # Pairs (a, b) and (c, d) of one lag have covariance |R[a, c]|², and d follows from the rest.
    kept = jnp.zeros(period, dtype).at[geometry.grid].set(1)
    shifted = kept[(jnp.asarray(geometry.grid)[:, None] - jnp.arange(period)[None]) % period]
    shared = jnp.take_along_axis(einsum("ab,bm->am", weights, shifted), geometry.lags, axis=1)
    expected = channels**2 - einsum("...ac,ac->...", squared(unit), shared)

    signal = scaled(signal_of(covariances, geometry), 1 / or_one(power)[..., None, None])
    entries = signal.real + signal.imag
    means = lag_sums(entries * like_rank(weights, entries), geometry)
    least = 1e-4 * channels**2  # for a lone tone both results are only rounding
    return ((entries - means[..., geometry.lags]) ** 2).sum((-2, -1)), jnp.maximum(expected, least)


class HarmfulMisfit(NamedTuple):
    record: tuple[int, ...]  # its index in the batch
    size: float  # the misfit of its worst bin
    is_windowed: bool


def worst_record(misfits: Float[np.ndarray, "*batch span"]) -> tuple[int, ...]:
    typical = np.nan_to_num(misfits).mean(-1)
    return tuple(map(int, np.unravel_index(typical.argmax(), typical.shape)))


def can_judge(bins: BinCovariances) -> bool:
    """Whether there are snapshots enough to look into a misfit, and the period is small enough."""
    geometry = bins.geometry
    return geometry.period <= _MAX_DENSE_PERIOD and bool(bins.count >= 2 * geometry.sensor_channels)


def harmful_misfit(
    bins: BinCovariances,
    misfits: Float[np.ndarray, "*batch span"],
    floor_matters: bool,
    columns: Columns | None = None,
) -> HarmfulMisfit | None:
    """The worst record's misfit, if it would make false peaks, or hide a floor that matters.

    It is judged again with diagonal loading, since leakage far below the signal does neither.
    `columns` are the solver's densities.
    """
    geometry = bins.geometry
    if not (misfits > GROSS).any() or geometry.is_full_rate or not can_judge(bins):
        return None
    worst = worst_record(misfits)
    bins = bins.of_record(bins.covariances[worst])
    covariances = np.asarray(signal_of(bins.covariances, bins.geometry), complex)
    power = np.einsum("kaa->", covariances).real / covariances[..., 0].size
    if not power > 0:
        return None
    each = np.asarray(_pearson(bins, None, jnp.asarray(_LOADING * power, bins.count.dtype)))
    may_be_real = bool(bins.real) or not geometry.has_times  # a mixer's samples need not show it
    freedom = float(_freedom(geometry)) / (1 + may_be_real)
    failed = each > max(GROSS, chi_squared_limit(freedom, 6) / freedom)
    residuals = least_squares_residual(geometry)(covariances[failed] / power)
    spurious = (abs(residuals) ** 2).sum() > _SPURIOUS**2 * (abs(covariances / power) ** 2).sum()
    may_be_tone = bins.real and (misfits[worst] > _FITS).mean() < _NARROW
    if spurious and floor_matters and may_be_tone and columns is not None:
        spurious = not _is_one_beat(residuals, geometry, np.asarray(columns)[worst][failed])
    if not (spurious or (floor_matters and failed.any() and each.mean() > _FLOOR_LOST)):
        return None
    return HarmfulMisfit(worst, float(each.max()), len(each) > 1)


def _is_one_beat(
    residuals: Complex[np.ndarray, "bins channels channels"],
    geometry: Geometry,
    columns: Float[np.ndarray, "bins columns"],
) -> bool:
    """Whether all that is left in each bin is a correlation of its two strongest aliases.

    A real tone leaves that where it aliases onto its own mirror image. Least squares spreads it
    into false peaks, but the likelihood weighs it down with the two aliases themselves.
    """
    if _freedom(geometry) < _BEAT_FREEDOM:
        return False
    responses = np.asarray(geometry.responses(), complex).T
    one, other = responses[np.argsort(columns)[:, -2:].T]
    beat = one[:, :, None] * other[:, None].conj()
    turned = np.stack([beat, 1j * beat], 1)
    shapes = (turned + turned.mT.conj()).reshape(-1, *beat.shape[1:])
    basis = least_squares_residual(geometry)(shapes).reshape(len(beat), 2, -1).mT
    left = residuals.reshape(len(beat), -1, 1)
    explained = basis @ (np.linalg.pinv(basis, 1e-6) @ left)
    return bool(np.linalg.norm(explained) ** 2 > _BEAT * np.linalg.norm(left) ** 2)
