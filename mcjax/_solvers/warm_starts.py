"""How a study gives warm starts to the likelihood solves inside a user's estimator.

The estimator is an ordinary function, with no argument for them. So while a study traces it,
`correlogram` and `welch` ask here for a start, and leave their solution for the study to see.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeGuard

from mcjax._solvers.base import Solver
from mcjax._solvers.bins import Columns
from mcjax._solvers.likelihood import ML
from mcjax._support.xla import current_trace


class _Offer(NamedTuple):
    trace: Any
    starts: Iterator[Columns]
    solutions: list[Columns]


_OFFER: ContextVar[_Offer | None] = ContextVar("warm starts", default=None)


def takes_start(solver: Solver) -> TypeGuard[ML]:
    """A subclass may have its own way to solve, so only `ML` itself does."""
    return type(solver) is ML


@contextmanager
def offering(starts: Sequence[Columns]) -> Iterator[list[Columns]]:
    """Within it, each solve takes the next of any `starts`. It lists their solutions."""
    token = _OFFER.set(offer := _Offer(current_trace(), iter(starts), []))
    try:
        yield offer.solutions
    finally:
        _OFFER.reset(token)


def with_any_start(solver: Solver, solve: Callable[[Solver], Any]) -> Any:
    """`solve(solver)`, from a start that is on offer. Its result must have the `columns` found."""
    offer = _OFFER.get()
    # Values cannot pass in and out of the user's own `jit` or loop, so solves there start cold.
    if offer is None or not takes_start(solver) or offer.trace != current_trace():
        return solve(solver)
    found = solve(solver._replace(_start=next(offer.starts, None)))
    offer.solutions.append(found.columns)
    return found
