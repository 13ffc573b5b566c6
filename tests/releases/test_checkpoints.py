"""What each release stored opens whole, and either resumes or is left as it was."""

import json
import shutil
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import mcjax as mc

from helpers import release
from helpers.paths import FIXTURES
from helpers.sizes import P7

KEY, BAND = jax.random.key(0), mc.Bands([(0.5 / 7, 1.5 / 7)])
OPTIONS = {"noise": mc.White(), "levels": 2}
CALLS = {
    "sweep": partial(mc.sweep, KEY, BAND, [P7, mc.Pattern(7, [1, 2, 4])], [8, 12], 20, **OPTIONS),
    "detection": partial(mc.detection, KEY, BAND, P7, 8, 200, false_alarm=0.1, **OPTIONS),
}
# As 0.3.0 returned them, from the calls that wrote the fixtures
RETURNED = {
    "sweep": {
        "length": [8, 8, 12, 12],
        "nmse": [0.672814453, 0.654169702, 0.466622444, 0.408212947],
        "nmse_stderr": [0.096552237, 0.084171923, 0.073418814, 0.052902018],
    },
    "detection": {
        "false_alarm": [0.1, 0.095],
        "detection": [0.74, 0.945],
        "lower": [0.571306203, 0.893972126],
        "threshold": [2.040349359, 1.448253630],
    },
}


def columns(result):
    return getattr(result, "table", result)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("checkpoint-*")), ids=lambda path: path.stem)
def test_a_study_opens_whole(path):
    study = mc.io.load_study(path)
    with np.load(path) as saved:
        np.testing.assert_array_equal(study.estimates, saved["estimates"])
        assert study.settings == json.loads(saved["header"].item())["settings"]
        np.testing.assert_array_equal(study.totals.estimate.mean, saved["estimate.mean"])


@pytest.mark.parametrize(
    "name",
    ["model-0.1.0", "model-0.2.0", "model-0.3.0", "direct-0.3.0", "scenes-0.2.0", "scenes-0.3.0"],
)
def test_a_study_of_models_resumes_with_fresh_trials(float32, tmp_path, name):
    kind, path = name.partition("-")[0], shutil.copy(FIXTURES / f"checkpoint-{name}.npz", tmp_path)
    old, fresh = mc.io.load_study(path), release.study(kind, 10)
    resumed = release.study(kind, 10, checkpoint=path)
    np.testing.assert_array_equal(resumed.estimates[:6], old.estimates)
    np.testing.assert_allclose(resumed.estimates[6:], fresh.estimates[6:], 1e-4, 1e-4)
    later = fresh.estimates[6:].sum(0)
    np.testing.assert_allclose(10 * resumed.mean, 6 * old.mean + later, 1e-4, 1e-3)
    if name == "scenes-0.2.0":  # format 1 kept no scenes
        assert np.isnan(resumed.truths).all(1).tolist() == [True] * 6 + [False] * 4


@pytest.mark.parametrize("name", ["function-0.1.0", "function-0.3.0", "subclass-0.2.0"])
def test_a_study_of_code_that_cannot_be_recognised_is_left_alone(float32, tmp_path, name):
    fixture = FIXTURES / f"checkpoint-{name}.npz"
    path = tmp_path / "study.npz"
    shutil.copy(fixture, path)
    with pytest.raises(ValueError, match="settings differ"):
        release.study(name.partition("-")[0], 10, checkpoint=path)
    assert path.read_bytes() == fixture.read_bytes()


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_run_opens_with_its_call_or_without(tmp_path, name):
    fixture = FIXTURES / f"{name}-0.3.0.npz"
    path = tmp_path / "run.npz"
    shutil.copy(fixture, path)
    for result in (mc.io.load_run(path), CALLS[name](checkpoint=path)):
        for column, values in RETURNED[name].items():
            np.testing.assert_allclose(columns(result)[column], values, 1e-7)
    assert path.read_bytes() == fixture.read_bytes()


@pytest.mark.parametrize("version", [1, 2])
def test_a_sweep_extends_with_fresh_trials(tmp_path, version):
    sweep = partial(mc.sweep, KEY, BAND, P7, 100, noise=mc.White(), levels=[1, 2], engine="wishart")
    path = shutil.copy(FIXTURES / f"run-v{version}.npz", tmp_path)
    old = mc.io.load_run(path)
    later = 3000 * sweep(3000)["nmse"] - 2000 * sweep(2000)["nmse"]
    extended = sweep(3000, checkpoint=path)
    np.testing.assert_allclose(3000 * extended["nmse"], 2000 * old["nmse"] + later, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        partial(CALLS["sweep"], solver={"mine": mc.correlogram}, statistic={"peak": np.max}),
        partial(CALLS["detection"], solver={"a": "ls", "b": "classic"}, per_segment=True, rtol=0.5),
        partial(CALLS["detection"], engine="wishart", false_alarm=1e-4),
    ],
    ids=["sweep", "per segment", "rare"],
)
def test_a_run_opens_as_it_was_returned(tmp_path, call):
    returned = columns(call(checkpoint=tmp_path / "run.npz"))
    opened = columns(mc.io.load_run(tmp_path / "run.npz"))
    pd.testing.assert_frame_equal(pd.DataFrame(opened), pd.DataFrame(returned), rtol=1e-12)


def cut(source, path, studies, change=lambda header: header):
    """What a kill would have left, after so many studies."""
    with np.load(source) as saved:
        header = json.loads(change(saved["header"].item()))
        arrays = dict(saved, header=json.dumps(header | {"studies": header["studies"][:studies]}))
    np.savez(path, **arrays)
    return path


@pytest.mark.slow
def test_a_detection_that_has_seen_only_noise_resumes_for_its_own_signal_alone(tmp_path):
    def detect(levels, path):
        signal = mc.Bands([(0.1, 0.2), (-0.35, -0.1)], levels)
        return mc.detection(
            KEY, signal, P7, 8, 200, false_alarm=0.1, checkpoint=path, **OPTIONS
        ).table

    whole = detect([1, 0], tmp_path / "whole.npz")
    path = cut(tmp_path / "whole.npz", tmp_path / "cut.npz", 4)
    with pytest.raises(ValueError, match=r"signal is Bands.*levels=\[0, 1\]"):
        detect([0, 1], path)
    np.testing.assert_equal(detect([1, 0], path), whole)


@pytest.mark.slow
def test_so_does_one_of_version_1_unless_it_hides_the_ratios_of_the_signals_powers(tmp_path):
    def two_bands(header):
        return header.replace("levels=[0]", "levels=[0, 0]")

    fixture = FIXTURES / "detection-0.3.0.npz"
    resumed = CALLS["detection"](checkpoint=cut(fixture, tmp_path / "one.npz", 4)).table
    np.testing.assert_allclose(resumed["threshold"], RETURNED["detection"]["threshold"], 1e-7)
    with pytest.raises(ValueError, match="not recorded there"):
        CALLS["detection"](checkpoint=cut(fixture, tmp_path / "two.npz", 4, two_bands))


def test_an_unfinished_detection_says_so(tmp_path):
    with pytest.raises(ValueError, match="not finished"):
        mc.io.load_run(cut(FIXTURES / "detection-0.3.0.npz", tmp_path / "run.npz", -1))
