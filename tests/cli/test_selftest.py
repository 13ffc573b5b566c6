"""`mcjax selftest` passes the kernels that work, and names those that are broken on purpose."""

import re

import jax
import numpy as np
import pytest

from mcjax import cli
from mcjax._estimate.solvers import likelihood
from mcjax._signals import spectral as _spectral
from mcjax.cli import _selftest


@pytest.mark.slow
def test_it_names_just_the_broken_kernels(plugins, monkeypatch, capsys):
    plugins()  # so that any device will do
    scale, minimize = _spectral._scale, likelihood.minimize

    def imprecise(objective, start, *rest):
        found, converged = minimize(objective, start, *rest)
        return found + 0.03 * (found.dtype == np.float32 and found.ndim == 2), converged

    # The table of a coloured draw is 2% too strong, and smoothing is wrong in float32 alone.
    monkeypatch.setattr(_spectral, "_scale", lambda *given: 1.01 * scale(*given))
    monkeypatch.setattr(likelihood, "minimize", imprecise)
    monkeypatch.setattr(_selftest, "_TRIALS", 512)
    jax.clear_caches()
    try:
        assert cli.main(["selftest", "--no-cache"]) == 1
    finally:
        jax.clear_caches()
    out, err = capsys.readouterr()
    assert "wrong results in: coloured study, smoothed welch." in err
    passed = ["white study", "direct study", "likelihood", "plain welch"]
    assert re.findall(r"^ok +(.*?):", out, re.M) == passed
    assert f"jax {jax.__version__}" in out
    assert "trials a second" in out


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("installed", "platforms", "fails"),
    [
        (["xla_cuda13"], "", True),
        (["xla_cuda13"], "cuda,cpu", True),
        (["xla_cuda13"], "cpu", False),
        (["xla_cuda13"], "cpu,cuda", False),
        ([], "", False),
    ],
)
def test_a_fall_back_to_the_cpu_fails(mcjax, plugins, monkeypatch, installed, platforms, fails):
    plugins(*installed)
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    monkeypatch.setattr(_selftest, "_passes", lambda *_: True)
    said = mcjax("selftest", fails=fails)
    assert bool(re.search("xla_cuda13.*fell back to the CPU.*JAX_PLATFORMS=cpu", said)) == fails


def test_without_the_hosts_cpu_it_says_so_after_the_versions(monkeypatch, capsys):
    devices = jax.devices

    def only_the_device(backend):
        if asked:
            raise RuntimeError("Unknown backend cpu")
        asked.append(backend)
        return devices(backend)

    asked = []
    monkeypatch.setattr(jax, "devices", only_the_device)
    assert cli.main(["selftest", "--no-cache"]) == 1
    out, err = capsys.readouterr()
    assert (f"jax {jax.__version__}" in out, "cuda,cpu" in err) == (True, True)
