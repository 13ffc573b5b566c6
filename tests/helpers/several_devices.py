"""Tests that need eight devices, which test_scale_out.py runs in a process of their own."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import mcjax as mc
from mcjax._study import kernel, stages
from mcjax._support import devices

from helpers import reference

KEY, PATTERN, DEVICES = jax.random.key(0), mc.Pattern(7, [0, 1, 3]), jax.devices()


def scene(levels, key):
    return jnp.tile(levels, 8) * jax.random.normal(key, (56,))


def study(key=KEY, levels=(2.0,) * 7, **options):
    levels = np.array(levels) if isinstance(levels, tuple) else levels
    return mc.simulate(key, Partial(scene, levels), PATTERN, 8, 100, keep=True, **options)


def check(found):
    expected = study(devices=DEVICES[:1])
    np.testing.assert_allclose(found.estimates, expected.estimates, 1e-9)
    np.testing.assert_allclose(found.variance, expected.variance, 1e-9)


def test_an_idle_device_does_not_wait_in_a_collective():
    """This process aborts if a device waits there for six seconds."""
    slow = np.asarray(jax.random.key_data(jax.random.fold_in(KEY, 0)))

    def record(words):
        time.sleep(7 * np.array_equal(words, slow))
        return np.random.default_rng(np.asarray(words)).normal(size=56)

    def source(key):
        return jax.pure_callback(
            record, np.zeros(56), jax.random.key_data(key), vmap_method="sequential"
        )

    assert mc.simulate(KEY, source, PATTERN, 8, 3).trials == 3


def test_a_single_device_is_obeyed_and_sets_the_plan(monkeypatch):
    asked, ran, capacity, solving = [], [], devices.capacity, stages.Stages._solving
    monkeypatch.setattr(
        devices,
        "capacity",
        lambda d=None: asked.append(d or devices.default_device()) or capacity(d),
    )

    def watched(self, each, drawn, count):
        ran.extend(drawn.sums.devices() if count else ())
        return solving(self, each, drawn, count)

    monkeypatch.setattr(stages.Stages, "_solving", watched)
    found = study(devices=DEVICES[5:6])
    assert set(ran) == found.mean.devices() == {DEVICES[5]}
    assert set(asked) == {DEVICES[5]}
    check(found)

    asked.clear()
    mc.welch(jax.device_put(reference.noise(0, 3, 64), DEVICES[3]), PATTERN, nperseg=4, solver="ls")
    assert set(asked) == {DEVICES[3]}


@pytest.mark.parametrize("devices", [None, DEVICES[2:5], DEVICES[5:6]], ids=["all", "three", "one"])
def test_committed_inputs_are_moved(devices):
    key, levels = jax.device_put(KEY, DEVICES[1]), jax.device_put(np.full(7, 2.0), DEVICES[6])
    check(study(key, levels, devices=devices))


def test_one_study_feeds_the_next():
    first = study()
    check(study(levels=2 + 0 * first.mean))
    assert first.merge(study(jax.random.key(1), devices=DEVICES[5:6])).trials == 200


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_an_active_mesh_is_no_obstacle(kind):
    kinds = (getattr(jax.sharding.AxisType, kind),) * 2
    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"), kinds, devices=DEVICES[4:])):
        key, levels = jax.random.key(0), jnp.full(7, 2.0)
        found = [study(key, levels), jax.jit(study)(key, levels)]
        closed = mc.simulate(key, lambda key: scene(levels, key), PATTERN, 8, 100, keep=True)
        model = jax.jit(lambda key: mc.simulate(key, mc.White(), PATTERN, 8, 100).mean)(key)
    for each in [*found, closed]:
        check(each)
    np.testing.assert_allclose(model, mc.simulate(KEY, mc.White(), PATTERN, 8, 100).mean, 1e-9)


def test_transformations_on_several_devices():
    key = jax.device_put(KEY, DEVICES[1])
    check(jax.jit(lambda levels: study(key, levels))(np.full(7, 2.0)))
    total = jax.value_and_grad(lambda a: study(key, jnp.full(7, a)).mean.sum())
    found = jax.vmap(total)(jnp.array([2.0, 4.0]))
    np.testing.assert_allclose(found, study().mean.sum() * np.array([[1, 4], [1, 2]]), 1e-9)


def test_a_study_in_each_shard():
    mesh, each = jax.sharding.Mesh(np.array(DEVICES[:2]), ("a",)), jax.P("a")
    means = jax.shard_map(
        lambda levels: study(KEY, levels).mean,
        mesh=mesh,
        in_specs=each,
        out_specs=each,
        check_vma=False,
    )
    found = np.asarray(jax.jit(means)(np.repeat([2.0, 4.0], 7))).reshape(2, 7)
    np.testing.assert_allclose(found, np.outer([1, 4], study().mean), 1e-9)


def held(compiled):
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes


@pytest.fixture(params=[8, 16, 80])
def memory(request, monkeypatch, float32):
    """Plan as for accelerators of this many gigabytes."""
    limit = request.param * 10**9
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(False, limit))
    return limit


def test_kept_estimates_fit_an_accelerator(memory, monkeypatch):
    def stop(*arguments, call=kernel._round.call):
        found = call(*arguments)
        raise SystemExit(held(found.function.lower(*found.args).compile()))

    monkeypatch.setattr(kernel._round, "call", stop)
    with pytest.raises(SystemExit) as found:
        mc.simulate(KEY, mc.White(), wide(201, 50), 500, 10**5, keep=True, engine="wishart")
    assert found.value.code < memory / 4


@pytest.mark.parametrize("solver", ["ls", "ml"])
def test_256_studies_side_by_side_fit_an_accelerator(memory, solver):
    pattern = wide(101, 25)

    def mean(power):
        return mc.simulate(KEY, mc.White(power), pattern, 990, 10**5, solver=solver).mean

    # The inner jit hides the batch from the study.
    assert held(jax.jit(jax.vmap(jax.jit(mean))).lower(np.ones(256, "f4")).compile()) < memory


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_jacobian_of_a_study_fits_an_accelerator(memory, jacobian):
    def variance(taps):
        return mc.simulate(KEY, mc.White(), wide(101, 25), 990, 10**5, delay=mc.FIR(taps)).variance

    assert held(jax.jit(jacobian(variance)).lower(np.ones((25, 2), "f4")).compile()) < memory


def wide(period, channels):
    return mc.Pattern(
        period, [*range(10), *range(19, period // 2 + 10, 10), *range(period - 1, 0, -1)][:channels]
    )
