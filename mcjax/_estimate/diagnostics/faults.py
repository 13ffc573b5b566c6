"""Finding dead, inverted or swapped channels, which no small error of gain or skew explains."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from mcjax._estimate.solvers.base import Covariance
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._sampler import Geometry
from mcjax._support.messages import listed

DEAD = 0.1  # a channel is dead below this fraction of the median channel's rms
_SUSPECTS = 6  # how many of the worst-fitting channels are tried for a swap or an inversion


def check_alive(levels: Float[np.ndarray, "channels"]) -> None:
    """Raise if a channel is dead. `levels` is each channel's rms over the median channel's."""
    if not levels.any():
        raise ValueError("the record is silent or constant, so there is nothing to calibrate from")
    dead = np.flatnonzero(levels < DEAD)
    if dead.size:
        raise ValueError(
            f"channel {listed(dead)} is dead: its rms is {levels[dead].max():.2g} of the median "
            "channel's. Leave it out of the pattern or, if that is its gain, start from a "
            "Hardware that says so"
        )


def least_squares_residual(
    geometry: Geometry, least: float = -np.inf
) -> Callable[[np.ndarray], np.ndarray]:
    """A NumPy function from bins' covariances to their residuals after a least-squares fit.

    Any fitted power below `least` is raised to it.
    """
    responses = np.asarray(geometry.responses(), complex)
    steering = responses / np.linalg.norm(responses, axis=0)
    inverse = np.linalg.pinv(abs(steering.conj().T @ steering) ** 2, 1e-12, hermitian=True)

    def residual(covariances: np.ndarray) -> np.ndarray:
        shares = (steering.conj() * (covariances @ steering)).sum(1).real @ inverse
        shares = np.maximum(shares, least)
        return covariances - (steering * shares[:, None]) @ steering.conj().T

    return residual


def wiring_fault(bins: BinCovariances, covariances: Covariance | np.ndarray) -> str | None:
    """A message that names an inverted channel, a swapped pair or reversed rows, or None."""
    geometry = bins.geometry
    # With few channels some wiring fits almost any record, but only with negative densities.
    residual = least_squares_residual(geometry, least=0)
    delays = np.asarray(geometry.times, float) / geometry.period
    ramps = np.exp(2j * np.pi * np.outer(np.asarray(bins.centres), delays))
    rotations = ramps[:, :, None] * ramps.conj()[:, None]
    raw = np.asarray(covariances, complex) * rotations
    if geometry.has_times:  # the channels' levels then differ only by their gains
        levels = np.sqrt(np.einsum("kaa->a", raw).real)
        levels[levels == 0] = 1  # a silent channel
        raw /= np.outer(levels, levels)
    else:
        raw -= np.diag(geometry.channel_noise())

    def unfitted(wiring: Float[np.ndarray, "channels channels"]) -> Float[np.ndarray, "channels"]:
        return (abs(residual(wiring @ raw @ wiring.T * rotations.conj())) ** 2).sum((0, 2))

    identity = np.eye(geometry.channels)
    given = unfitted(identity)
    chance = (np.einsum("kaa->k", raw).real ** 2).sum() / float(bins.count)
    if not given.sum() > 4 * chance:
        return None
    # Undoing either fault is a Householder reflection I - v vᵀ. These are the vectors v.
    suspects = np.sort(np.argsort(given)[-_SUSPECTS:])
    reflections = {f"channel {a} looks inverted": 2**0.5 * identity[a] for a in suspects}
    for a, b in itertools.combinations(suspects, 2):
        reflections[f"channels {a} and {b} look swapped"] = identity[a] - identity[b]
    wirings = {name: identity - np.outer(v, v) for name, v in reflections.items()}
    wirings["the rows look reversed"] = identity[::-1]
    left = {name: unfitted(wiring).sum() for name, wiring in wirings.items()}
    best = min(left, key=left.__getitem__)
    if left[best] > given.sum() / 3:
        return None
    owner = "offsets[i], with the sign of gain[i]" if geometry.has_times else "row i of the matrix"
    return (
        f"{best}: undoing that removes {1 - left[best] / given.sum():.0%} of the misfit. "
        f"Row i of the samples must belong to {owner}"
    )
