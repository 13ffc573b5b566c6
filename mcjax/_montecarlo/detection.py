"""How often a signal is found, and how often noise is taken for it."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from mcjax._montecarlo.band import (
    bins_in_band,
    check_band,
    energetic_bins,
    full_rate_bins,
    strong_bins,
)
from mcjax._montecarlo.functions import implied_rate
from mcjax._montecarlo.job import run_studies
from mcjax._montecarlo.request import Method, StudyRequest
from mcjax._montecarlo.roc import Detection
from mcjax._montecarlo.thresholds import around, refined
from mcjax._montecarlo.variants import FullRecord, as_levels, as_method, named
from mcjax._sampler import Sampler
from mcjax._support.checks import as_key, check_int, probability
from mcjax._support.progress import progress_bar
from mcjax.delay import Delay, Ideal
from mcjax.estimate import Spectrum, frequencies, segment_densities
from mcjax.hardware import Tolerances, assumed, split_tolerances
from mcjax.pattern import Pattern
from mcjax.signals import Signal, SignalFunction, Sum, as_signal, check_signal

ENERGY_DETECTOR = "full rate"
_PILOT = 1024  # trials of noise alone, whose scores place the first thresholds
_MOST_PASSES = 6  # over the noise alone; each divides a crowded gap about a thousand times
_NOT_TAKEN = {
    "fs": "no rate depends on it, and band is in cycles per Nyquist sample: divide hertz by fs",
    "estimator": "estimators go in solver=",
}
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
            sample. A band that holds no centre takes the bins that it touches. By default they are
            those where the trial's own scene has over a tenth of its peak, so a function needs it
            given.
        progress: Show a progress bar.
        **options: `assume`, `chunk`, `devices` or `engine="direct"`, as for `simulate`.

    Returns:
        A `Detection`, with the rates in its `table` and `roc`.

    Examples:
        >>> key, pattern, white = jax.random.key(0), mc.Pattern(7, [0, 1, 3]), mc.White()
        >>> found = mc.detection(key, white, pattern, 100, 200, noise=white, false_alarm=0.1)
        >>> print(found.table["detector"], found.table["detection"])
        ['ls' 'full rate'] [1. 1.]
    """
    signal, levels, solvers = as_signal(signal), as_levels(levels), named("solver", solver)
    check_signal(noise, "noise")
    board = assumed(split_tolerances(pattern)[0], options.get("assume"))
    length, trials = check_int("length", length), check_int("trials", trials)
    quiet = max(trials, math.ceil(_ALARMS / probability("false_alarm", false_alarm)))
    if taken := {*options} - {"assume", "engine", "chunk", "devices"}:
        cure = _NOT_TAKEN.get(
            min(taken), "of simulate's options it takes assume, engine, chunk and devices"
        )
        raise ValueError(f"detection does not take {min(taken)}=; {cure}")
    if options.get("engine") == "wishart":
        raise ValueError("detection needs samples: use engine='samples' or 'direct'")
    if ENERGY_DETECTOR in solvers:
        raise ValueError(
            f"the name {ENERGY_DETECTOR!r} is that of the energy detector: choose another"
        )
    samples, edges = length * board.period, check_band(band, signal, noise, board.period)
    # With no band given, each trial watches where its own scene would put the signal.
    reference = Sum(signal.parts) if edges is None else None
    methods = [Method(delay, **as_method(each), reference=reference) for each in solvers.values()]
    request = StudyRequest(as_key(key), signal, pattern, length, trials, methods, **options)
    total = 2 * (min(quiet, _PILOT) + quiet + len(levels) * trials)
    with progress_bar(total, "trials", progress) as bar:
        count = partial(
            _count, noise=noise, levels=levels, quiet=quiet, false_alarm=false_alarm, bar=bar
        )
        watch = Partial(strong_bins) if edges is None else Partial(bins_in_band, edges)
        alarms, hits, finest = count(request, watch)
        estimator, watch = _energy_detector(signal, edges, finest, samples)
        request = request._replace(pattern=Pattern(1, [0]), length=samples, assume=None)
        request = request._replace(methods=[Method(estimator=estimator, reference=reference)])
        more = count(request, watch, whole=True)
    alarms, hits = np.vstack([alarms, more[0]]), np.vstack([hits, more[1]])
    return Detection((*solvers, ENERGY_DETECTOR), levels, false_alarm, alarms, quiet, hits, trials)


def _count(
    request: StudyRequest,
    watch: Partial,
    noise: Signal,
    levels: np.ndarray,
    quiet: int,
    false_alarm: float,
    bar: Any,
    whole: bool = False,
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each of the request's detectors and each threshold, the false alarms in `quiet` trials
    and the detections at each level. Last comes the most bins that any detector has."""

    def studies(key: PRNGKeyArray, level: float, trials: int, thresholds: Any) -> list[Any]:
        scene = level * as_signal(request.signal) + noise
        scene = FullRecord(scene.real, scene, request.length) if whole else scene
        methods = [
            method._replace(statistic=Partial(_exceeded, noise, watch, own))
            for method, own in zip(request.methods, thresholds, strict=True)
        ]
        found = run_studies(request._replace(key=key, signal=scene, trials=trials, methods=methods))
        bar.update(trials)
        return found

    def counts(key: PRNGKeyArray, level: float, trials: int) -> np.ndarray:
        rates = [study.statistic.mean[:-1] for study in studies(key, level, trials, thresholds)]
        return np.rint(trials * np.array(rates, float))

    # At a level of zero, and with any thresholds, the same program runs.
    absent, present = jax.random.split(request.key)
    pilot = studies(absent, 0.0, min(quiet, _PILOT), [around(0, 1)] * len(request.methods))
    thresholds = [around(each.statistic.mean[-1], each.statistic.variance[-1]) for each in pilot]
    if (alarms := counts(absent, 0.0, quiet))[:, -1].any():
        raise ValueError(
            "noise alone passes every threshold: each estimator must give two-sided densities, "
            "with some noise in the band"
        )
    for _ in range(_MOST_PASSES - 1):
        pairs = zip(thresholds, alarms, strict=True)
        finer = [refined(own, passed, quiet, false_alarm) for own, passed in pairs]
        if all(map(np.array_equal, finer, thresholds)):
            break
        thresholds, bar.total = finer, bar.total + quiet
        alarms = counts(absent, 0.0, quiet)
    hits = np.stack([counts(present, level, request.trials) for level in levels], axis=1)
    return alarms, hits, max(len(study.freqs) for study in pilot)


def _exceeded(
    noise: Signal, watch: Partial, thresholds: Array, spectrum: Spectrum, scene: Array
) -> Float[Array, "thresholds+1"]:
    """Whether one trial's score passes each threshold, and then the score: the power estimated in
    the band, over the noise's."""
    bins, rate = len(spectrum.psd), implied_rate(spectrum.freqs, 1.0)[0]
    watched = watch(scene)
    score = (spectrum.psd * watched).sum() * rate / (noise.psd(bins) * watched).sum()
    return jnp.append(~(score <= thresholds.astype(score.dtype)), score)  # NaN passes them all


def _energy_detector(
    signal: Signal, edges: Any, finest: int, samples: int
) -> tuple[Partial, Partial]:
    if edges is None and signal.varies:
        return Partial(partial(_periodogram, samples)), Partial(energetic_bins)
    # Every trial sums the same bins, so the estimator can, which spares the study a long spectrum.
    watched = full_rate_bins(signal, edges, finest, samples)
    return Partial(_band_density, watched), Partial(jnp.ones_like)


def _periodogram(bins: int, y: Array) -> tuple[Array, Array]:
    return frequencies(bins, 1.0), segment_densities(y[0], bins)


def _band_density(watched: Bool[Array, "bins"], y: Array) -> tuple[Array, Array]:
    return jnp.zeros(1), segment_densities(y[0], len(watched)).mean(where=watched, keepdims=True)
