"""Studies on several devices and hosts, each in a process of its own."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers import study_worker
from helpers.paths import TESTS
from helpers.study_worker import study

pytestmark = [pytest.mark.slow, pytest.mark.cpu]


@contextmanager
def worker(*arguments):
    command = [sys.executable, study_worker.__file__, *map(str, arguments)]
    # It must round as this process does.
    process = subprocess.Popen(command, env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"})
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def check_same(actual, expected, tolerance):
    assert actual.trials == expected.trials
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, tolerance, tolerance)


@pytest.fixture(params=["", "welch"], ids=["correlogram", "welch"])
def either_estimator(request, monkeypatch):
    monkeypatch.setenv("WELCH", request.param)


def test_four_devices_give_the_result_of_one(tmp_path, either_estimator):
    with worker(tmp_path / "four.npz", 4, 5003) as process:
        expected = study(5003, keep=True)
        assert process.wait(180) == 0
    check_same(mc.io.load_study(tmp_path / "four.npz"), expected, 1e-11)


def test_two_processes_give_the_result_of_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        arguments = tmp_path / "two.npz", 1, 5003, probe.getsockname()[1]
    with worker(*arguments, 0) as first, worker(*arguments, 1) as second:
        assert (first.wait(180), second.wait(180)) == (0, 0)
    check_same(mc.io.load_study(tmp_path / "two.npz"), study(5003, keep=True), 1e-11)


def test_a_killed_study_resumes_to_the_same_result(tmp_path, either_estimator):
    path = tmp_path / "long.npz"
    with worker(path, 1, 10**9) as process:
        while not path.exists():
            assert process.poll() is None
            time.sleep(0.02)
    trials = mc.io.load_study(path).trials + 20_001
    check_same(study(trials, checkpoint=path), study(trials), 0)

    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"fs is 2(\.0 here and 1\.0|, but the estimator's)"):
        study(trials, fs=2, checkpoint=path)
    with pytest.raises(ValueError, match="already holds"):
        study(10, checkpoint=path)
    assert path.read_bytes() == before


def test_what_needs_several_devices():
    flags = (
        "--xla_force_host_platform_device_count=8",
        "--xla_cpu_collective_call_warn_stuck_timeout_seconds=2",
        "--xla_cpu_collective_call_terminate_timeout_seconds=4",
    )
    tests = TESTS / "helpers" / "several_devices.py"
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n0", "-p", "no:cacheprovider", tests],
        env=os.environ | {"XLA_FLAGS": " ".join([os.environ.get("XLA_FLAGS", ""), *flags])},
        check=True,
    )
