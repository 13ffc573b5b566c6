"""Running a study round by round, with its progress and its checkpoint."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._montecarlo.kernel import Experiment, run_round
from mcjax._montecarlo.keys import describe_key
from mcjax._montecarlo.mesh import DeviceMesh, uncommitted
from mcjax._montecarlo.plan import Load, Plan, make_plan
from mcjax._montecarlo.request import Setup, StudyRequest
from mcjax._montecarlo.result import check_study
from mcjax._montecarlo.running_moments import merge
from mcjax._montecarlo.storage import Checkpoint
from mcjax._montecarlo.study import Study
from mcjax._support.checks import is_traced
from mcjax._support.devices import Capacity, fits_in_memory
from mcjax._support.numerics import BYTES_PER_SAMPLE
from mcjax._support.program import Program
from mcjax._support.progress import progress_bar
from mcjax._support.xla import inside_jit
from mcjax.estimate import frequencies


def run_studies(request: StudyRequest) -> list[Study]:
    """A study for each of the request's estimators, all from the same trials."""
    mesh = DeviceMesh.of(request.devices, is_traced(request) or inside_jit())
    with mesh.at_home():
        setup = Setup(uncommitted(request).checked(), mesh.traced)
        experiment, load = _experiment(setup, capacity := mesh.capacity())
        if is_traced(experiment):  # a function may close over what vmap or grad is tracing
            mesh = DeviceMesh.of(request.devices, traced=True)
        trials, chunk = setup.request.trials, setup.request.chunk
        plan = make_plan(load, trials, mesh.size, capacity, chunk, mesh.traced)
        studies = _run(setup, experiment, plan, mesh)
        pairs = zip(studies, experiment.measurements, strict=True)
        return [
            check_study(study, each.estimator, experiment.engine, setup) for study, each in pairs
        ]


def _experiment(setup: Setup, capacity: Capacity) -> tuple[Experiment, Load]:
    """What to run, if it fits in memory, and the size of one trial of it."""
    request = setup.request
    measurements = [setup.measurement(method) for method in request.methods]
    estimators = [each.estimator for each in measurements]
    samples, build_engine = setup.engine(estimators[0])
    held = min(request.chunk or 1, request.trials) * samples + setup.pipeline.board.period**2
    kept = request.keep * request.trials * sum(each.bins for each in estimators)
    cure = "use a shorter record, a smaller chunk or keep=False"
    fits_in_memory("this study", BYTES_PER_SAMPLE * held + 16 * kept, cure, capacity.memory)
    experiment = Experiment(build_engine(), measurements)
    nodes = jax.tree.leaves(experiment, is_leaf=lambda node: isinstance(node, Program))
    return experiment, Load(
        max([samples, *(node.largest_array for node in nodes if isinstance(node, Program))]),
        sum(np.size(leaf) for leaf in jax.tree.leaves(experiment.engine)),
        sum(each.solver_memory for each in estimators),
    )


def _run(setup: Setup, experiment: Experiment, plan: Plan, mesh: DeviceMesh) -> list[Study]:
    request, measurements, traced = setup.request, experiment.measurements, mesh.traced
    trials, path = request.trials, request.checkpoint
    keys = () if traced else (describe_key(request.key),)
    fingerprints = [None if traced else setup.fingerprint(each) for each in measurements]

    def study(index: int) -> Study:
        (estimator, _, expected), own = measurements[index], totals[index]
        truth: Any = expected if own.truth is None else own.truth.mean
        join = jnp.concatenate if traced else np.concatenate
        estimates = join([part[index] for part in kept]) if request.keep else None
        own, estimates = jax.tree.map(jnp.asarray, (own, estimates))
        freqs = frequencies(estimator.bins, estimator.fs)
        return Study(freqs, truth, own, estimates, done, keys, fingerprints[index])

    # Only `simulate` keeps a checkpoint, and it has one estimator.
    saver = path if isinstance(path, Checkpoint | None) else Checkpoint(path)
    saved = saver.resume(fingerprints[0], keys, trials) if saver else None
    totals, done = ([saved.totals], saved.trials) if saved else ([], 0)
    kept: Any = [[saved.estimates]] if saved else []
    sent, key = mesh.send((experiment, setup.key))
    with progress_bar(trials, "trials", request.progress and not traced, initial=done) as bar:
        for first in range(done, trials, plan.round):
            done = min(first + plan.round, trials)
            new, estimates = run_round(sent, key, first, done, plan, mesh, request.keep)
            totals = merge(totals, new) if totals else new
            kept += [estimates] if request.keep else []
            if not traced and not all(np.isfinite(each.estimate.mean).all() for each in totals):
                break
            if saver and (saver.is_due() or done == trials):
                saver.save(study(0))
            bar.update(done - first)
    return [study(index) for index in range(len(measurements))]
