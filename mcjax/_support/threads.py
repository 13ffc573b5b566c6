"""Running compiled programs on all of a CPU's cores, with no change to JAX's settings.

JAX runs one thread's programs in turn, but those of different threads at once, even on one device.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from mcjax._support import devices
from mcjax._support.batching import power_of_two
from mcjax._support.checks import is_traced
from mcjax._support.compiler import Call, Jitted
from mcjax._support.xla import is_eager, with_present_settings

Item = TypeVar("Item")
Result = TypeVar("Result")
_PIECE_WORK = 2**21  # about ten milliseconds, in the units of `map_pieces`
_COMPILING = 16  # programs that may wait for each core


def thread_count(calls: Iterable[Call]) -> int:
    """How many threads should run these programs."""
    return devices.usable_cores() if all(call.outline.is_reentrant for call in calls) else 1


def compile_together(calls: Iterable[Call]) -> None:
    """XLA compiles without Python's lock, so one program can be traced while others compile."""
    waiting = (call for call in calls if not call.is_compiled)
    for _ in in_threads(Call.compile, waiting, devices.usable_cores(), ahead=_COMPILING):
        pass


@contextmanager
def compiling_meanwhile(call: Call) -> Iterator[None]:
    """Compile a program on another core, while this block compiles and runs its own."""
    if call.is_compiled or devices.usable_cores() == 1:
        yield
        return
    pool = ThreadPoolExecutor(1, "mcjax")
    compiled = pool.submit(with_present_settings(call.compile))
    pool.shutdown(wait=False)
    yield
    compiled.result()


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, ahead: int = 2
) -> Generator[Result, None, None]:
    """`map(function, items)`, `ahead` by so many items for each thread.

    Closing it drops those that have not begun. The caller only waits, so Ctrl-C reaches it at
    once.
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
            if len(waiting) > ahead * threads:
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
    function: Jitted, records: Array, axes: int, size: int, *arguments: PyTree
) -> PyTree:
    """`function(records, *arguments)`, run on `size` records at a time. The result is in NumPy."""
    batch = records.shape[:-axes]
    flat = np.asarray(records).reshape(-1, *records.shape[-axes:])  # on a CPU, not a copy

    def piece(start: int) -> np.ndarray:
        return flat[start] if size == 1 else flat[start : start + size]

    def run(first: int) -> PyTree:
        start = min(first, len(flat) - size)  # the last piece overlaps, to have the same shape
        found = jax.device_get(call.function(piece(start), *arguments))
        new = None if size == 1 else slice(first - start, None)  # a lone record has no such axis
        return jax.tree.map(lambda leaf: leaf[new], found)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts).reshape(*batch, *parts[0].shape[1:])

    call = function.sized(len(flat) / size, piece(0), *arguments)
    threads = thread_count([call])
    with closing(in_threads(run, range(0, len(flat), size), threads)) as pieces:
        return jax.tree.map(joined, *pieces)
