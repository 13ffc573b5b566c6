"""Law 5 for every leaf of `Hardware` and `Tolerances`, and training a board with Optax."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import mcjax as mc

from helpers.sizes import P7

KEY, LENGTH = jax.random.key(0), 65
SCENE = mc.White() + mc.Bands([(0.11, 0.23)], 6)
PATTERN = mc.Pattern(13, [0, 2, 4, 7, 8])
FLAWED = mc.Hardware(P7, [1.2, 0.9, 1], [0.1, -0.2, 0.05], 0.3, 0.2, 0.1, bits=2, full_scale=2)
BOARDS = {  # their leaves include the nominal board's
    "default": mc.Tolerances(P7, phase=0.0),
    "flawed": mc.Tolerances(FLAWED, 0.2, 0.1, 0.3, 0.2),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "trials"), [("default", 4), ("flawed", 16)])
def test_every_leaf_has_the_derivative_of_the_expected_result(float32, name, trials):
    paths, tree = jax.tree.flatten_with_path(BOARDS[name])
    leaves, keys = [np.asarray(leaf, np.float32) for _, leaf in paths], jax.random.split(KEY, 12)

    @jax.jit
    def figure(leaves, key):
        study = mc.simulate(key, SCENE, tree.unflatten(leaves), 256, trials, assume=P7)
        return study.mean.mean() + study.mean[4] / 2

    gradients = list(map(partial(jax.jit(jax.grad(figure)), leaves), keys))
    values = np.array([figure(leaves, key) for key in keys])
    for index, (path, leaf) in enumerate(paths):
        move = 0.04 * np.float32([1, 0.5, 0.8])[: leaf.size].reshape(leaf.shape)
        slopes = np.array([(gradient[index] * move).sum() for gradient in gradients])
        if path[-1].name == "noise" and not leaf.any():
            assert np.isnan(slopes).all()
            continue
        moved = ([*leaves[:index], leaves[index] + n * move, *leaves[index + 1 :]] for n in (1, 2))
        near, far = (np.array([figure(own, key) for key in keys]) for own in moved)
        # One-sided, to second order, since a default may be at the end of its range.
        gaps = slopes - (4 * near - 3 * values - far) / 2
        allowed = 5 * gaps.std() / len(keys) ** 0.5 + 0.03 * abs(slopes.mean()) + 1e-4
        assert abs(gaps.mean()) <= allowed, path


@pytest.mark.slow
def test_the_direct_engine_has_a_derivative_in_a_spread_of_skews():
    def error(skew):
        boards = mc.Tolerances(P7, skew=skew)
        return mc.simulate(KEY, mc.White(), boards, LENGTH, 32, engine="direct").mse.mean()

    np.testing.assert_allclose(jax.grad(error)(0.1), (error(0.101) - error(0.099)) / 0.002, 1e-2)


@pytest.mark.parametrize(
    ("engine", "noise"),
    [
        pytest.param("direct", 0.5, marks=pytest.mark.card),
        pytest.param("wishart", 0.0, marks=pytest.mark.slow),
    ],
)
def test_the_derivative_in_a_noise_is_that_of_theory(float32, engine, noise):
    def figures(run, noise):
        found = run(mc.White(), mc.Hardware(P7, noise=noise), LENGTH, assume=P7)
        return jnp.stack([found.mean.mean(), found.variance.mean()])

    study = partial(mc.simulate, KEY, trials=4096, engine=engine)
    # Noise adds to the power p, and the variance is p² (1 / channels + cost) / length.
    expected = 1, 2 * (1 + noise) * (1 / 3 + P7.cost) / LENGTH
    np.testing.assert_allclose(jax.jacfwd(partial(figures, study))(noise), expected, 0.05)


def test_derivatives_that_cannot_be_known_are_nan(float32):
    def power(board):
        return (mc.sample(np.ones(70), board, key=KEY) ** 2).mean()

    slopes = jax.grad(power)(mc.Hardware(P7, noise=[0, 1, 0]))
    assert np.isnan(slopes.noise).tolist() == [True, False, True]
    assert np.isfinite(slopes.gain).all()

    @jax.jit
    @jax.value_and_grad
    def bound(board, level):
        return mc.cramer_rao(mc.White() + mc.Bands([(0.11, 0.2)], level), board, 100).sum()

    board = mc.Hardware(P7)
    assert np.isfinite(bound(board, 10.0)[1].skew).all()
    for value, slopes in (bound(board, 1e6), bound(board._replace(noise=np.full(3, -0.3)), 10.0)):
        assert np.isnan(value)
        assert np.isnan([slopes.skew, slopes.noise]).all()


@pytest.mark.slow
def test_studies_give_nan_for_a_derivative_that_they_lack():
    def power(board):
        return mc.simulate(KEY, mc.White(), board, LENGTH, 8, assume=P7).mean.mean()

    def uncorrected(skew):
        board = mc.Hardware(P7, skew=skew)
        return mc.simulate(KEY, SCENE, board, LENGTH, 8, engine="wishart", assume=P7).mean[0]

    slopes = jax.grad(power)(mc.Hardware(P7, noise=[0, 1, 0]))
    assert np.isnan(slopes.noise).tolist() == [True, False, True]
    assert np.isfinite([slopes.gain, slopes.skew]).all()
    assert np.isnan(jax.grad(uncorrected)(np.zeros(3))).all()


def descend(optimizer, loss, parameters, steps):
    """Every iterate of a loop that a user might write."""

    @jax.jit
    def step(parameters, state):
        value, grad = jax.value_and_grad(loss)(parameters)
        updates, state = optimizer.update(
            grad, state, parameters, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(parameters, updates), state

    optimizer = optax.with_extra_args_support(optimizer)
    state = optimizer.init(parameters)
    for _ in range(steps):
        parameters, state = step(parameters, state)
        yield parameters


def bound(board):
    return jnp.log(mc.cramer_rao(SCENE, board, 100)).mean()


OPTIMIZERS = {
    "adam": optax.adam(0.02),
    "adamw": optax.adamw(0.02, weight_decay=0.5),
    "lion": optax.lion(0.02),
    "lbfgs": optax.lbfgs(),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "adamw")) for name in OPTIMIZERS],
)
def test_an_optimiser_keeps_a_trainable_board_valid(name, tmp_path):
    start = mc.Hardware(PATTERN, gain=1 + 0j, noise=0.3)
    parameters, build = start.trainable("gain", "skew", "dc", "noise")
    assert build(parameters) == start
    for found in descend(OPTIMIZERS[name], lambda own: bound(build(own)), parameters, 30):
        assert build(found).pattern == PATTERN
        assert build(found).noise.min() >= 0
    mc.io.save_pattern(tmp_path / "board.json", board := build(found))
    assert mc.io.load_pattern(tmp_path / "board.json") == board
    assert bound(board) < bound(start) - 0.3


def test_any_parameters_give_a_valid_board_and_leave_the_other_fields_alone():
    parameters, build = FLAWED.trainable("gain", "noise", "jitter", "full_scale")
    board = build(jax.tree.map(lambda zeros: zeros - 5, parameters))
    np.testing.assert_allclose([board.noise[0], board.jitter[0]], [4.8, 4.9])
    np.testing.assert_allclose([board.gain[0], board.full_scale[0]], np.exp(-5) * np.r_[1.2, 2])
    assert board.replace(gain=FLAWED.gain, noise=0.2, jitter=0.1, full_scale=2) == FLAWED
    for fields in ((), ("bits",), ("grid",), ("full_scale",)):
        with pytest.raises(ValueError, match=r"fields to train|without bits"):
            mc.Hardware(P7).trainable(*fields)
    with pytest.raises(ValueError, match="the parameters must be"):
        build(parameters | {"skew": 0})


def test_weight_decay_on_a_whole_board_keeps_its_offsets():
    board, optimizer = mc.Hardware(PATTERN), optax.adamw(1e-6)
    updates, _ = optimizer.update(jax.tree.map(np.zeros_like, board), optimizer.init(board), board)
    board = optax.apply_updates(board, updates)
    assert board.pattern == PATTERN
    np.testing.assert_allclose(mc.sample(np.arange(13), board)[:, 0], PATTERN.offsets, 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": np.full(3, -0.33)}, "noise must be zero or more"),
        ({"jitter": np.full(3, -0.1)}, "jitter must be zero or more"),
        ({"full_scale": np.zeros(3)}, "full_scale must be positive"),
        ({"gain": np.zeros(3)}, "gain is zero"),
        ({"skew": np.full(3, np.nan)}, "skew must be finite"),
        ({"grid": np.array([0, 0.8, 2.4])}, "offsets must be whole"),
        ({"grid": np.zeros(3)}, "offsets must be distinct"),
    ],
)
def test_a_board_that_an_update_spoiled_is_refused_everywhere(change, message, tmp_path):
    board, y = mc.Hardware(P7)._replace(**change), np.ones((3, 200))
    for call in (
        partial(mc.sample, np.ones(70), key=KEY),
        partial(mc.correlogram, y),
        partial(mc.welch, y, solver="ls"),
        partial(mc.calibrate, y),
        partial(mc.reconstruct, y),
        partial(mc.moments, SCENE, length=100),
        partial(mc.cramer_rao, SCENE, length=100),
        partial(mc.tolerances, SCENE),
        partial(mc.simulate, KEY, SCENE, length=100, trials=8),
        partial(mc.io.save_pattern, tmp_path / "board.json"),
        mc.Tolerances,
        lambda board: board.trainable("gain"),
    ):
        with pytest.raises(ValueError, match=f"not valid: {message}.*trainable"):
            call(board)
    assert not list(tmp_path.iterdir())
    if not change.keys() & {"jitter", "full_scale"}:  # an estimator does not read these
        assert np.isnan(jax.jit(mc.correlogram)(y, board).psd).all()


def test_tolerances_that_an_update_spoiled_are_refused():
    batch = jax.tree.map(lambda leaf: leaf - 0.1 * (leaf.ndim == 0), mc.Tolerances(P7))
    for call in (batch.draw, lambda key: mc.simulate(key, SCENE, batch, 100, 8)):
        with pytest.raises(ValueError, match="gain must be zero or more"):
            call(KEY)


def squared_error(full_scale, bits):
    """That of a quantiser for a unit Gaussian, in closed form."""
    step, count = 2 * full_scale / 2**bits, 2**bits
    edges = step * (np.arange(1, count) - count / 2)
    levels = step * (np.arange(count) - (count - 1) / 2)
    return 1 - 2 * step * norm.pdf(edges).sum() + np.diff([0, *norm.cdf(edges), 1]) @ levels**2


@pytest.mark.parametrize("bits", [2, 4, 6])
def test_descent_finds_the_best_full_scale(bits):
    x, one = np.random.default_rng(0).normal(size=400_000), mc.Pattern(1, [0])
    parameters, build = mc.Hardware(one, bits=bits, full_scale=5).trainable("full_scale")

    def loss(parameters):
        return jnp.log(((mc.sample(x, build(parameters))[0] - x) ** 2).mean())

    *_, found = descend(optax.sgd(0.05), loss, parameters, 60)
    best = minimize_scalar(squared_error, bounds=(1, 5), args=(bits,)).x
    assert build(found).full_scale[0] == pytest.approx(best, rel=0.03)
