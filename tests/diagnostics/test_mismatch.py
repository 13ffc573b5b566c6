"""The test of the channels blames the board for its errors, and not for the signal's."""

import warnings

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax import exceptions

from helpers import reference
from helpers.scenes import kept, keyed_carrier, with_density
from helpers.sizes import BATCH, LONG, P13, P51

TIME = np.arange(13 * LONG)
NOISE = reference.noise(0, len(TIME)) / np.sqrt(2)


@jax.jit
def matched(y):
    return mc.welch(y, P51, solver="ls", uncertainty=True).matched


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


def outcome(y, pattern=P13, nperseg=8):
    """Whether the channels are called matched, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = mc.welch(y, pattern, nperseg=nperseg, solver="ls", uncertainty=True)
    return bool(found.matched), [f"{one.category.__name__}: {one.message}" for one in caught]


def pulses(spacing, width, start=0):
    return ((TIME - start) % spacing < width) * np.exp(0.9j * TIME)


SIGNS = np.random.default_rng(0).choice([1, -1], len(TIME))
IN_STEP = {
    "pulses with the frames": 4 * pulses(8, 1) * SIGNS,
    "pulses that only one channel sees": 10 * pulses(13, 1, start=4) * SIGNS,
    "a carrier that only two channels see": 100 * pulses(13, 3),
    "a carrier that two channels miss": 100 * pulses(26, 5),
}


@pytest.mark.parametrize("name", IN_STEP)
def test_pulses_in_step_with_the_sampler_are_no_mismatch(name):
    is_matched, said = outcome(kept(IN_STEP[name] + NOISE, P13))
    assert is_matched
    assert all(words.startswith("MisfitWarning") for words in said)
    assert said or name == "pulses with the frames"


@pytest.mark.slow
def test_real_carriers_with_short_symbols_are_no_mismatch():
    for width, frequency in [(6, 0.13), (8, 0.006), (12, 0.37), (18, 0.21), (34, 0.13)]:
        for keying in ("on-off", "phase"):
            x = keyed_carrier(width, 51 * LONG, width, frequency, keying).real
            assert outcome(kept(x, P51), P51)[0], (width, keying)


@pytest.mark.slow
def test_a_drift_is_not_taken_for_dc_and_does_not_hide_it():
    y = kept(4e-4 * TIME[:10_200] + 1e-6 * NOISE[:10_200].real, P51)
    assert outcome(y, P51, nperseg=4)[0]
    y = kept(4e-4 * TIME[:10_200] + 1e-2 * NOISE[:10_200].real, P51)
    assert not outcome(y + 0.1 * np.cos(np.arange(12) ** 2)[:, None], P51, nperseg=4)[0]


@pytest.mark.parametrize(("dead", "has_band"), [([2], True), ([2, 4], True), ([2], False)])
def test_dead_channels_are_not_taken_for_pulses(dead, has_band):
    band = with_density(1e5 * (abs(np.fft.fftfreq(len(TIME)) - 0.2) < 0.02), 1)
    y = kept(band if has_band else 100 * np.exp(0.9j * TIME), P13)
    y[dead] = 0
    is_matched, (said,) = outcome(y + kept(NOISE, P13))
    assert not is_matched
    assert f"MismatchWarning: channel {', '.join(map(str, dead))} looks dead" in said


def test_one_kind_of_warning_can_be_filtered():
    kinds = [kind for kind in vars(exceptions).values() if isinstance(kind, type)]
    assert all(issubclass(kind, RuntimeWarning) for kind in kinds)
    y = kept(keyed_carrier(0, 51 * LONG, 51), P51)
    with pytest.warns(exceptions.MisfitWarning) as caught:
        assert mc.welch(y, P51, uncertainty=True).matched
    assert [len(str(one.message)) < 250 for one in caught] == [True]
    with warnings.catch_warnings(action="ignore", category=exceptions.MisfitWarning):
        mc.welch(y, P51, uncertainty=True)
