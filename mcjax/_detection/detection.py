"""How often a signal is found, and how often noise is taken for it."""

import math
import os
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import ArrayLike, PRNGKeyArray

from mcjax._detection.counting import Series, count
from mcjax._detection.detectors import (
    Detectors,
    bins_in_band,
    check_band,
    empty_segments,
    full_rate,
    in_band,
    in_segments,
    strong_bins,
)
from mcjax._detection.roc import Detection
from mcjax._detection.tilting import Tilt
from mcjax._estimate.solvers import ML, Linear, solver_for
from mcjax._sampler import Sampler, resolve
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.hardware import assumed
from mcjax._sampler.tolerances import Tolerances, split_tolerances
from mcjax._signals import Signal, SignalFunction, Sum, as_signal, check_signal
from mcjax._study.request import Method, StudyRequest
from mcjax._study.storage import checkpointing
from mcjax._study.variants import as_levels, as_method, described, named, rows_fit
from mcjax._support.checks import probability
from mcjax._support.display import progress_bar

ENERGY_DETECTOR = "full rate"
_NOT_TAKEN = {
    "fs": "no rate depends on it, and band is in cycles per Nyquist sample: divide hertz by fs",
    "estimator": "estimators go in solver=",
}
_ALARMS = 20  # that noise alone should be expected to raise, for the threshold to be known
_RARE = 0.01  # lower false-alarm rates are found by importance sampling, where that is possible
_RAREST = 1e-15  # the square of a rate must lie well within the range of float32
_TILTED = 8192  # the fewest trials for importance sampling; they give about 4% at 1e-9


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
        pattern: A `Pattern`, a `Hardware`, or `Tolerances` for a new board in each trial.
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
        **options: `assume`, `chunk`, `devices` or `engine`, as for `simulate`.

    Returns:
        A `Detection`, with the rates in its `table` and `roc`.

    Examples:
        >>> key, pattern, white = jax.random.key(0), mc.Pattern(7, [0, 1, 3]), mc.White()
        >>> found = mc.detection(key, white, pattern, 100, 200, noise=white, false_alarm=0.1)
        >>> print(found.table["detector"], found.table["detection"])
        ['ls' 'full rate'] [1. 1.]
    """
    rows_fit(levels, solver)
    signal, levels, solvers = as_signal(signal), as_levels(levels), named("solver", solver)
    check_signal(noise, "noise")
    board = resolve(assumed(split_tolerances(pattern)[0], options.get("assume")))
    false_alarm, period = probability("false_alarm", false_alarm), board.period
    if taken := {*options} - {"assume", "engine", "chunk", "devices"}:
        cure = _NOT_TAKEN.get(
            min(taken), "of simulate's options it takes assume, engine, chunk and devices"
        )
        raise ValueError(f"detection does not take {min(taken)}=; {cure}")
    if ENERGY_DETECTOR in solvers:
        raise ValueError(
            f"the name {ENERGY_DETECTOR!r} is that of the energy detector: choose another"
        )
    if per_segment:
        edges, bands = None, empty_segments(band, signal, noise, period)
        decide, segments = Partial(in_segments, noise), period
    else:
        edges = check_band(band, signal, noise, period)
        watch = Partial(strong_bins) if edges is None else Partial(bins_in_band, edges)
        bands = np.array([watch((signal if edges is None else noise).psd(period))], float)
        decide, segments = Partial(in_band, noise, watch), None
    # With no band given, each trial watches where its own scene would put the signal.
    method = partial(Method, reference=Sum(signal.parts) if edges is None else None)
    methods = [method(delay, segments=segments, **as_method(each)) for each in solvers.values()]
    request = StudyRequest(key, signal, pattern, length, trials, methods, **options).checked()
    rtol, trials = None if rtol is None else probability("rtol", rtol), request.trials

    tiltable = (isinstance(solver_for(each.solver, board), Linear | ML) for each in methods)
    rare = request.engine == "wishart" and false_alarm < _RARE and all(tiltable)
    fewest = _TILTED if rare else math.ceil(_ALARMS / false_alarm / len(bands))
    if fewest >= 2**31 or false_alarm < _RAREST:
        raise ValueError(
            f"false_alarm={false_alarm:g} is too rare to count. Importance sampling reaches "
            f"{_RAREST:g}, with engine='wishart' and the solvers 'ls', 'classic' and 'ml'"
        )
    quiet, quiet_levels = max(trials, fewest), levels if per_segment else np.zeros(1)
    settings = {"levels": levels.tolist(), "solvers": described(solvers), "band": repr(edges)}
    settings |= {"trials": trials, "rtol": rtol, "false_alarm": false_alarm, "segments": segments}
    with (
        checkpointing(checkpoint, call="detection", **settings) as saver,
        progress_bar(len(quiet_levels) * quiet + len(levels) * trials, "trials", progress) as bar,
    ):
        own = Detectors(request._replace(checkpoint=saver), decide)
        groups, keys = [own, full_rate(own, signal, noise, edges)], jax.random.split(request.key)
        tilt = Tilt(bands, false_alarm) if rare else None
        absent = Series(groups, noise, quiet_levels, keys[0], quiet, bar, tilt)
        present = Series(groups, noise, levels, keys[1], trials, bar)
        return count((*solvers, ENERGY_DETECTOR), absent, present, false_alarm, fewest, rtol)
