"""A program gets as much optimising as its job is worth, and estimators share their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._support import compiler, devices, threads
from mcjax.cli._cache import configured

from helpers import reference
from helpers.reference import decibels
from helpers.sizes import LONG, P7

SMALL = np.ones(300_000)  # on any JAX, one call is a small job and fifty are not


@pytest.fixture
def compiled():
    """The names of the programs that have been compiled, or fetched from the cache."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def optimizing():
    """JAX's own settings. The suite turns optimisation off, which leaves nothing to choose."""
    with configured(jax_disable_most_optimizations=False):
        yield


def halving(turns):
    def halve(x):
        return jax.lax.fori_loop(0, turns, lambda _, x: x / 2, x)

    return compiler.jit(halve)


@pytest.mark.cpu
def test_a_small_job_is_compiled_again_if_it_is_repeated_often(compiled, optimizing):
    halve = halving(1)
    assert all(halve(SMALL)[0] == 0.5 for _ in range(50))
    assert compiled.count("jit(halve)") == 2


def test_an_accelerator_compiles_once(compiled, optimizing, monkeypatch):
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(False, 2**33))
    halve = halving(1)
    assert all(halve(SMALL)[0] == 0.5 for _ in range(50))
    assert compiled.count("jit(halve)") == 1


def test_a_small_job_can_be_transformed(optimizing):
    halve = halving(1)
    assert jax.grad(halve)(1.0) == jax.vmap(halve)(SMALL)[0] == jax.jit(halve)(1.0) == 0.5


def test_an_option_that_jax_lacks_is_skipped(optimizing):
    double = compiler.Effort(lambda x: 2 * x, {"xla_cpu_no_such_option": True})
    assert double(SMALL)[0] == 2


@pytest.mark.slow
@pytest.mark.cpu
def test_estimators_share_one_solver(compiled, monkeypatch):
    y, solver = reference.noise(0, 3, 2 * LONG), mc.ML(smoothing=1)
    whole = mc.welch(y, P7, nperseg=32, solver=solver, uncertainty=True)
    compiled.clear()
    assert decibels(mc.reconstruct(y, P7).psd, whole.psd) < 1e-9
    monkeypatch.setattr(threads, "_PIECE_WORK", 1)  # as if the period were long
    picture = mc.spectrogram(y, P7, length=LONG, nperseg=32, solver=solver)
    second = mc.welch(y[:, LONG:], P7, nperseg=32, solver=solver)
    assert decibels(picture.psd[:, 1], second.psd) < 1e-6 < decibels(picture.psd[:, 0], second.psd)
    assert "jit(wiener_reconstruct)" in compiled
    assert "jit(_solve)" not in compiled


def test_moments_takes_few_programs(compiled):
    jnp.zeros(1)  # JAX's own first use
    compiled.clear()
    mc.moments(mc.White() + mc.Bands([(0.1, 0.2), (0.3, 0.31), (0.4, 0.41)]), P7, 123)
    assert 0 < len(compiled) <= 5, compiled
