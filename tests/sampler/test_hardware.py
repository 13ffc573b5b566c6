"""The samples that an imperfect board takes."""

import jax
import numpy as np
import pytest

import mcjax as mc

from helpers.boards import DC, GAIN, SKEW, board, coloured
from helpers.scenes import kept
from helpers.sizes import P13

KEY = jax.random.key(0)
FAR = SKEW + np.array([0, 40, -27, 0, 3]) * 156  # whole periods of both patterns


@pytest.mark.parametrize(
    ("samples", "real"), [(260, False), (260, True), (273, False), (267, False)]
)
def test_sample_reads_sinusoids_at_the_true_times(samples, real):
    cycles = np.array([[-(samples // 2) + real], [-71], [3], [(samples - 1) // 2]])

    def x(t):
        waves = np.exp(2j * np.pi * (cycles / samples * t.ravel() + cycles**2 / 7)).sum(0)
        return (waves.real if real else waves).reshape(t.shape)

    times = (P13.offsets + FAR)[:, None] + 13 * np.arange(samples // 13)
    y = mc.sample(x(np.arange(samples)), board(P13, FAR))
    np.testing.assert_allclose(y, GAIN[:, None] * x(times) + DC[:, None], atol=1e-9)


def test_jitter_and_noise_have_the_sizes_asked_for():
    sizes, n = np.array([0, 0.01, 0.1, 0.3, 1.5]), 13 * 4000
    tone = np.exp(2j * np.pi * np.arange(n) / 50)
    both = np.stack([tone, tone])
    y = np.asarray(mc.sample(both, mc.Hardware(P13, skew=0.2, jitter=sizes), key=KEY))
    late = np.angle(y / kept(both, P13)) * 50 / (2 * np.pi)
    np.testing.assert_allclose(abs(y), 1, atol=1e-9)
    np.testing.assert_allclose(late[0].std(-1), sizes, rtol=4 / np.sqrt(8000), atol=1e-9)
    assert (abs(late[0].mean(-1) - 0.2) < 4 * sizes / np.sqrt(4000) + 1e-9).all()
    assert abs(np.corrcoef(late[:, 4])[0, 1]) < 4 / np.sqrt(4000)  # records draw apart
    for silence in (np.zeros(n), np.zeros(n, complex)):
        y = np.asarray(mc.sample(silence, mc.Hardware(P13, gain=3, noise=sizes), key=KEY))
        assert y.dtype == silence.dtype
        np.testing.assert_allclose((abs(y) ** 2).mean(-1), sizes, rtol=4 * np.sqrt(2 / 4000))


def test_the_quantiser_rounds_and_clips_down_to_one_bit():
    x = np.repeat([-9, -1.2, -0.1, 0.1, 0.7, 1.9, 9], 2)
    converter = mc.Hardware(mc.Pattern(2, [0, 1]), bits=[1, 3], full_scale=2)
    expected = np.array([[-1, -1, -1, 1, 1, 1, 1], [-1.75, -1.25, -0.25, 0.25, 0.75, 1.75, 1.75]])
    np.testing.assert_array_equal(mc.sample(x, converter), expected)
    np.testing.assert_array_equal(mc.sample(x - 1j * x, converter), expected * (1 - 1j))
    with pytest.warns(RuntimeWarning, match="71% .* outermost levels"):
        mc.correlogram(mc.sample(x, converter), converter)


def test_boards_stack_and_differentiate(float32):
    spread = mc.Tolerances(P13, gain=0.03, skew=0.05, dc=0.2 + 0.1j, phase=0.02)
    boards = jax.device_get(jax.jit(jax.vmap(spread.draw))(jax.random.split(KEY, 2000)))
    logs = np.log(boards.gain)
    found = [x.std() for x in (logs.real, boards.skew, boards.dc.real, boards.dc.imag, logs.imag)]
    np.testing.assert_allclose(found, [0.03, 0.05, 0.2, 0.1, 0.02], rtol=4 / np.sqrt(2e4))
    x = coloured(13 * 40)

    def level(board):
        return mc.correlogram(mc.sample(x, board), P13).psd[3]

    two, one = (jax.tree.map(lambda leaf, part=part: leaf[part], boards) for part in (slice(2), 1))
    assert jax.jit(jax.vmap(level))(two)[1] == pytest.approx(float(level(one)), rel=1e-4)
    assert jax.jit(jax.grad(level))(one).skew.dtype == np.float32
    with pytest.raises(ValueError, match="stack of boards"):
        level(two)


@pytest.mark.parametrize(
    ("flaws", "message"),
    [
        ({"gain": [1, 1]}, "gain must be one number, or one for each of 5 channels"),
        ({"bits": [8, 8]}, "bits must be one number, or one for each of 5"),
        ({"gain": [1, 1, 0, 1, 1]}, "gain is zero in channel 2"),
        ({"gain": np.inf}, "gain must be finite"),
        ({"skew": 1j}, "skew must be real"),
        ({"skew": 1e12}, "skew is in Nyquist samples"),
        ({"noise": -1}, "noise must be zero or more"),
        ({"jitter": -1}, "jitter must be zero or more"),
        ({"bits": 0}, "bits must be at least 1"),
        ({"bits": 8, "full_scale": 0}, "full_scale must be positive"),
        ({"noise": 1}, "has noise, so sample needs key"),
        ({"jitter": 0.1}, "has jitter, so sample needs key"),
        ({"skew": [1, 0, 0, 0, 0]}, "singular: channels 0 and 1 coincide"),
        ({"skew": [-1, -1, -2, -4, -6]}, "singular: they leave a lag unseen"),
        ({"skew": [0, 0, 0, 0, 1300]}, "too short: the board's skews are 100 periods apart"),
    ],
)
def test_bad_boards_are_refused_by_name(flaws, message):
    def estimate(board):
        return mc.correlogram(mc.sample(np.ones(13 * 40), board), board)

    with pytest.raises(ValueError, match=message):
        estimate(mc.Hardware(P13, **flaws))


def test_bad_traced_boards_give_nan():
    def estimate(gain, skew, noise):
        real = mc.Hardware(P13, gain, skew, noise=noise)
        return mc.correlogram(mc.sample(np.arange(52.0), real), real).psd

    zeros, estimate = np.zeros(5), jax.jit(estimate)
    assert np.isfinite(estimate(1.0, zeros, 0.0)).all()
    for flaws in (
        (0.0, zeros, 0.0),
        (1.0, np.eye(5)[0], 0.0),
        (1.0, zeros, 1.0),
        (1.0, zeros, -1.0),
    ):
        assert np.isnan(estimate(*flaws)).all()
