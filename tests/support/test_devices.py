"""How much memory a host has, and how many cores."""

import os

import pytest

from mcjax._support import devices

V1 = "cpu,cpuacct/cpu.cfs_"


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
    write_groups(tmp_path, listing, files)
    assert devices.host_memory(tmp_path) == limit


@pytest.mark.parametrize(
    ("listing", "files", "quotas"),
    [
        ("0::/job/step", {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"}, (2,)),
        ("3:cpu,cpuacct:/", {f"{V1}quota_us": 400_000, f"{V1}period_us": 100_000}, (4,)),
        ("3:cpu,cpuacct:/", {f"{V1}quota_us": -1, f"{V1}period_us": 100_000}, ()),
    ],
)
def test_a_control_groups_quota_is_read_in_cores(tmp_path, listing, files, quotas):
    write_groups(tmp_path, listing, files)
    assert devices.cpu_quotas(tmp_path) == quotas


@pytest.mark.parametrize(
    ("affinity", "quotas", "limit", "cores"),
    [(8, (), "", 8), (8, (6, 3), "", 3), (8, (6,), "2", 2), (4, (), "64", 4)],
)
def test_the_cores_are_the_fewest_that_anything_allows(monkeypatch, affinity, quotas, limit, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(affinity), raising=False)
    monkeypatch.setattr(devices, "cpu_quotas", lambda: quotas)
    monkeypatch.setenv("MCJAX_NUM_THREADS", limit)
    assert devices.usable_cores() == cores


@pytest.mark.parametrize("limit", ["0", "-1", "all", "1.5"])
def test_a_bad_limit_is_named(monkeypatch, limit):
    monkeypatch.setenv("MCJAX_NUM_THREADS", limit)
    with pytest.raises(ValueError, match="MCJAX_NUM_THREADS must be"):
        devices.usable_cores()


def write_groups(tmp_path, listing, files):
    named = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (named | {"proc/self/cgroup": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
