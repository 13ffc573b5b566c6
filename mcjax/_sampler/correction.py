"""Undoing what can be undone on a board's samples: dc, gain, and whole periods of skew."""

from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from mcjax._sampler.front_end import FrontEnd
from mcjax._sampler.geometry import Geometry
from mcjax._support.checks import array_module, is_traced, nan_unless
from mcjax._support.compiler import jit
from mcjax._support.numerics import like_rank
from mcjax._support.precision import in_precision
from mcjax._support.pytree import Pytree, static

Channels = Inexact[Array, "*batch channels length"]
Length = TypeVar("Length", int, float)  # theory takes an infinite one
TRACED_SHIFT = 64  # the largest shift between channels, in periods, if a stream's skew is traced


class DelayLine(NamedTuple):
    """What a stream holds back, so that all channels of a frame come from the same periods."""

    waiting: Inexact[Array, "*batch channels max_shift"]
    early: Int[Array, ""]  # how many samples are still to come before every channel has begun


class Correction(Pytree):
    """What an estimator does to a board's samples before it aligns them.

    It subtracts the dc, divides by the gain, and shifts each channel by its whole periods of skew.
    A field is None where there is nothing to do, so for a pattern only the `geometry` is left.
    """

    geometry: Geometry
    gain: Inexact[Array, "channels"] | None = None
    dc: Inexact[Array, "channels"] | None = None
    periods: Int[Array, "channels"] | None = None  # each skew's whole periods, left out of geometry
    max_shift: int = static(default=0)  # the most by which two channels' `periods` differ

    @classmethod
    def of(cls, board: FrontEnd, *, streaming: bool = False, windowed: bool = False) -> Self:
        """The correction for a board. A `streaming` one leaves room for a skew that is traced.

        A `windowed` estimator needs each channel's time to lie within the period, where a delay
        copes with up to a period of skew either way.
        """
        geometry = board.geometry
        rescaled = board.flaws & {"gain", "dc"} or board.is_complex
        gain, dc = (board.gain, board.dc) if rescaled else (None, None)
        if geometry.skew is None:
            return cls(geometry, gain, dc)
        xp = array_module(board.offsets, board.skew)
        skew = xp.asarray(board.skew)
        if windowed:
            periods = xp.floor((xp.asarray(board.offsets) + skew + 0.5) / board.period).astype(
                np.int32
            )
        else:
            periods = xp.trunc(skew / board.period).astype(np.int32)
        spread = xp.ptp(periods)
        skew = skew - periods * board.period
        if is_traced(spread):
            max_shift = TRACED_SHIFT if streaming else 0
            skew = nan_unless(spread <= max_shift, skew)
        else:
            max_shift = int(spread)
        return cls(geometry._replace(skew=skew), gain, dc, periods, max_shift)

    def apply(self, y: Channels) -> Channels:
        """A whole record, corrected and cut to the periods that its channels have in common."""
        return y if self.gain is None and not self.max_shift else _apply(self, y)

    def undo(self, y: Channels) -> Channels:
        """Take out the dc and the gain."""
        if self.gain is None or self.dc is None:
            return y
        gain, dc = in_precision((self.gain, self.dc), y.dtype)
        return (y - like_rank(dc[:, None], y)) * like_rank(1 / gain[:, None], y)

    def left_of(self, board: FrontEnd) -> tuple[Array | float, Array, Array]:
        """The gain that this divides `board`'s samples by, and the skew and dc that it leaves."""
        gain = 1.0 if self.gain is None else self.gain
        skew = board.skew - (0 if self.periods is None else self.periods * board.period)
        return gain, skew, (board.dc - (0 if self.dc is None else self.dc)) / gain

    def length(self, length: Length, least: int = 1) -> Length:
        """How many of `length` samples all channels still share once shifted by known amounts."""
        lost = 0 if self.periods is None or is_traced(self.periods) else self.max_shift
        if length - lost < least:
            raise ValueError(
                f"the record is too short: the board's skews are {lost:,} periods apart, which "
                f"leaves {max(length - lost, 0)} of {length} samples a channel in common"
            )
        return length - lost

    def delay_line(self, like: Channels) -> DelayLine | None:
        """An empty delay line for blocks like this one, or None if no channel is shifted."""
        if self.periods is None or not self.max_shift:
            return None
        waiting = jnp.zeros((*like.shape[:-1], self.max_shift), like.dtype)
        return DelayLine(waiting, jnp.ptp(self.periods).astype(jnp.int32))

    def realign(
        self, line: DelayLine, block: Channels, length: Array | int
    ) -> tuple[Channels, DelayLine]:
        """Shift a block's channels through the delay line. Its first `length` samples count."""
        assert self.periods is not None
        joined = jnp.concatenate([line.waiting, block], axis=-1)
        time = jnp.arange(block.shape[-1])
        ahead = self.periods - self.periods.min()
        index = like_rank((self.max_shift - ahead)[:, None] + time[None], block)
        held = jnp.where(time < line.early, 0, jnp.take_along_axis(joined, index, axis=-1))
        waiting = jax.lax.dynamic_slice_in_dim(joined, length, self.max_shift, axis=-1)
        return held, DelayLine(waiting, jnp.maximum(line.early - length, 0))


@jit
def _apply(correction: Correction, y: Channels) -> Channels:
    y = correction.undo(y)
    line = correction.delay_line(y)
    if line is None:
        return y
    return correction.realign(line, y, y.shape[-1])[0][..., correction.max_shift :]
