"""Blind calibration, and the test that says when it is needed."""

import warnings

import jax
import numpy as np
import pytest
from scipy import signal as scipy_signal

import mcjax as mc
from mcjax.exceptions import CalibrationWarning, McjaxWarning, MismatchWarning

from helpers import reference
from helpers.scenes import keyed_carrier, with_density
from helpers.sizes import P13, P51

PATTERN, LENGTH = P51, 10_000
BANDS = {(-0.41, -0.37): 1e4, (-0.2, -0.18): 10, (0.1, 0.13): 1e3, (0.3, 0.34): 5}
SOLVER = mc.ML(smoothing=1)


def record(seed, bands=BANDS, real=False, length=LENGTH):
    f, density = np.fft.fftfreq(51 * length), np.ones(51 * length)
    for (low, high), level in bands.items():
        density[(low <= f) & (f < high)] += level
    x = with_density(density, seed)
    return np.sqrt(2) * x.real if real else x


def board(seed, gain=0.03, skew=0.05, dc=1.0, phase=0.0):
    errors = np.random.default_rng(seed).normal(size=(4, 12))
    level, late, offset, angle = errors - errors.mean(-1, keepdims=True)
    turn = np.exp(1j * phase * angle) if phase else 1
    return mc.Hardware(PATTERN, np.exp(gain * level) * turn, skew * late, dc * offset)


def rms(values):
    return np.sqrt(np.mean(np.abs(np.asarray(values)) ** 2))


def spectrum(y, sampler):
    return mc.welch(y, sampler, nperseg=8, solver=SOLVER, uncertainty=True)


def errors_in_db(x, y, sampler):
    full = scipy_signal.welch(x, nperseg=408, detrend=False, return_onesided=False)[1]
    return 10 * np.log10(np.asarray(spectrum(y, sampler).psd) / np.fft.fftshift(full))


def deviations(fit, actual):
    fit = jax.device_get(fit)
    found = fit.hardware
    return np.array([
        (abs(found.gain) - abs(actual.gain)) / fit.gain_stderr,
        (found.skew - actual.skew) / fit.skew_stderr,
        abs(found.dc - actual.dc) / fit.dc_stderr,
    ])  # fmt: skip


@pytest.mark.slow
def test_calibration_restores_the_spectrum_that_mismatch_ruins():
    x, actual = record(0), board(0)
    y = mc.sample(x, actual)
    with pytest.warns(MismatchWarning, match=r"mismatched.*calibrate\(y, pattern\)"):
        assert np.mean(abs(errors_in_db(x, y, PATTERN)) < 3) < 0.3
    fit = mc.calibrate(y, PATTERN)
    assert np.mean(abs(errors_in_db(x, y, fit.hardware)) < 3) >= 0.98
    assert max(rms(fit.hardware.gain - actual.gain), rms(fit.hardware.skew - actual.skew)) < 1e-3
    assert "skew 0.048 ± 0.0002" in repr(fit)


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.slow
def test_intervals_cover(real):
    boards = [board(seed) for seed in range(12)]
    fits = [mc.calibrate(mc.sample(record(i, real=real), b), PATTERN) for i, b in enumerate(boards)]
    found = np.array(list(map(deviations, fits, boards)))
    # 132 free errors of each kind give their rms to 6%.
    np.testing.assert_allclose(np.sqrt((found**2).mean((0, 2))), 1, atol=4 * 0.062)
    assert rms(found[:, :2]) < 1.05  # those of gain and skew err on the wide side
    assert not any(np.iscomplexobj(fit.hardware.gain) for fit in fits)
    assert np.iscomplexobj(fits[0].hardware.dc) != real


@pytest.mark.slow
def test_complex_gains_and_large_errors_are_pulled_in():
    actual = board(1, gain=0.3, skew=0.2, dc=100, phase=0.1)
    fit = mc.calibrate(mc.sample(record(1), actual), PATTERN)
    assert abs(deviations(fit, actual)).max() < 4
    assert abs(np.angle(fit.hardware.gain / actual.gain) / fit.phase_stderr).max() < 4
    assert fit.phase_stderr.max() < 0.003


@pytest.mark.slow
def test_a_false_minimum_is_reported_and_a_rough_start_cures_it():
    actual = board(2, skew=1.5)
    y = mc.sample(record(2), actual)
    with pytest.warns(CalibrationWarning, match="stays nominal.*rough guess"):
        assert mc.calibrate(y, PATTERN).hardware == mc.Hardware(PATTERN)
    rough = np.round(actual.skew * 4) / 4
    fit = mc.calibrate(y, mc.Hardware(PATTERN, skew=rough - rough.mean()))
    assert rms(fit.hardware.skew - actual.skew) < 1e-3


@pytest.mark.slow
def test_what_the_data_cannot_determine_stays_nominal():
    actual = board(3, phase=0.05)
    fit = mc.calibrate(mc.sample(record(3, {}), actual), PATTERN)
    assert fit.determined["gain"].all()
    assert not fit.determined["phase"].any()
    assert not np.angle(fit.hardware.gain).any()
    assert abs(deviations(fit, actual)[0]).max() < 4
    near_dc = mc.calibrate(
        mc.sample(record(3, {(-0.002, 0.002): 1e4}, length=150), actual), PATTERN
    )
    unknown = ~near_dc.determined["skew"]
    assert unknown.any()
    assert not near_dc.hardware.skew[unknown].any()
    assert near_dc.skew_stderr.min() > 0.05


@pytest.mark.parametrize("bands", [BANDS, {}], ids=["scene", "white"])
def test_calibrating_matched_data_costs_nothing(bands):
    x = record(4, bands) + 3  # a dc that all channels share is the signal's
    y = mc.sample(x, PATTERN)
    found = mc.calibrate(y, PATTERN).hardware
    assert found == mc.Hardware(PATTERN)
    y = mc.sample(x, board(4))
    assert abs(mc.calibrate(y, PATTERN).hardware.dc.mean()) < 1e-9


@pytest.mark.slow
def test_several_records_and_a_stream_give_one_board():
    actual = board(5)
    y = mc.sample(record(5), actual)
    whole, stream = mc.calibrate(y, PATTERN), mc.CalibrationStream(PATTERN)
    state = stream.init()
    for block in np.split(y, 4, axis=-1):
        state = stream.update(state, block)
    streamed = stream.finish(state)
    assert abs(deviations(streamed, whole.hardware)).max() < 1e-3
    other = mc.sample(record(6, {(0.42, 0.45): 1e4}, length=LENGTH // 4), actual)
    both = mc.calibrate([y, other], PATTERN)
    assert abs(deviations(both, actual)).max() < 4
    assert (both.skew_stderr < whole.skew_stderr).all()


@pytest.mark.slow
@pytest.mark.card
def test_it_works_traced_and_in_float32(float32):
    actual = board(7, dc=1000)
    y = mc.sample(record(7), actual)
    for fit in (mc.calibrate(y, PATTERN), jax.jit(mc.calibrate)(y, PATTERN)):
        assert fit.converged
        assert (
            max(rms(fit.hardware.gain - actual.gain), rms(fit.hardware.skew - actual.skew)) < 1e-3
        )


@pytest.mark.slow
def test_a_lone_tone_cannot_tell_skew_from_phase():
    actual, tone = board(0), 300 * np.exp(2j * np.pi * 162_501 / 510_000 * np.arange(510_000))
    fit = mc.calibrate(mc.sample(record(0, {}) + tone, actual), PATTERN)
    assert not fit.determined["phase"].any()
    assert rms(fit.hardware.skew - actual.skew) < 1e-3 < 0.05 < fit.skew_stderr.min()
    actual = board(0, phase=0.05)  # near zero it is the skew that cannot be seen
    fit = mc.calibrate(mc.sample(record(0, {(0.002, 0.003): 1e7}), actual), PATTERN)
    assert not fit.determined["skew"].any()
    assert rms(np.angle(fit.hardware.gain / actual.gain)) < 2e-3


def test_a_tone_that_passes_for_dc_is_named_and_kept():
    x = record(8) + 5 * np.exp(2j * np.pi * 10 / 51 * np.arange(51 * LENGTH))
    with pytest.warns(CalibrationWarning, match="a tone at 0.1961 fs.*is kept"):
        assert mc.calibrate(mc.sample(x, PATTERN), PATTERN).hardware == mc.Hardware(PATTERN)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("amplitude", "frequency"),
    [(0.055, 4 / 51), (50, 4 / 51), (3, 1 / 3 + 2e-7), (50, 1 / 3 + 1e-6)],
)
def test_a_real_tone_is_neither_dc_nor_a_mismatch(amplitude, frequency):
    tone = amplitude * np.cos(2 * np.pi * frequency * np.arange(51 * LENGTH) + 0.3)
    y = mc.sample(record(8, {}, real=True) + tone, PATTERN)
    with warnings.catch_warnings(action="ignore", category=McjaxWarning):
        assert spectrum(y, PATTERN).matched
    with pytest.warns(CalibrationWarning, match=f"a tone at {frequency:.4g} fs.*is kept"):
        assert mc.calibrate(y, PATTERN).hardware == mc.Hardware(PATTERN)


@pytest.mark.slow
def test_a_tone_among_the_boards_own_dc_is_not_removed_in_silence():
    x = record(8, {}, real=True) + 4 * np.cos(2 * np.pi * 4 / 51 * np.arange(51 * LENGTH))
    with pytest.warns(CalibrationWarning, match="a tone at 0.07843 fs"):
        mc.calibrate(mc.sample(x, board(0, 0, 0)), PATTERN)


@pytest.mark.slow
def test_unequal_noise_is_not_taken_for_gain():
    noise, keys = np.array([0, 1, 0.2, 0.5, 0]), jax.random.split(jax.random.key(0))
    x = (mc.White() + mc.Bands([(0.2, 0.26)], 10**1.5)).draw(keys[0], 13 * 40_000)
    y = mc.sample(x, mc.Hardware(P13, noise=noise), key=keys[1])
    fit = mc.calibrate(y, P13)
    assert abs(fit.hardware.gain - 1).max() < 0.005
    assert (abs(fit.hardware.noise - noise) < 4 * fit.noise_stderr).all()
    assert fit.noise_stderr.max() < 0.1
    assert not mc.calibrate(y, P13, noise=False).hardware.noise.any()


@pytest.mark.slow
def test_a_band_at_the_edge_gives_skews_as_well_as_any():
    boards = [board(seed, dc=0) for seed in range(6)]
    records = (record(seed, {(0.46, 0.5): 1e3, (-0.2, -0.17): 1e3}) for seed in range(6))
    fits = [mc.calibrate(mc.sample(*pair), PATTERN) for pair in zip(records, boards, strict=True)]
    assert rms(np.array(list(map(deviations, fits, boards)))[:, 1]) < 1 + 4 / np.sqrt(2 * 66)


@pytest.mark.slow
@pytest.mark.parametrize("band", [(0.47, 0.5), (-0.5, -0.47)])
def test_a_lone_band_at_the_edge_gives_skews_and_not_phases(band):
    frequencies, skew = np.fft.fftfreq(13 * 2000), np.array([0.04, -0.05, 0, 0.03, -0.02])
    x = with_density(1 + 1e3 * (band[0] <= frequencies) * (frequencies < band[1]), 1)
    found = mc.calibrate(mc.sample(x, mc.Hardware(P13, skew=skew)), P13).hardware
    assert abs(found.skew - skew).max() < 0.005
    assert not np.iscomplexobj(found.gain)


@pytest.mark.slow
def test_a_real_tone_beside_a_band_that_aliases_to_dc_is_kept_or_named():
    time, frequencies = np.arange(13 * 2000), np.fft.fftfreq(13 * 2000)
    x = 2**0.5 * with_density(1 + 1e3 * (abs(abs(frequencies) - 0.32) < 0.02), 2).real
    strong, weak = (mc.sample(x + a * np.cos(6 * np.pi / 13 * time + 0.7), P13) for a in (100, 3))
    with pytest.warns(CalibrationWarning, match="a tone at 0.2308 fs.*is kept"):
        assert not mc.calibrate(strong, P13).hardware.dc.any()
    with pytest.warns(MismatchWarning, match="unless the signal has a tone at"):
        mc.welch(weak, P13, nperseg=8, uncertainty=True)


def test_the_repr_leaves_out_a_designs_own_delays():
    design = mc.Hardware(PATTERN, skew=0.3 * (-1) ** np.arange(12))
    assert "skew 0 ±" in repr(mc.calibrate(mc.sample(record(4), design), design))


@pytest.mark.slow
@pytest.mark.parametrize("width", [700, 699, 153, 30])
def test_a_keyed_carrier_does_not_spoil_a_perfect_board(width):
    y = mc.sample(keyed_carrier(width, 51 * LENGTH, width), PATTERN)
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        assert mc.calibrate(y, PATTERN).hardware == mc.Hardware(PATTERN)


@pytest.mark.slow
def test_a_keyed_carrier_gives_a_real_boards_gains_and_no_noise():
    actual = board(0, dc=0)
    fit = mc.calibrate(mc.sample(keyed_carrier(0, 51 * LENGTH, 700), actual), PATTERN)
    assert rms(fit.hardware.gain - actual.gain) < 0.005
    assert not fit.hardware.noise.any()


@pytest.mark.slow
def test_faults_are_named():
    y = np.array(mc.sample(record(8), board(8)))
    for a, b in ((1, 2), (0, 7)):
        swapped = y.copy()
        swapped[[a, b]] = y[[b, a]]
        with pytest.raises(ValueError, match=f"channels {a} and {b} look swapped"):
            mc.calibrate(swapped, PATTERN)
        with pytest.warns(RuntimeWarning, match=f"channels {a} and {b} look swapped"):
            assert not spectrum(swapped, PATTERN).matched
    with pytest.raises(ValueError, match="channel 3 looks inverted"):
        mc.calibrate(y * (1 - 2 * np.eye(12)[3, :, None]), PATTERN)
    with pytest.warns(RuntimeWarning, match="mismatched"):
        spectrum(y * (1 - 0.7 * np.eye(12)[3, :, None]), PATTERN)
    with pytest.raises(ValueError, match="too short to calibrate"):
        mc.calibrate(y[:, :60], PATTERN)
    with pytest.raises(ValueError, match="silent or constant"):
        mc.calibrate(np.ones_like(y), PATTERN)
    y[5] = 0.3 + 0.1 * reference.noise(0, LENGTH)
    with pytest.raises(ValueError, match="channel 5 is dead"):
        mc.calibrate(y, PATTERN)
    with pytest.warns(RuntimeWarning, match="channel 5 looks dead"):
        spectrum(y, PATTERN)
    y[5, 5] = np.nan
    with pytest.raises(ValueError, match="must be finite"):
        mc.calibrate(y, PATTERN)


@pytest.mark.slow
def test_mismatch_is_noticed_by_every_estimator_and_only_then():
    none = {"gain": 0, "skew": 0, "dc": 0}
    boards = [board(9, **none | flaw) for flaw in ({}, {"gain": 0.03}, {"skew": 0.05}, {"dc": 3})]
    y = np.array([mc.sample(record(9), one) for one in boards])
    stream = mc.WelchStream(PATTERN, nperseg=8, uncertainty=True)
    for estimate in (
        lambda y: mc.correlogram(y, PATTERN, 1, mc.Lagrange(4), uncertainty=True),
        lambda y: stream.finish(stream.update(stream.init(batch=(4,)), y)),
    ):
        with pytest.warns(RuntimeWarning, match="mismatched"):
            found = estimate(y)
        assert found.matched.tolist() == [True, False, False, False]
        assert 0.4 < found.mismatch[0] < 2
    np.testing.assert_allclose(jax.jit(estimate)(y).mismatch, found.mismatch, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["fsk.complex", "pwm.complex16s", "homematic.complex32s", "lte.cs8"]
)
@pytest.mark.slow
def test_recordings_through_a_board_come_back(recordings, name):
    x = mc.io.read(recordings / name)[0]
    x = x[: len(x) // 51 * 51]
    assert spectrum(mc.sample(x, PATTERN), PATTERN).matched
    x = x * np.exp(0.6j * np.pi * np.arange(len(x)))
    y = mc.sample(x, PATTERN)
    matched = rms(errors_in_db(x, y, PATTERN))
    assert rms(errors_in_db(x, y, mc.calibrate(y, PATTERN).hardware)) < matched + 0.1
    y = mc.sample(x, board(0, dc=0.05 * x.std()))
    assert rms(errors_in_db(x, y, mc.calibrate(y, PATTERN).hardware)) < matched + 0.3
    with warnings.catch_warnings(action="ignore"):
        assert not spectrum(y, PATTERN).matched


@pytest.mark.slow
def test_an_oscilloscopes_four_cores_are_found(recordings):
    pattern = mc.Pattern(40, [3, 4, 8, 9, 11, 19, 22, 31])
    x = np.fromfile(recordings / "scope_interleaved.rf32", "<f4").astype(float)
    # The cores' offsets repeat every four samples, and so are tones themselves.
    with pytest.warns(CalibrationWarning, match="cannot tell.*a tone at 0.5 fs"):
        gain = mc.calibrate(mc.sample(x, pattern), pattern).hardware.gain
    cores = np.array([gain[pattern.offsets % 4 == core].mean() for core in range(4)])
    np.testing.assert_allclose(
        100 * (cores / cores.mean() - 1), [0.70, -0.29, -1.69, 1.29], atol=0.3
    )
