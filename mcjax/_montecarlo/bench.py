"""One trial's way from a signal to an estimate: through the board, then the estimator."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from mcjax._checks import is_traced
from mcjax._numerics import root
from mcjax._program import Program
from mcjax._pytree import Pytree, static
from mcjax._sampling import Converter, Kept, excerpt_size, stray
from mcjax._timing import is_split
from mcjax.delay import Channels, Delay
from mcjax.estimate._correction import Correction, corrected, for_correlogram
from mcjax.estimate._correlogram import channel_covariance
from mcjax.estimate._spectrum import Spectrum
from mcjax.estimate.solvers import Solver
from mcjax.estimate.solvers.base import Covariance
from mcjax.hardware import Board, Tolerances, as_hardware, bare, has, is_perfect, nominal_of
from mcjax.pattern import Pattern, decimate

_OWN_STREAM = 2**31  # folded into a trial's key, clear of the small numbers that signals fold in


class Bench(Pytree):
    pattern: Pattern
    board: Board | Tolerances | None  # None if it and the one assumed are both perfect
    converter: Converter | None
    correction: Correction
    delay: Delay
    estimator: Program | None  # the user's own, which takes the board's samples as they are
    length: int = static()
    guard: int = static()
    periods: int | None = static()  # in an excerpt, if the board reads between samples

    def __init__(
        self, board: Board | Tolerances, assume: Board, length: int, delay: Delay, solver: Solver
    ) -> None:
        nominal = nominal_of(board)
        self._set(pattern=bare(nominal), delay=delay, length=length, guard=0, periods=None)
        self._set(estimator=None)
        if nominal is board and is_perfect(nominal) and is_perfect(assume):
            self._set(board=None, converter=None)
            self._set(correction=for_correlogram(bare(assume), length, delay, solver))
            return
        converter = Converter.of(as_hardware(nominal))
        scatter = board.skew if isinstance(board, Tolerances) else 0.0
        if is_traced(scatter) or np.any(scatter):
            converter = converter._replace(skewed=True)
        self._set(board=board, converter=converter)
        self._set(correction=for_correlogram(assume, length, delay, solver))
        if converter.skewed or converter.jittery:
            # Skews of under a period all get one size, so that they share their draws.
            times = converter.board.skew, converter.board.jitter, scatter
            reach = nominal.period * (
                1 + (0 if is_traced(times) else stray(*times) // nominal.period)
            )
            guard, periods = excerpt_size(nominal.period, length, reach)
            self._set(guard=guard, periods=periods)

    def _converter(self, key: PRNGKeyArray) -> tuple[Converter, PRNGKeyArray]:
        """This trial's board, and the key of its noise."""
        assert self.converter is not None
        key = jax.random.fold_in(key, np.uint32(_OWN_STREAM))
        if not isinstance(self.board, Tolerances):
            return self.converter, key
        drawn = Converter.of(self.board.draw(jax.random.fold_in(key, 2)))
        values = {"board": drawn.board, "whole": drawn.whole, "fraction": drawn.fraction}
        return self.converter._replace(**values), key  # with the stages that were decided before

    def convert(self, drawn: Inexact[Array, "..."], key: PRNGKeyArray) -> Kept:
        """The board's output, from a model's kept samples or its excerpt."""
        if self.converter is None:
            return drawn
        converter, key = self._converter(key)
        if self.periods is not None:
            drawn = converter.read_excerpt(drawn, key, self.guard, self.length)
        return converter.digitise(drawn, key)

    def sample(self, x: Inexact[Array, "samples"], key: PRNGKeyArray) -> Kept:
        if self.converter is None:
            return decimate(x, self.pattern)
        converter, key = self._converter(key)
        return converter(x, key)

    def observe(self, y: Channels) -> Covariance | Spectrum:
        """Each trial's spectrum by the user's estimator, or else the covariance for a solver."""
        if self.estimator is not None:
            return jax.vmap(self.estimator)(y)
        y = y if self.converter is None else corrected(self.correction, y)
        return channel_covariance(y, self.correction.geometry, self.delay)

    def linear_errors(self, real: bool) -> tuple[Array, Array] | None:
        """The gain and rms noise left in each corrected channel, if the Wishart law holds."""
        if self.converter is None:
            return None
        board, correction = self.converter.board, self.correction
        gain, skew, dc = correction.left_of(board)
        left = skew - getattr(correction.geometry, "skew", 0), dc, board.jitter
        known = all(not np.any(error) for error in left if not is_traced(error))
        circular = real and any(map(jnp.iscomplexobj, (board.gain, board.dc, gain)))
        if isinstance(self.board, Tolerances) or board.bits or not known or circular:
            raise ValueError(
                "the Wishart law needs one board, with the skew and dc that are assumed, no jitter "
                "or bits, and real gains for a real signal: use engine='samples'"
            )
        if is_split(correction.geometry) or (real and has(board, "skew") and self.length % 2 == 0):
            raise ValueError(
                "with skew the Wishart law needs an odd period and, for a real signal, an odd "
                "length: use engine='samples'"
            )
        exact = jnp.where(jnp.any(jnp.stack(left)), jnp.nan, 1)
        return exact * board.gain / gain, root(board.noise) / gain
