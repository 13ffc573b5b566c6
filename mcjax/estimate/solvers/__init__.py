"""Solvers, which turn the covariance of the aligned channels into segment densities."""

from mcjax.estimate.solvers._likelihood import ML
from mcjax.estimate.solvers._linear import Classic, LeastSquares, Linear
from mcjax.estimate.solvers._music import MUSIC
from mcjax.estimate.solvers._nonnegative import NNLS
from mcjax.estimate.solvers._somp import SOMP
from mcjax.estimate.solvers.base import Solver
from mcjax.hardware import Board, check_board

SOLVERS: dict[str, Solver] = {
    "classic": Classic(),
    "ls": LeastSquares(),
    "nnls": NNLS(),
    "ml": ML(),
    "somp": SOMP(),
    "music": MUSIC(),
}


def solver_for(solver: str | Solver, pattern: Board) -> Solver:
    """Look a solver up by name, and check that it can work with `pattern`."""
    found = SOLVERS.get(solver) if isinstance(solver, str) else solver
    if not isinstance(found, Solver):
        raise ValueError(f"unknown solver {solver!r}: choose from {', '.join(map(repr, SOLVERS))}")
    check_board(pattern, identifiable=found.is_linear)
    found._check(pattern)
    return found


def linear_solver(solver: str | Solver, pattern: Board) -> Linear:
    found = solver_for(solver, pattern)
    if not isinstance(found, Linear):
        raise ValueError(
            f"theory covers the linear solvers 'classic' and 'ls', not {solver!r}: "
            "use simulate, or cramer_rao for 'ml'"
        )
    return found
