"""Running a detection study's trials, and counting what passes each threshold."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from mcjax._montecarlo.band import NO_EMPTY_SEGMENT
from mcjax._montecarlo.detectors import Detectors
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
# Over some trials, the sums of the `Decisions`, and then of their squares
Sums = Float[np.ndarray, "2 rates detectors levels thresholds+1"]


class Series(NamedTuple):
    """The trials in which false alarms are counted, or the others, for the detections."""

    groups: list[Detectors]
    noise: Signal
    levels: Float[np.ndarray, "levels"]
    key: PRNGKeyArray
    trials: int  # at most
    bar: Any
    tilt: Tilt | None = None

    def sums(self, thresholds: Thresholds, span: range) -> Sums:
        each = np.broadcast_arrays(thresholds, self.levels[:, None])[0].swapaxes(0, 1)
        found = [self._moments(*pair, span) for pair in zip(self.levels, each, strict=True)]
        mean, second = np.array(found, float).transpose(2, 3, 1, 0, 4)
        if np.isnan(mean[..., :-1]).any():
            raise ValueError(NO_EMPTY_SEGMENT)
        if len(mean) == 1 and not self.tilt:  # plain counts, which are whole numbers
            mean[..., :-1] = np.rint(len(span) * mean[..., :-1]) / len(span)
        return len(span) * np.array([mean, second + mean**2])

    def _moments(self, level: float, thresholds: np.ndarray, span: range) -> list[Any]:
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

    def place(self, detectors: int, false_alarm: float, trials: int) -> tuple[Thresholds, Sums]:
        """Thresholds that resolve the false alarms of the first `trials`, and their sums."""
        pilot = self._replace(tilt=self.tilt and self.tilt._replace(weighted=False))
        self.bar.total += len(self.levels) * (few := min(trials, _PILOT))
        found = pilot.sums(np.tile(around(0, 1), (detectors, 1, 1)), range(few))
        means, squares = found[:, -1, ..., -1] / few
        variances = np.maximum(squares - means**2, 0)
        thresholds = np.vectorize(around, signature="(),(),()->(t)")(
            means, variances, bool(self.tilt)
        )
        if (sums := self.sums(thresholds, range(trials)))[0, -1, ..., -2].any():
            raise ValueError(
                "noise alone passes every threshold: each estimator must give two-sided densities, "
                "with some noise in the band"
            )
        refine = np.vectorize(refined, signature="(t),(t),(),()->(t)")
        for _ in range(_MOST_PASSES - 1):
            finer = refine(thresholds, sums[0, -1, ..., :-1], trials, false_alarm)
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
        (passed, passed_squares), (found, found_squares) = alarms[:, -1, ..., :-1], hits[..., :-1]
        per_segment = len(found) > 1
        result = Detection(
            names, present.levels, false_alarm, passed if per_segment else passed[:, 0], quiet,
            found[0], done, thresholds, found[1] if per_segment else None,
            (passed_squares, found_squares[0]) if per_segment or absent.tilt else None,
            bool(absent.tilt),
        )  # fmt: skip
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
