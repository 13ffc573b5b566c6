"""Running a detection study's trials, and counting what passes each threshold."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from mcjax._montecarlo.band import NO_EMPTY_SEGMENT
from mcjax._montecarlo.detectors import ALARMS, HITS, SUPPORT, Detectors
from mcjax._montecarlo.job import run_studies
from mcjax._montecarlo.roc import FEWEST_EFFECTIVE, Detection
from mcjax._montecarlo.stopping import check_reached, relative_error, stops
from mcjax._montecarlo.thresholds import around, refined
from mcjax._montecarlo.tilting import Tilt
from mcjax._montecarlo.variants import FullRecord
from mcjax._support.checks import listed, warn
from mcjax.exceptions import ConvergenceWarning
from mcjax.signals import Signal, as_signal

_PILOT = 1024  # trials whose scores place the first thresholds
_MOST_PASSES = 6  # of placing them; each divides a crowded gap about a thousand times

Thresholds = Float[np.ndarray, "detectors levels thresholds"]
Tables = Float[np.ndarray, "2 rates detectors levels columns"]  # two moments of the `Decisions`


class Series(NamedTuple):
    """A series of trials at each level. One counts the false alarms, and another the detections."""

    groups: list[Detectors]
    noise: Signal
    levels: Float[np.ndarray, "levels"]
    key: PRNGKeyArray
    trials: int  # at most
    bar: Any
    tilt: Tilt | None = None

    def _level(self, level: float, thresholds: np.ndarray, span: range) -> list[Any]:
        """Every level, and any thresholds, run the same program."""
        studies, rows = [], iter(thresholds)
        for request, decide, whole in self.groups:
            scene = level * as_signal(request.signal) + self.noise
            scene = FullRecord(scene.real, scene, request.length) if whole else scene
            methods = [
                method._replace(statistic=Partial(decide.func, *decide.args, next(rows)))
                for method in request.methods
            ]
            request = request._replace(key=self.key, signal=scene, methods=methods, tilt=self.tilt)
            studies += run_studies(request._replace(trials=self.trials, span=span))
        self.bar.update(len(span))
        return [(s.statistic.mean, s.statistic.second) for s in jax.device_get(studies)]

    def moments(self, thresholds: Thresholds, span: range) -> Tables:
        """The means and the variances, over the trials in `span`."""
        each = np.broadcast_arrays(thresholds, self.levels[:, None])[0].swapaxes(0, 1)
        found = [self._level(*pair, span) for pair in zip(self.levels, each, strict=True)]
        return np.array(found, float).transpose(2, 3, 1, 0, 4)

    def sums(self, thresholds: Thresholds, span: range) -> Tables:
        """The sums, and the sums of squares, at each threshold."""
        means, variances = self.moments(thresholds, span)[..., :-1]
        if np.isnan(means).any():
            raise ValueError(NO_EMPTY_SEGMENT)
        sums = len(span) * np.array([means, variances + means**2])
        return sums if self.tilt or len(means) > 1 else np.rint(sums)  # plain counts are whole

    def place(self, detectors: int, false_alarm: float, trials: int) -> tuple[Thresholds, Tables]:
        """Thresholds that resolve the false alarms of the first `trials`, and their sums."""
        pilot = self._replace(tilt=self.tilt and self.tilt._replace(weighted=False))
        self.bar.total += len(self.levels) * (few := min(trials, _PILOT))
        scores = pilot.moments(around(np.zeros((detectors, 1)), 1), range(few))[:, ALARMS, ..., -1]
        thresholds = around(scores[0], scores[1], evenly=bool(self.tilt))
        if (sums := self.sums(thresholds, range(trials)))[0, ALARMS, ..., -1].any():
            raise ValueError(
                "noise alone passes every threshold: each estimator must give two-sided densities, "
                "with some noise in the band"
            )
        refine = np.vectorize(refined, signature="(t),(t),(),()->(t)")
        for _ in range(_MOST_PASSES - 1):
            finer = refine(thresholds, sums[0, ALARMS], trials, false_alarm)
            if np.array_equal(finer, thresholds):
                break
            self.bar.total += len(self.levels) * trials
            thresholds, sums = finer, self.sums(finer, range(trials))
        return thresholds, sums


def count(
    names: tuple[str, ...],
    absent: Series,
    present: Series,
    false_alarm: float,
    fewest: int,
    rtol: float | None,
) -> Detection:
    """Run both series, with at least the `fewest` trials for the false alarms."""
    ends, done, wanted = stops(present.trials, rtol), 0, 0.0
    thresholds, alarms = absent.place(len(names), false_alarm, quiet := max(ends[0], fewest))
    hits: Any = 0
    for end in ends:
        if end < min(wanted, present.trials):
            continue
        if end > quiet:
            alarms, quiet = alarms + absent.sums(thresholds, range(quiet, end)), end
        hits, done = hits + present.sums(thresholds, range(done, end)), end
        per_segment = hits.shape[1] > 1
        passed = alarms[0, ALARMS] if per_segment else alarms[0, ALARMS, :, 0]
        counts = passed, quiet, hits[0, HITS], done, thresholds
        more = hits[0, SUPPORT] if per_segment else None, (alarms[1, ALARMS], hits[1, HITS])
        result = Detection(names, present.levels, false_alarm, *counts, *more, bool(absent.tilt))
        table = result.table
        rates = table["detection"]
        stderrs = np.maximum(table["upper"] - rates, rates - table["lower"]) / 1.96
        if not rtol or (error := relative_error(rates, stderrs, done)) <= rtol:
            break
        wanted = done * min(0.9 * (error / rtol) ** 2, 4)  # each stop costs a call at every level
    if rtol:
        check_reached(error, rtol, done)
    if absent.tilt and (doubtful := table["effective_samples"] < FEWEST_EFFECTIVE).any():
        warn(
            ConvergenceWarning,
            f"the false-alarm rate of {listed(np.unique(table['detector'][doubtful]))} rests on a "
            "few heavy weights, so neither it nor its error can be trusted: raise trials or length",
        )
    return result
