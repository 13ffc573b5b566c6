"""Sampling Nyquist-rate records."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact, PRNGKeyArray

from mcjax._sampler.front_end import FrontEnd, excerpt_size, mixed_excerpt_size
from mcjax._sampler.instants import Kept, Record, decimate
from mcjax._sampler.resolve import Sampler, resolve
from mcjax._support.batching import BYTES_PER_SAMPLE, map_batch
from mcjax._support.checks import as_key, is_traced
from mcjax._support.compiler import jit
from mcjax._support.precision import as_samples
from mcjax._support.stack import Stack


def sample(
    x: ArrayLike, pattern: Sampler, *, key: PRNGKeyArray | None = None
) -> Inexact[Array, "*batch channels length"]:
    """Keep the samples that a sampler would take from Nyquist-rate records.

    Use it to try a sampler on a simulated signal or a full-rate recording.

    A `Hardware` reads between the samples, and a `Mixer` filters them. Both take each record for
    one period of a band-limited signal. Through a board's quantiser, derivatives estimate those of
    the expected result. The derivative in a `noise` of zero is NaN, as no draw can show it.

    Args:
        x: Records, shaped (..., samples). A last, incomplete period is dropped. Integers become
            floats. A single column, such as a DataFrame's, is one record. For a `Network` they are
            shaped (..., sensors, samples); a lone record, or an axis of one, goes to every sensor.
        pattern: The sampler: a `Pattern`, a `Mixer`, a `Hardware` with its flaws, or a `Network`.
        key: A JAX random key, which a board with noise or jitter needs.

    Returns:
        The samples, shaped (..., channels, length). Row `i` belongs to `offsets[i]`, or to
            row `i` of a mixer's matrix. A network's are (..., sensors, channels, length).

    Examples:
        >>> print(mc.sample(np.arange(21), mc.Pattern(7, [0, 1, 3])))
        [[ 0.  7. 14.]
         [ 1.  8. 15.]
         [ 3. 10. 17.]]
    """
    board = resolve(pattern, fusing=True)
    x = as_samples(x)
    if x.ndim == 2 and x.shape[1] == 1 < pattern.period:  # a column, as from pandas or MATLAB
        x = x[:, 0]
    if x.ndim == 0 or x.shape[-1] < pattern.period:
        raise ValueError(
            f"the record is empty or too short: x has shape {x.shape}, and its last axis must "
            f"hold at least one period of {pattern.period} samples. Transpose records in columns"
        )
    board.check_input(real=not np.iscomplexobj(x))
    if board.only_decimates and not board.is_network:
        return decimate(x, board.nominal)
    for flaw in ("noise", "jitter"):
        if key is None and flaw in board.flaws and not is_traced(getattr(board, flaw)):
            raise ValueError(f"this board has {flaw}, so sample needs key=jax.random.key(...)")
    key = None if key is None else as_key(key)
    if not board.is_network:
        return _sample_each(board, x, key)
    sensors = Stack.of([resolve(sensor) for sensor in pattern._members])
    if x.shape[-2:-1] not in ((), (1,), (len(sensors),)):
        raise ValueError(
            f"the network has {len(sensors)} sensors, so x must have shape (..., {len(sensors)}, "
            f"samples), not {x.shape}. For all to see each of these records, pass x[..., None, :]"
        )
    return _sample_sensors(sensors, jnp.atleast_2d(x), key)


@jit
def _sample_sensors(sensors: Stack[FrontEnd], x: Array, key: PRNGKeyArray | None) -> Array:
    def one(board: FrontEnd, place: Array) -> Array:
        own = None if key is None else jax.random.fold_in(key, place)
        return _sample_each(board, x[..., place % x.shape[-2], :], own)

    return jnp.moveaxis(sensors.map(one), 0, -3)


@jit
def _sample_each(board: FrontEnd, x: Array, key: PRNGKeyArray | None) -> Array:
    batch = x.shape[:-1]

    def one(x: Record, index: Array) -> Kept:
        own = jax.random.fold_in(key, index) if batch and key is not None else key
        return board.sample(x, own)

    indices = jnp.arange(math.prod(batch)).reshape(batch)
    return map_batch(one, batch, x, indices, memory=2 * BYTES_PER_SAMPLE * x.shape[-1])


def sample_block(
    board: FrontEnd, read: Callable[[int, int], np.ndarray], x: np.ndarray, start: int, seed: int
) -> Array | np.ndarray:
    """The samples of `x`, a whole number of periods from index `start` of a longer record.

    A mixer or a skew also needs samples from other blocks, which `read(start, stop)` gives.
    """
    board.check_input(real=not np.iscomplexobj(x))
    period = board.period
    length = len(x) // board.period
    if board.only_decimates:  # on the host, so that no length compiles
        return x.reshape(-1, period).T[np.asarray(board.offsets)]
    key = jax.random.fold_in(jax.random.key(seed), start // period % 2**31)
    if board.mixes:
        guard, periods = mixed_excerpt_size(length)
    elif board.leaves_grid:
        guard, periods = excerpt_size(period, length, board.timing_error())
    else:
        return _sample_each(board, as_samples(x), key)
    first = start - guard * period
    found = read(max(first, 0), first + periods * period)
    before = max(-first, 0)
    excerpt = np.pad(found, (before, periods * period - len(found) - before))
    return _sample_excerpt(board, excerpt, key, guard, length)


_sample_excerpt = jit(FrontEnd.sample_excerpt, static_argnames=("guard", "length"))
