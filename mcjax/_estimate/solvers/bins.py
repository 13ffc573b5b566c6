"""The covariances of Welch's frequency bins, and solving each of them for densities."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from mcjax._estimate.solvers.base import Covariance, Solver, dense_memory, densities, signal_of
from mcjax._estimate.solvers.gaussian import GaussianLikelihood
from mcjax._estimate.solvers.jitter import jitter_noise
from mcjax._sampler import Geometry, by_sensor
from mcjax._support.batching import map_batch

Columns = Float[Array, "*batch span columns"]  # a density for each column of the steering matrix
GROUPS = 8  # into which the frames are dealt, to measure `BinCovariances.scatter`
# Scatter beyond chance comes from a few events, such as a carrier's edges. It has few degrees of
# freedom, and so a test against it needs this margin.
SCATTER_MARGIN = 2.7
_LINEAR_WIDTH = 256  # records that share one factorisation of a linear solver's normal matrix


class BinCovariances(NamedTuple):
    """The covariance of the aligned channels in each DFT bin, averaged over the frames.

    A frame has `span` samples per channel, so each channel's DFT has `span` bins. Every bin is the
    sum of `period` aliases, one from each segment, and so is a small estimation problem of its own.
    Solving them all gives `span * period` densities, which `ascending` sorts by frequency.

    This is what an estimator hands to the solvers, the diagnostics and the calibration. The
    correlogram is the case `span = 1`.
    """

    covariances: Complex[Array, "*batch span channels channels"]
    means: Complex[Array, "*batch span channels"] | None  # kept only to test for dc
    geometry: Geometry  # with any `spill` and `centre` for each bin
    centres: Float[Array, "span"]  # in cycles per sample of a channel
    frames: Float[Array, ""]
    count: Float[Array, ""]  # type: ignore[assignment]  # the effective number of independent frames
    redundancy: Float[Array, ""]  # how many times the overlapping bins count the same data
    real: Bool[Array, ""]  # whether the samples were real
    # Samples of the covariances' error, whatever the signal: summed over the groups, the square of
    # any linear function of them estimates that function's variance. Kept along with `means`.
    scatter: Complex[Array, "*batch groups span channels channels"] | None = None
    unit: Float[Array, "*batch"] | None = None  # each record's power for a covariance of one
    window: Float[Array, "span"] | None = None  # a mixer's, whose leakage wraps round each segment

    @classmethod
    def single(
        cls, covariance: Covariance, geometry: Geometry, count: ArrayLike, real: ArrayLike
    ) -> Self:
        """The correlogram's case: one bin a segment, with a snapshot for each sample."""
        count = jnp.asarray(count, covariance.real.dtype)
        centres = jnp.zeros(1, count.dtype)
        real = jnp.asarray(real)
        redundancy = jnp.ones_like(count) + real
        covariances = covariance[..., None, :, :]
        return cls(covariances, None, geometry, centres, count, count, redundancy, real)

    @property
    def lowest(self) -> int:
        """The bin that comes first in frequency. The others follow it cyclically."""
        return int(bin_centres(len(self.centres), self.geometry).argmin())

    def at(self, record: tuple[int, ...]) -> Self:
        """Those of one record of the batch."""
        batched = {
            name: getattr(self, name) for name in ("covariances", "means", "scatter", "unit")
        }
        return self._replace(**jax.tree.map(lambda leaf: leaf[record], batched))

    def at_sensor(self, index: Int[ArrayLike, ""]) -> Self:
        """Those of one of a network's sensors."""
        own = by_sensor(jnp.asarray(self.covariances), self.geometry.sensors)[..., index, :, :]
        return self._replace(covariances=own, geometry=self.geometry.at_sensor(index))

    def of_record(self, covariances: Complex[Array, "span channels channels"]) -> Self:
        """Ready to solve one record. The noise that its jitter makes joins the channels' own."""
        geometry = self.geometry
        if geometry.jitter is not None:
            geometry = geometry.add_noise(jitter_noise(covariances, self.centres, geometry))
        own = self._replace(covariances=covariances, geometry=geometry)
        return own._replace(means=None, scatter=None, unit=None)

    def likelihood(self, covariance: Covariance, index: Array) -> tuple[GaussianLikelihood, Array]:
        """The likelihood of bin `index`, with its `covariance` at unit power, and that power."""
        geometry = self.geometry.at_bin(index)
        return GaussianLikelihood.normalized(signal_of(covariance, geometry), geometry)


def bin_centres(span: int, geometry: Geometry) -> Float[np.ndarray, "span"]:
    """The frequency at which to align each DFT bin, in cycles per sample of a channel."""
    if geometry.on_grid:  # the band wraps round, so the bins may start anywhere
        lowest = 0.0
    elif geometry.has_times:  # the aliases must stay between the ends of the band
        lowest = -(geometry.period % 2 + geometry.is_split) / 2
    else:  # a matrix takes each segment to baseband
        lowest = -0.5
    steps = np.arange(span)
    return (steps - span * (steps >= (lowest + 1) * span)) / span


def ascending(
    values: Float[Array, "*batch span period"], geometry: Geometry
) -> Float[Array, "*batch span*period"]:
    """Interleave values for each bin and segment into one spectrum, in ascending frequency."""
    *batch, span, period = values.shape
    centres = np.round(bin_centres(span, geometry) * span).astype(int)
    steps = (centres[:, None] + span * (np.arange(period) - period // 2)).ravel()
    order = np.argsort((steps + len(steps) // 2) % len(steps))
    flat = values.reshape(*batch, len(steps))
    # The correlogram's are in order already, and a short trial would notice the gather.
    return flat if (np.diff(order) > 0).all() else flat[..., order]


class BinSolution(NamedTuple):
    """What a solver found in each bin, and how well it fits."""

    columns: Columns
    converged: Bool[Array, "*batch"]
    misfits: Float[Array, "*batch span"]


def with_known_noise(
    function: Callable[[BinCovariances, Solver], PyTree], bins: BinCovariances, solver: Solver
) -> PyTree:
    """`function(bins, solver)`. With jitter each record has its own noise, and so goes alone."""
    if bins.geometry.jitter is None:
        return function(bins, solver)
    batch = bins.covariances.shape[:-3]
    memory = len(bins.centres) * dense_memory(bins.geometry.period)
    width = _LINEAR_WIDTH if solver.is_linear else 1

    def one(covariances: Covariance) -> PyTree:
        return function(bins.of_record(covariances), solver)

    return map_batch(one, batch, bins.covariances, memory=memory, width=width)


def solve_bins(bins: BinCovariances, solver: Solver) -> tuple[Columns, Bool[Array, "*batch"]]:
    """The densities in every bin, and for each record whether all of its bins converged."""
    *batch, span = bins.covariances.shape[:-2]
    geometry = bins.geometry
    if span == 1:
        own = geometry.at_bin(jnp.int32(0))
        columns, converged = densities(solver, bins.covariances[..., 0, :, :], own, bins.count)
        return columns[..., None, :], converged
    if solver.prior_weight is not None:
        order = jnp.roll(jnp.arange(span), -bins.lowest)
        solve = partial(solver._solve_together, geometry=geometry.at_bin(order), count=bins.count)
        signals = signal_of(bins.covariances[..., order, :, :], geometry)
        memory = span * dense_memory(geometry.period, geometry.sensors)
        columns, converged = map_batch(solve, batch, signals, memory=memory)
        return jnp.roll(columns, bins.lowest, axis=-2), converged
    if not geometry.varies_by_bin:
        columns, converged = densities(solver, bins.covariances, geometry, bins.count)
        return columns, converged.all(-1)
    # Each bin has its own steering matrix, so map over the bins and batch the records.
    columns, converged = map_batch(
        lambda own, index: densities(solver, own, geometry.at_bin(index), bins.count),
        (span,),
        jnp.moveaxis(bins.covariances, -3, 0),
        jnp.arange(span),
        memory=dense_memory(geometry.period, geometry.sensors) * math.prod(batch),
    )
    return jnp.moveaxis(columns, 0, -2), converged.all(0)


def segments_of(columns: Columns, bins: BinCovariances) -> Float[Array, "*batch span period"]:
    """One density for each bin and segment: a split bin's two edge columns are joined."""
    if not bins.geometry.is_split:
        return columns
    each = jax.vmap(lambda own, index: bins.geometry.at_bin(index).fold(own), (-2, 0), -2)
    return each(columns, jnp.arange(columns.shape[-2]))
