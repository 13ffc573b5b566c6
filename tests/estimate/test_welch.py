"""Welch's estimate, against SciPy's."""

import numpy as np
import pytest
from scipy import signal

import mcjax as mc

from helpers import reference
from helpers.reference import relative
from helpers.sizes import P13


@pytest.mark.parametrize(
    ("period", "nperseg", "options", "real"),
    [
        (5, 16, {}, False),
        (6, 5, {"window": ("kaiser", 6.0), "noverlap": 4, "scaling": "spectrum"}, True),
        (4, 1, {"window": "hamming", "solver": "nnls"}, False),
        (3, 3, {"window": np.arange(1.0, 10), "noverlap": 0, "solver": "ml"}, False),
    ],
)
def test_with_all_channels_it_is_scipys(period, nperseg, options, real):
    x = reference.noise(0, 2, 2500 * period)
    x, pattern = x.real if real else x, mc.Pattern(period, np.roll(np.arange(period), 2))
    freqs, psd = mc.welch(mc.sample(x, pattern), pattern, 3.0, nperseg, **options)
    theirs = {name: options[name] for name in ("window", "scaling") if name in options}
    overlap = options.get("noverlap", nperseg // 2) * period
    expected = signal.welch(
        x,
        3.0,
        nperseg=nperseg * period,
        noverlap=overlap,
        detrend=False,
        return_onesided=False,
        **theirs,
    )
    assert relative(freqs, np.fft.fftshift(expected[0])) < 1e-12
    assert relative(psd, np.fft.fftshift(expected[1], axes=-1)) < 1e-9


def test_two_tones_in_one_segment_are_resolved_from_a_few_channels():
    bins = np.array([45, 50])
    x = np.exp(2j * np.pi * bins[:, None] / 208 * np.arange(13_000)).T @ [1, 2]
    freqs, power = mc.welch(mc.sample(x, P13), P13, 208, scaling="spectrum")
    np.testing.assert_allclose(power[np.searchsorted(freqs, bins)], [1, 4], 1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nperseg": 64}, "too short"),
        ({"nperseg": 2}, "unevenly"),
        ({"window": np.ones(16)}, "whole periods of 13"),
        ({"window": np.ones(13), "nperseg": 16}, "208 points"),
        ({"noverlap": 16}, "at most 15"),
        ({"scaling": "power"}, "scaling"),
        ({"detrend": "quadratic"}, "detrend must be"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        mc.welch(np.ones((5, 50)), P13, **options)


@pytest.mark.parametrize("detrend", ["constant", "linear"])
@pytest.mark.parametrize(("period", "nperseg", "real"), [(5, 7, True), (6, 4, True), (5, 4, False)])
def test_with_all_channels_trends_and_sides_are_scipys(period, nperseg, real, detrend):
    x = reference.noise(0, 2, 90 * period).cumsum(-1) + 300 + np.arange(90 * period)
    x, pattern = x.real if real else x, mc.Pattern(period, np.roll(np.arange(period), 2))
    options = {"window": ("kaiser", 6.0), "detrend": detrend, "return_onesided": real}
    found = mc.welch(mc.sample(x, pattern), pattern, 3.0, nperseg, **options)
    sizes = {"nperseg": nperseg * period, "noverlap": nperseg // 2 * period}
    freqs, psd = signal.welch(x, 3.0, **sizes, **options)
    np.testing.assert_allclose(found.freqs, np.sort(freqs), atol=1e-12)
    np.testing.assert_allclose(found.psd, psd[:, np.argsort(freqs)], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("detrend", "slope"), [("constant", 0), ("linear", 0.01)])
def test_with_few_channels_the_trend_goes_and_leaves_no_ghost(detrend, slope):
    time = np.arange(13 * 1000)
    x = reference.noise(0, len(time)) + 100 * np.exp(2j * np.pi * 3 / 13 * time)  # aliases to zero
    board = mc.Hardware(P13, gain=[1, 2, 1, 0.5, 1j], dc=[3, 0, -1, 0, 2])
    trended = mc.sample(x + 500 - 300j + slope * time, board)
    found = mc.welch(trended, board, solver=mc.ML(smoothing=1), detrend=detrend)
    expected = mc.welch(mc.sample(x, board), board, solver=mc.ML(smoothing=1)).psd
    assert reference.decibels(found.psd, expected) < 0.5


def test_one_side_keeps_the_power_and_the_error_bars():
    y, options = reference.noise(0, 5, 400), {"nperseg": 8, "uncertainty": True}
    stream = mc.WelchStream(P13, return_onesided=True, **options)
    both, one = (
        mc.welch(y.real, P13, **options),
        stream.finish(stream.update(stream.init(), y.real)),
    )
    assert float(one.psd.sum()) == pytest.approx(float(both.psd.sum()))
    np.testing.assert_allclose(one.interval()[1][1:-1], 2 * both.interval()[1][53:])
    with pytest.warns(RuntimeWarning, match="complex.*two-sided"):
        assert len(stream.finish(stream.update(stream.init(), y)).psd) == 104
