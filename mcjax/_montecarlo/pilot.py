"""Warm starts for the likelihood: the mean solution of a study's first few trials."""

from collections.abc import Callable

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
    warmed = list(map(_warmed, measurements, cold))
    agreed = map(_agree, cold, run(warmed, _PILOT))
    return [
        new if same else old for new, old, same in zip(warmed, measurements, agreed, strict=True)
    ]


def _warmed(measurement: Measurement, cold: Totals) -> Measurement:
    if (estimator := measurement.estimator).start is None:
        return measurement
    # If the first segment is split, its density is repeated for the last column.
    start = np.resize(cold.estimate.mean * estimator.fs, len(estimator.start))
    return measurement._replace(estimator=estimator._replace(start=start))


def _agree(cold: Totals, warm: Totals) -> bool:
    stderr = np.sqrt(cold.estimate.second / len(_PILOT))
    close = abs(warm.estimate.mean - cold.estimate.mean) <= _AGREEMENT * stderr
    return bool(close.all()) and not cold.unconverged and not warm.unconverged
