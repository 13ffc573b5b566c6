"""The correlogram, against the paper's formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers import reference
from helpers.reference import GOLDEN, relative
from helpers.sizes import P13, P51

X = np.array(GOLDEN["x_real"]) + 1j * np.array(GOLDEN["x_imag"])
Y = X.reshape(-1, 13).T[GOLDEN["offsets"]]


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 1e-4)])
def test_golden_values(x64, tolerance):
    with jax.enable_x64(x64):
        y, delay = mc.sample(X, P13), mc.Lagrange(4)
        freqs, paper = mc.correlogram(y, P13, 1000.0, delay, "classic")
        assert paper.dtype == (np.float64 if x64 else np.float32)
        assert relative(freqs, np.fft.fftshift(np.fft.fftfreq(13, 1e-3))) < tolerance
        assert relative(delay.bank(P13), GOLDEN["lagrange4_coefficients"]) < tolerance
        assert relative(paper, GOLDEN["psd_lagrange4_classic"]) < tolerance
        assert relative(mc.correlogram(y, P13, 1000.0).psd, GOLDEN["psd_ideal_ls"]) < tolerance


@pytest.mark.parametrize(
    ("period", "channels", "length", "taps", "solver"),
    [(12, 5, 16, 0, "classic"), (6, 6, 9, 5, "ls"), (9, 4, 70, 66, "ls"), (120, 50, 7, 0, "ls")],
)
def test_equals_the_literal_pseudoinverse(period, channels, length, taps, solver):
    generator, checked = np.random.default_rng(period), 0
    while checked < 3:
        pattern = mc.Pattern(period, offsets := generator.permutation(period)[:channels])
        if pattern.is_identifiable:
            checked += 1
            y = reference.noise(checked, channels, length)
            bank = reference.noise(9, channels, taps) if taps else None
            psd = mc.correlogram(y, pattern, 1.0, mc.FIR(bank) if taps else mc.Ideal(), solver).psd
            assert relative(psd, reference.correlogram(y, period, offsets, bank, solver)) < 1e-10


@pytest.mark.parametrize("period", [13, 12])
@pytest.mark.parametrize("delay", [mc.Ideal(), mc.Lagrange(8)])
def test_a_tone_peaks_in_its_own_segment(period, delay):
    pattern, segments = mc.Pattern(period, [7, 0, 1, 3, 9]), np.arange(1, 6)
    x = np.exp(2j * np.pi * (segments[:, None] + 0.2) / period * np.arange(100 * period))
    freqs, psd = mc.correlogram(mc.sample(x, pattern), pattern, period, delay)
    np.testing.assert_allclose(freqs[psd.argmax(-1)], segments)


def test_integers_batches_and_precision():
    y = np.random.default_rng(0).integers(-32768, 32767, (2, 3, 5, 25), dtype=np.int16)
    psd = mc.correlogram(y, P13).psd
    assert psd.shape == (2, 3, 13)
    assert relative(psd[1, 2], reference.correlogram(y[1, 2] * 1.0, 13, P13.offsets)) < 1e-10
    assert mc.correlogram(Y.astype("c8"), P13, 2.0, mc.Sinc(4)).psd.dtype == np.float32


def test_jit_and_vmap_over_trials_and_patterns():
    offsets = jnp.array([[1, 2, 4, 7, 10], [9, 3, 1, 0, 5], [0, 1, 2, 3, 4]])
    x = reference.noise(0, 2, 325)

    def estimate(x, offsets):
        pattern = mc.Pattern(13, offsets)
        return mc.correlogram(mc.sample(x, pattern), pattern, delay=mc.Lagrange(4))

    _, psd = jax.jit(jax.vmap(jax.vmap(estimate, (0, None)), (None, 0)))(x, offsets)
    c = offsets[1].tolist()
    y, bank = x[1].reshape(-1, 13).T[c], reference.lagrange(13, c, 4)
    assert relative(psd[1, 1], reference.correlogram(y, 13, c, bank)) < 1e-10
    assert jnp.isnan(psd[2]).all()  # it misses lags


def test_gradients_in_samples_and_coefficients_match_finite_differences():
    weights, bank = np.arange(13.0), reference.lagrange(13, P13.offsets, 4)

    def literal(y, bank):
        return weights @ reference.correlogram(y, 13, P13.offsets, bank)

    def loss(y, bank):
        return weights @ mc.correlogram(y, P13, delay=mc.FIR(bank)).psd

    by_sample, by_tap = jax.grad(loss, (0, 1))(Y, bank)
    dy, dh = 1e-6 * reference.noise(1, *Y.shape), 1e-6 * reference.noise(2, *bank.shape).real
    expected = (
        literal(Y + dy, bank) - literal(Y - dy, bank),
        literal(Y, bank + dh) - literal(Y, bank - dh),
    )
    np.testing.assert_allclose(
        [2 * (by_sample * dy).sum().real, 2 * (by_tap * dh).sum()], expected, 1e-6
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pattern": mc.Pattern(13, range(5))}, "misses lags 5, 6, 7, 8"),
        ({"pattern": [1, 2, 4]}, "must be a Pattern"),
        ({"y": Y[:4]}, "has 5 channels"),
        ({"y": Y.T}, "transposed"),
        ({"y": X}, r"sample\(x, pattern\)"),
        ({"y": Y[:, :0]}, "empty"),
        ({"y": np.where(np.arange(25) == 3, np.nan, Y)}, r"NaN or infinite.*\(0, 3\)"),
        ({"y": np.where(np.arange(25) == 3, np.inf, Y), "solver": "nnls"}, "NaN or infinite"),
        ({"y": Y * 1e200}, "beyond the range"),
        ({"delay": mc.Lagrange(26)}, "shorter than the delay filter"),
        ({"delay": mc.FIR(np.ones((4, 2)))}, "one row of taps for each channel"),
        ({"delay": "ideal"}, "delay must be"),
        ({"fs": 0}, "fs must be positive"),
        ({"fs": np.inf}, "fs must be finite"),
        ({"solver": "lsq"}, "unknown solver 'lsq'"),
    ],
)
def test_bad_input_names_the_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        mc.correlogram(**{"y": Y, "pattern": P13} | change)


def test_a_pattern_of_device_arrays_can_be_closed_over():
    pattern = jax.device_put(P13)
    psd = jax.jit(lambda y: mc.correlogram(y, pattern, 1000.0).psd)(Y)
    assert relative(psd, GOLDEN["psd_ideal_ls"]) < 1e-9


def test_a_traced_bad_rate_gives_nan():
    assert jnp.isnan(jax.jit(lambda fs: mc.correlogram(Y, P13, fs).psd)(-1.0)).all()


@pytest.mark.parametrize("name", ["lilacsat1.wav", "fsk.complex"])
def test_recordings_come_within_three_percent(recordings, name):
    x, pattern = mc.io.read(recordings / name)[0], P51
    truth = reference.segment_powers(x, 51)
    error = mc.correlogram(mc.sample(x, pattern), pattern).psd - truth
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(truth)
