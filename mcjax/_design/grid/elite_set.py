"""The best patterns that a search has met so far."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mcjax._design.objectives.objective import Objective
from mcjax._design.objectives.white import autocorrelation

Offsets = Int[np.ndarray, "count channels"]

CAPACITY = 64  # patterns kept
_BATCH = 8  # patterns scored by one compiled call


class EliteSet(NamedTuple):
    """The best distinct patterns so far, in order of cost, which every stage adds to.

    Patterns that miss lags cost infinity and come last, with those that miss the fewest first.
    `history` holds the best cost after each merge.
    """

    objective: Objective
    period: int
    offsets: Offsets
    costs: Float[np.ndarray, "count"]
    history: tuple[float, ...] = ()

    @staticmethod
    def empty(objective: Objective, period: int, channels: int) -> "EliteSet":
        return EliteSet(objective, period, np.zeros((0, channels), int), np.zeros(0))

    @property
    def meets_bound(self) -> bool:
        """Whether the best pattern so far is at the bound, so that no search can do better."""
        bound = self.objective.bound
        return bound is not None and self.costs.min(initial=np.inf) <= bound * (1 + 1e-12)

    def collect(self, batches: Iterable[Offsets]) -> "EliteSet":
        """Merge batches of candidates, and ask for no more once the bound is met."""
        elite = self
        remaining = iter(batches)
        while not elite.meets_bound and (batch := next(remaining, None)) is not None:
            elite = elite.merge(batch)
        return elite

    def merge(self, candidates: Offsets) -> "EliteSet":
        """Add candidates, evaluating only those that are new and identifiable."""
        known = len(self.offsets)
        combined = np.concatenate([self.offsets, np.sort(candidates)])
        offsets, first = np.unique(combined, axis=0, return_index=True)
        counts = lag_counts(offsets, self.period)[:, 1:]
        missing = (counts == 0).sum(1)
        costs = np.concatenate([self.costs, np.full(len(candidates), np.inf)])[first]
        new = (first >= known) & (missing == 0)
        if self.objective.exact is None:
            costs[new] = (1 / counts[new]).sum(1)
        elif new.any():
            costs[new] = self.objective.evaluate(indicator(offsets[new], self.period), _BATCH)
        costs[~np.isfinite(costs)] = np.inf
        order = np.lexsort((first, missing, costs))[:CAPACITY]
        history = (*self.history, costs[order[0]])
        return self._replace(offsets=offsets[order], costs=costs[order], history=history)

    def best(self, count: int) -> Offsets:
        """The best `count` patterns, repeated if there are too few."""
        return self.offsets[np.arange(count) % len(self.offsets)]


def lag_counts(offsets: Offsets, period: int) -> Int[np.ndarray, "count period"]:
    """How many ordered pairs of each pattern's channels see each lag."""
    return autocorrelation(indicator(offsets, period)).round().astype(int)


def indicator(offsets: Offsets, period: int) -> Float[np.ndarray, "count period"]:
    """The 0/1 coset weights of each pattern."""
    weights = np.zeros((len(offsets), period))
    np.put_along_axis(weights, offsets, 1, axis=1)
    return weights
