"""Fading, and scenes whose bands differ in number and width."""

import jax
import numpy as np
import pytest
from scipy import signal as scipy_signal, stats

import mcjax as mc

from helpers.reference import decibels
from helpers.scenes import full_rate
from helpers.sizes import P7

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 4000)


def scenes(model, bins):
    return np.asarray(jax.jit(jax.vmap(lambda key: model.scene(key).psd(bins)))(KEYS))


@pytest.mark.parametrize("rice", [0, 3])
@pytest.mark.parametrize(("taps", "real"), [(1, False), (2, True), ([4, 0, 1], False)])
def test_the_gain_at_any_frequency_has_rices_law(taps, real, rice):
    gains = scenes(mc.Faded(mc.White(real=real), taps, rice), 101)
    law = stats.ncx2(2, 2 * rice, scale=1 / (2 + 2 * rice))
    for segment in (3, 52, 77):
        assert stats.kstest(gains[:, segment], law.cdf).pvalue > 1e-3
    if real:
        np.testing.assert_allclose(gains, gains[:, ::-1], 1e-9)


def test_the_taps_powers_set_how_alike_two_frequencies_fade():
    powers, steps = np.array([4, 0, 1, 2]), np.arange(101)
    gains = scenes(mc.Faded(mc.White(), powers), 101)
    expected = abs(np.fft.fft(powers / 7, 101)) ** 2
    found = [np.mean((gains - 1) * (np.roll(gains, step, 1) - 1)) for step in steps]
    np.testing.assert_allclose(found, expected, atol=4 * np.sqrt(8 / len(KEYS)))


@pytest.mark.parametrize(("taps", "real"), [(1, True), (5, False), (5, True)])
def test_a_record_has_the_spectrum_of_its_scene(taps, real):
    steep = mc.Filtered(scipy_signal.firwin(9, 0.3), 1e3, real) + mc.White(0.01, real)
    model = mc.Faded(steep, taps)
    truth = np.asarray(model.scene(KEY).psd(512))
    x = np.asarray(model.draw(KEY, 2**20))
    assert np.iscomplexobj(x) != real
    assert truth.max() > 1e4 * truth.min()
    # A real signal's response jumps at 0 and 1/2, and the window blurs the deepest fades.
    smooth = abs(np.log(np.roll(truth, 1) * np.roll(truth, -1) / truth**2)) < 0.05
    smooth[[0, 1, 255, 256, 257, 511]] = False
    assert smooth.mean() > 0.8
    assert decibels(full_rate(x, 512)[smooth], truth[smooth]) < 0.4


@pytest.mark.parametrize("bins", [7, 8])
def test_a_scene_of_filtered_noise_is_that_of_the_two_filters_together(bins):
    taps = np.array([1, 0.9j, 0.1])
    scene = mc.Faded(mc.Filtered(taps), 4).scene(KEY)
    both = mc.Filtered(np.convolve(taps, scene.channel))
    assert decibels(scene.psd(bins), both.psd(bins)) < 1e-3
    lags = np.arange(-7, 8)
    np.testing.assert_allclose(scene.autocorrelation(lags), both.autocorrelation(lags), atol=1e-12)


def test_the_theory_takes_a_flat_scene_and_refuses_the_rest():
    bands = mc.White() + mc.Bands([(0.1, 0.2)], 100)
    scene = mc.Faded(bands).scene(KEY)
    gain = scene.psd(7)[0] / bands.psd(7)[0]
    found, plain = (mc.moments(each, P7, 100).variance for each in (scene, bands))
    assert decibels(found, gain**2 * plain) < 1e-6
    with pytest.raises(ValueError, match="Gaussian"):
        mc.cramer_rao(mc.Faded(bands), P7, 100)
    with pytest.raises(ValueError, match="several taps"):
        mc.moments(mc.Faded(bands, 2).scene(KEY), P7, 100)


def test_each_fading_is_independent_and_moves_no_scene():
    low, high = mc.Bands.from_segments([1, 0]), mc.Bands.from_segments([0, 1])
    apart = scenes(mc.Faded(low) + mc.Faded(high), 2)
    assert abs(np.corrcoef(apart.T)[0, 1]) < 4 / len(KEYS) ** 0.5
    nested = scenes(mc.Faded(low + mc.Faded(high)), 2)
    assert abs(np.corrcoef(nested[:, 0], nested[:, 1] / nested[:, 0])[0, 1]) < 4 / len(KEYS) ** 0.5
    random = mc.RandomBands(2, 1 / 7, on_grid=True)
    np.testing.assert_array_equal(scenes(mc.Faded(random), 7) > 0, scenes(random, 7) > 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda key: key,), r"\(record, psd\)"),
        ((mc.White() + (lambda key: key),), r"\(record, psd\)"),
        ((3,), "must be a model"),
        ((mc.White(), 0), "at least 1"),
        ((mc.White(), 1.5), "whole number"),
        ((mc.White(), [0, 0]), "list of powers"),
        ((mc.White(), [0, -3]), "zero or more"),
        ((mc.White(), 1, -1), "rice"),
    ],
)
def test_bad_fading_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        mc.Faded(*arguments)


@pytest.mark.parametrize("options", [{}, {"real": True}, {"on_grid": 20}])
def test_bands_of_several_counts_and_widths_never_overlap(options):
    counts, widths = [1, 3], np.array([0.1, 0.15]) * (2 if options.get("on_grid") else 1)
    model = mc.RandomBands(counts, widths, **options)
    fine = scenes(model, 20 if options.get("on_grid") else 401)
    assert fine.max() < 1 + 1e-5
    if options.get("on_grid"):
        assert {*fine.round(9).ravel()} == {0, 1}
    # Each total width has the chance of its count, times the ways to make it of the two widths.
    totals = fine.mean(1) / (1 + model.real)
    for count in counts:
        for wide in range(count + 1):
            total = wide * widths[1] + (count - wide) * widths[0]
            chance = stats.binom.pmf(wide, count, 0.5) / len(counts)
            assert (
                stats.binomtest((abs(totals - total) < 1e-5).sum(), len(KEYS), chance).pvalue > 1e-3
            )
    assert (abs(fine.mean(0) - model.psd(fine.shape[1])) < 4.5 * stats.sem(fine)).all()


def test_the_most_bands_must_fit_at_the_widest():
    with pytest.raises(ValueError, match=r"4 bands of width 0\.3 do not fit"):
        mc.RandomBands([1, 4], [0.01, 0.3])
    with pytest.raises(ValueError, match="on_grid=period"):
        mc.RandomBands(2, [2 / 13, 3 / 13], on_grid=True)
    with pytest.raises(ValueError, match="count is empty"):
        mc.RandomBands([], 0.1)
