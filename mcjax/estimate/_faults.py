"""Faults in the wiring, which no small error of gain or skew explains."""

import itertools

import numpy as np
from jaxtyping import Complex, Float

from mcjax._checks import listed
from mcjax.estimate._mismatch import DEAD

_SUSPECTS = 6  # the channels that fit worst, whose pairs are tried


def check_alive(levels: Float[np.ndarray, "channels"]) -> None:
    """`levels` is each channel's rms over the median one's."""
    if not levels.any():
        raise ValueError("the record is silent or constant, so there is nothing to calibrate from")
    if (dead := np.flatnonzero(levels < DEAD)).size:
        raise ValueError(
            f"channel {listed(dead)} is dead: its rms is {levels[dead].max():.2g} of the median "
            "channel's. Leave it out of the pattern or, if that is its gain, start from a "
            "Hardware that says so"
        )


def check_order(
    covariances: Complex[np.ndarray, "bins channels channels"],
    centres: Float[np.ndarray, "bins"],
    times: Float[np.ndarray, "channels"],
    period: int,
    count: float,
) -> None:
    """Refuse channels whose exchange removes most of what least squares cannot fit."""
    steering = np.exp(2j * np.pi * np.outer(times, np.arange(period) - period // 2) / period)
    inverse = np.linalg.pinv(abs(steering.conj().T @ steering) ** 2, hermitian=True)
    ramps = np.exp(2j * np.pi * np.outer(centres, times) / period)
    turned = ramps[:, :, None] * ramps.conj()[:, None]
    levels = np.sqrt(np.einsum("kaa->a", covariances).real)
    raw = covariances * turned / np.outer(levels, levels)

    def unfitted(order: np.ndarray) -> Float[np.ndarray, "channels"]:
        aligned = raw[:, order][:, :, order] * turned.conj()
        shares = (steering.conj() * (aligned @ steering)).sum(1).real @ inverse
        return (abs(aligned - (steering * shares[:, None]) @ steering.conj().T) ** 2).sum((0, 2))

    given = unfitted(order := np.arange(len(times)))
    chance = (np.einsum("kaa->k", raw).real ** 2).sum() / count
    if given.sum() < 4 * chance:
        return
    pairs = list(itertools.combinations(np.sort(np.argsort(given)[-_SUSPECTS:]), 2))
    left = [
        unfitted(np.where(order == a, b, np.where(order == b, a, order))).sum() for a, b in pairs
    ]
    if min(left) < given.sum() / 3:
        a, b = pairs[np.argmin(left)]
        raise ValueError(
            f"channels {a} and {b} look swapped: exchanging them removes "
            f"{1 - min(left) / given.sum():.0%} of the misfit. Row i of the samples must belong to "
            "offsets[i]"
        )
