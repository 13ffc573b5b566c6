"""Studies of one's own estimator, sweeps, and detection."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import mcjax as mc

from helpers.compiling import compilations
from helpers.draws import kept_samples
from helpers.sizes import P7

KEY, PATTERN, OTHER = jax.random.key(0), P7, mc.Pattern(7, [2, 3, 5])
CARRIER = mc.PSK(0.14, 0.1)


def welch(y, pattern=PATTERN, fs=1.0):
    return mc.welch(y, pattern, fs, nperseg=4, solver="ls", uncertainty=True)


def by_hand(draw, trials):
    draw = jax.jit(draw)
    return [draw(jax.random.fold_in(KEY, trial)) for trial in range(trials)]


@pytest.mark.slow
def test_a_study_of_welch_is_the_hand_written_loop(tmp_path):
    scene = mc.White() + mc.RandomBands(1, 0.2, [3, 30])

    def wrong(spectrum, truth):
        return (spectrum.occupied(0.01, floor=1 / 8) != (truth > 1 / 4)).mean()

    options = {"estimator": lambda y: welch(y, fs=8), "statistic": wrong, "keep": True}
    study = mc.simulate(KEY, scene, PATTERN, 64, 20, checkpoint=tmp_path / "s.npz", **options)
    spectra = by_hand(lambda key: welch(kept_samples(scene, PATTERN, 64)(key), fs=8), 20)
    truths = np.array(by_hand(lambda key: scene.scene(key).psd(28) / 8, 20))
    errors = np.array([spectrum.psd for spectrum in spectra]) - truths
    np.testing.assert_allclose(study.freqs, spectra[0].freqs)
    np.testing.assert_allclose(study.estimates, errors + truths, atol=1e-12)
    np.testing.assert_allclose(study.truths, truths)
    np.testing.assert_allclose(study.truth, truths.mean(0))
    np.testing.assert_allclose(study.bias, errors.mean(0), atol=1e-12)
    np.testing.assert_allclose(study.covariance, np.cov(errors.T), atol=1e-12)
    np.testing.assert_allclose(study.statistic.mean, np.mean([*map(wrong, spectra, truths)]), 1e-6)

    options["estimator"] = lambda y: welch(2 * y, fs=8)
    with pytest.raises(ValueError, match="estimator is function"):
        mc.simulate(KEY, scene, PATTERN, 64, 40, checkpoint=tmp_path / "s.npz", **options)


def test_a_function_has_its_truth_measured_in_the_estimators_bins():
    def tone(key):
        return jnp.exp(2j * np.pi * (3 / 28 * jnp.arange(140) + jax.random.uniform(key)))

    def flat(y, board):
        level = board.gain[0] * board.offsets[2]  # only the assumed board has a gain of 2
        return np.fft.fftshift(np.fft.fftfreq(28)), jnp.full(28, level * abs(y[0, 0]))

    study = mc.simulate(
        KEY,
        tone,
        PATTERN,
        20,
        4,
        estimator=flat,
        assume=mc.Hardware(PATTERN, gain=2),
        statistic=jnp.max,
    )
    np.testing.assert_allclose(study.truth, 28 * np.eye(28)[17], atol=1e-12)
    assert float(study.statistic.mean) == pytest.approx(2 * 3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"estimator": lambda y: y}, "must return a Spectrum"),
        ({"estimator": lambda y: (np.arange(3.0), abs(y[:, 0]))}, "two-sided"),
        ({"estimator": lambda y: (np.arange(4.0), abs(y[:, 0]))}, "one real density"),
        ({"estimator": lambda y: (np.arange(3.0) - 1, abs(y[:, 0])), "fs": 2}, "fs is 2.*for 3"),
        ({"estimator": lambda y: mc.welch(y, PATTERN, scaling="spectrum")}, "scaling='density'"),
        ({"estimator": welch, "solver": "ml"}, "place of delay and solver"),
        ({"estimator": lambda y: welch(y), "assume": PATTERN}, "ignore assume"),
    ],
)
def test_a_bad_estimator_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        mc.simulate(KEY, mc.White(), PATTERN, 20, 4, **options)


@pytest.mark.slow
def test_a_sweep_is_its_studies_on_shared_records_and_compiles_once_a_shape():
    options = {"noise": mc.White(), "statistic": {"peak": jnp.max}, "keep": True}
    options |= {"engine": "samples"}
    solvers = {"few": mc.MUSIC(1), "more": mc.MUSIC(2)}
    with compilations() as first:  # one study of each shape
        mc.sweep(KEY, CARRIER, [PATTERN], [30, 60], 8, levels=[2], solver=mc.MUSIC(1), **options)
    with compilations() as more:
        table = mc.sweep(
            KEY, CARRIER, [PATTERN, OTHER], [30, 60], 8, levels=[1, 5], solver=solvers, **options
        )
    assert len(first) >= 2
    assert not more
    frame = pd.DataFrame(table)
    assert frame.shape == (16, 11)
    row = frame.query("level == 5 and length == 30 and pattern == '3 of 7 #1' and solver == 'more'")

    scene = 5 * CARRIER + mc.White()
    records = np.array(by_hand(lambda key: scene.draw(key, 420)[:210], 8))
    psd = mc.correlogram(mc.sample(records, OTHER), OTHER, solver=mc.MUSIC(2, floor=True)).psd
    errors = ((np.asarray(psd) - np.asarray(scene.psd(7))) ** 2).sum(1) / (scene.psd(7) ** 2).sum()
    np.testing.assert_allclose(table.studies[row.index[0]].estimates, psd, 1e-9)
    expected = [errors.mean(), stats.sem(errors), psd.max(1).mean()]
    np.testing.assert_allclose(row[["nmse", "nmse_stderr", "peak"]].values[0], expected)

    ax = table.plot(x="length")
    assert len(ax.containers) == 8
    assert ax.containers[7].get_label() == "SNR 6.99 dB, 3 of 7 #1, more"
    np.testing.assert_allclose(ax.containers[7][0].get_xydata()[0], [30, errors.mean()])
    assert [tick.get_text() for tick in table.plot(x="solver", y="peak").get_xticklabels()] == [
        *solvers
    ]
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.card
def test_the_full_rate_detector_is_chi_squared_and_beats_the_others():
    length, trials = 25, 4000

    def periodic(key):
        """Each DFT bin is independent, so the closed form is exact."""
        bins = jax.random.normal(key, (7 * length,), complex) * np.repeat(np.eye(7)[4], length)
        return jnp.fft.ifft(jnp.fft.ifftshift(bins), norm="ortho")

    options = {"noise": mc.White(), "levels": [0.3, 1], "false_alarm": 0.05, "band": (0.1, 0.2)}
    found = mc.detection(KEY, periodic, PATTERN, length, trials, **options)
    roc = pd.DataFrame(found.roc).query("detector == 'full rate' and 0.01 < false_alarm < 0.99")
    law = stats.chi2(2 * length)
    exact = law.sf(law.isf(roc.false_alarm) / (1 + roc.level))
    assert len(roc) > 200
    assert (abs(roc.detection - exact) < roc.upper - roc.lower).all()  # 4 standard errors
    table = pd.DataFrame(found.table)
    assert table.false_alarm.between(0.045, 0.05).all()
    assert (table.upper[:2].values < table.lower[2:].values).all()

    np.testing.assert_allclose(found.plot().lines[1].get_ydata(), table.detection[2:])
    assert len(found.plot(roc=1).lines[1].get_xdata()) > 100
    pyplot.close("all")


@pytest.mark.slow
def test_detectors_of_any_resolution_and_rate_share_their_samples():
    def finer(y, pattern):
        """The correlogram, with each segment said three times at another rate."""
        return np.fft.fftshift(np.fft.fftfreq(21, 1 / 50)), jnp.repeat(
            mc.correlogram(y, pattern).psd, 3
        ) / 50

    options = {"noise": mc.White(), "levels": 0.2, "false_alarm": 0.1, "band": (0.08, 0.21)}
    found = mc.detection(KEY, CARRIER, PATTERN, 25, 200, solver=["ls", finer], **options)
    assert found.detectors == ("ls", "finer", "full rate")
    np.testing.assert_array_equal(found.hits[0], found.hits[1])
    assert 0.3 < found.table["detection"][0] < found.table["detection"][2]


def test_detection_intervals_cover_though_the_threshold_is_measured():
    generator, thresholds, covered = np.random.default_rng(0), np.linspace(-5, 8, 2000), []
    for _ in range(300):
        quiet, loud = generator.normal(size=(2, 2000, 1)) + np.array([0, 2.3])[:, None, None]
        above = [2000 - np.searchsorted(np.sort(x[:, 0]), thresholds) for x in (quiet, loud)]
        alarms, hits = above[0][None], above[1][None, None]
        row = mc.Detection(("one",), np.ones(1), 0.01, alarms, 2000, hits, 2000).table
        covered.append(row["lower"] <= stats.norm.sf(stats.norm.isf(0.01) - 2.3) <= row["upper"])
    assert 0.95 - 3 * 0.0126 < np.mean(covered) < 0.995


def test_a_detector_that_mostly_reads_zero_keeps_a_narrow_interval():
    alarms, hits = np.array([[2000, 100, 0]]), np.array([[[400, 80, 0]]])
    row = mc.Detection(("sparse",), np.ones(1), 0.05, alarms, 2000, hits, 400).table
    assert row["upper"] == pytest.approx(stats.binomtest(80, 400).proportion_ci().high)


@pytest.mark.parametrize(
    ("call", "options", "cause"),
    [
        (mc.sweep, {"solver": ["ls", "lasso"]}, "unknown solver"),
        (mc.sweep, {"solver": []}, "empty"),
        (mc.sweep, {"statistic": {"level": jnp.max}}, "own use"),
        (mc.sweep, {"statistic": jnp.sort}, "one number"),
        (mc.sweep, {"checkpoint": "no/such.npz"}, "does not exist"),
        (mc.detection, {"noise": mc.White(0)}, "noise has no power"),
        (mc.detection, {"noise": mc.White(), "band": (0.01, 0.02)}, "band is empty"),
        (mc.detection, {"noise": mc.White(), "false_alarm": 0}, "between 0 and 1"),
    ],
)
def test_bad_options_name_the_cause(call, options, cause):
    with pytest.raises(ValueError, match=cause):
        call(KEY, CARRIER, PATTERN, 20, 4, **options)
