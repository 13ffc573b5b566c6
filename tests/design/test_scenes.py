"""Designs on the grid, for a scene or a family of them."""

import itertools

import numpy as np
import pytest

import mcjax as mc
from mcjax._design.objectives.request import DesignRequest

from helpers.designs import CHANNELS, LEVELS, PERIOD, SCENE, literal_bound, on_grid


@pytest.mark.slow
def test_the_grid_design_is_that_of_exhaustive_search():
    every = (mc.Pattern(PERIOD, c) for c in itertools.combinations(range(PERIOD), CHANNELS))
    costs = [literal_bound(pattern.offsets) for pattern in every if pattern.is_identifiable]
    design = on_grid()
    np.testing.assert_allclose([design.cost, literal_bound(design.pattern.offsets)], min(costs))
    assert (design.solver, design.bound) == ("ml", None)
    assert "solver='ml'" in repr(design)
    found = design.comparison
    np.testing.assert_allclose([found.cost, np.mean((found.rms / LEVELS) ** 2)], design.cost)
    np.testing.assert_allclose(found.white_cost, literal_bound(found.white.offsets))


@pytest.mark.card
def test_the_relaxed_bound_is_the_bound_at_whole_weights(float32):
    offsets = [1, 2, 4, 7, 10]
    weights = np.isin(np.arange(PERIOD), offsets) * 1.0
    found = mc.relaxed_variance(weights, SCENE, "relative", solver="ml")
    assert found == pytest.approx(literal_bound(offsets), rel=1e-5)
    with pytest.raises(ValueError, match="noise floor"):
        mc.relaxed_variance(weights, mc.Bands([(0.1, 0.2)]), solver="ml")


@pytest.mark.slow
def test_required_length_for_the_likelihood():
    pattern = mc.Pattern(PERIOD, [1, 2, 4, 7, 10])
    length = mc.required_length(SCENE, pattern, 0.001, solver="ml", weights="relative")
    assert length == pytest.approx(literal_bound(pattern.offsets) / 0.001**2, abs=1)
    with pytest.warns(RuntimeWarning, match="leaves out leakage"):
        mc.required_length(
            SCENE, mc.Pattern(PERIOD, range(12)), 0.1, solver="ml", weights="relative"
        )
    with pytest.raises(ValueError, match="no smoothing"):
        mc.required_length(SCENE, pattern, 0.1, solver=mc.ML(smoothing=1))


def test_a_family_by_its_mean_or_its_worst_and_on_unseen_scenes():
    family = [LEVELS, np.roll(LEVELS, 2)[::-1] ** 0.5, np.roll(LEVELS, 1) ** 0.9]
    *seen, unseen = map(mc.Bands.from_segments, family)
    design = on_grid(signal=seen, unseen=unseen, worst=True, steps=0)
    costs = [literal_bound(design.pattern.offsets, levels) for levels in family]
    np.testing.assert_allclose([design.cost, design.comparison.cost], [max(costs[:2]), costs[2]])
    weights = np.isin(np.arange(PERIOD), design.pattern.offsets) * 1.0
    each = [mc.relaxed_variance(weights, scene, "relative") for scene in seen]
    np.testing.assert_allclose(mc.relaxed_variance(weights, seen, "relative"), np.mean(each))


@pytest.mark.filterwarnings("ignore:on scenes that the search did not see")  # one is too few
def test_a_model_that_varies_gives_scenes_to_search_and_others_to_judge():
    design = on_grid(signal=mc.White() + mc.RandomBands(2, 0.05, 1e3), scenes=1, steps=0)
    assert design.comparison.fresh_scenes == 128
    assert design.cost < design.comparison.cost
    assert "128 fresh scenes" in repr(design.comparison)


def test_a_design_that_loses_on_unseen_scenes_says_so():
    rng, design = np.random.default_rng(0), on_grid()
    asked = DesignRequest.of(
        rng, PERIOD, CHANNELS, SCENE, "relative", "ml", None, None, SCENE, False
    )
    with pytest.warns(RuntimeWarning, match="did not see.*more scenes"):
        asked.compare(rng, design.comparison.white, design.pattern)
