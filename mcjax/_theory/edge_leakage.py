"""A quick estimate of spectral leakage, to warn when a theory that ignores it is optimistic."""

import numpy as np
from jaxtyping import Float

from mcjax.signals import Signal


def edge_leakage(signal: Signal, period: int, length: float) -> Float[np.ndarray, "period"]:
    """About how far each segment's mean is moved by the signal's edges, with the ideal delay.

    Seen through n samples, a step s at distance d leaks s cot(πd) / 2πn. This is its integral.
    """
    frequencies, steps = (np.asarray(part, float) for part in signal.edges())
    bounds = (np.arange(period + 1) - period // 2 - 0.5) / period
    apart = np.hypot(np.sin(np.pi * (bounds[:, None] - frequencies)), 0.3 / (period * length))
    return -np.diff(np.log(apart) @ steps) / (2 * np.pi**2 * length)
