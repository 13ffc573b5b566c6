"""Standard errors, intervals and false alarms, against the scatter of many records."""

from functools import cache, partial

import jax
import numpy as np
import pytest
from scipy.signal import butter, get_window, lfilter, welch

import mcjax as mc
from mcjax._estimate.diagnostics import leakage

from helpers import reference
from helpers.compiling import in_batches
from helpers.draws import kept_samples
from helpers.scenes import kept, with_density
from helpers.sizes import BATCH, LONG, P13, P51

SIGNALS = {
    "white": mc.White(),
    "coloured": mc.Filtered([1, 0.8, 0.3j]) + mc.Bands([(0.2, 0.206)], 10) + mc.White(0.1),
    "band": mc.White() + mc.Bands.from_segments(np.eye(21)[4]),
}
SOLVERS = {"ls": "ls", "nnls": "nnls", "ml": "ml", "smoothed": mc.ML(smoothing=1)}


# The likelihood's false alarms are as asked only with channels to spare. P13 gives 4% for 5%.
AMPLE = mc.Pattern(21, [3, 6, 7, 12, 14, 15, 19])


@cache
def records(name):
    keys = jax.random.split(jax.random.key(0), 600)
    return np.asarray(jax.lax.map(kept_samples(SIGNALS[name], AMPLE, 600), keys))


def correlograms(name, solver):
    estimate = partial(mc.correlogram, pattern=AMPLE, fs=2.0, solver=solver, uncertainty=True)
    return in_batches(estimate, records(name))


def check_rate(flags, rate):
    """Trials are independent, though the bins of one are not."""
    each = np.asarray(flags).mean(-1)
    assert abs(each.mean() - rate) < 4 * each.std() / np.sqrt(len(each))


@pytest.mark.parametrize("solver", ["ls", "ml"])
@pytest.mark.parametrize("name", ["white", "coloured"])
@pytest.mark.slow
def test_intervals_cover_and_false_alarms_are_as_asked(name, solver):
    result = correlograms(name, solver)
    truth = np.asarray(SIGNALS[name].psd(21))[None] / 2
    low, high = map(np.asarray, result.interval())
    assert 0.93 < np.mean((low <= truth) & (truth <= high)) < 0.97
    for rate in (0.05, 0.01):
        check_rate(result.occupied(rate, floor=truth), rate)


@pytest.mark.parametrize("nperseg", [0, 6])
@pytest.mark.slow
def test_standard_errors_of_a_real_signal_match_the_scatter_in_every_bin(nperseg):
    y = np.random.default_rng(0).normal(size=(trials := 38 * BATCH, 5, 600))
    estimate, options = (mc.welch, {"nperseg": nperseg}) if nperseg else (mc.correlogram, {})
    result = in_batches(lambda y: estimate(y, P13, solver="ls", uncertainty=True, **options), y)
    ratio = np.sqrt((result.stderr**2).mean(0)) / result.psd.std(0)
    assert abs(ratio - 1).max() < 4.5 / np.sqrt(2 * trials)


@pytest.mark.slow
def test_occupancy_finds_a_band_above_the_median():
    flags = np.asarray(correlograms("band", "ls").occupied(0.01))
    assert flags[:, 4].mean() > 0.99
    assert 0.005 < np.delete(flags, 4, axis=1).mean() < 0.015


def test_intervals_must_be_asked_for():
    result = mc.Spectrum(np.zeros(1), np.ones(1), np.array(True))
    with pytest.raises(ValueError, match="uncertainty=True"):
        result.interval()
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(95)


# The standard error over the true error, from the table in docs/validation.md.
RATIOS = {
    mc.correlogram: {"ls": (1, 1), "nnls": (0.81, 1), "ml": (0.94, 1.21), "smoothed": (0.97, 1.51)},
    mc.welch: {"ls": (0.98, 1), "nnls": (0.72, 1), "ml": (0.99, 1.1), "smoothed": (1.21, 1.31)},
}


@cache
def beside_a_band(level, carrier=0):
    """Cut from longer records, so that they leak as real ones do."""
    frequencies = np.fft.fftfreq(2**15)
    density = 1 + level * (abs(frequencies - 0.23) < 0.03)
    density += carrier * (abs(frequencies + 3 / 13) < 0.5 / 13)
    return kept(with_density(density, 0, 400)[:, : 13 * LONG], P13)


def correlograms_of(y, solver):
    """The test of the channels is the same for every solver, and takes most of the time. So "ls"
    runs it, and fails on its warning, and for the others jit leaves it out."""
    if solver == "ls":
        return in_batches(lambda y: mc.correlogram(y, P13, uncertainty=True), y)
    found = in_batches(partial(without_the_test, solver=solver), y)
    assert found.converged.all()
    assert found.resolved.all()
    return found


@partial(jax.jit, static_argnames="solver")
def without_the_test(y, solver):
    found = mc.correlogram(y, P13, solver=SOLVERS[solver], uncertainty=True)
    return found._replace(mismatch=None, matched=None)


@pytest.mark.filterwarnings("ignore:the model does not fit")  # as a few records leak much
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("estimate", [mc.correlogram, mc.welch])
@pytest.mark.slow
def test_errors_beside_a_strong_band_are_calibrated(estimate, solver):
    trials, margin = (40, 2 / 208) if estimate is mc.welch else (400, 0)
    least, most = RATIOS[estimate][solver]
    slack = 4 / np.sqrt(2 * 400)  # of an rms over 400 errors; welch has fewer trials, but more bins
    for level in (1, 1e3, 1e4):
        y = beside_a_band(level)[:trials]
        if estimate is mc.welch:
            found = jax.device_get(mc.welch(y, P13, solver=SOLVERS[solver], uncertainty=True))
        else:
            found = correlograms_of(y, solver)
        empty = np.asarray(abs(found.freqs - 0.23) > 0.03 + margin)
        ratios = np.median(found.stderr, axis=0) / np.sqrt(np.mean((found.psd - 1) ** 2, axis=0))
        assert least * (1 - slack) < np.median(ratios[empty]) < most * (1 + slack)
        for rate in (1e-3, 1e-2):
            each = np.asarray(found.occupied(rate, floor=1))[:, empty].mean(-1)
            assert each.mean() < rate + 4 * np.sqrt(2 * rate / empty.sum() / trials)


@pytest.mark.slow
def test_the_smoothed_likelihood_finds_a_weak_carrier_beside_a_strong_band():
    found = correlograms_of(beside_a_band(1e4, carrier=1), "smoothed")
    assert np.asarray(found.occupied(1e-3, floor=1))[:, 3].mean() > 0.9


def limits_and_truth(x, pattern, nperseg):
    y = kept(x, pattern)
    found = mc.welch(y, pattern, nperseg=nperseg, solver=SOLVERS["smoothed"], uncertainty=True)
    truth = welch(x, nperseg=nperseg * pattern.period, detrend=False, return_onesided=False)[1]
    return *map(np.asarray, found.interval()), np.fft.fftshift(truth)


@pytest.mark.slow
def test_lower_limits_follow_a_high_pass_floor_down_beside_a_strong_tone():
    time = np.arange(10_000)
    tones = np.sin(2 * np.pi * np.outer(time, [0.2255, 0.089, 0.137])) @ [75, 0.4, 0.4]
    for seed in range(4):
        floor = lfilter(*butter(1, 0.35, "high"), reference.noise(seed, len(time)).real)
        low, high, truth = limits_and_truth(floor + tones + 0.4, P51, 4)
        assert np.mean((low <= truth) & (truth <= high)) > 0.9
        assert (low < 2 * truth).all()


@pytest.mark.slow
def test_intervals_hold_inside_a_notch_that_the_prior_fills():
    density = np.where(abs(abs(np.fft.fftfreq(10_000)) - 0.2) < 0.02, 1e-3, 1)
    held = []
    for x in with_density(density, 0, 20).real:
        low, _, truth = limits_and_truth(x, P51, 4)
        held.append(np.mean((low <= truth)[truth < 0.1]))
    assert np.mean(held) > 0.9


def test_leakage_is_that_of_the_window():
    """A flat bin's spectrum, through the window's, and summed over each bin."""
    points, fine = 40, 64
    for kernel, window, skip in (
        (leakage.window_leakage(hann := get_window("hann", points)), hann, 3),
        (leakage.record_leakage(points, 50, float), np.ones(50 * points), 1),
    ):
        each = len(window) // points * fine
        response = abs(np.fft.fft(window, points * each)) ** 2
        width = np.roll(np.arange(points * each) < each, -each // 2)
        source = width if skip == 1 else np.eye(1, points * each)[0]
        seen = np.fft.ifft(np.fft.fft(response) * np.fft.fft(source) * np.fft.fft(width)).real
        shares = seen[::each] / seen[::each].sum()
        assert reference.decibels(kernel[skip:10], shares[skip:10]) < 1
