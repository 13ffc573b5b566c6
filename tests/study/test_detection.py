"""Where a detector looks, and what its thresholds follow."""

import jax
import numpy as np
import pytest
from scipy import stats

import mcjax as mc
from mcjax._detection.passing import Counter

from helpers.sizes import P7, P8

KEY, LENGTH, TRIALS, RATE = jax.random.key(0), 100, 512, 0.05
BAND = mc.Bands([(0.5 / 7, 1.5 / 7)])


def detect(signal, pattern=P7, **options):
    options = {"noise": mc.White(), "false_alarm": RATE, **options}
    return mc.detection(KEY, signal, pattern, LENGTH, TRIALS, **options).table


def assert_energy_detector(table, bins, level):
    """The last row against the closed form, to twice its 95% interval."""
    law = stats.chi2(2 * bins)
    exact = law.sf(law.isf(table["false_alarm"][-1]) / (1 + level))
    assert 0.5 < exact < 0.97
    assert abs(table["detection"][-1] - exact) < table["upper"][-1] - table["lower"][-1]


@pytest.mark.slow
def test_thresholds_follow_a_detector_to_any_scale():
    def scaled(factor):
        return lambda y, pattern: (np.arange(-3, 4) / 7, factor * mc.correlogram(y, pattern).psd)

    solvers = {"ls": "ls", "tenth": scaled(0.1), "huge": scaled(1e9)}
    table = detect(BAND, levels=0.8, solver=solvers)
    assert 0.5 < table["detection"][0] < 0.99
    np.testing.assert_allclose(table["detection"][1:3], table["detection"][0], atol=1 / TRIALS)
    np.testing.assert_allclose(table["false_alarm"], RATE, atol=3 / TRIALS)


@pytest.mark.slow
def test_thresholds_follow_scores_with_huge_outliers():
    """A rising function of the score changes no rate, though it stretches the deviation."""

    def stretched(y, pattern):
        freqs, psd = mc.correlogram(y, pattern)
        return freqs, jax.numpy.exp(60 * psd)

    table = detect(BAND, levels=0.5, solver=["ls", stretched])
    assert 0.3 < table["detection"][0] < 0.9
    assert table["detection"][1] == pytest.approx(table["detection"][0], abs=0.03)
    np.testing.assert_allclose(table["false_alarm"], RATE, atol=3 / TRIALS)


@pytest.mark.slow
def test_a_rare_strong_interferer_only_uses_up_false_alarms():
    noise = mc.White() + mc.Bursts(mc.White(1e4), 5000, 0.02)
    table = detect(BAND, noise=noise, levels=1.0, false_alarm=0.1)
    assert table["false_alarm"].min() > 0.08
    assert table["detection"].min() > 0.9


@pytest.mark.slow
def test_one_frequency_names_the_signal_there():
    for signal, level in ((mc.Tones(1 / 7), 0.03), (BAND, 0.3)):
        named, found = (detect(signal, levels=level, band=band) for band in ((1 / 7, 1 / 7), None))
        assert named["detection"][-1] == pytest.approx(found["detection"][-1], abs=0.03)
        assert named["detection"][-1] > 0.7


@pytest.mark.slow
def test_a_one_bit_board_detects_alike_at_any_full_scale():
    rates = [
        detect(BAND, mc.Hardware(P7, bits=1, full_scale=size), levels=2)["detection"][0]
        for size in (0.1, 2**0.5)
    ]
    assert rates[0] == pytest.approx(rates[1], abs=1 / TRIALS)
    assert rates[0] > 0.5


@pytest.mark.slow
def test_each_random_scene_is_watched_where_it_is():
    table = detect(mc.RandomBands(1, 1 / 7, on_grid=True), levels=0.3)
    assert_energy_detector(table, LENGTH, 0.3)


@pytest.mark.slow
def test_the_wishart_engine_counts_the_rare_alarms_of_random_scenes_plainly():
    scenes = mc.RandomBands(1, 1 / 7, on_grid=True)
    assert_energy_detector(detect(scenes, levels=0.3, engine="wishart"), LENGTH, 0.3)
    with pytest.raises(ValueError, match=r"too rare to count.*one fixed scene"):
        detect(scenes, engine="wishart", false_alarm=1e-9)


@pytest.mark.parametrize("band", [None, (0.1, 0.12)])
@pytest.mark.slow
def test_the_full_rate_detector_narrows_to_a_narrow_signal(band):
    # Its edges lie between the record's bins, of which it fills 14.
    table = detect(mc.Bands([(70.5 / 700, 84.5 / 700)]), levels=1.0, band=band and (0.1007, 0.1207))
    assert_energy_detector(table, 14, 1.0)


@pytest.mark.parametrize("band", [(0.37, 0.5), (0.44, 0.5), (0.44, 0.49)])
@pytest.mark.slow
def test_the_top_of_the_band_belongs_to_the_first_segment(band):
    signal = mc.Bands([(0.44, 0.5)])
    assert detect(signal, P8, levels=8, band=band)["detection"].min() > 0.95


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"band": (0, 5e5)}, "divide hertz by fs"),
        ({"band": (0.2, 0.1)}, "the lowest and the highest"),
        ({"fs": 1e6}, "band is in cycles per Nyquist sample"),
    ],
)
def test_a_band_in_the_wrong_units_or_order_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        detect(BAND, **options)


@pytest.mark.parametrize(
    ("band", "cause"), [((0.37, 0.49), "touches but does not sum"), ((0.4, 0.7), "left out")]
)
@pytest.mark.slow
def test_a_band_that_is_not_summed_as_given_is_warned_of(band, cause):
    with pytest.warns(RuntimeWarning, match=cause):
        detect(mc.Bands([(0.44, 0.49)]), P8, band=band)


def test_sorting_the_scores_counts_as_comparing_each_with_every_threshold():
    generator = np.random.default_rng(0)
    scores, weights = generator.integers(9, size=(40, 5)) / 2, generator.random(40)
    counted, wanted = generator.random((40, 5)) < 0.5, np.arange(40) < 33
    counted[:, 0] = True
    thresholds = np.arange(-2, 20) / 4  # half of them tie with scores
    passes = scores[..., None] > thresholds
    parts = (weights[:, None] * passes.mean(1, where=counted[..., None]))[wanted]
    found = Counter(thresholds, wanted, weights).passing(scores, counted)
    np.testing.assert_allclose(found, [parts.mean(0), parts.var(0)], atol=1e-12)
    between = Counter(thresholds, wanted, np.ones(40)).between(scores[:, 0], scores[:, 1])
    np.testing.assert_allclose(
        between.mean, (passes[:, 1] & ~passes[:, 0])[wanted].mean(0), atol=1e-12
    )
