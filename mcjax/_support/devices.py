"""The device that a job runs on, and what it has room for."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Capacity(NamedTuple):
    is_cpu: bool
    memory: int  # bytes; all the CPU devices of a host share theirs


def default_device() -> Any:
    """Where JAX runs a job whose inputs are not committed elsewhere."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    named = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if named else chosen


def beside(array: Any) -> AbstractContextManager[Any]:
    """A context whose default device holds `array`, so that work is sized for it."""
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return nullcontext()
    devices: Any = array.sharding.addressable_devices
    if default_device() in devices:
        return nullcontext()
    return jax.default_device(min(devices, key=lambda device: device.id))


@contextmanager
def float64() -> Iterator[None]:
    """A context with double precision on. A TPU has no complex128, so there it uses the CPU."""
    with jax.enable_x64(True), ExitStack() as stack:
        if default_device().platform == "tpu":
            try:
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            except RuntimeError as error:
                raise ValueError("a TPU has no complex128: add cpu to JAX_PLATFORMS") from error
        yield


def capacity(device: Any = None) -> Capacity:
    device = device or default_device()
    stats = device.memory_stats() or {}
    return Capacity(device.platform == "cpu", int(stats.get("bytes_limit", host_memory())))


@cache
def host_memory(root: Path = Path("/")) -> int:
    """The machine's memory, or less where a container or a batch scheduler sets a limit."""
    if not hasattr(os, "sysconf"):
        return 16 << 30  # Windows
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits(root)])


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The limit of this process's control group and of each above it, in versions 1 and 2."""
    files = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controller, path = line.split(":", 2)
        if controller in files:
            (mount, name), group = files[controller], Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def fits_in_memory(what: str, size: float, cure: str, limit: int | None = None) -> None:
    """Refuse a job of `size` bytes before the operating system kills it."""
    if size > (limit := limit or capacity().memory):
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and the device has {limit / 1e9:,.1f} GB: {cure}"
        )
