"""Studies and batches on several cores."""

import signal
import subprocess
import sys
import threading
from contextlib import closing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._study import stages
from mcjax._support import compiler, devices, linalg, threads

from helpers.paths import ROOT
from helpers.sizes import LONG, P13

KEY = jax.random.key(0)


@pytest.fixture
def cores(monkeypatch):
    def use(count):
        monkeypatch.setattr(devices, "usable_cores", lambda: count)

    use(3)
    return use


def thread_count(function, x):
    return threads.thread_count([compiler.jit(lambda x: function(x)).sized(1, x)])


@pytest.fixture
def workers(monkeypatch):
    """The names of the threads that ran a study's rounds."""
    names, step = set(), stages.Stages._step

    def watched(*arguments):
        names.add(threading.current_thread().name)
        return step(*arguments)

    monkeypatch.setattr(stages.Stages, "_step", watched)
    return names


@pytest.mark.cpu
def test_a_study_is_the_same_on_any_number_of_cores(cores, workers):
    def study(**options):
        with jax.enable_x64(False):  # which holds only in this thread
            return mc.simulate(KEY, mc.White(), P13, LONG, 1000, keep=True, **options)

    shared = study()
    assert len(workers - {threading.current_thread().name}) > 1
    workers.clear()
    named = study(devices=jax.devices()[:1])
    cores(1)
    alone = study()
    assert workers == {threading.current_thread().name}
    for other in (alone, named):
        assert np.array_equal(shared.estimates, other.estimates)
        np.testing.assert_allclose(shared.variance, other.variance, 1e-5)
    assert np.array_equal(shared.variance, alone.variance)


@pytest.mark.cpu
def test_python_callbacks_never_run_at_once(cores, workers):
    def noise(key):
        shape = jax.ShapeDtypeStruct((13 * LONG,), jnp.float32)

        def draw(words):
            return np.random.default_rng(np.asarray(words)).random(13 * LONG, np.float32)

        return jax.pure_callback(draw, shape, jax.random.key_data(key), vmap_method="sequential")

    mc.simulate(KEY, noise, P13, LONG, 130, truth=np.ones(13))
    assert workers == {threading.current_thread().name}


@pytest.mark.parametrize(
    ("function", "shape", "count"),
    [
        (jnp.linalg.cholesky, (8, 51, 51), 1),
        (jnp.linalg.eigh, (8, 25, 25), 1),
        (jnp.linalg.cholesky, (201, 201), 3),
        (jnp.linalg.cholesky, (8, 12, 12), 3),
        (linalg.inverse_factor, (50, 50), 3),
    ],
)
def test_batched_lapack_does_not_hang(cores, function, shape, count):
    assert thread_count(function, np.ones(shape, complex)) == count


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.cpu
def test_a_batch_in_pieces_is_each_record_alone(cores, convert):
    board = mc.Hardware(P13, gain=[1.1, 1, 0.9, 1, 1])
    y = np.random.default_rng(0).normal(size=(3, 45, 5, LONG)) * board.gain[:, None]
    assert threads.piece_size(y, 2, 5 * LONG + 128 * 13**2) == 64
    batch = mc.correlogram(convert(y), board, solver="ml")
    for index in ((0, 0), (1, 19), (2, 37), (2, 44)):
        alone = mc.correlogram(y[index], board, solver="ml")
        np.testing.assert_allclose(batch.psd[index], alone.psd, 1e-7)
        np.testing.assert_allclose(batch.misfit[index], alone.misfit, 1e-7)
    y[2, 20, 1, 5] = np.nan
    with pytest.raises(ValueError, match=r"the first at index \(2, 20, 1, 5\)"):
        mc.correlogram(convert(y), board, solver="ml")


def test_only_a_few_items_run_ahead_and_an_error_reaches_the_caller():
    begun = []

    def invert(item):
        begun.append(item)
        return 1 / (item - 5)

    with closing(threads.in_threads(invert, range(10**9), 2)) as results:
        assert [next(results) for _ in range(5)] == [1 / (n - 5) for n in range(5)]
        with pytest.raises(ZeroDivisionError):
            next(results)
    assert max(begun) < 5 + 2 * 2 + 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGINT to send")
def test_ctrl_c_stops_a_study_that_would_take_hours():
    code = """
import signal, jax, mcjax as mc
signal.signal(signal.SIGINT, signal.default_int_handler)
setting = jax.random.key(0), mc.White(), mc.Pattern(13, [1, 2, 4, 7, 10]), 2000
mc.simulate(*setting, 1000)
print(flush=True)
mc.simulate(*setting, 10**9)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_no_call_of_the_library_touches_the_warning_filters():
    """`catch_warnings` restores them on exit, which from two threads leaves them wrong for good."""
    sources = [path for path in (ROOT / "mcjax").rglob("*.py") if "cli" not in path.parts]
    assert len(sources) > 100
    changing = "catch_warnings", "simplefilter(", "filterwarnings("
    assert not [path for path in sources if any(name in path.read_text() for name in changing)]


@pytest.mark.cpu
@pytest.mark.parametrize(
    "routine", [linalg.inverse_factor, linalg.inverse, linalg.eigh, linalg.svd]
)
def test_our_own_factorisations_never_wait_for_the_pool(cores, routine):
    def size(matrix):
        return abs(jax.tree.leaves(routine(matrix))[0]).sum()

    nested = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(size))))
    assert thread_count(nested, np.ones((5, 30, 25, 25))) == 3
