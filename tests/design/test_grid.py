"""`optimize_pattern` against exhaustive search. Most tests share one size, to share compilation."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mcjax as mc
from mcjax._design.grid.constraints import check_constraints
from mcjax._design.grid.orbits import symmetric_patterns

from helpers.sizes import P7

PERIOD, CHANNELS = 20, 6


def design(seed=0, period=PERIOD, channels=CHANNELS, **options):
    return mc.optimize_pattern(jax.random.key(seed), period, channels, **{"budget": 0.1, **options})


@functools.cache
def every_cover():
    """The 0/1 weights and the cost of every identifiable pattern."""
    offsets = np.array(list(itertools.combinations(range(PERIOD), CHANNELS)))
    weights = (offsets[:, :, None] == np.arange(PERIOD)).sum(1)
    counts = np.array([(weights * np.roll(weights, d, 1)).sum(1) for d in range(1, PERIOD)])
    covers = counts.all(0)
    return weights[covers], (1 / counts[:, covers]).sum(0)


@pytest.mark.parametrize("steps", [None, 0])
@pytest.mark.parametrize(
    ("required", "forbidden"),
    [
        ([], []),
        ([0, 1, 2, 3], []),
        ([], [0, 2, 3, 5, 7, 11, 12, 16]),
        ([4, 9, 14], [3, 5, 10]),
        ([0, 1, 2, 3, 6], [19]),
    ],
)
def test_optimum_matches_exhaustive_search(required, forbidden, steps):
    weights, costs = every_cover()
    obeys = weights[:, required].all(1) & ~weights[:, forbidden].any(1)
    found = design(required=required, forbidden=forbidden, steps=steps)
    assert found.cost == pytest.approx(costs[obeys].min())
    assert found.cost == pytest.approx(found.pattern.cost)
    assert set(required) <= set(found.pattern.offsets)
    assert not set(forbidden) & set(found.pattern.offsets)


def test_history_falls_through_descent_then_polish():
    found = design(required=[0, 1, 2, 3])
    assert 0 < found.polish_start < found.history.size
    assert (found.history[1:] <= found.history[:-1]).all()
    assert found.bound < found.history[-1] == found.cost
    assert design(steps=0).polish_start == 0
    assert repr(found).startswith("Design(Pattern(period=20, offsets=[0, 1, 2, 3")
    assert jax.tree.map(lambda leaf: leaf, found).pattern == found.pattern


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1, momentum=0.9)])
def test_descent_alone_finds_the_optimum(optimizer):
    found = design(polish=False, optimizer=optimizer, starts=32, steps=500)
    assert found.cost == pytest.approx(every_cover()[1].min())
    assert found.polish_start == found.history.size


def test_key_fixes_the_design_at_either_precision(request):
    patterns = [design(seed).pattern for seed in range(3)]
    assert len(set(patterns)) > 1
    request.getfixturevalue("float32")
    assert [design(seed).pattern for seed in range(3)] == patterns


@pytest.mark.parametrize(("period", "channels"), [(57, 8), (73, 9), (91, 10), (133, 12)])
def test_perfect_patterns_survive_constraints(period, channels):
    found = design(0, period, channels, steps=0, required=[3, 17])
    assert (found.pattern.lag_counts[1:] == 1).all()
    assert {3, 17} <= set(found.pattern.offsets)
    assert found.proven


def test_multipliers_find_the_quartic_residue_difference_set():
    taken = next(symmetric_patterns(np.random.default_rng(0), 101, 25, work=1e7))
    assert any((mc.Pattern(101, np.flatnonzero(row)).lag_counts[1:] == 6).all() for row in taken)


@pytest.mark.slow
def test_scene_design_matches_exhaustive_search():
    signal = mc.Bands([(0.1, 0.2)], [50.0]) + mc.White()
    emphasis = np.arange(PERIOD) < 3
    # Rotating a pattern changes no variance, so those that see lag 1 at offset 0 are enough.
    weights, costs = (table[every_cover()[0][:, :2].all(1)] for table in every_cover())
    variances = np.asarray(mc.relaxed_variance(weights, signal, emphasis))
    found = design(signal=signal, weights=emphasis)
    assert found.cost == pytest.approx(variances.min())
    assert found.bound <= found.cost < np.median(variances[costs == costs.min()])


def test_own_objective_stays_identifiable():
    # Left to itself, this objective would take offsets 0 to 5.
    prices = np.arange(PERIOD) ** 1.5
    found = design(objective=lambda weights: jnp.sum(prices * weights))
    assert found.pattern.is_identifiable
    assert found.cost == pytest.approx((every_cover()[0] @ prices).min())
    assert found.bound is None


def test_requests_that_leave_no_choice():
    assert design(0, 1, 1).cost == 0
    assert design(0, 5, 5).cost == pytest.approx(4 / 5)
    assert design(0, 7, 3, required=[3, 1, 0]).pattern == P7


def test_rotation_fits_a_pattern_to_the_constraints():
    constraints = check_constraints(7, 3, required=[2, 6])
    taken = np.isin(np.arange(7), [0, 1, 3])[None]
    assert constraints.adapt(np.random.default_rng(0), taken).tolist() == [[0, 2, 6]]


def test_a_fruitless_search_is_an_error():
    required = [0, 1, 2, 3, 5]
    assert not every_cover()[0][:, required].all(1).any()
    with pytest.raises(ValueError, match="no identifiable pattern"):
        design(required=required)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": 4}, "at least 5 channels"),
        ({"channels": 21}, "at most 20"),
        ({"period": 10**6}, "at most 32,768"),
        ({"spacing": 2}, "adjacent offsets"),
        ({"required": [1], "forbidden": [1]}, "both required and forbidden"),
        ({"required": range(7)}, "only 6 channels"),
        ({"required": [20]}, "at most 19"),
        ({"required": 3}, "list of offsets"),
        ({"forbidden": range(15)}, "only 5 offsets"),
        ({"forbidden": range(0, 20, 2)}, "see lags 1, 3"),
        ({"required": [0, 4, 8, 12, 16]}, "add only 5 pairs"),
        ({"steps": 0, "polish": False}, "nothing to do"),
        ({"starts": 10**12}, "GB of memory"),
        ({"budget": 0}, "budget must be positive"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"weights": np.ones(20)}, "give signal too"),
        ({"signal": np.ones(20)}, "signal must be"),
        ({"signal": mc.White(), "weights": [1, 2]}, "each of 20 segments"),
        ({"signal": mc.White(), "weights": np.zeros(20)}, "all zero"),
        ({"signal": mc.White(), "weights": ["high"] * 20}, "must be numeric"),
        ({"signal": mc.White(), "objective": jnp.sum}, "not both"),
        ({"objective": jnp.square}, "one real number"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        design(**options)


def test_bad_keys_are_refused():
    with pytest.raises(ValueError, match="one random key"):
        mc.optimize_pattern(0, PERIOD, CHANNELS)
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(lambda key: mc.optimize_pattern(key, PERIOD, CHANNELS), jax.random.key(0))
