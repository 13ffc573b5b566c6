"""The best patterns that a search has met so far."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mcjax._design.objectives.white import autocorrelation

Offsets = Int[np.ndarray, "count channels"]
Score = Callable[[Offsets], Float[np.ndarray, "count"]]

KEPT = 64


class EliteSet(NamedTuple):
    """Distinct patterns, best first. Those that miss lags cost infinity and come last."""

    period: int
    offsets: Offsets
    costs: Float[np.ndarray, "count"]
    history: tuple[float, ...] = ()

    @staticmethod
    def empty(period: int, channels: int) -> "EliteSet":
        return EliteSet(period, np.zeros((0, channels), int), np.zeros(0))

    def merge(self, candidates: Offsets, score: Score | None = None) -> "EliteSet":
        """Add candidates, priced by `score` or else `Pattern.cost`, and mark a checkpoint."""
        known = len(self.offsets)
        offsets, first = np.unique(
            np.concatenate([self.offsets, np.sort(candidates)]), axis=0, return_index=True
        )
        counts = lag_counts(offsets, self.period)[:, 1:]
        missing = (counts == 0).sum(1)
        costs = np.concatenate([self.costs, np.full(len(candidates), np.inf)])[first]
        if (new := (first >= known) & (missing == 0)).any():
            costs[new] = (1 / counts[new]).sum(1) if score is None else score(offsets[new])
        costs[~np.isfinite(costs)] = np.inf
        order = np.lexsort((first, missing, costs))[:KEPT]
        return EliteSet(self.period, offsets[order], costs[order], (*self.history, costs[order[0]]))

    def leaders(self, count: int) -> Offsets:
        """The best `count` patterns, repeated if there are too few."""
        return self.offsets[np.arange(count) % len(self.offsets)]


def lag_counts(offsets: Offsets, period: int) -> Int[np.ndarray, "count period"]:
    return autocorrelation(indicator(offsets, period)).round().astype(int)


def indicator(offsets: Offsets, period: int) -> Float[np.ndarray, "count period"]:
    """The 0/1 coset weights of each pattern."""
    weights = np.zeros((len(offsets), period))
    np.put_along_axis(weights, offsets, 1, axis=1)
    return weights
