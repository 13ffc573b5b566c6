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
from mcjax._study.variants import size_columns
from mcjax._support.messages import listed, warn
from mcjax.exceptions import ConvergenceWarning

ENERGY_DETECTOR = "full rate"
_PILOT = 1024  # trials whose scores place the first thresholds
_MOST_PASSES = 6  # of placing them; each divides a crowded gap about a thousand times

Thresholds = Float[np.ndarray, "detectors levels thresholds"]
Tables = Float[np.ndarray, "2 rates detectors levels columns"]  # two moments of a `Detector`


class Condition(NamedTuple):
    """The factors on the powers of the signal and of the noise."""

    level: float
    noise: float


# From a condition, each detector's thresholds, some trials and whether they are a pilot's, to a
# study for each detector
Studies = Callable[[Condition, np.ndarray, range, bool], list[Study]]


class Series(NamedTuple):
    """A series of trials at each level. One counts the false alarms, and another the detections."""

    studies: Studies
    levels: Sequence[float]
    noise: float
    is_tilted: bool = False

    def moments(self, thresholds: Thresholds, trials: range, pilot: bool = False) -> Tables:
        """The means and the variances, over these trials."""
        shape = len(thresholds), len(self.levels), thresholds.shape[-1]
        rows = np.broadcast_to(thresholds, shape).swapaxes(0, 1)
        found = []
        for level, own in zip(self.levels, rows, strict=True):
            studies = jax.device_get(self.studies(Condition(level, self.noise), own, trials, pilot))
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
    levels, rtol, false_alarm = settings["levels"], settings["rtol"], settings["false_alarm"]
    per_segment = settings["segments"] is not None
    powers = noise_powers(settings["noise_uncertainty"])
    noise = Series(absent, levels if per_segment else [0.0], max(powers), labels["weighted"])
    signals = [Series(present, levels, power) for power in powers]
    ends = stops(settings["trials"], rtol)
    quiet = max(ends[0], fewest)
    thresholds, alarms = noise.place(max(labels["sources"]) + 1, false_alarm, quiet)
    hits = np.zeros(())
    done = wanted = 0
    for end in ends:
        if end < min(wanted, ends[-1]):
            continue
        if end > quiet:
            alarms = alarms + noise.sums(thresholds, range(quiet, end))
            quiet = end
        hits = hits + np.array([each.sums(thresholds, range(done, end)) for each in signals])
        done = end
        result = _result(settings, labels, thresholds, (alarms, quiet), (_worst(hits), done))
        error = _relative_error(result)
        if not rtol or error <= rtol:
            break
        wanted = done * min(0.9 * (error / rtol) ** 2, 4)  # each stop costs a call at every level
    if rtol:
        check_reached(error, rtol, done)
    if noise.is_tilted:
        _check_weights(result)
    return result


def noise_powers(uncertainty: float) -> list[float]:
    """The factors on the noise at the ends of an `uncertainty` in decibels."""
    return sorted({10 ** (-uncertainty / 10), 10 ** (uncertainty / 10)})


def _worst(hits: Float[np.ndarray, "powers 2 rates detectors levels columns"]) -> Tables:
    """Each rate at the power of the noise that makes it the lowest."""
    return np.take_along_axis(hits, hits[:, :1].argmin(0, keepdims=True), 0)[0]


def _result(
    settings: Header,
    labels: Header,
    thresholds: Thresholds,
    absent: tuple[Tables, int],
    present: tuple[Tables, int],
) -> Detection:
    """From each series' sums and trials. Patterns may share one full-rate detector."""
    sources, per_segment = labels["sources"], settings["segments"] is not None
    alarms, hits = absent[0][:, ALARMS, sources], present[0][:, :, sources]
    samplers = zip(labels["patterns"], labels["sizes"], strict=True)
    rows = itertools.product(settings["lengths"], samplers, (*labels["solvers"], ENERGY_DETECTOR))
    lengths, patterns, sizes, names = zip(
        *((length, *sampler, name) for length, sampler, name in rows), strict=True
    )
    return Detection(
        names, np.array(settings["levels"]), settings["false_alarm"],
        alarms=alarms[0] if per_segment else alarms[0, :, 0], quiet_trials=absent[1],
        hits=hits[0, HITS], trials=present[1], thresholds=thresholds[sources],
        supports=hits[0, SUPPORT] if per_segment else None,
        squares=(alarms[1], hits[1, HITS]), weighted=labels["weighted"],
        samplers={"length": np.array(lengths), "pattern": np.array(patterns)} | size_columns(sizes),
        floor=settings["floor"], noise_uncertainty=settings["noise_uncertainty"],
        is_snr=labels["is_snr"],
    )  # fmt: skip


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
    detectors = max(run.labels["sources"]) + 1
    unfinished = ValueError("this detection is not finished: repeat its call to resume it")
    saved = iter(run.studies)

    def studies(_: Condition, thresholds: np.ndarray, trials: range, pilot: bool) -> list[Study]:
        found = list(itertools.islice(saved, detectors))
        if len(found) < detectors or found[-1].trials < len(trials):
            raise unfinished
        return found

    # The first study after the pilot's shows how many trials the false alarms took.
    pilots = detectors * (1 if run.settings["segments"] is None else len(run.settings["levels"]))
    if len(run.studies) <= pilots:
        raise unfinished
    return count(run.settings, run.labels, studies, studies, run.studies[pilots].trials)
