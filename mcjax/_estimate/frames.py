"""Accumulating frame by frame, so that a record may arrive in blocks, in constant memory."""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Inexact, Int

from mcjax._estimate.accumulator import Accumulator, Count
from mcjax._estimate.quantizer import MeasuredQuantizer
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.base import segment_geometry
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._sampler import Channels, Correction, DelayLine, FrontEnd
from mcjax._sampler.delay import Filter, convolve
from mcjax._support.checks import is_traced
from mcjax._support.compiler import MODERATE, jit
from mcjax._support.numerics import gram
from mcjax._support.precision import complex_type, in_precision
from mcjax._support.pytree import static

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

    def astype(self, dtype: np.dtype) -> "KahanSum":
        """The same sum in another precision. Two parts of float32 hold 48 bits of it."""
        if dtype == self.value.dtype:
            return self
        total = self.value.astype(complex) + self.lost.astype(complex)
        # XLA may drop a conversion there and back, but not this.
        limits = jnp.finfo(dtype)
        real = jax.lax.reduce_precision(total.real, limits.nexp, limits.nmant)
        imag = jax.lax.reduce_precision(total.imag, limits.nexp, limits.nmant)
        value = jax.lax.complex(real, imag)
        return KahanSum(value.astype(dtype), (total - value).astype(dtype))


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
        frames = self.frames.value
        if not isinstance(frames, np.ndarray | Array) or is_traced(frames):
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


class Frames(Accumulator[StreamState]):
    """The record is cut into frames of `span` samples per channel, `hop` apart.

    `advance` adds each complete frame's outer products to a running sum, and keeps the samples that
    the next frame needs. So whatever the sizes of the blocks, the result is that of the whole
    record at once.

    A subclass says what is summed, in `products`, and how the mean becomes covariances, in
    `aligned`.
    """

    span: int = static()
    hop: int = static()
    dequantize: bool = static(default=False, kw_only=True)

    @property
    @abstractmethod
    def shape(self) -> ProductShape: ...

    @abstractmethod
    def products(
        self, piece: Channels, index: Int[Array, "groups frames"], count: Array
    ) -> Complex[Array, "*batch groups bins rows rows"]:
        """For each group, the sum of outer products over its frames of `piece`.

        Only frames with an `index` below `count` are whole. With one group they are in order.
        """

    @abstractmethod
    def aligned(self, parts: Array, frames: Array, state: StreamState) -> BinCovariances:
        """The covariances, from each group's part of the mean of the products."""

    def independent(self, frames: Count) -> Count:
        """How many independent snapshots so many frames are worth."""
        return frames

    def snapshots(self, length: int) -> Count:
        shared = self.correction.length(length, self.span)
        return self.independent((shared - self.span) // self.hop + 1)

    @jit
    def sums(self, y: Channels) -> StreamState:
        return advance(self, self.empty(y.dtype, y.shape[:-2]), y)

    @jit
    def bins(self, sums: StreamState) -> BinCovariances:
        """The covariances so far. They are NaN if no whole frame has arrived."""
        frames = sums.frames.value.astype(float)
        frames = jnp.where(frames > self.shape.zeros, frames, jnp.nan)
        products = sums.products.astype(complex_type(float)).value
        return self.aligned(products * (1 / frames), frames, sums)

    def check(self, sums: StreamState, bins: BinCovariances) -> None:
        if sums.quantizer is not None:
            sums.quantizer.check(bins, self.board)

    @partial(jit, static_argnames=("dtype", "batch"))
    def empty(self, dtype: np.dtype, batch: tuple[int, ...]) -> StreamState:
        """The state before any block of samples of this type. Its sums have JAX's precision."""
        dtype = complex_type(dtype) if self.board.is_complex else dtype
        channels = self.board.channels
        bins, rows, zeros, groups = self.shape
        columns = rows // self.board.nominal.sensors
        products = jnp.zeros((*batch, groups, bins, rows, columns), complex)
        frames = jnp.zeros(())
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


@partial(jit, effort=MODERATE)  # a stream may have any number of small blocks
def advance(
    stream: Frames, state: StreamState, block: Channels, length: Array | int | None = None
) -> StreamState:
    """The compiled part of `update`: add the first `length` samples of `block`, or all."""
    span, hop = stream.span, stream.hop
    size = block.shape[-1]
    block = stream.correction.undo(block)
    if length is not None:
        block = jnp.where(jnp.arange(size) < length, block, 0)
    length = size if length is None else jnp.int32(length)
    real = state.real & (not jnp.iscomplexobj(block))
    nonzero = (block != 0).any((-2, -1))
    quantizer = None if state.quantizer is None else state.quantizer.add(block, length)
    line = state.line
    if line is not None:
        block, line = stream.correction.realign(line, block.astype(state.recent.dtype), length)
    frames = jnp.maximum((state.pending + length - span) // hop + 1, 0)
    max_frames = -(-size // hop)
    pieces = -(-max_frames // max(_PIECE // hop, 32))
    shape = stream.shape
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
        piece = in_precision(piece, float)
        return products.add(stream.products(piece, index, frames - first)), None

    # The sums need more range than the samples, so they use float64 wherever it is on.
    firsts = per_piece * jnp.arange(pieces, dtype=jnp.int32)
    products, _ = jax.lax.scan(add, state.products.astype(complex_type(float)), firsts)
    return StreamState(
        products.astype(state.products.value.dtype),
        state.frames.add(frames.astype(state.frames.value.dtype)),
        jax.lax.dynamic_slice_in_dim(record, length, span - 1, axis=-1),
        state.pending + length - frames * hop,
        real,
        state.nonzero | nonzero,
        (state.turn + frames) % shape.round,
        line,
        quantizer,
    )


class FilteredFrames(Frames):
    """The correlogram with FIR delays, whose every output is a frame."""

    delay: Filter

    def __init__(self, board: FrontEnd, delay: Filter, solver: Solver) -> None:
        correction = Correction.of(board, streaming=True)
        geometry = segment_geometry(correction.geometry, solver)
        self._set(board=board, correction=correction._replace(geometry=geometry))
        self._set(delay=delay, span=delay.span(geometry), hop=1)

    @property
    def shape(self) -> ProductShape:
        return ProductShape(1, self.board.channels, self.span - 1)  # the filters start from rest

    def products(
        self, piece: Channels, index: Int[Array, "1 frames"], count: Array
    ) -> Complex[Array, "*batch 1 1 channels channels"]:
        aligned = convolve(piece, self.delay.bank(self.correction.geometry))
        return gram(jnp.where(index[0] < count, aligned, 0))[..., None, None, :, :]

    def aligned(self, parts: Array, frames: Array, state: StreamState) -> BinCovariances:
        geometry = self.board.with_random_errors(self.correction.geometry, state.real)
        geometry = geometry.scale_noise(self.delay.noise_gain(geometry, frames))
        return BinCovariances.single(parts[..., 0, 0, :, :], geometry, frames, state.real)
