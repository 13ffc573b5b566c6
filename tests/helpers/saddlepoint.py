"""The rate at which least squares passes a threshold in a periodic record, in plain NumPy."""

import numpy as np
from scipy import optimize, stats


def false_alarm_rate(pattern, psd, length, segment, threshold, real=False):
    """By Lugannani and Rice's formula. `threshold` is on the estimate over `psd[segment]`."""
    period, psd = pattern.period, np.asarray(psd, float)
    phases = np.outer(pattern.offsets, np.arange(period) - period // 2) / period
    steering = np.exp(2j * np.pi * phases)
    atoms = np.einsum("ak,bk->abk", steering, steering.conj()) / period
    form = np.linalg.pinv(atoms.reshape(-1, period))[segment].reshape(atoms.shape[:2]).T
    count = length / (1 + real)
    sizes = np.linalg.eigvals((form.real if real else form) @ (atoms @ psd)).real
    sizes /= count * psd[segment]

    def mean(theta):
        return count * (sizes / (1 - theta * sizes)).sum()

    theta = optimize.brentq(lambda t: mean(t) - threshold, 0, (1 - 1e-9) / sizes.max())
    w = np.sqrt(2 * (theta * threshold + count * np.log1p(-theta * sizes).sum()))
    u = theta * np.sqrt(count * ((sizes / (1 - theta * sizes)) ** 2).sum())
    return stats.norm.sf(w) + stats.norm.pdf(w) * (1 / u - 1 / w)
