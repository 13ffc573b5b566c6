"""Starting a solver from the mean solution of a study's first few trials."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from mcjax._study.measurement import Measurement
from mcjax._study.running_moments import Totals

PILOT = range(16)
_AGREEMENT = 0.05  # in standard errors of the pilot's mean


def with_guess(measurement: Measurement, psd: ArrayLike) -> Measurement | None:
    """A copy whose solver starts from these densities, or None if it has no use for them."""
    estimator = measurement.estimator
    if estimator.solver is None:
        return None
    # If the first segment is split, its density is repeated for the last column.
    columns = estimator.geometry.period + estimator.geometry.is_split
    start = np.resize(np.multiply(psd, estimator.fs), columns).astype(jnp.result_type(float))
    solver = estimator.solver.with_guess(start)
    if solver is None:
        return None
    return measurement._replace(estimator=estimator._replace(solver=solver))


def with_warm_starts(
    measurements: list[Measurement], run: Callable[[list[Measurement], range], list[Totals]]
) -> list[Measurement]:
    """Give each solver its start, unless that leads the pilot to another peak."""
    cold = run(measurements, PILOT)
    warmed = [
        with_guess(each, totals.estimate.mean) or each
        for each, totals in zip(measurements, cold, strict=True)
    ]
    agreed = map(_agree, cold, run(warmed, PILOT))
    return [
        new if same else old for new, old, same in zip(warmed, measurements, agreed, strict=True)
    ]


def _agree(cold: Totals, warm: Totals) -> bool:
    stderr = np.sqrt(cold.estimate.second / len(PILOT))
    close = abs(warm.estimate.mean - cold.estimate.mean) <= _AGREEMENT * stderr
    return bool(close.all()) and not cold.unconverged and not warm.unconverged
