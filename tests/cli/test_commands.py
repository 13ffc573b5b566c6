"""The commands, run as a user would."""

import json
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import io, signal

import mcjax as mc
from mcjax import cli
from mcjax._study import checkpoint, rounds
from mcjax._support import devices
from mcjax._support.display import hertz
from mcjax.cli import _scene, _source, _summary, _waveform
from mcjax.io._pattern import load_with_notes

from helpers import reference
from helpers.commands import SAMPLER, X
from helpers.extras import needs_sigmf
from helpers.reference import decibels, relative
from helpers.scenes import with_density
from helpers.sizes import P13

PARTS = X.view(float).reshape(-1, 2)


@pytest.mark.slow
@needs_sigmf
def test_every_format_gives_the_same_spectrum(mcjax, tmp_path):
    soundfile = pytest.importorskip("soundfile")
    (PARTS * 128 + 127.5).round().astype("u1").tofile("x.cu8")
    (PARTS * 2**15).round().astype("<i2").tofile("x.sigmf-data")
    meta = {"core:datatype": "ci16_le", "core:sample_rate": 2400, "core:version": "1.2.0"}
    tuning = {"core:sample_start": 0, "core:frequency": 1e6}
    document = {"global": meta, "captures": [tuning], "annotations": []}
    (tmp_path / "x.sigmf-meta").write_text(json.dumps(document))
    X.astype("c8").tofile("x.cf32")
    soundfile.write("x.wav", PARTS, 2400, "PCM_24")
    io.savemat("x.mat", {"x": X, "fs": 2400})
    np.savez("x.npz", x=X, fs=2400)
    np.savetxt("x.csv", X)

    def estimate(arguments):
        out = mcjax(f"estimate {arguments} {SAMPLER} --out out.json")
        assert "42.9% of the samples" in out
        return mc.io.load_table("out.json")

    clean, settings = estimate("x.npy --fs 2.4k --plot out.png")
    full = signal.welch(X[:7000], 2400, nperseg=112, detrend=False, return_onesided=False)[1]
    assert decibels(clean["full_rate"], np.fft.fftshift(full)) < 1e-9
    assert decibels(clean["psd"], clean["full_rate"]) < 3
    assert clean["frequency"][clean["psd"].argmax()] == pytest.approx(600)
    assert (settings["offsets"], settings["fs"]) == ([3, 0, 1], 2400)
    assert (settings["solver"], settings["smoothing"]) == ("smoothed", 1)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    for arguments, bits in [
        ("x.cu8 --fs 2400", 8), ("x.cf32 --fs 2400", 20), ("x.wav --iq", 20), ("x.mat", 30),
        ("x.npz", 30), ("x.csv --fs 2400", 30), ("x.sigmf-meta", 15),
    ]:  # fmt: skip
        columns, _ = estimate(arguments)
        assert relative(columns["psd"], clean["psd"]) < 2.0**-bits
        # Rounding of 2⁻ᵇⁱᵗˢ beats against a floor of 0.07 rms.
        assert decibels(columns["psd"], clean["psd"]) < 100 * 2.0**-bits
    np.testing.assert_allclose(columns["frequency"], clean["frequency"] + 1e6)


def test_the_summary_says_what_it_assumed_and_on_whose_word(mcjax):
    def summary(flags):
        out = mcjax(f"estimate g001_433.92M_2.4k.c16 {SAMPLER} {flags}")
        return {line[:11].strip(): line[11:] for line in out.splitlines()}

    (PARTS * 2**11).round().astype("<i2").tofile("g001_433.92M_2.4k.c16")
    rows = summary("")
    assert rows["stored as"] == "int16 pairs; format from the extension"
    assert rows["rate"] == "2.4 kHz, from the file's name"
    assert rows["centre"] == "433.92 MHz, from the file's name"
    assert rows["spectrum"].endswith("at 433.9206 MHz")
    rows = summary("--fs 4.8k --center 0 --bits 12 --format cs16")
    assert rows["stored as"] == "12 bits in int16 pairs; format from --format, bits from --bits"
    assert (rows["rate"], rows["centre"]) == ("4.8 kHz, from --fs", "0 Hz, from --center")
    assert rows["spectrum"].endswith("at 1.2 kHz")
    rows = summary("--fs 4.8k --center 24G --bits 12 --format cs16")
    assert rows["spectrum"].endswith("at 24.0000012 GHz")


def test_a_window_takes_its_parameter(mcjax):
    mcjax(f"estimate x.npy --fs 1 {SAMPLER} --window kaiser:8 --out out.json")
    theirs = signal.welch(X[:7000], 1, ("kaiser", 8), 112, detrend=False, return_onesided=False)[1]
    assert decibels(mc.io.load_table("out.json")[0]["full_rate"], np.fft.fftshift(theirs)) < 1e-6
    assert "kaiser:8" in mcjax(f"estimate x.npy --fs 1 {SAMPLER} --window kaiser", fails=True)


def test_hardware_channels_in_either_order_and_any_blocks(mcjax, monkeypatch):
    y = X[:7000].reshape(-1, 7).T[[3, 0, 1]]
    np.savez("rows.npz", y=y, fs=100)
    np.savez("columns.npz", y=y.T, fs=100)
    monkeypatch.setattr(_source, "BLOCK", 7 * 250)
    expected = mc.welch(y, mc.Pattern(7, [3, 0, 1]), 700, solver="ls").psd
    for arguments in ("rows.npz --cosets 3", "columns.npz --cosets 3", "x.npy --fs 700"):
        mcjax(f"estimate {arguments} {SAMPLER} --solver ls --out out.csv")
        np.testing.assert_allclose(mc.io.load_table("out.csv")[0]["psd"], expected, 1e-9)
    assert "--cosets" in mcjax(f"estimate rows.npz {SAMPLER}", fails=True)


@pytest.mark.slow
def test_one_bin_a_segment_is_the_correlogram(mcjax):
    mcjax(f"estimate x.npy --fs 1 {SAMPLER} --delay lagrange:4 --solver classic --out out.npz")
    columns, y = mc.io.load_table("out.npz")[0], X[:7000].reshape(-1, 7).T[[3, 0, 1]]
    bank = reference.lagrange(7, [3, 0, 1], 4)
    literal = reference.correlogram(y, 7, [3, 0, 1], bank, "classic")
    np.testing.assert_allclose(columns["psd"], literal, 1e-9)
    assert decibels(columns["full_rate"], reference.segment_powers(X, 7)) < 1e-9


@pytest.mark.slow
def test_seed_and_precision_reach_the_study(mcjax):
    for seed, precision in [(0, "float32"), (5, "float32"), (5, "float64")]:
        flags = f"--length 9 --trials 50 --seed {seed} --precision {precision}"
        mcjax(f"simulate {SAMPLER} {flags} --out s.npz")
        with jax.enable_x64(precision == "float64"):
            key = jax.random.split(jax.random.key(seed))[1]
            setting = mc.White(), mc.Pattern(7, [3, 0, 1]), 9, 50, 1, mc.Lagrange(8), "classic"
            expected = mc.simulate(key, *setting, engine="direct").mean
        np.testing.assert_array_equal(mc.io.load_study("s.npz").mean, expected, strict=True)
        assert expected.dtype == precision


def test_the_default_engine_is_direct():
    assert cli._parse(["simulate"]).engine == "direct"


def test_a_resumed_command_reads_its_checkpoint_once(mcjax, monkeypatch):
    line, reads, load = (
        f"simulate {SAMPLER} --length 9 --checkpoint c.npz",
        [],
        checkpoint.read_study,
    )
    monkeypatch.setattr(checkpoint, "read_study", lambda path: reads.append(path) or load(path))
    mcjax(f"{line} --trials 50")
    assert "all 50 trials came from the checkpoint" in mcjax(f"{line} --trials 50")
    assert len(reads) == 1
    assert "50 trials from the checkpoint, then 7 trials at" in mcjax(f"{line} --trials 57")


def test_the_speed_is_that_of_the_trials_alone_and_claims_no_cores(mcjax, monkeypatch):
    clock, run_rounds = SimpleNamespace(now=time.time()), rounds.run_rounds

    def timed(each):
        start, clock.now = clock.now, clock.now + 7
        for end in (clock.now - 1, clock.now):  # as two threads might
            jax.monitoring.record_event_time_span("/jax/core/compile/any", start, end)
            start += 1
        for part, found in each:
            clock.now += len(part) / 25
            yield part, found

    def set_up(*arguments):
        clock.now += 100
        return timed(run_rounds(*arguments))

    monkeypatch.setattr(time, "time", lambda: clock.now)
    monkeypatch.setattr(rounds, "run_rounds", set_up)
    out = mcjax(f"simulate {SAMPLER} --length 9 --trials 50")
    assert "50 trials at 25 trials a second" in out
    assert f"{jax.devices()[0].device_kind}, after 107.0 s of set-up and compiling" in out
    assert ("×" in out) == (jax.device_count() > 1)


def test_a_tpu_is_not_asked_for_float64(mcjax, monkeypatch):
    monkeypatch.setattr(devices, "default_device", lambda: SimpleNamespace(platform="tpu"))
    monkeypatch.setattr(cli._estimate, "run", lambda _: print(jax.config.jax_default_device))
    assert mcjax("estimate x.npy") == f"{jax.devices('cpu')[0]}\n"
    assert mcjax("estimate x.npy --precision float32") == "None\n"


def test_a_design_feeds_a_simulation(mcjax, tmp_path):
    assert "proven least" in mcjax("design --period 13 --minimal --out p.json --plot")
    assert mc.io.load_pattern("p.json").lag_counts.tolist() == [4] + [1] * 12
    out = mcjax("simulate --pattern p.json --length 50 --trials 3e3 --out s.npz --plot s.svg")
    assert "trials a second" in out
    gaps = re.search(r"differ by (\S+) \(bias\) and (\S+) ", out).groups()
    assert all(0.3 < float(gap) < 1.8 for gap in gaps)
    assert mc.io.load_study("s.npz").trials == 3000
    assert {"mcjax-design.png", "s.svg"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("estimate missing.wav", "missing.wav"),
        ("estimate empty.cf32 --fs 1", "empty"),
        ("estimate x.npy --center 1M", "--fs"),
        ("estimate x.npy --fs fast", "--fs"),
        (f"estimate nan.npy --fs 1 {SAMPLER}", "NaN"),
        ("estimate x.npy --fs 1 --period 400", "smaller --period"),
        ("estimate x.npy --fs 1 --period 1e6", "at most 2,048"),
        ("estimate x.npy --fs 1 --nperseg 1e9", "one channel, must be at most"),
        ("estimate x.npy --fs 1 --offsets 0,1", "--period"),
        ("estimate x.npy --fs 1 --cosets 3", "--offsets"),
        (f"estimate x.npy --fs 1 {SAMPLER} --window nonsense", "window"),
        (f"estimate x.npy --fs 1 {SAMPLER} --channels 4", "contradicts"),
        ("estimate x.npy --fs 1 --out link.npz", "will not write over"),
        ("estimate x.npy --fs 1 --out out.xls", ".csv, .json or .npz"),
        ("estimate x.npy --fs 1 --out nowhere/out.csv", "does not exist"),
        ("simulate --period 7 --offsets 0,1", "misses lags"),
        ("design --seed 5e9", "--seed must be at most"),
        ("design --minimal --required 3", "takes no --channels"),
        ("simulate --delay cubic", "lagrange:TAPS"),
        ("design --period 51 --channels 5", "channels"),
        ("design --spacing 2", "lag 1"),
        ("design --gap 1", "add --off-grid"),
        ("design --off-grid --required 3", "takes --fixed"),
        ("design --band 1k:2k:30", "divide hertz by fs"),
        ("design --band 0.1:0.2", "LOW:HIGH:DB"),
        ("design --real", "add --band"),
        ("design --minimal --band 0.1:0.2:9", "takes no scene"),
    ],
)
def test_bad_input_gets_one_line(mcjax, tmp_path, line, cause):
    (tmp_path / "empty.cf32").touch()
    (tmp_path / "link.npz").symlink_to("x.npy")
    np.save("nan.npy", np.where(np.arange(7003) == 99, np.nan, X))
    message = mcjax(line, fails=True)
    assert cause in message
    assert message.count("\n") == 1


@pytest.mark.slow
def test_a_design_off_the_grid_goes_from_one_estimate_to_the_next(mcjax, tmp_path):
    mcjax(f"estimate x.npy --fs 1 {SAMPLER} --out first.csv")
    out = mcjax(
        "design --period 7 --channels 4 --spectrum first.csv --off-grid --step 0.125 --budget 0.1 "
        "--out board.json --plot"
    )
    board = mc.io.load_pattern("board.json")
    assert board.skew.any()
    assert not (board.times % 0.125).any()
    assert re.search(r"for solver ml.*\nwhite .* which is [\d.]+ times", out)
    assert (tmp_path / "mcjax-design.png").stat().st_size > 10_000
    assert "100% of bins within 3 dB" in mcjax("estimate x.npy --fs 1 --pattern board.json")


@pytest.mark.parametrize("real", [False, True])
def test_a_scene_is_the_same_from_bands_or_from_a_spectrum(tmp_path, real):
    flags = {"fs": 2400, "real": real, "spectrum": None, "band": [_scene._band("0.25k:550:30")]}
    (bands,) = _scene._signals(SimpleNamespace(**flags))
    expected = mc.White(real=real) + mc.Bands([(250 / 2400, 550 / 2400)], 1000, real)
    assert decibels(bands.psd(24), expected.psd(24)) < 1e-6
    mc.io.save_table(tmp_path / "s.csv", {"frequency": range(24), "psd": 7 * bands.psd(24)}, {})
    saved = _scene._saved(tmp_path / "s.csv")
    assert (saved.real, decibels(saved.psd(24), expected.psd(24)) < 1e-6) == (real, True)


def test_a_columns_title_cannot_steer_the_terminal(mcjax, tmp_path):
    rows = np.random.default_rng(0).normal(size=(700, 3))
    np.savetxt(tmp_path / "x.csv", rows, delimiter=",", header="a\x1b[2J,b,c", comments="")
    shown = mcjax(f"estimate x.csv {SAMPLER} --channel 0")
    assert "\x1b" not in shown
    assert r"a\x1b[2J" in shown


def test_a_missing_extra_is_named(mcjax, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "'plot' extra" in mcjax("estimate x.npy --fs 1 --plot", fails=True)


@pytest.mark.slow
def test_importing_loads_no_plotting_or_file_library_and_starts_no_device():
    code = """
import sys, jax
before = dict(jax.config.values)
import mcjax
mcjax.welch, mcjax.Pattern, mcjax.Bands, mcjax.calibrate, mcjax.reconstruct
assert not {"optax", "mcjax._design", "mcjax._study", "mcjax._theory"} & set(sys.modules)
from mcjax import *
assert not {"io", "plot", "pattern"} & set(globals())
assert "welch" in dir(mcjax) and mcjax.Ideal is Ideal and not hasattr(mcjax, "nothing")
assert not {"matplotlib", "h5py", "soundfile", "sigmf", "mcjax.io", "scipy.io"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count("cpu"))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"3"


@pytest.mark.slow
def test_estimating_and_drawing_load_no_study_theory_or_design():
    code = "import sys, mcjax.cli._estimate, mcjax.plot; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"mcjax._study", "mcjax._theory", "mcjax._design"} & set(loaded)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this record cannot tell")  # five channels never can
def test_a_mismatched_capture_is_noticed_calibrated_and_corrected(mcjax, capsys, tmp_path):
    pattern, sampler = P13, "--period 13 --offsets 1,2,4,7,10"
    board = mc.Hardware(pattern, [1.04, 1, 0.96, 1, 1], [0, 0.06, 0, -0.06, 0], [1, 0, 0, 0, -1])
    scene = mc.White() + mc.Bands([(0.3, 0.34), (-0.13, -0.1)], 1e3)
    x = np.asarray(scene.draw(jax.random.key(0), 13 * 4000))
    np.save("x.npy", x)
    np.save("y.npy", mc.sample(x, board))
    truth = np.fft.fftshift(
        signal.welch(x, 1, nperseg=104, detrend=False, return_onesided=False)[1]
    )

    def estimate(arguments):
        mcjax(f"estimate {arguments} --fs 1 --nperseg 8 --out out.csv")
        return mc.io.load_table("out.csv")[0]["psd"]

    as_it_is = f"estimate y.npy --cosets 5 {sampler} --fs 1 --nperseg 8 --no-calibrate"
    with warnings.catch_warnings(action="default"):
        assert cli.main(as_it_is.split()) == 0
    assert "warning: the channels are mismatched" in capsys.readouterr().err
    out = mcjax(f"calibrate y.npy --cosets 5 {sampler} --out board.json --plot board.png")
    rows = [found for line in out.splitlines() if (found := re.findall(r"(\S+) ± (\S+)", line))]
    skew, stderr = map(float, rows[1][2])
    assert abs(skew - 0.06) < 4 * stderr < 0.01
    assert (tmp_path / "board.png").read_bytes().startswith(b"\x89PNG")
    saved = estimate("y.npy --cosets 5 --pattern board.json")
    assert decibels(saved, truth) < 3
    assert decibels(estimate(f"y.npy --cosets 5 {sampler} --calibrate"), saved) < 1e-9
    assert decibels(estimate(f"y.npy --cosets 5 {sampler}"), saved) < 1e-9
    assert mc.io.load_table("out.csv")[1]["calibrated"]
    assert "the channels did not match" in mcjax(f"estimate y.npy --cosets 5 {sampler} --nperseg 8")
    assert decibels(estimate("x.npy --pattern board.json"), truth) < 3  # as that board would see it

    # An interleaved converter's flaws are in its record already, and must not go in twice.
    flawed = x.reshape(-1, 13).copy()
    flawed[:, pattern.offsets] = np.load("y.npy").T
    np.save("flawed.npy", flawed.ravel())
    mcjax(f"calibrate flawed.npy {sampler} --out own.json")
    assert decibels(estimate("flawed.npy --pattern own.json"), saved) < 1e-9


def test_a_board_reads_across_the_blocks_of_a_recording(mcjax):
    board = mc.Hardware(mc.Pattern(7, [3, 0, 1]), skew=[0.4, -20.3, 0.1])
    np.save("tone.npy", np.exp(0.8j * np.pi * np.arange(7003)))
    mc.io.save_pattern("board.json", board)
    capture = _source.Capture(cli._parse(["estimate", "tone.npy", "--pattern", "board.json"]))
    y = np.hstack([kept for kept, _ in capture.blocks(250)])
    expected = np.exp(0.8j * np.pi * (board.times[:, None] + 7 * np.arange(1000)))
    np.testing.assert_allclose(y[:, 250:750], expected[:, 250:750], atol=1e-6)


@pytest.mark.slow
def test_simulate_takes_impairments(mcjax):
    study = f"simulate {SAMPLER} --length 50 --trials 2000 --delay ideal"
    study += " --gain-error 0.3 --skew 0.1 --dc 0.3"
    out = mcjax(f"{study} --noise 0.5 --out study.npz")
    assert max(map(float, re.findall(r"([\d.]+) \((?:bias|variance)", out))) < 2
    saved = mc.io.load_study("study.npz")
    assert "noise=0.5" in saved.settings["board"]
    assert saved.bias.mean() > 0.3
    assert "needs --solver ml" in mcjax(f"{study} --smoothing 1", fails=True)
    assert "needs --bits" in mcjax(f"{study} --full-scale 2", fails=True)
    assert "cannot know" in mcjax(f"{study} --fresh-boards --assume actual", fails=True)


@pytest.mark.slow
def test_simulate_passes_its_smoothing_to_the_solver(mcjax):
    flags = "--length 50 --trials 2 --delay ideal --solver ml --smoothing 2"
    assert "with smoothing 2" in mcjax(f"simulate {SAMPLER} {flags} --out study.npz")
    assert mc.io.load_study("study.npz").settings["solver"].startswith(repr(mc.ML(smoothing=2)))


@pytest.mark.slow
@needs_sigmf
def test_the_waveform_is_written_in_blocks_without_a_seam(mcjax, monkeypatch):
    import sigmf

    x = np.tile(X[:7000], 3)
    np.save("long.npy", x)
    monkeypatch.setattr(_waveform, "BLOCK", 7)
    line = f"estimate long.npy --fs 2.4k --center 1M {SAMPLER} --waveform out.sigmf-meta"
    out = mcjax(f"{line} --out out.json")
    written, pattern = sigmf.sigmffile.fromfile("out.sigmf-meta"), mc.Pattern(7, [3, 0, 1])
    written.validate()
    assert written.get_global_field("core:sample_rate") == 2400
    assert written.get_captures()[0]["core:frequency"] == 1e6
    psd = mc.io.load_table("out.json")[0]["psd"]
    whole = mc.reconstruct(mc.sample(x, pattern), pattern, 2400, spectrum=psd)
    assert abs(written.read_samples() - whole.samples).max() < 2e-3  # the floor is 0.07 rms
    measured = np.linalg.norm(whole.samples - x) / np.linalg.norm(x)
    assert f"{whole.error:.1%} predicted, and {measured:.1%} measured" in out

    mcjax(f"{line} --band 999k:1M --solver ls")  # the tone is 600 Hz above the centre
    assert abs(mc.io.read("out.sigmf-meta")[0]).max() < 0.2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        pytest.param("--waveform out.wav", "must end in .sigmf-meta", marks=needs_sigmf),
        ("--band 0:0.1", "add --waveform"),
        pytest.param("--waveform out.sigmf-meta --band 0.1", "LOW:HIGH", marks=needs_sigmf),
        pytest.param(
            "--waveform out.sigmf-meta --band=-0.7:0",
            "within -0.5 to 0.5 Hz.*from -0.7 to 0",
            marks=needs_sigmf,
        ),
        pytest.param("--waveform in.sigmf-meta", "will not write over", marks=needs_sigmf),
    ],
)
def test_a_bad_waveform_is_refused_before_any_work(mcjax, tmp_path, arguments, cause):
    X.astype("c8").tofile("in.sigmf-data")
    line = f"estimate in.sigmf-data --format cf32 --fs 1 {SAMPLER} {arguments}"
    assert re.search(cause, mcjax(line, fails=True))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.sigmf-data", "x.npy"]


@needs_sigmf
def test_without_a_rate_frequencies_are_in_cycles_per_sample(mcjax):
    out = mcjax(f"estimate x.npy {SAMPLER} --out out.csv --waveform out.sigmf-meta")
    columns = mc.io.load_table("out.csv")[0]
    assert columns["frequency"][columns["psd"].argmax()] == 0.25
    assert "at 0.25 cycles per sample" in out
    assert "Hz" not in out
    assert mc.io.read("out.sigmf-meta")[1] is None


@pytest.mark.slow
def test_ml_is_pythons_ml(mcjax):
    mcjax(f"estimate x.npy {SAMPLER} --solver ml --out out.csv")
    y = X[:7000].reshape(-1, 7).T[[3, 0, 1]]
    expected = mc.welch(y, mc.Pattern(7, [3, 0, 1]), solver="ml").psd
    np.testing.assert_allclose(mc.io.load_table("out.csv")[0]["psd"], expected, 1e-4, 1e-6)


@pytest.mark.slow
def test_a_short_record_and_its_reference_are_windowed(mcjax):
    x = np.exp(1.886j * np.arange(300)) + 1e-2 * np.random.default_rng(0).normal(size=300)
    np.save("short.npy", x)
    mcjax(f"estimate short.npy {SAMPLER} --out out.csv")
    columns = mc.io.load_table("out.csv")[0]
    for name in ("psd", "full_rate"):
        assert decibels(np.median(columns[name]), 1e-4) < 2


def test_a_lone_upper_limit_is_one_frequency():
    limited = np.array([1, 0, 1, 1], bool)
    found = _summary._describe_upper_limits(limited, np.arange(4.0), hertz)
    assert found == "3 of 4 bins give only upper limits: 0 Hz, 2 to 3 Hz"


def test_the_summary_names_the_bins_that_are_only_upper_limits(mcjax):
    band = abs(np.fft.fftfreq(7003)) < 0.3
    np.save("wide.npy", np.fft.ifft(reference.noise(1, 7003) * (band + 1e-3)))
    out = mcjax(f"estimate wide.npy --fs 112 {SAMPLER}")
    assert re.search(r"only upper limits: -56 to -3[456] Hz, 3[456] to 55 Hz\n", out)


@pytest.mark.slow
def test_dequantize_corrects_the_estimate_and_its_reference(mcjax):
    x = with_density(1 + 100 * (abs(np.fft.fftfreq(700_000) - 0.2) < 0.05), 0)
    np.save("signs.npy", np.sign(x.real) + 1j * np.sign(x.imag))
    line = f"estimate signs.npy {SAMPLER} --fs 1 --solver ls --nperseg 4 --dequantize"
    mcjax(f"{line} --out signs.json")
    columns, settings = mc.io.load_table("signs.json")
    floor = abs(columns["frequency"] - 0.2) > 0.2
    for name in ("psd", "full_rate"):  # the samples' power is 2, and the scene's is 11
        assert columns[name][floor].mean() == pytest.approx(2 / 11, rel=0.1)
    assert settings["dequantize"]
    assert "cannot go with --calibrate" in mcjax(f"{line} --calibrate", fails=True)


@pytest.mark.slow
def test_a_mixer_is_designed_and_then_used(mcjax, monkeypatch):
    out = mcjax("design --mixer --period 7 --channels 4 --budget 0.1 --out m.json --plot")
    mixer, notes = load_with_notes("m.json")
    assert mixer == mc.Mixer.from_chips(notes["chips"])
    assert "".join("+-"[chip < 0] for chip in notes["chips"][0]) in out
    assert "chance alone" in mcjax("simulate --pattern m.json --length 64 --trials 200")
    assert "no skew" in mcjax("simulate --pattern m.json --skew 0.1", fails=True)
    assert "add --mixer" in mcjax("design --segments 3", fails=True)

    # In several blocks, each of which needs its neighbours
    monkeypatch.setattr("mcjax.cli._source.BLOCK", 7 * 500)
    x = np.asarray((mc.White() + mc.Bands([(0.1, 0.18)], 1e3)).draw(jax.random.key(0), 7 * 2000))
    np.save("band.npy", x)
    out = mcjax("estimate band.npy --pattern m.json --out s.csv --plot s.svg")
    assert "a mixer of 4 channels" in out
    assert "a mixer of 4 channels" in Path("s.svg").read_text("utf-8")
    whole = mc.welch(mc.sample(x, mixer), mixer).psd
    assert abs(10 * np.log10(mc.io.load_table("s.csv")[0]["psd"] / whole)).max() < 1
