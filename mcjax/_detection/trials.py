"""Running the studies of a detection, for one level and one power of the noise at a time."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from mcjax._detection.counting import Condition
from mcjax._detection.detectors import Detectors
from mcjax._detection.tilting import Tilt, tilted
from mcjax._signals import Signal
from mcjax._study.checkpoint import Checkpoint
from mcjax._study.job import AHEAD, Job, compile_ahead
from mcjax._study.study import Study


@dataclass
class Trials:
    """Runs the studies of one series. Every level, and any thresholds, share their programs."""

    groups: list[Detectors]
    noise: Signal
    key: PRNGKeyArray
    most: int  # trials at each level
    rare: float | None  # the false-alarm rate, if importance sampling is to reach it
    checkpoint: Checkpoint | None
    bar: Any

    def __call__(
        self, condition: Condition, thresholds: np.ndarray, trials: range, pilot: bool
    ) -> list[Study]:
        """A pilot leaves any weights out, to see where the scores that are drawn lie."""
        rows = iter(thresholds)

        def job_of(group: Detectors) -> Job:
            scene = scene_in(condition, group.request.signal, self.noise)
            request = group.request._replace(key=self.key, signal=scene, trials=self.most)
            job = group.job(request, rows)
            if self.rare is None:
                return job
            return tilted(job, Tilt(group.scores, self.rare), weighted=not pilot)

        studies, waiting = [], map(job_of, self.groups)
        while jobs := list(itertools.islice(waiting, AHEAD)):
            compile_ahead(jobs, self.checkpoint)
            studies += [study for job in jobs for study in job.run(trials, self.checkpoint)]
        # Placing the thresholds takes trials that the total left out.
        self.bar.total = max(
            self.bar.total + (len(trials) if pilot else 0), self.bar.n + len(trials)
        )
        self.bar.update(len(trials))
        return studies


def scene_in(condition: Condition, signal: Signal, noise: Signal) -> Signal:
    return condition.level * signal + (noise if condition.noise == 1 else condition.noise * noise)
