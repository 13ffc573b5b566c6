"""Compiling for NVIDIA cards that are not there. It needs `jax[cuda12]` and JAX_PLATFORMS=cpu.

XLA's CUDA compiler works from a description of the card. Nothing runs, and nothing is autotuned.
"""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from mcjax._study import kernel
from mcjax._support import devices as hardware


class Card(NamedTuple):
    """NVIDIA's published figures."""

    capability: tuple[int, int]
    multiprocessors: int
    lanes: int  # of float32, in each multiprocessor
    threads: int  # resident in each
    shared_kb: int  # in each
    cache_mb: int
    clock_ghz: float
    memory_gb: int
    bandwidth: float  # bytes a second

    @property
    def flops(self):
        """In float32, without tensor cores, which products at full precision do not use."""
        return 2e9 * self.multiprocessors * self.lanes * self.clock_ghz

    @property
    def usable_memory(self):
        """JAX takes three quarters of a card by default."""
        return 3 * self.memory_gb * 2**28


CARDS = {
    "H100": Card((9, 0), 132, 128, 2048, 228, 50, 1.98, 80, 3.35e12),  # SXM
    "A100": Card((8, 0), 108, 64, 2048, 164, 40, 1.41, 40, 1.555e12),  # SXM, 40 GB
    "RTX4060": Card((8, 9), 24, 128, 1536, 100, 24, 2.46, 8, 0.272e12),
}


def devices(card, count=1):
    figures = {
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "threads_per_core_limit": card.threads,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": card.shared_kb - 1 << 10,
        "shared_memory_per_core": card.shared_kb << 10,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "core_count": card.multiprocessors,
        "fpus_per_core": card.lanes,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "memory_bandwidth": int(card.bandwidth),
        "l2_cache_size": card.cache_mb << 20,
        "clock_rate_ghz": card.clock_ghz,
        "device_memory_size": card.memory_gb << 30,
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*card.capability),
    }
    fields = " ".join(f"{name}: {value}" for name, value in figures.items())
    versions = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
    text = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" {versions}'
    return topologies.get_topology_desc(
        platform="cuda", target_config=text, topology=f"1x1x{count}"
    ).devices


@contextmanager
def planning_for(card):
    """Have mcjax size its work for `card`."""
    jax.clear_caches()  # sizes are chosen while tracing
    capacity = hardware.Capacity(False, card.usable_memory, card.capability == (9, 0))
    with mock.patch.object(hardware, "capacity", return_value=capacity):
        yield


def _alone_on(device):
    """JAX 0.12 deprecates the class, and 0.8 lacks the function."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return (make or jax.sharding.SingleDeviceSharding)(device)


def _shapes_on(sharding, tree):
    def shape(leaf):
        aval = leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        return jax.ShapeDtypeStruct(
            aval.shape, aval.dtype, sharding=sharding, weak_type=aval.weak_type
        )

    return jax.tree.map(shape, tree)


def compile_for(card, function, *arguments):
    sharding = _alone_on(devices(card)[0])
    jitted = jax.jit(function, keep_unused=True)  # or it might forget which device it is for
    return jitted.lower(*_shapes_on(sharding, arguments)).compile()


def peak_memory(compiled):
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def first_call(module, name, run):
    """Stop `run()` when it calls this jitted function, and return the arguments that it gave."""

    class Reached(Exception):
        pass

    def stop(*given, **named):
        raise Reached(given, named)

    try:
        with mock.patch.object(module, name, stop):
            run()
    except Reached as reached:
        return reached.args
    raise AssertionError(f"{name} was not called")


def compile_study(card, study, count=1):
    """The program that `study()` would run for each round on `count` cards, and its `Plan`."""
    own = devices(card, count)
    with planning_for(card):
        _, *arrays, plan, mesh, keep = first_call(kernel._round, "call", study)[0]
        sharding = _alone_on(own[0])
        if count > 1:
            shared = jax.sharding.Mesh(np.array(own), ("device",))
            sharding = jax.NamedSharding(shared, jax.P())
            plan, mesh = plan._replace(devices=count), type(mesh)(shared, *mesh[1:])
        program = jax.jit(kernel._round.function, static_argnames=kernel._round.static)
        lowered = program.lower(*_shapes_on(sharding, arrays), plan, mesh, keep)
        return lowered.compile(), plan
