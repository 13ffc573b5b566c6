"""A mixer's exact moments, against a literal sum, and its studies against them."""

import math

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers.reference import decibels
from helpers.sizes import COMPLEX_M7, M7

KEY = jax.random.key(0)
EVEN = mc.Mixer.from_chips(np.random.default_rng(2).choice([-1, 1], (2, 8)), segments=2)
BOARD = mc.Hardware(M7, [1.1, 1, 0.9, 1], dc=[0.3, 0, -0.2, 0.1], noise=[0.1, 0.2, 0, 0.3])
TAPS = np.array([1, 0.5, 0, 0, 0, 0, 0, 0, -0.8])


def scene(real):
    bands = mc.Bands([(0.02, 0.33), (0.45, 0.5)], [100, 3], real)
    return mc.White(real=real) + bands + mc.Tones(0.26, 2, real) + mc.Filtered(TAPS, real=real)


def literal(real, board, assume, length, fine=8000):
    """The mean and variance of least squares, from the covariance of every pair of samples."""
    board = board if isinstance(board, mc.Hardware) else mc.Hardware(board)
    matrix, (channels, period) = board.pattern.matrix, assume.matrix.shape
    places = np.arange(period)[:, None] - period // 2 + (np.arange(fine) + 0.5) / fine - 0.5
    frequencies = np.append(places / period, [0.26, -0.26])
    sizes = abs if real else np.positive
    at = sizes((frequencies[:-2] + 0.5) % 1 - 0.5)
    density = 1 + 100 * ((at > 0.02) & (at < 0.33)) + 3 * (at > 0.45)
    density = density + abs(np.exp(-2j * np.pi * np.outer(at, np.arange(9))) @ TAPS) ** 2
    powers = np.append(density / len(density), [1, 1] if real else [2, 0])

    def seen(frequencies):
        columns = matrix[:, (np.round(frequencies * period).astype(int) + period // 2) % period]
        waves = np.exp(2j * np.pi * period * np.outer(np.arange(length), frequencies))
        return (waves[:, None] * board.gain[:, None] * columns).reshape(length * channels, -1)

    noise = np.diag(np.tile(board.noise, length))
    covariance = seen(frequencies) * powers @ seen(frequencies).conj().T + noise
    pseudo = real * (seen(frequencies) * powers @ seen(-frequencies).T + noise)
    dc = np.tile(board.dc, length)
    outers = np.einsum("al,bl->lab", assume.matrix, assume.matrix.conj()) / period
    duals = np.linalg.pinv(outers.reshape(period, -1).conj()).T.reshape(outers.shape)
    forms = [np.kron(np.eye(length), dual) / length for dual in duals]
    mean = [np.trace(q @ covariance) + dc @ q @ dc for q in forms]
    variance = [
        np.trace(q @ covariance @ q @ covariance + q @ pseudo @ q.T @ pseudo.conj())
        + 2 * dc @ q @ (covariance @ q + pseudo @ q.T) @ dc
        for q in forms
    ]
    return np.real(mean), np.real(variance)


@pytest.mark.parametrize(
    ("real", "board", "assume"),
    [(False, EVEN, EVEN), (True, EVEN, EVEN), (True, BOARD, M7), (False, COMPLEX_M7, M7)],
    ids=["complex", "real", "board", "another matrix"],
)
@pytest.mark.slow
def test_moments_are_the_literal_sums(real, board, assume):
    exact = mc.moments(scene(real), board, 9, assume=assume)
    mean, variance = literal(real, board, assume, 9)
    np.testing.assert_allclose(exact.mean, mean, 1e-3, 1e-2)
    assert decibels(exact.variance, variance) < 0.005


@pytest.mark.slow
def test_a_long_record_leaves_only_the_tones_variance():
    long, endless = (mc.moments(scene(True), EVEN, length) for length in (10**5, math.inf))
    np.testing.assert_allclose(long.variance, endless.variance, 5e-3, 2)
    assert endless.variance.max() == pytest.approx(8**2)
    np.testing.assert_allclose(endless.mean, endless.truth)


@pytest.mark.parametrize(
    ("real", "mixer", "engine"),
    [
        (False, M7, "direct"),
        (True, EVEN, "direct"),
        (True, BOARD, "samples"),
        (False, EVEN, "samples"),
    ],
    ids=["complex", "real", "real samples", "complex samples"],
)
@pytest.mark.slow
def test_studies_have_those_moments(real, mixer, engine):
    study = mc.simulate(KEY, scene(real), mixer, 64, 8192, engine=engine)
    exact = mc.moments(scene(real), mixer, 64)
    assert (abs(study.mean - exact.mean) < 4 * study.mean_stderr).all()
    assert (abs(study.variance - exact.variance) < 4 * study.variance_stderr).all()


@pytest.mark.parametrize(
    ("real", "mixer", "engine"),
    [(False, M7, "direct"), (True, COMPLEX_M7, "direct"), (True, M7, "wishart")],
    ids=["complex", "real signal", "wishart"],
)
@pytest.mark.slow
def test_the_likelihood_reaches_the_bound_and_nothing_leaks(real, mixer, engine):
    signal = mc.White(real=real) + mc.Bands([(1.5 / 7, 2.5 / 7)], 1e4, real)
    study = mc.simulate(KEY, signal, mixer, 1000, 1024, solver="ml", engine=engine)
    bound = mc.cramer_rao(signal, mixer, 1000)
    assert (abs(study.variance - bound) < 4 * study.variance_stderr).all()
    assert (abs(study.bias) < 4 * study.mean_stderr).all()


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.slow
def test_the_wishart_engine_keeps_a_band_that_ends_at_a_boundary_on_its_side(real):
    signal = mc.White(real=real) + mc.Bands([(1.5 / 7, 0.3)], 100, real)
    study = mc.simulate(KEY, signal, M7, 16, 2**16, engine="wishart")
    assert (abs(study.bias) < 4 * study.mean_stderr).all()


@pytest.mark.slow
def test_the_required_length_gives_the_error_asked_for():
    signal = mc.White() + mc.Bands([(0.02, 0.33)], 100)
    exact = mc.moments(signal, M7, mc.required_length(signal, M7, 0.05))
    assert exact.mse.sum() / (exact.truth**2).sum() == pytest.approx(0.05**2, 2e-3)


def test_studies_of_other_matrices_do_not_merge():
    one, other = (
        mc.simulate(key, mc.White(), mixer, 9, 8)
        for key, mixer in zip(jax.random.split(KEY), (COMPLEX_M7, mc.Mixer(M7.matrix)), strict=True)
    )
    with pytest.raises(ValueError, match="mixer is"):
        one.merge(other)


def test_a_channel_that_repeats_another_is_named():
    with pytest.raises(ValueError, match="a row of the matrix is a combination"):
        mc.cramer_rao(mc.White(), mc.Mixer(np.vstack([M7.matrix, -M7.matrix[:1]])), 100)
