"""Estimates through a mixer: at the segments' edges, of real signals, and on a board."""

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers.reference import noise
from helpers.scenes import full_rate, with_density
from helpers.sizes import COMPLEX_M7, LONG, M7

pytestmark = pytest.mark.slow

KEY, TIME = jax.random.key(0), np.arange(7 * LONG)
BAND = with_density(1 + 100 * (abs(np.fft.fftfreq(10 * len(TIME)) - 0.16) < 0.02), 0)


def errors(x, board, **options):
    found = mc.welch(mc.sample(x, board, key=KEY), board, **options)
    return 10 * np.log10(np.asarray(found.psd) / full_rate(x, 112))


@pytest.mark.parametrize("bins", [-1.5, -0.5, -0.1, 0.1, 0.5, 1.5])
def test_a_tone_near_a_boundary_leaves_no_peak_at_the_segments_other_edge(bins):
    x = noise(0, len(TIME)) + 30 * np.exp(2j * np.pi * TIME * (1.5 + bins / 16) / 7)
    found = errors(x, M7)
    assert found.max() < 3
    assert abs(found[full_rate(x, 112).argmax()]) < 0.2


def test_one_right_on_it_leaves_a_thousandth():
    x = noise(0, len(TIME)) + 30 * np.exp(2j * np.pi * TIME * 1.5 / 7)
    found, true = mc.welch(mc.sample(x, M7), M7).psd, full_rate(x, 112)
    assert abs(found - true)[true < 10].max() < 1e-3 * true.max()


def test_a_band_that_ends_at_a_boundary_leaves_no_peak():
    frequencies = 7 * np.fft.fftfreq(len(TIME))
    x = with_density(1 + 1e4 * ((frequencies > 1.1) & (frequencies < 1.49)), 0)
    assert abs(errors(x, M7)).max() < 3


def test_error_bars_know_a_real_signal_in_complex_samples():
    x = np.random.default_rng(0).normal(size=(400, 7 * 255))
    found = mc.correlogram(mc.sample(x, COMPLEX_M7), COMPLEX_M7, uncertainty=True)
    exact = mc.moments(mc.White(real=True), COMPLEX_M7, 255).variance
    np.testing.assert_allclose((found.stderr**2).mean(0), exact, 0.15)


@pytest.mark.parametrize("solver", ["ls", "ml"])
@pytest.mark.filterwarnings("ignore:the model does not fit")  # in the leakiest record
def test_error_bars_cover_chance_and_the_leakage_at_a_records_ends(solver):
    levels = np.array([1, 1, 1, 1, 1000, 1, 1])
    x = with_density(np.fft.ifftshift(levels.repeat(401 * 255)), 0).reshape(401, -1)[:400]
    found = mc.correlogram(mc.sample(x, COMPLEX_M7), COMPLEX_M7, solver=solver, uncertainty=True)
    sigmas = abs(np.asarray(found.psd) - levels) / np.asarray(found.stderr)
    assert (sigmas < 3).mean() > 0.95
    assert (np.median(sigmas, 0) > 0.3).all()  # 0.67 for a Gaussian error


def test_a_trend_is_removed_along_the_matrixs_own_column():
    x = BAND[: len(TIME)]
    plain, offset = (mc.welch(mc.sample(z, M7), M7, detrend="constant").psd for z in (x, x + 30))
    np.testing.assert_allclose(offset, plain, 0.02)


def test_three_bits_are_undone_though_the_channels_differ_in_power():
    board = mc.Hardware(M7, bits=3, full_scale=2.2 * mc.sample(BAND, M7).real.std(1).max())
    assert abs(np.median(errors(BAND, board))) < 0.15
    rebuilt = mc.reconstruct(mc.sample(BAND, board), board, spectrum=full_rate(BAND, 112))
    measured = np.linalg.norm(rebuilt.samples - BAND) / np.linalg.norm(BAND)
    assert measured == pytest.approx(float(rebuilt.error), 0.05)


@pytest.mark.filterwarnings("ignore:this record cannot tell")  # four channels never can
def test_calibration_finds_gain_dc_and_even_a_noise_that_all_channels_share():
    gain, dc = np.array([1.1, 0.9, 1, 1 / 0.99]), np.array([0.2, -0.1j, 0.1, 0.05])
    column = M7.matrix[:, 3]
    dc -= column * np.vdot(column, dc) / np.vdot(column, column)
    fit = mc.calibrate(mc.sample(BAND, mc.Hardware(M7, gain, dc=dc, noise=0.2), key=KEY), M7)
    board = fit.hardware
    assert board.pattern == M7
    assert (abs(board.gain - gain) < 4 * fit.gain_stderr).all()
    assert (abs(board.dc - dc) < 4 * fit.dc_stderr).all()
    assert (abs(board.noise - 0.2) < np.minimum(4 * fit.noise_stderr, 0.1)).all()
    assert "skew" not in repr(fit)

    sine = np.exp(2j * np.pi * 0.1634 * np.arange(len(BAND))) + 1e-3 * BAND / BAND.std()
    found = mc.calibrate(mc.sample(sine, mc.Hardware(M7, gain)), M7).hardware.gain
    np.testing.assert_allclose(found, gain, 1e-4)
