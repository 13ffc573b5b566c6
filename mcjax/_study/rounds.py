"""The host's side of the loop over trials: it adds up the rounds, and decides when to stop."""

import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcjax._estimate.spectrum import frequencies
from mcjax._study.checkpoint import Checkpoint
from mcjax._study.experiment import Batch, Experiment
from mcjax._study.kernel import run_whole
from mcjax._study.measurement import Measurement
from mcjax._study.mesh import DeviceMesh
from mcjax._study.plan import Plan
from mcjax._study.request import Request
from mcjax._study.running_moments import Totals, merge
from mcjax._study.stages import Stages
from mcjax._study.stopping import relative_error, stops
from mcjax._study.study import Study
from mcjax._support.display import progress_bar

ROUNDS_EVENT = "/mcjax/study/rounds"  # tells `jax.monitoring` when trials ran, after their set-up


class Rounds(NamedTuple):
    """Runs an experiment's trials, with whichever measurements it is given."""

    request: Request
    experiment: Experiment
    mesh: DeviceMesh
    plan: Plan
    is_staged: bool  # whether it runs as several programs
    effort: int  # with which they are compiled
    keys: tuple[str, ...]
    settings: list[str | None]

    def stages(self, measurements: list[Measurement]) -> Stages:
        experiment = self.mesh.send(self.experiment._replace(measurements=measurements))
        return Stages(experiment, self.plan, self.request.keep, self.effort)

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
        request, traced = self.request, self.mesh.traced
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
                        if not traced and not _is_finite(new):
                            return studies()
                        if checkpoint and checkpoint.is_due():
                            save()
                        bar.update(len(part))
                if request.rtol and study_error(studies()[0]) <= request.rtol:
                    break
        return studies()

    def _each(
        self, measurements: list[Measurement], trials: range
    ) -> Generator[tuple[range, Batch], None, None]:
        if not trials:
            return
        rounds = run_rounds(self, measurements, trials)
        start = time.time()
        try:
            yield from rounds
        finally:
            jax.monitoring.record_event_time_span(ROUNDS_EVENT, start, time.time())

    def _study(
        self, index: int, measurement: Measurement, totals: Totals, rows: list, trials: int
    ) -> Study:
        """From the totals, and the densities and scenes of each round if those were kept."""
        xp = jnp if self.mesh.traced else np
        kept = jax.tree.map(lambda *parts: xp.concatenate(parts), *rows) if rows else (None, None)
        estimates, scenes = kept
        steady = xp.asarray(measurement.steady if totals.truth is None else totals.truth.mean)
        truth = steady if totals.scene is None else steady + xp.asarray(totals.scene.mean)
        freqs = frequencies(measurement.bins, measurement.fs)
        truths = None if scenes is None else scenes + steady[None]
        settings = self.settings[index]
        study = Study(freqs, truth, totals, estimates, trials, self.keys, settings, truths)
        return study if self.mesh.traced else jax.device_put(study)


def run_rounds(
    rounds: Rounds, measurements: list[Measurement], trials: range
) -> Iterator[tuple[range, Batch]]:
    """Compile, and then give each round's trials and results as they are asked for."""
    request = rounds.request
    if rounds.is_staged:
        return rounds.stages(measurements).run(trials, every_core=request.devices is None)
    experiment = rounds.experiment._replace(measurements=measurements)
    return run_whole(experiment, trials, rounds.plan, rounds.mesh, request.keep, rounds.effort)


def _is_finite(totals: list[Totals]) -> bool:
    return all(np.isfinite(each.estimate.mean).all() for each in totals)


def _kept_rows(saved: Study) -> tuple[Array | None, Array | None]:
    scenes = None if saved.truths is None else saved.truths - saved._steady_truth[None]
    return saved.estimates, scenes


def study_error(study: Study) -> float:
    statistic = study.statistic
    if statistic is None:
        return relative_error(study.variance, study.variance_stderr, study.trials)
    return relative_error(statistic.mean, statistic.stderr, study.trials)
