"""Rebuilding the record from its channels."""

import jax
import numpy as np
import pytest
from scipy import linalg, signal

import mcjax as mc

from helpers import reference
from helpers.scenes import kept, radio_capture
from helpers.sizes import P12, P13, P51

SAMPLES = 12 * 13 * 200


def density(frequencies, more=0.0):
    """40 dB over the floor, once against the upper end of the band."""
    return 1 + 1e4 * (
        (abs(frequencies - 0.125) < 0.025 + more) | (abs(frequencies % 1 - 0.48) < 0.02 + more)
    )


FREQUENCIES, PSD = np.fft.fftfreq(SAMPLES), density(np.fft.fftshift(np.fft.fftfreq(416)), 1 / 416)
X = np.fft.ifft(reference.noise(0, SAMPLES) * np.sqrt(density(FREQUENCIES) / 2), norm="ortho")


def ratio(found, truth):
    """Of the signal to the error, in dB."""
    error = np.linalg.norm(np.asarray(found) - truth[: len(found)])
    return 20 * np.log10(np.linalg.norm(truth[: len(found)]) / error)


def check(result, truth, least, within=0.5):
    assert ratio(result.samples, truth) > least
    assert abs(ratio(result.samples, truth) + 20 * np.log10(result.error)) < within


def test_it_is_the_conditional_mean_up_to_the_ends_of_the_record():
    poles, samples = [1, -0.95 * np.exp(0.7j)], 13 * 300
    x = signal.lfilter([1], poles, reference.noise(1, 2 * samples))[samples:]
    psd = np.fft.fftshift(abs(np.fft.fft(poles, 1024)) ** -2)
    covariance = linalg.toeplitz((-poles[1]) ** np.arange(samples))
    kept = (13 * np.arange(300) + np.array(P13.offsets)[:, None]).ravel()
    best = covariance[:, kept] @ np.linalg.solve(covariance[np.ix_(kept, kept)], x[kept])
    found = mc.reconstruct(mc.sample(x, P13), P13, spectrum=psd).samples
    assert abs(found - best).max() < 0.01 * x.std()
    np.testing.assert_allclose(found[kept], x[kept], atol=1e-9)


@pytest.mark.parametrize(
    "pattern", [pytest.param(P13, marks=pytest.mark.card), P12], ids=["odd", "even"]
)
def test_a_board_costs_nothing_but_its_noise(pattern):
    skew = np.array([-1.8, 0.3, 0.1, -0.35, 2.45]) + pattern.period * np.array([0, 4, -3, 0, 1])
    board = mc.Hardware(pattern, 1.1 * np.exp(0.3j * np.arange(5)), skew, [3, -2, 0, 1j, 5])
    check(mc.reconstruct(mc.sample(X, board), board, spectrum=PSD), X, 28, within=1)
    noisy = board.replace(noise=10.0)
    y = mc.sample(X, noisy, key=jax.random.key(0))
    check(mc.reconstruct(y, noisy, spectrum=PSD), X, 20)


def test_a_band_is_that_of_the_whole_and_has_its_own_error():
    y, rebuild = (
        mc.sample(X, P13),
        lambda band: mc.reconstruct(y, P13, 10, band=band, spectrum=PSD / 10),
    )
    for low, high, least in ((0.9, 1.6, 33), (-3, -2, 0.8)):
        inside = abs(10 * FREQUENCIES - (low + high) / 2) < (high - low) / 2
        check(rebuild((low, high)), np.fft.ifft(np.fft.fft(X) * inside), least)
    halves = rebuild((-5, 0)).samples + rebuild((0, 5)).samples
    np.testing.assert_allclose(halves, rebuild(None).samples, atol=1e-9)


@pytest.mark.card
def test_real_records_in_a_batch_under_jit_in_float32(float32):
    x, psd = np.stack([X.real, 1e-12 * X.imag]), (PSD + np.roll(PSD[::-1], 1)) / 4
    rebuild = jax.jit(lambda y, band: mc.reconstruct(y, P13, band=band, spectrum=psd))
    found = rebuild(mc.sample(x, P13), np.array([0.05, 0.2]))
    assert found.samples.dtype == np.float32
    truths = np.fft.ifft(np.fft.fft(x) * (abs(abs(FREQUENCIES) - 0.125) < 0.075)).real
    for samples, error, truth in zip(found.samples, found.error, truths, strict=True):
        check(mc.Reconstruction(np.asarray(samples, float), error, psd), truth, 22, within=1)
    assert np.isnan(rebuild(mc.sample(x, P13), np.array([0.2, 0.05])).samples).all()


def test_with_all_channels_it_returns_the_input():
    pattern, tone = mc.Pattern(6, [3, 0, 1, 5, 2, 4]), np.exp(0.3j * np.arange(600))
    found = mc.reconstruct(mc.sample(x := np.stack([X[:600], tone]), pattern), pattern)
    np.testing.assert_allclose(found.samples, x, atol=1e-12)
    assert not found.error.any()


@pytest.mark.slow
def test_the_bits_of_a_qpsk_carrier_come_back_from_a_quarter_of_the_samples():
    pattern, width, count = mc.Pattern(20, [0, 1, 3, 8, 14]), 13, 3000
    bits = np.random.default_rng(0).integers(2, size=(count, 2))
    hertz = abs(np.fft.fftfreq(width * count)) * width
    pulse = np.cos(np.pi / 2 * np.clip((hertz - 0.325) / 0.35, 0, 1))  # root raised cosine
    symbols = np.kron((1 - 2 * bits) @ [1, 1j], np.eye(1, width)[0])
    carrier = np.exp(2j * np.pi * 0.23 * np.arange(width * count))
    x = carrier * np.fft.ifft(np.fft.fft(symbols) * pulse) * width
    x += 0.2 * reference.noise(1, len(x)) + 10 * np.exp(-1.9j * np.arange(len(x)))

    def wrong(record):
        decisions = np.fft.ifft(np.fft.fft(record / carrier) * pulse)[::width]
        return ((np.stack([decisions.real, decisions.imag], 1) < 0) != bits).sum()

    rebuilt = mc.reconstruct(mc.sample(x, pattern), pattern)
    assert wrong(np.asarray(rebuilt.samples)) == 0
    assert wrong(x * np.isin(np.arange(len(x)) % 20, pattern.offsets)) > 100
    check(rebuilt, x, 20, within=1.5)


@pytest.mark.slow
def test_real_captures(recordings):
    for name, least in zip(reference.CAPTURES, (21.0, 19.9, 24.6), strict=True):
        x = mc.io.read(recordings / name)[0].astype(complex)
        check(mc.reconstruct(kept(x, P51), P51), x, least, within=1.5)


@pytest.mark.slow
def test_a_synthetic_capture():
    x = radio_capture(0)
    check(mc.reconstruct(kept(x, P51), P51), x, 20, within=1.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "too short to estimate.*spectrum="),
        ({"band": (0.2, 0.1)}, "must rise"),
        ({"band": (-0.2, 0.1)}, "within 0 to 0.5 Hz for real"),
        ({"band": 0.1}, "two frequencies"),
        ({"band": (0.1, 0.1001), "spectrum": PSD}, "narrower"),
        ({"spectrum": PSD - 2}, "negative"),
        ({"spectrum": np.ones((2, 9))}, "one row"),
        ({"spectrum": mc.Spectrum(np.arange(9) / 16, np.ones(9), True)}, "two-sided"),
    ],
)
def test_bad_arguments_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        mc.reconstruct(np.ones((5, 20)), P13, **options)
