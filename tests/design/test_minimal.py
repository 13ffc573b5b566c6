"""The fewest channels, against enumeration and the known least covers."""

import itertools

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax._design.grid.constructions import singer_set, wichmann_ruler
from mcjax._design.grid.minimal import exhaustive_cover
from mcjax._sampler.pattern import MAX_PERIOD


def has_cover(period, channels):
    return any(
        len({(a - b) % period for a in (0, *rest) for b in (0, *rest)}) == period
        for rest in itertools.combinations(range(1, period), channels - 1)
    )


@pytest.mark.parametrize("period", range(1, 24))
def test_small_periods_match_enumeration(period):
    design = mc.minimal_pattern(jax.random.key(0), period)
    assert design.pattern.is_identifiable
    assert design.proven
    assert design.pattern.channels == next(q for q in itertools.count(1) if has_cover(period, q))
    assert design.bound <= design.cost + 1e-12


@pytest.mark.parametrize(
    ("period", "channels"), [(29, 7), (31, 6), (38, 8), (39, 7), (43, 8), (51, 8), (52, 9)]
)
def test_proofs_agree_with_oeis_a283297(period, channels):
    design = mc.minimal_pattern(jax.random.key(0), period)
    assert (design.pattern.channels, design.proven) == (channels, True)


def test_search_beats_the_ruler():
    design = mc.minimal_pattern(jax.random.key(0), 76, budget=0.1)
    assert design.pattern.is_identifiable
    assert design.pattern.channels == 10 < wichmann_ruler(38).size


def test_an_unfinished_search_proves_nothing():
    assert exhaustive_cover(88, 10, nodes=100) == (None, False)
    assert not mc.minimal_pattern(jax.random.key(0), 1001).proven


@pytest.mark.parametrize("order", [2, 3, 4, 5, 7, 8, 9, 11, 16, 27, 32])
def test_singer_sets_see_each_lag_once(order):
    design = mc.minimal_pattern(jax.random.key(0), order**2 + order + 1)
    assert (design.pattern.lag_counts[1:] == 1).all()
    assert design.proven


@pytest.mark.parametrize("period", [1, 3, 20, 43, 111])
def test_other_periods_have_no_singer_set(period):
    assert singer_set(period) is None


def test_rulers_measure_every_length():
    for length in range(600):
        marks = wichmann_ruler(length)
        assert np.isin(np.arange(length + 1), marks[:, None] - marks).all()
        assert marks.size <= np.sqrt(3 * length) + 2


def test_every_long_period_gets_a_usable_pattern():
    for period in [*range(257, 300), 1001, MAX_PERIOD]:
        pattern = mc.minimal_pattern(jax.random.key(0), period).pattern
        assert pattern.is_identifiable
        assert pattern.channels <= np.sqrt(1.5 * period) + 2
