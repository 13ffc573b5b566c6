"""Counting how often a detector's scores pass each threshold, so that no score need be kept."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from mcjax._detection.detectors import ALARMS, HITS, NO_EMPTY_SEGMENT, SUPPORT, Detectors
from mcjax._detection.roc import FEWEST_EFFECTIVE, Detection
from mcjax._detection.tilting import Tilt
from mcjax._signals import Signal, as_signal
from mcjax._study.job import run_studies
from mcjax._study.stopping import check_reached, relative_error, stops
from mcjax._study.variants import FullRecord
from mcjax._support.checks import listed, warn
from mcjax.exceptions import ConvergenceWarning

_PILOT = 1024  # trials whose scores place the first thresholds
_MOST_PASSES = 6  # of placing them; each divides a crowded gap about a thousand times

Row = Float[np.ndarray, "thresholds"]
Thresholds = Float[np.ndarray, "detectors levels thresholds"]
Tables = Float[np.ndarray, "2 rates detectors levels columns"]  # two moments of the `Decisions`

# In deviations of a detector's own score on noise: 0.015 apart near its mean, 1.5% apart far from
# it, and one at the mean itself, for a detector whose score on noise is constant.
_DEVIATIONS = np.sinh(np.arange(-818, 1228) * 30 / 2048)
# Tilted scores are spread evenly over the range that matters, where the rate falls steeply.
_EVEN = np.append(np.linspace(-3.5, 3.5, len(_DEVIATIONS) - 1), _DEVIATIONS[-1])
_TINY = float(np.finfo(np.float32).tiny)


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
        scores = pilot.moments(_around(np.zeros((detectors, 1)), 1), range(few))[:, ALARMS, ..., -1]
        thresholds = _around(scores[0], scores[1], evenly=bool(self.tilt))
        if (sums := self.sums(thresholds, range(trials)))[0, ALARMS, ..., -1].any():
            raise ValueError(
                "noise alone passes every threshold: each estimator must give two-sided densities, "
                "with some noise in the band"
            )
        refine = np.vectorize(_refined, signature="(t),(t),(),()->(t)")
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


def _around(means: np.ndarray, variances: Any, evenly: bool = False) -> np.ndarray:
    """Rising thresholds about each detector's score on noise alone, whatever its scale."""
    deviations = np.where(variances > 0, variances**0.5, 1e-3 * np.where(means, abs(means), 1))
    spread = means[..., None] + deviations[..., None] * (_EVEN if evenly else _DEVIATIONS)
    # The last two close in on zero, where sparse solvers tie, so that `_refined` need not.
    return np.sort(np.insert(spread, [0, 0], [-_TINY, 0], axis=-1))


def _refined(thresholds: Row, alarms: Row, trials: int, false_alarm: float) -> Row:
    """The same thresholds or, if many scores fell between two of them, more in that gap.

    That happens when a few huge scores, as from a rare interferer, inflate the deviation.
    `alarms` counts the `trials` of noise alone that passed each threshold.
    """
    low, high, between = thresholds[:-1], thresholds[1:], -np.diff(alarms)
    decisive = (alarms[:-1] > false_alarm * trials) & (alarms[1:] <= false_alarm * trials)
    crowded = between > np.where(decisive, 4 + alarms[1:] / 4, 16 + 0.03 * trials)
    rounding = 4 * float(jnp.finfo(jnp.result_type(float)).eps) * abs(high)
    crowded &= high - low > np.maximum(rounding, _TINY)
    # A threshold with no score on either side of it tells nothing, and can move.
    spare = np.pad((between[:-1] == 0) & (between[1:] == 0), 1)
    spare &= (thresholds != 0) & (thresholds != -_TINY)
    if not crowded.any() or not spare.any():
        return thresholds
    shares = np.array_split(np.flatnonzero(spare), crowded.sum())
    # No gap spans zero, and one may span many decades, so each is divided geometrically.
    gaps = zip(np.where(low == 0, _TINY, low)[crowded], high[crowded], shares, strict=True)
    new = [np.geomspace(start, stop, len(share) + 2)[1:-1] for start, stop, share in gaps]
    return np.sort(np.concatenate([thresholds[~spare], *new]))
