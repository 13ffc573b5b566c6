"""Whether rare false alarms, per-segment intervals and `rtol` are as good as they claim."""

import warnings

import jax
import numpy as np

import mcjax as mc

from benchmarks.support.report import row, run
from benchmarks.support.setting import KEY, PATTERN, SMALL
from tests.helpers.saddlepoint import false_alarm_rate

LENGTH, KEYS = 200, jax.random.split(KEY, 100)
warnings.simplefilter("ignore", mc.exceptions.LeakageWarning)


def scene(period):
    """A signal in one segment, and noise with an interferer of 20 dB in the next."""
    one = np.eye(period)[period // 2 + 2]
    return mc.Bands.from_segments(one), mc.White() + mc.Bands.from_segments(100 * np.roll(one, 1))


def rare(key, pattern, solver, rate):
    signal, noise = scene(pattern.period)
    options = {"noise": noise, "solver": solver, "false_alarm": rate, "engine": "wishart"}
    table = mc.detection(key, signal, pattern, LENGTH, 16, **options).table
    return [table[name][0] for name in ("threshold", "false_alarm", "false_alarm_stderr")]


def saddlepoint():
    """The true rate at the threshold of "ls", over the one asked for, in 100 keys."""
    row("period", "rate", "rms error", "worst", "covered")
    for pattern in (SMALL, PATTERN):
        period = pattern.period
        law = pattern, scene(period)[1].psd(period), LENGTH, period // 2 + 2
        for rate in (1e-3, 1e-6, 1e-9):
            thresholds, found, stderrs = np.transpose([rare(k, pattern, "ls", rate) for k in KEYS])
            true = np.array([false_alarm_rate(*law, threshold) for threshold in thresholds])
            errors, covered = true / rate - 1, abs(found - true) < 1.96 * stderrs
            shares = np.sqrt(np.mean(errors**2)), abs(errors).max(), covered.mean()
            row(period, rate, *(f"{share:.1%}" for share in shares))


def brute_force():
    """The same for "ml" at 1e-5, against plain trials; and how its keys scatter at 1e-9."""
    row("period", "trials", "counted", "expected", "at 1e-9: stated", "scatter", "covered")
    for pattern, trials, keys in ((SMALL, 10**7, KEYS), (PATTERN, 4 * 10**6, KEYS[:20])):
        (threshold, rate, _), period = rare(KEY, pattern, "ml", 1e-5), pattern.period
        signal, noise = scene(period)
        passes = jax.tree_util.Partial(lambda t, i, psd: psd[i] > t, threshold, period // 2 + 2)
        options = {"solver": "ml", "engine": "wishart"}
        study = mc.simulate(KEYS[0], noise, pattern, LENGTH, trials, statistic=passes, **options)
        options |= {"noise": noise, "false_alarm": 1e-9}
        rocs = [mc.detection(k, signal, pattern, LENGTH, 16, **options).roc for k in keys]
        rocs = [{name: x[roc["detector"] == "ml"] for name, x in roc.items()} for roc in rocs]
        common = np.interp(np.log(1e-9), np.log(rocs[0]["false_alarm"]), rocs[0]["threshold"])
        rates, stderrs = (
            np.array([np.interp(-common, -roc["threshold"], roc[name]) for roc in rocs])
            for name in ("false_alarm", "false_alarm_stderr")
        )
        spreads = (f"{x / rates.mean():.1%}" for x in (stderrs.mean(), rates.std(ddof=1)))
        covered = np.mean(abs(rates - rates.mean()) < 1.96 * stderrs)
        counts = (f"{trials * float(x):.0f}" for x in (study.statistic.mean, rate))
        row(period, f"{trials:,}", *counts, *spreads, f"{covered:.0%}")


def segments():
    """How often the intervals of 100 keys cover the rates of a run 500 times as long."""
    signal, options = mc.RandomBands(3, 1 / 13, on_grid=True), {"per_segment": True}
    options |= {"noise": mc.White(), "levels": 2.0, "false_alarm": 0.05, "engine": "direct"}
    long, *short = (
        mc.detection(key, signal, SMALL, 64, trials, **options).table
        for key, trials in [(KEY, 200_000), *((key, 400) for key in KEYS)]
    )
    for name, prefix in (("detection", ""), ("support", "support_")):
        low, high = (np.array([t[prefix + end] for t in short]) for end in ("lower", "upper"))
        row(name, *(f"{p:.0%}" for p in ((low <= long[name]) & (long[name] <= high)).mean(0)))


def rtol():
    """The keys that meet `rtol`, and their trials over the fewest with which 90% would."""
    white, exact = mc.White(), mc.moments(mc.White(), SMALL, 64)
    chance = float(jax.scipy.special.gammaincc(5, 10))

    def first(y):  # the power of one sample of each channel, which has a gamma law
        return np.zeros(1), (abs(y[:, 0]) ** 2).sum(keepdims=True)

    def variances(key, trials, **stop):
        study = mc.simulate(key, white, SMALL, 64, trials, **stop)
        return abs(study.variance / exact.variance - 1).max(), study.trials

    def event(key, trials, **stop):
        options = {"estimator": first, "statistic": lambda power: power > 10}
        study = mc.simulate(key, white, SMALL, 1, trials, **options, **stop)
        return abs(study.statistic.mean[0] / chance - 1), study.trials

    row("figure", "rtol", "met", "trials", "over needed")
    for study, tolerance in ((variances, 0.05), (event, 0.1)):
        errors, trials = np.transpose([study(key, 10**7, rtol=tolerance) for key in KEYS])
        typical = int(np.median(trials))
        plain = [study(key, typical)[0] for key in jax.random.split(KEYS[0], 400)]
        needed = typical * (np.quantile(plain, 0.9) / tolerance) ** 2
        ratios = f"{trials.min() / needed:.2f} to {trials.max() / needed:.2f}"
        row(study.__name__, tolerance, f"{(errors <= tolerance).mean():.0%}", typical, ratios)


if __name__ == "__main__":
    run(saddlepoint, brute_force, segments, rtol)
