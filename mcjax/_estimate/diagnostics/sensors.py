"""What spoils a network's estimate: a sensor that misfits, or unlike ones that disagree.

Fading gives each sensor a spectrum of its own, and that is no fault of the model. So a network's
misfit is the mean of its sensors' misfits, each after its own fit, and the prior is weighed by
that.
"""

import numpy as np
from jaxtyping import Bool, Float

from mcjax._estimate.diagnostics.misfit import GROSS, harmful_misfit
from mcjax._estimate.diagnostics.verdict import Complaint, misfit_warning
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.bins import BinCovariances, Columns
from mcjax._sampler import Geometry, by_sensor
from mcjax.exceptions import MisfitWarning

_SPURIOUS = 0.1  # of the covariances' norm, as when two sensors differ by 1 dB
_BEYOND_CHANCE = 10  # times the squared residual that sampling error leaves
_NOISE_STEP = 0.25  # in nepers: sensors whose floors differ by less are weighed about alike


def network_complaint(
    bins: BinCovariances,
    columns: Columns,
    misfits: Float[np.ndarray, "*batch span"],
    solver: Solver,
) -> Complaint | None:
    suspects = range(bins.geometry.sensors) if (misfits > GROSS).any() else ()
    for index in suspects:
        if failure := harmful_misfit(bins.at_sensor(index), misfits, solver.sees_floor):
            return misfit_warning(failure, f"To find the cause, estimate from sensor {index} alone")
    found = np.asarray(columns, float)
    floor = float(np.median(found)) if solver.sees_floor and found.size else None
    kinds = _kinds(bins.geometry, floor)
    if len(kinds) == 1 or not _disagree(bins, found, kinds):
        return None
    return MisfitWarning, (
        "the sensors see different spectra, and differ in their samplers or noise, so peaks may be "
        "false or of the wrong size. Give any known gains with Hardware. Under fading, use equal "
        "sensors, or many of each kind"
    )


def _kinds(geometry: Geometry, floor: float | None) -> Bool[np.ndarray, "kinds sensors"]:
    """The sensors that a solver treats alike. Given a `floor`, their noise counts too."""
    traits = [np.round(geometry.times)[:, None], np.round(geometry.nominal().responses(), 5)]
    if floor is not None and geometry.noise is not None:
        noise = np.asarray(geometry.noise, float).reshape(geometry.sensors, -1).mean(1)
        logs = np.log(noise + floor + np.finfo(float).tiny)
        steps = np.round((logs - logs.min()) / _NOISE_STEP)
        traits.append(steps.repeat(geometry.sensor_channels)[:, None])
    labels = np.unique(np.hstack(traits).reshape(geometry.sensors, -1), axis=0, return_inverse=True)
    return np.arange(len(labels[0]))[:, None] == labels[1].ravel()


def _disagree(bins: BinCovariances, columns: np.ndarray, kinds: np.ndarray) -> bool:
    """Whether in any record one spectrum leaves much of the kinds' covariances unexplained.

    Sensors of one kind are pooled, since their mean covariance is that of their mean spectrum.
    """
    geometry, sensors = bins.geometry, bins.geometry.sensors
    rows = np.asarray(by_sensor(geometry.responses(), sensors), complex)
    noise = np.asarray(geometry.channel_noise(), float).reshape(sensors, -1, 1)
    measured = np.asarray(by_sensor(bins.covariances, sensors), complex)
    signals = measured - noise * np.eye(geometry.sensor_channels)
    if geometry.spill is not None:  # a split bin's two edge columns share one segment's width
        spill = np.atleast_1d(geometry.spill)
        columns = columns.copy()
        columns[..., :: geometry.period] *= np.stack([1 - spill, spill], -1)
    outers = rows[:, :, None] * rows[:, None].conj() / geometry.period
    fitted = np.tensordot(columns, outers, (-1, -1))

    def size(each: np.ndarray) -> Float[np.ndarray, "*batch"]:
        pooled = np.einsum("ks,...sab->...kab", kinds / np.sqrt(kinds.sum(1, keepdims=True)), each)
        return (abs(pooled) ** 2).sum((-4, -3, -2, -1))

    powers = np.einsum("...saa->...s", measured).real
    shares = (kinds / kinds.sum(1, keepdims=True)).sum(0)
    chance = (shares * powers**2).sum((-2, -1)) * float(bins.redundancy / bins.count)
    limit = np.maximum(_SPURIOUS**2 * size(signals), _BEYOND_CHANCE * chance)
    return bool((size(signals - fitted) > limit).any())
