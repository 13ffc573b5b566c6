"""One record's error bars and hidden bins."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcjax._estimate.diagnostics.leakage import Kernel, leaked
from mcjax._estimate.diagnostics.misfit import overdispersion
from mcjax._estimate.diagnostics.posterior_error import posterior_error
from mcjax._estimate.diagnostics.sampling_error import SubBands, sampling_error
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.base import dense_memory
from mcjax._estimate.solvers.bins import BinCovariances, BinSolution, ascending, segments_of
from mcjax._estimate.solvers.wraparound import Wraparound
from mcjax._support.batching import map_batch
from mcjax._support.numerics import or_one, root

_LOG_NORMAL = 1.4  # the skewness, per neper of deviation, that makes limits symmetric in dB


class ErrorBars(NamedTuple):
    stderr: Float[Array, "*batch bins"]
    skewness: Float[Array, "*batch bins"]
    # masked by stronger bins, so only the prior sets their level
    hidden: Bool[Array, "*batch bins"]


def error_bars(
    bins: BinCovariances, found: BinSolution, bands: SubBands, kernel: Kernel, solver: Solver
) -> ErrorBars:
    """One record's error bars, in ascending frequency. The first axis of `bands` is the bin."""
    columns = found.columns
    geometry = bins.geometry
    span = len(columns)
    psd = segments_of(columns, bins)
    dispersion = overdispersion(found.misfits, bins)
    if solver.prior_weight is not None:
        posterior = posterior_error(bins, columns, bands, dispersion, solver.prior_weight)
        shares = jnp.stack([posterior.width, posterior.filled, posterior.hidden])
        stderr, filled, marked = segments_of(shares * columns[None], bins)
        skewness = _LOG_NORMAL * stderr / or_one(psd)
        hidden = marked > psd / 2
        unknown = jnp.where(hidden, posterior.without_prior, filled)
        stderr, skewness = _with_symmetric_error(stderr, skewness, unknown)
    else:

        def one(columns: Array, bands: SubBands, index: Array) -> tuple[Array, Array]:
            return sampling_error(columns, bands, bins.count, geometry.at_bin(index), solver)

        each = columns, bands, jnp.arange(span)
        stderr, skewness = map_batch(one, (span,), *each, memory=dense_memory(geometry.period))
        if solver.sees_floor:
            stderr *= jnp.sqrt(dispersion)[:, None]
        hidden = jnp.zeros(psd.shape, bool)
    if wraparound := Wraparound.of(psd, bins, solver):
        undone = wraparound.undone(psd)
        hidden &= undone < 2 * psd
        stderr, misplaced = wraparound.stderr(stderr), wraparound.misplaced(psd)
        psd, (stderr, skewness) = undone, _with_symmetric_error(stderr, skewness, misplaced)
    in_order = partial(ascending, geometry=geometry)
    psd, stderr, skewness, hidden = map(in_order, (psd, stderr, skewness, hidden))

    # Leakage comes from the few samples at a frame's ends, so it varies as much as its mean.
    return ErrorBars(*_with_symmetric_error(stderr, skewness, 2**0.5 * leaked(psd, kernel)), hidden)


def _with_symmetric_error(stderr: Array, skewness: Array, more: Array) -> tuple[Array, Array]:
    """The standard error and skewness after adding an independent error that has no skewness."""
    size = or_one(stderr + more)  # squares might leave the type's range
    total = size * root((stderr / size) ** 2 + (more / size) ** 2)
    return total, skewness * (stderr / or_one(total)) ** 3
