"""The paper's six numerical examples, as numbers. `Figure.plot` draws them.

All use its estimator, `Lagrange(8)` with "classic", on random patterns, with W = 1000 Hz and a
density of one. The paper names neither its filter length nor its offsets, so the curves match its
laws, not its pixels.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._sampler.delay import Lagrange
from mcjax._sampler.pattern import Pattern, random_pattern
from mcjax._signals import Filtered, Signal, White
from mcjax._study.simulate import simulate
from mcjax._support.display import Axes
from mcjax._theory.moments import moments
from mcjax._theory.white import approximate_variance

__all__ = ["Curve", "Figure", "band_pass", "paper_figures"]

_FS = 1000.0  # the Nyquist rate
_SAMPLES = 100_000  # the record's length, where it is fixed
_ESTIMATOR = (_FS, Lagrange(8), "classic")
_PAIRS = ((51, 12), (101, 25), (201, 50))  # (period, channels), the paper's (L, q)
_PERIODS = (51, 101, 151, 201)
_CHANNELS = (25, 35, 45)
_RECORDS = np.geomspace(1e4, 1e6, 17)  # lengths in Nyquist samples, for the theory
_SIMULATED = (1e4, 4e4, 1.6e5)  # likewise, for Monte Carlo
_NX_LABEL, _L_LABEL = "Nyquist samples Nx", "segments L"
_VARIANCE_LABEL = "variance (1/Hz²)"
_MINUS_BIAS, _VARIANCE = 0, 1  # the quantities that are plotted, as indices into `_errors`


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
    kind: str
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
    logarithmic: bool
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

    def plot(self, ax: "Axes | None" = None) -> Axes:
        """Draw the curves, with `mcjax.plot.figure`."""
        from mcjax import plot

        return plot.figure(self, ax)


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
    pattern_key, trial_key = jax.random.split(key)
    pattern = cache(partial(random_pattern, pattern_key))

    @cache  # the figures share many points
    def point(period: int, channels: int, samples: float, filtered: bool) -> _Point:
        key = jax.random.fold_in(jax.random.fold_in(trial_key, period), int(samples))
        signal = band_pass(_FS) if filtered else White(_FS)
        return _Point(signal, pattern(period, channels), int(samples // period), key, trials)

    def by_length(size: tuple[int, int], records: Iterable, filtered: bool = False) -> _Sweep:
        return {n // size[0] * size[0]: point(*size, n, filtered) for n in records}

    def by_period(channels: int, periods: Iterable[int], filtered: bool = False) -> _Sweep:
        return {period: point(period, channels, _SAMPLES, filtered) for period in periods}

    size, channels = _PAIRS[1], _CHANNELS[-1]  # of the Monte Carlo points
    name = "L={} q={}".format
    lengths = {name(*each): by_length(each, _RECORDS) for each in _PAIRS}
    simulated = by_length(size, _SIMULATED)

    curves = [_curve(group, "exact", sweep, _MINUS_BIAS) for group, sweep in lengths.items()]
    curves.append(_curve(name(*size), "Monte Carlo", simulated, _MINUS_BIAS))
    yield Figure("1. Bias against signal length", _NX_LABEL, "−bias (1/Hz)", True, curves)

    sweeps = {f"L={L}": {q: point(L, q, _SAMPLES, False) for q in _CHANNELS} for L in _PERIODS}
    curves = _exact_and_approximate(sweeps)
    yield Figure("2. Variance against channels", "channels q", _VARIANCE_LABEL, False, curves)

    curves = _exact_and_approximate({f"q={q}": by_period(q, _PERIODS) for q in _CHANNELS})
    yield Figure("3. Variance against resolution", _L_LABEL, _VARIANCE_LABEL, False, curves)

    curves = [*_exact_and_approximate(lengths), _curve(name(*size), "Monte Carlo", simulated)]
    yield Figure("4. Variance against signal length", _NX_LABEL, _VARIANCE_LABEL, True, curves)

    curves = _white_and_filtered(partial(by_period, channels), _PERIODS, _PERIODS[:3])
    title = f"5. A filtered signal against resolution (q={channels})"
    yield Figure(title, _L_LABEL, _VARIANCE_LABEL, False, curves)

    curves = _white_and_filtered(partial(by_length, size), _RECORDS, _SIMULATED)
    title = f"6. A filtered signal against length ({name(*size)})"
    yield Figure(title, _NX_LABEL, _VARIANCE_LABEL, True, curves)


class _Point:
    """One signal, pattern and length, with the mean bias and variance of the segments it fills."""

    def __init__(
        self, signal: Signal, pattern: Pattern, length: int, key: PRNGKeyArray, trials: int
    ) -> None:
        self._setting = setting = (signal, pattern, length)
        exact = jax.device_get(moments(*setting, *_ESTIMATOR, covariance=False))
        filled = exact.truth > exact.truth.max() / 2
        weights = filled / filled.sum()
        self._exact = (-weights @ exact.bias, weights @ exact.variance)
        errors = Partial(_errors, weights, exact.truth, exact.mean)
        self._study = cache(lambda: simulate(key, *setting, trials, *_ESTIMATOR, statistic=errors))

    def value(self, kind: str, quantity: int) -> list[float]:
        """The quantity, and for "Monte Carlo" its standard error. "approximate" is a variance."""
        if kind == "exact":
            return [self._exact[quantity]]
        if kind == "approximate":
            return [float(approximate_variance(*self._setting, *_ESTIMATOR, form="paper"))]
        statistic = self._study().statistic
        assert statistic is not None
        return [float(statistic.mean[quantity]), float(statistic.stderr[quantity])]


_Sweep = dict[int, _Point]  # the points of one curve, by their x


def _errors(weights: Array, truth: Array, mean: Array, psd: Array) -> Float[Array, "2"]:
    """For one trial, the two numbers whose expectations are minus the bias and the variance."""
    return (weights[None] * jax.numpy.stack([truth - psd, (psd - mean) ** 2])).sum(-1)


def _curve(group: str, kind: str, sweep: _Sweep, quantity: int = _VARIANCE) -> Curve:
    values = np.array([point.value(kind, quantity) for point in sweep.values()])
    return Curve(group, kind, np.array(list(sweep), float), *values.T)


def _exact_and_approximate(sweeps: dict[str, _Sweep]) -> list[Curve]:
    kinds = ("exact", "approximate")
    return [_curve(group, kind, sweep) for group, sweep in sweeps.items() for kind in kinds]


def _white_and_filtered(
    sweep: Callable[..., _Sweep], exact: Iterable, simulated: Iterable
) -> list[Curve]:
    """Variance curves of both signals. `exact` and `simulated` are the values to sweep over."""
    return [
        _curve("white", "exact", sweep(exact)),
        _curve("band-pass", "exact", sweep(exact, filtered=True)),
        _curve("band-pass", "Monte Carlo", sweep(simulated, filtered=True)),
    ]
