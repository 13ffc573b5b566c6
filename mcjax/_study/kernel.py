"""A study as one program, for an accelerator, for several devices, and under tracing."""

from collections.abc import Iterator
from functools import partial, reduce
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array

from mcjax._study.experiment import Batch, Experiment, trial_keys
from mcjax._study.measurement import solved
from mcjax._study.mesh import DeviceMesh
from mcjax._study.plan import Plan
from mcjax._study.running_moments import Totals, merge
from mcjax._support.compiler import jit
from mcjax._support.rationing import rationed
from mcjax._support.xla import CPU_OPTIONS, gathered


def run_whole(
    experiment: Experiment, trials: range, plan: Plan, mesh: DeviceMesh, keep: bool, effort: int
) -> Iterator[tuple[range, Batch]]:
    """Each round's trials and results."""
    experiment = mesh.send(experiment)
    for part in plan.rounds(trials, growing=False):
        arguments = experiment, np.uint32(part.start), np.uint32(part.stop), plan, mesh, keep
        found = _round.call(effort, *arguments).run()
        yield part, _pooled(found, len(part), plan, mesh)


def _block(experiment: Experiment, first: Array, stop: Array, plan: Plan) -> Batch:
    """The trials from `first` on. Those at `stop` or beyond are padding, and count for nothing."""
    index = first + jnp.arange(plan.block, dtype=first.dtype)
    keys = trial_keys(experiment.key, index)
    draw = partial(experiment.engine, estimators=experiment.readers)
    chunks = jax.lax.map(jax.checkpoint(draw, prevent_cse=False), keys.reshape(-1, plan.chunk))
    drawn = jax.tree.map(lambda leaf: leaf.reshape(plan.block, *leaf.shape[2:]), chunks)
    totals, rows = [], []
    for each, source in zip(experiment.measurements, experiment.sources, strict=True):
        spectra = solved(each.estimator, drawn[source].sums, each.truth_only)
        own, scenes = each.tally(spectra, drawn[source], keys, index < stop)
        totals.append(own)
        rows.append((spectra.psd, scenes))
    return totals, rows


def _pooled(found: Batch, trials: int, plan: Plan, mesh: DeviceMesh) -> Batch:
    totals, estimates = found if mesh.traced else mesh.collect(found)
    if not mesh.traced:
        parts = (jax.tree.map(itemgetter(device), totals) for device in range(plan.devices))
        totals = reduce(merge, parts)
    in_order = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(plan.round, -1), estimates)
    return totals, jax.tree.map(lambda x: x[:trials], in_order)


@partial(jit, static_argnames=("plan", "mesh", "keep"), options=CPU_OPTIONS)
def _round(
    experiment: Experiment, first: Array, stop: Array, plan: Plan, mesh: DeviceMesh, keep: bool
) -> Batch:
    """One round on every device. It returns each device's totals or, if traced, their sum.

    A CPU device that waits a minute in a collective aborts the process. So the devices normally
    never communicate, and the host pools their totals. Under tracing there is no host, so the
    devices all-gather after each block, and all run the same number of blocks.
    """
    axes = () if mesh.shared is None else mesh.shared.axis_names

    def on_device(experiment: Experiment, first: Array, stop: Array) -> Batch:
        """Its share of the round: every so many blocks, from its own place in the mesh on."""
        work = partial(jax.jit(partial(_block, plan=plan)), experiment, stop=stop)
        empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(work, first))

        def without_gather(totals: list[Totals], start: Array) -> Batch:
            def add() -> Batch:
                new, psd = work(start)
                return merge(totals, new), psd

            totals, psd = jax.lax.cond(start < stop, add, lambda: (totals, empty[1]))
            return totals, psd if keep else None

        def with_gather(totals: list[Totals], start: Array) -> Batch:
            new, psd = rationed(work, plan.abreast)(start)
            parts = jax.tree.map(partial(gathered, axes=axes), (new, psd if keep else None))
            return jax.lax.scan(lambda a, b: (merge(a, b), None), totals, parts[0])[0], parts[1]

        place = jax.lax.axis_index(axes) if axes else 0
        turns = (jnp.arange(plan.blocks) * plan.devices + place).astype(first.dtype)
        step = with_gather if mesh.traced else without_gather
        totals, estimates = jax.lax.scan(step, empty[0], first + turns * plan.block)
        if mesh.traced:
            return totals, jax.tree.map(lambda x: x.swapaxes(0, 1), estimates)
        return jax.tree.map(lambda leaf: leaf[None], (totals, estimates))

    if mesh.shared is not None:
        results = PartitionSpec() if mesh.traced else PartitionSpec(axes)
        on_device = jax.shard_map(
            on_device,
            mesh=mesh.shared,
            in_specs=PartitionSpec(),
            out_specs=results,
            check_vma=False,
        )
    return on_device(experiment, first, stop)
