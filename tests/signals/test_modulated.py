"""Carriers, bursts and random scenes, and the arithmetic of signals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal as scipy_signal

import mcjax as mc

from helpers.draws import kept_samples
from helpers.reference import decibels
from helpers.sizes import P7

KEY = jax.random.key(0)


class Flat(mc.Signal):
    """A model of a user's own."""

    def psd(self, bins):
        return jnp.ones(bins)

    def autocorrelation(self, lags):
        return 1.0 * (lags == 0)

    def draw(self, key, samples):
        return jax.random.normal(key, (samples,))


OWN = Flat(real=True)
SIGNALS = {
    "qpsk": mc.PSK(0.13, 0.071, 2),
    "real bpsk": mc.PSK(0.2, 0.125, order=2, rolloff=1, real=True),
    "qam": mc.QAM(-0.3, 0.3, rolloff=0.1),
    "ofdm": mc.OFDM(0.1, 6, 40, 3, order=16),
    "real ofdm": mc.OFDM(0.3, 3, 32, prefix=0, real=True),
    "bursts": mc.Bursts(mc.PSK(-0.2, 0.05) + mc.Tones(0.3), 50, 0.3),
    "random": mc.RandomBands(3, 0.05, [1, 10, 100], real=True),
}


def draws(model, trials=400, samples=2048):
    return jax.vmap(lambda key: model.draw(key, samples))(jax.random.split(KEY, trials))


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.slow
def test_the_stated_spectrum_is_scipys_on_its_draws(name):
    model, size, fine = SIGNALS[name] + mc.White(1e-5, real=SIGNALS[name].real), 128, 15
    x = np.asarray(draws(model))
    assert np.iscomplexobj(x) != model.real
    options = {"window": "blackmanharris", "detrend": False, "return_onesided": False}
    found = scipy_signal.welch(x, nperseg=size, **options)[1]
    # Welch's estimate is the spectrum seen through the window.
    blur = abs(np.fft.fft(scipy_signal.get_window("blackmanharris", size), size * fine)) ** 2
    stated = np.fft.ifftshift(model.psd(size * fine))
    expected = np.fft.ifft(np.fft.fft(stated) * np.fft.fft(blur / blur.sum())).real[::fine]
    assert (abs(found.mean(0) - expected) < 4.5 * found.std(0) / 20 + 0.01 * expected).all()

    lags = np.arange(-3, 60)
    transform = np.exp(2j * np.pi * np.outer(lags, np.fft.fftfreq(len(stated)))) @ stated
    np.testing.assert_allclose(model.autocorrelation(lags), transform / len(stated), atol=0.01)


@pytest.mark.parametrize(
    ("kind", "order", "radii"), [(mc.PSK, 8, [1]), (mc.QAM, 16, [0.2, 1, 1.8])]
)
def test_a_matched_filter_finds_the_constellation_late_in_a_long_record(
    float32, kind, order, radii
):
    samples, width = 2**21, 64
    x = np.asarray(kind(0.125, 1 / width, order=order).draw(KEY, samples))[-(2**14) :]
    hertz = np.fft.fftfreq(len(x)) * width
    pulse = np.cos(np.pi / 2 * np.clip((abs(hertz) - 0.325) / 0.35, 0, 1))
    matched = np.fft.fft(x * np.exp(-0.25j * np.pi * np.arange(len(x)))) * pulse
    timings = np.exp(2j * np.pi * np.outer(np.arange(256) / 256, hertz))
    powers = abs(np.fft.ifft(matched * timings)[:, ::width][:, 30:-30]) ** 2
    assert abs(powers[..., None] - radii).min(-1).max(-1).min() < 0.02


def test_a_carrier_is_differentiable_in_its_rate():
    record = jax.jit(lambda rate: mc.PSK(0.1, rate).draw(KEY, 64))
    slope, step = jax.jvp(record, (0.1,), (1.0,))[1], 2.0**-18
    np.testing.assert_allclose(
        slope, (record(0.1 + step) - record(0.1 - step)) / 2 / step, atol=0.1
    )
    assert abs(slope).max() > 20


@pytest.mark.slow
def test_a_carriers_kept_samples_are_those_of_its_record():
    model = SIGNALS["qpsk"]
    kept = jax.jit(kept_samples(model, P7, 100))(KEY)
    np.testing.assert_allclose(kept, mc.sample(model.draw(KEY, 700), P7), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("on_grid", [False, True])
def test_each_random_scene_is_what_its_key_draws(on_grid):
    model = mc.White(1e-3) + mc.Bursts(mc.RandomBands(5, 1 / 16, [1, 9], on_grid=on_grid), 8, 1)
    keys = jax.random.split(KEY, 300)
    both = jax.jit(jax.vmap(lambda key: (model.scene(key).psd(160), model.scene(key).psd(16))))
    truths, coarse = (np.asarray(psd) - 1e-3 for psd in both(keys))
    assert truths.max() < 9 + 1e-4  # no two overlap
    assert abs(truths.clip(0, 1).sum(1) - 50).max() < 8
    assert abs(truths.mean(0) - 25 / 16).max() < 4.5 * truths.std() / np.sqrt(300)
    if on_grid:
        assert np.isclose(coarse[0, :, None], [[1, 9]]).sum() == 5
    record = np.asarray(model.draw(keys[0], 160 * 400))
    found = np.fft.fftshift(scipy_signal.welch(record, nperseg=1600, return_onesided=False)[1])
    assert np.corrcoef(np.roll(found, 5).reshape(160, -1).mean(1), truths[0])[0, 1] > 0.95
    fixed = mc.RandomBands(5, 1 / 16, [1, 9], power=3, on_grid=on_grid)
    assert float(jax.jit(lambda key: (2 * fixed).scene(key).psd(1)[0])(KEY)) == pytest.approx(6)


@pytest.mark.parametrize(
    "model",
    [mc.Bands([(0.1, 0.2)]) + mc.Filtered([1, 2]) + mc.Tones(0.3), SIGNALS["bursts"], OWN],
    ids=["sum", "bursts", "own"],
)
def test_a_number_multiplies_the_power(model):
    for scaled in (4 * model, model * np.float64(4), np.float64(8) * model / 2):
        assert jax.tree.structure(scaled) == jax.tree.structure(4 * model)
        np.testing.assert_allclose(scaled.psd(7), 4 * model.psd(7))
    np.testing.assert_allclose((4 * model).draw(KEY, 64), 2 * model.draw(KEY, 64), atol=1e-12)


def test_theory_takes_a_scaled_model_of_ones_own():
    found, plain = (mc.moments(model, P7, 20).variance for model in (3 * OWN, OWN))
    assert decibels(found, 9 * plain) < 1e-9
    assert repr(3 * mc.White()) == repr(mc.White(3))


def test_a_function_adds_to_a_model_and_is_read_afresh():
    level = [2.0]

    def tone(key):
        return level[0] * jnp.exp(2j * np.pi * (jnp.arange(140) / 7 + jax.random.uniform(key)))

    for scene, level[0] in ((mc.White() + tone, 2.0), (0.5 * (tone + mc.White(2)), 3.0)):
        study = mc.simulate(KEY, scene, P7, 20, 400)
        expected = 1 + 7 * np.eye(7)[4] * (4 if level[0] == 2 else 4.5)
        assert decibels(study.truth, expected) < 0.25
        assert (abs(study.mean - expected) < 4.5 * study.mean_stderr).all()
    with pytest.raises(ValueError, match="spectrum is unknown"):
        scene.psd(7)


@pytest.mark.parametrize("model", [*SIGNALS.values(), lambda key: 0])
def test_theory_refuses_what_is_not_gaussian(model):
    for theory in (mc.moments, mc.cramer_rao, mc.required_length, mc.tolerances):
        with pytest.raises(ValueError, match="needs a Gaussian signal"):
            theory(mc.White() + model, P7, 20)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: -1 * mc.White(), "zero or more"),
        (lambda: 1j * mc.White(), "must be real"),
        (lambda: mc.PSK(0.45, 0.1), "from 0.3825 to 0.5175"),
        (lambda: mc.PSK(0.01, 0.1, real=True), "between 0 and"),
        (lambda: mc.PSK(0, 0.1, rolloff=2), "rolloff"),
        (lambda: mc.QAM(0, 0.1, order=8), "square"),
        (lambda: mc.OFDM(0, 65, 64), "at most 64"),
        (lambda: mc.Bursts(mc.White(), 10, 1.5), "at most 1"),
        (lambda: mc.RandomBands(11, 0.1), "do not fit"),
        (lambda: mc.RandomBands(2, 0.15, on_grid=True), "1 / period"),
    ],
)
def test_bad_arguments_name_the_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
