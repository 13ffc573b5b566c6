"""Signals that have misled the calibration: sines, narrow carriers, and bursts."""

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax.exceptions import CalibrationWarning

from benchmarks.support import scenes
from helpers import reference
from helpers.scenes import with_density
from helpers.sizes import LONG, P13, P51

CORES = mc.Pattern(8, range(8))


def errors_of(board):
    return np.array([np.log(abs(board.gain)), board.skew])


def converted(frequencies, pattern, real=True, size=0.01):
    """Twelve-bit samples of some tones, and the converter's errors of log gain and skew."""
    generator = np.random.default_rng(0)
    errors = size * generator.normal(size=(2, pattern.channels))
    errors -= errors.mean(1, keepdims=True)
    level, skew = errors[:, :, None]
    times = pattern.period * np.arange(LONG)[None] + pattern.offsets[:, None] + skew
    x = np.exp(level) * np.mean([np.exp(2j * np.pi * f * times + 1j) for f in frequencies], 0)
    # With less dither, a sine that repeats has rounding errors that repeat, and act as gains.
    dither = 0.5 * generator.normal(size=(2, *x.shape))
    parts = np.round(1800 * np.array([x.real, x.imag]) + dither)
    return parts[0] if real else parts[0] + 1j * parts[1], errors


def assert_found(fit, errors):
    wrong = errors_of(fit.hardware) - errors
    assert (wrong.std(1) < errors.std(1) / 20).all()
    assert (abs(wrong) < 4 * np.array([fit.gain_stderr, fit.skew_stderr])).all()
    assert fit.determined["gain"].all()
    assert fit.determined["skew"].all()


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [0.0123, 0.0712345, 9 / 64, 0.3155, 0.495])
def test_a_sine_calibrates_interleaved_cores(frequency):
    y, errors = converted([frequency], CORES)
    assert_found(mc.calibrate(y, CORES), errors)
    assert mc.calibrate(converted([frequency], CORES, size=0)[0], CORES).hardware == mc.Hardware(
        CORES
    )


@pytest.mark.slow
def test_a_complex_tone_calibrates_a_stream_with_channels_missing():
    y, errors = converted([-0.3217], P13, real=False)
    stream = mc.CalibrationStream(P13)
    state = stream.init()
    for block in np.split(y, 2, axis=-1):
        state = stream.update(state, block)
    assert_found(stream.finish(state), errors)


@pytest.mark.slow
def test_a_sine_calibrates_traced_and_in_float32(float32):
    y, errors = converted([0.0712345], CORES)
    fit = jax.jit(jax.vmap(lambda record: mc.calibrate(record, CORES)))(y[None])
    assert_found(jax.tree.map(lambda leaf: np.asarray(leaf)[0], fit), errors)


@pytest.mark.slow
def test_a_converters_offsets_are_found_beside_a_sine_without_a_warning():
    y, _ = converted([0.0712345], CORES)
    dc = np.array([20, -10, 5, 0, -25, 15, -5, 0])
    np.testing.assert_allclose(mc.calibrate(y + dc[:, None], CORES).hardware.dc, dc, atol=0.1)


@pytest.mark.slow
def test_the_leakage_of_two_tones_is_not_taken_for_errors():
    y, errors = converted([0.0712345, 0.0771], CORES)
    wrong = errors_of(mc.calibrate(y, CORES).hardware) - errors
    assert (wrong.std(1) < errors.std(1) / 2).all()


@pytest.mark.slow
def test_no_noise_is_returned_that_the_floor_cannot_hold():
    y = mc.sample(
        scenes.capture(8, 51 * LONG), mc.Hardware(P51, gain=1 + 0.03 * (-1) ** np.arange(12))
    )
    assert not mc.calibrate(y, P51).hardware.noise.any()


@pytest.mark.slow
def test_a_fit_that_explains_nothing_is_not_returned():
    y = mc.sample(scenes.keyed(6, 51 * LONG, 5, 51, real=True), P51)
    with pytest.warns(CalibrationWarning, match="stays nominal"):
        assert mc.calibrate(y, P51).hardware == mc.Hardware(P51)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.CalibrationWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_carrier_that_aliases_to_zero_leaves_no_false_line(seed):
    is_carrier = abs(np.fft.fftfreq(51 * LONG) - 17 / 51) < 0.0001
    dc = 0.6 * np.random.default_rng(seed).normal(size=12)
    y = mc.sample(with_density(1 + 5e6 * is_carrier, seed), mc.Hardware(P51, dc=dc - dc.mean()))
    left = y.mean(1) - mc.calibrate(y, P51).hardware.dc
    columns = np.exp(2j * np.pi * np.outer(P51.offsets, [0, 17]) / 51)
    assert abs(np.linalg.lstsq(columns, left)[0][0]) < 0.15  # the line at zero


@pytest.mark.slow
def test_five_channels_always_say_that_their_dc_may_be_a_tone():
    y = reference.noise(0, 5 * LONG).reshape(5, LONG) + np.array([[3], [-2], [1], [-4], [2]]) / 10
    for multiple in range(1, 13):
        tone = 0.3 * np.exp(2j * np.pi * multiple * P13.offsets[:, None] / 13)
        with pytest.warns(CalibrationWarning, match="a tone at"):
            mc.calibrate(y + tone, P13)


@pytest.mark.slow
def test_a_tone_within_a_strong_band_is_told_from_dc_and_kept():
    is_band = abs(np.fft.fftfreq(51 * LONG) - 17 / 51) < 0.01
    x = with_density(1 + 1e5 * is_band, 0) + 8 * np.exp(2j * np.pi * np.arange(51 * LONG) / 3)
    dc = np.random.default_rng(0).normal(size=12)
    with pytest.warns(CalibrationWarning, match="a tone at 0.3333 fs.*is kept"):
        found = mc.calibrate(mc.sample(x, mc.Hardware(P51, dc=dc - dc.mean())), P51).hardware
    assert np.std(found.dc - dc) < 0.6 * dc.std()
