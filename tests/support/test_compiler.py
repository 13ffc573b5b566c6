"""A program gets as much optimising as its job is worth, and estimators share their programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._study import kernel
from mcjax._support import compiler, devices, threads
from mcjax.cli._cache import configured

from helpers import reference
from helpers.reference import decibels
from helpers.sizes import LONG, P7

KEY, SMALL = jax.random.key(0), np.ones(1000)


@pytest.fixture
def efforts(monkeypatch):
    """With JAX's own settings, the level of optimisation in each call so far."""
    levels, jit = [], jax.jit

    class Watched:
        def __init__(self, function, compiler_options, **static):
            self.level = compiler_options.get("xla_backend_optimization_level", "full")
            self.program = jit(function, compiler_options=compiler_options, **static)
            self.trace, self.lower = self.program.trace, self.program.lower

        def __call__(self, *arguments):
            levels.append(self.level)
            return self.program(*arguments)

    def watching(function, **options):
        return (Watched if "compiler_options" in options else jit)(function, **options)

    monkeypatch.setattr(jax, "jit", watching)
    with configured(jax_disable_most_optimizations=False):
        yield levels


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


@pytest.mark.cpu
def test_a_small_job_compiles_quickly_until_it_has_been_repeated_often(efforts, monkeypatch):
    monkeypatch.setattr(compiler, "_SMALL", 128 * len(SMALL))
    double = compiler.jit(lambda x: 2 * x)
    assert all(double(SMALL)[0] == 2 for _ in range(130))
    middle = 1 if compiler.OPTIONS[compiler.MODERATE] else "full"  # JAX 0.11 and later have none
    assert efforts == [0] * 128 + [middle] * 2
    efforts.clear()
    # Each shape has a count of its own, and one that will soon need more effort gets it early.
    assert all(double(np.ones(6400))[0] == 2 for _ in range(201))
    assert efforts == [0] * 2 + [middle] * 198 + ["full"]
    assert (double(np.ones(128_001))[0], efforts[201:]) == (2, ["full"])


@pytest.mark.cpu
def test_a_loop_counts_once_for_each_turn(efforts):
    def halved(turns):
        return compiler.jit(lambda x: jax.lax.fori_loop(0, turns, lambda _, x: x / 2, x))(SMALL)

    assert (halved(2)[0], halved(50_000)[0], efforts) == (0.25, 0, [0, "full"])


def test_traced_calls_and_accelerators_get_no_options(efforts, monkeypatch):
    double = compiler.jit(lambda x: 2 * x)
    assert jax.grad(double)(1.0) == jax.vmap(double)(SMALL)[0] == 2
    program = jax.make_jaxpr(lambda: double(SMALL))()
    assert [step.primitive.name for step in program.eqns] == ["jit"]
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(False, 2**33))
    assert (double(SMALL)[0], efforts) == (2, [])


@pytest.mark.cpu
def test_an_option_that_jax_lacks_is_skipped(efforts, monkeypatch):
    monkeypatch.setitem(compiler.OPTIONS[compiler.QUICK], "xla_cpu_no_such_option", True)
    assert (compiler.jit(lambda x: 2 * x)(SMALL)[0], efforts) == (2, [0])


@pytest.mark.cpu
def test_only_a_short_study_without_a_checkpoint_compiles_quickly(monkeypatch, tmp_path):
    def stop(level):
        raise SystemExit(level == compiler.QUICK)

    def is_quick(trials, **options):
        monkeypatch.setattr(compiler, "_WORK", {})
        with pytest.raises(SystemExit) as found:
            mc.simulate(KEY, mc.White(), P7, 100, trials, **options)
        return found.value.code

    monkeypatch.setattr(kernel._ROUND, "_at", stop)
    with configured(jax_disable_most_optimizations=False):
        assert is_quick(100)
        assert not is_quick(10**7)
        assert not is_quick(100, checkpoint=tmp_path / "study.npz")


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
    assert "jit(_from_sums)" in compiled
    assert len(compiled) <= 5, compiled
