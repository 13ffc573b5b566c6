"""Preparing a study, and taking it through its pilots and its trials."""

import json
import math
import operator
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from mcjax._study.checkpoint import Checkpoint
from mcjax._study.checks import check_study
from mcjax._study.experiment import Experiment, first_of_each
from mcjax._study.keys import describe_key
from mcjax._study.measurement import Measurement
from mcjax._study.mesh import DeviceMesh, uncommitted
from mcjax._study.pilot import PILOT, with_guess, with_warm_starts
from mcjax._study.plan import Load, Plan, make_plan
from mcjax._study.rare_events import fewest_trials
from mcjax._study.request import Method, Request, is_estimator
from mcjax._study.rounds import Rounds, study_error
from mcjax._study.settings import settings_of, users_code
from mcjax._study.setup import Setup
from mcjax._study.stopping import check_reached
from mcjax._study.study import Study
from mcjax._support.batching import BYTES_PER_SAMPLE
from mcjax._support.checks import is_traced
from mcjax._support.compiler import FULL, MODERATE, Call
from mcjax._support.devices import Capacity, fits_in_memory
from mcjax._support.threads import compile_together
from mcjax._support.xla import inside_jit

_LONG = 2**32  # work that takes a core about 20 seconds, and so repays the fullest optimising
AHEAD = 6  # jobs that are compiled together. Each holds its tables until it has run.


def prepare(request: Request, methods: Sequence[Method]) -> "Job":
    """Check a study, and build all that it will run. Each method gives one `Study`."""
    mesh = DeviceMesh.of(request.devices, is_traced((request, methods)) or inside_jit())
    sources = _sources(methods)
    with mesh.at_home():
        request, methods = uncommitted((request, methods))
        setup = Setup(request.checked(), mesh.traced)
        measurements = [setup.measurement(method) for method in methods]
        capacity = mesh.capacity()
        is_fused = capacity.is_hopper and setup.can_fuse(measurements)
        samples = setup.working_samples(is_fused)
        _check_memory(setup, measurements, samples, capacity)
        engine = setup.engine(first_of_each(measurements, sources), is_fused)
        experiment = Experiment(setup.key, engine, measurements, sources, code=())
        # A function may close over what vmap or grad is tracing.
        if mesh.traced or is_traced(experiment):
            if request.rtol:
                raise ValueError("under jit, vmap or grad a study cannot stop early: drop rtol")
            mesh = DeviceMesh.of(request.devices, traced=True)
            return Job(setup, experiment, mesh, capacity, samples, [None] * len(methods))

        codes = [users_code(setup, each.estimator) for each in measurements]
        experiment = experiment._replace(code=tuple(str(code) for code in codes if code))
        settings: list[str | None] = [
            json.dumps(settings_of(setup, method, measurement) | code)
            for method, measurement, code in zip(methods, measurements, codes, strict=True)
        ]
        return Job(setup, experiment, mesh, capacity, samples, settings)


def compile_ahead(jobs: Sequence["Job"], checkpoint: Checkpoint | None) -> None:
    """Compile jobs of one mesh on every core, unless the checkpoint may hold their results."""
    if checkpoint is None or not checkpoint.has_more:
        with jobs[0].mesh.at_home():
            compile_together(call for job in jobs for call in job.calls(checkpoint))


def _sources(methods: Sequence[Method]) -> tuple[int, ...]:
    """Solvers with one delay solve the same covariances. An estimator reads the samples itself."""
    numbers: dict[object, int] = {}
    readers = (id(each) if is_estimator(each.solver) else id(each.delay) for each in methods)
    return tuple(numbers.setdefault(reader, len(numbers)) for reader in readers)


def _check_memory(
    setup: Setup, measurements: list[Measurement], samples: int, capacity: Capacity
) -> None:
    request = setup.request
    held = min(request.chunk or 1, request.trials) * samples + setup.board.period**2
    size = BYTES_PER_SAMPLE * held
    if request.keep:
        rows = 2 * request.trials if setup.known.varies else request.trials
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
            rounds = self._rounds(checkpoint)
            saved = checkpoint.resume(self.settings, self.keys, len(trials)) if checkpoint else []
            is_finished = bool(saved) and saved[0].trials == len(trials)
            measurements = self._with_guesses(rounds, self._with_truths(rounds), is_finished)
            fewest = fewest_trials(self.setup) if request.rtol else 0
            studies = rounds.run(measurements, trials, fewest, saved, checkpoint, progress)
            if request.rtol and studies[0].trials == len(trials):
                check_reached(study_error(studies[0]), request.rtol, len(trials), fewest)
            return [
                check_study(study, each.estimator, self.experiment.engine, self.setup)
                for study, each in zip(studies, measurements, strict=True)
            ]

    def calls(self, checkpoint: Checkpoint | None) -> Iterator[Call]:
        """The programs that it will run, as far as they can be known and compiled beforehand."""
        measurements = self.experiment.measurements
        if self._is_staged and not any(each.awaits_truth for each in measurements):
            yield from self._rounds(checkpoint).stages(self._cold(measurements)).calls()

    @property
    def keys(self) -> tuple[str, ...]:
        return () if self.mesh.traced else (describe_key(self.setup.request.key),)

    @property
    def _is_staged(self) -> bool:
        return self.capacity.is_cpu and self.mesh.size == 1 and not self.mesh.traced

    @property
    def _load(self) -> Load:
        def is_large(node: object) -> bool:
            return hasattr(node, "largest_array")  # a user's program, or a statistic

        experiment = self.experiment
        # A statistic that has a program of its own must not change the one that draws.
        parts = (experiment.engine, experiment.readers) if self._is_staged else experiment
        nodes = filter(is_large, jax.tree.leaves(parts, is_leaf=is_large))
        return Load(
            samples=max([self.working_samples, *(node.largest_array for node in nodes)]),
            shared=sum(np.size(leaf) for leaf in jax.tree.leaves(experiment.engine)),
            solving=sum(each.estimator.solver_memory for each in experiment.measurements),
        )

    def _plan(self, devices: int, chunk: int | None) -> Plan:
        trials = self.setup.request.trials
        return make_plan(self._load, trials, devices, self.capacity, chunk, self.mesh.traced)

    def _rounds(self, checkpoint: Checkpoint | None) -> Rounds:
        request, mesh = self.setup.request, self.mesh
        is_short = request.trials * self._load.work < _LONG
        # A checkpoint resumes to the last bit only if every run is compiled with the same effort.
        effort = MODERATE if is_short and checkpoint is None else FULL
        running = mesh, self._plan(mesh.size, request.chunk), self._is_staged, effort
        return Rounds(request, self.experiment, *running, self.keys, self.settings)

    def _with_truths(self, rounds: Rounds) -> list[Measurement]:
        """If a statistic reads a function's truth, measure that first, with no estimator."""
        measurements, request = self.experiment.measurements, self.setup.request
        if not any(each.awaits_truth for each in measurements):
            return measurements
        enough = max(math.ceil(request.rtol**-2), 1024) if request.rtol else request.trials
        bare = [each._replace(statistic=None, truth_only=True) for each in measurements]
        found = rounds.totals(bare, range(min(enough, request.trials)))
        return [
            each if totals.truth is None else each._replace(steady=totals.truth.mean)
            for each, totals in zip(measurements, found, strict=True)
        ]

    @property
    def _can_guess(self) -> bool:
        """A pilot needs the host, and trials that are alike."""
        is_weighted = self.experiment.engine.is_weighted
        return not (self.mesh.traced or self.setup.known.varies or is_weighted)

    def _cold(self, measurements: list[Measurement]) -> list[Measurement]:
        """NaN is no guess, so a short study runs the same program as a long one."""
        if not self._can_guess:
            return measurements
        return [with_guess(each, np.nan) or each for each in measurements]

    def _with_guesses(
        self, rounds: Rounds, measurements: list[Measurement], is_finished: bool
    ) -> list[Measurement]:
        """Warm starts, from a pilot."""
        cold = self._cold(measurements)
        if is_finished or all(map(operator.is_, cold, measurements)):
            return cold
        # Whether a study repays its pilot does not depend on its chunks or number of devices.
        is_long = self.setup.request.trials >= 16 * max(len(PILOT), self._plan(1, None).block)
        return with_warm_starts(cold, rounds.totals) if is_long else cold
