"""The direct engine, against exact theory, closed forms and the engine that draws every sample."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax as mc
from mcjax._sampler import resolve
from mcjax._signals import Schedule, quickest_draw
from mcjax._study.boards import Boards

from helpers.checks import check_agreement
from helpers.reference import decibels
from helpers.sizes import P7, P8

KEY = jax.random.key(0)
SKEWS = np.array([0.3, -1.45, 8.2, -0.1])  # one is over a period


def draw_for(signal, board, length):
    return quickest_draw(signal, Schedule.of(resolve(board), length))


@pytest.mark.slow
@pytest.mark.parametrize("real", [pytest.param(False, marks=pytest.mark.card), True])
def test_a_skewed_board_agrees_with_theory_beside_a_band_40_db_up(real):
    signal = mc.White(real=real) + mc.Bands([(0.21, 0.26), (0.45, 0.5)], [1e4, 30], real)
    signal += mc.Filtered([1, -0.5, 0.3], 2, real) + mc.Tones([0.37], 3, real)
    board = mc.Hardware(P8, skew=SKEWS)
    check_agreement(
        mc.simulate(KEY, signal, board, 40, 20_000, engine="direct"), mc.moments(signal, board, 40)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "pattern"),
    [
        (mc.White(2), P8),
        (mc.Filtered([1, 0.5j], 2), P7),
        (mc.Bands([(-0.5, -0.4)], 9), P7),
        (mc.PSK(0.3, 0.2, 2), P8),
    ],
    ids=["White", "Filtered", "Bands", "PSK"],
)
def test_each_model_has_its_autocorrelation_between_the_samples(signal, pattern):
    board, trials = mc.Hardware(pattern, skew=SKEWS[: pattern.channels]), 20_000
    draw = jax.vmap(Boards(resolve(board), None, 3).sample, (None, 0))
    y = jax.jit(draw)(draw_for(signal, board, 3), jax.random.split(KEY, trials))
    y, times = np.reshape(y, (trials, -1)), (board.times[:, None] + pattern.period * np.arange(3))
    # The transform of the density, over a fine grid
    frequencies, density = np.fft.fftshift(np.fft.fftfreq(2001)), np.asarray(signal.psd(2001))
    waves = np.exp(2j * np.pi * np.outer(times, frequencies))
    due = (waves * density) @ waves.conj().T / 2001
    assert abs(y.T @ y.conj() / trials - due).max() < 4 * density.mean() / trials**0.5


@pytest.mark.parametrize("jitter", [1e-5, 0.03, 0.3])
def test_the_series_in_the_jitter_leaves_out_a_ten_thousandth_of_its_noise(jitter):
    board = mc.Hardware(P7, jitter=jitter * np.array([1, 1, 0.5]))
    draw = draw_for(mc.Tones([0.5]), board, 20_000)
    instants = resolve(board).instants(KEY)
    y = np.asarray(jax.jit(lambda draw: draw(KEY, instants))(draw))
    times = P7.offsets[:, None] + 7 * np.arange(20_000)
    steady = np.asarray(mc.Tones([0.5]).draw(KEY, 1)) * np.exp(1j * np.pi * times)
    due = steady * np.exp(1j * np.pi * np.asarray(instants.jitters(20_000, float)))
    assert np.mean(abs(y - due) ** 2) < 1e-4 * np.mean(abs(due - steady)[0] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
def test_the_engines_agree_to_the_tails_on_random_scenes_and_boards(real):
    signal = mc.White(real=real) + mc.RandomBands(1, 0.06, 1e4, real=real)
    signal += mc.QAM(0.4, 0.05, 30, real=real)
    boards = mc.Tolerances(mc.Hardware(P7, jitter=0.03), gain=0.02, skew=0.1)
    direct, samples = (
        mc.simulate(KEY, signal, boards, 65, 4000, solver="ml", keep=True, engine=engine)
        for engine in ("direct", "samples")
    )
    assert np.array_equal(direct.truths, samples.truths)
    # Ranked in each trial, so that the floor, the leakage and the peak are each tested alone
    ranked = (np.sort(study.estimates, axis=1) for study in (direct, samples))
    assert stats.ks_2samp(*ranked, method="asymp").pvalue.min() > 1e-4


@pytest.mark.parametrize(("width", "real"), [(0.01, False), (1 / 13, False), (1 / 13, True)])
def test_the_rows_that_are_drawn_hold_all_of_every_scene(width, real):
    signal = mc.RandomBands(2, width, [1, 1e-6], real=real)
    draw = draw_for(signal, mc.Pattern(13, [0]), 10)

    def powers(key):
        own = signal.scene(key)._alias_draw(draw.schedule, draw.rows)
        return (own.amplitudes**2).sum() / (13 * own.frames), signal.scene(key).psd(1)[0]

    assert decibels(*jax.jit(jax.vmap(powers))(jax.random.split(KEY, 500))) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "board"),
    [
        (mc.White() + mc.OFDM(0.2, 4, 16), mc.Hardware(P7, skew=0.1)),
        (mc.White(), mc.Hardware(P7, jitter=2.0)),
    ],
    ids=["no direct form", "large jitter"],
)
def test_what_has_no_direct_form_is_drawn_from_every_sample(signal, board):
    direct, samples = (
        mc.simulate(KEY, signal, board, 65, 8, engine=engine) for engine in ("direct", "samples")
    )
    assert np.array_equal(direct.mean, samples.mean)


@pytest.mark.slow
def test_a_traced_band_draws_what_a_known_one_does():
    def mean(signal):
        return mc.simulate(KEY, signal, mc.Tolerances(P7, skew=0.1), 65, 8, engine="direct").mean

    np.testing.assert_allclose(jax.jit(mean)(band := mc.Bands([(0.1, 0.2)])), mean(band), 1e-9)


@pytest.mark.slow
def test_a_subclass_with_its_own_scene_is_drawn_from_it():
    class Wide(mc.RandomBands):
        def scene(self, key):
            return mc.Bands([(-0.5, 0.5)], 3)

    study = mc.simulate(KEY, Wide(1, 0.01), P7, 65, 500, engine="direct")
    assert (abs(study.mean - 3) < 4.5 * study.mean_stderr).all()


@pytest.mark.slow
def test_the_gradient_in_a_skew_is_that_of_theory_under_vmap():
    signal, trials = mc.White() + mc.Bands([(0.2, 0.3)], 10), 4000

    def board(skew):
        return mc.Hardware(P7, skew=skew * jnp.array([1.0, 0, -1]))

    def leaked(skew, key):
        return mc.simulate(
            key, signal, board(skew), 65, trials // 8, assume=P7, engine="direct"
        ).mean[1]

    slopes = jax.jit(jax.vmap(jax.grad(leaked), (None, 0)))(0.0, jax.random.split(KEY, 8))
    up, down = (mc.moments(signal, board(step), 65, assume=P7).mean[1] for step in (1e-3, -1e-3))
    due = (up - down) / 2e-3
    assert abs(slopes.mean() - due) < 5 * slopes.std(ddof=1) / 8**0.5 < 0.1 * abs(due)


@pytest.mark.slow
def test_detection_and_checkpoints_take_it(tmp_path):
    setting = KEY, mc.Bands([(0.1, 0.2)], 0.7), mc.Hardware(P7, skew=[0, 0.1, -0.1]), 65
    direct, samples = (
        mc.detection(*setting, 2000, noise=mc.White(), false_alarm=0.1, engine=engine).table
        for engine in ("direct", "samples")
    )
    # The thresholds' own error about doubles the binomial variance.
    assert 0 < abs(direct["detection"][0] - samples["detection"][0]) < 4 * (1 / 2000) ** 0.5

    saved = {"engine": "direct", "checkpoint": tmp_path / "study.npz"}
    mc.simulate(*setting, 600, **saved)
    whole = mc.simulate(*setting, 1000, engine="direct")
    np.testing.assert_allclose(mc.simulate(*setting, 1000, **saved).variance, whole.variance, 1e-9)
    with pytest.raises(ValueError, match="engine is"):
        mc.simulate(*setting, 1000, **saved | {"engine": "wishart"})


@pytest.mark.slow
@pytest.mark.slow
def test_the_gradient_in_a_skew_is_right_where_two_channels_pass(float32):
    @jax.jit
    @jax.jacfwd
    def slopes(time):
        board = mc.Hardware.from_times(7, jnp.array([time, 1, 3]))
        y = mc.examples(KEY, mc.White(), board, 8, 2048).samples
        return (y[:, 0] * y[:, 2].conj()).real.mean(1)

    # The band's edges give white noise the autocorrelation sinc(lag), whose slope at -2 is -1/2.
    for time in (0.999, 1.0, 1.0001, 1.002, 1.01):
        found = np.asarray(slopes(time))
        assert found.std() < 2
        assert abs(found.mean() + 0.5) < 0.01 + 4.5 * found.std() / 2048**0.5


@pytest.mark.slow
def test_the_samples_engine_is_the_estimate_from_each_trials_whole_record():
    signal = mc.White() + mc.Bands([(0.1, 0.2)], 1e4)
    table = mc.sweep(KEY, signal, [P7, P8], [16, 20], 4, engine="samples", keep=True)
    record = signal.draw(jax.random.fold_in(KEY, 3), 8 * 20)
    for study, (length, pattern) in zip(table.studies, product([16, 20], [P7, P8]), strict=True):
        y = mc.sample(record[: length * pattern.period], pattern)
        found = jax.jit(mc.correlogram)(y, pattern).psd
        assert decibels(abs(study.estimates[3]), abs(found)) < 1e-6
