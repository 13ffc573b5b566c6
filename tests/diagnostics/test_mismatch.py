"""The test of the channels blames the board for its errors, and not for the signal's."""

import warnings

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax import exceptions

from helpers.scenes import kept, keyed_carrier, with_density
from helpers.sizes import BATCH, LONG, P51


@jax.jit
def matched(y):
    return mc.welch(y, P51, uncertainty=True).matched


def test_sharp_keying_is_no_mismatch():
    found = mc.welch(kept(keyed_carrier(0, 51 * LONG, 700), P51), P51, uncertainty=True)
    assert found.matched
    assert found.mismatch < 2


@pytest.mark.slow
def test_keyed_and_pulsed_carriers_are_seldom_called_mismatched():
    generator, trials = np.random.default_rng(0), 3 * BATCH
    widths = np.exp(generator.uniform(np.log(51), np.log(2000), trials)).astype(int)
    carriers = np.where(np.arange(trials) % 2, 0.006, generator.uniform(-0.5, 0.5, trials))
    settings = zip(widths, carriers, ["on-off", "phase", "pulsed"] * BATCH, strict=True)
    y = np.array([kept(keyed_carrier(i, 51 * LONG, *own), P51) for i, own in enumerate(settings)])
    assert np.mean([matched(record) for record in y]) > 0.98


def test_a_keyed_carrier_does_not_hide_a_real_mismatch():
    gains = 1 + 0.03 * np.cos(np.arange(12))[:, None]
    with pytest.warns(exceptions.MismatchWarning, match="calibrate"):
        found = mc.welch(gains * kept(keyed_carrier(0, 51 * LONG, 700), P51), P51, uncertainty=True)
    assert not found.matched


@pytest.mark.slow
def test_three_parts_in_a_thousand_of_gain_are_caught():
    f = np.fft.fftfreq(51 * 10_000)
    bands = {-0.39: (0.02, 1e4), -0.19: (0.01, 10), 0.115: (0.015, 1e3), 0.32: (0.02, 5)}
    density = 1 + sum(level * (abs(f - centre) < half) for centre, (half, level) in bands.items())
    for seed in range(8):
        gains = 1 + 0.003 * np.random.default_rng(seed).normal(size=(12, 1))
        y = kept(with_density(density, seed), P51)
        assert matched(y)
        assert not matched(gains * y)


def test_one_kind_of_warning_can_be_filtered():
    kinds = [kind for kind in vars(exceptions).values() if isinstance(kind, type)]
    assert all(issubclass(kind, RuntimeWarning) for kind in kinds)
    y = kept(keyed_carrier(0, 51 * LONG, 51), P51)
    with pytest.warns(exceptions.MisfitWarning) as caught:
        assert mc.welch(y, P51, uncertainty=True).matched
    assert [len(str(one.message)) < 250 for one in caught] == [True]
    with warnings.catch_warnings(action="ignore", category=exceptions.MisfitWarning):
        mc.welch(y, P51, uncertainty=True)
