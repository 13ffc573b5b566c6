"""One study in a process of its own: study_worker.py FILE DEVICES TRIALS [PORT RANK]."""

import os
import sys
from functools import partial

import jax

import mcjax as mc
from mcjax._support import devices as _devices


def study(trials, **options):
    pattern = mc.Pattern(6, [0, 1, 3])  # no other test compiles this size, perhaps otherwise
    if os.environ.get("WELCH"):
        options["estimator"] = lambda y: mc.welch(y, pattern, nperseg=4, solver="ls")
        options["statistic"] = lambda spectrum, truth: (spectrum.psd > truth).mean()
    return mc.simulate(jax.random.key(3), mc.White(), pattern, 16, trials, **options)


def join(port, rank):
    from jaxlib import xla_client

    # JAX has no setting for the address that its collectives use, and this must stay on loopback.
    runtime = xla_client._xla
    runtime.make_gloo_tcp_collectives = partial(
        runtime.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate",
        initialization_timeout=120,
    )  # fmt: skip


if __name__ == "__main__":
    path, (devices, trials, *cluster) = sys.argv[1], map(int, sys.argv[2:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    if cluster:
        join(*cluster)
        # The hosts differ in memory, enough to change the plan of one that thought only of itself.
        _devices.capacity = lambda *_: _devices.Capacity(False, (10**7, 10**11)[cluster[1]])
    assert jax.device_count() == devices * (2 if cluster else 1)
    study(trials, keep=trials < 10_000, checkpoint=path)
