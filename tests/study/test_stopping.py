"""Stopping at a precision, and resuming sweeps and detections."""

import shutil
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import mcjax as mc
from mcjax._detection import counting
from mcjax._study import checkpoint, rounds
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


def rare_burst(key):
    gate, own = jax.random.split(key)
    return 30.0 * jax.random.bernoulli(gate, 0.003) * jax.random.normal(own, (56,), complex)


@pytest.mark.slow
@pytest.mark.parametrize("burst", [mc.Bursts(mc.White(900), 2**20, 0.003), rare_burst])
def test_it_does_not_stop_before_a_rare_burst_has_come_up(burst):
    # A record is all burst or none. The estimate of white noise has a mean of 1, at unit power.
    square = 1 + mc.moments(mc.White(), P7, 8).variance
    exact = (0.003 * 901**2 + 0.997) * square - (0.003 * 901 + 0.997) ** 2
    run = partial(mc.simulate, signal=burst + mc.White(), pattern=P7, length=8, rtol=0.5)
    studies = [run(key, trials=10**6) for key in jax.random.split(KEY, 10)]
    assert np.mean([abs(each.variance / exact - 1).max() < 0.5 for each in studies]) >= 0.8
    with pytest.warns(ConvergenceWarning, match="rare events have hardly come up"):
        run(KEY, trials=1024)


@pytest.mark.slow
def test_a_burst_within_a_floor_shows_against_the_stated_truth():
    def both(key):
        return rare_burst(key) / 9 + jax.random.normal(jax.random.fold_in(key, 9), (56,), complex)

    # The bursts hold 3% of the power.
    run = partial(mc.simulate, signal=both, pattern=P7, length=8, truth=np.full(7, 1 + 0.3 / 9))
    trials = [run(key, trials=10**6, rtol=0.5).trials for key in jax.random.split(KEY, 10)]
    assert np.median(trials) > 1 / 0.003


def test_it_does_not_wait_for_bursts_too_faint_to_matter():
    signal = mc.White() + mc.Bursts(mc.White(1e-6), 2**20, 1e-5)
    assert mc.simulate(KEY, signal, P7, 8, 10**6, rtol=0.5).trials < 500


def test_ctrl_c_saves_the_running_row(tmp_path, monkeypatch):
    run_rounds, counts = rounds.run_rounds, []

    def interrupted(*arguments):
        for part, found in run_rounds(*arguments):
            if len(counts) == 3:
                raise KeyboardInterrupt
            counts.append(len(part))
            yield part, found

    monkeypatch.setattr(rounds, "run_rounds", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sweep(KEY, trials=10**6, checkpoint=tmp_path / "s.npz")
    assert mc.io.load_run(tmp_path / "s.npz")["trials"].tolist() == [sum(counts)]
    assert [path.name for path in tmp_path.iterdir()] == ["s.npz"]


@pytest.mark.parametrize("call", [study, sweep, detection])
def test_a_checkpoint_in_use_is_refused(tmp_path, call):
    with checkpoint.checkpointing(tmp_path / "s.npz"), pytest.raises(ValueError, match="another"):
        call(KEY, trials=10, checkpoint=tmp_path / "s.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_next_run_removes_what_a_killed_one_was_writing(tmp_path):
    code = """import os, sys
from mcjax._support.files import replacing
with replacing(sys.argv[1]):
    os._exit(1)"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "p.json"], check=False)
    assert list(tmp_path.iterdir())
    mc.io.save_pattern(tmp_path / "p.json", P7)
    assert [path.name for path in tmp_path.iterdir()] == ["p.json"]


def test_a_detection_does_not_resume_with_a_signal_that_its_noise_trials_lacked(
    tmp_path, monkeypatch
):
    def interrupted(*arguments, place=counting.Series.place):
        place(*arguments)
        raise KeyboardInterrupt

    call = partial(detection, KEY, trials=3000, checkpoint=tmp_path / "d.npz")
    monkeypatch.setattr(counting.Series, "place", interrupted)
    with pytest.raises(KeyboardInterrupt):
        call()
    with pytest.raises(ValueError, match="signal is"):
        call(signal=2 * BAND)
