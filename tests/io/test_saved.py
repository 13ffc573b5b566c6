"""Saved studies and tables. The fixtures are version 1, and must open in every later release."""

import csv
import json
import os

import numpy as np
import pytest

import mcjax as mc

from helpers.paths import FIXTURES

SUFFIXES = ["csv", "json", "npz"]


def test_a_version_1_study_opens_whole_and_saves_as_version_2(tmp_path):
    study = mc.io.load_study(FIXTURES / "study-v1.npz")
    assert (study.trials, study.settings["offsets"], study.settings["fs"]) == (6, [0, 1, 3], 2)
    np.testing.assert_allclose(study.covariance, np.cov(study.estimates.T), atol=1e-6)
    np.testing.assert_allclose(study.statistic.mean, study.estimates.max(1).mean(), 1e-6)
    mc.io.save_study(tmp_path / "again", study)
    with np.load(FIXTURES / "study-v1.npz") as old, np.load(tmp_path / "again") as new:
        header = old["header"].item().replace('"version": 1', '"version": 2')
        np.testing.assert_equal(dict(new), dict(old, header=header))


def test_a_newer_or_damaged_study_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "mcjax-study", "version": 3}))
    with pytest.raises(ValueError, match="upgrade mcjax"):
        mc.io.load_study(tmp_path / "new.npz")
    (tmp_path / "cut.npz").write_bytes((FIXTURES / "study-v1.npz").read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        mc.io.load_study(tmp_path / "cut.npz")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_version_1_tables_open_whole_and_round_trip(tmp_path, suffix):
    columns = {"frequency": [-1.0, 0.0, 1.0], "psd": [0.1, np.nan, 1e-300]}
    settings = {"file": "a,b;ü.wav", "offsets": [0, 1, 3], "channel": None}
    mc.io.save_table(tmp_path / f"table.{suffix}", columns, settings)
    for path in (FIXTURES / f"table-v1.{suffix}", tmp_path / f"table.{suffix}"):
        np.testing.assert_equal(mc.io.load_table(path), (columns, settings))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_table_may_be_empty_and_have_a_version_of_its_own(tmp_path, suffix):
    table = {"psd": []}, {"version": 7, "format": "cu8"}
    mc.io.save_table(path := tmp_path / f"table.{suffix}", *table)
    np.testing.assert_equal(mc.io.load_table(path), table)
    with pytest.raises(ValueError, match="real numbers"):
        mc.io.save_table(path, {"psd": [1j]}, {})
    with pytest.raises(ValueError, match="rename"):
        mc.io.save_table(tmp_path / "table.npz", {"header": [1]}, {})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_version_2_tables_hold_text(tmp_path, suffix):
    names = ["ls", "3 of 7", "=1+1", "a;@b", "", "# a: b", '"ü"\n', "-1", "12"]
    table = {"solver": np.array(names), "nmse": np.append(np.arange(8), np.nan)}, {"text": 1}
    mc.io.save_table(saved := tmp_path / f"table.{suffix}", *table)
    for path in (FIXTURES / f"table-v2.{suffix}", saved):
        np.testing.assert_equal(mc.io.load_table(path), table)
    for delimiter in ",;\t" * (suffix == "csv"):
        rows = csv.reader(saved.read_text("utf-8").splitlines(), delimiter=delimiter)
        assert not any(cell.startswith(tuple("=+@-")) for row in rows for cell in row)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_text_cannot_become_a_spreadsheet_formula(tmp_path, delimiter):
    settings = {"file": "a,=1+1;@b\t+c\n=d", "list": ["=e", "=f"]}
    mc.io.save_table(tmp_path / "table.csv", {"psd": [1.0]}, settings)
    rows = csv.reader((tmp_path / "table.csv").read_text().splitlines(), delimiter=delimiter)
    assert not any(cell.startswith(tuple("=+@-")) for row in rows for cell in row)
    assert mc.io.load_table(tmp_path / "table.csv")[1] == settings


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "table.csv").write_text("old")
    with pytest.raises(TypeError):
        mc.io.save_table(path, {"psd": [1.0]}, {"bad": object()})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "name",
    ["gain,=1+1,", "a;@b", "a\t-1", 'a,"+1', "a: b", 'a": "b', "a\n=b", "a\r", "a\u2028b", "I, Q"],
)
def test_any_name_stays_text_and_comes_back(tmp_path, name):
    table = {"psd": [1.0], name: [2.0]}, {name: "x: y", "next": 1}
    for suffix in ("json", "csv"):
        mc.io.save_table(path := tmp_path / f"table.{suffix}", *table)
        np.testing.assert_equal(mc.io.load_table(path), table)
    for delimiter in ",;\t":
        rows = csv.reader(path.read_text("utf-8").splitlines(), delimiter=delimiter)
        assert not any(cell.lstrip().startswith(tuple("=+@-")) for row in rows for cell in row)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_settings_may_be_numpy_values(tmp_path, suffix):
    settings = {"n": np.int64(3), "gain": np.float32(0.5), "on": np.True_}
    settings |= {"offsets": np.arange(3), "board": {"skew": [np.ones((1, 2))]}}
    mc.io.save_table(path := tmp_path / f"table.{suffix}", {"psd": [1.0]}, settings)
    plain = {"n": 3, "gain": 0.5, "on": True, "offsets": [0, 1, 2], "board": {"skew": [[[1, 1]]]}}
    assert mc.io.load_table(path)[1] == plain


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_overwriting_keeps_the_mode(tmp_path, mode):
    (usual := tmp_path / "usual").touch()
    mc.io.save_table(path := tmp_path / "table.csv", {"psd": [1.0]}, {})
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(mode)
    mc.io.save_table(path, {"psd": [2.0]}, {})
    assert path.stat().st_mode & 0o777 == mode


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": [1], "a.npy": [2]}, "cannot hold columns"),
        ({"a\0b": [1]}, "cannot hold columns"),
        ({"a": [[1, 2]]}, "1-D columns"),
        ({"a": [1], "b": [1, 2]}, "of one length"),
        ({}, "1-D columns"),
        ({1: [1]}, "start with a letter"),
    ],
)
def test_a_table_that_would_not_come_back_is_refused(tmp_path, columns, message):
    with pytest.raises(ValueError, match=message):
        mc.io.save_table(tmp_path / ("t.npz" if "hold" in message else "t.csv"), columns, {})


def test_long_and_masked_settings_are_saved(tmp_path):
    settings = {"long": np.longdouble(1.5), "masked": np.ma.array([1, 2], mask=[0, 1])}
    mc.io.save_table(tmp_path / "t.csv", {"a": [1]}, settings)
    assert mc.io.load_table(tmp_path / "t.csv")[1] == {"long": 1.5, "masked": [1, None]}
