"""Counting how often a detector's scores pass each threshold, so that no score need be kept."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from mcjax._detection.band import NO_EMPTY_SEGMENT
from mcjax._detection.detectors import ALARMS, HITS, SUPPORT
from mcjax._detection.roc import FEWEST_EFFECTIVE, Detection
from mcjax._detection.thresholds import around, refined
from mcjax._study.stopping import check_reached, relative_error, stops
from mcjax._study.storage import Header, Run
from mcjax._study.study import Study
from mcjax._support.messages import listed, warn
from mcjax.exceptions import ConvergenceWarning

ENERGY_DETECTOR = "full rate"
_PILOT = 1024  # trials whose scores place the first thresholds
_MOST_PASSES = 6  # of placing them; each divides a crowded gap about a thousand times

Thresholds = Float[np.ndarray, "detectors levels thresholds"]
Tables = Float[np.ndarray, "2 rates detectors levels columns"]  # two moments of the `Decisions`
# From a level, each detector's thresholds, some trials and whether they are a pilot's, to a study
# for each detector
Studies = Callable[[float, np.ndarray, range, bool], list[Study]]


class Series(NamedTuple):
    """A series of trials at each level. One counts the false alarms, and another the detections."""

    studies: Studies
    levels: Sequence[float]
    is_tilted: bool = False

    def moments(self, thresholds: Thresholds, trials: range, pilot: bool = False) -> Tables:
        """The means and the variances, over these trials."""
        shape = len(thresholds), len(self.levels), thresholds.shape[-1]
        rows = np.broadcast_to(thresholds, shape).swapaxes(0, 1)
        found = []
        for level, own in zip(self.levels, rows, strict=True):
            studies = jax.device_get(self.studies(level, own, trials, pilot))
            found.append([(study.statistic.mean, study.statistic.second) for study in studies])
        return np.array(found, float).transpose(2, 3, 1, 0, 4)

    def sums(self, thresholds: Thresholds, trials: range) -> Tables:
        """The sums, and the sums of squares, at each threshold."""
        means, variances = self.moments(thresholds, trials)[..., :-1]
        if np.isnan(means).any():
            raise ValueError(NO_EMPTY_SEGMENT)
        sums = len(trials) * np.array([means, variances + means**2])
        return sums if self.is_tilted or len(means) > 1 else np.rint(sums)  # plain counts are whole

    def place(self, detectors: int, false_alarm: float, trials: int) -> tuple[Thresholds, Tables]:
        """Thresholds that resolve the false alarms of the first `trials`, and their sums."""
        blind = around(np.zeros((detectors, 1)), 1)
        means, variances = self.moments(blind, range(min(trials, _PILOT)), True)[:, ALARMS, ..., -1]
        thresholds = around(means, variances, evenly=self.is_tilted)
        sums = self.sums(thresholds, range(trials))
        if sums[0, ALARMS, ..., -1].any():
            raise ValueError(
                "noise alone passes every threshold: each estimator must give two-sided densities, "
                "with some noise in the band"
            )
        refine = np.vectorize(refined, signature="(t),(t),(),()->(t)")
        for _ in range(_MOST_PASSES - 1):
            finer = refine(thresholds, sums[0, ALARMS], trials, false_alarm)
            if np.array_equal(finer, thresholds):
                break
            thresholds = finer
            sums = self.sums(thresholds, range(trials))
        return thresholds, sums


def count(
    settings: Header, labels: Header, absent: Studies, present: Studies, fewest: int
) -> Detection:
    """Run both series, with at least the `fewest` trials for the false alarms."""
    names = (*labels["solvers"], ENERGY_DETECTOR)
    levels, rtol, false_alarm = settings["levels"], settings["rtol"], settings["false_alarm"]
    per_segment = settings["segments"] is not None
    noise = Series(absent, levels if per_segment else [0.0], labels["weighted"])
    signal = Series(present, levels)
    ends = stops(settings["trials"], rtol)
    quiet = max(ends[0], fewest)
    thresholds, alarms = noise.place(len(names), false_alarm, quiet)
    hits = np.zeros(())
    done = wanted = 0
    for end in ends:
        if end < min(wanted, ends[-1]):
            continue
        if end > quiet:
            alarms = alarms + noise.sums(thresholds, range(quiet, end))
            quiet = end
        hits = hits + signal.sums(thresholds, range(done, end))
        done = end
        result = Detection(
            names, np.array(levels), false_alarm,
            alarms=alarms[0, ALARMS] if per_segment else alarms[0, ALARMS, :, 0],
            quiet_trials=quiet, hits=hits[0, HITS], trials=done, thresholds=thresholds,
            supports=hits[0, SUPPORT] if per_segment else None,
            squares=(alarms[1, ALARMS], hits[1, HITS]), weighted=noise.is_tilted,
        )  # fmt: skip
        error = _relative_error(result)
        if not rtol or error <= rtol:
            break
        wanted = done * min(0.9 * (error / rtol) ** 2, 4)  # each stop costs a call at every level
    if rtol:
        check_reached(error, rtol, done)
    if noise.is_tilted:
        _check_weights(result)
    return result


def _relative_error(result: Detection) -> float:
    table = result.table
    rates = table["detection"]
    stderrs = np.maximum(table["upper"] - rates, rates - table["lower"]) / 1.96
    return relative_error(rates, stderrs, result.trials)


def _check_weights(result: Detection) -> None:
    table = result.table
    doubtful = np.unique(table["detector"][table["effective_samples"] < FEWEST_EFFECTIVE])
    if doubtful.size:
        warn(
            ConvergenceWarning,
            f"the false-alarm rate of {listed(doubtful)} rests on a few heavy weights, so neither "
            "it nor its error can be trusted: raise trials or length",
        )


def detection_of(run: Run) -> Detection:
    """Count again from a checkpoint, whose studies are in the order in which `count` asks."""
    detectors = len(run.labels["solvers"]) + 1
    unfinished = ValueError("this detection is not finished: repeat its call to resume it")
    saved = iter(run.studies)

    def studies(level: float, thresholds: np.ndarray, trials: range, pilot: bool) -> list[Study]:
        found = list(itertools.islice(saved, detectors))
        if len(found) < detectors or found[-1].trials < len(trials):
            raise unfinished
        return found

    # The first study after the pilot's shows how many trials the false alarms took.
    pilots = detectors * (1 if run.settings["segments"] is None else len(run.settings["levels"]))
    if len(run.studies) <= pilots:
        raise unfinished
    return count(run.settings, run.labels, studies, studies, run.studies[pilots].trials)
