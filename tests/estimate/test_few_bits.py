"""`dequantize=True`, and the warnings for samples that hold few levels."""

import re
from functools import cache, partial

import jax
import numpy as np
import pytest
from scipy import integrate, signal
from scipy.stats import norm

import mcjax as mc
from mcjax._estimate.dequantize import correlation_curves
from mcjax.exceptions import ClippingWarning, QuantizationWarning

from helpers.reference import noise
from helpers.scenes import full_rate, kept, with_density
from helpers.sizes import P13, P51

KEY, LENGTH, BEST = jax.random.key(0), 40_000, {1: 1.596, 2: 1.991, 3: 2.344, 4: 2.682}
TIME = np.arange(13 * LENGTH)
undone = partial(mc.welch, nperseg=4, solver="ls", dequantize=True)


@cache
def scene(samples=13 * LENGTH, top=100):
    frequencies = np.fft.fftfreq(samples)
    bands = zip((-0.275, 0.115, 0.32), (0.035, 0.015, 0.02), (30, top, 5), strict=True)
    return with_density(1 + sum(level * (abs(frequencies - f) < w) for f, w, level in bands), 0)


def cut(x, bits, full_scale=None):
    """A mid-rise quantiser, by default at its best full scale."""
    step = (full_scale or BEST[bits] * x.real.std()) / (half := 2 ** (bits - 1))
    parts = [(np.floor(p / step).clip(-half, half - 1) + 0.5) * step for p in (x.real, x.imag)]
    return parts[0] + 1j * parts[1] if np.iscomplexobj(x) else parts[0]


def errors(psd, truth):
    return abs(10 * np.log10(np.maximum(psd, 1e-9 * truth) / truth))


def output_correlation(correlation, thresholds):
    """E q(u) q(v) for unit Gaussians, by integrating E[q(v) | u] over each step of q(u)."""
    levels = np.arange(len(thresholds) + 1) - len(thresholds) / 2
    edges, spread = [-9, *thresholds, 9], np.sqrt(1 - correlation**2) + 1e-12

    def given(u):
        return norm.pdf(u) * (levels[0] + norm.cdf((correlation * u - thresholds) / spread).sum())

    return levels @ [integrate.quad(given, *edges[i : i + 2])[0] for i in range(len(levels))]


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_the_correlation_curve_is_that_of_numerical_integration(bits):
    thresholds = (np.arange(1, 2**bits) / 2 ** (bits - 1) - 1) * 1.2 * BEST[bits]
    padded = np.pad(thresholds, (0, 16 - len(thresholds)), constant_values=np.nan)
    curves, original = correlation_curves(padded, np.ones(1))
    quantised, original = np.array([curves[0, 0], original])[:, [20, 200, 480]]
    expected = [output_correlation(each, thresholds) for each in (*original, 1)]
    np.testing.assert_allclose(quantised, np.divide(expected[:-1], expected[-1]), 2e-5)


@pytest.mark.slow
def test_one_bit_at_the_full_rate_follows_the_arcsine_law():
    y, window = cut(scene(top=3e4), 1), signal.get_window("hann", 64)
    frames = np.lib.stride_tricks.sliding_window_view(y, 64)[::32] * window
    lags = np.fft.ifft((abs(np.fft.fft(frames, 128)) ** 2).mean(0))
    overlaps = np.fft.ifft(abs(np.fft.fft(window, 128)) ** 2).real
    angles = np.pi / 2 * lags / lags[0] * overlaps[0] / np.maximum(overlaps, 1e-12)
    corrected = (np.sin(angles.real) + 1j * np.sin(angles.imag)) * overlaps / overlaps[0]
    expected = np.fft.fftshift(np.fft.fft(corrected).real[::2]) * np.mean(abs(y) ** 2)
    found = undone(y[None], mc.Pattern(1, [0]), nperseg=64).psd
    # One bit buries this floor in scatter, so some bins are negative and have no level in dB.
    np.testing.assert_allclose(found, expected, 1e-4, 1e-5 * expected.max())


@pytest.mark.slow
@pytest.mark.parametrize("bits", [1, 2])
def test_a_20_db_scene_comes_back_inside_its_intervals(bits):
    truth, y = full_rate(x := scene(51 * 100_000), 408), cut(kept(x, P51), bits)
    truth *= np.mean(abs(y) ** 2) / np.mean(abs(x) ** 2) if bits == 1 else 1
    found = undone(y, P51, nperseg=8, uncertainty=True)
    low, high = found.interval()
    assert np.mean(errors(found.psd, truth) < 3) >= 0.95
    assert 0.9 <= np.mean((low <= truth) & (truth <= high)) < 0.99
    assert found.matched
    assert 0.7 < found.misfit < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("bits", [1, 2, 3, 4])
@pytest.mark.parametrize("overload", [0.7, 1.5])
def test_the_floor_and_the_power_come_back_whatever_the_full_scale(bits, overload):
    x = scene()
    y = kept(cut(x, bits, BEST[bits] * x.real.std() / overload), P13)
    power = np.mean(abs(y if bits == 1 else x) ** 2)
    truth, found = full_rate(x, 52) * power / np.mean(abs(x) ** 2), undone(y, P13).psd
    floor = truth < 1.2 * truth.min()
    assert found.mean() == pytest.approx(power, rel=0.01)
    assert found[floor].mean() == pytest.approx(truth[floor].mean(), rel=0.08)
    assert errors(found, truth).max() < 3


def test_a_quantiser_with_a_level_at_zero_is_undone_too():
    x = scene() / 2
    y = x.real.round().clip(-2, 2) + 1j * x.imag.round().clip(-2, 2)
    assert errors(undone(kept(y, P13), P13).psd, full_rate(x, 52)).max() < 1.5


def test_unknown_gains_cancel_unless_they_are_far_apart():
    y, errors_of_gain = kept(scene(), P13), np.array([[1], [0], [-1], [0.5], [-0.5]])
    found = undone(cut(y * 1.1**errors_of_gain, 2), P13).psd
    assert errors(found, full_rate(scene(), 52)).max() < 1.5
    with pytest.warns(QuantizationWarning, match="fill their quantisers alike"):
        undone(cut(y * 1.6**errors_of_gain, 2), P13)


def test_scale_rate_and_blocks_change_nothing():
    whole = undone(y := kept(cut(scene(), 2), P13), P13).psd
    np.testing.assert_allclose(undone(y * 1e-9, P13, fs=1e6).psd, whole * 1e-24, 1e-6)
    stream = mc.WelchStream(P13, nperseg=4, solver="ls", dequantize=True)
    state = stream.init()
    for block in np.split(y, 2, -1):
        state = stream.update(state, block)
    np.testing.assert_allclose(stream.finish(state).psd, whole, 1e-6)


@pytest.mark.slow
def test_each_column_of_a_spectrogram_has_its_own_quantiser():
    pieces = [kept(cut(scene(), 1), P13), 5 * kept(cut(scene(), 3), P13)]
    with pytest.warns(QuantizationWarning, match="only signs, so its scale is lost"):
        found = mc.spectrogram(np.hstack(pieces), P13, length=LENGTH, **undone.keywords)
    np.testing.assert_allclose(found.psd.T, [undone(y, P13).psd for y in pieces], 1e-6)


@pytest.mark.slow
@pytest.mark.card
def test_a_real_signal_through_a_flawed_board_in_single_precision(float32):
    x = scene().real.astype(np.float32)
    flaws = {"gain": [1.2, 1, 0.85, 1, 1], "skew": [0, 0.1, 0, -0.1, 0], "noise": 0.5}
    board = mc.Hardware(P13, **flaws, bits=2, full_scale=2 * x.std())
    found = undone(mc.sample(x, board, key=KEY), board, return_onesided=True, uncertainty=True)
    truth = signal.welch(x, nperseg=52, detrend=False)[1]
    assert found.psd.dtype == np.float32
    assert (abs(found.psd - truth) < 4.5 * found.stderr).all()
    assert errors(found.psd, truth).mean() < 0.5


@pytest.mark.slow
def test_the_derivative_in_a_boards_full_scale_is_that_of_the_expected_result():
    def power(full_scale):
        board = mc.Hardware(P13, bits=2, full_scale=full_scale)
        return undone(mc.sample(scene(), board), board).psd.mean()

    value, slope = jax.jit(jax.value_and_grad(power))(2.0)
    assert value == pytest.approx(np.mean(abs(scene()) ** 2), rel=0.01)
    assert abs(slope * 2 / value) < 0.1  # without the correction this is about 1.2


NOT_GAUSSIAN = {
    "tone": lambda: 3 * np.exp(2j * np.pi * 0.1234 * TIME),
    "carrier": lambda: 4 * np.exp(0.8j * TIME) * np.sign(noise(1, len(TIME) // 20).real).repeat(20),
    "bursts": lambda: scene(top=1000) * (TIME % 50_000 < 5_000),
}


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("name", NOT_GAUSSIAN)
def test_a_strong_tone_carrier_or_burst_draws_a_warning(name, bits):
    x = noise(0, len(TIME)) / 2**0.5 + NOT_GAUSSIAN[name]()
    with pytest.warns(QuantizationWarning, match="not Gaussian"):
        found = undone(kept(cut(x, bits), P13), P13).psd
    truth = full_rate(x, 52)
    assert errors(found / found.mean(), truth / truth.mean()).max() > 2


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.filterwarnings("ignore:the quantiser's input is not Gaussian")
def test_a_sine_that_fills_a_board_is_not_taken_for_clipped_noise(real):
    x = 0.85 * np.exp(0.77j * TIME) + 0.05 * noise(0, len(TIME))
    x = x.real if real else x
    found = mc.welch(kept(cut(x, 4, 1.0), P13), mc.Hardware(P13, bits=4)).psd
    assert found.mean() == pytest.approx(np.mean(abs(x) ** 2), rel=0.01)
    assert errors(found, full_rate(x, 208)).max() < 2


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "size"), [(3, 0.001), (3, 0.2), (1, 0.001), (1, 0.2)])
@pytest.mark.filterwarnings("ignore:the quantiser's input is not Gaussian")
def test_a_known_dc_goes_and_a_tone_that_aliases_to_zero_stays(bits, size):
    x = noise(0, len(TIME)) / 2**0.5 + 0.2 * np.exp(2j * np.pi * 3 / 13 * TIME)
    board = mc.Hardware(P13, dc=size * np.array([1, -0.5j, 0.3, 1, -1]), bits=bits, full_scale=1.7)
    y = cut(kept(x, P13) + board.dc[:, None], bits, 1.7)
    found, truth = undone(y, board).psd, full_rate(x, 52)
    assert errors(found / found.mean(), truth / truth.mean()).max() < 0.6


def test_a_weak_tone_is_right_and_draws_none():
    x = noise(0, len(TIME)) / 2**0.5 + 0.1 * NOT_GAUSSIAN["tone"]()
    assert errors(undone(kept(cut(x, 2), P13), P13).psd, full_rate(x, 52)).max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.filterwarnings("ignore:the quantiser's input is not Gaussian")  # its power varies
def test_a_recording_of_lte_comes_closer_to_its_own_spectrum(recordings, bits):
    x = mc.io.read(recordings / "lte.cs8")[0].astype(complex)
    x = (x - x.mean())[: 13 * LENGTH]
    truth, y = full_rate(x, 52), kept(cut(x, bits), P13)
    with pytest.warns(QuantizationWarning, match="dequantize=True"):
        plain = mc.welch(y, P13, nperseg=4, solver="ls").psd
    shapes = [errors(psd / psd.mean(), truth / truth.mean()) for psd in (undone(y, P13).psd, plain)]
    assert np.mean(shapes[0] ** 2) < np.mean(shapes[1] ** 2) / 2


def test_samples_on_few_levels_draw_a_warning_that_names_the_cure():
    stream = mc.WelchStream(P13, nperseg=4)
    for bits, call in (
        (1, partial(mc.welch, pattern=P13, nperseg=4)),
        (2, partial(stream.update, stream.init())),
        (4, partial(mc.correlogram, pattern=P13)),
    ):
        with pytest.warns(QuantizationWarning, match=f"only {2**bits} levels.*dequantize=True"):
            call(kept(cut(scene(), bits), P13))


@pytest.mark.parametrize(
    ("bits", "used", "best"), [(2, 1, 1.991), (2, 5, 1.991), (6, 1, 3.33), (12, 3, 5.01)]
)
def test_the_advice_gives_the_best_full_scale(bits, used, best):
    board = mc.Hardware(P13, bits=bits, full_scale=used * (deviation := scene().real.std()))
    stream = mc.WelchStream(board, nperseg=4, dequantize=False)
    with pytest.warns((QuantizationWarning, ClippingWarning)) as caught:
        stream.update(stream.init(), kept(cut(scene(), bits, used * deviation), P13))
    advised = float(re.search(r"full_scale is about ([\d.]+)", str(caught[0].message))[1])
    assert advised == pytest.approx(best * deviation, rel=0.05)


def test_what_cannot_be_undone_is_refused():
    codes = cut(scene(), 3, 4.0) - 0.5 - 0.5j  # two's complement, from -4 to 3
    dropped = [np.where(TIME == 1, 0, cut(scene(), bits)) for bits in (1, 2)]
    for y in (scene(), cut(scene(), 2) + 0.3, cut(scene(), 6, 8.0), codes, *dropped):
        with pytest.raises(ValueError, match="evenly spaced levels"):
            undone(kept(y, P13), P13)
    y = kept(cut(scene(), 2), P13)
    with pytest.raises(ValueError, match="samples must be finite"):
        undone(y * np.nan, P13)
    with pytest.raises(ValueError, match="detrend would move"):
        undone(y, P13, detrend="constant")
    with pytest.raises(ValueError, match="same bits in every channel, up to 8"):
        undone(y, mc.Hardware(P13, bits=12))
