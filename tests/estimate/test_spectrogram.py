"""A spectrum for each run of a record."""

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers import reference
from helpers.sizes import P13


@pytest.mark.card
def test_spectrogram_follows_a_hop():
    time = np.arange(13 * 430)
    x = np.exp(2j * np.pi * np.where(time < 2600, 10, -20) / 104 * time)
    freqs, times, psd = mc.spectrogram(mc.sample(x, P13), P13, 104, length=100, nperseg=8)
    np.testing.assert_allclose(times, [6.25, 18.75, 31.25, 43.75])
    np.testing.assert_allclose(freqs[psd.argmax(0)], [10, 10, -20, -20])


@pytest.mark.slow
def test_spectrogram_keeps_the_error_bars_of_each_run():
    y, options = reference.noise(0, 5, 800).real, {"nperseg": 8, "uncertainty": True}
    found = jax.device_get(mc.spectrogram(y, P13, length=400, **options))
    last = mc.welch(y[:, 400:], P13, **options)
    np.testing.assert_allclose(found.stderr[:, 1], last.stderr)
    np.testing.assert_allclose(found.interval(0.9)[0][:, 1], last.interval(0.9)[0])
    floor = np.linspace(0, 1, 208).reshape(104, 2)
    np.testing.assert_array_equal(
        found.occupied(floor=floor)[:, 1], last.occupied(floor=floor[:, 1])
    )
    assert len(found) == 3
    assert found[2].shape == found.upper_limit.shape == (104, 2)
