"""Users' own scenes, statistics and objectives mean what they mean at the time of the call."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import mcjax as mc

from helpers.sizes import P7

KEY = jax.random.key(0)
power = 1


def study(scene, key=KEY, trials=40, **options):
    return mc.simulate(key, scene, P7, 8, trials, **options)


def noise(key):
    return jax.random.normal(key, (56,))


def from_global():
    return lambda key: jnp.sqrt(power) * noise(key), lambda value: globals().update(power=value)


def from_closure():
    level = 1

    def change(value):
        nonlocal level
        level = value

    return lambda key: mc.White(level, real=True).draw(key, 56), change


def from_attribute():
    scene = type("Scene", (), {"__call__": lambda self, key: self.gain * jax.nn.relu(noise(key))})()
    return scene, lambda value: setattr(scene, "gain", value**0.5)


def from_array():
    gains = np.ones(56)
    return lambda key: gains * noise(key), lambda value: gains.fill(value**0.5)


def from_loop():
    box = SimpleNamespace()
    return (
        lambda key: jax.lax.map(lambda x: box.gain * x, noise(key)),
        lambda value: setattr(box, "gain", value**0.5),
    )


def from_inner_jit():
    box = SimpleNamespace()
    return (
        lambda key: jax.jit(lambda x: box.gains * x)(noise(key)),
        lambda value: setattr(box, "gains", np.full(56, value**0.5)),
    )


def from_callback():
    box = SimpleNamespace()

    def amplify(x):
        return box.gain * np.asarray(x)

    def scene(key):
        return jax.pure_callback(amplify, x := noise(key), x, vmap_method="expand_dims")

    return scene, lambda value: setattr(box, "gain", value**0.5)


@pytest.mark.parametrize(
    ("make", "compiles"),
    [
        (from_global, False), (from_closure, False), (from_attribute, False), (from_array, False),
        (from_callback, False), (from_loop, True), (from_inner_jit, True),
    ],
)  # fmt: skip
def test_a_scene_is_what_it_means_now(make, compiles, caplog, tmp_path):
    scene, change = make()
    change(2)
    first = study(scene, checkpoint=tmp_path / "study.npz")
    change(200)
    with jax.log_compiles():
        second = study(scene)
    assert ("Compiling" in caplog.text) == compiles
    np.testing.assert_allclose(second.mean, 100 * first.mean, 1e-9)
    with pytest.raises(ValueError, match="signal is function"):
        study(scene, trials=60, checkpoint=tmp_path / "study.npz")
    change(2)
    assert study(scene, trials=60, checkpoint=tmp_path / "study.npz").trials == 60


def test_a_statistic_is_what_it_means_now(caplog):
    def above(psd):
        return psd[mask].max() > threshold

    for threshold, mask in [(1.0, np.array([1, 2])), (2.0, np.array([0, 5]))]:
        caplog.clear()
        with jax.log_compiles():
            found = study(mc.White(), statistic=above, keep=True)
        expected = np.asarray(found.estimates)[:, mask].max(1) > threshold
        assert found.statistic.mean == pytest.approx(expected.mean())
    assert "Compiling" not in caplog.text


def test_what_a_partial_binds_is_data_even_in_a_loop(caplog):
    def scene(gain, key):
        return jax.lax.map(lambda x: gain * x, noise(key))

    first = study(Partial(scene, 1.0))
    with jax.log_compiles():
        second = study(Partial(scene, 3.0))
    np.testing.assert_allclose(second.mean, 9 * first.mean)
    assert "Compiling" not in caplog.text


def test_gradients_pass_through_a_closure_and_its_own_rules():
    def slope(steepness):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], steepness * dx[0]))
        return jax.value_and_grad(lambda a: study(lambda key: identity(a * noise(key))).mean.sum())(
            1.0
        )

    for steepness in (1.0, 3.0):
        value, gradient = slope(steepness)
        np.testing.assert_allclose(gradient, 2 * steepness * value)


def test_an_objective_is_what_it_means_now():
    prices = np.zeros(7)

    def objective(weights):
        return (prices * weights).sum()

    for cheap in ([0, 1, 3], [2, 3, 5]):
        prices[:] = 2 - np.isin(np.arange(7), cheap)
        design = mc.optimize_pattern(KEY, 7, 3, objective=objective, steps=0, budget=0.05)
        assert (design.pattern.offsets.tolist(), design.cost) == (cheap, 3)


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        (lambda key: np.random.default_rng().normal(size=56), "ignores its key"),
        (jax.jit(lambda key: noise(KEY)), "ignores its key"),
        (lambda key: np.random.default_rng().normal(size=56) * noise(key), "without its key"),
    ],
)
def test_a_scene_that_repeats_itself_is_reported(scene, cause):
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        study(scene)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_other_generators_do_not_depend_on_the_chunk(impl):
    key = jax.random.key(5, impl=impl)
    found = study(noise, key, keep=True, chunk=8).estimates
    for trial in (0, 3, 39):
        y = mc.sample(noise(jax.random.fold_in(key, trial)), P7)
        np.testing.assert_allclose(found[trial], mc.correlogram(y, P7).psd, 1e-9)
    few, many = (study(mc.White(), key, trials, keep=True).estimates for trials in (20, 40))
    np.testing.assert_allclose(few, many[:20], 1e-9)


def test_one_seed_in_two_generators_cannot_be_merged():
    plain, rbg, other = (
        study(mc.White(), jax.random.key(seed, impl=impl), keep=True)
        for seed, impl in [(5, "threefry2x32"), (5, "rbg"), (6, "rbg")]
    )
    np.testing.assert_array_equal(plain.estimates, rbg.estimates)
    with pytest.raises(ValueError, match="count twice"):
        plain.merge(rbg)
    assert len(np.unique(plain.merge(other).estimates[:, 0])) == 80


def test_a_statistic_that_expects_a_spectrum_is_told_what_it_gets():
    with pytest.raises(AttributeError, match="one argument gets the densities"):
        study(mc.White(), statistic=lambda spectrum: spectrum.psd.max())
