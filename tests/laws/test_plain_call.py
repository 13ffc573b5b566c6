"""Law 8: with no options, a call uses all that it has been told, and is right with no switch."""

from functools import cache

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers.registries import SAMPLERS, SIGNALS
from helpers.scenes import full_rate, with_density
from helpers.sizes import LONG, P7

pytestmark = pytest.mark.usefixtures("float32")  # as JAX comes

KEY, SAMPLES = jax.random.key(0), 7 * 20 * LONG
FREQUENCIES = np.fft.fftfreq(SAMPLES)
# Beside it, the rounding and the jitter of the boards below are as strong as the floor.
STRONG = with_density(1 + 3000 * (abs(FREQUENCIES + 0.41) < 0.02), 0)
DEVIATION = STRONG.real.std()
BOARDS = {name: make(DEVIATION / 1.5) for name, make in SAMPLERS.items() if name != "Tolerances"}
BOARDS["jittery"] = mc.Hardware(P7, jitter=[0.05, 0.02, 0.04])
BOARDS["four bits"] = mc.Hardware(P7, bits=4, full_scale=2.7 * DEVIATION)


def over(names, quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name != quick)) for name in names]


@cache
def record(signal):
    return STRONG + np.asarray(SIGNALS[signal].draw(KEY, SAMPLES))


def assert_close(found, truth):
    """Three channels leave about 1 dB of scatter beside this band, but the floor has no bias."""
    errors = 10 * np.log10(np.asarray(found) / truth)
    assert np.sqrt(np.mean(errors**2)) < 1.5
    assert abs(errors[truth < np.median(truth)].mean()) < 0.5


@pytest.mark.parametrize("sampler", over(BOARDS, "Pattern"))
@pytest.mark.parametrize("signal", over(SIGNALS, "Bands"))
def test_welch_is_scipys_on_all_the_samples(signal, sampler):
    x, board = record(signal), BOARDS[sampler]
    assert_close(mc.welch(mc.sample(x, board, key=KEY), board).psd, full_rate(x, 112))


def streamed(y, board):
    stream = mc.WelchStream(board)
    return stream.finish(stream.update(stream.init(), y)).psd


ESTIMATES = {
    "stream": streamed,
    "spectrogram": lambda y, board: mc.spectrogram(y, board, length=y.shape[-1] // 2).psd.mean(-1),
    "traced": jax.jit(lambda y, board: mc.welch(y, board).psd),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimate", "sampler"),
    [
        ("stream", "quantised"),
        ("stream", "four bits"),
        ("spectrogram", "jittery"),
        ("traced", "quantised"),
    ],
)
def test_so_is_every_form_of_it(estimate, sampler):
    board = BOARDS[sampler]
    found = ESTIMATES[estimate](mc.sample(STRONG, board, key=KEY), board)
    assert_close(found, full_rate(STRONG, 112))


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "real"), [("ls", True), ("ml", False)])
def test_the_correlogram_is_unbiased_by_declared_bits_and_jitter(solver, real):
    signal = mc.White(real=real) + mc.Filtered([1, -1.6, 0.9], 2, real=real)
    board = mc.Hardware(P7, jitter=[0.12, 0.08, 0.15], bits=5, full_scale=40)
    study = mc.simulate(KEY, signal, board, LONG, 400, solver=solver)
    # Jitter's loss is taken at each segment's centre, which errs by up to 2% at this short period.
    allowed = 4.5 * np.sqrt(study.variance / 400) + 0.02 * study.truth
    assert (abs(study.mean - study.truth) < allowed).all()
    ignored = mc.simulate(KEY, signal, board, LONG, 400, assume=P7)
    assert abs(ignored.mean / study.truth - 1).max() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "flaws",
    [
        {"jitter": 0.15},
        {"bits": 5, "full_scale": 12 * DEVIATION},
        {"bits": 2, "full_scale": 1.5 * DEVIATION},
    ],
    ids=["jitter", "five bits", "two bits"],
)
def test_a_rebuilt_record_has_the_right_size_and_the_predicted_error(flaws):
    board = mc.Hardware(P7, **flaws)
    rebuilt = mc.reconstruct(mc.sample(STRONG, board, key=KEY), board)
    error = np.asarray(rebuilt.samples) - STRONG
    assert np.linalg.norm(error) / np.linalg.norm(STRONG) == pytest.approx(
        float(rebuilt.error), 0.1
    )
    # The error of the best linear estimate is orthogonal to it.
    assert abs(np.vdot(rebuilt.samples, error)) < 0.01 * np.linalg.norm(STRONG) ** 2


@pytest.mark.slow
def test_calibration_does_not_take_declared_bits_and_jitter_for_other_errors():
    full_scale = DEVIATION * np.array([5, 9, 14])
    declared = mc.Hardware(P7, jitter=[0.1, 0, 0.05], bits=6, full_scale=full_scale)
    actual = declared.replace(gain=np.exp([0.03, 0, -0.03]))
    for key in jax.random.split(KEY, 3):
        found = mc.calibrate(mc.sample(STRONG, actual, key=key), declared).hardware
        np.testing.assert_allclose(found.gain, actual.gain, atol=0.004)
        assert not found.noise.any()
    assert mc.welch(mc.sample(STRONG, declared, key=KEY), declared, uncertainty=True).matched


@pytest.mark.slow
def test_nor_does_it_give_steady_channels_the_noise_of_a_jittery_one():
    declared = mc.Hardware(P7, jitter=[0.001, 0.15, 0.001], bits=12, full_scale=6 * DEVIATION)
    y = mc.sample(STRONG, declared.replace(gain=[1.05, 1, 0.95], skew=[0, 0.1, -0.1]), key=KEY)
    assert mc.calibrate(y, declared, noise=True).hardware.noise[::2].max() < 0.3  # of a floor of 1
