"""Studies, against the exact theory and against their own trials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax as mc

from helpers import reference
from helpers.checks import check_agreement
from helpers.compiling import optimized
from helpers.reference import relative
from helpers.sizes import P8

KEY = jax.random.key(0)


def noise(key):
    return jax.random.normal(key, (8 * 12 + 3,))


def peak(psd):
    return jnp.stack([psd.max(), psd[2] > 1])


@pytest.mark.parametrize(
    ("period", "channels"), [(51, 12), pytest.param(101, 25, marks=pytest.mark.card), (201, 50)]
)
@pytest.mark.slow
def test_the_papers_sizes_agree_with_theory(float32, period, channels):
    setting = mc.White(1000), mc.random_pattern(KEY, period, channels), 100_000 // period
    estimator = 1000, mc.Lagrange(8), "classic"
    exact = mc.moments(*setting, *estimator)
    with optimized():
        study = mc.simulate(KEY, *setting, 2000, *estimator)
    check_agreement(study, exact, limit=5.5)  # there are 20,000 covariances
    found, stderr, due = jax.device_get((study.variance, study.variance_stderr, exact.variance))
    assert abs(found.mean() / due[0] - 1) < stderr[0] / found[0]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    "kind", ["filtered", pytest.param("bands", marks=pytest.mark.card), "tones"]
)
@pytest.mark.slow
def test_each_kind_of_signal_agrees_with_theory(float32, kind, real):
    signal, delay = {
        "filtered": (mc.Filtered([1, 0.5, 0, 0, 0, 0, 0, -0.4, 0.3, 0.8], 2, real), mc.Sinc(3)),
        "bands": (mc.Bands([(0.1, 0.2), (0.15, 0.4)], [3, 1], real), mc.Ideal()),
        "tones": (mc.Tones([0.11, 0.3], [1, 0.2], real) + mc.White(0.5, real), mc.Lagrange(2)),
    }[kind]
    study = mc.simulate(KEY, signal, P8, 12, 20_000, delay=delay)
    check_agreement(study, mc.moments(signal, P8, 12, delay=delay))


def test_every_figure_is_that_of_the_trials_themselves():
    study = mc.simulate(KEY, noise, P8, 12, 2500, 2.0, keep=True, statistic=peak)
    records = np.asarray(
        jax.jit(jax.vmap(lambda i: noise(jax.random.fold_in(KEY, i))))(np.arange(2500))
    )
    for index in (0, 1234, 2499):
        y = records[index, :96].reshape(-1, 8).T[P8.offsets]
        assert relative(study.estimates[index], reference.correlogram(y, 8, P8.offsets) / 2) < 1e-10
    p, truth = (
        np.asarray(study.estimates),
        np.mean([reference.segment_powers(x, 8) for x in records], 0) / 2,
    )
    assert study.trials == len(p) == 2500
    assert relative(study.truth, truth) < 1e-10
    assert relative(study.mean, p.mean(0)) < 1e-10
    assert relative(study.covariance, np.cov(p.T)) < 1e-10
    assert relative(study.mean_stderr, stats.sem(p)) < 1e-10
    assert relative(study.variance_stderr, stats.sem((p - p.mean(0)) ** 2)) < 1e-3
    assert relative(study.mse_stderr, stats.sem((p - truth) ** 2)) < 1e-10
    assert relative(study.statistic.mean, [p.max(1).mean(), np.mean(p[:, 2] > 1)]) < 1e-10

    other = mc.simulate(jax.random.key(1), noise, P8, 12, 1500, 2.0, keep=True, statistic=peak)
    both = study.merge(other)
    assert both.trials == len(both.estimates) == 4000
    assert relative(both.covariance, np.cov(both.estimates.T)) < 1e-10
    assert (
        relative(both.totals.estimate.kurtosis, stats.kurtosis(both.estimates, fisher=False))
        < 1e-10
    )
    with pytest.raises(ValueError, match="share a key"):
        both.merge(other)
    with pytest.raises(ValueError, match=r"fs is 2\.0 here and 3\.0 there"):
        study.merge(
            mc.simulate(jax.random.key(1), noise, P8, 12, 1500, 3.0, keep=True, statistic=peak)
        )


def test_a_trial_depends_only_on_the_key_and_its_index(capsys):
    a = mc.simulate(KEY, mc.White(), P8, 12, 70_000, keep=True, progress=True)
    b = mc.simulate(jax.random.PRNGKey(0), mc.White(), P8, 12, 100, keep=True, chunk=7)
    assert relative(np.asarray(a.estimates)[:100], b.estimates) < 1e-12
    assert len(np.unique(np.asarray(a.estimates)[:, 0])) == 70_000
    assert "100%" in capsys.readouterr().err


def test_sweeps_compile_once(caplog):
    mc.simulate(KEY, mc.White(), P8, 12, 2000, delay=mc.FIR(np.ones((4, 2))))
    with jax.log_compiles():
        study = mc.simulate(
            KEY, mc.White(3), mc.Pattern(8, [5, 1, 2, 3]), 12, 3000, 2, mc.FIR(np.eye(4, 2))
        )
    assert "Compiling" not in caplog.text
    assert study.truth[0] == 1.5
    with jax.log_compiles():  # the control: a new length is a new program, and the log shows it
        mc.simulate(KEY, mc.White(), P8, 11, 2000, delay=mc.FIR(np.ones((4, 2))))
    assert "Compiling" in caplog.text


def test_a_given_truth_replaces_the_measured_one():
    study = mc.simulate(KEY, noise, P8, 12, 100, 2.0, truth=np.arange(8))
    np.testing.assert_array_equal(study.truth, np.arange(8))
    np.testing.assert_allclose(study.bias, study.mean - np.arange(8))
    assert study.settings["truth"] == list(range(8))
    with pytest.raises(ValueError, match="one density for each of 8"):
        mc.simulate(KEY, noise, P8, 12, 100, truth=np.ones(7))


def test_vmap_over_patterns_and_grad_in_power():
    def total(power, offsets):
        return mc.simulate(KEY, mc.White(power), mc.Pattern(8, offsets), 12, 64).mean.sum()

    offsets = jnp.array([[4, 0, 1, 2], [0, 1, 2, 3]])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))(2.0, offsets)
    np.testing.assert_allclose(value[0], total(2.0, offsets[0]))
    np.testing.assert_allclose(slope[0], value[0] / 2)  # the estimate is proportional to the power
    assert jnp.isnan(value[1])  # it misses a lag


def test_grad_outside_jit():
    """JAX before 0.10.2 cannot differentiate a conditional inside the loop over blocks."""
    value, slope = jax.value_and_grad(
        lambda a: mc.simulate(KEY, mc.White(a), P8, 12, 64).mean.sum()
    )(2.0)
    np.testing.assert_allclose(slope, value / 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"length": 10**13}, "memory"),
        ({"trials": 2 * 10**9, "keep": True, "pattern": mc.Pattern(400, range(201))}, "memory"),
        ({"trials": 0}, "trials must be at least 1"),
        ({"devices": []}, "devices is empty"),
        ({"devices": [0]}, "jax.devices"),
        ({"devices": jax.devices()[:1] * 2}, "distinct"),
        ({"key": 0}, "random key"),
        ({"signal": mc.White}, "must be a model"),
        ({"signal": noise, "length": 13}, "at least length × period = 104"),
        ({"signal": lambda key: jnp.nan * noise(key)}, "NaN"),
        ({"truth": np.ones(8)}, "its own truth"),
        ({"statistic": lambda psd: (psd, psd)}, "one real array"),
        ({"engine": "fast"}, "unknown engine"),
        ({"engine": "wishart", "delay": mc.Sinc(4)}, "Ideal"),
        ({"engine": "wishart", "signal": mc.Tones([0.1]) + mc.White()}, "flat within each segment"),
        ({"engine": "wishart", "signal": noise}, "flat within each segment"),
        ({"engine": "wishart", "signal": mc.White() + mc.White(real=True)}, "real and complex"),
    ],
)
def test_bad_studies_name_the_cause(change, cause):
    usual = {"key": KEY, "signal": mc.White(), "pattern": P8, "length": 12, "trials": 4}
    with pytest.raises(ValueError, match=cause):
        mc.simulate(**usual | change)
