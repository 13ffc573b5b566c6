import jax
import numpy as np
import pytest

import mcjax as mc

PATTERN = mc.Pattern(21, [3, 6, 7, 12, 14, 15, 19])
pytestmark = pytest.mark.usefixtures("optimized")
COLOURED = mc.Filtered([1, 0.8, 0.3j]) + mc.Bands([(0.2, 0.206)], 10) + mc.White(0.1)


def records(signal, trials):
    return jax.lax.map(signal.sampler(PATTERN, 600), jax.random.split(jax.random.key(0), trials))


def check_rate(flags, rate):
    """Trials are independent, though the bins of one are not."""
    each = np.mean(flags, axis=-1)
    assert abs(each.mean() - rate) < 4 * each.std() / np.sqrt(len(each))


@pytest.mark.parametrize("solver", ["ls", "ml"])
@pytest.mark.parametrize("signal", [mc.White(), COLOURED], ids=["white", "coloured"])
def test_intervals_cover_and_false_alarms_are_as_asked(signal, solver):
    result = mc.correlogram(records(signal, 600), PATTERN, 2.0, solver=solver, uncertainty=True)
    truth, (low, high) = signal.psd(21)[None] / 2, result.interval()
    assert 0.93 < np.mean((low <= truth) & (truth <= high)) < 0.97
    for rate in (0.05, 0.01):
        check_rate(result.occupied(rate, floor=truth), rate)


@pytest.mark.parametrize("nperseg", [0, 6])
def test_standard_errors_of_a_real_signal_match_the_scatter_in_every_bin(nperseg):
    y, trials = records(mc.White(real=True), 1500), 1500
    estimate, options = (mc.welch, {"nperseg": nperseg}) if nperseg else (mc.correlogram, {})
    result = estimate(y, PATTERN, uncertainty=True, **options)
    ratio = np.sqrt((result.stderr**2).mean(0)) / result.psd.std(0)
    assert abs(ratio - 1).max() < 4.5 / np.sqrt(2 * trials)


def test_occupancy_finds_a_band_above_the_median():
    signal = mc.White() + mc.Bands.from_segments(np.eye(21)[4])
    result = mc.correlogram(records(signal, 600), PATTERN, 2.0, uncertainty=True)
    flags = np.asarray(result.occupied(0.01))
    assert flags[:, 4].mean() > 0.99
    assert 0.005 < np.delete(flags, 4, axis=1).mean() < 0.015


def test_intervals_must_be_asked_for():
    result = mc.Spectrum(np.zeros(1), np.ones(1), np.array(True))
    with pytest.raises(ValueError, match="uncertainty=True"):
        result.interval()
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(95)
