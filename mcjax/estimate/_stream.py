"""Estimating from a record that arrives in blocks, in constant memory."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Inexact, Int

from mcjax._sampler import Channels, Correction, DelayLine, FrontEnd, Geometry, Sampler, resolve
from mcjax._solvers import Solver, solver_for
from mcjax._solvers.base import segment_geometry
from mcjax._solvers.bins import BinCovariances
from mcjax._support.checks import brief, is_traced, positive, sample_type
from mcjax._support.compiler import jit
from mcjax._support.devices import beside, fits_in_memory
from mcjax._support.numerics import complex_type, gram, real_type
from mcjax._support.pytree import Pytree, static
from mcjax.delay import Filter, convolve
from mcjax.estimate import _validate
from mcjax.estimate._dequantize import MeasuredQuantizer
from mcjax.estimate._result import RawEstimate, check_estimate, raw_estimate, solve_and_score
from mcjax.estimate._spectrum import Spectrum
from mcjax.estimate._validate import check_levels

_PIECE = 2048  # samples a channel in each term of the Kahan sum; they fit in cache
_RUN = 4  # consecutive frames that go to one group; neighbours overlap, and so share their errors


class KahanSum(NamedTuple):
    """Kahan's compensated sum, whose rounding error does not grow with the number of terms."""

    value: Array
    lost: Array

    def add(self, term: Array) -> "KahanSum":
        term = term + self.lost
        value = self.value + term
        return KahanSum(value, term - (value - self.value))


class StreamState(NamedTuple):
    """What a stream carries from block to block. Its size does not depend on the record."""

    products: KahanSum  # the sum of z zᴴ over the frames, for each group and bin
    frames: KahanSum  # how many frames that is
    recent: Inexact[Array, "*batch channels span-1"]  # the last samples seen
    pending: Int[Array, ""]  # how many of them belong to the next frame
    real: Bool[Array, ""]  # whether every block so far was real
    nonzero: Bool[Array, "*batch"]  # whether any sample so far was not zero
    turn: Int[Array, ""]  # the next frame's place in the round of the groups
    line: DelayLine | None = None  # for a board whose skews differ by whole periods
    quantizer: MeasuredQuantizer | None = None  # for `dequantize`

    def __repr__(self) -> str:
        if not isinstance(frames := self.frames.value, np.ndarray | Array) or is_traced(frames):
            return "StreamState(...)"
        rows = " × ".join(map(str, self.recent.shape[:-1]))
        return f"StreamState({np.max(frames):,.0f} frames, from {rows} rows of {self.recent.dtype})"


class ProductShape(NamedTuple):
    bins: int  # how many matrices of products a stream keeps
    rows: int  # the size of each matrix
    zeros: int  # how many zero samples are taken to precede the record
    groups: int = 1  # frames are dealt to this many sums in turn, whose scatter shows their error

    @property
    def round(self) -> int:
        """The frames after which the first group has its turn again."""
        return self.groups * _RUN if self.groups > 1 else 1


class Stream(Pytree, ABC):
    """The base of streams, whose pure `init`, `update` and `finish` compose with `jit` and `scan`.

    The record is cut into frames of `span` samples per channel, `hop` apart. `update` adds each
    complete frame's outer products to a running sum, and keeps the samples that the next frame
    needs. So whatever the sizes of the blocks, the result is that of the whole record at once.

    A subclass says what is summed, in `_products`, and how the mean becomes covariances, in
    `_bins`.
    """

    board: FrontEnd
    correction: Correction
    fs: Array
    solver: Solver
    span: int = static()
    hop: int = static()
    dequantize: bool = static(default=False, kw_only=True)

    @property
    def _geometry(self) -> Geometry:
        return self.correction.geometry

    @abstractmethod
    def _product_shape(self) -> ProductShape: ...

    @abstractmethod
    def _products(
        self, piece: Channels, index: Int[Array, "groups frames"], count: Array
    ) -> Complex[Array, "*batch groups bins rows rows"]:
        """For each group, the sum of outer products over its frames of `piece`.

        Only frames with an `index` below `count` are whole. With one group they are in order.
        """

    @abstractmethod
    def _bins(self, parts: Array, frames: Array, state: StreamState) -> BinCovariances: ...

    def _spectrum(self, bins: BinCovariances) -> RawEstimate:
        return raw_estimate(bins, solve_and_score(bins, self.solver), None, self.fs, self.solver)

    @property
    def _sizes(self) -> str:
        channels = np.shape(self.board.offsets)[-1:] or "?"  # a leaf may be a placeholder
        return f"{channels[0]} of {self.board.period} samples, frames of {self.span}"

    def __repr__(self) -> str:
        solver = type(self.solver).__name__
        return f"{type(self).__name__}({self._sizes}, fs={brief(self.fs)}, {solver})"

    def _has_enough(self, frames: Any) -> bool:
        return _validate.has_enough(frames, self._geometry, self.solver, False)

    def init(self, dtype: Any = complex, batch: tuple[int, ...] = ()) -> StreamState:
        """The state before any block.

        Args:
            dtype: The samples' type, which sets the precision. A real one is faster.
            batch: The blocks' leading axes, for several records side by side.
        """
        dtype = (complex_type if self.board.is_complex else np.dtype)(sample_type(dtype))
        _validate.check_size(batch, self._product_shape().bins, self._geometry, self.solver)
        held = math.prod(batch) * self.board.channels * self.span * np.dtype(dtype).itemsize
        fits_in_memory("this stream", held, "use fewer records or taps")
        return self._empty(np.dtype(dtype), tuple(batch))

    @partial(jit, static_argnums=(1, 2))
    def _empty(self, dtype: Any, batch: tuple[int, ...]) -> StreamState:
        channels, (bins, rows, zeros, groups) = self.board.channels, self._product_shape()
        products = jnp.zeros((*batch, groups, bins, rows, rows), complex_type(dtype))
        frames = jnp.zeros((), real_type(dtype))
        recent = jnp.zeros((*batch, channels, self.span - 1), dtype)
        line = self.correction.delay_line(recent)
        return StreamState(
            KahanSum(products, products),
            KahanSum(frames, frames),
            recent,
            jnp.int32(zeros) - (0 if line is None else line.early),
            jnp.array(True),
            jnp.zeros(batch, bool),
            jnp.int32(0),
            line,
            MeasuredQuantizer.empty(self.board, batch, frames.dtype) if self.dequantize else None,
        )

    def update(self, state: StreamState, block: ArrayLike) -> StreamState:
        """The state after taking in `block`, the next samples, shaped (..., channels, any length).

        Each new length compiles once, so blocks of one size are fastest.
        """
        return self.update_padded(state, block, None)

    def update_padded(self, state: StreamState, block: Any, size: int | None) -> StreamState:
        """`update`, with a shorter block padded to `size` so that it compiles nothing new."""
        length = np.shape(block)[-1] if size else None
        if size:
            block = np.pad(block, [(0, 0)] * (block.ndim - 1) + [(0, size - block.shape[-1])])
        given, block = block, _validate.as_channels(block, self.board)
        if block.shape[:-1] != state.recent.shape[:-1]:
            raise ValueError(
                f"a block of shape {block.shape} does not fit a state for blocks of shape "
                f"{(*state.recent.shape[:-1], ...)}: pass its leading axes to init as batch"
            )
        if jnp.iscomplexobj(block) and not jnp.iscomplexobj(state.recent):
            raise ValueError("the block is complex but the state is real: use init(complex)")
        _validate.check_samples(given if isinstance(given, np.ndarray) else block)
        if not self.dequantize:
            check_levels(block, self.board, length)
        return advance(self, state, block, length) if block.shape[-1] else state

    def finish(self, state: StreamState) -> Spectrum:
        """The spectrum of the blocks so far. The state can go on being updated."""
        frames = state.frames.value if is_traced(state) else np.asarray(state.frames.value)
        if not is_traced(state) and np.max(frames) <= self._product_shape().zeros:
            needed = self.span + self.correction.max_shift
            raise ValueError(
                f"the record is too short: it needs at least {needed} samples a channel"
            )
        with beside(state.recent):
            return self._finish(state, None, self._has_enough(frames))

    def _finish(
        self,
        state: StreamState,
        y: Channels | None,
        enough_snapshots: bool,
        bins_of_record: Any = None,
    ) -> Spectrum:
        bins = bins_of(self, state)
        if state.quantizer is not None:
            state.quantizer.check(bins, self.board)
        found = self._spectrum(bins)
        to_test = None if found.spectrum.stderr is None else bins
        return check_estimate(
            found, self.solver, y, enough_snapshots, to_test, bins_of_record, state.nonzero
        )


@jit
def advance(stream: Stream, state: StreamState, block: Channels, length: Any = None) -> StreamState:
    """The compiled part of `update`: add the first `length` samples of `block`, or all."""
    span, hop, size = stream.span, stream.hop, block.shape[-1]
    block, line = stream.correction.undo(block), state.line
    if length is not None:
        block = jnp.where(jnp.arange(size) < length, block, 0)
    length = size if length is None else jnp.int32(length)
    real, nonzero = state.real & (not jnp.iscomplexobj(block)), (block != 0).any((-2, -1))
    quantizer = state.quantizer and state.quantizer.add(block, length)
    if line is not None:
        block, line = stream.correction.realign(line, block.astype(state.recent.dtype), length)
    frames = jnp.maximum((state.pending + length - span) // hop + 1, 0)
    max_frames = -(-size // hop)
    pieces = -(-max_frames // max(_PIECE // hop, 32))
    shape = stream._product_shape()
    per_piece = -(-max_frames // (pieces * shape.round)) * shape.round
    run = shape.round // shape.groups
    places = np.arange(per_piece, dtype=np.int32).reshape(-1, shape.groups, run)
    index = jnp.mod(places.swapaxes(0, 1).reshape(shape.groups, -1) - state.turn, per_piece)

    padding = pieces * per_piece * hop - size + span + stream.correction.max_shift
    tail = jnp.zeros((*block.shape[:-1], padding), state.recent.dtype)
    record = jnp.concatenate([state.recent, block.astype(tail.dtype), tail], axis=-1)

    def add(products: KahanSum, first: Array) -> tuple[KahanSum, None]:
        start = span - 1 - state.pending + first * hop
        piece = jax.lax.dynamic_slice_in_dim(record, start, (per_piece - 1) * hop + span, axis=-1)
        return products.add(stream._products(piece, index, frames - first)), None

    products, _ = jax.lax.scan(add, state.products, per_piece * jnp.arange(pieces, dtype=jnp.int32))
    return StreamState(
        products,
        state.frames.add(frames.astype(state.frames.value.dtype)),
        jax.lax.dynamic_slice_in_dim(record, length, span - 1, axis=-1),
        state.pending + length - frames * hop,
        real,
        state.nonzero | nonzero,
        (state.turn + frames) % shape.round,
        line,
        quantizer,
    )


@jit
def bins_of(stream: Stream, state: StreamState) -> BinCovariances:
    """The covariances so far. They are NaN if no whole frame has arrived."""
    frames = state.frames.value
    frames = jnp.where(frames > stream._product_shape().zeros, frames, jnp.nan)
    return stream._bins(state.products.value * (1 / frames), frames, state)


class CorrelogramStream(Stream):
    """`correlogram` over blocks, in constant memory.

    Choose it to model hardware that filters as the samples arrive. Otherwise `WelchStream` is
    better, as it aligns the channels exactly and can give standard errors. Both are used alike.

    Args:
        pattern: The sampler: a `Pattern`, or a `Hardware` to correct for.
        fs: The Nyquist rate, in hertz.
        delay: A `Filter`, such as `Sinc(32)`. `Ideal` is refused, as it needs every sample.
        solver: A `Solver` or its name, as for `correlogram`.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> y = mc.sample(mc.White().draw(jax.random.key(0), 7000), pattern)
        >>> stream = mc.CorrelogramStream(pattern, delay=mc.Sinc(4))
        >>> state = stream.update(stream.update(stream.init(), y[:, :500]), y[:, 500:])
        >>> print(stream.finish(state).psd.round())
        [1. 1. 1. 1. 1. 1. 1.]
    """

    delay: Filter

    def __init__(
        self, pattern: Sampler, fs: ArrayLike = 1.0, *, delay: Filter, solver: str | Solver = "ls"
    ) -> None:
        solver = solver_for(solver, board := resolve(pattern))
        if not isinstance(delay, Filter):
            raise ValueError(
                f"a stream needs an FIR delay such as Sinc(32), not {delay!r}. "
                "WelchStream aligns exactly, frame by frame"
            )
        correction = Correction.of(board, streaming=True)
        geometry = segment_geometry(correction.geometry, solver)
        self._set(board=board, fs=positive("fs", fs), solver=solver, delay=delay)
        self._set(correction=correction._replace(geometry=geometry))
        self._set(span=delay.span(geometry), hop=1)

    def _product_shape(self) -> ProductShape:
        return ProductShape(1, self.board.channels, self.span - 1)  # the filters start from rest

    def _products(
        self, piece: Channels, index: Int[Array, "1 frames"], count: Array
    ) -> Complex[Array, "*batch 1 1 channels channels"]:
        aligned = convolve(piece, self.delay.bank(self._geometry))
        return gram(jnp.where(index[0] < count, aligned, 0))[..., None, None, :, :]

    def _bins(self, parts: Array, frames: Array, state: StreamState) -> BinCovariances:
        geometry = self._geometry.scale_noise(self.delay.noise_gain(self._geometry, frames))
        return BinCovariances.single(parts[..., 0, 0, :, :], geometry, frames, state.real)
