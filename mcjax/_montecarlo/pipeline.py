"""A trial's way from the signal to the samples that an estimator is given."""

import jax
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from mcjax._sampler import FrontEnd, Kept, Record, decimate, excerpt_size, may_be_flawed, resolve
from mcjax._support.checks import is_traced
from mcjax._support.pytree import Pytree, static
from mcjax.hardware import Tolerances

_OWN_STREAM = 2**31  # folded into a trial's key, clear of the small numbers that signals fold in


class TrialPipeline(Pytree):
    """The sampler of a study: one board for all the trials, or a new one in each.

    On the grid, a signal model draws only the samples that are kept. A board that reads between
    the Nyquist instants needs them all, in an *excerpt* that reaches past both ends of the record.
    """

    board: FrontEnd  # the nominal one
    tolerances: Tolerances | None
    length: int = static()
    guard: int = static()  # periods of an excerpt that come before the record
    periods: int | None = static()  # in the whole excerpt; None if the board needs none

    def __init__(self, board: FrontEnd, tolerances: Tolerances | None, length: int) -> None:
        scatter = 0.0 if tolerances is None else tolerances.skew
        if may_be_flawed("skew", scatter):
            board = board._replace(flaws=board.flaws | {"skew"})
        self._set(board=board, tolerances=tolerances, length=length, guard=0, periods=None)
        if board.leaves_grid:
            # All errors of under a period get one size of excerpt, so that they share their draws.
            traced = is_traced((board.skew, board.jitter, scatter))
            error = 1 + (0 if traced else board.timing_error(scatter) // board.period)
            guard, periods = excerpt_size(board.period, length, error * board.period)
            self._set(guard=guard, periods=periods)

    @property
    def is_ideal(self) -> bool:
        return not self.board.flaws and self.tolerances is None

    def _board(self, key: PRNGKeyArray) -> tuple[FrontEnd, PRNGKeyArray]:
        """This trial's board, and the key of its noise and jitter."""
        key = jax.random.fold_in(key, np.uint32(_OWN_STREAM))
        if self.tolerances is None:
            return self.board, key
        drawn = resolve(self.tolerances.draw(jax.random.fold_in(key, 2)))
        return drawn._replace(flaws=self.board.flaws), key  # traced, it would seem to have them all

    def convert(self, drawn: Inexact[Array, "..."], key: PRNGKeyArray) -> Kept:
        """The board's output, from what a model drew: the kept samples, or an excerpt."""
        if self.is_ideal:
            return drawn
        board, key = self._board(key)
        if self.periods is None:
            return board.digitize(drawn, key)
        return board.sample_excerpt(drawn, key, self.guard, self.length)

    def sample(self, x: Record, key: PRNGKeyArray) -> Kept:
        """The board's output, from a whole record that a user's function drew."""
        if self.is_ideal:
            return decimate(x, self.board.nominal)
        board, key = self._board(key)
        return board.sample(x, key)
