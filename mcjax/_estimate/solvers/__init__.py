"""Solvers, which turn the covariance of the aligned channels into densities, and their names."""

from mcjax._estimate.solvers.base import Solver
from mcjax._estimate.solvers.likelihood import ML
from mcjax._estimate.solvers.linear import Classic, LeastSquares, Linear
from mcjax._estimate.solvers.nonnegative import NNLS
from mcjax._estimate.solvers.sparse import CLOMP, MUSIC, SOMP
from mcjax._sampler import FrontEnd, check_identifiable, check_solvable, not_for_networks
from mcjax._support.checks import is_users
from mcjax._support.models import sealed

SOLVERS: dict[str, Solver] = {
    "classic": Classic(),
    "ls": LeastSquares(),
    "nnls": NNLS(),
    "ml": ML(),
    "smoothed": ML(smoothing=1),
    "somp": SOMP(),
    "clomp": CLOMP(),
    "music": MUSIC(),
}


def solver_for(solver: str | Solver, board: FrontEnd, uncertainty: bool = False) -> Solver:
    """Look a solver up by name, and check that it can work with this sampler."""
    found = SOLVERS.get(solver) if isinstance(solver, str) else solver
    if callable(found) and not isinstance(found, Solver | type):
        raise ValueError(
            f"solver must be a Solver or its name, not a {type(found).__name__}: put a model of "
            "the covariance in a field of a Solver, as docs/guides/training.md shows"
        )
    if not isinstance(found, Solver):
        raise ValueError(f"unknown solver {solver!r}: choose from {', '.join(map(repr, SOLVERS))}")
    if board.is_network:
        _check_fusing(found, solver, uncertainty)
    check_solvable(board)
    if found.is_linear or uncertainty:
        check_identifiable(board)
    found._check(board.channels)
    return sealed(found)


def _check_fusing(solver: Solver, given: str | Solver, uncertainty: bool) -> None:
    if uncertainty:
        raise not_for_networks("uncertainty=True")
    if not solver._fuses or is_users(type(solver).solve):
        raise ValueError(
            f"solver {given if isinstance(given, str) else type(given).__name__!r} takes one "
            "covariance, and no Network: use 'ls', 'nnls', 'ml' or 'smoothed'"
        )


def with_floor(solver: object, period: int) -> Solver | None:
    """A solver that reads the noise's density where this one reads zero, if it does so."""
    found = SOLVERS.get(solver) if isinstance(solver, str) else solver
    return found._with_floor(period) if isinstance(found, Solver) else None


def linear_solver(solver: str | Solver, board: FrontEnd) -> Linear:
    """As `solver_for`, but refuse a solver that the exact theory does not cover."""
    found = solver_for(solver, board)
    if not isinstance(found, Linear):
        raise ValueError(
            f"theory covers the linear solvers 'classic' and 'ls', not {solver!r}: "
            "use simulate, or cramer_rao for 'ml'"
        )
    return found
