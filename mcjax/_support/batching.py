"""Sizing work to a CPU's cache or an accelerator's memory."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from scipy.fft import next_fast_len

from mcjax._support import devices

BYTES_PER_SAMPLE = 96  # a complex128 sample, and the few copies of it that a step holds
CACHED_SAMPLES = 2**15  # about as many as a core's own cache holds, with their copies


def map_batch(
    function: Callable, batch: Sequence[int], *arrays: PyTree, memory: int, width: int = 1
) -> PyTree:
    """Apply `function` across the leading axes `batch` of pytrees, in `memory` bytes an item.

    A CPU takes `width` items at a time, so they stay in cache and can stop iterating early.
    """
    if not batch:
        return function(*arrays)
    size = math.prod(batch)
    flat = jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(batch) :]), arrays)
    width = batch_width(memory, width)
    if size == 1:  # `vmap` would turn its branches into selections, and take both
        alone = function(*jax.tree.map(lambda leaf: leaf[0], flat))
        results = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], alone)
    elif size <= width:
        results = jax.vmap(function)(*flat)
    else:
        batch_size = width if width > 1 else None
        results = jax.lax.map(lambda item: function(*item), flat, batch_size=batch_size)
    return jax.tree.map(lambda leaf: leaf.reshape(*batch, *leaf.shape[1:]), results)


def batch_width(memory: int, width: int = 1) -> int:
    """How many items of `memory` bytes to take at once: `width` on a CPU, or else what fits."""
    capacity = devices.capacity()
    return width if capacity.is_cpu else power_of_two(capacity.memory / 4 / memory)


def quick_length(least: int) -> int:
    """A length for an FFT. On a CPU one of 4,096 takes half as long as one of 4,050."""
    return 16 * next_fast_len(-(-least // 16), real=True)


def power_of_two(size: float) -> int:
    """The largest power of two up to `size`, and at least one."""
    return 1 << max(int(size).bit_length() - 1, 0)
