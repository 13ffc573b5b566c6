"""Learned signs cost what the theory says, and less than others."""

import itertools

import jax
import numpy as np
import pytest

import mcjax as mc

KEY = jax.random.key(0)
LEVELS = np.array([1, 1, 1, 1, 1e4, 1, 1])
SCENE = mc.Bands.from_segments(LEVELS)
ASKED = {"signal": SCENE, "weights": "relative", "solver": "ml", "budget": 0.1}


def bound(sampler):
    return float((mc.cramer_rao(SCENE, sampler, 1) / LEVELS**2).mean())


@pytest.mark.slow
def test_signs_cost_their_bound_and_no_flip_gains():
    design = mc.optimize_mixer(KEY, 7, 4, **ASKED)
    assert set(design.chips.ravel()) == {-1, 1}
    assert design.mixer == mc.Mixer.from_chips(design.chips)
    assert design.cost == pytest.approx(bound(design.mixer)) == design.history[-1]
    assert design.cost < design.random_cost / 2
    for place in itertools.product(range(4), range(7)):
        chips = design.chips.copy()
        chips[place] *= -1
        mixer = mc.Mixer.from_chips(chips)
        if mixer.is_identifiable and np.linalg.matrix_rank(chips) == 4:
            assert bound(mixer) > design.cost * (1 - 1e-9)
    np.testing.assert_array_equal(mc.optimize_mixer(KEY, 7, 4, **ASKED).chips, design.chips)
    assert design.plot().get_ylabel() == "best cost so far"


@pytest.mark.slow
def test_real_chips_stay_bounded_and_beat_signs_in_the_same_noise():
    signs, real = (
        mc.optimize_mixer(KEY, 7, 4, noise=0.01, binary=binary, **ASKED) for binary in (True, False)
    )
    assert abs(real.chips).max() <= 1
    assert real.cost == pytest.approx(bound(mc.Hardware(real.mixer, noise=0.01)))
    assert real.cost < signs.cost


@pytest.mark.slow
def test_wide_branches_for_least_squares_cost_their_moments():
    design = mc.optimize_mixer(KEY, 7, 4, segments=2, budget=0.1)
    assert design.chips.shape == (2, 7)
    assert design.cost == pytest.approx(mc.moments(mc.White(), design.mixer, 1).variance.mean())


@pytest.mark.slow
def test_a_design_for_new_scenes_needs_under_0_38_of_the_samples():
    scenes = mc.White() + mc.RandomBands(2, 0.05, np.logspace(3, 4))
    design = mc.optimize_mixer(KEY, 45, 11, signal=scenes, weights="relative", solver="ml")
    assert design.cost < 0.38 * design.random_cost


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ((45, 6), {}, "at least 7 channels"),
        ((45, 11), {"segments": 3}, "multiple"),
        ((7, 4), {"binary": False}, "needs the channels' noise"),
        ((7, 4), {"solver": "somp"}, "'ls' or 'ml'"),
    ],
)
def test_bad_requests(sizes, options, message):
    with pytest.raises(ValueError, match=message):
        mc.optimize_mixer(KEY, *sizes, **options)
