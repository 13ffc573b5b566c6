"""Stopping at a precision, and resuming sweeps and detections."""

import shutil
from functools import partial

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import mcjax as mc
from mcjax._study import checkpoint
from mcjax._study.stopping import relative_error
from mcjax.exceptions import ConvergenceWarning

from helpers.paths import FIXTURES
from helpers.sizes import P7

KEY, BAND = jax.random.key(0), mc.Bands([(0.5 / 7, 1.5 / 7)])
study = partial(mc.simulate, signal=mc.White(), pattern=P7, length=100, engine="wishart")
sweep = partial(mc.sweep, signal=BAND, pattern=P7, length=100, noise=mc.White(), engine="wishart")
detection = partial(mc.detection, **sweep.keywords, false_alarm=0.1, levels=[0.5, 1])


@pytest.mark.slow
def test_every_variance_is_known_to_rtol_without_waste():
    exact, keys = mc.moments(mc.White(), P7, 100).variance, jax.random.split(KEY, 40)
    studies = [study(key, trials=10**6, rtol=0.1) for key in keys]
    met = [abs(each.variance / exact - 1).max() < 0.1 for each in studies]
    assert np.mean(met) > 0.95 - 3 * 0.035
    # The worst of seven normal errors is under 2.43 deviations nine times in ten.
    assert max(each.trials for each in studies) < 2 * 2 * (2.43 / 0.1) ** 2


def test_where_it_stops_ignores_chunks_and_checkpoints(tmp_path):
    found = study(KEY, trials=10**6, rtol=0.1)
    assert study(KEY, trials=10**6, rtol=0.1, chunk=3).trials == found.trials
    np.testing.assert_allclose(study(KEY, trials=found.trials).variance, found.variance, 1e-9)
    for rtol in (0.2, 0.1, 0.1):
        resumed = study(KEY, trials=10**6, rtol=rtol, checkpoint=tmp_path / "s.npz")
        assert mc.io.load_study(tmp_path / "s.npz").trials == resumed.trials
    np.testing.assert_array_equal(resumed.variance, found.variance)


def test_it_says_when_the_trials_ran_out_and_refuses_when_traced():
    with pytest.warns(ConvergenceWarning, match="all 2,000 trials ran .* known to 0.0[89]"):
        study(KEY, trials=2000, rtol=0.01)
    with pytest.raises(ValueError, match="cannot stop early"):
        jax.jit(partial(study, trials=2000, rtol=0.1))(KEY)


def test_the_doubt_is_shared_among_the_figures():
    bonferroni = 0.01 * stats.norm.isf(0.025 / 7)
    assert relative_error([2] * 7, [0.02] * 7, 10**6) == pytest.approx(bonferroni, 0.015)


def test_an_event_that_has_not_come_up_is_not_known():
    assert relative_error([0.0], [0.0], 10**6) == np.inf
    assert relative_error([1.0], [0.0], 100) == 0.03
    assert relative_error([1.0, 5.0], [0.01, 0.0], 10**6) == pytest.approx(0.0196)


def test_each_row_of_a_sweep_stops_on_its_own():
    table = sweep(KEY, trials=10**6, levels=[0, 1000], rtol=0.03)
    assert (1.96 * table["nmse_stderr"] <= 0.03 * table["nmse"]).all()
    assert (2.5 * table["nmse_stderr"] > 0.03 * table["nmse"]).all()
    assert table["trials"][0] < table["trials"][1] < 10**5


@pytest.mark.slow
def test_a_detection_stops_with_the_table_of_so_many_trials():
    found = detection(KEY, trials=10**6, rtol=0.05)
    table, plain = found.table, detection(KEY, trials=found.trials).table
    assert 0.03 < ((table["upper"] - table["detection"]) / table["detection"]).max() <= 0.05
    np.testing.assert_allclose(table["detection"], plain["detection"], atol=0.01)
    with pytest.warns(ConvergenceWarning, match="trials ran"):
        detection(KEY, trials=found.trials, rtol=0.01)


@pytest.mark.parametrize(
    ("call", "columns", "saves"),
    [
        (partial(sweep, levels=[0, 1, 2], trials=10**6, rtol=0.03), dict, 25),
        pytest.param(
            partial(detection, trials=3000), lambda found: found.roc, 9, marks=pytest.mark.slow
        ),
    ],
    ids=["sweep", "detection"],
)
def test_a_killed_run_resumes_to_the_unbroken_result(tmp_path, monkeypatch, call, columns, saves):
    save, copies = checkpoint.write_run, []

    def copying(path, *contents):
        """What a kill would leave behind, after each round."""
        save(path, *contents)
        copies.append(shutil.copy(path, tmp_path / f"{len(copies)}.npz"))

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_run", copying)
        patch.setattr(checkpoint.Checkpoint, "is_due", lambda _: True)
        unbroken = columns(call(KEY, checkpoint=tmp_path / "whole.npz"))
    for path in (copies[saves], copies[-1]):
        np.testing.assert_equal(columns(call(KEY, checkpoint=path)), unbroken)
        with np.load(path) as resumed, np.load(tmp_path / "whole.npz") as whole:
            np.testing.assert_equal(dict(resumed), dict(whole))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (partial(sweep, jax.random.key(1)), "different key"),
        (partial(sweep, KEY, levels=[1, 3]), r"levels is \[1.0, 3.0\] here and \[1.0, 2.0\]"),
        (partial(sweep, KEY, noise=mc.White(2)), "signal is"),
        (partial(sweep, KEY, statistic=np.max), "your statistic has changed"),
        (partial(sweep, KEY, trials=10), "already holds 2,000 trials"),
        (lambda levels, **options: detection(KEY, **options), "it is from a sweep"),
        (lambda levels, **options: study(KEY, **options), "its format is 'mcjax-run'"),
    ],
)
def test_another_runs_checkpoint_is_named_and_left_alone(tmp_path, call, cause):
    path, own = shutil.copy(FIXTURES / "run-v1.npz", tmp_path), getattr(call, "keywords", {})
    with pytest.raises(ValueError, match=cause):
        call(**{"levels": [1, 2], "trials": 3000, "checkpoint": path} | own)
    assert (tmp_path / "run-v1.npz").read_bytes() == (FIXTURES / "run-v1.npz").read_bytes()


def test_a_sweep_names_the_bins_where_they_differ():
    def coarse(y):
        return np.zeros(1), (abs(y) ** 2).mean().reshape(1)

    table = mc.sweep(KEY, mc.White(), P7, 20, 4, solver=["ls", coarse], levels=[1, 2])
    assert table["bins"].tolist() == [7, 1, 7, 1]
    assert table.plot().containers[0].get_label() == "ls, 7 bins"
    pyplot.close("all")
