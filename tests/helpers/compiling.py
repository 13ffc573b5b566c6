"""Ways to compile less, and to see what was compiled."""

from contextlib import contextmanager

import jax
import numpy as np

from helpers.sizes import BATCH


@contextmanager
def optimized():
    """The compiler's usual effort. It takes three times as long, so keep it to heavy arithmetic."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def in_batches(estimate, y):
    """`estimate(y)` in NumPy arrays, from the programs that any number of records share."""
    parts = jax.device_get([estimate(part) for part in np.split(y, len(y) // BATCH)])
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return joined._replace(freqs=parts[0].freqs)


@contextmanager
def compilations():
    """A list that gains the name of each program compiled, or read from the cache on disk."""
    seen = []

    def listen(event, duration, fun_name="", **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
