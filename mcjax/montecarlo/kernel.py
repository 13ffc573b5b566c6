"""The compiled loop over trials.

A *chunk* of trials is drawn at once, and is sized to the cache of a CPU or the memory of an
accelerator. A *block* of chunks is solved and tallied at once. A *round* of blocks is one call,
dealt out across the devices; between rounds the host may show progress or save.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mcjax._checks import as_samples, device_memory, is_traced
from mcjax._numerics import CACHED_SAMPLES, power_of_two
from mcjax.estimate.solvers import Solver
from mcjax.montecarlo.engines import Engine
from mcjax.montecarlo.tally import Tally, tally
from mcjax.pattern import Pattern

BYTES_PER_SAMPLE = 96  # a complex128 sample, and the few copies of it that a trial holds
_BLOCKS = 64


class Experiment(NamedTuple):
    engine: Engine
    pattern: Pattern
    solver: Solver
    length: float
    fs: Float[Array, ""]
    statistic: Callable[[Array], Any] | None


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


class Plan(NamedTuple):
    chunk: int
    block: int
    blocks: int
    devices: tuple[Any, ...]

    @property
    def round(self) -> int:
        return self.block * self.blocks * len(self.devices)


def make_plan(
    experiment: Experiment, samples: int, trials: int, devices: tuple[Any, ...], chunk: int | None
) -> Plan:
    """Sizes for trials that each hold `samples`.

    Beyond one block they do not depend on the number of trials, so neither does the program.
    """
    enough = power_of_two(2 * -(-trials // len(devices)) - 1)
    room = power_of_two(device_memory() / 4 / (BYTES_PER_SAMPLE * samples))
    if devices[0].platform == "cpu":
        # Stay in cache, unless the trials share a table so large that reading it is the main cost.
        shared = sum(np.size(leaf) for leaf in jax.tree.leaves(experiment.engine))
        usual = power_of_two(max(CACHED_SAMPLES / samples, shared / samples / 5))
        solving = experiment.pattern.period**2 * (0 if experiment.solver.is_linear else 128)
        block = min(power_of_two(2**21 / (samples + solving)), 1024)
        usual = min(usual, room, block if solving else 1024)
    else:
        usual = block = min(room, 2**14)
    chunk = min(chunk or usual, enough)
    return Plan(chunk, -(-min(block, enough) // chunk) * chunk, _BLOCKS, devices)


def _block(
    experiment: Experiment, key: PRNGKeyArray, first: Array, stop: Array, plan: Plan
) -> tuple[Totals, Float[Array, "block period"]]:
    engine, pattern, solver, length, fs, statistic = experiment
    index = first + jnp.arange(plan.block, dtype=first.dtype)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, index).reshape(-1, plan.chunk)
    drawn = jax.lax.map(jax.checkpoint(engine.__call__, prevent_cse=False), keys)
    covariance, truth = jax.tree.map(lambda x: x.reshape(plan.block, *x.shape[2:]), drawn)
    psd, converged = solver.solve(covariance, pattern, length)
    psd = jnp.where(pattern.is_valid, psd / fs.astype(psd.dtype), jnp.nan)

    wanted = index < stop
    totals = Totals(
        tally(psd, wanted, cross=True),
        None if truth is None else tally(truth / fs.astype(psd.dtype), wanted, cross=False),
        None if statistic is None else tally(_values(statistic, psd), wanted, cross=False),
        (wanted & ~converged).sum(dtype=jnp.int32),
    )
    return totals, psd


def _values(statistic: Callable[[Array], Any], psd: Array) -> Float[Array, "block *shape"]:
    values = jax.vmap(statistic)(psd)
    if not isinstance(values, jax.Array) or jnp.iscomplexobj(values):
        raise ValueError("the statistic must return one real array: stack several with jnp.stack")
    return as_samples(values)


def run_round(
    experiment: Experiment, key: PRNGKeyArray, first: int, stop: int, plan: Plan, keep: bool
) -> tuple[Totals, Float[Array, "round period"] | None]:
    """Run the trials from `first`, for one round or until `stop`."""
    # Only an outermost jit may set compiler options; inside another, even a constant is traced.
    outermost = not is_traced((experiment, key, jax.lax.optimization_barrier(0)))
    kernel = _cpu_round if outermost and plan.devices[0].platform == "cpu" else _plain_round
    return kernel(experiment, key, np.uint32(first), np.uint32(stop), plan, keep)


def _round(
    experiment: Experiment, key: PRNGKeyArray, first: Array, stop: Array, plan: Plan, keep: bool
) -> tuple[Totals, Float[Array, "round period"] | None]:
    count = len(plan.devices)

    def on_device(experiment: Experiment, key: PRNGKeyArray, first: Array, stop: Array) -> Any:
        work = jax.jit(partial(_block, plan=plan))
        shapes = work.eval_shape(experiment, key, first, stop)
        nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

        @partial(jax.checkpoint, prevent_cse=False)
        def step(totals: Totals, start: Array) -> tuple[Totals, Array | None]:
            new, psd = jax.lax.cond(
                start < stop, lambda: work(experiment, key, start, stop), lambda: nothing
            )
            return totals.merge(new), psd if keep else None

        place = jax.lax.axis_index("device") if count > 1 else 0
        turns = (jnp.arange(plan.blocks) * count + place).astype(first.dtype)
        totals, estimates = jax.lax.scan(step, nothing[0], first + turns * plan.block)
        if count > 1:
            parts = jax.lax.all_gather(totals, "device")
            totals, _ = jax.lax.scan(lambda a, b: (a.merge(b), None), nothing[0], parts)
            estimates = jax.lax.all_gather(estimates, "device", axis=1) if keep else None
        return totals, estimates.reshape(plan.round, -1) if keep else None

    if count > 1:
        mesh, everywhere = Mesh(np.array(plan.devices), ("device",)), PartitionSpec()
        on_device = jax.shard_map(
            on_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )
    return on_device(experiment, key, first, stop)


_plain_round = jax.jit(_round, static_argnames=("plan", "keep"))
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # AVX-512 is left half unused unless asked for
    # A chunk is too small to share between threads; the devices supply the parallelism.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_cpu_round = jax.jit(_round, static_argnames=("plan", "keep"), compiler_options=_CPU_OPTIONS)
merge = jax.jit(Totals.merge)
