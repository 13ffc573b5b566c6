"""What a sampler makes of a Nyquist-rate record."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PRNGKeyArray
from scipy.fft import next_fast_len

from mcjax._checks import as_key, as_samples, is_traced
from mcjax._interpolation import GUARD, Record, at_times, faded, on_cosets
from mcjax._numerics import BYTES_PER_SAMPLE, in_precision, map_batch, real_type, root
from mcjax._pytree import Pytree, static
from mcjax.hardware import Board, Hardware, check_board, has
from mcjax.pattern import decimate

Kept = Inexact[Array, "channels length"]


def sample(
    x: ArrayLike, pattern: Board, *, key: PRNGKeyArray | None = None
) -> Inexact[Array, "*batch channels length"]:
    """Keep the samples that a sampler would take from Nyquist-rate records.

    Use it to try a sampler on a simulated signal or a full-rate recording.

    A `Hardware` reads between the samples, taking each record for one period of a band-limited
    signal. Derivatives pass through its quantiser's rounding, but not its clipping.

    Args:
        x: Records, shaped (..., samples). A last, incomplete period is dropped. Integers become
            floats.
        pattern: The sampler: a `Pattern`, or a `Hardware` with its flaws.
        key: A JAX random key, which a board with noise or jitter needs.

    Returns:
        The samples, shaped (..., channels, length). Row `i` belongs to `offsets[i]`.

    Examples:
        >>> print(mc.sample(np.arange(21), mc.Pattern(7, [0, 1, 3])))
        [[ 0.  7. 14.]
         [ 1.  8. 15.]
         [ 3. 10. 17.]]
    """
    check_board(pattern, identifiable=False)
    x = as_samples(x)
    if x.ndim == 0 or x.shape[-1] < pattern.period:
        raise ValueError(
            f"the record is empty or too short: x has shape {x.shape}, and its last axis must "
            f"hold at least one period of {pattern.period} samples"
        )
    if not isinstance(pattern, Hardware):
        return decimate(x, pattern)
    for flaw in ("noise", "jitter"):
        if key is None and has(pattern, flaw) and not is_traced(getattr(pattern, flaw)):
            raise ValueError(f"this board has {flaw}, so sample needs key=jax.random.key(...)")
    converter = Converter.of(pattern, random=key is not None)
    return _records(converter, x, None if key is None else as_key(key))


@jax.jit
def _records(converter: "Converter", x: Array, key: PRNGKeyArray | None) -> Array:
    batch, memory = x.shape[:-1], 2 * BYTES_PER_SAMPLE * x.shape[-1]
    if key is None or not batch:
        return map_batch(partial(converter, key=key), batch, x, memory=memory)
    index = jnp.arange(math.prod(batch)).reshape(batch)
    return map_batch(
        lambda x, i: converter(x, jax.random.fold_in(key, i)), batch, x, index, memory=memory
    )


class Converter(Pytree):
    """A board, with the stages that it needs decided while its values could still be seen."""

    board: Hardware
    whole: Int[Array, "channels"]  # of the skew; float32 could not hold a large one's fraction
    fraction: Float[Array, "channels"]
    skewed: bool = static()
    jittery: bool = static()
    noisy: bool = static()

    @classmethod
    def of(cls, board: Hardware, random: bool = True) -> "Converter":
        whole = board.skew.round()
        stages = has(board, "skew"), random and has(board, "jitter"), random and has(board, "noise")
        return cls(board, whole.astype(np.int32), board.skew - whole, *stages)

    def __call__(self, x: Record, key: PRNGKeyArray | None) -> Kept:
        return self.digitise(self.read(x, key), key)

    def read(self, x: Record, key: PRNGKeyArray | None) -> Kept:
        """The signal at the instants when the channels sample it."""
        pattern, real = self.board.pattern, real_type(x.dtype)
        fraction, length = self.fraction.astype(real), len(x) // pattern.period

        def anywhere(wander: Array) -> Kept:
            starts = jnp.arange(length, dtype=jnp.int32) * pattern.period
            whole = (pattern.offsets + self.whole)[:, None] + starts[None]
            return at_times(x, whole, fraction[:, None] + wander)

        shape = (pattern.channels, length)
        if self.jittery:
            normals = jax.random.normal(jax.random.fold_in(key, 0), shape, real)  # type: ignore[arg-type]
            y = anywhere(self.board.jitter.astype(real)[:, None] * normals)
        elif not self.skewed:
            y = decimate(x, pattern)
        elif len(x) % pattern.period:
            y = anywhere(jnp.zeros(shape, real))
        else:
            y = on_cosets(x, pattern, self.whole, fraction)
        return jnp.where(pattern.is_valid, y, jnp.nan)

    def read_excerpt(self, x: Record, key: PRNGKeyArray | None, guard: int, length: int) -> Kept:
        """`length` samples a channel, after `guard` periods, of a signal that does not repeat."""
        inside = abs(self.whole) <= guard * self.board.period - GUARD  # a traced skew may not be
        return jnp.where(
            inside[:, None], self.read(faded(x), key)[:, guard : guard + length], jnp.nan
        )

    def digitise(self, y: Kept, key: PRNGKeyArray | None) -> Kept:
        board = in_precision(self.board, y.dtype)
        y = board.gain[:, None] * y + board.dc[:, None]
        if self.noisy:
            normals = jax.random.normal(jax.random.fold_in(key, 1), y.shape, y.dtype)  # type: ignore[arg-type]
            y += root(board.noise)[:, None] * normals
        if board.bits is not None:
            parts = partial(_quantised, bits=board.bits, full_scale=board.full_scale)
            y = jax.lax.complex(parts(y.real), parts(y.imag)) if jnp.iscomplexobj(y) else parts(y)
        # Only a traced board can have come this far without the key that it needs.
        drawn = (self.noisy | (board.noise == 0)) & (self.jittery | (board.jitter == 0))
        return jnp.where(drawn[:, None], y, jnp.nan)


def stray(skew: ArrayLike, jitter: ArrayLike, scatter: ArrayLike = 0.0) -> float:
    """How far from the grid a board may read, if its skews also `scatter` by this rms."""
    return float(np.max(np.abs(skew) + 6 * np.hypot(jitter, scatter)))


def excerpt_size(period: int, length: int, reach: float) -> tuple[int, int]:
    """The periods before `length` of them, and in all, for times up to `reach` samples astray."""
    guard = math.ceil((2 * GUARD + reach) / period)
    return guard, next_fast_len(length + 2 * guard, real=True)


def _quantised(
    y: Float[Array, "channels length"], bits: int | tuple[int, ...], full_scale: Array
) -> Float[Array, "channels length"]:
    half = jnp.broadcast_to(jnp.asarray(2.0 ** (np.array(bits) - 1), y.dtype), len(y))[:, None]
    step = full_scale[:, None] / half
    rounded = (jnp.clip(jnp.floor(y / step), -half, half - 1) + 0.5) * step
    clipped = jnp.clip(y, -full_scale[:, None], full_scale[:, None])
    return jax.lax.stop_gradient(rounded) + (clipped - jax.lax.stop_gradient(clipped))
