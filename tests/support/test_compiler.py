"""A program gets as much optimising as its job is worth, and estimators share their programs."""

import gc
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._support import compiler, devices, threads
from mcjax.cli._cache import configured

from helpers import reference
from helpers.compiling import compilations
from helpers.reference import decibels
from helpers.sizes import LONG, P7

SMALL = np.ones(100_000)  # on any JAX, one call is a small job and a hundred are not


@pytest.fixture
def compiled():
    with compilations() as names:
        yield names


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
def test_a_repeated_call_compiles_once(compiled, optimizing):
    halve = halving(1)
    assert all(halve(SMALL)[0] == 0.5 for _ in range(50))
    assert compiled.count("jit(halve)") == 1


@pytest.mark.cpu
def test_the_effort_follows_the_job_on_a_cpu_alone(optimizing, monkeypatch):
    def efforts():
        return [halving(1).sized(runs, SMALL).effort for runs in (1, 100, 10**6)]

    assert efforts() == [compiler.QUICK, compiler.MODERATE, compiler.FULL]
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(False, 2**33))
    assert efforts() == [compiler.FULL] * 3


def test_only_the_latest_programs_are_kept(compiled, monkeypatch, request):
    monkeypatch.setattr(compiler, "_program", lru_cache(4)(compiler._program.__wrapped__))
    halve, client = halving(1), jax.devices()[0].client

    gc.freeze()  # so that collecting is quick
    request.addfinalizer(gc.unfreeze)

    def held_after(sizes):
        for size in sizes:
            assert np.asarray(halve(np.ones(size)))[0] == np.asarray(halve(SMALL))[0] == 0.5
        gc.collect()
        return len(client.live_executables())

    assert held_after(range(1, 5)) >= held_after(range(5, 15))
    assert compiled.count("jit(halve)") == 15  # the one that is in use all along stays


def test_traces_are_cleared_after_many_new_programs_and_not_before(monkeypatch):
    clearings, halve = [], halving(1)
    monkeypatch.setattr(compiler, "_program", lru_cache(2)(compiler._program.__wrapped__))
    monkeypatch.setattr(compiler, "_BETWEEN_CLEARINGS", 3)
    monkeypatch.setattr(jax, "clear_caches", lambda: clearings.append(size))
    for size in [1] * 9 + [*range(2, 10)]:
        halve(np.ones(size))
    assert clearings == [5, 9]


def test_a_small_job_can_be_transformed(optimizing):
    halve = halving(1)
    assert jax.grad(halve)(1.0) == jax.vmap(halve)(SMALL)[0] == jax.jit(halve)(1.0) == 0.5


def test_an_option_that_jax_lacks_is_skipped(optimizing):
    double = compiler.jit(lambda x: 2 * x, options={"xla_cpu_no_such_option": True})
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
