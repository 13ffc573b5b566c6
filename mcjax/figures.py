"""The paper's six numerical examples, as numbers. `Figure.plot` draws them.

All use its estimator, `Lagrange(8)` with "classic", on random patterns, with W = 1000 Hz and a
density of one. The paper names neither its filter length nor its offsets, so the curves match its
laws, not its pixels.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._montecarlo.simulate import simulate
from mcjax._theory.moments import moments
from mcjax._theory.white import approximate_variance
from mcjax.delay import Lagrange
from mcjax.pattern import Pattern, random_pattern
from mcjax.signals import Filtered, Signal, White

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Curve", "Figure", "band_pass", "paper_figures"]

_FS, _SAMPLES = 1000.0, 100_000
_ESTIMATOR = (_FS, Lagrange(8), "classic")
_PAIRS = ((51, 12), (101, 25), (201, 50))
_RECORDS = np.geomspace(1e4, 1e6, 17)
_SIMULATED = (1e4, 4e4, 1.6e5)
_PERIODS, _CHANNELS = (51, 101, 151, 201), (25, 35, 45)


class Curve(NamedTuple):
    group: str
    kind: str  # "exact", "approximate" or "Monte Carlo"
    x: Float[np.ndarray, "points"]
    y: Float[np.ndarray, "points"]
    stderr: Float[np.ndarray, "points"] | None = None

    @property
    def name(self) -> str:
        return f"{self.group} {self.kind}"


class Figure(NamedTuple):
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

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from mcjax import plot

        return plot.figure(self, ax)


def band_pass(power: float = 1.0, real: bool = False) -> Filtered:
    """The paper's coloured signal: `White(power)` through a filter from fs/10 to fs/5.

    Its gain keeps the mean of the squared density. The filter has 201 taps and a Hamming window.
    """
    from scipy.signal import firwin  # slow to import

    taps = firwin(201, [0.1, 0.2], pass_zero=False, fs=1)
    return Filtered(taps / (np.correlate(taps, taps, "full") ** 2).sum() ** 0.25, power, real)


def paper_figures(key: PRNGKeyArray, trials: int = 2000) -> Iterator[Figure]:
    """Compute the six figures in turn, with `trials` behind each Monte Carlo point."""
    white, coloured = White(_FS), band_pass(_FS)
    pattern_key, trial_key = jax.random.split(key)

    @cache
    def pattern(period: int, channels: int) -> Pattern:
        return random_pattern(pattern_key, period, channels)

    @cache
    def point(signal: Signal, period: int, channels: int, samples: float) -> _Point:
        own_key = jax.random.fold_in(jax.random.fold_in(trial_key, period), int(samples))
        return _Point(signal, pattern(period, channels), int(samples // period), own_key, trials)

    def over_samples(signal: Signal, pair: tuple[int, int], records: Any) -> _Sweep:
        points = [point(signal, *pair, samples) for samples in records]
        return [p.length * pair[0] for p in points], points

    def over_pairs(signal: Signal, pairs: list[tuple[int, int]], axis: int) -> _Sweep:
        return [pair[axis] for pair in pairs], [point(signal, *pair, _SAMPLES) for pair in pairs]

    def variances(sweeps: dict[str, _Sweep]) -> list[Curve]:
        kinds = (("exact", _Point.variance), ("approximate", _Point.approximate))
        return [_curve(group, *kind, sweep) for group, sweep in sweeps.items() for kind in kinds]

    def filtered(sweep: Callable[[Signal], _Sweep], simulated: _Sweep) -> list[Curve]:
        return [
            _curve("white", "exact", _Point.variance, sweep(white)),
            _curve("band-pass", "exact", _Point.variance, sweep(coloured)),
            _curve("band-pass", "Monte Carlo", _Point.measured_variance, simulated),
        ]

    samples, period, channels = "Nyquist samples Nx", "segments L", "channels q"
    by_pair = {f"L={L} q={q}": over_samples(white, (L, q), _RECORDS) for L, q in _PAIRS}
    middle, simulated = "L={} q={}".format(*_PAIRS[1]), over_samples(white, _PAIRS[1], _SIMULATED)

    curves = [_curve(group, "exact", _Point.shortfall, sweep) for group, sweep in by_pair.items()]
    curves.append(_curve(middle, "Monte Carlo", _Point.measured_shortfall, simulated))
    yield Figure("1. Bias against signal length", samples, "−bias (1/Hz)", True, curves)

    variance = "variance (1/Hz²)"
    sweeps = {f"L={L}": over_pairs(white, [(L, q) for q in _CHANNELS], 1) for L in _PERIODS}
    yield Figure("2. Variance against channels", channels, variance, False, variances(sweeps))

    sweeps = {f"q={q}": over_pairs(white, [(L, q) for L in _PERIODS], 0) for q in _CHANNELS}
    yield Figure("3. Variance against resolution", period, variance, False, variances(sweeps))

    curves = [
        *variances(by_pair),
        _curve(middle, "Monte Carlo", _Point.measured_variance, simulated),
    ]
    yield Figure("4. Variance against signal length", samples, variance, True, curves)

    def resolutions(signal: Signal, periods: Sequence[int] = _PERIODS) -> _Sweep:
        return over_pairs(signal, [(L, _CHANNELS[-1]) for L in periods], 0)

    curves = filtered(resolutions, resolutions(coloured, _PERIODS[:3]))
    yield Figure(
        f"5. A filtered signal against resolution (q={_CHANNELS[-1]})",
        period,
        variance,
        False,
        curves,
    )

    curves = filtered(
        lambda signal: over_samples(signal, _PAIRS[1], _RECORDS),
        over_samples(coloured, _PAIRS[1], _SIMULATED),
    )
    yield Figure(f"6. A filtered signal against length ({middle})", samples, variance, True, curves)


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
