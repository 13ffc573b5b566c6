"""Studies on boards that read between the samples, or that clip them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax.exceptions import LeakageWarning, UsageWarning

from helpers.sizes import P7

KEY, SKEWED = jax.random.key(0), mc.Hardware(P7, skew=[0.3, -0.4, 0.2])
AT_EDGE = mc.Tones([0.4999]) + mc.Bands([(0.45, 0.5)], 10) + mc.White(0.01)


def assert_mean(study, exact):
    assert (abs(study.mean - exact) < 4 * study.mean_stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["direct", "samples"])
def test_every_engine_is_right_at_the_edge(engine):
    (study,) = mc.sweep(KEY, AT_EDGE, SKEWED, 65, 4000, engine=engine).studies
    assert_mean(study, mc.moments(AT_EDGE, SKEWED, 65).mean)


@pytest.mark.slow
def test_traced_jitter_is_right_at_the_edge():
    def study(board):
        return mc.simulate(KEY, AT_EDGE, board, 65, 2000, assume=SKEWED)

    board = SKEWED.replace(jitter=0.1)
    series, traced = study(board), jax.jit(study)(board)
    errors = np.hypot(series.mean_stderr, traced.mean_stderr)
    assert (abs(series.mean - traced.mean) < 4 * errors).all()


def tone(frequency, samples, key):
    return jnp.exp(2j * np.pi * (frequency * np.arange(samples) + jax.random.uniform(key)))


@pytest.mark.slow
@pytest.mark.parametrize(("frequency", "error"), [(0.4004, 1e-5), (0.499, 0.01)])
def test_a_function_is_read_at_the_true_instants(frequency, error):
    study = mc.simulate(KEY, partial(tone, frequency, 5000), SKEWED, 64, 2)
    y = np.exp(2j * np.pi * frequency * (7 * np.arange(64) + np.asarray(SKEWED.times)[:, None]))
    np.testing.assert_allclose(study.mean, jax.jit(mc.correlogram)(y, SKEWED).psd, atol=7 * error)
    assert study.truth.mean() == pytest.approx(1)


def test_a_function_that_leaves_those_values_in_doubt_is_named():
    with pytest.raises(ValueError, match="at least 1,505 samples, not 455"):
        mc.simulate(KEY, partial(tone, 0.1, 455), SKEWED, 65, 2)
    for frequency in (0.498, 0.4988, 0.5):
        with pytest.warns(LeakageWarning, match="return more samples"):
            mc.simulate(KEY, partial(tone, frequency, 1505), SKEWED, 65, 2)


@pytest.mark.slow
def test_a_pulse_belongs_in_the_middle_for_every_row():
    def pulse(centre, key):
        return tone(0.1, 1505, key) * np.exp(-(((np.arange(1505) - centre) / 20) ** 2))

    table = mc.sweep(KEY, partial(pulse, 600), [P7, SKEWED], 65, 2, engine="samples")
    for study in table.studies:
        assert study.truth.mean() == pytest.approx(20 * np.sqrt(np.pi / 2) / 455)
    with pytest.warns(UsageWarning, match="little power there"):
        mc.simulate(KEY, partial(pulse, 100) + mc.White(), SKEWED, 65, 2)


@pytest.mark.parametrize(
    ("signal", "cause"),
    [
        (mc.White(), "would clip this signal: give Hardware full_scale=3.5"),
        (mc.White(1e-9), "would lose this signal"),
        (mc.Bursts(mc.White(4), 100, 0.01), "peaks are unknown"),
        (partial(tone, 0.1, 455), "peaks are unknown"),
    ],
)
def test_a_default_full_scale_that_may_not_suit_the_signal_is_refused(tmp_path, signal, cause):
    mc.io.save_pattern(tmp_path / "b.json", mc.Hardware(P7).replace(bits=12))
    board = mc.io.load_pattern(tmp_path / "b.json").replace(dc=0)
    calls = mc.simulate, mc.sweep, partial(mc.detection, noise=mc.White(0), band=(0.1, 0.2))
    for call, sampler in zip(calls, (board, mc.Tolerances(board, gain=0.1), board), strict=True):
        with pytest.raises(ValueError, match=cause if call in calls[:2] else "no full_scale"):
            call(KEY, signal, sampler, 65, 500)


@pytest.mark.slow
def test_a_full_scale_that_suits_or_is_stated_is_kept():
    assert_mean(mc.simulate(KEY, mc.White(0.05), mc.Hardware(P7, bits=12), 65, 500), 0.05)
    clipped = mc.simulate(KEY, mc.White(), mc.Hardware(P7, bits=12, full_scale=1), 65, 500)
    assert clipped.mean.mean() == pytest.approx(0.742, abs=0.01)  # of a Gaussian, cut at 1.41 σ
