"""Theory, studies and tolerances for boards."""

import math

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers import reference
from helpers.checks import check_agreement
from helpers.reference import decibels
from helpers.sizes import P13

KEY = jax.random.key(0)
ODD, EVEN = mc.Pattern(7, [0, 1, 3, 5]), mc.Pattern(6, [0, 1, 3, 4])
GAIN, SKEW = np.array([1.1, 0.8, -1.0, 1.2]), np.array([-0.6, 0.3, 0.1, 0.45])
DC, NOISE, TAPS = np.array([0.5, -2, 0, 1]), np.array([0.1, 0, 0.4, 0.2]), np.array([1, 0.6, -0.3])


def board(pattern, real):
    turn = 1 if real else np.exp(0.2j * np.arange(4))
    return mc.Hardware(pattern, GAIN * turn, SKEW, DC * turn**3, NOISE)


def scene(real):
    return (
        mc.Filtered(TAPS, real=real) + mc.Bands([(0.42, 0.5)], 1e4, real) + mc.Tones(0.21, 9, real)
    )


def correlation(real):
    def r(t):
        near = sum(c * np.sinc(t - k) for k, c in enumerate(np.correlate(TAPS, TAPS, "full"), -2))
        band, tone = (
            800 * np.sinc(0.08 * t) * np.exp(0.92j * np.pi * t),
            9 * np.exp(0.42j * np.pi * t),
        )
        return near + (2 * band.real + tone.real if real else band + tone)

    return r


def parts(board):
    board = board if isinstance(board, mc.Hardware) else mc.Hardware(board)
    return board.times, board.gain, board.dc, board.noise


@pytest.mark.parametrize(
    ("pattern", "real", "delay", "known", "solver", "length"),
    [
        (ODD, False, mc.Ideal(), True, "ls", 12),
        (EVEN, True, mc.Ideal(), True, "classic", 12),
        (EVEN, False, mc.Ideal(), False, "ls", 11),
        (ODD, True, mc.Ideal(), False, "ls", 12),
        (EVEN, False, mc.Lagrange(3), True, "ls", 12),
        (ODD, True, mc.Lagrange(3), False, "classic", 12),
    ],
)
@pytest.mark.slow
def test_moments_equal_a_dense_sum(pattern, real, delay, known, solver, length):
    actual = board(pattern, real)
    # Even a board that is not known needs some skew, for the reference's even-period system.
    assume = (
        actual if known else pattern if pattern is ODD else mc.Hardware(pattern, skew=SKEW[::-1])
    )
    bank = (
        None if isinstance(delay, mc.Ideal) else reference.lagrange(pattern.period, assume.times, 3)
    )
    mean, covariance = reference.board_moments(
        correlation(real), real, pattern.period, parts(actual), parts(assume), length, bank, solver
    )
    found = mc.moments(
        scene(real), actual, length, 1, delay, solver, assume=None if known else assume
    )
    np.testing.assert_allclose(found.mean, mean, rtol=1e-4, atol=1e-3)
    assert decibels(found.variance, np.diag(covariance)) < 1e-4
    scale = np.sqrt(np.outer(found.variance, found.variance))
    np.testing.assert_allclose(found.covariance / scale, covariance / scale, atol=1e-5)


@pytest.mark.slow
def test_long_records_tend_to_the_limit_and_graded_bins_to_the_full_sum():
    signal, actual, length = scene(True), board(EVEN, True), 20_000

    def predicted(board, length=length):
        return mc.moments(signal, board, length, assume=EVEN, covariance=False)

    graded, every_bin, limit = (
        predicted(actual),
        jax.jit(predicted)(actual),
        predicted(actual, math.inf),
    )
    assert decibels(graded.variance, every_bin.variance) < 0.002
    np.testing.assert_allclose(graded.mean, limit.mean, atol=2e-4 * limit.mean.max())
    tone = mc.Tones(0.0, 9, real=True)  # it beats with the dc at any length
    short, limit = (
        mc.moments(tone, actual.replace(noise=0), n, assume=EVEN) for n in (12, math.inf)
    )
    np.testing.assert_allclose(limit.covariance, short.covariance, rtol=1e-8)
    exact = mc.moments(signal, actual, math.inf)
    assert decibels(exact.mean, exact.truth) < 0.01


@pytest.mark.parametrize(
    ("real", "known", "engine"),
    [(False, True, "samples"), (True, False, "samples"), (False, True, "wishart")],
)
@pytest.mark.slow
def test_monte_carlo_agrees_with_moments(real, known, engine):
    signal = mc.White(real=real) + (
        mc.Filtered(TAPS, 5, real) if engine == "samples" else mc.White()
    )
    actual = board(ODD, real).replace(skew=SKEW + np.array([0, 14, 0, -7]))
    setting, assume = (signal, actual, 100), actual.replace(gain=1.0, noise=0) if known else ODD
    study = mc.simulate(KEY, *setting, 4000, assume=assume, engine=engine)
    exact = mc.moments(*setting, assume=assume)
    check_agreement(study, exact, 4, ("mean", "variance"))
    assert abs(np.asarray(exact.bias) / np.asarray(study.mean_stderr)).max() > 20


@pytest.mark.filterwarnings("ignore:a tone or a strong band")  # what repeats has a line at 1/2
def test_a_study_of_a_function_equals_a_loop_by_hand():
    actual = board(EVEN, True).replace(noise=0, bits=6, full_scale=9)

    def record(key):
        return jax.numpy.tile(jax.random.normal(key, (6 * 20,)), 141)  # `sample` takes it to repeat

    study = mc.simulate(KEY, record, actual, 20, 3, keep=True)
    y = mc.sample(record(jax.random.fold_in(KEY, 2))[:120], actual)
    np.testing.assert_allclose(study.estimates[2], mc.correlogram(y, actual).psd, atol=1e-10)
    with pytest.raises(ValueError, match="settings differ: assume"):
        study.merge(
            mc.simulate(
                jax.random.key(1), record, actual, 20, 3, assume=actual.replace(dc=0), keep=True
            )
        )


@pytest.mark.slow
def test_gradients_of_the_theory_match_finite_differences():
    signal, direction = mc.White() + mc.Bands([(0.1, 0.2)], 30), reference.noise(0, 4)

    @jax.jit
    @jax.value_and_grad
    def figures(step):
        actual = mc.Hardware(ODD, GAIN + step * direction.real, step * direction.imag)
        mse = mc.moments(signal, actual, 12, assume=ODD).mse + mc.moments(signal, actual, 12).mse
        return mse.sum() + mc.cramer_rao(signal, actual.replace(noise=1), 1).sum()

    slope = (figures(1e-6)[0] - figures(-1e-6)[0]) / 2e-6
    assert figures(0.0)[1] == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.parametrize("pattern", [ODD, EVEN], ids=["odd", "even"])
def test_the_bound_is_the_inverse_of_fishers_matrix(pattern):
    period, actual = pattern.period, board(pattern, False)
    levels, fisher = np.geomspace(1, 1e4, period), 0
    for alias in (-0.25, 0.25):
        f = ((np.arange(period) - period // 2 + alias) / period + 0.5) % 1 - 0.5
        a = actual.gain[:, None] * np.exp(2j * np.pi * np.outer(actual.times, f))
        atoms = np.einsum("ak,bk->kab", a, a.conj()) / period
        terms = np.linalg.solve(np.tensordot(levels, atoms, 1) + np.diag(NOISE), atoms)
        fisher += 50 * np.einsum("kab,lba->kl", terms, terms).real
    found = mc.cramer_rao(mc.Bands.from_segments(levels), actual, 100)
    assert decibels(found, np.diag(np.linalg.inv(fisher))) < 1e-6


def test_what_has_no_exact_law_is_refused():
    for flaws, name in (({"jitter": 0.1}, "jitter"), ({"bits": 8}, "quantisation")):
        for theory in (mc.moments, mc.cramer_rao):
            with pytest.raises(ValueError, match=f"no exact theory for {name}"):
                theory(mc.White(), mc.Hardware(ODD, **flaws), 10)
    with pytest.raises(ValueError, match="Wishart law needs one board"):
        mc.simulate(KEY, mc.White(), board(ODD, False), 10, 10, assume=ODD, engine="wishart")
    with pytest.raises(ValueError, match="give both one pattern"):
        mc.moments(mc.White(), board(ODD, False), 10, assume=mc.Pattern(7, [0, 1, 3, 6]))
    with pytest.raises(ValueError, match="draw one"):
        mc.moments(mc.White(), mc.Tolerances(ODD, 0.1), 10)
    with pytest.raises(ValueError, match=r"pass its \.pattern"):
        mc.approximate_variance(mc.White(), board(ODD, False), 10)
    with pytest.raises(ValueError, match="weighted segment has no power"):
        mc.tolerances(mc.Bands([(0.1, 0.2)]), ODD)
    with pytest.raises(ValueError, match="effects must be some of"):
        mc.tolerances(mc.White(), ODD, effects=["drift"])


@pytest.mark.parametrize("solver", ["ls", "ml"])
@pytest.mark.slow
def test_monte_carlo_over_random_boards_confirms_tolerances(solver):
    pattern, levels = P13, np.where(np.arange(13) == 11, 1e3, 1)
    signal, floor, length, trials = mc.Bands.from_segments(levels), levels == 1, 8000, 48
    gains = np.fft.ifftshift(np.repeat(np.sqrt(levels), length))

    def periodic(key):
        x = jax.numpy.fft.ifft(mc.White().draw(key, 13 * length) * gains, norm="ortho")
        return jax.numpy.pad(x, 13 * 96, "wrap")

    def estimates(sampler):
        options = {"solver": solver, "keep": True, "truth": levels, "assume": pattern}
        study = mc.simulate(KEY, periodic, sampler, length, trials, **options)
        return np.asarray(study.estimates)[:, floor]

    matched = estimates(pattern)
    for effects in (["gain", "skew", "jitter", "bits"], "skew", "jitter"):
        found = mc.tolerances(
            signal, pattern, 1.0, solver, length=length, weights=floor, effects=effects
        )
        assert np.sqrt(((estimates(found) - matched) ** 2).mean()) == pytest.approx(1, rel=0.25)
