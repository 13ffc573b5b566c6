"""Pattern files and rates."""

import json

import jax.numpy as jnp
import pytest

from mcjax import Hardware, Mixer, Pattern
from mcjax.io import load_pattern, parse_rate, save_pattern

from helpers.paths import FIXTURES

VERSION_1 = (FIXTURES / "pattern-v1.json").read_text()
PATTERN = Pattern(13, [9, 0, 1, 3])


def test_saving_writes_version_1(tmp_path):
    save_pattern(path := tmp_path / "p.json", PATTERN, cost=jnp.float32(12), board="rev B")
    assert json.loads(path.read_text()) == json.loads(VERSION_1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_loading_version_1(tmp_path, encoding):
    (path := tmp_path / "p.json").write_text(VERSION_1, encoding, newline="\r\n")
    assert load_pattern(path) == PATTERN


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (path := tmp_path / "p.json").write_text(VERSION_1)
    with pytest.raises(ValueError, match="notes must be"):
        save_pattern(path, Pattern(3, [0, 1]), when=object())
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == VERSION_1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (VERSION_1, "", "empty"),
        (VERSION_1, "[0, 1, 3]", "not a pattern file"),
        ("mcjax-pattern", "other", "not a pattern file"),
        ('"version": 1', '"version": 2', "upgrade mcjax"),
        ('"version": 1', '"version": true', '"version" must be a whole number'),
        ('"period": 13', '"period": 13, "period": 14', "'period' appears 2 times"),
        ('"period": 13', '"period": "13"', '"period" must be a whole number'),
        ('"period": 13,', "", '"period" .* is missing'),
        ("[9,", "[9.5,", "list of whole numbers"),
        ("[9,", "[NaN,", "list of whole numbers"),
        ("[9,", "[13,", "range"),
        ("3]", "3", "not valid JSON at line 6"),
    ],
)
def test_faulty_files(tmp_path, old, new, message):
    (path := tmp_path / "p.json").write_text(VERSION_1.replace(old, new))
    with pytest.raises(ValueError, match=f"p.json: .*{message}"):
        load_pattern(path)


BOARD_1 = (FIXTURES / "hardware-v1.json").read_text()
BOARD = Hardware(PATTERN, [1, 0.9j, 1.1, -1], [0.1, 0, -30.25, 0], 0.5, 0.01, 0.02, [8, 8, 8, 1], 2)


def test_a_board_has_a_format_that_a_reader_of_patterns_refuses(tmp_path):
    save_pattern(path := tmp_path / "b.json", BOARD, board="rev B")
    assert json.loads(path.read_text()) == json.loads(BOARD_1)
    assert json.loads(BOARD_1)["format"] != json.loads(VERSION_1)["format"]
    path.write_text(BOARD_1)
    assert load_pattern(path) == BOARD != BOARD.replace(dc=0)
    path.write_text(VERSION_1.replace('pattern",', 'hardware", "skew": 0.5,'))
    assert load_pattern(path) == Hardware(PATTERN, skew=0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"skew"', '"skews"', "a board has no 'skews'"),
        ("-30.25, ", "", "skew must be one number, or one for each of 4"),
        ("-30.25", '"late"', '"skew" must be a number'),
        ("-30.25", "1" + "0" * 400, "skew"),
        ("-30.25", "NaN", "skew must be finite"),
        ('"imag"', '"im"', '"gain" must be a number'),
        ('"version": 1', '"version": 2', "upgrade mcjax"),
    ],
    ids=lambda text: text[:12],
)
def test_faulty_boards(tmp_path, old, new, message):
    (path := tmp_path / "b.json").write_text(BOARD_1.replace(old, new))
    with pytest.raises(ValueError, match=f"b.json: .*{message}"):
        load_pattern(path)


def test_rates():
    rates = {"2.4M": 2.4e6, "4.1 MHz": 4.1e6, " 48k ": 48e3, "48KHz": 48e3, "1 GS/s": 1e9}
    rates |= {"20Msps": 2e7, "2.5GSa/s": 2.5e9, "1e6": 1e6, ".5Hz": 0.5, 1e-7: 1e-7, 8000: 8e3}
    assert {text: parse_rate(text) for text in rates} == rates


@pytest.mark.parametrize("text", ["", "0", "-1k", "nan", "inf", "1e999", "2.4m", "2,4M", "M", True])
def test_nonsense_rates(text):
    with pytest.raises(ValueError, match="not a sample rate"):
        parse_rate(text)


MIXER_1 = (FIXTURES / "mixer-v1.json").read_text()
MIXER = Mixer([[1 - 1j, 0.5, 1 + 1j], [0.25j, -1, -0.25j]], real=True)


def test_a_mixer_is_saved_as_version_1_and_loaded(tmp_path):
    save_pattern(path := tmp_path / "m.json", MIXER, board="rev B")
    assert json.loads(path.read_text()) == json.loads(MIXER_1)
    assert load_pattern(FIXTURES / "mixer-v1.json") == MIXER


@pytest.mark.parametrize("flaws", [{}, {"gain": [1, 0.9j], "dc": 0.1, "noise": 0.5, "bits": 8}])
def test_a_mixers_board_comes_back_whole(tmp_path, flaws):
    save_pattern(path := tmp_path / "m.json", board := Hardware(Mixer(MIXER.matrix / 3), **flaws))
    assert load_pattern(path) == board


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"period": 3', '"period": 4', "rows of 4 numbers"),
        ("[0.0, -1.0, -0.0]", "[0.0, -1.0]", "rows of 3 numbers"),
        ("0.5", '"0.5"', "rows of 3 numbers"),
        ("0.5", "NaN", "finite"),
        ("0.25,", "0.3,", "conjugates"),
        ('"real": true', '"real": 1', "true or false"),
        ('"real": true', '"skew": 0.1', "no skew"),
        ('"real": true', '"gian": 2', "no 'gian'"),
    ],
)
def test_faulty_mixers(tmp_path, old, new, message):
    assert old in MIXER_1
    (path := tmp_path / "m.json").write_text(MIXER_1.replace(old, new))
    with pytest.raises(ValueError, match=f"m.json: .*{message}"):
        load_pattern(path)
