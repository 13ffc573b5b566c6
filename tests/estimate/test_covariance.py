"""`covariance`, against the paper's equation and against what a solver is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers.reference import noise
from helpers.sizes import M7, P7, P8

Y = noise(0, 2, 3, 64)


def literal(y, times, period):
    ramps = np.exp(-2j * np.pi * np.outer(times / period, np.fft.fftfreq(y.shape[-1])))
    aligned = np.fft.ifft(np.fft.fft(y) * ramps)
    return aligned @ aligned.conj().mT / y.shape[-1]


def test_it_is_that_of_the_aligned_channels():
    np.testing.assert_allclose(mc.covariance(Y, P7), literal(Y, P7.offsets, 7))
    four = noise(1, 4, 64).real
    np.testing.assert_allclose(mc.covariance(four, M7), four @ four.T / 64)


def test_a_board_s_errors_are_taken_out():
    gain, skew = np.array([2, 1j, 0.5]), np.array([0.3, -0.2, 0])
    board = mc.Hardware(P7, gain, skew, dc=3, noise=0.5)
    found = mc.covariance(gain[:, None] * Y + 3, board)
    exact = literal(Y, P7.offsets + skew, 7) - np.diag(0.5 / abs(gain) ** 2)
    np.testing.assert_allclose(found, exact)


def test_a_network_has_one_for_each_sensor():
    sensors = [P7, mc.Pattern(7, [0, 2, 6])]
    exact = [literal(y, sensor.offsets, 7) for y, sensor in zip(Y, sensors, strict=True)]
    np.testing.assert_allclose(mc.covariance(Y, mc.Network(sensors)), exact)
    np.testing.assert_allclose(mc.covariance(Y[:1], mc.Network(sensors[:1])), exact[:1])


@pytest.mark.slow
def test_it_is_what_a_solver_receives():
    received = []

    class Listener(mc.Solver):
        splits = True

        def solve(self, covariance, pattern, count):
            jax.debug.callback(received.append, covariance)
            batch = covariance.shape[:-2]
            return jnp.ones((*batch, pattern.steering().shape[1])), jnp.ones(batch, bool)

    y, delay = noise(2, 4, 64), mc.Sinc(4)
    board = mc.Hardware(P8, 1.1, [0, 0.2, 0, 0], jitter=0.1, noise=0.1, bits=6, full_scale=5)
    jax.block_until_ready(jax.jit(lambda y: mc.correlogram(y, board, 1, delay, Listener()))(y))
    jax.effects_barrier()
    np.testing.assert_allclose(mc.covariance(y, board, delay), received[0])


class Fixed(mc.Solver):
    """It gives these densities whatever it is shown, as a network that had learned them would."""

    psd: np.ndarray
    splits = True

    def solve(self, covariance, pattern, count):
        batch = covariance.shape[:-2]
        return jnp.broadcast_to(self.psd, (*batch, len(self.psd))), jnp.ones(batch, bool)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.McjaxWarning")
def test_a_solver_s_densities_are_final_with_jitter_and_with_a_split_segment():
    board = mc.Hardware(P8, skew=[0, 0.2, 0, 0], jitter=[0.1, 0.2, 0.1, 0.1])
    psd = np.geomspace(1, 1e4, 8)
    found = mc.correlogram(noise(2, 4, 64), board, solver=Fixed(psd))
    np.testing.assert_allclose(found.psd, psd)
    with pytest.raises(ValueError, match=r"period is 7.*Fixed.solve.*\(2, 7\), not \(2, 8\)"):
        mc.correlogram(Y, P7, solver=Fixed(psd))
    with pytest.raises(ValueError, match="in a field of a Solver"):
        mc.correlogram(Y, P7, solver=jnp.abs)


@pytest.mark.slow
def test_its_mean_follows_from_a_board_s_steering():
    board = mc.Hardware(P8, skew=[0, 0.3, 0, -0.2], jitter=0.12, noise=3)
    psd = np.array([40.0, 1, 1, 1, 1, 1, 1, 20])
    found = mc.examples(jax.random.key(0), mc.Bands.from_segments(psd), board, 2001, 64).covariance
    steering = np.asarray(board.steering())
    exact = steering * np.append(psd, psd[0]) @ steering.conj().T / 8
    # The jitter's loss is 20 to 40% here. It varies by 1% across a segment.
    assert (abs(found.mean(0) - exact) < 0.02 * abs(exact).max() + 4.5 * found.std(0) / 8).all()


def test_a_matrix_that_misses_a_segment_still_has_one_but_a_bad_traced_pattern_does_not():
    assert np.isfinite(mc.covariance(Y, mc.Mixer(np.eye(3, 7)))).all()
    traced = jax.jit(lambda offsets: mc.covariance(Y, mc.Pattern(7, offsets)))
    assert np.isnan(traced(np.array([0, 1, 1]))).all()
    np.testing.assert_allclose(traced(np.array([0, 1, 3])), mc.covariance(Y, P7))


def test_under_jit_only_a_record_that_underflows_is_nan():
    found = jax.jit(mc.covariance)(Y * np.array([1, 1e-200])[:, None, None], P7)
    assert np.isnan(found).all((1, 2)).tolist() == [False, True]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y.mT, "look transposed"),
        (Y[0, 0], "pass sample"),
        (None, "Wishart engine"),
        (Y[..., :0], "record is empty"),
        (Y * np.nan, "samples must be finite"),
        (Y * 1e200, "beyond the range"),
        (Y * 1e-200, "beyond the range"),
    ],
)
def test_bad_samples_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        mc.covariance(y, P7)
