"""Stopping a study once its answer is known well enough."""

import math

import numpy as np
from jaxtyping import ArrayLike
from scipy.special import erfc

from mcjax._support.messages import warn
from mcjax.exceptions import ConvergenceWarning


def stops(trials: int, rtol: float | None) -> list[int]:
    """The numbers of trials after which a study may stop. They ignore its chunks and devices."""
    series = () if rtol is None else (math.ceil(128 * 2 ** (step / 4)) for step in range(96))
    return [*(count for count in series if count < trials), trials]


def relative_error(values: ArrayLike, stderrs: ArrayLike, trials: int) -> float:
    """The least `rtol` that all the values meet at once, with 95% confidence."""
    values, stderrs = np.ravel(values).astype(float), np.ravel(stderrs).astype(float)
    if not values.all() or not np.isfinite(values + stderrs).all():
        return math.inf
    each = np.maximum(stderrs / abs(values), 1e-30)
    limits = each.max() * np.geomspace(1.96, 7, 128)
    least = next(limit for limit in limits if erfc(limit / each / 2**0.5).sum() <= 0.05)
    return max(least, 3 / trials)  # an event that has not come up yet may have this rate


def check_reached(error: float, rtol: float, trials: int, fewest: float = 0) -> None:
    if trials < fewest:
        cause = "the signal's rare events have hardly come up, or it lacks its stated power"
    elif error > rtol:
        cause = f"the answer is known to {error:.2g}" if error < math.inf else "it holds 0 or NaN"
    else:
        return
    warn(ConvergenceWarning, f"all {trials:,} trials ran before rtol={rtol:g} was met: {cause}")
