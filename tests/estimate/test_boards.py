"""The estimators' correction for a board."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import welch

import mcjax as mc
from mcjax.exceptions import MisfitWarning, MismatchWarning

from helpers import reference
from helpers.boards import DC, GAIN, SKEW, board, coloured
from helpers.compiling import in_batches
from helpers.reference import decibels
from helpers.sizes import P12, P13

KEY = jax.random.key(0)
LENGTH = 8000


def scene(pattern):
    """50 dB over the floor, against the upper end of the band. The record is periodic."""
    n = pattern.period * LENGTH
    f = np.fft.fftfreq(n)
    density = 1 + 1e5 * (f > 0.47) + 30 * (abs(f + 0.2) < 0.03)
    return np.fft.ifft(reference.noise(1, n) * np.sqrt(density / 2), norm="ortho")


def full_rate(x, nperseg):
    return np.fft.fftshift(welch(x, nperseg=nperseg, detrend=False, return_onesided=False)[1])


@pytest.mark.parametrize("pattern", [P13, P12], ids=["odd", "even"])
@pytest.mark.slow
def test_a_perfect_board_gives_its_patterns_results(pattern):
    signal, perfect = mc.White() + mc.Filtered([1, 0.9j], 100), mc.Hardware(pattern)
    x = coloured(pattern.period * 200, 100) + reference.noise(1, pattern.period * 200) / 2**0.5
    y = mc.sample(x, pattern)
    np.testing.assert_array_equal(mc.sample(x, perfect), y)
    calls = [
        lambda p: mc.sample(x, p),
        lambda p: mc.correlogram(y, p, 1, mc.Lagrange(4), "classic").psd,
        lambda p: mc.welch(y, p, nperseg=4, solver="ml").psd,
        lambda p: mc.cramer_rao(signal, p, 200),
        lambda p: (p.cost, p.lag_counts),
    ]
    for call in calls:
        # Traced, a board cannot be seen to be perfect, and takes the general way.
        for found in (call(perfect), jax.jit(call)(perfect)):
            jax.tree.map(
                lambda a, b: np.testing.assert_allclose(a, b, 1e-6, 1e-5), found, call(pattern)
            )
    for theory in (mc.moments, lambda *setting: mc.simulate(KEY, *setting, 8)):
        np.testing.assert_array_equal(*(theory(signal, p, 20).variance for p in (pattern, perfect)))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ls", "classic"])
@pytest.mark.parametrize("pattern", [P13, P12], ids=["odd", "even"])
def test_correlogram_equals_the_literal_pseudoinverse(pattern, solver):
    y, times = reference.noise(0, 5, 30), pattern.offsets + SKEW
    covariance = reference.covariance((y - DC[:, None]) / GAIN[:, None], pattern.period, times)
    covariance -= np.diag(0.5 / abs(GAIN) ** 2)
    expected = np.einsum(
        "lab,ba->l", reference.board_forms(pattern.period, times, solver), covariance
    )
    with pytest.warns(RuntimeWarning, match="does not fit"):  # no such board took these samples
        found = mc.correlogram(y, board(pattern, noise=0.5), solver=solver)
    np.testing.assert_allclose(found.psd, expected.real, atol=1e-4)


@pytest.mark.parametrize("pattern", [P13, P12], ids=["odd", "even"])
@pytest.mark.slow
def test_the_likelihood_sees_the_floor_through_any_board(pattern):
    x, real = (
        scene(pattern),
        board(pattern, SKEW + np.array([0, 4, -2, 0, 3]) * pattern.period, noise=0.05),
    )
    y, solver = mc.sample(x, real, key=KEY), mc.ML(smoothing=1)
    found = mc.welch(y, real, nperseg=8, solver=solver, uncertainty=True)
    truth = full_rate(x, 8 * pattern.period)
    assert truth.max() / truth.min() > 1e5
    assert found.matched
    assert decibels(found.psd, truth) < 4  # a perfect sampler's worst bin is 2 to 3 dB out
    assert np.median(abs(10 * np.log10(found.psd / truth))) < 0.5
    with pytest.warns((MisfitWarning, MismatchWarning)):
        assert decibels(mc.welch(y, pattern, nperseg=8, solver=solver).psd, truth) > 30


@pytest.mark.parametrize("solver", ["ls", "nnls", "ml"])
def test_the_halves_of_the_first_segment_are_told_apart(solver):
    """Each DFT bin of the channels holds one tone, so the answer has no sampling error."""
    n, segments = 12 * 64, np.append(np.arange(-5, 6), [-6, 6])
    bins = 64 * segments + np.append(np.arange(11), [20, -20])
    levels = np.append(np.geomspace(1, 30, 11), [2, 1e4])
    x = np.sqrt(levels / 12) @ np.exp(2j * np.pi * np.outer(bins, np.arange(n)) / n)
    found = mc.correlogram(mc.sample(x, board(P12)), board(P12), solver=solver)
    assert decibels(found.psd, np.append(levels[-2:].sum(), levels[:-2])) < 0.01


@pytest.mark.parametrize("kind", ["welch", "correlogram"])
@pytest.mark.slow
def test_streams_take_skews_of_many_periods(kind):
    far = board(P13, SKEW + 13 * np.array([0, 40, -7, 0, 3]), noise=0.3)
    y = mc.sample(coloured(13 * 300), far, key=KEY)
    if kind == "welch":
        options = {"nperseg": 4, "solver": "ls"}
        stream, whole = mc.WelchStream(far, **options), mc.welch(y, far, **options)
        np.testing.assert_allclose(jax.jit(lambda b: mc.welch(y, b, **options))(far).psd, whole.psd)
    else:
        stream, whole = (
            mc.CorrelogramStream(far, delay=mc.Sinc(8)),
            mc.correlogram(y, far, 1, mc.Sinc(8)),
        )
        assert np.isnan(jax.jit(lambda b: mc.correlogram(y, b))(far).psd).all()
    state = stream.init()
    for block in np.split(y, 10, axis=-1):
        state = stream.update(state, block)
    np.testing.assert_allclose(stream.finish(state).psd, whole.psd, atol=1e-9)


@pytest.mark.slow
def test_standard_errors_match_the_scatter_on_a_board():
    real, trials = mc.Hardware(P12, abs(GAIN), SKEW, noise=0.5), 600
    x = np.random.default_rng(0).normal(size=(trials, 12 * 400))
    y = np.asarray(mc.sample(x, real, key=KEY))
    for estimate in (mc.correlogram, partial(mc.welch, nperseg=4, solver="ls")):
        found = in_batches(partial(estimate, pattern=real, uncertainty=True), y)
        deviation = found.psd.std(0)
        assert abs(np.sqrt((found.stderr**2).mean(0)) / deviation - 1).max() < 4.5 / np.sqrt(
            2 * trials
        )
        assert abs((found.psd.mean(0) - 1) / deviation).max() < 4.5 / np.sqrt(trials)


def test_a_users_solver_is_given_the_true_times():
    class Beams(mc.Solver):
        def solve(self, covariance, pattern, count):
            segments = jnp.arange(pattern.period) - pattern.period // 2
            a = jnp.exp(2j * jnp.pi * jnp.outer(pattern.offsets, segments) / pattern.period)
            beams = jnp.einsum("ak,...ab,bk->...k", a.conj(), covariance, a).real
            return beams / pattern.channels**2, jnp.ones(covariance.shape[:-2], bool)

    tone = np.exp(2j * np.pi * (25 / 52) * np.arange(13 * 32))
    y = mc.sample(tone, board(P13))
    assert mc.correlogram(y, board(P13), solver=Beams()).psd[12] == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="does not fall to zero"):
        found = mc.welch(y, board(P13), nperseg=4, window="boxcar", solver=Beams())
    assert (found.psd[51], found.freqs[51]) == pytest.approx((4, 25 / 52))
    with pytest.raises(ValueError, match="two steering vectors, and Beams"):
        mc.correlogram(y, board(P12), solver=Beams())


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ls", "ml"])
def test_gradients_in_gain_and_skew_match_finite_differences(solver):
    x, direction = coloured(12 * 200), reference.noise(2, 5)

    @jax.jit
    @jax.value_and_grad
    def level(step):
        real = board(P12).replace(gain=GAIN + step * direction, skew=SKEW + step * direction.real)
        believed = real.replace(skew=SKEW + step * direction.imag)
        return mc.correlogram(mc.sample(x, real), believed, solver=solver).psd @ np.arange(
            12.0, 0, -1
        )

    assert level(0.0)[1] == pytest.approx(float(level(1e-5)[0] - level(-1e-5)[0]) / 2e-5, rel=1e-4)
