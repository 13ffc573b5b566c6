"""No terminal, pipe or signal costs a result, leaves a scratch file or gives a traceback."""

import errno
import gc
import io
import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax import cli

from helpers.commands import SAMPLER, X
from helpers.extras import needs_sigmf

ESTIMATE = f"estimate x.npy --fs 1 {SAMPLER}"


@pytest.fixture
def as_program(mcjax, monkeypatch):
    """Call `main` as the installed command does, but leave this process's settings alone."""
    for module, name in [(gc, "freeze"), (gc, "set_threshold"), (signal, "signal")]:
        monkeypatch.setattr(module, name, lambda *_: None)
    monkeypatch.setattr(cli._process, "exit_when_stopped", lambda: None)

    def run(line, stdout, stderr):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["mcjax", *line.split()])
            patch.setattr(sys, "stdout", stdout)
            patch.setattr(sys, "stderr", stderr)
            return cli.main()

    return run


@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", r"\u0394v"), ("utf-8", "Δv")])
def test_any_encoding_will_do(as_program, encoding, shown):
    np.savetxt("x.csv", X, header="Δv", comments="", encoding="utf-8")
    with open("log", "w+", encoding=encoding) as log:
        assert as_program(f"estimate x.csv --fs 1 {SAMPLER} --out out.csv", log, log) == 0
        log.seek(0)
        assert f"samples ({shown})" in log.read()
    assert len(mc.io.load_table("out.csv")[0]["psd"]) == 112


@pytest.mark.parametrize("buffering", [1, -1])
def test_a_closed_pipe_stops_nothing(as_program, tmp_path, buffering):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w", buffering, "utf-8") as pipe:  # closing it flushes, as exit does
        assert as_program(f"{ESTIMATE} --out out.csv --plot out.svg", pipe, pipe) == 0
    assert {"out.csv", "out.svg"} <= {path.name for path in tmp_path.iterdir()}


def test_there_need_be_no_streams_at_all(as_program, tmp_path):
    assert as_program(f"{ESTIMATE} --out out.csv", None, None) == 0
    assert (tmp_path / "out.csv").exists()


@pytest.mark.parametrize(
    "line",
    [
        f"{ESTIMATE} --out out.json",
        f"simulate {SAMPLER} --length 9 --trials 50 --out out.npz",
        "design --period 13 --minimal --out out.json",
        pytest.param(f"calibrate x.npy {SAMPLER} --out out.json", marks=pytest.mark.slow),
    ],
    ids=lambda line: line.split()[0],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a lone tone is too little to calibrate on
def test_the_result_is_saved_before_it_is_printed(mcjax, monkeypatch, tmp_path, line):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError(errno.ENOSPC, "the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        assert "the disk is full" in mcjax(line, fails=True)
    assert (tmp_path / line.split()[-1]).exists()


def test_xla_flags_may_name_a_file(as_program, monkeypatch):
    """XLA takes the variable for a file's name only if it does not start with a flag."""
    jax.jit(abs)(1)  # so that XLA has read the flags of the suite
    monkeypatch.setenv("XLA_FLAGS", "flags.txt")
    for command in (ESTIMATE, "simulate"):
        monkeypatch.setattr(f"mcjax.cli._{command.split()[0]}.run", lambda _: None)
        assert as_program(command, sys.stdout, sys.stderr) == 0
    assert os.environ["XLA_FLAGS"] == "flags.txt"


@pytest.mark.parametrize(
    ("installed", "platforms", "level"),
    [
        ([], "", "3"),
        (["xla_cuda13"], "cpu", "3"),
        (["xla_cuda13"], "", None),
        (["xla_cuda13"], "cpu,cuda", None),
    ],
)
def test_xlas_log_is_hidden_only_where_no_card_can_write_to_it(
    as_program, plugins, monkeypatch, installed, platforms, level
):
    plugins(*installed)
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL")  # JAX set this here, but a user's shell has none
    monkeypatch.setattr("mcjax.cli._design.run", lambda _: None)
    assert as_program("design", sys.stdout, sys.stderr) == 0
    assert os.environ.get("TF_CPP_MIN_LOG_LEVEL") == level


def stopped(setup, line):
    """The exit status and the errors of a process in which `setup` may send a signal."""
    code = f"import signal, sys\nfrom mcjax import cli\n{setup}\nsys.exit(cli.main())"
    settings = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # to use the suite's programs
    settings["JAX_PLATFORMS"] = "cpu"  # a card's log is not hidden
    del settings["TF_CPP_MIN_LOG_LEVEL"]  # JAX set this here, but a user's shell has none
    if "from mcjax.cli import" in setup:  # JAX then loads before `main` can hide XLA's log
        settings["TF_CPP_MIN_LOG_LEVEL"] = "3"
    command = [sys.executable, "-c", code, *line.split()]
    done = subprocess.run(command, capture_output=True, env=settings, timeout=120)
    return done.returncode, done.stderr


@pytest.mark.slow
def test_a_run_from_the_cache_is_as_quiet_as_the_first(mcjax):
    """XLA's false error comes only with some processors, as with JAX 0.8.2 on an AMD Zen 4."""
    assert [stopped("", ESTIMATE) for _ in range(2)] == [(0, b"")] * 2


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="Windows reports no signal in the status")
def test_ctrl_c_during_the_imports_is_quiet():
    setup = """
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
def interrupt(event, details):
    if event == "import" and details[0] == "jax":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
"""
    assert stopped(setup, "simulate") == (-signal.SIGINT, b"")


@pytest.mark.slow
@needs_sigmf
def test_a_terminated_command_leaves_no_scratch_files(mcjax, tmp_path):
    setup = """
from mcjax.cli import _waveform
def terminate(*_):
    yield signal.raise_signal(signal.SIGTERM)
_waveform.reconstruct_blocks = terminate
"""
    status = stopped(setup, f"{ESTIMATE} --out out.csv --waveform out.sigmf-meta")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.csv", "x.npy"]
    assert status == (128 + signal.SIGTERM, b"")


@pytest.mark.slow
def test_a_command_stops_even_inside_a_compiled_program(mcjax):
    setup = """
import jax, threading
from mcjax.cli import _design
forever = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x))
forever(3.0)
def run(args):
    threading.Timer(0.5, signal.raise_signal, [signal.SIGTERM]).start()
    forever(0.0).block_until_ready()
_design.run = run
"""
    assert stopped(setup, "design") == (128 + signal.SIGTERM, b"")
