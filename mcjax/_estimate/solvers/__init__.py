"""Solvers, which turn the covariance of the aligned channels into densities, and their names."""

from mcjax._estimate.solvers.base import Solver
from mcjax._estimate.solvers.likelihood import ML
from mcjax._estimate.solvers.linear import Classic, LeastSquares, Linear
from mcjax._estimate.solvers.nonnegative import NNLS
from mcjax._estimate.solvers.sparse import MUSIC, SOMP
from mcjax._sampler import FrontEnd, check_identifiable, check_solvable

SOLVERS: dict[str, Solver] = {
    "classic": Classic(),
    "ls": LeastSquares(),
    "nnls": NNLS(),
    "ml": ML(),
    "smoothed": ML(smoothing=1),
    "somp": SOMP(),
    "music": MUSIC(),
}


def solver_for(solver: str | Solver, board: FrontEnd, uncertainty: bool = False) -> Solver:
    """Look a solver up by name, and check that it can work with this sampler."""
    found = SOLVERS.get(solver) if isinstance(solver, str) else solver
    if not isinstance(found, Solver):
        raise ValueError(f"unknown solver {solver!r}: choose from {', '.join(map(repr, SOLVERS))}")
    check_solvable(board)
    if found.is_linear or uncertainty:
        check_identifiable(board)
    found._check(board.channels)
    return found


def linear_solver(solver: str | Solver, board: FrontEnd) -> Linear:
    """As `solver_for`, but refuse a solver that the exact theory does not cover."""
    found = solver_for(solver, board)
    if not isinstance(found, Linear):
        raise ValueError(
            f"theory covers the linear solvers 'classic' and 'ls', not {solver!r}: "
            "use simulate, or cramer_rao for 'ml'"
        )
    return found
