"""The relaxations and bounds, against enumeration and literal Gaussian moments."""

import itertools

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax._design.grid.orbits import _promising_groups, orbit_cost
from mcjax._design.grid.swaps import MISSING, LagCost, MissingLags
from mcjax._design.objectives.family import SLICES, Family
from mcjax._design.objectives.prediction import predicted_errors
from mcjax._design.objectives.relaxed import Scene


def weights_of(period, offsets):
    return np.isin(np.arange(period), offsets).astype(float)


def counts_of(period, offsets):
    return np.bincount([(a - b) % period for a in offsets for b in offsets], minlength=period)


def covers(period, channels):
    choices = ((0, *rest) for rest in itertools.combinations(range(1, period), channels - 1))
    return [offsets for offsets in choices if counts_of(period, offsets).all()]


def scene(real):
    return mc.Bands([(0.11, 0.23)], [20.0], real=real) + mc.White(0.5, real=real)


def literal_variances(signal, period, offsets):
    """length × the variance of each segment's quadratic form, for a periodic Gaussian record."""
    length, offsets = SLICES, np.array(offsets)
    times = (offsets[:, None] + period * np.arange(length)).ravel()
    bins = length * period
    autocorrelation = np.fft.ifft(np.fft.ifftshift(np.asarray(signal.psd(bins))))
    covariance = autocorrelation[times[:, None] - times]
    delays = (times[:, None] - times)[..., None] * np.fft.fftfreq(length) / period
    aligned = np.exp(2j * np.pi * delays).mean(-1)
    lags = (times[:, None] - times) % period
    variances = []
    for segment in np.arange(period) - period // 2:
        form = aligned * np.exp(2j * np.pi * segment * lags / period)
        form /= length * counts_of(period, offsets)[lags]
        product = (form.real if signal.real else form) @ covariance
        variances.append((1 + signal.real) * length * np.trace(product @ product).real)
    return np.array(variances)


def test_relaxed_cost_equals_the_cost_at_whole_weights():
    patterns = covers(12, 5)
    relaxed = jax.jit(mc.relaxed_cost)(np.array([weights_of(12, offsets) for offsets in patterns]))
    np.testing.assert_allclose(relaxed, [mc.Pattern(12, offsets).cost for offsets in patterns])


def test_gradient_matches_differences_and_fills_missing_lags():
    both = jax.jit(jax.value_and_grad(mc.relaxed_cost))
    weights, direction = np.random.default_rng(0).random((2, 12))
    rise = both(weights + 1e-6 * direction)[0] - both(weights - 1e-6 * direction)[0]
    assert np.dot(both(weights)[1], direction) == pytest.approx(float(rise) / 2e-6, rel=1e-6)

    value, gradient = both(weights_of(12, [0, 1, 2, 5]))
    assert np.isfinite(value)
    assert mc.Pattern(12, [0, 1, 2, 5, np.argmin(gradient)]).is_identifiable
    assert np.isfinite(both(np.zeros(12))[1]).all()


@pytest.mark.parametrize("period", range(1, 13))
def test_no_pattern_beats_the_bound(period):
    for channels in range(1, period + 1):
        costs = [mc.Pattern(period, offsets).cost for offsets in covers(period, channels)]
        assert mc.cost_bound(period, channels) <= min(costs, default=np.inf) + 1e-12


@pytest.mark.parametrize(
    ("period", "offsets"), [(7, [0, 1, 3]), (6, [0, 1, 3]), (8, [0, 1, 2, 4]), (4, [0, 1, 2, 3])]
)
def test_even_spreads_attain_the_bound(period, offsets):
    assert mc.cost_bound(period, len(offsets)) == pytest.approx(mc.Pattern(period, offsets).cost)


def bound_of(signal, period, emphasis):
    family = Family.of([signal], period, emphasis, "ls")
    return jax.tree.map(lambda x: x[0], Scene.of(family)).bound(5) * float(family.unit) ** 2


@pytest.mark.parametrize(("period", "real"), [(11, False), (12, True)])
def test_scene_variance_and_bound_match_literal_moments(period, real):
    emphasis = np.random.default_rng(1).random(period)
    patterns = covers(period, 5)[::50]
    literal = [literal_variances(scene(real), period, offsets) for offsets in patterns]
    expected = np.average(literal, axis=1, weights=emphasis)
    weights = np.array([weights_of(period, offsets) for offsets in patterns])
    np.testing.assert_allclose(mc.relaxed_variance(weights, scene(real), emphasis), expected)

    assert 0 < bound_of(scene(real), period, emphasis) <= expected.min()


def test_white_scene_follows_the_relaxed_cost_at_fractional_weights_too():
    weights = np.random.default_rng(2).random((len(covers(11, 5)[::50]), 11))
    counts = np.array([(weights * np.roll(weights, lag, 1)).sum(1) for lag in range(1, 11)])
    expected = (weights**2).sum(1) / weights.sum(1) ** 2 + (1 / counts).sum(0)
    np.testing.assert_allclose(mc.relaxed_variance(weights, mc.White(3.0)), 9 * expected)
    assert bound_of(mc.White(), 11, None) == pytest.approx(1 / 5 + mc.cost_bound(11, 5))


def priced(period, offsets):
    return (1 / np.maximum(counts_of(period, offsets)[1:], 1 / MISSING)).sum()


def missing(period, offsets):
    return (counts_of(period, offsets)[1 : period // 2 + 1] == 0).sum()


def swap_table(landscape, members):
    return np.asarray(jax.jit(lambda m: landscape.swaps(m, landscape.init_cache(m), None))(members))


@pytest.mark.parametrize(("landscape", "direct"), [(LagCost, priced), (MissingLags, missing)])
def test_swap_tables_equal_recounting(landscape, direct):
    period, members = 70, np.array([0, 1, 2, 7, 20, 35, 36, 50, 61], np.int32)
    table = swap_table(landscape(period), members)
    for slot, entering in itertools.product(range(9), np.setdiff1d(range(period), members)):
        expected = direct(period, [*np.delete(members, slot), entering])
        assert table[slot, entering] == pytest.approx(expected, rel=1e-5)


def test_orbit_swap_table_equals_recounting():
    labels, _ = _promising_groups(28, 9)[0]
    orbits, members = labels.max() + 1, np.array([0, 1, 2, 4], np.int32)
    table = swap_table(jax.device_put(orbit_cost(labels, orbits + 2, 14)), members)
    for slot, entering in itertools.product(range(4), np.setdiff1d(range(orbits), members)):
        offsets = np.flatnonzero(np.isin(labels, [*np.delete(members, slot), entering]))
        assert table[slot, entering] == pytest.approx(priced(28, offsets), rel=1e-5)


@pytest.mark.parametrize("weights", [1.0, [], [1j, 0], [np.nan, 1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weights must be"):
        mc.relaxed_cost(weights)


@pytest.mark.parametrize("period", [7, 6])
def test_one_slice_serves_a_scene_that_is_flat_in_each_segment(period):
    signals = mc.White(2), mc.White() + mc.Bands([(0.1, 0.2)], 30)
    white, cut = (Family.of([each], period, None, "ls") for each in signals)
    assert white.is_flat
    assert not cut.is_flat
    errors = jax.jit(lambda family: predicted_errors(family, np.array([0, 0.9, 2.2, 3.4]), None))
    np.testing.assert_allclose(errors(white), errors(white._replace(is_flat=False)), 1e-9)
