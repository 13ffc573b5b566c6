"""What the streams share: checking each block, and finishing with the `Estimator`."""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, DTypeLike

from mcjax._estimate.estimator import Estimator
from mcjax._estimate.frames import Frames, StreamState, advance
from mcjax._estimate.result import Source
from mcjax._estimate.solvers import Solver
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.validate import as_channels, check_levels, check_samples, check_size
from mcjax._support.checks import is_traced
from mcjax._support.devices import beside, fits_in_memory
from mcjax._support.double import in_float64
from mcjax._support.messages import brief
from mcjax._support.precision import complex_type, real_type, sample_type
from mcjax._support.pytree import Pytree


class Stream(Pytree):
    """The base of streams. Its pure `init`, `update` and `finish` compose with `jit` and `scan`."""

    estimator: Estimator[StreamState]

    @property
    def frames(self) -> Frames:
        return cast(Frames, self.estimator.accumulator)

    def __repr__(self) -> str:
        settings = f"fs={brief(self.estimator.fs)}, {type(self.estimator.solver).__name__}"
        return f"{type(self).__name__}({sizes(self.frames)}, {settings})"

    def init(self, dtype: DTypeLike = complex, batch: tuple[int, ...] = ()) -> StreamState:
        """The state before any block.

        Args:
            dtype: The samples' type, which is also the spectrum's. A real one is faster.
            batch: The blocks' leading axes, for several records side by side.
        """
        return initial(self.frames, self.estimator.solver, dtype, batch)

    def update(self, state: StreamState, block: ArrayLike) -> StreamState:
        """The state after taking in `block`, the next samples, shaped (..., channels, any length).

        Each new length compiles once, so blocks of one size are fastest.
        """
        return updated(self.frames, state, block)

    def finish(self, state: StreamState) -> Spectrum:
        """The spectrum of the blocks so far. The state can go on being updated."""
        frames = self.frames
        count = state.frames.value if is_traced(state) else np.asarray(state.frames.value)
        if not is_traced(state) and np.max(count) <= frames.shape.zeros:
            needed = frames.span + frames.correction.max_shift
            raise ValueError(
                f"the record is too short: it needs at least {needed} samples a channel"
            )
        dtype = real_type(state.recent.dtype)
        source = Source(None, frames.independent(count), dtype, state.nonzero)

        def spectrum(estimator: Estimator[StreamState], state: StreamState) -> Spectrum:
            return estimator.diagnose(estimator.solve_and_score(state, None), source)

        with beside(state.recent):
            return in_float64(spectrum, self.estimator, state)


def initial(
    frames: Frames, solver: Solver, dtype: DTypeLike, batch: tuple[int, ...]
) -> StreamState:
    """The state before any block, if it and the work of the `solver` will fit in memory."""
    dtype = complex_type(sample_type(dtype)) if frames.board.is_complex else sample_type(dtype)
    check_size(
        batch, frames.shape.bins, frames.correction.geometry, solver, groups=frames.shape.groups
    )
    held = math.prod(batch) * frames.board.channels * frames.span * dtype.itemsize
    fits_in_memory("this stream", held, "use fewer records or taps")
    return frames.empty(dtype, tuple(batch))


def updated(
    frames: Frames, state: StreamState, block: ArrayLike, size: int | None = None
) -> StreamState:
    """Check a block, and add it. A short one is padded to `size`, so as to compile nothing new."""
    given = block
    length = None
    if size:
        *others, length = np.shape(block)
        given = np.pad(block, [(0, 0)] * len(others) + [(0, size - length)])
    block = as_channels(given, frames.board)
    if block.shape[:-1] != state.recent.shape[:-1]:
        shape = (*state.recent.shape[:-2], *frames.board.rows, ...)
        raise ValueError(
            f"a block of shape {np.shape(given)} does not fit a state for blocks of shape "
            f"{shape}: pass its leading axes to init as batch"
        )
    if jnp.iscomplexobj(block) and not jnp.iscomplexobj(state.recent):
        raise ValueError("the block is complex but the state is real: use init(complex)")
    check_samples(given if isinstance(given, np.ndarray) else block)
    if not frames.dequantize:
        check_levels(block, frames.board, length)
    return in_float64(advance, frames, state, block, length) if block.shape[-1] else state


def sizes(frames: Frames) -> str:
    """For a stream's `repr`."""
    channels = np.shape(frames.board.offsets)[-1:] or "?"  # a leaf may be a placeholder
    return f"{channels[0]} of {frames.board.period} samples, frames of {frames.span}"
