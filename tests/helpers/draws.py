"""The samples that a study's default engine draws."""

import jax

from mcjax._sampler import resolve
from mcjax._signals import Schedule, quickest_draw


def kept_samples(signal, pattern, length):
    """A function from a trial's key to its samples."""
    board = resolve(pattern)
    draw = quickest_draw(signal, Schedule.of(board, length))
    return jax.tree_util.Partial(_at, draw, board.instants(None))


def _at(draw, instants, key):
    return draw(key, instants)
