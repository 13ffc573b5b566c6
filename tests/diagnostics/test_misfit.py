"""The model takes aliases to be uncorrelated, and the call says when they are not."""

import jax
import numpy as np
import pytest
import scipy.signal

import mcjax as mc
from mcjax.exceptions import MisfitWarning, MismatchWarning

from helpers import reference

PATTERN, SAMPLES = mc.Pattern(16, [0, 1, 2, 5, 8, 11]), 16 * 2000
NOISE, CARRIER = reference.noise(0, SAMPLES), np.exp(0.8j * np.arange(SAMPLES))
SETTINGS = [(mc.correlogram, "ls"), (mc.welch, "ls"), (mc.welch, "ml")]


def keyed(width):
    symbols = 1j ** np.random.default_rng(1).integers(4, size=SAMPLES // width + 1)
    return mc.sample(NOISE + 10 * CARRIER * np.repeat(symbols, width)[:SAMPLES], PATTERN)


@pytest.mark.slow
@pytest.mark.parametrize(("estimate", "solver"), SETTINGS)
def test_a_symbol_length_that_divides_the_period_is_reported(estimate, solver):
    with pytest.warns(MisfitWarning, match="does not fit.*symbol rate.*fs/16"):
        assert estimate(keyed(8), PATTERN, solver=solver).misfit > 30
    assert estimate(keyed(7), PATTERN, solver=solver).misfit < 2
    clean = mc.sample(CARRIER + 1e-3 * NOISE, PATTERN)
    estimate(clean, PATTERN, solver=solver)  # the window's sidelobes are coherent, but harmless
    if solver == "ls":  # whose own error hides any floor further down
        estimate(mc.sample(CARRIER + 1e-5 * NOISE, PATTERN), PATTERN, solver=solver)


def test_the_test_of_the_channels_names_it_too_and_reversed_rows_are_noticed():
    with pytest.warns(MisfitWarning, match="model does not fit.*symbol rate"):
        assert mc.welch(keyed(8), PATTERN, uncertainty=True).matched
    with pytest.warns(MismatchWarning, match="rows look reversed"):
        mc.welch(keyed(7)[::-1], PATTERN)


@pytest.mark.parametrize(
    ("solver", "real"),
    [("ls", False), ("ml", False), pytest.param("ml", True, marks=pytest.mark.card)],
)
def test_it_averages_one_where_the_model_holds(solver, real):
    levels = np.where(np.isin(np.arange(16), [3, 13]), 1e4, 1.0)
    gain = np.roll(np.repeat(np.sqrt(levels), 501), -8 * 501 - 250)
    x = np.fft.ifft(reference.noise(2, 300, 16 * 501) * gain)
    y = mc.sample(x.real if real else x, PATTERN)
    misfit = jax.jit(lambda y: mc.correlogram(y, PATTERN, solver=solver).misfit)(y)
    assert abs(misfit.mean() - 1) < 4 * misfit.std() / np.sqrt(300) + 6 / 501  # bias of order q/N


@pytest.mark.slow
@pytest.mark.parametrize("uncertainty", [False, True])
@pytest.mark.parametrize("spacing", [2, 2.125])  # between ±f, in segments
def test_a_real_tone_on_its_own_image_troubles_only_least_squares(spacing, uncertainty):
    x = NOISE.real + 30 * np.sin(np.pi * spacing / 16 * np.arange(SAMPLES) + 1)
    y = mc.sample(x, PATTERN)
    exact = scipy.signal.welch(x, nperseg=256, detrend=False, return_onesided=False)[1]
    found = mc.welch(y, PATTERN, uncertainty=uncertainty)
    assert reference.decibels(found.psd, np.fft.fftshift(exact)) < 3
    with pytest.warns(MisfitWarning):
        mc.welch(y, PATTERN, solver="ls", uncertainty=uncertainty)
