"""From counts of detections to rates, with their intervals."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import betaincinv

from mcjax import plot as drawing
from mcjax._support.display import Summarized

Columns = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Detection(Summarized):
    """How often each detector found the signal, and mistook noise for it, from `detection`.

    It counts the trials that passed each of a rising series of thresholds. `table` and `roc` give
    them as rates, in dicts of columns that `pandas.DataFrame` takes as they are. Both have
    `detector`, `level`, `false_alarm`, `detection`, and `lower` and `upper`, its 95% interval.

    Attributes:
        detectors: Their names: one for each solver, and then "full rate".
        levels: The factors on the signal's power.
        false_alarm: The rate that was asked for. The column of that name has the rate reached.
    """

    detectors: tuple[str, ...]
    levels: Float[np.ndarray, "levels"]
    false_alarm: float
    alarms: Float[np.ndarray, "detectors thresholds"]
    quiet_trials: int
    hits: Float[np.ndarray, "detectors levels thresholds"]
    trials: int

    @property
    def table(self) -> Columns:
        """Each detector at each level, at the highest false-alarm rate within the one asked for."""
        allowed = self.alarms <= self.false_alarm * self.quiet_trials + 1e-9
        return self._rows([np.flatnonzero(row)[:1] for row in allowed])

    @property
    def roc(self) -> Columns:
        """Each detector at each level, at every false-alarm rate that the trials reached."""
        return self._rows([np.unique(row, return_index=True)[1] for row in self.alarms])

    def _rows(self, thresholds: list[np.ndarray]) -> Columns:
        parts = []
        for name, alarms, hits, at in zip(
            self.detectors, self.alarms, self.hits, thresholds, strict=True
        ):
            rates, found = alarms / self.quiet_trials, hits / self.trials
            # The threshold is itself an estimate. The change in detections between its two limits
            # adds in quadrature to their own binomial error.
            least, most = binomial_interval(alarms, self.quiet_trials)
            strict = np.minimum(np.searchsorted(-most, -rates[at]), len(rates) - 1)
            # Where a detector ties, as MUSIC does at zero, the next threshold passes everything.
            lax = np.searchsorted(-least, -rates[at])
            low, high = binomial_interval(hits[:, at], self.trials)
            rate = found[:, at]
            columns = {
                "detector": name,
                "level": self.levels[:, None],
                "false_alarm": rates[at],
                "detection": rate,
                "lower": np.maximum(rate - np.hypot(rate - low, rate - found[:, strict]), 0),
                "upper": np.minimum(rate + np.hypot(high - rate, found[:, lax] - rate), 1),
            }
            parts.append({k: np.broadcast_to(v, rate.shape).ravel() for k, v in columns.items()})  # type: ignore[call-overload]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def plot(self, ax: "drawing.Axes | None" = None, **options: Any) -> drawing.Axes:
        """Draw detection against level, or a ROC; `mcjax.plot.detection` lists the options."""
        return drawing.detection(self, ax, **options)

    def _contents(self) -> dict[str, Any]:
        return {"trials": self.trials, "false alarms asked for": self.false_alarm} | self.table

    def __repr__(self) -> str:
        return (
            f"Detection({', '.join(self.detectors)}; {len(self.levels)} levels of "
            f"{self.trials:,} trials, at a false-alarm rate of {self.false_alarm:g})"
        )


def binomial_interval(count: np.ndarray, trials: int) -> tuple[np.ndarray, np.ndarray]:
    """Clopper and Pearson's, at 95%."""
    low = betaincinv(np.maximum(count, 1), trials - count + 1, 0.025)
    high = betaincinv(count + 1, np.maximum(trials - count, 1), 0.975)
    return np.where(count > 0, low, 0), np.where(count < trials, high, 1)
