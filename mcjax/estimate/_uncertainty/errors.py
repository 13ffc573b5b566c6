"""All that goes into one record's error bars."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcjax._numerics import map_batch, nonzero, root
from mcjax.estimate._bins import Bins, ascending
from mcjax.estimate._misfit import beyond_chance
from mcjax.estimate._solve import segments_of
from mcjax.estimate._uncertainty.leakage import Kernel, leaked
from mcjax.estimate._uncertainty.posterior import posterior_error
from mcjax.estimate._uncertainty.sampling import SubBands, sampling_error
from mcjax.estimate.solvers import Solver
from mcjax.estimate.solvers._likelihood import is_smoothed
from mcjax.estimate.solvers.base import dense_memory

_LOG_NORMAL = 1.4  # the skew, for each neper of deviation, that makes limits even in decibels


class Errors(NamedTuple):
    stderr: Float[Array, "*batch bins"]
    skew: Float[Array, "*batch bins"]
    hidden: Bool[Array, "*batch bins"]  # only a prior keeps these from zero


def errors_of(
    bins: Bins,
    columns: Float[Array, "span columns"],
    misfits: Float[Array, "span"],
    bands: SubBands,
    kernel: Kernel,
    solver: Solver,
) -> Errors:
    """In ascending frequency. `bands` has those of each bin along its first axis."""
    psd, span = segments_of(columns, bins), len(columns)
    excess = beyond_chance(misfits, bins)
    if is_smoothed(solver):
        assert solver.smoothing is not None
        widths, hidden = posterior_error(bins, columns, bands, excess, solver.smoothing)
        stderr, marked = segments_of(jnp.stack([widths * columns, hidden * columns]), bins)
        skew, hidden = _LOG_NORMAL * stderr / nonzero(psd), marked > psd / 2
    else:

        def one(columns: Array, bands: SubBands, index: Array) -> tuple[Array, Array]:
            return sampling_error(columns, bands, bins.count, bins.at(index), solver)

        each = columns, bands, jnp.arange(span)
        stderr, skew = map_batch(one, (span,), *each, memory=dense_memory(bins.geometry))
        stderr *= jnp.sqrt(excess)[:, None] if solver.sees_floor else 1
        hidden = jnp.zeros(psd.shape, bool)
    psd, stderr, skew, hidden = (
        ascending(part, bins.geometry) for part in (psd, stderr, skew, hidden)
    )

    # The spill comes from the few samples at a frame's ends, so it scatters as widely as its mean.
    spill = 2**0.5 * leaked(psd, kernel)
    size = nonzero(stderr + spill)  # squares might leave the type's range
    total = size * root((stderr / size) ** 2 + (spill / size) ** 2)
    return Errors(total, skew * (stderr / nonzero(total)) ** 3, hidden)
