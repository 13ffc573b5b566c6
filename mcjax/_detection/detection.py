"""How often a signal is found, and how often noise is taken for it."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from mcjax._detection.band import as_edges
from mcjax._detection.counting import ENERGY_DETECTOR, Condition, count, noise_powers
from mcjax._detection.detectors import Detectors
from mcjax._detection.roc import Detection
from mcjax._detection.task import Task
from mcjax._detection.trials import Trials, scene_in
from mcjax._estimate.solvers import Solver, solver_for
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.tolerances import nominal_board
from mcjax._signals import Signal, SignalFunction, as_signal, check_signal
from mcjax._study.checkpoint import checkpointing
from mcjax._study.fingerprint import describe
from mcjax._study.full_scale import check_full_scale
from mcjax._study.occupancy import sought_in
from mcjax._study.precision import precise_when_long
from mcjax._study.request import Request, check_used, either, is_estimator
from mcjax._study.variants import as_lengths, as_levels, described, is_snr, named, rows_fit, size_of
from mcjax._support.checks import positive, probability
from mcjax._support.compiler import jit
from mcjax._support.display import progress_bar

_ALARMS = 20  # that noise alone should be expected to raise, for the threshold to be known
_RARE = 0.01  # lower false-alarm rates are found by importance sampling, where that is possible
_RAREST = 1e-15  # the square of a rate must lie well within the range of float32
_TILTED = 8192  # the fewest trials for importance sampling; they give about 4% at 1e-9


@precise_when_long
def detection(
    key: PRNGKeyArray,
    signal: Signal | SignalFunction,
    pattern: Any,
    length: int | Sequence[int],
    trials: int,
    *,
    noise: Signal,
    levels: ArrayLike = 1.0,
    solver: Any = "ls",
    delay: Delay = Ideal(),
    false_alarm: float = 0.01,
    band: tuple[float, float] | None = None,
    per_segment: bool = False,
    noise_uncertainty: float = 0.0,
    floor: str = "known",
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
        pattern: A sampler as for `simulate`, a list of them, or a dict that names them.
        length: Samples per channel in each record: one number, or a list.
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
            those where the trial's own scene, before any fading, has over a tenth of its peak. So a
            function needs it given, unless it returns its psd.
        per_segment: Decide in every segment, and score that against each trial's own scene. False
            alarms are then counted in the signal's empty segments, with a threshold for each level.
        noise_uncertainty: How many decibels the noise's power may lie above or below that of
            `noise`. Thresholds are then set at the highest power, and each detection rate is that
            of the worse end.
        floor: "known" compares the power with that of `noise`. "measured" compares it with the
            same record's other segments, and takes only the shape from `noise`.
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
    rows_fit(levels, length, pattern, solver)
    signal, levels, lengths = as_signal(signal), as_levels(levels), as_lengths(length)
    patterns, solvers = named("pattern", pattern), named("solver", solver)
    check_signal(noise, "noise")
    _check_options(options, solvers, floor)
    check_used(solvers.values(), delay, options.get("assume"))
    false_alarm = probability("false_alarm", false_alarm)
    uncertainty = float(positive("noise_uncertainty", noise_uncertainty, or_zero=True))
    rows = itertools.product(lengths, patterns.values())
    requests = [Request(key, signal, each, n, trials, **options).checked() for n, each in rows]
    request = requests[0]

    sizes = [size_of(each) for each in patterns.values()]
    powers = noise_powers(uncertainty)
    extremes = Condition(0.0, min(powers)), Condition(levels.max(), max(powers))
    for each, condition in itertools.product(patterns.values(), extremes):
        check_full_scale(each, scene_in(condition, signal, noise))
    sought = sought_in(signal, noise, request.key)
    task = Task(sought, noise, as_edges(band), per_segment, floor == "measured", levels.max())
    groups, sources = task.detectors(requests, list(solvers.values()), delay)

    is_rare = request.engine == "wishart" and false_alarm < _RARE
    is_tilted = is_rare and not (signal + noise).varies and all(map(_suits_tilting, groups))
    scores = min(len(group.scores) for group in groups)
    fewest = _TILTED if is_tilted else math.ceil(_ALARMS / false_alarm / scores)
    if fewest >= 2**31 or false_alarm < _RAREST:
        raise ValueError(
            f"false_alarm={false_alarm:g} is too rare to count. Importance sampling reaches "
            f"{_RAREST:g}, with engine='wishart', the solvers 'ls', 'classic' and 'ml', one fixed "
            "scene and no Network"
        )

    settings = {
        "call": "detection",
        # It says where to look, even in the trials that lack it.
        "signal": describe(signal),
        "levels": levels.tolist(),
        "lengths": lengths,
        "patterns": described(patterns),
        "solvers": described(solvers),
        "band": repr(task.edges),
        "trials": request.trials,
        "rtol": None if rtol is None else probability("rtol", rtol),
        "false_alarm": false_alarm,
        "segments": sizes[0][1] if per_segment else None,
        "noise_uncertainty": uncertainty,
        "floor": floor,
    }
    labels = {
        "patterns": list(patterns),
        "sizes": sizes,
        "solvers": list(solvers),
        "sources": sources,
        "weighted": is_tilted,
        "is_snr": is_snr(signal, noise),
    }
    quiet = max(request.trials, fewest)
    total = (len(levels) if per_segment else 1) * quiet + len(levels) * len(powers) * request.trials
    with (
        checkpointing(checkpoint, settings, labels) as saver,
        progress_bar(total, "trials", progress) as bar,
    ):
        keys = _two_keys(request.key)
        rare = false_alarm if is_tilted else None
        absent = Trials(groups, noise, keys[0], quiet, rare, saver, bar)
        present = Trials(groups, noise, keys[1], request.trials, None, saver, bar)
        return count(settings, labels, absent, present, fewest)


def _suits_tilting(group: Detectors) -> bool:
    board = nominal_board(group.request.pattern)
    solvers = [method.solver for method in group.methods]
    if board.is_network or any(map(is_estimator, solvers)):
        return False
    return all(solver_for(cast(str | Solver, each), board).suits_tilting for each in solvers)


@jit
def _two_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(key))


def _check_options(
    options: Mapping[str, object], solvers: Mapping[str, object], floor: str
) -> None:
    """Refuse the options of `simulate` that mean nothing here, and a name that is taken."""
    if not isinstance(floor, str) or floor not in ("known", "measured"):
        raise ValueError(f"floor must be 'known' or 'measured', not {floor!r}")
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
