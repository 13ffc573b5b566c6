"""What spoils a network's estimate: a sensor that misfits, or kinds that differ in power."""

import numpy as np
from jaxtyping import Float

from mcjax._estimate.diagnostics.misfit import harmful_misfit
from mcjax._estimate.diagnostics.verdict import Complaint, misfit_warning
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.bins import BinCovariances, Columns
from mcjax._sampler import by_sensor, diagonal_of
from mcjax.exceptions import MisfitWarning

_TOLERATED = 0.25  # in nepers, about 1 dB: the false peaks are then some 15 dB below the signal
_DEVIATIONS = 6


def network_complaint(
    bins: BinCovariances,
    columns: Columns,
    misfits: Float[np.ndarray, "*batch span"],
    solver: Solver,
) -> Complaint | None:
    spread = _spread_of_powers(bins, columns)
    snapshots = float(bins.count / bins.redundancy) * len(bins.centres)
    if spread > max(_TOLERATED, _DEVIATIONS * (2 / snapshots) ** 0.5):
        return MisfitWarning, (
            f"the sensors' powers differ by {10 * spread / np.log(10):.2g} dB and so do their "
            "samplers, so peaks may be false. Give any known gains with Hardware. Under fading, "
            "use one sampler for all, or many sensors of each kind"
        )
    for index in range(bins.geometry.sensors):
        if failure := harmful_misfit(bins.at_sensor(index), misfits, solver.sees_floor):
            return misfit_warning(failure, f"To find the cause, estimate from sensor {index} alone")
    return None


def _spread_of_powers(bins: BinCovariances, columns: Columns) -> float:
    """The most by which two kinds of sensor differ, in the log of their power over the fit's.

    Sensors of one kind are pooled, since their mean covariance is that of their mean spectrum.
    """
    geometry = bins.geometry
    rows = np.asarray(by_sensor(geometry.responses(), geometry.sensors))
    kinds = np.unique(rows.reshape(len(rows), -1).round(6), axis=0, return_inverse=True)[1]
    pooling = kinds.ravel()[:, None] == np.arange(kinds.max() + 1)
    measured = np.asarray(diagonal_of(bins.covariances).real, float).mean(-2)
    measured = measured.reshape(*measured.shape[:-1], len(rows), -1).sum(-1)
    noise = np.asarray(geometry.channel_noise()).reshape(len(rows), -1).sum(-1)
    fitted = np.asarray(columns).mean(-2) @ (abs(rows) ** 2).sum(1).T / geometry.period + noise
    with np.errstate(all="ignore"):  # a silent record has no ratio, and a dead sensor's is zero
        logs = np.log(np.maximum((measured @ pooling) / (fitted @ pooling), 1e-10))
        return float(np.nan_to_num(np.ptp(logs, axis=-1)).max(initial=0))
