"""What `welch`, its stream and `spectrogram` choose when they are told nothing."""

import jax
import numpy as np
import pytest
from scipy import signal

import mcjax as mc
from mcjax.exceptions import LeakageWarning, MisfitWarning, MismatchWarning

from helpers.reference import decibels, noise
from helpers.scenes import full_rate, kept, with_density
from helpers.sizes import LONG, P13, P51

X = with_density(1 + 1e4 * (abs(np.fft.fftfreq(13 * LONG) - 0.32) < 0.02), 0)
Y = kept(X, P13)
EVERY = mc.Pattern(5, [3, 0, 1, 4, 2])


def streamed(y, pattern, **options):
    stream = mc.WelchStream(pattern, **options)
    return stream.finish(stream.update(stream.init(), y))


@pytest.mark.parametrize("estimate", [mc.welch, streamed])
def test_the_default_solver_sees_a_floor_beside_a_40_db_band(estimate):
    found = estimate(Y, P13, fs=None)
    assert decibels(found.psd, full_rate(X, 208)) < 3
    np.testing.assert_allclose(found.psd, mc.welch(Y, P13, solver=mc.ML(smoothing=1)).psd, 1e-6)
    np.testing.assert_allclose(found.freqs, np.fft.fftshift(np.fft.fftfreq(208)))


@pytest.mark.parametrize("samples", [80, 900])
def test_with_every_sample_it_is_scipys_and_a_window_sets_nperseg(samples):
    x, window = X[:samples] + 100 * np.exp(1j * np.arange(samples)), signal.windows.hamming(20)
    assert decibels(mc.welch(kept(x, EVERY), EVERY).psd, full_rate(x, 80)) < 1e-6
    theirs = np.fft.fftshift(
        signal.welch(x, window=window, detrend=False, return_onesided=False)[1]
    )
    for estimate in (mc.welch, streamed):
        assert decibels(estimate(kept(x, EVERY), EVERY, window=window).psd, theirs) < 1e-6


@pytest.mark.parametrize(("length", "nperseg"), [(LONG, 16), (96, 16), (80, 8), (30, 4)])
def test_nperseg_is_the_largest_that_leaves_frames_enough(length, nperseg):
    found = jax.eval_shape(lambda y: mc.welch(y, P13, solver="ls"), Y[:, :length])
    assert found.psd.shape == (13 * nperseg,)


@pytest.mark.slow
def test_a_short_sine_keeps_its_floor():
    time = np.arange(51 * 160)
    x = 0.5 + 0.49 * np.sin(2 * np.pi * 0.30017 * time) + 2e-4 * noise(0, len(time)).real
    assert decibels(np.median(mc.welch(kept(x, P51), P51).psd), 4e-8) < 2


@pytest.mark.parametrize(
    "options",
    [
        {"nperseg": 1024},
        {"nperseg": 4096},
        {"window": np.hanning(13 * 1024)},
        {"nperseg": 1024, "noverlap": 1000, "solver": "nnls"},
        {"nperseg": 1024, "solver": "ls", "uncertainty": True},
    ],
)
def test_too_few_frames_are_refused_with_what_nperseg_counts(options):
    with pytest.raises(ValueError, match="nperseg counts the samples of one channel"):
        mc.welch(Y, P13, **options)


@pytest.mark.slow
def test_a_spectrogram_needs_no_length():
    burst = 100 * np.exp(1j * np.arange(len(X))) * (np.arange(len(X)) > len(X) / 2)
    freqs, times, psd = mc.spectrogram(kept(noise(0, len(X)) / 2**0.5 + burst, P13), P13, None)
    assert psd.shape == (208, 11)
    at_tone = np.asarray(psd[abs(freqs - 0.5 / np.pi).argmin()])
    assert (at_tone[times < 0.45 * len(X)] < 4).all()
    assert (at_tone[times > 0.55 * len(X)] > 1e5).all()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_noiseless_tone_draws_no_warning(dtype):
    x = np.sin(0.77 * np.arange(len(X))).astype(dtype)
    assert mc.welch(kept(x, EVERY), EVERY).power() == pytest.approx(0.5, 1e-3)
    assert mc.welch(kept(x, P13), P13).power() == pytest.approx(0.5, 1e-3)


GAINS = np.array([[1.04], [1], [0.96], [1], [1]])
MISMATCHED = Y * GAINS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimate", "solver"),
    [(mc.welch, "smoothed"), (mc.welch, "ls"), (streamed, "smoothed"), (mc.correlogram, "ls")],
)
def test_mismatch_is_noticed_without_asking(estimate, solver):
    with pytest.warns(MismatchWarning, match="calibrate"):
        estimate(MISMATCHED, P13, solver=solver)


@pytest.mark.slow
def test_so_is_that_of_interleaved_converters_and_of_one_record_in_a_batch():
    with pytest.warns(MismatchWarning):
        mc.welch(kept(X, EVERY) * GAINS, EVERY)
    with pytest.warns(MismatchWarning):
        mc.welch(np.stack([Y, MISMATCHED]), P13)


@pytest.mark.slow
def test_a_stream_that_cannot_test_its_channels_reports_the_misfit():
    stream = mc.CorrelogramStream(P13, delay=mc.Sinc(32))
    with pytest.warns(MisfitWarning, match="use welch"):
        stream.finish(stream.update(stream.init(), MISMATCHED))


def sine(pattern, floor):
    time = np.arange(pattern.period * LONG)
    return kept(np.sin(2 * np.pi * 0.1234 * time) + floor * noise(0, len(time)).real, pattern)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", [EVERY, P13], ids=["every", "P13"])
def test_a_clean_sine_does_not_hide_mismatch(pattern):
    with pytest.warns(MismatchWarning, match="calibrate"):
        assert not mc.welch(sine(pattern, 2e-4) * GAINS**0.25, pattern, uncertainty=True).matched
    with pytest.warns(MismatchWarning, match="calibrate"):
        mc.welch(sine(pattern, 2e-4) * GAINS, pattern)


def test_a_floor_under_the_windows_leakage_is_reported():
    with pytest.warns(LeakageWarning, match="blackmanharris"):
        mc.welch(sine(P13, 1e-5), P13)
    assert (
        decibels(np.median(mc.welch(sine(P13, 1e-4), P13, window="blackmanharris").psd), 1e-8) < 3
    )
