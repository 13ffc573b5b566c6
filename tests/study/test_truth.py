"""What a study takes for the truth, when scenes vary or a function draws part of the signal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers import release
from helpers.paths import FIXTURES
from helpers.reference import decibels
from helpers.sizes import P7, P13

KEY, WHOLE_SEGMENTS = jax.random.key(0), mc.RandomBands(2, 1 / 13, 30, on_grid=True)


def noise(key):
    return jax.random.normal(key, (1300,), complex)


@pytest.mark.slow
def test_noise_from_a_function_leaves_each_trial_its_own_scene():
    model, function = (
        mc.sweep(KEY, WHOLE_SEGMENTS, P13, 100, 200, noise=floor, solver="ml", keep=True)
        for floor in (mc.White(), noise)
    )
    a, b = model.studies[0], function.studies[0]
    assert (abs(a.mse - b.mse) < 4 * np.hypot(a.mse_stderr, b.mse_stderr)).all()
    # The floor is measured from 200 records of 100 samples a segment.
    assert abs(b.truths - a.truths).max() < 4 / np.sqrt(200 * 100)
    errors = np.hypot(model["nmse_stderr"], function["nmse_stderr"])
    assert abs(model["nmse"] - function["nmse"]) < 4 * errors


@pytest.mark.slow
def test_a_sweeps_error_is_that_of_its_studies_and_a_models_truth_stays_exact():
    band = mc.Bands([(0.1, 0.2)], 1e4)
    table = mc.sweep(KEY, band, P13, 100, 200, noise=noise, levels=[1e-3, 1])
    for nmse, study in zip(table["nmse"], table.studies, strict=True):
        squared = study.bias**2 + study.variance * 199 / 200
        assert nmse == pytest.approx(float(squared.sum() / (study.truth**2).sum()), 1e-9)
    # A periodogram of the whole record would put the band's leakage, up to 13 dB, in the truth.
    assert decibels(table.studies[1].truth, (band + mc.White()).psd(13)) < 0.15


def test_a_given_truth_follows_the_level():
    table = mc.sweep(KEY, noise, P13, 100, 200, truth=np.ones(13), levels=[0.1, 1, 10])
    exact = (1 / 5 + P13.cost) / 100
    assert (abs(table["nmse"] - exact) < 4 * table["nmse_stderr"]).all()
    with pytest.raises(ValueError, match="cannot follow the levels"):
        mc.sweep(KEY, noise, P13, 100, 200, truth=np.ones(13), levels=[1, 2], noise=mc.White())


def check_against_trials(study, keys):
    scene = release.varying_model()
    truths = np.vstack([
        jax.vmap(lambda i, key=key: scene.scene(jax.random.fold_in(key, i)).psd(7))(jnp.arange(n))
        for key, n in keys
    ])  # fmt: skip
    np.testing.assert_allclose(study.truths, truths, 1e-4)
    check_against_truths(study, truths)


def check_against_truths(study, truths):
    estimates = np.asarray(study.estimates)
    np.testing.assert_allclose(study.mean, estimates.mean(0), 1e-4)
    np.testing.assert_allclose(study.truth, truths.mean(0), 1e-4)
    np.testing.assert_allclose(study.variance, np.var(estimates - truths, 0, ddof=1), 1e-3)


@pytest.mark.slow
def test_a_varying_scene_keeps_its_trials_means_through_checkpoints_and_merges(float32, tmp_path):
    path, key, other = tmp_path / "s.npz", jax.random.key(release.KEY), jax.random.key(1)
    check_against_trials(release.study("scenes", 6, checkpoint=path), [(key, 6)])
    check_against_trials(release.study("scenes", 10, checkpoint=path), [(key, 10)])
    more = mc.simulate(other, release.varying_model(), P7, 8, 6, keep=True)
    check_against_trials(mc.io.load_study(path).merge(more), [(key, 10), (other, 6)])


def test_a_saved_varying_scene_opens_whole():
    study = mc.io.load_study(FIXTURES / "study-v2.npz")
    truths = np.asarray(study.truths)
    assert truths.shape == (6, 7)
    np.testing.assert_allclose(truths[0], [1, 1, 1, 2.503012, 3.696988, 1, 1], 1e-6)
    check_against_truths(study, truths)


@pytest.mark.parametrize("x64", [False, True])
def test_whole_segments_leave_the_others_empty(x64):
    with jax.enable_x64(x64):
        keys = jax.random.split(KEY, 200)
        psd = jax.vmap(lambda key: WHOLE_SEGMENTS.scene(key).psd(13))(keys)
        steps = mc.Bands.from_segments(np.arange(40) % 3).psd(40)
    np.testing.assert_array_equal(np.sort(psd), np.tile([0] * 11 + [30] * 2, (200, 1)))
    np.testing.assert_array_equal(steps, np.arange(40) % 3)


@pytest.mark.slow
def test_the_gradient_in_a_duty_is_nan_and_spares_the_others():
    def power(signal):
        return mc.simulate(KEY, signal, P7, 65, 512).mean.mean()

    slopes = jax.grad(power)(mc.Bursts(mc.White(4), 20, 0.5))
    assert np.isnan(slopes.duty)
    assert slopes.signal.power == pytest.approx(0.5, abs=0.02)
    drawn = jax.grad(lambda duty: mc.Bursts(mc.White(real=True), 2, duty).draw(KEY, 8).sum())
    assert np.isnan(drawn(0.5))


def test_a_fixed_term_moves_no_scene():
    white, other = mc.White(), mc.RandomBands(1, 0.1, 7)

    def bands(signal):
        scenes = [part for part in signal.scene(KEY).parts if isinstance(part, mc.Bands)]
        return np.vstack([scene.limits for scene in scenes])

    alone, both = bands(WHOLE_SEGMENTS), bands(WHOLE_SEGMENTS + other)
    for signal in (WHOLE_SEGMENTS + white, white + WHOLE_SEGMENTS, 2 * (noise + WHOLE_SEGMENTS)):
        np.testing.assert_array_equal(bands(signal), alone)
    np.testing.assert_array_equal(bands(white + WHOLE_SEGMENTS + white + other), both)
    # The samples have those very bands.
    x = (mc.White(0) + WHOLE_SEGMENTS).draw(KEY, 130)
    np.testing.assert_allclose(x, WHOLE_SEGMENTS.draw(KEY, 130), 1e-9)


def test_terms_within_and_beside_a_varying_one_stay_independent():
    silent = 0 * WHOLE_SEGMENTS
    inner = mc.Bursts(silent + mc.White(), 10, 0.5)
    x = mc.Bursts(inner + mc.White(0), 10, 0.5).draw(KEY, 20_000)
    assert np.mean(x != 0) == pytest.approx(0.25, abs=0.04)
    x = (mc.Bursts(silent + mc.White(), 10, 1.0) + mc.White()).draw(KEY, 20_000)
    assert np.mean(abs(x) ** 2) == pytest.approx(2, abs=0.06)


def test_the_spectrum_of_a_subclass_is_the_mean_of_its_own_scenes():
    class Low(mc.RandomBands):
        def scene(self, key):
            start = jax.random.uniform(key, (), float, -0.3, -0.2)
            return mc.Bands(jnp.stack([start, start + self.width]), 10)

    # The mean density is a triangle from -0.3 to -0.1, and a sample has a power of 1.
    low = Low(1, 0.1)
    np.testing.assert_allclose(low.psd(5), [0, 5, 0, 0, 0], atol=1e-9)
    exact = np.sinc(0.3) ** 2 * np.exp(-1.2j * np.pi)
    assert low.autocorrelation(3) == pytest.approx(exact, abs=0.02)


def test_a_sweep_of_silence_is_refused():
    with pytest.raises(ValueError, match="at level 0 the true spectrum is zero"):
        mc.sweep(KEY, mc.Bands([(0.1, 0.2)]), P13, 100, 200, levels=[1, 0])
    with pytest.raises(ValueError, match="at level 1 the true spectrum is zero"):
        mc.sweep(KEY, lambda key: 0 * noise(key), P13, 100, 200)
