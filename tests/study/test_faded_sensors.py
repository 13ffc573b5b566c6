"""Studies of networks, of fading, and of functions that state their own truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import mcjax as mc
from mcjax.exceptions import UsageWarning

from helpers.compiling import optimized
from helpers.reference import decibels
from helpers.sizes import N19, P7, P8

KEY, LENGTH, TRIALS = jax.random.key(0), 65, 512
FOUR = mc.Network([P7] * 4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.LeakageWarning")
@optimized()
def test_three_sensors_that_each_miss_lags_reach_their_joint_bound():
    scene = mc.Bands.from_segments(1 + 1e4 * np.eye(19)[4] + 30 * np.eye(19)[11])
    study = mc.simulate(KEY, scene, N19, 10**7, 4000, solver="ml", engine="wishart")
    bound = mc.cramer_rao(scene, N19, 10**7)
    assert (abs(study.mse - bound) < 4 * study.mse_stderr).all()
    assert (abs(study.bias) < 4 * study.mean_stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["direct", "samples"])
def test_sensors_share_a_scene_and_each_has_its_own_record_and_fading(engine):
    def each_sensor(y, network):
        psd = mc.correlogram(y, network.sensors[0]).psd
        return np.fft.fftshift(np.fft.fftfreq(28)), psd.ravel()

    # The second term that varies has its key folded, which the shared scene must follow.
    faint = mc.Faded(mc.White(1e-3))
    scene = faint + mc.Faded(mc.RandomBands(1, 1 / 7, 1e3, on_grid=True))
    options = {"engine": engine, "keep": True}
    fused = mc.simulate(KEY, scene, FOUR, 1001, 128, **options)
    each = mc.simulate(KEY, scene, FOUR, 1001, 128, solver=each_sensor, **options).estimates
    each, truths = np.reshape(each, (128, 4, 7)), np.asarray(fused.truths)
    assert (each.argmax(-1) == truths.argmax(-1)[:, None]).all()
    alone = jax.vmap(lambda trial: scene.scene(jax.random.fold_in(KEY, trial)).psd(7))
    np.testing.assert_array_equal(truths.argmax(-1), alone(np.arange(128)).argmax(-1))
    assert stats.kstest(truths.max(-1) / 1e3, stats.gamma(4, scale=1 / 4).cdf).pvalue > 1e-3
    assert decibels(np.max(fused.estimates, -1), truths.max(-1)) < 0.6
    np.testing.assert_allclose(each.mean(1), fused.estimates, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["direct", "wishart"])
def test_equal_sensors_divide_the_variance_with_their_own_noise_too(engine):
    board, scene = mc.Hardware(P7, gain=[1, 2, 1], noise=3), mc.White()
    study = mc.simulate(KEY, scene, mc.Network([board] * 4), LENGTH, 4 * TRIALS, engine=engine)
    expected = mc.moments(scene, board, LENGTH).variance / 4
    assert (abs(study.variance - expected) < 4 * study.variance_stderr).all()
    assert (abs(study.bias) < 4 * study.mean_stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "real"),
    [(P8, False), (mc.Mixer(P8.steering()), False), (P7, True)],
    ids=["pattern", "mixer", "real"],
)
def test_a_direct_draw_gives_each_segment_its_own_selective_fade(sampler, real):
    signal = mc.Faded(mc.Bands([(0.0 if real else -0.5, 0.5)], real=real), taps=3)
    study = mc.simulate(KEY, signal, sampler, 20_000, 16, keep=True)
    truths = np.asarray(study.truths)
    assert truths.max() > 30 * truths.min()
    assert (abs(study.estimates - truths) < 0.1 * truths.mean(1, keepdims=True)).all()


class Steady(mc.Signal):
    """A tone of constant amplitude, as in the closed forms for fading."""

    gaussian = False

    def psd(self, bins):
        return mc.Tones(1 / 7).psd(bins)

    def draw(self, key, samples):
        return jnp.exp(2j * np.pi * jnp.arange(samples) / 7)


def rayleigh(samples, snr, threshold, sensors):
    """The chance that the energy of so many `samples` at each sensor passes the `threshold`."""
    total = samples * snr
    if sensors == 1:  # Digham, Alouini and Simon's closed form
        faded = (1 + 1 / total) ** (samples - 1) * np.exp(-threshold / (1 + total))
        passing = special.gammainc(samples - 1, threshold * total / (1 + total))
        return special.gammaincc(samples - 1, threshold) + faded * passing

    def given(gain):
        law = stats.ncx2(2 * sensors * samples, 2 * total * gain)
        return law.sf(2 * threshold) * stats.gamma(sensors).pdf(gain)

    return integrate.quad(given, 0, 60)[0]


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [1, 4])
def test_detection_under_rayleigh_fading_has_the_closed_form(sensors):
    sampler, trials = P7 if sensors == 1 else FOUR, 8192
    table = mc.detection(
        KEY, mc.Faded(Steady(real=False)), sampler, 8, trials,
        noise=mc.White(), levels=[0.1, 0.4, 1.6], band=(-0.5, 0.5), false_alarm=0.05,
    ).table  # fmt: skip
    # Summed over the whole band, least squares is the energy of the samples that were kept.
    samples = np.where(table["detector"] == "ls", 3 * 8, 7 * 8)
    thresholds = table["threshold"] * samples * sensors
    alarms = special.gammaincc(samples * sensors, thresholds)
    assert (abs(alarms - 0.05) < 4 * np.sqrt(0.05 / trials)).all()
    rates = np.vectorize(rayleigh)(samples, table["level"], thresholds, sensors)
    assert (
        abs(table["detection"] - rates) < 4 * np.sqrt((rates * (1 - rates) + 1e-4) / trials)
    ).all()
    assert rates.min() < 0.3 < 0.8 < rates.max()


def faded_noise(key, truth):
    gain = jax.random.exponential(jax.random.fold_in(key, 1))
    model = gain * mc.Filtered([1, 0.9])
    x = model.draw(key, 7 * LENGTH)
    return {"none": x, "model": (x, model), "fine": (x, model.psd(63))}[truth]


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "sampler"), [("model", P7), ("fine", FOUR)], ids=["one", "four"])
def test_a_function_is_scored_against_the_truth_that_it_returns(truth, sampler):
    options = {"noise": mc.White(0.1), "levels": 3, "keep": True}
    table = mc.sweep(KEY, lambda key: faded_noise(key, truth), sampler, LENGTH, TRIALS, **options)
    model = mc.sweep(KEY, mc.Faded(mc.Filtered([1, 0.9])), sampler, LENGTH, TRIALS, **options)
    assert abs(table["nmse"] - model["nmse"]) < 4 * np.hypot(
        table["nmse_stderr"], model["nmse_stderr"]
    )
    study = table.studies[0]
    assert np.corrcoef(study.truths.sum(1), study.estimates.sum(1))[0, 1] > 0.97


@pytest.mark.slow
def test_a_function_that_fades_in_silence_draws_a_warning():
    with pytest.warns(UsageWarning, match=r"return \(record, psd\)"):
        mc.sweep(KEY, lambda key: faded_noise(key, "none"), P7, LENGTH, TRIALS)


@pytest.mark.slow
@pytest.mark.parametrize("per_segment", [False, True])
def test_a_detector_looks_where_a_function_says_that_its_signal_is(per_segment):
    def band(key):
        scene = mc.RandomBands(1, 1 / 7, on_grid=True).scene(key)
        return scene.draw(key, 7 * LENGTH), scene.psd(7)

    options = {"noise": mc.White(), "levels": 30, "false_alarm": 0.1, "per_segment": per_segment}
    assert (mc.detection(KEY, band, P7, LENGTH, 128, **options).table["detection"] == 1).all()


@pytest.mark.slow
def test_scenes_beside_a_function_are_the_trials_own_with_any_generator():
    signal = (
        stating(np.ones(7)) + mc.Faded(mc.White()) + mc.RandomBands(1, 1 / 7, 100, on_grid=True)
    )
    study = mc.simulate(jax.random.key(0, impl="unsafe_rbg"), signal, P7, LENGTH, 16, keep=True)
    np.testing.assert_array_equal(study.estimates.argmax(1), study.truths.argmax(1))


def stating(*truth):
    return lambda key: (jax.random.normal(key, (7 * LENGTH,)), *truth)


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        (stating(np.ones(3)), {}, "has 3 bins, and the estimate has 7"),
        (stating(np.ones(14)), {}, "has 14 bins, and the estimate has 7"),
        (stating(np.ones((7, 2))), {}, "one real density"),
        (stating(np.ones(7)), {"truth": np.ones(7)}, "function that does not"),
        (stating(np.ones(7)) + mc.White() + (lambda key: stating()(key)[0]), {}, "all or none"),
    ],
)
def test_a_truth_that_is_ambiguous_is_refused(signal, options, message):
    with pytest.raises(ValueError, match=message):
        mc.simulate(KEY, signal, P7, LENGTH, 8, **options)
