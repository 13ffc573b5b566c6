"""How often a signal is found, and how often noise is taken for it."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from mcjax._montecarlo.functions import implied_rate
from mcjax._montecarlo.job import run_studies
from mcjax._montecarlo.request import Method, StudyRequest
from mcjax._montecarlo.roc import Detection
from mcjax._montecarlo.variants import FullRecord, as_levels, as_method, named
from mcjax._sampler import Sampler
from mcjax._support.checks import as_key, check_array, check_int, probability
from mcjax._support.progress import progress_bar
from mcjax.delay import Delay, Ideal
from mcjax.estimate import Spectrum, frequencies, segment_densities
from mcjax.hardware import Tolerances, assumed, split_tolerances
from mcjax.pattern import Pattern
from mcjax.signals import Signal, SignalFunction, as_signal, check_signal, has_function

ENERGY_DETECTOR = "full rate"
# In deviations of the full-rate detector: 0.015 apart near zero, and 1.5% apart far from it.
_THRESHOLDS = np.sinh(np.linspace(-12, 18, 2048))
_ALARMS = 20  # that noise alone should be expected to raise, for the threshold to be known


def detection(
    key: PRNGKeyArray,
    signal: Signal | SignalFunction,
    pattern: Sampler | Tolerances,
    length: int,
    trials: int,
    *,
    noise: Signal,
    levels: ArrayLike = 1.0,
    solver: Any = "ls",
    delay: Delay = Ideal(),
    false_alarm: float = 0.01,
    band: tuple[float, float] | None = None,
    progress: bool = False,
    **options: Any,
) -> Detection:
    """Tell `level * signal + noise` from `noise`, by the estimated power in the signal's band.

    Use it for curves of detection against level, and ROCs; `sweep` measures the error instead.

    Each detector's threshold is set on records of noise alone, so all have the same false-alarm
    rate. One more, "full rate", is the energy detector on every Nyquist sample. Only counts are
    kept, so memory does not grow with the trials. It cannot run under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key.
        signal: What to look for: a model or a function, as for `simulate`.
        pattern: A `Pattern`, a `Hardware`, or `Tolerances` for a new board in each trial.
        length: Samples a channel in each record.
        trials: At each level. Noise alone gets as many, and at least 20 / `false_alarm`.
        noise: A model of all that is there without the signal, interferers too.
        levels: Factors on the signal's power.
        solver: One, a list or a dict, as for `sweep`. Each is a detector, and all see the same
            samples.
        delay: How the channels are aligned for the solvers, as for `correlogram`.
        false_alarm: The share of records of noise alone that may pass a threshold.
        band: The lowest and highest centre of the bins that are summed, in cycles per Nyquist
            sample. By default they are those where the signal has over a tenth of its peak, so a
            function needs it given.
        progress: Show a progress bar.
        **options: `assume`, `chunk` or `devices`, as for `simulate`.

    Returns:
        A `Detection`, with the rates in its `table` and `roc`.

    Examples:
        >>> key, pattern, white = jax.random.key(0), mc.Pattern(7, [0, 1, 3]), mc.White()
        >>> found = mc.detection(key, white, pattern, 100, 200, noise=white, false_alarm=0.1)
        >>> print(found.table["detector"], found.table["detection"])
        ['ls' 'full rate'] [1. 1.]
    """
    signal, levels, solvers = as_signal(signal), as_levels(levels), named("solver", solver)
    check_signal(noise)
    board = assumed(split_tolerances(pattern)[0], options.get("assume"))
    length, trials = check_int("length", length), check_int("trials", trials)
    quiet = max(trials, math.ceil(_ALARMS / probability("false_alarm", false_alarm)))
    if taken := {*options} - {"assume", "chunk", "devices"}:
        raise ValueError(f"detection does not take {min(taken)}=; estimators go in solver=")
    if ENERGY_DETECTOR in solvers:
        raise ValueError(
            f"the name {ENERGY_DETECTOR!r} is that of the energy detector: choose another"
        )
    samples, period = length * board.period, board.period
    edges = _band(band, signal, noise, period)
    statistic = Partial(_exceeded, signal if band is None else None, noise, edges, float(samples))
    methods = [Method(delay, **as_method(solver)) for solver in solvers.values()]
    undersampled = StudyRequest(key, signal, pattern, length, trials, methods, **options)
    full_rate = undersampled._replace(
        pattern=Pattern(1, [0]), length=samples, assume=None,
        methods=[Method(estimator=partial(_periodogram, period))],
    )  # fmt: skip

    def counts(
        key: PRNGKeyArray, level: float, trials: int
    ) -> Float[np.ndarray, "detectors thresholds"]:
        scene = level * signal + noise
        own: Any = {"key": key, "trials": trials, "statistic": statistic}
        studies: Any = run_studies(undersampled._replace(signal=scene, **own))
        studies += run_studies(
            full_rate._replace(signal=FullRecord(scene.real, scene, samples), **own)
        )
        bar.update(trials)
        return np.rint(trials * np.array([study.statistic.mean for study in studies], float))

    absent, present = jax.random.split(as_key(key))
    with progress_bar(quiet + len(levels) * trials, "trials", progress) as bar:
        # At a level of zero the same program runs, so nothing compiles twice.
        if (alarms := counts(absent, 0.0, quiet))[:, -1].any():
            raise ValueError(
                "noise alone passes every threshold: each estimator must give two-sided "
                "densities, with some bins in the band"
            )
        hits = np.stack([counts(present, level, trials) for level in levels], axis=1)
    return Detection((*solvers, ENERGY_DETECTOR), levels, false_alarm, alarms, quiet, hits, trials)


def _band(band: Any, signal: Signal, noise: Signal, period: int) -> np.ndarray:
    if band is None and has_function(signal):
        raise ValueError("the spectrum of a function is unknown, so say where to look with band=")
    edges = np.array([-1.0, 1.0]) if band is None else check_array("band", band, real=True)
    if edges.shape != (2,):
        raise ValueError(f"band must be two frequencies, the lowest and the highest, not {band!r}")
    watched = _watched(signal if band is None else None, edges, period)
    if not (noise.psd(period) * watched).any():
        cause = "the noise has no power in the band" if watched.any() else "the band is empty"
        raise ValueError(f"{cause}: it needs some noise, and a segment with the signal in it")
    return edges


def _watched(signal: Signal | None, edges: ArrayLike, bins: int) -> Bool[Array, "bins"]:
    if signal is None:
        centres, edges = frequencies(bins, 1.0), jnp.asarray(edges)
        return (edges[0] <= centres) & (centres <= edges[1])
    psd = signal.psd(bins)
    return psd > psd.max() / 10


def _exceeded(
    signal: Signal | None, noise: Signal, edges: Array, samples: Array, spectrum: Spectrum, _: Array
) -> Bool[Array, "thresholds"]:
    bins = len(spectrum.psd)
    watched, (rate, even) = _watched(signal, edges, bins), implied_rate(spectrum.freqs, 1.0)
    excess = (spectrum.psd * watched).sum() * rate / (noise.psd(bins) * watched).sum() - 1
    score = jnp.where(even, excess * jnp.sqrt(samples * watched.mean()), jnp.nan)
    return ~(score <= _THRESHOLDS.astype(score.dtype))  # NaN passes them all


def _periodogram(period: int, y: Array) -> tuple[Array, Array]:
    return frequencies(period, 1.0), segment_densities(y[0], period)
