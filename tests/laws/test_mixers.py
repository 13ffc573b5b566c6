"""Law 9: a pattern is a mixer. Its matrix has its bound, its solutions and its variance."""

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers.reference import decibels
from helpers.registries import SOLVERS
from helpers.scenes import with_density
from helpers.sizes import COMPLEX_M7, LONG, P7, P8

LEVELS = np.array([1, 3e4, 0.5, 2, 1, 1, 40, 2])


@pytest.mark.parametrize("pattern", [P7, P8], ids=["odd", "even"])
def test_the_bound_and_the_cost(pattern):
    mixer, scene = mc.Mixer(pattern.steering()), mc.Bands.from_segments(LEVELS[: pattern.period])
    for signal in (scene, mc.White(real=True) + mc.Bands([(0.1, 0.2)], 1e4, real=True)):
        assert decibels(*(mc.cramer_rao(signal, each, 100) for each in (mixer, pattern))) < 1e-6
    np.testing.assert_allclose(mixer.lag_counts, pattern.lag_counts)
    assert mixer.cost == pytest.approx(pattern.cost)


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name != "function"])
@pytest.mark.slow
def test_the_solutions(solver):
    x = with_density(np.fft.ifftshift(LEVELS[:7].repeat(LONG)), 0)
    mixed, kept = (
        mc.correlogram(mc.sample(x, each), each, solver=SOLVERS[solver]).psd
        for each in (mc.Mixer(P7.steering()), P7)
    )
    assert decibels(abs(mixed) + 1e-3, abs(kept) + 1e-3) < 1e-3


@pytest.mark.filterwarnings(
    "ignore::mcjax.exceptions.LeakageWarning"
)  # which that engine leaves out
@pytest.mark.slow
def test_the_variance_on_a_periodic_record():
    scene, mixer = mc.Bands.from_segments(LEVELS[:7]), mc.Mixer(P7.steering())
    periodic = mc.simulate(jax.random.key(0), scene, P7, 65, 8192, engine="wishart")
    exact = mc.moments(scene, mixer, 65)
    assert (abs(periodic.variance - exact.variance) < 4 * periodic.variance_stderr).all()
    white = (mc.moments(mc.White(), each, 65).covariance for each in (mixer, P7))
    np.testing.assert_allclose(*white, atol=1e-12)


@pytest.mark.slow
def test_a_shift_by_whole_segments_rolls_the_matrix_and_the_result():
    x = with_density(np.fft.ifftshift(LEVELS[:7].repeat(LONG)), 0)
    shifted = x * np.exp(2j * np.pi * 3 / 7 * np.arange(len(x)))
    rolled = mc.Mixer(np.roll(COMPLEX_M7.matrix, 3, axis=1))
    found = mc.welch(mc.sample(shifted, rolled), rolled).psd
    usual = mc.welch(mc.sample(x, COMPLEX_M7), COMPLEX_M7).psd
    assert decibels(found, np.roll(usual, 3 * 16)) < 1e-3
