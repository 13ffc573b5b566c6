"""How often a signal is found, and how often noise is taken for it."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from mcjax._detection.band import (
    Edges,
    bins_in_band,
    check_band,
    empty_segments,
    faintest,
    strong_bins,
)
from mcjax._detection.counting import ENERGY_DETECTOR, count
from mcjax._detection.detectors import Detector, Detectors, InBand, InSegments, full_rate
from mcjax._detection.roc import Detection
from mcjax._detection.tilting import Tilt, tilted
from mcjax._estimate.solvers import solver_for
from mcjax._sampler import Sampler, resolve
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.hardware import assumed
from mcjax._sampler.tolerances import Tolerances, split_tolerances
from mcjax._signals import Signal, SignalFunction, as_signal, centred, check_signal
from mcjax._study.boards import Boards
from mcjax._study.checkpoint import Checkpoint, checkpointing
from mcjax._study.fingerprint import describe
from mcjax._study.full_scale import check_full_scale
from mcjax._study.job import compile_ahead
from mcjax._study.precision import precise_when_long
from mcjax._study.request import Method, Request, check_used, either, is_estimator
from mcjax._study.study import Study
from mcjax._study.variants import as_levels, described, named, rows_fit
from mcjax._support.batching import BYTES_PER_SAMPLE
from mcjax._support.checks import probability
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax._support.display import progress_bar

_ALARMS = 20  # that noise alone should be expected to raise, for the threshold to be known
_RARE = 0.01  # lower false-alarm rates are found by importance sampling, where that is possible
_RAREST = 1e-15  # the square of a rate must lie well within the range of float32
_TILTED = 8192  # the fewest trials for importance sampling; they give about 4% at 1e-9
_UNSET: Any = np.zeros(0)  # each study gets its own thresholds


@precise_when_long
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
    per_segment: bool = False,
    rtol: float | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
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
        pattern: A `Pattern`, a `Mixer`, a `Hardware`, or `Tolerances` for a new board each trial.
        length: Samples per channel in each record.
        trials: At each level. Noise alone gets as many, and at least 20 / `false_alarm`, or 8,192
            with importance sampling.
        noise: A model of all that is there without the signal, interferers too.
        levels: Factors on the signal's power.
        solver: One, a list or a dict, as for `sweep`. Each is a detector, and all see the same
            samples.
        delay: How the channels are aligned for the solvers, as for `correlogram`.
        false_alarm: The share of records of noise alone that may pass a threshold. Below 0.01,
            `engine="wishart"` finds it by importance sampling, for "ls", "classic" and "ml".
        band: The lowest and highest centre of the bins that are summed, in cycles per Nyquist
            sample. A band that holds no centre takes the bins that it touches. By default they are
            those where the trial's own scene has over a tenth of its peak, so a function needs it
            given.
        per_segment: Decide in every segment, and score that against each trial's own scene. False
            alarms are then counted in the signal's empty segments, with a threshold for each level.
        rtol: Stop once every detection rate in `table` is known to this share of itself.
        progress: Show a progress bar.
        checkpoint: A file to save to as the study runs, and to resume from if it exists.
        **options: `estimator`, `assume`, `chunk`, `devices` or `engine`, as for `simulate`.

    Returns:
        A `Detection`, with the rates in its `table` and `roc`.

    Examples:
        >>> key, pattern, white = jax.random.key(0), mc.Pattern(7, [0, 1, 3]), mc.White()
        >>> found = mc.detection(key, white, pattern, 100, 200, noise=white, false_alarm=0.1)
        >>> print(found.table["detector"], found.table["detection"])
        ['ls' 'full rate'] [1. 1.]
    """
    solver = either(solver, options.pop("estimator", None))
    rows_fit(levels, solver)
    signal, levels, solvers = as_signal(signal), as_levels(levels), named("solver", solver)
    check_signal(noise, "noise")
    _check_options(options, solvers)
    check_used(solvers.values(), delay, options.get("assume"))
    request = Request(key, signal, pattern, length, trials, **options).checked()
    if not Boards.of(pattern, request.length).schedule.on_grid:
        request = request._replace(signal=centred(signal))  # for the full rate too
    board = resolve(assumed(split_tolerances(pattern)[0], request.assume))
    false_alarm = probability("false_alarm", false_alarm)

    for level in (0.0, levels.max()):
        check_full_scale(pattern, level * signal + noise)
    fits_in_memory("this study", BYTES_PER_SAMPLE * board.period**2, "use a smaller period")

    if per_segment:
        edges, least = None, faintest(noise, board.period, request.length, levels.max())
        detector: Detector = InSegments(noise, _UNSET, signal, least)
        bands = empty_segments(band, signal, noise, least)
    else:
        edges = check_band(band, signal, noise, board.period)
        detector, bands = _in_band(signal, noise, edges, board.period)
    own = Detectors(request, [Method(each, delay) for each in solvers.values()], detector)
    groups = [own, full_rate(own, noise, edges, per_segment)]
    is_rare = request.engine == "wishart" and false_alarm < _RARE
    is_tilted = is_rare and all(
        not is_estimator(each) and solver_for(each, board).suits_tilting
        for each in solvers.values()
    )
    fewest = _TILTED if is_tilted else math.ceil(_ALARMS / false_alarm / len(bands))
    if fewest >= 2**31 or false_alarm < _RAREST:
        raise ValueError(
            f"false_alarm={false_alarm:g} is too rare to count. Importance sampling reaches "
            f"{_RAREST:g}, with engine='wishart' and the solvers 'ls', 'classic' and 'ml'"
        )

    settings = {
        "call": "detection",
        "signal": describe(signal),  # it says where to look, even in the trials that lack it
        "levels": levels.tolist(),
        "solvers": described(solvers),
        "band": repr(edges),
        "trials": request.trials,
        "rtol": None if rtol is None else probability("rtol", rtol),
        "false_alarm": false_alarm,
        "segments": board.period if per_segment else None,
    }
    labels = {"solvers": list(solvers), "weighted": is_tilted}
    quiet = max(request.trials, fewest)
    total = (len(levels) if per_segment else 1) * quiet + len(levels) * request.trials
    with (
        checkpointing(checkpoint, settings, labels) as saver,
        progress_bar(total, "trials", progress) as bar,
    ):
        keys = _two_keys(request.key)
        tilt = Tilt(bands, false_alarm) if is_tilted else None
        absent = _Trials(groups, noise, keys[0], quiet, tilt, saver, bar)
        present = _Trials(groups, noise, keys[1], request.trials, None, saver, bar)
        return count(settings, labels, absent, present, fewest)


@jit
def _two_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(key))


def _check_options(options: Mapping[str, object], solvers: Mapping[str, object]) -> None:
    """Refuse the options of `simulate` that mean nothing here, and a name that is taken."""
    refused = options.keys() - {"assume", "engine", "chunk", "devices"}
    if "fs" in refused:
        raise ValueError(
            "detection does not take fs=; no rate depends on it, and band is in cycles per Nyquist "
            "sample: divide hertz by fs"
        )
    if refused:
        raise ValueError(
            f"detection does not take {min(refused)}=; of simulate's options it takes estimator, "
            "assume, engine, chunk and devices"
        )
    if ENERGY_DETECTOR in solvers:
        raise ValueError(
            f"the name {ENERGY_DETECTOR!r} is that of the energy detector: choose another"
        )


def _in_band(
    signal: Signal, noise: Signal, edges: Edges | None, period: int
) -> tuple[Detector, Float[np.ndarray, "1 period"]]:
    """The detector, and its score's weights on the densities."""
    if edges is None:
        watched = strong_bins(signal.psd(period))
        return InBand(noise, _UNSET, signal=signal), np.array([watched], float)
    watched = bins_in_band(edges, jnp.ones(period))
    return InBand(noise, _UNSET, edges), np.array([watched], float)


@dataclass
class _Trials:
    """Runs the studies of one series. Every level, and any thresholds, share their programs."""

    groups: list[Detectors]
    noise: Signal
    key: PRNGKeyArray
    most: int  # trials at each level
    tilt: Tilt | None
    checkpoint: Checkpoint | None
    bar: Any

    def __call__(
        self, level: float, thresholds: np.ndarray, trials: range, pilot: bool
    ) -> list[Study]:
        """A pilot leaves any weights out, to see where the scores that are drawn lie."""
        jobs, rows = [], iter(thresholds)
        for group in self.groups:
            scene = level * group.request.signal + self.noise
            job = group.job(
                group.request._replace(key=self.key, signal=scene, trials=self.most), rows
            )
            jobs.append(job if self.tilt is None else tilted(job, self.tilt, weighted=not pilot))
        compile_ahead(jobs, self.checkpoint)
        studies = [study for job in jobs for study in job.run(trials, self.checkpoint)]
        # Placing the thresholds takes trials that the total left out.
        self.bar.total = max(
            self.bar.total + (len(trials) if pilot else 0), self.bar.n + len(trials)
        )
        self.bar.update(len(trials))
        return studies
