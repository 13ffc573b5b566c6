"""Placing thresholds where a detector's scores on noise lie, whatever their scale."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

Row = Float[np.ndarray, "thresholds"]

# In deviations of a detector's own score on noise: 0.015 apart near its mean, 1.5% apart far from
# it, and one at the mean itself, for a detector whose score on noise is constant.
_DEVIATIONS = np.sinh(np.arange(-818, 1228) * 30 / 2048)
# Tilted scores are spread evenly over the range that matters, where the rate falls steeply.
_EVEN = np.append(np.linspace(-3.5, 3.5, len(_DEVIATIONS) - 1), _DEVIATIONS[-1])
_TINY = float(np.finfo(np.float32).tiny)


def around(means: np.ndarray, variances: np.ndarray | float, evenly: bool = False) -> np.ndarray:
    """Rising thresholds about each detector's score on noise alone, whatever its scale."""
    deviations = np.where(variances > 0, variances**0.5, 1e-3 * np.where(means, abs(means), 1))
    spread = means[..., None] + deviations[..., None] * (_EVEN if evenly else _DEVIATIONS)
    # The last two close in on zero, where sparse solvers tie, so that `refined` need not.
    return np.sort(np.insert(spread, [0, 0], [-_TINY, 0], axis=-1))


def refined(thresholds: Row, alarms: Row, trials: int, false_alarm: float) -> Row:
    """The same thresholds or, if many scores fell between two of them, more in that gap.

    That happens when a few huge scores, as from a rare interferer, inflate the deviation.
    `alarms` counts the `trials` of noise alone that passed each threshold.
    """
    low, high, between = thresholds[:-1], thresholds[1:], -np.diff(alarms)
    decisive = (alarms[:-1] > false_alarm * trials) & (alarms[1:] <= false_alarm * trials)
    crowded = between > np.where(decisive, 4 + alarms[1:] / 4, 16 + 0.03 * trials)
    rounding = 4 * float(jnp.finfo(jnp.result_type(float)).eps) * abs(high)
    crowded &= high - low > np.maximum(rounding, _TINY)
    # A threshold with no score on either side of it tells nothing, and can move.
    spare = np.pad((between[:-1] == 0) & (between[1:] == 0), 1)
    spare &= (thresholds != 0) & (thresholds != -_TINY)
    if not crowded.any() or not spare.any():
        return thresholds
    shares = np.array_split(np.flatnonzero(spare), crowded.sum())
    # No gap spans zero, and one may span many decades, so each is divided geometrically.
    gaps = zip(np.where(low == 0, _TINY, low)[crowded], high[crowded], shares, strict=True)
    new = [np.geomspace(start, stop, len(share) + 2)[1:-1] for start, stop, share in gaps]
    return np.sort(np.concatenate([thresholds[~spare], *new]))
