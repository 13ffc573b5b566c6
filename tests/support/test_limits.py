"""A size that is far too large is refused in one line, before anything large is made."""

import json
import os
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax._support import devices, program

SETTING = """
import jax, numpy as np, mcjax as mc
M, key, white = 10**6, jax.random.key(0), mc.White()
small = mc.Pattern(7, [0, 1, 3])
pattern = mc.Pattern(51, [2, 3, 7, 19, 21, 22, 27, 29, 30, 32, 36, 42])
board, y = mc.Hardware(pattern, gain=1.1), np.ones((12, 1000))
bands, varied = white + mc.Bands([(0.1, 0.2)]), white + mc.RandomBands(2, 0.1)
tones, fine = mc.Tones(np.linspace(0, 0.4, M)), mc.RandomBands(2, 1 / (51 * M), on_grid=True)
"""
MEMORY, MOST, SHORT = "GB of memory", "at most", "shorter than the delay filter"
CALLS = {
    "mc.Pattern(7 * M, [0, 1, 3])": MOST,
    "mc.Pattern(7, np.arange(3 * M))": "and 2999973 more",
    "mc.Pattern.coprime(3 * M, 5)": MOST,
    "mc.Pattern.nested(3, 4 * M)": MOST,
    "mc.random_pattern(key, 51 * M, 12)": MOST,
    "mc.random_pattern(key, 51, 12 * M)": MOST,
    "mc.random_pattern(key, 51, 12, tries=10**5 * M)": MOST,
    "mc.Hardware(pattern, bits=8 * M)": MOST,
    "mc.Hardware(mc.Pattern(32768, [0, 1]), skew=[0, 0.1]).is_identifiable": MEMORY,
    "pattern.plot(quantity='times', periods=2 * M)": MEMORY,
    # Filters
    "mc.Sinc(1000 * M).bank(pattern)": MEMORY,
    "mc.correlogram(y, pattern, delay=mc.Sinc(1000 * M))": SHORT,
    "mc.correlogram(y, pattern, delay=mc.Lagrange(100 * M))": SHORT,
    "mc.simulate(key, white, pattern, 1000, 10, delay=mc.Sinc(1000 * M))": SHORT,
    # Estimates
    "mc.welch(y, pattern, nperseg=16 * M)": "too short",
    "mc.welch(y, pattern, noverlap=8 * M)": MOST,
    "mc.welch(y, pattern, nfft=16 * M)": "nfft must be",
    "mc.spectrogram(y, pattern, length=100 * M)": MOST,
    "mc.calibrate(y, pattern, nperseg=8 * M)": MEMORY,
    "mc.WelchStream(pattern, nperseg=16 * M)": MEMORY,
    "mc.WelchStream(pattern).init(batch=(32 * M,))": MEMORY,
    "mc.CalibrationStream(pattern).init(batch=(32 * M,))": MEMORY,
    "mc.CorrelogramStream(pattern, delay=mc.Sinc(1000 * M)).init()": MEMORY,
    # Signals
    "white.psd(1000 * M)": MEMORY,
    "mc.Filtered([1, 0.5]).psd(300 * M)": MEMORY,
    "white.draw(key, 51_000 * M)": MEMORY,
    "bands.draw(key, 80 * M)": MEMORY,
    "tones.draw(key, 51_000)": MEMORY,
    "mc.RandomBands(2, 1e-9, on_grid=True).scene(key)": MEMORY,
    "mc.RandomBands(2 * M, 1e-7)": MOST,
    "mc.PSK(0.1, 0.1, order=4 * M)": MOST,
    "mc.QAM(0.1, 0.1, order=16 * M)": MOST,
    "mc.OFDM(0.1, 8 * M, 64)": MOST,
    "mc.OFDM(0.1, 8, 64 * M)": MOST,
    "mc.OFDM(0.1, 8, 64, prefix=16 * M)": MOST,
    "mc.Bursts(white, 50 * M)": MOST,
    # Theory
    "mc.moments(bands, pattern, 1000 * M)": MOST,
    "mc.moments(bands, small, 100 * M)": MEMORY,
    "mc.moments(white, board, 1000 * M)": MOST,
    "mc.moments(tones, pattern, 1000)": MEMORY,
    "mc.moments(mc.Filtered(np.ones(2 * M)), pattern, M)": MEMORY,
    "mc.moments(white, pattern, 1000 * M, delay=mc.Sinc(M))": MEMORY,
    "mc.moments(bands, pattern, 1000 * M, delay=mc.Sinc(10_000))": MEMORY,
    "mc.moments(white, board, np.inf, delay=mc.Sinc(8 * M))": MEMORY,
    "mc.approximate_variance(white, pattern, 1000 * M, delay=mc.Sinc(M))": MEMORY,
    "mc.required_length(white, pattern, 0.1, mc.Sinc(8 * M))": MEMORY,
    # Studies
    "mc.simulate(key, white, pattern, 1000 * M, 10)": MEMORY,
    "mc.simulate(key, bands, pattern, 1000 * M, 10, engine='direct')": MEMORY,
    "mc.simulate(key, mc.PSK(0.1, 0.1), pattern, 1000 * M, 10)": MEMORY,
    "mc.simulate(key, tones, pattern, 1000, 10)": MEMORY,
    "mc.simulate(key, fine, pattern, 1000, 10, engine='direct')": MEMORY,
    "mc.simulate(key, fine, pattern, 1000, 10, engine='samples')": MEMORY,
    "mc.simulate(key, white, pattern, 1000, 10_000 * M)": MOST,
    "mc.simulate(key, white, pattern, 1000, 1000 * M, keep=True)": MEMORY,
    "mc.simulate(key, white, pattern, 1000, 1000 * M, chunk=16 * M)": MEMORY,
    "mc.sweep(key, white, pattern, [1000, 1000 * M], 10)": MEMORY,
    "mc.detection(key, white, pattern, 1000 * M, 10, noise=white)": MEMORY,
    "mc.sweep(key, white, pattern, 1000, 10, levels=np.ones(10 * M))": MEMORY,
    "mc.sweep(key, white, pattern, np.arange(1, 3 * M), 10)": MEMORY,
    "mc.sweep(key, white, [pattern] * M, 1000, 10)": MEMORY,
    "mc.sweep(key, white, pattern, 1000, 10, solver=['ls'] * M)": MEMORY,
    "mc.detection(key, white, pattern, 1000, 10, noise=white, levels=np.ones(10 * M))": MEMORY,
    "mc.detection(key, white, pattern, 1000, 10, noise=white, solver=['ls'] * M)": MEMORY,
    # Designs
    "mc.cost_bound(51 * M, 12)": MOST,
    "mc.minimal_pattern(key, 57 * M)": MOST,
    "mc.optimize_pattern(key, 51 * M, 12)": MOST,
    "mc.optimize_pattern(key, 51, 12, starts=32 * M)": MEMORY,
    "mc.optimize_pattern(key, 51, 12, steps=3000 * M)": MOST,
    "mc.optimize_pattern(key, 51, 12, signal=varied, scenes=1000 * M)": MEMORY,
    "mc.optimize_pattern(key, 51, 12, signal=[white] * M)": MEMORY,
    "mc.optimize_timing(key, 7 * M, 4 * M)": MEMORY,
    "mc.optimize_timing(key, 7, 4, starts=16 * M)": MEMORY,
    "mc.optimize_timing(key, 7, 4, signal=varied, scenes=64 * M)": MEMORY,
    "mc.optimize_delay(white, small, 100 * M, M)": MEMORY,
    "mc.relaxed_variance(np.ones(7 * M), white)": MEMORY,
    "mc.relaxed_variance(np.ones((1000, 1000)), white)": MEMORY,
}
COMMANDS = {
    "simulate --period 101e6": MOST,
    "simulate --channels 25e6": MOST,
    "simulate --period 7 --offsets 0,1,3 --length 8e7": MEMORY,
    "simulate --period 7 --offsets 0,1,3 --trials 1e10": MOST,
    "simulate --period 7 --offsets 0,1,3 --bits 8e6": MOST,
    "simulate --period 7 --offsets 0,1,3 --delay lagrange:100000000": SHORT,
    "estimate x.npy --fs 1 --nperseg 16e6": MOST,
    "estimate x.npy --fs 1 --bits 12e6": MOST,
    "estimate x.npy --fs 1 --delay lagrange:100000000": SHORT,
    "calibrate x.npy --nperseg 8e6": MOST,
    "design --period 51e6": MOST,
    "design --channels 12e6": MOST,
}
UNDER_A_CAP = f"""
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
{SETTING}
calls, commands = json.load(sys.stdin)
for call in calls:
    try:
        eval(call)
    except ValueError as error:
        print(error, file=sys.stderr)
for command in commands:
    assert mc.cli.main([*command.split(), "--no-cache"]) == 1
"""


@pytest.fixture(scope="module")
def setting():
    exec(SETTING, names := {})
    return names


@pytest.fixture
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", np.cos(np.arange(5100.0)))


@pytest.fixture
def small_machine(monkeypatch):
    """A host of 3 GB, on which NumPy and Python may take no more than 200 MB."""
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(True, 3 * 10**9))
    for name in mc.__all__:  # imports are slow while memory is traced
        getattr(mc, name)
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1] < 2e8
    tracemalloc.stop()


@pytest.mark.parametrize("call", CALLS)
def test_a_call_is_refused(setting, small_machine, call):
    with pytest.raises(ValueError, match=CALLS[call]) as refusal:
        eval(call, setting)
    assert "\n" not in str(refusal.value)
    assert small_machine()


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_is_refused(recording, small_machine, capsys, command):
    assert mc.cli.main([*command.split(), "--no-cache"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert COMMANDS[command] in line
    assert small_machine()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on addresses")
@pytest.mark.cpu
def test_what_needs_too_much_memory_is_refused_under_ulimit():
    cases = [[case for case in table if table[case] == MEMORY] for table in (CALLS, COMMANDS)]
    how = {"input": json.dumps(cases), "capture_output": True, "text": True}
    # With many cores, glibc would reserve the whole cap for its threads.
    environment = os.environ | {"MALLOC_ARENA_MAX": "2", "JAX_PLATFORMS": "cpu"}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # XLA may log a line for each hit
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP], env=environment, timeout=300, **how)
    assert done.returncode == 0, done.stderr
    assert [MEMORY in line for line in done.stderr.splitlines()] == [True] * sum(map(len, cases))


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Failed to allocate 8 bytes.\nBuffers:"),
        jax.errors.JaxRuntimeError("INTERNAL: Error dispatching computation: Out of memory"),
    ],
    ids=["Python's", "XLA's", "XLA's, after the call"],
)
def test_a_command_that_runs_out_of_memory_says_so_in_one_line(monkeypatch, capsys, error):
    def run(_):
        raise error

    monkeypatch.setattr("mcjax.cli._design.run", run)
    assert mc.cli.main(["design", "--no-cache"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("mcjax design: ran out of memory")


def test_a_command_hides_no_other_failure_of_xla(monkeypatch):
    def run(_):
        raise jax.errors.JaxRuntimeError("INTERNAL: a bug")

    monkeypatch.setattr("mcjax.cli._design.run", run)
    with pytest.raises(jax.errors.JaxRuntimeError, match="a bug"):
        mc.cli.main(["design", "--no-cache"])


def test_a_host_has_what_ulimit_leaves(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    page = resource.getpagesize()
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1000 * page, resource.RLIM_INFINITY))
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/statm").write_text("400 100 0 0 0 0 0\n")
    assert devices.host_memory(tmp_path) == 700 * page


def test_the_steps_of_a_filters_descent_take_no_memory(setting):
    def fit(power):
        return mc.optimize_delay(mc.White(power), setting["small"], 20, 2, steps=10**7).coefficients

    steps = program.equations(jax.make_jaxpr(fit)(1.0))
    assert max(result.aval.size for step in steps for result in step.outvars) < 10**4


@pytest.mark.parametrize("name", ["bands", "tones"])
def test_a_study_needs_room_only_for_the_samples_that_it_keeps(monkeypatch, name):
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(True, 10**9))
    signal = {"bands": mc.Bands([(0.1, 0.1001)]), "tones": mc.Tones([0.1])}[name]

    def study(key):  # the whole record would take 4 GB
        pattern = mc.Pattern(1000, [0, 1])
        return mc.simulate(
            key, signal, pattern, 2**17, 2, solver=lambda y: (np.zeros(1), y[0, :1].real)
        )

    assert jax.eval_shape(study, jax.random.key(0)).truth.shape == (1,)


def test_a_whole_record_of_a_carrier_counts_the_grid_of_its_pulses(monkeypatch, setting):
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(True, 10**9))
    with pytest.raises(ValueError, match="this study needs"):  # 0.5 GB without that grid
        mc.simulate(
            jax.random.key(0),
            mc.PSK(0, 0.6),
            setting["small"],
            7000,
            100,
            chunk=100,
            engine="samples",
        )


def test_a_subclass_of_sinc_has_the_taps_of_its_own_bank(setting):
    class Padded(mc.Sinc):
        def bank(self, pattern):
            return jax.numpy.pad(super().bank(pattern), ((0, 0), (0, 8)))

    with pytest.raises(ValueError, match="against 12 taps"):
        mc.correlogram(np.ones((3, 10)), setting["small"], delay=Padded(4))


def test_too_many_segments_are_refused(monkeypatch):
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(True, 10**6))
    with pytest.raises(ValueError, match="100,000 segments needs about"):
        mc.Bands.from_segments(np.ones(10**5))


@pytest.mark.parametrize(
    "call",
    [
        lambda values: mc.Bands.from_segments(values).is_flat(7),
        lambda values: mc.Filtered(values).psd(7),
    ],
    ids=["bands", "taps"],
)
def test_no_step_takes_every_pair_of_a_models_values(call):
    steps = list(program.equations(jax.make_jaxpr(call)(np.ones(count := 10**5))))
    assert max(result.aval.size for step in steps for result in step.outvars) < 10 * count
    assert not any(step.primitive.name.startswith("conv_general") for step in steps)
