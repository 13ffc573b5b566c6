"""Constraints on a pattern's offsets, and ways to make offsets that obey them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from mcjax._design.objectives.white import autocorrelation
from mcjax._sampler.pattern import feasible_size
from mcjax._support.checks import check_int
from mcjax._support.messages import listed


class Constraints(NamedTuple):
    """The number of channels, and masks of the offsets that must and must not be used."""

    channels: int
    required: Bool[np.ndarray, "period"]
    forbidden: Bool[np.ndarray, "period"]

    @property
    def period(self) -> int:
        return self.required.size

    @property
    def free(self) -> Bool[np.ndarray, "period"]:
        return ~(self.required | self.forbidden)

    @property
    def patterns(self) -> int:
        """How many patterns obey the constraints."""
        return math.comb(self.free.sum(), self.channels - self.required.sum())

    def round(self, scores: Float[np.ndarray, "count period"]) -> Int[np.ndarray, "count channels"]:
        """The required offsets, and the free ones that score highest."""
        order = np.lexsort((-scores, np.broadcast_to(self._priority, scores.shape)))
        return np.sort(order[:, : self.channels])

    def draw(self, rng: np.random.Generator, count: int) -> Int[np.ndarray, "count channels"]:
        return self.round(rng.random((count, self.period)))

    def adapt(
        self, rng: np.random.Generator, taken: Shaped[np.ndarray, "count period"]
    ) -> Int[np.ndarray, "count channels"]:
        """Make 0/1 patterns of any size obey: rotate each to fit best, then add or drop offsets."""
        clash = np.fft.irfft(np.fft.rfft(self._priority) * np.fft.rfft(taken).conj(), self.period)
        shifts = (clash.round() + rng.random(clash.shape) / 2).argmin(1)
        rotated = np.take_along_axis(taken, np.arange(self.period) - shifts[:, None], 1)
        return self.round(rotated + rng.random(taken.shape))

    @property
    def _priority(self) -> Int[np.ndarray, "period"]:
        """-1 where required, 1 where forbidden and 0 where free, as a key to sort by."""
        return self.forbidden.astype(int) - self.required


def check_constraints(
    period: int,
    channels: int,
    required: Iterable[int] = (),
    forbidden: Iterable[int] = (),
    spacing: int = 1,
) -> Constraints:
    """Check the arguments, and refuse a request that counting alone shows to be infeasible."""
    period, channels = feasible_size(period, channels)
    if check_int("spacing", spacing) > 1 and period > 1:
        raise ValueError(
            f"spacing {spacing} is infeasible: only channels at adjacent offsets see lag 1, so "
            "every identifiable pattern has such a pair. Use spacing=1, and keep the other "
            "channels apart with required and forbidden, or with an objective"
        )
    needed = _mask("required", required, period)
    banned = _mask("forbidden", forbidden, period)
    both = np.flatnonzero(needed & banned)
    if both.size:
        raise ValueError(f"offsets {listed(both)} are both required and forbidden: choose one")
    if needed.sum() > channels:
        raise ValueError(
            f"{needed.sum()} offsets are required, but there are only {channels} channels: "
            "add channels or require fewer"
        )
    left = period - banned.sum()
    if left < channels:
        raise ValueError(
            f"only {left} offsets are not forbidden, too few for {channels} channels: "
            "drop channels or forbid fewer"
        )
    unseen = _unseen_distances(~banned)
    if unseen.size:
        raise ValueError(
            f"the request is infeasible: no two offsets that are not forbidden see lags "
            f"{listed(unseen)}. Forbid fewer"
        )
    pairs = math.comb(channels, 2) - math.comb(needed.sum(), 2)
    unseen = _unseen_distances(needed)
    if unseen.size > pairs:
        raise ValueError(
            f"the request is infeasible: the required offsets miss {unseen.size} distances, and "
            f"the other channels add only {pairs} pairs. Add channels or require fewer"
        )
    return Constraints(channels, needed, banned)


def _mask(name: str, offsets: Iterable[int], period: int) -> Bool[np.ndarray, "period"]:
    if not np.iterable(offsets):
        raise ValueError(f"{name} must be a list of offsets, not {offsets!r}")
    checked = [check_int(f"each {name} offset", offset, 0, period - 1) for offset in offsets]
    return np.isin(np.arange(period), checked)


def _unseen_distances(taken: Bool[np.ndarray, "period"]) -> Int[np.ndarray, "unseen"]:
    """The distances, from 1 to period // 2, at which no two `taken` offsets lie."""
    return np.flatnonzero(autocorrelation(taken)[1 : taken.size // 2 + 1] < 0.5) + 1
