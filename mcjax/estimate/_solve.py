"""From the covariance of each bin to the densities that it mixes."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcjax._numerics import map_batch
from mcjax._timing import fold, is_split
from mcjax.estimate._bins import Bins
from mcjax.estimate.solvers import Solver
from mcjax.estimate.solvers._likelihood import is_smoothed
from mcjax.estimate.solvers.base import dense_memory, densities, signal_of

Columns = Float[Array, "*batch span columns"]


def solved(bins: Bins, solver: Solver) -> tuple[Columns, Bool[Array, "*batch"]]:
    """The density of each bin's columns, and whether each record's converged."""
    *batch, span = bins.covariances.shape[:-2]
    if span == 1:
        covariance, geometry = bins.covariances[..., 0, :, :], bins.at(jnp.int32(0))
        columns, converged = densities(solver, covariance, geometry, bins.count)
        return columns[..., None, :], converged
    if is_smoothed(solver):
        rising = jnp.roll(jnp.arange(span), -bins.lowest)
        together = partial(solver._solve_together, pattern=bins.at(rising), count=bins.count)
        signals = signal_of(bins.covariances[..., rising, :, :], bins.geometry)
        memory = span * dense_memory(bins.geometry)
        columns, converged = map_batch(together, batch, signals, memory=memory)
        return jnp.roll(columns, bins.lowest, axis=-2), converged
    if not is_split(bins.geometry):
        columns, converged = densities(solver, bins.covariances, bins.geometry, bins.count)
        return columns, converged.all(-1)
    # The bins no longer share one matrix, but the records still do.
    columns, converged = map_batch(
        lambda own, index: densities(solver, own, bins.at(index), bins.count),
        (span,),
        jnp.moveaxis(bins.covariances, -3, 0),
        jnp.arange(span),
        memory=dense_memory(bins.geometry) * math.prod(batch),
    )
    return jnp.moveaxis(columns, 0, -2), converged.all(0)


def segments_of(columns: Columns, bins: Bins) -> Float[Array, "*batch span period"]:
    """Fold each bin's columns."""
    each = jax.vmap(lambda own, index: fold(own, bins.at(index)), (-2, 0), -2)
    return each(columns, jnp.arange(columns.shape[-2]))
