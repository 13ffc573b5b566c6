"""Whenever range, rounding or too little data spoils a result, the call says so."""

import re

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers import reference
from helpers.reference import decibels
from helpers.sizes import P13

KEY = jax.random.key(0)
NOISE = np.random.default_rng(0).normal(size=13 * 2000)
TONE = np.cos(2 * np.pi * 3 / 13 * np.arange(len(NOISE)))
CURE = "jax_enable_x64"


def streamed(y, pattern, fs=1.0, solver="ls"):
    stream = mc.WelchStream(pattern, fs, solver=solver)
    return stream.finish(stream.update(stream.init(float), y))


ESTIMATORS = pytest.mark.parametrize("estimate", [mc.correlogram, mc.welch, streamed])


def scene(power):
    return mc.White() + mc.Tones(0.11, power)


def channels(x):
    return mc.sample(x, P13)


@ESTIMATORS
@pytest.mark.parametrize(("amplitude", "fs"), [(5e-21, 4096), (1e-19, 1), (1e-15, 1e9)])
def test_densities_below_float32_are_reported(float32, estimate, amplitude, fs):
    y = channels(amplitude * NOISE)
    with pytest.warns(RuntimeWarning, match=f"below the range of float32.*{CURE}") as caught:
        result = estimate(y, P13, fs)
    assert caught[0].filename == __file__
    assert not result.converged
    assert not result.resolved
    assert np.isnan(jax.jit(estimate)(y, P13, fs).psd).all()
    with jax.enable_x64(True):  # the cure works
        cured = estimate(channels(amplitude * NOISE), P13, fs).psd
        assert decibels(cured.mean(), amplitude**2 / fs) < 0.1


@ESTIMATORS
@pytest.mark.card
def test_faint_and_silent_records_that_float32_can_hold_are_not(float32, estimate):
    faint, plain = (estimate(channels(a * NOISE), P13) for a in (2.0**-50, 1))
    np.testing.assert_allclose(faint.psd * 2.0**100, plain.psd, 1e-4)
    for function in (estimate, jax.jit(estimate)):
        silent = function(channels(0 * NOISE), P13, 1)
        assert silent.converged
        assert not silent.psd.any()


def test_samples_that_float32_cannot_hold_are_reported(float32):
    with pytest.warns(RuntimeWarning, match=f"become zero.*{CURE}"):
        channels(1e-50 * NOISE)
    with pytest.raises(ValueError, match=f"beyond the range of float32.*{CURE}"):
        channels(1e50 * NOISE)


@ESTIMATORS
def test_a_floor_that_float32_samples_have_lost_is_reported(float32, estimate):
    with pytest.warns(RuntimeWarning, match="rounding noise.*offset"):
        assert not estimate(channels(NOISE + 1e9), P13, solver="ls").resolved


class Own(mc.ML):
    """A user's solver, which keeps JAX's precision."""


@pytest.mark.parametrize("interferer", [32768, 1e4 * TONE], ids=["dc", "tone"])
def test_a_floor_under_float32s_rounding_is_reported(float32, interferer):
    with pytest.warns(RuntimeWarning, match=f"rounding noise.*offset.*{CURE}"):
        assert not mc.correlogram(channels(NOISE + interferer), P13, solver=Own()).resolved


@pytest.mark.card
def test_the_warning_comes_before_the_floor_is_spoiled(float32):
    x = NOISE + 10 ** (np.arange(30, 100, 2)[:, None] / 20) * TONE
    estimate = jax.jit(lambda x: mc.correlogram(channels(x), P13, solver=Own()))
    single = estimate(x)
    with jax.enable_x64(True):
        double = np.asarray(estimate(x).psd)
    errors = np.delete(np.asarray(single.psd) - double, [3, 9], 1)
    resolved = np.asarray(single.resolved)
    assert resolved[:8].all()
    # Of a floor of 1. The processor sets the order of the sums: 0.3 to 0.48 with AVX2, by the seed.
    assert np.sqrt((errors[resolved] ** 2).mean(1)).max() < 0.5


def test_float64_has_its_limit_too():
    floor = mc.correlogram(channels(NOISE + 32768), P13, solver="ml").psd
    assert decibels(np.delete(floor, 6), 1) < 1
    with pytest.warns(RuntimeWarning, match="rounding noise, as float64"):
        mc.correlogram(channels(NOISE + 1e9), P13, solver="ml")


@pytest.mark.slow
@pytest.mark.card
def test_a_study_of_a_floor_under_rounding_is_reported(float32):
    def study(level):
        signal = mc.White() + mc.Bands.from_segments(level * np.eye(13)[3])
        return mc.simulate(KEY, signal, P13, 10**5, 16, solver="ml", engine="wishart")

    assert decibels(np.delete(study(1e4).mean, 3), 1) < 0.5
    with pytest.warns(RuntimeWarning) as caught:  # of the missing leakage too
        study(1e9)
    assert re.search(f"measure rounding.*{CURE}", str(caught[0].message))


FIGURES = {
    "bound": lambda power, fs: mc.cramer_rao(mc.White(power), P13, 100, fs),
    "moments": lambda power, fs: mc.moments(mc.White(power), P13, 100, fs).variance,
    "approximate": lambda power, fs: mc.approximate_variance(mc.White(power), P13, 100, fs),
    "study": lambda power, fs: mc.simulate(KEY, mc.White(power), P13, 9, 9, fs).variance,
    "relaxed": lambda power, fs: mc.relaxed_variance(np.ones(13), mc.White(power / fs)),
}


@pytest.mark.parametrize("name", FIGURES)
def test_variances_beyond_float32_are_refused(float32, name):
    for power, fs in [(1e-12, 1e9), (1e12, 1e-9)]:
        with pytest.raises(ValueError, match=f"range of float32.*{CURE}"):
            FIGURES[name](power, fs)
        assert np.isnan(jax.jit(FIGURES[name])(power, fs)).all()
    assert np.all(FIGURES[name](1e-6, 1e3) > 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mc.moments(mc.White(1e-30), P13, 100, 1e12),
        lambda: mc.moments(mc.White(1e-25), P13, 100, 1e-25),
        lambda: mc.moments(mc.Filtered([1e-25]), P13, 100),
        lambda: mc.simulate(KEY, mc.White(1e-30), P13, 9, 9, 1e12),
        lambda: mc.simulate(KEY, lambda key: 1e-21 * jax.random.normal(key, (117,)), P13, 9, 9),
        lambda: mc.White(1e50).psd(3),
    ],
)
def test_results_that_would_read_zero_are_refused(float32, call):
    with pytest.raises(ValueError, match=f"float32.*{CURE}"):
        call()


def test_a_model_too_faint_for_float32_is_reported(float32):
    with pytest.warns(RuntimeWarning, match=f"become zero.*{CURE}"):
        mc.White(1e-44).draw(KEY, 9)
    assert not mc.moments(mc.White(0), P13, 100).variance.any()


def test_a_float64_study_beyond_float32_warns_as_it_opens(tmp_path):
    mc.io.save_study(tmp_path / "s.npz", study := mc.simulate(KEY, mc.White(1e-44), P13, 9, 9))
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match=CURE):
        np.testing.assert_array_equal(mc.io.load_study(tmp_path / "s.npz").mean, study.mean)


@pytest.mark.slow
@pytest.mark.card
def test_moments_stay_right_where_float32_would_round_weak_segments_away(float32):
    traced, kept = jax.jit(lambda power: mc.moments(scene(power), P13, 300)), []
    for power in 10.0 ** np.arange(-2, 7):
        with jax.enable_x64(True):
            double = np.asarray(mc.moments(scene(power), P13, 300).variance)
        concrete, single = mc.moments(scene(power), P13, 300), traced(power)
        assert concrete.variance.dtype == np.float32
        assert decibels(concrete.variance, double) < 0.04
        kept.append(np.asarray(single.resolved))
        assert decibels(np.asarray(single.variance)[kept[-1]], double[kept[-1]]) < 0.04
    assert np.all(kept[:3])
    assert not np.all(kept[-1])


def test_theory_speaks_up_past_float64():
    with pytest.warns(RuntimeWarning, match="even float64 rounds away"):
        mc.moments(scene(1e14), P13, 300)
    with pytest.raises(ValueError, match="rounding hides"):
        mc.required_length(scene(1e14), P13, 0.1, weights=np.arange(13) == 2)


def test_required_length_does_not_depend_on_the_precision(float32):
    setting = mc.White(1e-30) + mc.Filtered(np.ones(13), 1e-28), P13, 1e-4
    with jax.enable_x64(True):
        expected = mc.required_length(*setting)
    assert mc.required_length(*setting) == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda y: mc.welch(y[:, :16], P13),
        lambda y: jax.eval_shape(lambda y: mc.welch(y[:, :16], P13), y),
        lambda y: mc.correlogram(y[:, :3], P13, solver="ml"),
        lambda y: mc.correlogram(y[:, :3], P13, uncertainty=True),
        lambda y: streamed(y[:, :40], P13, solver="ml"),
    ],
)
def test_too_few_frames_are_reported(call):
    with pytest.warns(RuntimeWarning, match="too few frames.*longer record"):
        call(reference.noise(0, 5, 2000).real)


MASKED = np.ma.masked_greater(NOISE[:65].reshape(5, 13), 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: mc.sample(MASKED, P13),
        lambda: mc.correlogram(MASKED, P13),
        lambda: mc.correlogram(list(MASKED), P13),
        lambda: mc.welch(MASKED, P13, nperseg=4),
        lambda: streamed(MASKED, P13),
        lambda: mc.Filtered(MASKED[0]),
        lambda: mc.required_length(mc.White(), P13, 0.1, weights=abs(MASKED[0])),
        lambda: mc.simulate(KEY, lambda key: MASKED.ravel(), P13, 5, 2),
    ],
)
def test_masked_entries_are_refused(call):
    with pytest.raises(ValueError, match=r"masked entries.*\.filled"):
        call()


def test_an_empty_mask_is_no_obstacle_and_a_saved_one_is_missing(tmp_path):
    y = MASKED.data
    np.testing.assert_array_equal(
        mc.correlogram(np.ma.array(y), P13).psd, mc.correlogram(y, P13).psd
    )
    mc.io.save_table(tmp_path / "t.csv", {"psd": MASKED[0]}, {})
    np.testing.assert_array_equal(
        mc.io.load_table(tmp_path / "t.csv")[0]["psd"], MASKED[0].filled(np.nan)
    )
