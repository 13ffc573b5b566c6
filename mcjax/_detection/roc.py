"""From counts of detections to rates, with their intervals.

A rate p is the mean of some value over n trials, whose variance is v. Its interval is Clopper and
Pearson's for n p(1 − p)/v plain trials (Korn and Graubard, Survey Methodology 24, 1998). That
serves for counts, for weights, and for the share of a trial's correlated segments.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import betaincinv

from mcjax._support.display import Axes, Summarized

Columns = dict[str, np.ndarray]
Row = tuple[int, ...]  # a detector and a level
FEWEST_EFFECTIVE = 50  # samples, for a rate from importance sampling to be trusted
_ROUNDING = 1e-5  # of a rate's square: a smaller variance may be only that of float32


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Detection(Summarized):
    """How often each detector found the signal, and mistook noise for it, from `detection`.

    It counts the trials that passed each of a rising series of thresholds. `table` and `roc` give
    them as rates, in dicts of columns that `pandas.DataFrame` takes as they are:

    - `detector`, `level`, `length` and `pattern`.
    - The pattern's `channels`, and its `ratio`, which is channels / period. With a network they are
      those of each of its `sensors`.
    - `false_alarm`, with its `false_alarm_stderr` and the `effective_samples` that it rests on.
    - `detection`, with `lower` and `upper`, its 95% interval.
    - `threshold`, on the estimated power in the band or segment, over the noise's.
    - With `per_segment`: `support`, the rate at which every segment's decision is right, with
      `support_lower` and `support_upper`.

    Attributes:
        detectors: Their names: one for each solver, and then "full rate". They repeat for each
            length and pattern.
        levels: The factors on the signal's power.
        false_alarm: The rate that was asked for. The column of that name has the rate reached.
        floor: Whether the detectors took the noise's power as "known", or "measured" it.
        noise_uncertainty: In decibels. The rates are the worst within it.
        is_snr: Whether the signal and the noise have equal powers, so that a level is an SNR.
    """

    detectors: tuple[str, ...]
    levels: Float[np.ndarray, "levels"]
    false_alarm: float
    alarms: Float[np.ndarray, "detectors *levels thresholds"]
    quiet_trials: int
    hits: Float[np.ndarray, "detectors levels thresholds"]
    trials: int
    thresholds: Float[np.ndarray, "detectors #levels thresholds"] | float = np.nan
    supports: Float[np.ndarray, "detectors levels thresholds"] | None = None
    squares: tuple[np.ndarray, np.ndarray] | None = None  # as sums like `alarms` and `hits`
    weighted: bool = False
    samplers: Columns = dataclasses.field(default_factory=dict)  # an entry for each detector
    floor: str = "known"
    noise_uncertainty: float = 0.0
    is_snr: bool = False

    @property
    def table(self) -> Columns:
        """Each detector at each level, at the highest false-alarm rate within the one asked for."""
        allowed = self._alarms.rate <= self.false_alarm * (1 + 1e-9)
        return self._rows(lambda row: np.flatnonzero(allowed[row])[:1])

    @property
    def roc(self) -> Columns:
        """Each detector at each level, at every false-alarm rate that the trials reached."""
        columns = self._rows(lambda row: _each_rate(self._alarms.rate[row]))
        trusted = columns["effective_samples"] >= FEWEST_EFFECTIVE * self.weighted
        return {name: column[trusted] for name, column in columns.items()}

    @cached_property
    def _alarms(self) -> "_Rates":
        sums = self.alarms if self.alarms.ndim == 3 else self.alarms[:, None]
        rates = _rates(sums, self.squares[0] if self.squares else sums, self.quiet_trials)
        return _Rates(*(np.broadcast_to(each, self.hits.shape) for each in rates))

    def _rows(self, chosen: Callable[[Row], np.ndarray]) -> Columns:
        """For each detector and level, the columns at the thresholds that are `chosen`."""
        parts = []
        thresholds = np.broadcast_to(self.thresholds, self.hits.shape)
        for row in np.ndindex(self.hits.shape[:2]):
            alarms = _Rates(*(each[row] for each in self._alarms))
            at = chosen(row)
            rate = alarms.rate[at]
            limits = at, alarms.bracket(rate), self.trials
            squares = self.squares[1] if self.squares else self.hits
            columns = {"detector": self.detectors[row[0]], "level": self.levels[row[1]]}
            columns |= {name: column[row[0]] for name, column in self.samplers.items()}
            columns |= {"false_alarm": rate} | _with_interval(
                ("detection", "lower", "upper"), self.hits[row], squares[row], *limits
            )
            if self.supports is not None:
                names, exact = ("support", "support_lower", "support_upper"), self.supports[row]
                columns |= _with_interval(names, exact, exact, *limits)
            columns["threshold"] = thresholds[row][at]
            columns["false_alarm_stderr"] = alarms.stderr[at]
            columns["effective_samples"] = alarms.effective_samples[at]
            parts.append({name: np.broadcast_to(each, at.shape) for name, each in columns.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw detection against level, or a ROC; `mcjax.plot.detection` lists the options."""
        from mcjax import plot

        return plot.detection(self, ax, **options)

    def _contents(self) -> dict[str, Any]:
        return {"trials": self.trials, "false alarms asked for": self.false_alarm} | self.table

    def __repr__(self) -> str:
        levels = f"{len(self.levels)} level{'s' * (len(self.levels) != 1)}"
        return (
            f"Detection({', '.join(dict.fromkeys(self.detectors))}; {levels} of "
            f"{self.trials:,} trials, at a false-alarm rate of {self.false_alarm:g})"
        )


def _each_rate(rates: Float[np.ndarray, "thresholds"]) -> np.ndarray:
    """The lowest threshold that gives each rate. Those that pass everything have no lowest, so
    the highest stands for them."""
    places = np.unique(rates, return_index=True)[1]
    return np.where(places == 0, np.flatnonzero(rates == rates[0])[-1] * (rates[0] > 0), places)


class _Rates(NamedTuple):
    rate: np.ndarray
    stderr: np.ndarray
    effective_samples: np.ndarray  # Kish's; of plain counts, the count itself
    lower: np.ndarray
    upper: np.ndarray

    def bracket(self, rates: np.ndarray) -> np.ndarray:
        """The strictest and the laxest threshold that may truly give each of these `rates`.

        Past the last false alarm the trials tell no threshold from another, so it ends there.
        """
        strict = np.searchsorted(-np.minimum.accumulate(self.upper), -rates)
        lax = np.searchsorted(-np.maximum.accumulate(self.lower[::-1])[::-1], -rates)
        return np.stack([strict, lax]).clip(0, self.rate.argmin())


def _rates(sums: np.ndarray, squares: np.ndarray, trials: int) -> _Rates:
    """From the sums of each trial's part in a rate, and of its square.

    The 95% interval is Clopper and Pearson's, for as many plain trials as would scatter alike
    (Korn and Graubard). That allows for weights, and for a trial's correlated segments.
    """
    rate = np.clip(sums / trials, 0, 1)
    variance = squares / trials - (sums / trials) ** 2
    varies = (variance > _ROUNDING * rate**2) & (rate < 1)
    alike = np.where(varies, trials * rate * (1 - rate) / np.where(varies, variance, 1), trials)
    passed, failed = alike * rate, alike * (1 - rate)
    return _Rates(
        rate,
        np.sqrt(varies * variance / trials),
        sums**2 / np.where(squares > 0, squares, np.inf),
        np.where(passed > 0, betaincinv(passed, failed + 1, 0.025), 0),
        np.where(failed > 0, betaincinv(passed + 1, failed, 0.975), 1),
    )


def _with_interval(
    names: tuple[str, str, str],
    sums: np.ndarray,
    squares: np.ndarray,
    at: np.ndarray,
    limits: np.ndarray,
    trials: int,
) -> Columns:
    """A rate `at` some thresholds. Its change between their `limits` adds to its own error."""
    own = _rates(sums[at], squares[at], trials)
    others = sums[limits] / trials
    below = np.hypot(own.rate - own.lower, np.maximum(own.rate - others.min(0), 0))
    above = np.hypot(own.upper - own.rate, np.maximum(others.max(0) - own.rate, 0))
    bounds = np.maximum(own.rate - below, 0), np.minimum(own.rate + above, 1)
    return dict(zip(names, (own.rate, *bounds), strict=True))
