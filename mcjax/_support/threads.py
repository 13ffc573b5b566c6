"""Running compiled programs on all of a CPU's cores, with no change to JAX's settings.

JAX runs one thread's programs in turn, but those of different threads at once, even on one device.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import lru_cache
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.stages import Wrapped
from jaxtyping import Array, PyTree

from mcjax._support import devices
from mcjax._support.batching import power_of_two
from mcjax._support.checks import is_traced
from mcjax._support.compiler import Effort
from mcjax._support.program import calls_python, equations
from mcjax._support.xla import is_eager, waits_for_pool, with_present_settings

Item = TypeVar("Item")
Result = TypeVar("Result")
_PIECE_WORK = 2**21  # about ten milliseconds, in the units of `map_pieces`


def thread_count(program: Wrapped, *arguments: PyTree) -> int:
    """How many threads should run a jitted `program` on arguments like these."""
    return devices.usable_cores() if _is_safe(program.trace(*arguments).jaxpr) else 1


@lru_cache(maxsize=16)
def _is_safe(jaxpr: ClosedJaxpr) -> bool:
    """Whether copies may run at once. Python code that it calls might share a generator."""
    return not calls_python(jaxpr) and not any(map(waits_for_pool, equations(jaxpr)))


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """`map(function, items)`, a few items ahead. Closing it drops those that have not begun.

    The caller only waits, so Ctrl-C reaches it at once.
    """
    if threads == 1:
        yield from (function(item) for item in items)
        return
    call = with_present_settings(function)
    waiting = deque[Future[Result]]()
    pool = ThreadPoolExecutor(threads, "mcjax")
    try:
        for item in items:
            waiting.append(pool.submit(call, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def piece_size(records: Array, axes: int, work: int, *others: PyTree) -> int | None:
    """How many of a batch's `records` a thread should take at once, or None to run it whole.

    A record is the last so many `axes`. Its `work` is its samples, plus the bytes that its solver
    holds.
    """
    count = math.prod(records.shape[:-axes])
    size = power_of_two(_PIECE_WORK / work)
    if count < 2 * size or is_traced((records, others)) or not is_eager():
        return None
    sharded = isinstance(records, jax.Array) and len(records.devices()) > 1
    return size if devices.on_cpu() and not sharded else None


def map_pieces(
    function: Effort, records: Array, axes: int, size: int, *arguments: PyTree
) -> PyTree:
    """`function(records, *arguments)`, run on `size` records at a time. The result is in NumPy."""
    batch = records.shape[:-axes]
    flat = np.asarray(records).reshape(-1, *records.shape[-axes:])  # on a CPU, not a copy

    def piece(start: int) -> np.ndarray:
        return flat[start] if size == 1 else flat[start : start + size]

    def run(first: int) -> PyTree:
        start = min(first, len(flat) - size)  # the last piece overlaps, to have the same shape
        found = jax.device_get(program(piece(start), *arguments))
        new = None if size == 1 else slice(first - start, None)  # a lone record has no such axis
        return jax.tree.map(lambda leaf: leaf[new], found)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts).reshape(*batch, *parts[0].shape[1:])

    program = function.chosen(len(flat) / size, piece(0), *arguments)
    threads = thread_count(program, piece(0), *arguments)
    with closing(in_threads(run, range(0, len(flat), size), threads)) as pieces:
        return jax.tree.map(joined, *pieces)
