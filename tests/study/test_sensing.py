"""Decisions in every segment, and rare false alarms."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import mcjax as mc
from mcjax._detection import task, tilting
from mcjax._detection.roc import Detection
from mcjax._support import devices
from mcjax.exceptions import ConvergenceWarning, LeakageWarning, UsageWarning

from helpers.compiling import optimized
from helpers.saddlepoint import false_alarm_rate
from helpers.sizes import P7

KEY, LENGTH, TRIALS = jax.random.key(0), 101, 512
TWO = mc.Bands.from_segments([0, 0, 0, 0, 1, 1, 0])
SCENES = mc.RandomBands(2, 1 / 7, [1, 30], on_grid=True)


def detect(signal, pattern=P7, length=LENGTH, **options):
    return mc.detection(KEY, signal, pattern, length, TRIALS, **{"noise": mc.White(), **options})


def rare(signal, pattern=P7, **options):
    return detect(signal, pattern, **{"engine": "wishart", "false_alarm": 1e-9, **options})


def assert_rates(rows, exact):
    assert (abs(rows.false_alarm - exact) < 4.5 * rows.false_alarm_stderr).all()
    assert (rows.false_alarm_stderr < 0.15 * exact).all()


@pytest.mark.parametrize(
    "per_segment",
    [pytest.param(False, marks=pytest.mark.card), pytest.param(True, marks=pytest.mark.slow)],
)
@optimized()
def test_all_channels_follow_the_gamma_law_down_to_one_in_a_billion(float32, per_segment):
    found = rare(2 * TWO, mc.Pattern(7, range(7)), noise=mc.White(4), per_segment=per_segment)
    bins = LENGTH * (1 if per_segment else 2)
    law, table = stats.gamma(bins, scale=1 / bins), pd.DataFrame(found.table)
    assert found.quiet_trials < 9000
    np.testing.assert_allclose(law.sf(table.threshold), 1e-9, 0.15)
    roc = pd.DataFrame(found.roc).query("1e-10 < false_alarm < 0.9")
    assert_rates(roc, law.sf(roc.threshold))
    exact = law.sf(roc.threshold / 1.5)
    assert np.ptp(exact) > 0.05
    assert (abs(roc.detection - exact) < roc.upper - roc.lower).all()
    if per_segment:
        exact = exact**2 * law.cdf(roc.threshold) ** 5
        assert (abs(roc.support - exact) < roc.support_upper - roc.support_lower).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.LeakageWarning")
@pytest.mark.parametrize("real", [False, True])
def test_rare_alarms_beside_an_interferer_follow_the_saddlepoint_formula(real):
    noise = mc.White(real=real) + mc.Bands([(1.5 / 7, 2.5 / 7)], 30, real=real)
    signal, psd = mc.Bands([(0.5 / 7, 1.5 / 7)], real=real), noise.psd(7)
    table = pd.DataFrame(rare(signal, noise=noise, band=(0.1, 0.2)).table)[:1]
    assert_rates(table, false_alarm_rate(P7, psd, LENGTH, 4, table.threshold[0], real))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.LeakageWarning")
def test_rare_alarms_of_the_likelihood_are_those_that_plain_trials_count():
    """Band edges cut the segments, which differ in their scatter."""
    signal, noise = mc.Bands([(0.1, 0.2)]), mc.White() + mc.Bands([(-0.4, -0.25)], 10)
    found = rare(signal, noise=noise, levels=5, solver="ml", false_alarm=1e-3, per_segment=True)
    row = pd.DataFrame(found.table).iloc[0]
    limits, empty = row.threshold * noise.psd(7), np.flatnonzero(signal.psd(7) == 0)
    plain = mc.simulate(
        KEY, 5 * signal + noise, P7, LENGTH, 50_000, solver="ml", engine="wishart",
        statistic=lambda psd: (psd > limits)[empty].mean(),
    ).statistic  # fmt: skip
    assert abs(row.false_alarm - plain.mean) < 4 * np.hypot(plain.stderr, row.false_alarm_stderr)
    assert row.false_alarm_stderr < 0.05 * row.false_alarm


def test_weights_that_miss_the_alarms_are_warned_of(float32, monkeypatch):
    monkeypatch.setattr(tilting, "_UNTILTED", 0.998)
    with pytest.warns(ConvergenceWarning, match="few heavy weights"):
        rare(TWO, mc.Pattern(7, range(7)))


@pytest.mark.slow
def test_the_periodic_model_warns_of_leakage_and_of_a_narrow_signal():
    noise = mc.White() + 1e4 * TWO
    with pytest.warns(LeakageWarning), pytest.warns(UsageWarning, match="whole segments"):
        detect(mc.Bands([(0, 0.02)]), noise=noise, engine="wishart", false_alarm=0.1)


@pytest.mark.slow
def test_segments_are_scored_against_each_trials_own_scene():
    def finer(y, pattern):
        """The correlogram, with each segment said three times at another rate."""
        freqs = np.fft.fftshift(np.fft.fftfreq(21, 1 / 50))
        return freqs, jax.numpy.repeat(mc.correlogram(y, pattern).psd, 3) / 50

    noise = mc.Filtered([1, 0.5])
    options = {"noise": noise, "levels": [0.3, 1], "false_alarm": 0.05, "per_segment": True}
    found = detect(SCENES, solver=["ls", finer], **options)
    table = pd.DataFrame(found.table)
    np.testing.assert_allclose(found.hits[0], found.hits[1], atol=1e-9)
    assert (table.detection[4:].values > table.detection[:2].values).all()

    for _, row in table[:2].iterrows():
        studies = (
            mc.simulate(key, row.level * SCENES + noise, P7, LENGTH, TRIALS, keep=True)
            for key in jax.random.split(KEY)
        )
        (alarms, occupied), (passed, there) = (
            (np.asarray(s.estimates) / noise.psd(7)[None] > row.threshold, truths > 1e-9)
            for s in studies
            for truths in [np.asarray(s.truths) - np.asarray(noise.psd(7))]
        )
        shares = np.mean(np.asarray(alarms), 1, where=~occupied)
        assert row.false_alarm == pytest.approx(shares.mean())
        assert row.false_alarm_stderr == pytest.approx(stats.sem(shares, ddof=0))
        assert row.detection == pytest.approx(np.mean(np.asarray(passed), 1, where=there).mean())
        assert row.support == pytest.approx((passed == there).all(1).mean())
    np.testing.assert_allclose(found.plot(y="support").lines[0].get_ydata(), table.support[:2])
    pyplot.close("all")


@pytest.mark.parametrize("signal", [mc.Tones(1.5 / 7), mc.Bands([(0.2142, 0.3572)])], ids=repr)
def test_a_segment_that_is_barely_occupied_is_warned_of(signal):
    with pytest.raises(UsageWarning, match=r"[23] segments count as occupied"):
        detect(signal, per_segment=True)


@pytest.mark.slow
def test_a_record_may_be_too_long_to_draw():
    table = pd.DataFrame(rare(TWO, mc.Pattern(7, range(7)), length=10**9 + 1, levels=1e-4).table)
    assert_rates(table, stats.norm.sf((table.threshold - 1) * (2e9) ** 0.5))


def test_a_record_too_long_for_float32_is_run_in_float64(float32):
    table = rare(TWO, mc.Pattern(7, range(7)), length=10**12 + 1, levels=1e-4).table
    # The score is the mean of two segments' periodograms, which is all but normal.
    due = stats.norm.isf(1e-9) / np.sqrt(2e12)
    np.testing.assert_allclose(table["threshold"] - 1, due, 0.01)


def test_intervals_cover_though_a_trials_segments_are_correlated():
    generator, thresholds, covered = np.random.default_rng(0), np.linspace(-6, 8, 400), []
    for _ in range(200):
        scores = 0.8 * generator.normal(size=(2, 200, 1)) + 0.6 * generator.normal(size=(2, 200, 9))
        scores[1] += 2
        shares = (scores[..., None] > thresholds).mean(2)[:, None, None]
        (alarms, hits), squares = shares.sum(-2), tuple((shares**2).sum(-2))
        row = mc.Detection(("one",), np.ones(1), 0.1, alarms, 200, hits, 200, squares=squares).table
        covered.append(row["lower"] <= stats.norm.sf(stats.norm.isf(0.1) - 2) <= row["upper"])
    assert 0.95 - 3 * 0.0154 < np.mean(covered) < 0.995


@pytest.mark.parametrize(
    ("signal", "options", "cause"),
    [
        (mc.White(), {"per_segment": True}, "no empty segment"),
        (TWO, {"per_segment": True, "band": (0, 0.1)}, "no band="),
        (TWO, {"per_segment": True, "noise": TWO}, "noise in every segment"),
        (TWO, {"false_alarm": 1e-9}, "engine='wishart'"),
        (TWO, {"false_alarm": 1e-9, "engine": "wishart", "solver": "somp"}, "'classic' and 'ml'"),
        (TWO, {"false_alarm": 1e-20, "engine": "wishart"}, "reaches 1e-15"),
        (TWO, {"false_alarm": "low"}, "false_alarm must be numeric"),
        (TWO, {"engine": "wishart", "solver": mc.welch}, "an estimator takes the samples"),
        (TWO, {"rtol": 5}, "rtol must lie strictly between 0 and 1"),
    ],
)
def test_bad_requests_name_the_cause(signal, options, cause):
    with pytest.raises(ValueError, match=cause):
        detect(signal, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.LeakageWarning")
def test_a_band_far_below_the_strongest_still_counts_as_occupied():
    def table(top):
        signal, every = mc.Bands.from_segments([0, 5, 0, 0, top, 0, 0]), mc.Pattern(7, range(7))
        return detect(signal, every, per_segment=True, engine="wishart").table

    # With every channel, no segment disturbs another.
    far, near = table(2e9), table(20)
    np.testing.assert_allclose(far["threshold"], near["threshold"], 0.05)
    assert (far["support"] > 0.9).all()


def test_without_a_false_alarm_the_interval_is_that_of_the_detections_alone():
    thresholds = np.array([[[-1e9, -1.0, 0, 1, 1e9]]])
    alarms, hits = np.array([[500.0, 500, 0, 0, 0]]), np.array([[[1000.0, 1000, 999, 900, 0]]])
    found = Detection(("somp",), np.ones(1), 0.01, alarms, 500, hits, 1000, thresholds)
    exact = stats.binomtest(999, 1000).proportion_ci()
    assert (found.table["lower"][0], found.table["upper"][0]) == pytest.approx(exact)
    assert found.roc["threshold"].tolist() == [0, -1]


def test_a_period_too_long_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(True, 8 * 10**9))
    monkeypatch.setattr(task, "empty_segments", None)  # which would take 8 GB
    with pytest.raises(ValueError, match="GB of memory"):
        detect(mc.Bands([(0.1, 0.2)]), mc.Pattern.coprime(179, 181), per_segment=True)
