"""How a command sets JAX up. The library itself changes none of this."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import jax

from mcjax._support.devices import default_device


@contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """JAX's settings for a while, so that a program that calls `main` keeps its own."""
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def unoptimized(wanted: bool) -> AbstractContextManager[None]:
    """For a small job on a CPU, where optimising a program takes longer than running it."""
    hasty = wanted and default_device().platform == "cpu"
    return configured(**{"jax_disable_most_optimizations": True} if hasty else {})


def use_every_core() -> None:
    """Make each core a JAX device, unless the user chose a number or JAX has already started."""
    chosen = jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    if not chosen and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores or 1)


def use_quick_generator() -> None:
    """XLA's older code generator, while it lasts, is three times as quick when it is hasty."""
    if jax.__version_info__ < (0, 11):
        mine = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ["XLA_FLAGS"] = f"{mine} {os.environ.get('XLA_FLAGS', '')}"  # the later wins
