"""Running a study round by round, with its pilot, its progress and its checkpoint."""

import json
import math
import time
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from functools import reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcjax._estimate.spectrum import frequencies
from mcjax._study.checkpoint import Checkpoint
from mcjax._study.checks import check_study
from mcjax._study.kernel import Batch, Experiment, run_rounds
from mcjax._study.keys import describe_key
from mcjax._study.measurement import Measurement
from mcjax._study.mesh import DeviceMesh, uncommitted
from mcjax._study.pilot import PILOT, with_guess, with_warm_starts
from mcjax._study.plan import Load, Plan, make_plan
from mcjax._study.rare_events import fewest_trials
from mcjax._study.request import Method, Request
from mcjax._study.running_moments import Totals, merge
from mcjax._study.settings import settings_of, users_code
from mcjax._study.setup import Setup
from mcjax._study.stopping import check_reached, relative_error, stops
from mcjax._study.study import Study
from mcjax._support.batching import BYTES_PER_SAMPLE
from mcjax._support.checks import is_traced
from mcjax._support.devices import Capacity, fits_in_memory
from mcjax._support.display import progress_bar
from mcjax._support.xla import inside_jit

ROUNDS_EVENT = "/mcjax/study/rounds"  # tells `jax.monitoring` when trials ran, after their set-up


def prepare(request: Request, methods: Sequence[Method]) -> "Job":
    """Check a study, and build all that it will run. Each method gives one `Study`."""
    mesh = DeviceMesh.of(request.devices, is_traced((request, methods)) or inside_jit())
    with mesh.at_home():
        request, methods = uncommitted((request, methods))
        setup = Setup(request.checked(), mesh.traced)
        measurements = [setup.measurement(method) for method in methods]
        capacity = mesh.capacity()
        is_fused = capacity.is_hopper and setup.can_fuse(measurements)
        samples = setup.working_samples(is_fused)
        _check_memory(setup, measurements, samples, capacity)
        engine = setup.engine(measurements, is_fused)
        experiment = Experiment(setup.key, engine, measurements, code=())
        # A function may close over what vmap or grad is tracing.
        if mesh.traced or is_traced(experiment):
            if request.rtol:
                raise ValueError("under jit, vmap or grad a study cannot stop early: drop rtol")
            mesh = DeviceMesh.of(request.devices, traced=True)
            return Job(setup, experiment, mesh, capacity, samples, [None] * len(methods))

        codes = [users_code(setup, each.estimator) for each in measurements]
        experiment = experiment._replace(code=tuple(map(str, codes)))
        settings: list[str | None] = [
            json.dumps(settings_of(setup, method, measurement) | code)
            for method, measurement, code in zip(methods, measurements, codes, strict=True)
        ]
        return Job(setup, experiment, mesh, capacity, samples, settings)


def _check_memory(
    setup: Setup, measurements: list[Measurement], samples: int, capacity: Capacity
) -> None:
    request = setup.request
    held = min(request.chunk or 1, request.trials) * samples + setup.boards.usual.period**2
    size = BYTES_PER_SAMPLE * held
    if request.keep:
        rows = 2 * request.trials if setup.models.varies else request.trials
        size += 16 * rows * sum(each.bins for each in measurements)
    cure = "use a shorter record, or in Python a smaller chunk or keep=False"
    fits_in_memory("this study", size, cure, capacity.memory)


class Job(NamedTuple):
    """A study that is ready to run. Detection puts its own statistic in the experiment first."""

    setup: Setup
    experiment: Experiment
    mesh: DeviceMesh
    capacity: Capacity
    working_samples: int  # that a trial holds
    settings: list[str | None]  # for each measurement, as JSON; None under tracing

    def run(
        self, trials: range, checkpoint: Checkpoint | None = None, progress: bool = False
    ) -> list[Study]:
        """Run these of the request's trials, or those of them that the checkpoint lacks."""
        request = self.setup.request
        with self.mesh.at_home():
            rounds = _Rounds(
                self, self._plan(self.mesh.size, request.chunk), checkpoint is not None
            )
            saved = checkpoint.resume(self.settings, self.keys, len(trials)) if checkpoint else []
            is_finished = bool(saved) and saved[0].trials == len(trials)
            measurements = self._with_guesses(rounds, self._with_truths(rounds), is_finished)
            fewest = fewest_trials(self.setup) if request.rtol else 0
            studies = rounds.run(measurements, trials, fewest, saved, checkpoint, progress)
            if request.rtol and studies[0].trials == len(trials):
                check_reached(_relative_error(studies[0]), request.rtol, len(trials), fewest)
            return [
                check_study(study, each.estimator, self.experiment.engine, self.setup)
                for study, each in zip(studies, measurements, strict=True)
            ]

    @property
    def keys(self) -> tuple[str, ...]:
        return () if self.mesh.traced else (describe_key(self.setup.request.key),)

    def _plan(self, devices: int, chunk: int | None) -> Plan:
        def is_large(node: object) -> bool:
            return hasattr(node, "largest_array")  # a user's program, or a statistic

        nodes = filter(is_large, jax.tree.leaves(self.experiment, is_leaf=is_large))
        load = Load(
            samples=max([self.working_samples, *(node.largest_array for node in nodes)]),
            shared=sum(np.size(leaf) for leaf in jax.tree.leaves(self.experiment.engine)),
            solving=sum(each.estimator.solver_memory for each in self.experiment.measurements),
        )
        trials = self.setup.request.trials
        return make_plan(load, trials, devices, self.capacity, chunk, self.mesh.traced)

    def _with_truths(self, rounds: "_Rounds") -> list[Measurement]:
        """If a statistic reads a function's truth, measure that first, with no estimator."""
        measurements, request = self.experiment.measurements, self.setup.request
        if not any(each.steady is None and each.needs_truth for each in measurements):
            return measurements
        enough = max(math.ceil(request.rtol**-2), 1024) if request.rtol else request.trials
        bare = [each._replace(statistic=None, truth_only=True) for each in measurements]
        found = rounds.totals(bare, range(min(enough, request.trials)))
        return [
            each if totals.truth is None else each._replace(steady=totals.truth.mean)
            for each, totals in zip(measurements, found, strict=True)
        ]

    def _with_guesses(
        self, rounds: "_Rounds", measurements: list[Measurement], is_finished: bool
    ) -> list[Measurement]:
        """Warm starts, from a pilot. That needs the host, and trials that are alike."""
        if self.mesh.traced or self.setup.models.varies or self.experiment.engine.is_weighted:
            return measurements
        # NaN is no guess, so a short study runs the same program as a long one.
        guessing = [with_guess(each, np.nan) for each in measurements]
        cold = [new or old for new, old in zip(guessing, measurements, strict=True)]
        if is_finished or not any(guessing):
            return cold
        # Whether a study repays its pilot does not depend on its chunks or number of devices.
        is_long = self.setup.request.trials >= 16 * max(len(PILOT), self._plan(1, None).block)
        return with_warm_starts(cold, rounds.totals) if is_long else cold


class _Rounds(NamedTuple):
    """The host's side of the loop over trials: it adds up the rounds, and decides when to stop."""

    job: Job
    plan: Plan
    resumable: bool

    def totals(self, measurements: list[Measurement], trials: range) -> list[Totals]:
        """For a pilot. With the study's own measurements, nothing more compiles."""
        return reduce(merge, (totals for _, (totals, _) in self._each(measurements, trials)))

    def run(
        self,
        measurements: list[Measurement],
        trials: range,
        fewest: float,
        saved: list[Study],
        checkpoint: Checkpoint | None,
        progress: bool,
    ) -> list[Study]:
        """Go on from the `saved` studies, until the trials are done or, once past the `fewest`,
        precise enough."""
        request, traced = self.job.setup.request, self.job.mesh.traced
        if saved and measurements[0].varying is not None:
            saved = [study._with_scenes() for study in saved]
        done = saved[0].trials if saved else 0
        totals = [study.totals for study in saved]
        kept = [[_kept_rows(study) for study in saved]] if saved and request.keep else []

        def studies() -> list[Study]:
            return [
                self._study(index, measurement, totals[index], [rows[index] for rows in kept], done)
                for index, measurement in enumerate(measurements)
            ]

        def save() -> None:
            if checkpoint and done > (saved[0].trials if saved else 0) and _is_finite(totals):
                checkpoint.update(studies())

        with (
            progress_bar(len(trials), "trials", progress and not traced, initial=done) as bar,
            ExitStack() as at_end,
        ):
            at_end.callback(save)  # after Ctrl-C too
            for stop in stops(len(trials), request.rtol):
                if stop < max(done, min(fewest, len(trials))):
                    continue
                with closing(self._each(measurements, trials[done:stop])) as rounds:
                    for part, (new, rows) in rounds:
                        merged = merge(totals, new) if totals else new
                        joined = [*kept, rows] if request.keep else kept
                        # In one statement, so that Ctrl-C cannot leave them at odds.
                        totals, kept, done = merged, joined, done + len(part)
                        # Reading `totals` here would wait for their merge, which needs a free core.
                        if not traced and not _is_finite(new):
                            return studies()
                        if checkpoint and checkpoint.is_due():
                            save()
                        bar.update(len(part))
                if request.rtol and _relative_error(studies()[0]) <= request.rtol:
                    break
        return studies()

    def _each(
        self, measurements: list[Measurement], trials: range
    ) -> Generator[tuple[range, Batch], None, None]:
        if not trials:
            return
        job = self.job
        experiment = job.experiment._replace(measurements=measurements)
        rounds = run_rounds(
            experiment, trials, self.plan, job.mesh, job.setup.request, self.resumable
        )
        start = time.time()
        try:
            yield from rounds
        finally:
            jax.monitoring.record_event_time_span(ROUNDS_EVENT, start, time.time())

    def _study(
        self, index: int, measurement: Measurement, totals: Totals, rows: list, trials: int
    ) -> Study:
        """From the totals, and the densities and scenes of each round if those were kept."""
        join = jnp.concatenate if self.job.mesh.traced else np.concatenate
        kept = jax.tree.map(lambda *parts: join(parts), *rows) if rows else (None, None)
        totals, (estimates, scenes) = jax.tree.map(jnp.asarray, (totals, kept))
        steady = cast(Array, measurement.steady) if totals.truth is None else totals.truth.mean
        truth = steady if totals.scene is None else steady + totals.scene.mean
        freqs = frequencies(measurement.bins, measurement.estimator.fs)
        truths = None if scenes is None else scenes + steady[None]
        settings = self.job.settings[index]
        return Study(freqs, truth, totals, estimates, trials, self.job.keys, settings, truths)


def _is_finite(totals: list[Totals]) -> bool:
    return all(np.isfinite(each.estimate.mean).all() for each in totals)


def _kept_rows(saved: Study) -> tuple[Array | None, Array | None]:
    scenes = None if saved.truths is None else saved.truths - saved._steady_truth[None]
    return saved.estimates, scenes


def _relative_error(study: Study) -> float:
    statistic = study.statistic
    if statistic is None:
        return relative_error(study.variance, study.variance_stderr, study.trials)
    return relative_error(statistic.mean, statistic.stderr, study.trials)
