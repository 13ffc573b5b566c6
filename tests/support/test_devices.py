"""How much memory a host has."""

import os

import pytest

from mcjax._support import devices


@pytest.mark.parametrize(
    ("listing", "files", "limit"),
    [
        ("0::/job/step", {"job/memory.max": 2**28, "job/step/memory.max": "max"}, 2**28),
        ("4:memory:/box\n0::/", {"memory/box/memory.limit_in_bytes": 2**27}, 2**27),
        ("4:memory:/on/the/host", {"memory/memory.limit_in_bytes": 2**26}, 2**26),
    ],
)
@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="Windows has no control groups")
def test_the_memory_of_a_host_is_that_of_its_control_group(tmp_path, listing, files, limit):
    named = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (named | {"proc/self/cgroup": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert devices.host_memory(tmp_path) == limit
