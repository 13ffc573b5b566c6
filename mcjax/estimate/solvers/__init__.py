"""Solvers, which turn the covariance of the aligned channels into segment densities."""

from mcjax.estimate.solvers.base import Solver
from mcjax.estimate.solvers.likelihood import ML
from mcjax.estimate.solvers.linear import Classic, LeastSquares
from mcjax.estimate.solvers.nonnegative import NNLS
from mcjax.pattern import Pattern, check_pattern

SOLVERS: dict[str, Solver] = {"classic": Classic(), "ls": LeastSquares(), "nnls": NNLS(), "ml": ML()}


def solver_for(solver: str | Solver, pattern: Pattern) -> Solver:
    """Look a solver up by name, and check that it can work with `pattern`."""
    found = SOLVERS.get(solver) if isinstance(solver, str) else solver
    if not isinstance(found, Solver):
        raise ValueError(f"unknown solver {solver!r}: choose from {', '.join(map(repr, SOLVERS))}")
    check_pattern(pattern, identifiable=found.needs_every_lag)
    return found
