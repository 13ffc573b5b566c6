"""How a command sets JAX up. The library itself changes none of this."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax

from mcjax._support.devices import default_device


@contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """Change JAX's settings within the block only, so that a caller of `main` keeps its own."""
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def unoptimized(wanted: bool) -> AbstractContextManager[None]:
    """Skip XLA's optimisations if `wanted`: on a CPU they take longer than a small job runs."""
    skip = wanted and default_device().platform == "cpu"
    return configured(**{"jax_disable_most_optimizations": True} if skip else {})


def use_quick_generator() -> None:
    """Use XLA's older CPU code generator, in the versions of JAX that have it.

    It compiles unoptimised programs three times as fast.
    """
    if jax.__version_info__ < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        # The user's flags go last, where they override these.
        os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}"
