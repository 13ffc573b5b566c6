"""The Gaussian signal models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import stop_gradient
from scipy.integrate import quad
from scipy.signal import firwin

import mcjax as mc
from mcjax._support.numerics import oscillation

from helpers.reference import relative

TAPS = np.array([1, 0.6j, -0.3, 0.2, 0.1, 0.4, -0.5])


@pytest.mark.parametrize("period", [4, 5])
def test_segment_densities_are_integrals_of_the_spectrum(period):
    def density(f):
        f = (f + 0.5) % 1 - 0.5
        return 2 * abs(np.polyval(TAPS[::-1], np.exp(-2j * np.pi * f))) ** 2 + 3 * (abs(f) > 0.27)

    signal = mc.Filtered(TAPS, 2) + mc.Bands([(0.27, 0.5)], [3], real=True)
    centres, half = np.fft.fftshift(np.fft.fftfreq(period)), 0.5 / period
    expected = [
        period * quad(density, f - half, f + half, points=[-0.27, 0.27])[0] for f in centres
    ]
    assert relative(signal.psd(period), expected) < 1e-9
    lag = quad(
        lambda f: density(f) * np.exp(6j * np.pi * f),
        -0.5,
        0.5,
        points=[-0.27, 0.27],
        complex_func=True,
    )
    assert abs(signal.autocorrelation(3) - lag[0]) < 1e-9


def test_tones_fall_in_their_segments():
    assert mc.Tones([0.26, 0.5], [1, 2]).psd(4).tolist() == [8, 0, 0, 4]
    assert mc.Tones([0.125], real=True).psd(4).tolist() == [0, 1, 2, 1]  # on the boundaries


@pytest.mark.parametrize("levels", [[1, 2, 3, 4], [1, 2, 3, 0, 5]])
def test_bands_from_segments(levels):
    signal = mc.Bands.from_segments(levels)
    assert relative(signal.psd(len(levels)), levels) < 1e-12
    assert signal.is_flat(len(levels))
    assert not signal.is_flat(len(levels) + 2)


@pytest.mark.parametrize(
    ("edges", "levels", "flat"),
    [
        ([(-0.5, 0), (0, 0.5)], [2, 2], True),
        ([(-0.5, 0), (0, 0.5)], [2, 2.001], False),
        ([(-0.5, -1e-17), (1e-17, 0.5)], [2, 2], True),  # a gap of rounding
        ([(-0.5, -1e-9), (0, 0.5)], [2, 2], False),
        ([(-0.5, 0.1 + 0.2), (0.3, 0.5)], [2, 2], True),
        ([(-0.3, -0.1), (0.1, 0.3)], [1, 5], True),
        ([(-0.3, -0.1), (0.1, 0.31)], [1, 5], False),
        ([(-0.5, -0.3), (0.3, 0.5)], [1, 5], True),
        ([(0.1, 0.2), (0.2, 0.3)], [1, 1], True),
    ],
)
def test_bands_are_flat_if_each_edge_is_on_a_boundary_or_cancelled(edges, levels, flat):
    assert mc.Bands(edges, levels).is_flat(5) == flat


@pytest.mark.parametrize(("count", "beta", "bins"), [(201, 8, 13), (2001, 5, 8), (51, 8, 64)])
def test_a_filter_keeps_its_stopband_in_float32(float32, count, beta, bins):
    taps = firwin(count, 0.2, window=("kaiser", beta)) * np.exp(0.7j * np.arange(count))
    lags, centres = np.arange(1 - count, count), np.arange(bins) - bins // 2
    tapered = np.correlate(taps, taps, "full") * np.sinc(lags / bins)
    expected = (np.exp(-2j * np.pi * np.outer(centres, lags) / bins) @ tapered).real
    assert expected.max() > 1e9 * expected.min()
    assert abs(10 * np.log10(mc.Filtered(taps).psd(bins) / expected)).max() < 0.2


@pytest.mark.parametrize("count", [2, 300])
def test_a_filter_with_a_nan_spoils_no_other_in_a_batch(count):
    def figure(taps):
        return jnp.log(mc.Filtered(taps).autocorrelation(0).real + mc.Filtered(taps).psd(1)[0])

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(figure)))(
        jnp.ones((2, count)).at[1, 1].set(np.nan)
    )
    np.testing.assert_allclose(values, [np.log(2 * count), np.nan])
    np.testing.assert_allclose(slopes, np.outer([2 / count, np.nan], np.ones(count)))


@pytest.mark.parametrize(
    "model",
    [
        lambda power: mc.Filtered([1, 0.5], power),
        lambda power: mc.OFDM(0.1, 4, 8, power),
        lambda power: mc.Bursts(mc.White(power), 8),
        lambda rolloff: mc.PSK(0.1, 0.25, rolloff=rolloff),
    ],
    ids=["Filtered", "OFDM", "Bursts", "rolloff"],
)
def test_the_derivative_at_zero_is_that_from_above(model):
    psd = jax.jit(lambda value: model(value).psd(7))
    np.testing.assert_allclose(jax.jacrev(psd)(0.0), (psd(1e-6) - psd(0.0)) / 1e-6, atol=1e-6)


@pytest.mark.parametrize("count", [256, 257])
def test_a_filter_has_the_autocorrelation_of_its_taps(count):
    taps = np.random.default_rng(0).normal(size=(count, 2)) @ [1, 1j]
    lags = np.array([0, 1, 77, count - 1])
    expected = [np.vdot(taps[: len(taps) - lag], taps[lag:]) for lag in lags]
    np.testing.assert_allclose(mc.Filtered(taps).autocorrelation(lags), expected, 1e-9)


@pytest.mark.parametrize(
    "model",
    [
        lambda bad: mc.White(-bad),
        lambda bad: mc.Bands([(0.1, 0.2)], -bad),
        lambda bad: mc.Bands(jnp.array([0.1, stop_gradient(bad)]), bad),
        lambda bad: mc.Tones(bad, bad),
        lambda bad: mc.PSK(stop_gradient(bad), 0.1, power=bad),
        lambda bad: mc.Bursts(mc.White(), 10, bad),
        lambda bad: mc.RandomBands(2, stop_gradient(bad), bad),
    ],
)
def test_a_traced_parameter_out_of_range_has_no_derivative(model):
    """A derivative of zero would look like an optimum."""
    found = jax.jit(jax.value_and_grad(lambda bad: model(bad).psd(7).sum()))(2.0)
    assert np.isnan(found).all()


@pytest.mark.parametrize("real", [False, True])
def test_records_are_stationary_from_the_first_sample(real):
    taps = TAPS.real if real else TAPS
    signal = mc.Filtered(taps, real=real) + mc.Tones(0.21, real=real) + mc.White(0.3, real)
    signal += mc.Bands([(0.1, 0.2)], 4, real)
    trials, lags = 3000, np.arange(9)[:, None] - np.arange(9)
    x = jax.lax.map(lambda key: signal.draw(key, 9), jax.random.split(jax.random.key(0), trials))
    assert jnp.iscomplexobj(x) != real
    tolerance = 4 * np.sqrt(2 / trials) * signal.autocorrelation(0).real
    assert abs(x.T @ x.conj() / trials - signal.autocorrelation(lags)).max() < tolerance
    assert real or abs(x.T @ x / trials).max() < tolerance


@pytest.mark.card
def test_a_float32_tone_keeps_its_phase_late_in_a_record(float32):
    frequency, time = np.float32([[0.1234567], [-0.5], [0.5], [1e-7]]), 10**9 + np.arange(4)
    exact = np.exp(2j * np.pi * (frequency.astype(float) * time % 1))
    assert abs(oscillation(jnp.asarray(frequency), jnp.asarray(time)) - exact).max() < 1e-5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mc.White(-1), "zero or more"),
        (lambda: mc.Filtered([]), "non-empty"),
        (lambda: mc.Filtered([1j], real=True), "must be real"),
        (lambda: mc.Bands([(100, 200)]), "divide hertz by fs"),
        (lambda: mc.Bands([(0.2, 0.1)]), "low < high"),
        (lambda: mc.Bands([(-0.1, 0.1)], real=True), "0 <= low"),
        (lambda: mc.Bands([0.1, 0.2, 0.3]), "pairs"),
        (lambda: mc.Bands([(0.1, 0.2)], [1, 2]), "1 bands but 2 levels"),
        (lambda: mc.Tones([440]), "divide hertz by fs"),
        (lambda: mc.White().autocorrelation(0.5), "whole"),
        (lambda: mc.White().draw(jax.random.key(0), 10**14), "memory"),
    ],
)
def test_bad_models_name_the_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_random_bands_keep_to_their_segments_and_take_each_as_often():
    allowed = np.array([0, 3, 5, 6])  # the first lies at both ends of the band
    signal = mc.RandomBands([1, 2], 1 / 8, [1, 3], on_grid=True, segments=allowed[::-1])
    keys = jax.random.split(jax.random.key(0), 4096)
    psd = np.asarray(jax.jit(jax.vmap(lambda key: signal.scene(key).psd(8)))(keys))
    assert {*psd.round(9).ravel()} == {0, 1, 3}
    assert {*(psd > 0).sum(1)} == {1, 2}
    exact = np.isin(range(8), allowed) * 1.5 * 2 / 4
    np.testing.assert_allclose(signal.psd(8), exact)
    assert (abs(psd.mean(0) - exact) <= 4.5 * psd.std(0) / 64).all()
    lag_one = exact @ np.exp(2j * np.pi * (np.arange(8) - 4) / 8) * np.sinc(1 / 8) / 8
    np.testing.assert_allclose(signal.autocorrelation(np.array([1])), lag_one)
    assert "segments=[0, 3, 5, 6]" in repr(signal)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"on_grid": False}, "needs on_grid"),
        ({"width": 2 / 8, "on_grid": 8}, "one segment wide"),
        ({"segments": 3}, "must list the indices"),
        ({"segments": [1, 8]}, "at most 7"),
        ({"segments": [-1, 2]}, "at least 0"),
        ({"segments": [1, 1, 0]}, "distinct"),
        ({"segments": np.arange(8) > 3}, "flatnonzero"),
        ({"segments": [1]}, "2 bands do not fit in 1"),
    ],
)
def test_bad_segments_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        mc.RandomBands(
            **{"count": 2, "width": 1 / 8, "on_grid": True, "segments": [1, 2]} | changes
        )
