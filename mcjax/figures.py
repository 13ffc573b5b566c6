"""The paper's six numerical examples, as numbers. `Figure.plot` draws them.

All use its estimator, `Lagrange(8)` with "classic", on random patterns, with W = 1000 Hz and a
density of one. The paper names neither its filter length nor its offsets, so the curves match its
laws, not its pixels.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax import plot as drawing
from mcjax._montecarlo.simulate import simulate
from mcjax._theory.moments import moments
from mcjax._theory.white import approximate_variance
from mcjax.delay import Lagrange
from mcjax.pattern import Pattern, random_pattern
from mcjax.signals import Filtered, Signal, White

__all__ = ["Curve", "Figure", "band_pass", "paper_figures"]

_FS, _SAMPLES = 1000.0, 100_000
_ESTIMATOR = (_FS, Lagrange(8), "classic")
_PAIRS = ((51, 12), (101, 25), (201, 50))
_RECORDS = np.geomspace(1e4, 1e6, 17)
_SIMULATED = (1e4, 4e4, 1.6e5)
_PERIODS, _CHANNELS = (51, 101, 151, 201), (25, 35, 45)
_NX, _L, _VARIANCE = "Nyquist samples Nx", "segments L", "variance (1/Hz²)"


class Curve(NamedTuple):
    """One line, or one set of points, in a `Figure`.

    Attributes:
        group: The setting that it belongs to, such as "L=101 q=25".
        kind: "exact", "approximate" or "Monte Carlo".
        x: The abscissae, shaped (points,).
        y: The value at each.
        stderr: The standard error of each value for "Monte Carlo", and otherwise None.
    """

    group: str
    kind: str  # "exact", "approximate" or "Monte Carlo"
    x: Float[np.ndarray, "points"]
    y: Float[np.ndarray, "points"]
    stderr: Float[np.ndarray, "points"] | None = None

    @property
    def name(self) -> str:
        """The group and the kind, which title its column in `Figure.columns`."""
        return f"{self.group} {self.kind}"


class Figure(NamedTuple):
    """One of the paper's figures as numbers, from `paper_figures`.

    Attributes:
        title: Its number and subject.
        xlabel: The quantity along x.
        ylabel: The quantity along y, with its unit.
        logarithmic: Whether the x axis is logarithmic. The y axis always is.
        curves: Each `Curve` in it.
    """

    title: str
    xlabel: str
    ylabel: str
    logarithmic: bool  # in x; y always is
    curves: list[Curve]

    def columns(self) -> dict[str, Float[np.ndarray, "rows"]]:
        """The numbers as one table, with NaN where a curve has no point."""
        x = np.unique(np.concatenate([curve.x for curve in self.curves]))
        table = {self.xlabel: x}
        for curve in self.curves:
            for name, values in ((curve.name, curve.y), (f"{curve.name} stderr", curve.stderr)):
                if values is not None:
                    table[name] = np.full(len(x), np.nan)
                    table[name][np.searchsorted(x, curve.x)] = values
        return table

    def plot(self, ax: "drawing.Axes | None" = None) -> drawing.Axes:
        """Draw the curves, with `mcjax.plot.figure`."""
        return drawing.figure(self, ax)


def band_pass(power: float = 1.0, real: bool = False) -> Filtered:
    """The paper's coloured signal: white noise through a filter from fs/10 to fs/5.

    The filter has 201 real taps and a Hamming window, so it passes the mirror image too. Its gain
    keeps the mean of the squared density.

    Args:
        power: That of the noise before the filter.
        real: Whether the noise is real, rather than circular complex.

    Returns:
        The model, a `Filtered`.

    Examples:
        >>> print(np.flatnonzero(mc.figures.band_pass().psd(7) > 0.01) - 3)  # in units of fs/7
        [-1  1]
    """
    from scipy.signal import firwin  # slow to import

    taps = firwin(201, [0.1, 0.2], pass_zero=False, fs=1)
    return Filtered(taps / (np.correlate(taps, taps, "full") ** 2).sum() ** 0.25, power, real)


def paper_figures(key: PRNGKeyArray, trials: int = 2000) -> Iterator[Figure]:
    """Compute the paper's six figures in turn, as `mcjax figures` does.

    Args:
        key: A JAX random key, for the patterns and the trials.
        trials: How many stand behind each Monte Carlo point.

    Yields:
        Each `Figure`, computed only when it is asked for.

    Examples:
        >>> figure = next(mc.figures.paper_figures(jax.random.key(0), trials=10))
        >>> print(figure.title, "in", len(figure.curves), "curves")
        1. Bias against signal length in 4 curves
    """
    lab, white = _Lab(key, trials), (_bias, _by_channels, _by_period, _by_length)
    for figure in (*white, _filtered_by_period, _filtered_by_length):
        yield figure(lab)


def _bias(lab: "_Lab") -> Figure:
    sweeps = {_named(pair): lab.lengths(pair, _RECORDS) for pair in _PAIRS}
    curves = [_curve(group, "exact", _Point.shortfall, sweep) for group, sweep in sweeps.items()]
    simulated = lab.lengths(_PAIRS[1], _SIMULATED)
    curves.append(_curve(_named(_PAIRS[1]), "Monte Carlo", _Point.measured_shortfall, simulated))
    return Figure("1. Bias against signal length", _NX, "−bias (1/Hz)", True, curves)


def _by_channels(lab: "_Lab") -> Figure:
    points = {L: [lab.point(L, q, _SAMPLES, False) for q in _CHANNELS] for L in _PERIODS}
    sweeps: dict[str, _Sweep] = {f"L={L}": (_CHANNELS, points[L]) for L in _PERIODS}
    return Figure("2. Variance against channels", "channels q", _VARIANCE, False, _both(sweeps))


def _by_period(lab: "_Lab") -> Figure:
    sweeps = {f"q={q}": lab.periods(q, _PERIODS) for q in _CHANNELS}
    return Figure("3. Variance against resolution", _L, _VARIANCE, False, _both(sweeps))


def _by_length(lab: "_Lab") -> Figure:
    curves = _both({_named(pair): lab.lengths(pair, _RECORDS) for pair in _PAIRS})
    simulated = lab.lengths(_PAIRS[1], _SIMULATED)
    curves.append(_curve(_named(_PAIRS[1]), "Monte Carlo", _Point.measured_variance, simulated))
    return Figure("4. Variance against signal length", _NX, _VARIANCE, True, curves)


def _filtered_by_period(lab: "_Lab") -> Figure:
    curves = _white_and_filtered(partial(lab.periods, _CHANNELS[-1]), _PERIODS, _PERIODS[:3])
    title = f"5. A filtered signal against resolution (q={_CHANNELS[-1]})"
    return Figure(title, _L, _VARIANCE, False, curves)


def _filtered_by_length(lab: "_Lab") -> Figure:
    curves = _white_and_filtered(partial(lab.lengths, _PAIRS[1]), _RECORDS, _SIMULATED)
    title = f"6. A filtered signal against length ({_named(_PAIRS[1])})"
    return Figure(title, _NX, _VARIANCE, True, curves)


def _named(pair: tuple[int, int]) -> str:
    return "L={} q={}".format(*pair)


def _both(sweeps: "dict[str, _Sweep]") -> list[Curve]:
    kinds = (("exact", _Point.variance), ("approximate", _Point.approximate))
    return [_curve(group, *kind, sweep) for group, sweep in sweeps.items() for kind in kinds]


def _white_and_filtered(sweep: Callable[..., Any], exact: Any, simulated: Any) -> list[Curve]:
    return [
        _curve("white", "exact", _Point.variance, sweep(exact)),
        _curve("band-pass", "exact", _Point.variance, sweep(exact, True)),
        _curve("band-pass", "Monte Carlo", _Point.measured_variance, sweep(simulated, True)),
    ]


class _Lab:
    """The points of all the figures, each computed once."""

    def __init__(self, key: PRNGKeyArray, trials: int) -> None:
        (pattern_key, self.trial_key), self.trials = jax.random.split(key), trials
        self.point, self.pattern = cache(self._point), cache(partial(random_pattern, pattern_key))

    def _point(self, period: int, channels: int, samples: float, filtered: bool) -> "_Point":
        key = jax.random.fold_in(jax.random.fold_in(self.trial_key, period), int(samples))
        signal, length = (band_pass if filtered else White)(_FS), int(samples // period)
        return _Point(signal, self.pattern(period, channels), length, key, self.trials)

    def lengths(self, pair: tuple[int, int], records: Any, filtered: bool = False) -> "_Sweep":
        points = [self.point(*pair, samples, filtered) for samples in records]
        return [point.length * pair[0] for point in points], points

    def periods(self, channels: int, periods: Sequence[int], filtered: bool = False) -> "_Sweep":
        return periods, [self.point(period, channels, _SAMPLES, filtered) for period in periods]


class _Point:
    """One setting. Its figures are means over the segments that the signal fills."""

    def __init__(
        self, signal: Signal, pattern: Pattern, length: int, key: PRNGKeyArray, trials: int
    ) -> None:
        self.length, self._setting = length, (signal, pattern, length)
        exact = jax.device_get(moments(*self._setting, *_ESTIMATOR, covariance=False))
        filled = exact.truth > exact.truth.max() / 2
        self._exact, self._weights = exact, filled / filled.sum()
        errors = Partial(_errors, self._weights, exact.truth, exact.mean)
        self._study = cache(
            lambda: simulate(key, *self._setting, trials, *_ESTIMATOR, statistic=errors)
        )

    def shortfall(self) -> float:
        return -self._weights @ self._exact.bias

    def variance(self) -> float:
        return self._weights @ self._exact.variance

    def approximate(self) -> float:
        return float(approximate_variance(*self._setting, *_ESTIMATOR, form="paper"))

    def measured_shortfall(self) -> tuple[float, float]:
        return self._measured(0)

    def measured_variance(self) -> tuple[float, float]:
        return self._measured(1)

    def _measured(self, index: int) -> tuple[float, float]:
        statistic: Any = self._study().statistic
        return float(statistic.mean[index]), float(statistic.stderr[index])


_Sweep = tuple[Sequence[float], list[_Point]]


def _errors(weights: Array, truth: Array, mean: Array, psd: Array) -> Float[Array, "2"]:
    return (weights[None] * jax.numpy.stack([truth - psd, (psd - mean) ** 2])).sum(-1)


def _curve(group: str, kind: str, value: Callable[[_Point], Any], sweep: _Sweep) -> Curve:
    x, points = sweep
    return Curve(group, kind, np.array(x, float), *np.atleast_2d(np.array([*map(value, points)]).T))
