"""The compiled loop over trials."""

from functools import partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcjax._montecarlo.engines import Engine
from mcjax._montecarlo.keys import trial_keys
from mcjax._montecarlo.plan import Plan
from mcjax._montecarlo.tally import Tally, tally
from mcjax._montecarlo.team import Team
from mcjax._program import Program
from mcjax._timing import Geometry, fold
from mcjax._xla import CPU_OPTIONS, gathered
from mcjax.estimate._spectrum import Spectrum, frequencies
from mcjax.estimate.solvers import Solver
from mcjax.estimate.solvers.base import densities


class Experiment(NamedTuple):
    engine: Engine
    pattern: Geometry
    solver: Solver
    length: float
    fs: Float[Array, ""]
    statistic: Program | None
    expected: Float[Array, "bins"] | None  # the truth, or its mean over the trials, if it is known


class Totals(NamedTuple):
    """All that is kept of the trials so far."""

    estimate: Tally
    truth: Tally | None
    statistic: Tally | None
    unconverged: Int[Array, ""]

    def merge(self, other: "Totals") -> "Totals":
        def both(mine: Any, theirs: Any) -> Any:
            return mine.merge(theirs) if isinstance(mine, Tally) else mine + theirs

        return jax.tree.map(both, self, other, is_leaf=lambda node: isinstance(node, Tally))


MOST_COVARIANCES = 1024  # bins of a user's estimator, between all pairs of which they are kept
Batch = tuple[Totals, Float[Array, "trials period"] | None]


def _block(
    experiment: Experiment, key: PRNGKeyArray, first: Array, stop: Array, plan: Plan
) -> tuple[Totals, Float[Array, "block period"]]:
    engine, pattern, solver, length, fs, statistic, expected = experiment
    index = first + jnp.arange(plan.block, dtype=first.dtype)
    keys = trial_keys(key, index).reshape(-1, plan.chunk)
    drawn = jax.lax.map(jax.checkpoint(engine.__call__, prevent_cse=False), keys)
    found, truth = jax.tree.map(lambda x: x.reshape(plan.block, *x.shape[2:]), drawn)
    if not isinstance(found, Spectrum):
        psd, converged = densities(solver, found, pattern, length)
        freqs = jnp.broadcast_to(
            frequencies(pattern.period, fs, psd.dtype), (len(psd), pattern.period)
        )
        found = Spectrum(freqs, fold(psd, pattern) / fs.astype(psd.dtype), converged)
    psd = jnp.where(pattern.is_valid & ~jnp.isnan(fs), found.psd, jnp.nan)
    truth = None if truth is None else (truth / fs).astype(psd.dtype)

    # Where the scene changes from trial to trial, its own changes are no part of the error.
    steady = (
        psd if truth is None or expected is None else psd - truth + expected[None].astype(psd.dtype)
    )
    wanted, values = index < stop, None
    if statistic is not None:
        own = jnp.broadcast_to(expected, psd.shape) if truth is None else truth  # type: ignore[arg-type]
        values = tally(jax.vmap(statistic)((found._replace(psd=psd), own)), wanted, cross=False)
    totals = Totals(
        tally(steady, wanted, cross=psd.shape[1] <= max(pattern.period, MOST_COVARIANCES)),
        tally(truth, wanted, cross=False) if truth is not None and expected is None else None,
        values,
        (wanted & ~found.converged).sum(dtype=jnp.int32),
    )
    return totals, psd


def run_round(
    experiment: Experiment,
    key: PRNGKeyArray,
    first: int,
    stop: int,
    plan: Plan,
    team: Team,
    keep: bool,
) -> Batch:
    """Run the trials from `first` to `stop`, which are at most one round."""
    # Only an outermost jit may set compiler options.
    kernel = _cpu_round if team.home.platform == "cpu" and not team.traced else _plain_round
    found = kernel(experiment, key, np.uint32(first), np.uint32(stop), plan, team, keep)
    totals, estimates = found if team.traced else team.collect(found)
    if not team.traced:
        parts = (jax.tree.map(itemgetter(device), totals) for device in range(plan.devices))
        totals = reduce(merge, parts)
    if estimates is not None:
        estimates = estimates.swapaxes(0, 1).reshape(plan.round, -1)[: stop - first]
    return totals, estimates


def _round(
    experiment: Experiment,
    key: PRNGKeyArray,
    first: Array,
    stop: Array,
    plan: Plan,
    team: Team,
    keep: bool,
) -> tuple[Totals, Float[Array, "devices blocks block period"] | None]:
    """Each device's totals, or their sum if the study is traced.

    A CPU device that waits a minute in a collective aborts the process. So devices never meet, and
    the host pools their work. Without a host, none is ever idle, and they meet after each block.
    """
    axes = () if team.mesh is None else team.mesh.axis_names

    def on_device(experiment: Experiment, key: PRNGKeyArray, first: Array, stop: Array) -> Any:
        work = partial(jax.jit(partial(_block, plan=plan)), experiment, key, stop=stop)
        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(work, first))

        def alone(totals: Totals, start: Array) -> tuple[Totals, Array | None]:
            new, psd = jax.lax.cond(start < stop, work, lambda _: nothing, start)
            return totals.merge(new), psd if keep else None

        @partial(jax.checkpoint, prevent_cse=False)
        def together(totals: Totals, start: Array) -> tuple[Totals, Array | None]:
            new, psd = work(start)
            parts = jax.tree.map(partial(gathered, axes=axes), (new, psd if keep else None))
            return jax.lax.scan(lambda a, b: (a.merge(b), None), totals, parts[0])[0], parts[1]

        place = jax.lax.axis_index(axes) if axes else 0
        turns = (jnp.arange(plan.blocks) * plan.devices + place).astype(first.dtype)
        step = together if team.traced else alone
        totals, estimates = jax.lax.scan(step, nothing[0], first + turns * plan.block)
        if team.traced:
            return totals, None if estimates is None else estimates.swapaxes(0, 1)
        return jax.tree.map(lambda leaf: leaf[None], (totals, estimates))

    if team.mesh is not None:
        results = PartitionSpec() if team.traced else PartitionSpec(axes)
        on_device = jax.shard_map(
            on_device, mesh=team.mesh, in_specs=PartitionSpec(), out_specs=results, check_vma=False
        )
    return on_device(experiment, key, first, stop)


_STATIC = ("plan", "team", "keep")
_plain_round = jax.jit(_round, static_argnames=_STATIC)
_cpu_round = jax.jit(_round, static_argnames=_STATIC, compiler_options=CPU_OPTIONS)
merge = jax.jit(Totals.merge)
