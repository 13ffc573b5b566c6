"""Running a study round by round, with its pilot, its progress and its checkpoint."""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._detection.tilting import Tilted
from mcjax._estimate.spectrum import frequencies
from mcjax._study.kernel import Batch, Experiment, run_rounds
from mcjax._study.keys import describe_key
from mcjax._study.measurement import Measurement
from mcjax._study.mesh import DeviceMesh, uncommitted
from mcjax._study.plan import Load, Plan, make_plan
from mcjax._study.request import Setup, StudyRequest
from mcjax._study.result import check_study
from mcjax._study.running_moments import Totals, merge
from mcjax._study.settings import fingerprint_of, users_code
from mcjax._study.stopping import check_reached, relative_error, stops
from mcjax._study.storage import Checkpoint
from mcjax._study.study import Study
from mcjax._support.batching import BYTES_PER_SAMPLE
from mcjax._support.checks import is_traced
from mcjax._support.devices import Capacity, fits_in_memory
from mcjax._support.display import progress_bar
from mcjax._support.program import Program
from mcjax._support.xla import inside_jit

ROUNDS_EVENT = "/mcjax/study/rounds"  # tells `jax.monitoring` when trials ran, after their set-up
_PILOT = range(16)
_AGREEMENT = 0.05  # in standard errors of the pilot's mean


def run_studies(request: StudyRequest) -> list[Study]:
    mesh = DeviceMesh.of(request.devices, is_traced(request) or inside_jit())
    with mesh.at_home():
        request = uncommitted(request).checked()
        setup, capacity = Setup(request, mesh.traced), mesh.capacity()
        experiment, load = _experiment(setup, capacity)
        if is_traced(experiment):  # a function may close over what vmap or grad is tracing
            mesh = DeviceMesh.of(request.devices, traced=True)
        if mesh.traced and request.rtol:
            raise ValueError("under jit, vmap or grad a study cannot stop early: drop rtol")
        plan = make_plan(load, request.trials, mesh.size, capacity, request.chunk, mesh.traced)
        warm = not mesh.traced and _repays_pilot(load, request.trials, capacity)
        fingerprints = [
            None if mesh.traced else fingerprint_of(setup, *pair)
            for pair in zip(request.methods, experiment.measurements, strict=True)
        ]
        studies = _Job(request, experiment, plan, mesh, fingerprints).run(warm)
        pairs = zip(studies, experiment.measurements, strict=True)
        return [
            check_study(study, each.estimator, experiment.engine, setup) for study, each in pairs
        ]


def _experiment(setup: Setup, capacity: Capacity) -> tuple[Experiment, Load]:
    request = setup.request
    measurements = [setup.measurement(method) for method in request.methods]
    estimators = [each.estimator for each in measurements]
    if not setup.traced and not is_traced(measurements):
        codes = (tuple(users_code(setup, each).items()) for each in estimators)
        measurements = [
            each._replace(code=code) for each, code in zip(measurements, codes, strict=True)
        ]
    samples, build_engine = setup.engine(estimators[0])
    held = min(request.chunk or 1, request.trials) * samples + setup.pipeline.board.period**2
    kept = request.trials * sum(each.bins for each in estimators) * (1 + setup.models.varies)
    cure = "use a shorter record, or in Python a smaller chunk or keep=False"
    size = BYTES_PER_SAMPLE * held + 16 * kept * request.keep
    fits_in_memory("this study", size, cure, capacity.memory)
    engine: Any = build_engine()
    if request.tilt:
        engine = Tilted(engine, estimators, setup.signal, request.tilt)
    experiment = Experiment(setup.key, engine, measurements)
    nodes = jax.tree.leaves(experiment, is_leaf=lambda node: isinstance(node, Program))
    return experiment, Load(
        max([samples, *(node.largest_array for node in nodes if isinstance(node, Program))]),
        sum(np.size(leaf) for leaf in jax.tree.leaves(experiment.engine)),
        sum(each.solver_memory for each in estimators),
    )


class _Job(NamedTuple):
    request: StudyRequest
    experiment: Experiment
    plan: Plan
    mesh: DeviceMesh
    fingerprints: list[str | None]

    def run(self, warm: bool) -> list[Study]:
        """The studies, with `warm` starts if a pilot finds any."""
        request, measurements = self.request, self.experiment.measurements
        path, span, rtol = request.checkpoint, request.span or range(request.trials), request.rtol
        saver = path if isinstance(path, Checkpoint | None) else Checkpoint(path)
        saved = saver.resume(self.fingerprints, self._keys, len(span)) if saver else []
        if saved and measurements[0].varying and saved[0].totals.scene is None:  # from format 1
            saved = [saved[0]._with_scenes(self._truths(saved[0].trials, request.keep)[0])]
        if any(each.steady is None and each.needs_truth for each in measurements):
            enough = min(request.trials, max(math.ceil(rtol**-2), 1024) if rtol else request.trials)
            pairs = zip(measurements, self._truths(enough, keep=False), strict=True)
            measurements = [each._replace(steady=found._steady_truth) for each, found in pairs]
        finished = saved and saved[0].trials == len(span)
        if warm and not finished and any(m.estimator.start is not None for m in measurements):
            measurements = with_warm_starts(measurements, self._totals)
        studies = self._rounds(measurements, saver, saved)
        if rtol and studies[0].trials == len(span):
            check_reached(_relative_error(studies[0]), rtol, len(span))
        return studies

    @property
    def _keys(self) -> tuple[str, ...]:
        return () if self.mesh.traced else (describe_key(self.request.key),)

    def _truths(self, trials: int, keep: bool) -> list[Study]:
        """A pass over the first trials that finds their truth, and runs no estimator."""
        bare = [
            each._replace(statistic=None, truth_only=True) for each in self.experiment.measurements
        ]
        request = self.request._replace(span=range(trials), keep=keep, rtol=None)
        return self._replace(request=request)._rounds(bare, saver=None, saved=[])

    def _run(
        self, measurements: list[Measurement], first: int, ends: list[int]
    ) -> Generator[tuple[range, Batch], None, None]:
        """The rounds from trial `first` on. No round passes one of the `ends` until it is asked."""
        experiment = self.experiment._replace(measurements=measurements)
        for stage in pairwise([first, *(end for end in ends if end > first)]):
            rounds = run_rounds(experiment, range(*stage), self.plan, self.mesh, self.request)
            start = time.time()
            try:
                yield from rounds
            finally:  # the caller closes this after the last round
                jax.monitoring.record_event_time_span(ROUNDS_EVENT, start, time.time())

    def _totals(self, measurements: list[Measurement], trials: range) -> list[Totals]:
        """For a pilot. It runs the study's own program, so nothing more compiles."""
        rounds = self._run(measurements, trials.start, [trials.stop])
        return reduce(merge, (totals for _, (totals, _) in rounds))

    def _rounds(
        self, measurements: list[Measurement], saver: Checkpoint | None, saved: list[Study]
    ) -> list[Study]:
        request, mesh = self.request, self.mesh
        span, keep, rtol = request.span or range(request.trials), request.keep, request.rtol
        ends = stops(span.stop, rtol)
        totals, done = [each.totals for each in saved], saved[0].trials if saved else 0
        kept = [[_kept_rows(each) for each in saved]] if saved and keep else []

        def study(index: int) -> Study:
            rows = [part[index] for part in kept]
            found = _study(measurements[index], totals[index], rows, done, mesh.traced)
            return found._replace(keys=self._keys, recipe=self.fingerprints[index])

        def is_finished() -> bool:
            precise = rtol and done in ends and _relative_error(study(0)) <= rtol
            return bool(precise) or done == len(span)

        rounds = self._run(measurements, span.start + done, [] if is_finished() else ends)
        bar = progress_bar(len(span), "trials", request.progress and not mesh.traced, initial=done)
        with bar, closing(rounds):
            for part, (new, rows) in rounds:
                done += len(part)
                totals = merge(totals, new) if totals else new
                kept += [rows] if keep else []
                # Reading the totals here would wait for their merge, which needs a free core.
                if not mesh.traced and not all(np.isfinite(t.estimate.mean).all() for t in new):
                    break
                finished = is_finished()
                if saver and (saver.is_due() or finished):
                    saver.update([study(index) for index in range(len(measurements))])
                bar.update(len(part))
                if finished:
                    break
        return [study(index) for index in range(len(measurements))]


def _kept_rows(saved: Study) -> tuple[Any, Any]:
    scenes = None if saved.truths is None else saved.truths - saved._steady_truth[None]
    return saved.estimates, scenes


def _relative_error(study: Study) -> float:
    if (statistic := study.statistic) is None:
        return relative_error(study.variance, study.variance_stderr, study.trials)
    return relative_error(statistic.mean, statistic.stderr, study.trials)


def _study(
    measurement: Measurement, totals: Totals, rows: list, trials: int, traced: bool
) -> Study:
    """From the totals, and the densities and scenes of each round if those were kept."""
    join = jnp.concatenate if traced else np.concatenate
    kept = jax.tree.map(lambda *parts: join(parts), *rows) if rows else (None, None)
    totals, (estimates, scenes) = jax.tree.map(jnp.asarray, (totals, kept))
    steady: Any = measurement.steady if totals.truth is None else totals.truth.mean
    truth = steady if totals.scene is None else steady + totals.scene.mean
    freqs = frequencies(measurement.estimator.bins, measurement.estimator.fs)
    truths = None if scenes is None else scenes + steady[None]
    return Study(freqs, truth, totals, estimates, trials, (), None, truths)


def _repays_pilot(load: Load, trials: int, capacity: Capacity) -> bool:
    """Whether a study is long enough. That does not depend on its chunks or number of devices."""
    block = make_plan(load, trials, 1, capacity, None, traced=False).block
    return trials >= 16 * max(len(_PILOT), block)


def with_warm_starts(
    measurements: list[Measurement], run: Callable[[list[Measurement], range], list[Totals]]
) -> list[Measurement]:
    """Give each estimator its start, unless that leads the pilot to another peak."""
    cold = run(measurements, _PILOT)
    warmed = list(map(_warmed, measurements, cold))
    agreed = map(_agree, cold, run(warmed, _PILOT))
    return [
        new if same else old for new, old, same in zip(warmed, measurements, agreed, strict=True)
    ]


def _warmed(measurement: Measurement, cold: Totals) -> Measurement:
    if (estimator := measurement.estimator).start is None:
        return measurement
    # If the first segment is split, its density is repeated for the last column.
    start = np.resize(cold.estimate.mean * estimator.fs, len(estimator.start))
    return measurement._replace(estimator=estimator._replace(start=start))


def _agree(cold: Totals, warm: Totals) -> bool:
    stderr = np.sqrt(cold.estimate.second / len(_PILOT))
    close = abs(warm.estimate.mean - cold.estimate.mean) <= _AGREEMENT * stderr
    return bool(close.all()) and not cold.unconverged and not warm.unconverged
