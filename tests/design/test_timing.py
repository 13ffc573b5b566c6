"""Designs whose sampling times may leave the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, strategies as st

import mcjax as mc
from mcjax._design.objectives import prediction
from mcjax._design.objectives.family import Family
from mcjax._design.optimizer import check_optimizer, optimizer_step
from mcjax._design.timing.constraints import check_timing, clip_moves
from mcjax._estimate.solvers import SOLVERS

from helpers.designs import ASKED, CHANNELS, KEY, LEVELS, PERIOD, SCENE, literal_bound, on_grid

TIMES = np.array([0.1, 1.3, 3.6, 7.2, 8.9])


def off_grid(**options):
    usual = {"budget": 0.1, "starts": 8}
    return mc.optimize_timing(KEY, PERIOD, CHANNELS, **ASKED | usual | options)


def board_at(times, period=PERIOD):
    return check_timing(period, len(times), 0, (), None).hardware(times)


@pytest.fixture(scope="module")
def free():
    return off_grid()


@pytest.mark.slow
def test_leaving_the_grid_gains_what_monte_carlo_finds(free):
    grid = on_grid()
    assert free.cost == pytest.approx(literal_bound(free.times))
    assert free.cost < 0.9 * grid.cost
    assert np.diff(free.times, append=free.times[0] + PERIOD).min() >= 0.25
    for board, cost in (
        (free.hardware, free.cost),
        (mc.Hardware(grid.pattern, skew=1e-9), grid.cost),
    ):
        study = mc.simulate(
            KEY, SCENE, board, 10**7, 2000, solver="ml", engine="wishart", keep=True
        )
        errors = 1e7 * ((np.asarray(study.estimates) / LEVELS - 1) ** 2).mean(1)
        assert abs(errors.mean() - cost) < 4 * errors.std() / 2000**0.5


@pytest.mark.slow
@pytest.mark.parametrize(("period", "real"), [(13, False), (13, True), (12, False)])
def test_costs_off_the_grid_are_those_of_the_theory(period, real):
    board = board_at(TIMES, period)
    scene = mc.White(real=real) + mc.Bands([(2.3 / period, 3.1 / period)], 100, real)
    theory = {
        "ml": mc.cramer_rao(scene, board, 1),
        "ls": 4001 * mc.moments(scene, board, 4001, covariance=False).variance,
    }
    for solver, expected in theory.items():
        family = Family.of([scene], period, None, solver)
        found = jax.jit(prediction.predicted_errors)(family, TIMES, None)[0] * family.unit**2
        np.testing.assert_allclose(found, expected, 1e-9 if solver == "ml" else 0.01)


def test_the_gradient_in_the_times_matches_finite_differences():
    slopes = jax.jit(jax.grad(prediction.predicted_cost, 1))(
        Family.of([SCENE], PERIOD, "relative", "ml"), TIMES
    )
    differences = [literal_bound(TIMES + h) - literal_bound(TIMES - h) for h in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(slopes, np.array(differences) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize("solver", ["ls", "ml"])
def test_the_bias_of_unknown_skew_is_that_of_the_solver(solver):
    skews, family = 1e-5 * np.array([[1, -2, 0, 3, -1.0]]), Family.of([SCENE], PERIOD, None, solver)
    vectors = np.exp(2j * np.pi * np.outer(TIMES + skews[0], np.arange(PERIOD) - 6) / PERIOD)
    covariance = jnp.asarray(vectors * LEVELS @ vectors.conj().T / PERIOD)
    geometry = board_at(TIMES)._geometry
    psd, _ = jax.jit(lambda r: SOLVERS[solver].solve(r, geometry, 1))(covariance)
    with_bias, without = (
        jax.jit(prediction.predicted_errors)(family, TIMES, prediction.BoardSkews(skews, n))[0]
        for n in (1e12, 0.0)
    )
    bias = np.sqrt((with_bias - without) / 1e12) * family.unit
    assert (abs(bias - abs(psd - LEVELS)) < 0.02 * bias + 1e-6 * LEVELS + 1e-4).all()


def test_the_clock_is_obeyed_at_a_cost(free):
    design = off_grid(gap=0.9, fixed=[2.05, 6], step=0.25)
    times = np.asarray(design.times)
    assert np.diff(times, append=times[0] + PERIOD).min() >= 0.9
    rest = times[~np.isclose(times, 2.05)]
    assert (len(rest), 6 in rest, (rest % 0.25).any()) == (4, True, False)
    assert design.cost == pytest.approx(literal_bound(times))
    assert design.cost >= design.cost_without_gap > free.cost


def test_a_gap_too_wide_is_reported_with_its_cost():
    with pytest.warns(RuntimeWarning, match=r"gap of 1.8 is costly: it multiplies the cost by \d"):
        design = off_grid(gap=1.8)
    assert design.cost > 2 * design.cost_without_gap
    with pytest.raises(ValueError, match=r"more than this problem can bear.* the cost is \d"):
        off_grid(gap=2.6)


LIMITED = jax.jit(jax.vmap(clip_moves, (0, 0, None, None, None)), static_argnums=4)


@given(st.integers(0, 999), st.floats(0.01, 1.6), st.sampled_from([(), (3.0,), (0.5, 5.0, 9.0)]))
def test_no_move_closes_a_gap(seed, gap, fixed):
    rng, clock = np.random.default_rng(seed), check_timing(PERIOD, 6, gap, fixed, None)
    times = clock.hop(rng, clock.draw(rng, 4))
    moved = times + LIMITED(
        rng.normal(0, 3, times.shape), times, clock.free, clock.clearance, PERIOD
    )
    assert clock.satisfied_by(np.vstack([times, moved])).all()
    assert (moved[:, : len(fixed)] == np.array(fixed)[None]).all()


def test_close_fixed_channels_do_not_narrow_the_gap_of_the_others():
    clock = check_timing(PERIOD, 4, 0, [2, 2.05], None)
    times = np.array([[2, 2.05, 5, 5.25], [2, 2.05, 5, 5.1], [2, 2.05, 1.9, 5]])
    assert clock.satisfied_by(times).tolist() == [True, False, False]


def test_a_design_for_skewed_boards_is_judged_on_fresh_ones(free):
    design = off_grid(skew=0.15)
    skews = 0.15 * np.random.default_rng(1).normal(size=(400, CHANNELS))
    mine, plain = ([literal_bound(d.times + s) for s in skews] for d in (design, free))
    assert np.mean(mine) < np.mean(plain)
    assert design.comparison.fresh_boards == 512
    assert abs(design.comparison.cost - np.mean(mine)) < 6 * np.std(mine) / 400**0.5


def off_target(times):
    return ((times - TIMES.astype(times.dtype)) ** 2).sum()


@pytest.mark.card
def test_a_gap_that_binds_holds_in_float32_too(float32):
    design = mc.optimize_timing(KEY, PERIOD, CHANNELS, objective=off_target, gap=1.3, budget=0.1)
    assert 1.3 <= np.diff(design.times).min() < 1.31


def test_times_that_leave_no_choice():
    np.testing.assert_allclose(off_grid(fixed=TIMES).cost, literal_bound(TIMES))


def test_an_objective_of_your_own():
    design = mc.optimize_timing(KEY, float(PERIOD), CHANNELS, objective=off_target, budget=0.1)
    np.testing.assert_allclose(design.times, TIMES, atol=0.01)
    assert (design.solver, design.comparison) == (None, None)


@pytest.mark.parametrize(
    "optimizer", [optax.MultiSteps(optax.adam(0.2), 2), optax.contrib.sophia(0.05), optax.lbfgs()]
)
def test_unusual_optimisers_descend(optimizer):
    optimizer = check_optimizer(optimizer, None)

    def loss(x):
        return ((x - 1) ** 2).sum()

    def step(_, run):
        move, state = optimizer_step(optimizer, loss, *run, *jax.value_and_grad(loss)(run[0]))
        return run[0] + move, state

    assert (
        loss(jax.lax.fori_loop(0, 200, step, (jnp.zeros(2), optimizer.init(jnp.zeros(2))))[0])
        < 0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": optax.contrib.schedule_free_adamw(0.1)}, "schedule-free"),
        (
            {"optimizer": optax.chain(optax.clip(1), optax.contrib.schedule_free_sgd())},
            "schedule-free",
        ),
        ({"optimizer": optax.lookahead(optax.adam(0.1), 5, 0.5)}, "lookahead, are not supported"),
        ({"solver": "nnls"}, "'ls' or 'ml'"),
        ({"signal": mc.Bands([(0.1, 0.2)]), "weights": None}, "noise floor"),
        ({"signal": mc.Bands([(0.1, 0.2)]), "solver": "ls"}, "power in every segment"),
        ({"signal": []}, "empty"),
        ({"signal": [SCENE, mc.White(real=True)]}, "all real or all complex"),
        ({"weights": "equal"}, "numbers or 'relative'"),
        ({"scenes": 4}, "model that varies"),
        ({"length": 100}, "give skew too"),
        ({"gap": 3}, "do not fit"),
        ({"step": 3}, "do not fit"),
        ({"gap": 1, "fixed": [0.2, 12.5]}, "at 12.5 are followed"),
        ({"fixed": [13]}, "below 13"),
        ({"signal": None, "weights": None, "objective": jnp.sum}, "solver is part of"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        off_grid(**options)
