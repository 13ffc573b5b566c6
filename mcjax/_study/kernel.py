"""The compiled loop over trials."""

from collections.abc import Iterator
from functools import partial, reduce
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from mcjax._study.engines import Drawn, Engine
from mcjax._study.functions import TrialEstimator
from mcjax._study.keys import map_keys
from mcjax._study.measurement import Measurement
from mcjax._study.mesh import DeviceMesh
from mcjax._study.plan import Plan
from mcjax._study.request import Request
from mcjax._study.running_moments import Totals, merge
from mcjax._support.compiler import Effort
from mcjax._support.pytree import Pytree, static
from mcjax._support.rationing import rationed
from mcjax._support.threads import in_threads, thread_count
from mcjax._support.xla import CPU_OPTIONS, gathered


class Experiment(Pytree):
    """All that the compiled loop reads. Every measurement is made on the same trials."""

    key: PRNGKeyArray
    engine: Engine
    measurements: list[Measurement]
    # Digests of users' subclasses. As they are static, one that has changed is compiled again.
    code: tuple[str, ...] = static()


# For each measurement, the totals of some trials and, if they are kept, their densities and scenes
Batch = tuple[list[Totals], PyTree]


def draw_stage(
    engine: Engine, estimators: list[TrialEstimator], keys: PRNGKeyArray, chunk: int
) -> list[Drawn]:
    """From keys to each estimator's sums, a `chunk` at a time, while the samples are in cache."""
    draw = jax.checkpoint(partial(engine, estimators=estimators), prevent_cse=False)
    drawn = jax.lax.map(draw, keys.reshape(-1, chunk))
    return jax.tree.map(lambda leaf: leaf.reshape(len(keys), *leaf.shape[2:]), drawn)


def solve_stage(
    measurements: list[Measurement],
    drawn: list[Drawn],
    keys: PRNGKeyArray,
    wanted: Bool[Array, "trials"],
) -> Batch:
    """From sums to totals. With a solver, one program of this suits every length and engine."""
    found = [each(own, keys, wanted) for each, own in zip(measurements, drawn, strict=True)]
    return [totals for totals, _ in found], [rows for _, rows in found]


def _block(experiment: Experiment, first: Array, stop: Array, plan: Plan) -> Batch:
    """The trials from `first` on. Those at `stop` or beyond are padding, and count for nothing."""
    index = first + jnp.arange(plan.block, dtype=first.dtype)
    keys = map_keys(partial(jax.random.fold_in, experiment.key), index, experiment.key)
    estimators = [each.estimator for each in experiment.measurements]
    drawn = draw_stage(experiment.engine, estimators, keys, plan.chunk)
    return solve_stage(experiment.measurements, drawn, keys, index < stop)


def run_rounds(
    experiment: Experiment,
    trials: range,
    plan: Plan,
    mesh: DeviceMesh,
    request: Request,
    resumable: bool,
) -> Iterator[tuple[range, Batch]]:
    """Each round's trials and results. On a CPU, the cores each run whole rounds."""
    experiment = mesh.send(experiment)

    def arguments(part: range) -> tuple[object, ...]:
        return experiment, np.uint32(part.start), np.uint32(part.stop), plan, mesh, request.keep

    def run(part: range) -> tuple[range, Batch]:
        return part, _pooled(kernel(*arguments(part)), len(part), plan, mesh)

    # A checkpoint resumes to the last bit only if every run is compiled with the same effort.
    in_all = np.inf if resumable else max(request.trials, plan.block)
    kernel = _ROUND.chosen(in_all / plan.round, *arguments(trials))
    threads = 1
    every_core = request.devices is None
    shared = every_core and mesh.home.platform == "cpu" and not mesh.traced and mesh.size == 1
    if shared and len(trials) > plan.block:
        threads = thread_count(kernel, *arguments(trials))
        kernel(*arguments(range(0)))  # compile here, once
    return in_threads(run, plan.rounds(trials, growing=shared), threads)


def _pooled(found: Batch, trials: int, plan: Plan, mesh: DeviceMesh) -> Batch:
    totals, estimates = found if mesh.traced else mesh.collect(found)
    if not mesh.traced:
        parts = (jax.tree.map(itemgetter(device), totals) for device in range(plan.devices))
        totals = reduce(merge, parts)
    in_order = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(plan.round, -1), estimates)
    return totals, jax.tree.map(lambda x: x[:trials], in_order)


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


_ROUND = Effort(_round, CPU_OPTIONS, static_argnames=("plan", "mesh", "keep"))
