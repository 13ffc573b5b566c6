"""An estimator's first step: from samples to the covariances of the aligned channels."""

from abc import ABC, abstractmethod
from typing import Generic, Self, TypeVar

import numpy as np
from jaxtyping import Array

from mcjax._estimate.diagnostics.error_bars import ErrorBars
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.bins import BinCovariances, BinSolution
from mcjax._sampler import Channels, Correction, FrontEnd
from mcjax._support.pytree import Pytree

Sums = TypeVar("Sums")
Count = Array | np.ndarray | float  # on the host where it can be, so that checks can read it


class Accumulator(Pytree, ABC, Generic[Sums]):
    """How samples become covariances: over a whole record, or over frames of it.

    `sums` reads the samples and keeps little of them. `bins` turns that into what solvers take. So
    only `sums` depends on the length of the record.
    """

    board: FrontEnd
    correction: Correction

    @abstractmethod
    def sums(self, y: Channels) -> Sums: ...

    @abstractmethod
    def bins(self, sums: Sums) -> BinCovariances: ...

    @abstractmethod
    def snapshots(self, length: int) -> Count:
        """How many independent snapshots each covariance has, from `length` samples a channel."""

    def error_bars(
        self, bins: BinCovariances, found: BinSolution, solver: Solver, y: Channels | None
    ) -> ErrorBars:
        """The errors of a solution. A stream has no `y` to give."""
        raise NotImplementedError

    def piece_size(self, y: Channels, solver_memory: int) -> int | None:
        """How many of a batch's records each of a CPU's cores should take at once, if not all."""
        return None

    def steeper(self) -> Self | None:
        """The same with a window whose sidelobes are far lower, if it has a window to change."""
        return None

    def check(self, sums: Sums, bins: BinCovariances) -> None:
        """Raise or warn if the samples did not suit this way of accumulating."""
