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


@pytest.mark.parametrize(("start", "before"), [(1.1, 0), (1.38, 0), (1, 10)])
def test_a_band_that_ends_at_a_boundary_leaves_no_peak_and_takes_none_away(start, before):
    frequencies = 7 * np.fft.fftfreq(len(TIME))
    levels = np.array([1, 1 + before, 1e3, 1])[np.digitize(frequencies, [0.5, start, 1.497])]
    assert abs(errors(with_density(levels, 0), M7)).max() < 3


def tones_at_both_edges(lower, upper):
    """Of powers 1 and 10, so many bins inside one segment."""
    places = np.array([[0.5 + lower / 16], [1.5 - upper / 16]])
    return noise(0, len(TIME)) + [1, 10**0.5] @ np.exp(2j * np.pi * places / 7 * TIME)


@pytest.mark.parametrize("bins", [(0.7, 0.6), (1.1, 1), (1.5, 1.4)])
def test_a_tone_stays_though_a_stronger_one_is_at_the_other_edge(bins):
    found = mc.welch(mc.sample(tones_at_both_edges(*bins), M7), M7)
    assert float(found.power(0.25 / 7, 0.75 / 7)) - 0.5 / 7 == pytest.approx(1, 0.15)


def test_intervals_allow_for_one_that_is_too_near_to_tell():
    x = tones_at_both_edges(0.3, 0.4)
    _, high = mc.welch(mc.sample(x, M7), M7, uncertainty=True).interval()
    assert (high > full_rate(x, 112))[64:66].all()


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


def test_a_real_circuits_noise_is_found_though_its_floor_could_take_it_up():
    mixer = mc.Mixer.from_chips(np.random.default_rng(0).choice([-1, 1], (5, 13)))
    scene = mc.White(real=True) + mc.Bands([(0.28, 0.34), (0.1, 0.13)], 100, real=True)
    board = mc.Hardware(mixer, noise=[0, 0.3, 0, 0.1, 0.5])
    fit = mc.calibrate(mc.sample(scene.draw(KEY, 13 * 64_000), board, key=KEY), mixer)
    np.testing.assert_allclose(fit.hardware.noise, board.noise, atol=0.03)


def test_bits_are_refused_where_a_real_signal_gives_complex_samples():
    board = mc.Hardware(COMPLEX_M7, bits=6, full_scale=2)
    for call in (
        lambda: mc.sample(BAND.real, board),
        lambda: mc.simulate(KEY, mc.White(real=True), board, 10, 10),
        lambda: mc.simulate(KEY, lambda key: jax.random.normal(key, (70,)), board, 10, 10),
    ):
        with pytest.raises(ValueError, match="give the rounding as noise"):
            call()


def test_rows_of_very_different_sizes_are_named():
    mixer = mc.Mixer(M7.matrix * [[1], [1], [1000], [1]])
    with pytest.raises(ValueError, match="rows differ"):
        mc.correlogram(mc.sample(BAND, mixer), mixer)
