"""Warm starts for the likelihood: the mean solution of a study's first few trials."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax._montecarlo.measurement import Measurement
from mcjax._montecarlo.plan import Load, make_plan
from mcjax._montecarlo.running_moments import Totals
from mcjax._support.devices import Capacity

_PILOT = range(16)
_AGREEMENT = 0.05  # in standard errors of the pilot's mean


def repays_pilot(load: Load, trials: int, capacity: Capacity) -> bool:
    """Whether a study is long enough. That does not depend on its chunks or number of devices."""
    block = make_plan(load, trials, 1, capacity, None, traced=False).block
    return trials >= 16 * max(len(_PILOT), block)


def with_warm_starts(
    measurements: list[Measurement], run: Callable[[list[Measurement], range], list[Totals]]
) -> list[Measurement]:
    """Give each estimator its start, unless that leads the pilot to another peak."""
    cold = run(measurements, _PILOT)
    warmed = [
        each._replace(estimator=each.estimator._replace(start=_mean(totals)))
        for each, totals in zip(measurements, cold, strict=True)
    ]
    agreed = map(_agree, cold, run(warmed, _PILOT))
    return [
        new if same else old for new, old, same in zip(warmed, measurements, agreed, strict=True)
    ]


def _mean(totals: Totals) -> Any:
    return None if totals.solutions is None else np.asarray(totals.solutions.mean)


def _agree(cold: Totals, warm: Totals) -> bool:
    if cold.solutions is None or cold.unconverged or warm.unconverged:
        return False
    stderr = np.sqrt(cold.solutions.second / len(_PILOT))
    return bool((abs(_mean(warm) - cold.solutions.mean) <= _AGREEMENT * stderr).all())
