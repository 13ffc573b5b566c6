"""benchmarks/gpu.py must be ready when a card is."""

import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import gpu
from benchmarks.support import gpu_checks, workloads

pytestmark = pytest.mark.cpu


def records(path):
    return {line["step"]: line for line in map(json.loads, path.read_text().splitlines())}


@pytest.mark.slow
def test_a_quick_run_passes_a_step_of_each_kind(tmp_path):
    command = [sys.executable, gpu.__file__, "--out", "found.jsonl", "--quick", "--allow-cpu"]
    out = subprocess.check_output(command, cwd=tmp_path, text=True, encoding="utf-8")
    found = records(tmp_path / "found.jsonl")
    kinds = {name.partition(":")[0] for name in found}
    assert {"versions", "ceilings", "theory", "kernel", "search", "speed", "peer, NumPy"} <= kinds
    assert all(any(name.endswith(end) for name in found) for end in gpu.QUICK)
    assert found[gpu.TRAINING]["step_ms"] > 0
    assert all(record["passed"] for record in found.values())
    assert "times its floor" in out


def test_without_a_card_it_refuses(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        gpu.main(["--out", str(tmp_path / "found.jsonl")])
    assert "--allow-cpu" in capsys.readouterr().err


def test_a_failed_step_is_recorded_and_the_rest_still_run(tmp_path, monkeypatch):
    checks = {"wrong": lambda: gpu_checks.within(1, error=np.nan), "right": dict}
    monkeypatch.setattr(gpu_checks, "kernels", lambda: checks)
    path = tmp_path / "found.jsonl"
    assert gpu.main(["--out", str(path), "--allow-cpu", "kernel:"]) == 1
    outcomes = {name: record["passed"] for name, record in records(path).items()}
    assert outcomes == {"versions": True, "kernel: wrong": False, "kernel: right": True}


@pytest.mark.parametrize(("shift", "scale"), [(0.06, 1), (0, 1.05), (np.nan, 1)])
def test_wrong_statistics_fail_the_check(shift, scale):
    exact = SimpleNamespace(mean=np.ones(7), variance=np.ones(7))
    found = SimpleNamespace(mean=exact.mean + shift, variance=scale * exact.variance, trials=10**4)
    with pytest.raises(AssertionError, match="wrong statistics"):
        workloads.check("a peer", found, exact)


def test_a_word_that_matches_no_step_is_refused_before_any_runs(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        gpu.main(["--out", str(tmp_path / "found.jsonl"), "--allow-cpu", "ceilings", "kernal"])
    assert "kernel: welch" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
