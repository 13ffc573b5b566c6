"""Patterns as values, and which of them see every lag."""

import pickle

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import mcjax as mc

from helpers import reference

KEY = jax.random.key(0)


@given(
    st.integers(2, 24).flatmap(lambda n: st.tuples(st.just(n), st.permutations(range(n)))),
    st.data(),
)
def test_identifiable_means_full_rank_and_cost_gives_phi(drawn, data):
    period, order = drawn
    offsets = order[: data.draw(st.integers(1, min(period, 8)))]
    pattern, psi = mc.Pattern(period, offsets), reference.system(period, offsets, "classic")[1]
    assert pattern.offsets.tolist() == offsets
    assert pattern.is_identifiable == (np.linalg.matrix_rank(psi) == period)
    if pattern.is_identifiable:
        phi = np.diag(np.linalg.inv(psi.T @ psi))
        np.testing.assert_allclose(phi, (1 + 2 * pattern.cost) / period**2)


@pytest.mark.parametrize(
    ("period", "offsets", "cause"),
    [
        (7, [0, 1, 1], "repeated: 1"),
        (7, [0, 7], "range"),
        (7, [-1, 2], "range"),
        (7, [0, 2**40], "range"),
        (7, [0, 1.5], "fractional"),
        (7, [], "non-empty"),
        (7, [0, np.nan], "finite"),
        (7, "013", "numeric"),
        (0, [0], "at least 1"),
        (7.5, [0], "whole"),
        (10**6, [0], "at most"),
    ],
)
def test_bad_patterns_name_the_cause(period, offsets, cause):
    with pytest.raises(ValueError, match=cause):
        mc.Pattern(period, offsets)


def test_a_pattern_is_an_immutable_value():
    source = np.array([3, 0, 1])
    pattern = mc.Pattern(7, source)
    source[0] = 5
    assert pattern == mc.Pattern(7, [3, 0, 1]) == pickle.loads(pickle.dumps(pattern))
    assert len({pattern, mc.Pattern(7, [3, 0, 1]), mc.Pattern(7, [0, 1, 3])}) == 2
    assert repr(pattern) == "Pattern(period=7, offsets=[3, 0, 1])"
    with pytest.raises(AttributeError):
        pattern.period = 8


def test_random_patterns_are_identifiable_also_under_vmap():
    keys = jax.random.split(KEY, 20)
    stack = jax.vmap(lambda key: mc.random_pattern(key, 13, 5))(keys)
    assert stack.is_identifiable.all()
    assert len(np.unique(stack.offsets, axis=0)) > 15
    assert mc.random_pattern(keys[3], 13, 5).offsets.tolist() == stack.offsets[3].tolist()


def test_random_pattern_tells_infeasible_from_unlucky():
    with pytest.raises(ValueError, match=r"infeasible.*at least 8"):
        mc.random_pattern(KEY, 51, 7)
    with pytest.raises(ValueError, match="100 tries"):
        mc.random_pattern(KEY, 43, 7, tries=100)  # there is no plane of order 6


def test_coprime_and_nested_samplers_see_every_lag():
    assert mc.Pattern.coprime(3, 5) == mc.Pattern(15, [0, 3, 5, 6, 9, 10, 12])
    assert mc.Pattern.nested(3, 4) == mc.Pattern(16, [0, 1, 2, 3, 7, 11, 15])
    for m, n in ((2, 3), (7, 4), (9, 10)):
        for pattern, channels in ((mc.Pattern.coprime(m, n), -1), (mc.Pattern.nested(m, n), 0)):
            lags = np.subtract.outer(pattern.offsets, pattern.offsets) % pattern.period
            assert (pattern.channels, len(np.unique(lags))) == (m + n + channels, pattern.period)


@pytest.mark.parametrize(
    ("build", "pair", "cause"),
    [
        (mc.Pattern.coprime, (4, 6), "share the factor 2"),
        (mc.Pattern.coprime, (1, 6), "m must be at least 2"),
        (mc.Pattern.coprime, (1000, 1001), "period must be at most"),
        (mc.Pattern.nested, (2.5, 3), "dense must be a whole number"),
        (mc.Pattern.nested, (3, 10**12), "sparse must be at most"),
    ],
)
def test_a_bad_pair_of_numbers_is_named(build, pair, cause):
    with pytest.raises(ValueError, match=cause):
        build(*pair)
