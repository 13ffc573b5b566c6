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
    is_hopper: bool = False  # NVIDIA's H100 or H200, whose tensor cores one kernel is written for


def default_device() -> jax.Device:
    """Where JAX runs a job whose inputs are not committed elsewhere."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    named = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if named else chosen


def beside(array: object) -> AbstractContextManager[object]:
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


def capacity(device: "jax.Device | None" = None) -> Capacity:
    device = device or default_device()
    stats = device.memory_stats() or {}
    memory = int(stats.get("bytes_limit", host_memory()))
    is_hopper = getattr(device, "compute_capability", None) == "9.0"
    return Capacity(device.platform == "cpu", memory, is_hopper)


def on_cpu() -> bool:
    """Whether work runs on a CPU. Some kernels take a different form on an accelerator."""
    return capacity().is_cpu


@cache
def host_memory(root: Path = Path("/")) -> int:
    """The machine's memory, or less where a container or a batch scheduler sets a limit."""
    if not hasattr(os, "sysconf"):
        return 16 << 30  # Windows
    import resource  # which Windows lacks

    groups = _cgroup_files(root, "memory", ["memory.max"], ["memory.limit_in_bytes"])
    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), *(limit for (limit,) in groups)]
    cap, _ = resource.getrlimit(resource.RLIMIT_AS)
    usage = root / "proc/self/statm"
    if cap != resource.RLIM_INFINITY and usage.exists():
        # `ulimit -v` also counts what is mapped but unused: over 1 GB, for JAX's threads and code.
        mapped, resident, *_ = map(int, usage.read_text().split())
        limits.append(cap - page * (mapped - resident))
    return min(limits)


def usable_cores() -> int:
    """The cores that this process may run on, within its quota and any MCJAX_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("MCJAX_NUM_THREADS") or str(cores or 1)
    if not limit.isdecimal() or int(limit) < 1:
        raise ValueError(f"MCJAX_NUM_THREADS must be a whole number from 1 up, not {limit!r}")
    return min(cores or 1, int(limit), *cpu_quotas())


@cache
def cpu_quotas(root: Path = Path("/")) -> tuple[int, ...]:
    """The cores' worth of time that a container or a batch scheduler allows, rounded up."""
    limits = _cgroup_files(root, "cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    return tuple(-(-quota // period) for quota, period in limits if quota > 0)


def _cgroup_files(
    root: Path, controller: str, version_2: list[str], version_1: list[str]
) -> Iterator[list[int]]:
    """The numbers in some files of this process's control group, and of each above it."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, mount, path = line.split(":", 2)
        if not mount or controller in mount.split(","):
            names = version_1 if mount else version_2
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                files = (root / "sys/fs/cgroup" / mount / folder / name for name in names)
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield [int(word) for file in files for word in file.read_text().split()]


def fits_in_memory(what: str, size: float, cure: str, limit: int | None = None) -> None:
    """Refuse a job of `size` bytes before the operating system kills it."""
    limit = limit or capacity().memory
    if size > limit:
        raise ValueError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, "
            f"and the device has {limit / 1e9:,.1f} GB: {cure}"
        )
