"""A mixer takes the samples that its circuit would, and refuses what has no meaning for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers.reference import noise
from helpers.sizes import CHIPS, COMPLEX_M7, M7, P7

KEY, LENGTH = jax.random.key(0), 21


def circuit(x, chips, segments=1, fine=400):
    """Hold each chip, multiply, low-pass and sample, at `fine` times the Nyquist rate."""
    size, period = len(x), len(chips[0])
    times = (np.arange(size * fine) + 0.5) / fine
    analogue = np.exp(2j * np.pi * np.outer(times, np.fft.fftfreq(size))) @ np.fft.fft(x) / size
    products = np.array(chips)[:, times.astype(int) % period] * analogue
    kept = segments * size // period
    passband = np.fft.fftfreq(kept, size / kept)
    spectra = products @ np.exp(-2j * np.pi * np.outer(times, passband)) / len(times)
    return np.fft.ifft(spectra) * kept


@pytest.mark.parametrize("real", [False, True])
def test_the_samples_are_those_of_a_literal_circuit(real):
    x = noise(0, 7 * LENGTH).real if real else noise(0, 7 * LENGTH)
    y = mc.sample(x, M7)
    np.testing.assert_allclose(y, circuit(x, CHIPS), atol=1e-5)
    assert jnp.iscomplexobj(y) != real


def test_a_wide_branch_splits_into_its_channels():
    x = noise(0, 7 * LENGTH).real
    branches = circuit(x, CHIPS[:2], segments=3)
    channels = mc.sample(branches, mc.Mixer(np.eye(3))).reshape(6, LENGTH)
    np.testing.assert_allclose(mc.sample(x, mc.Mixer.from_chips(CHIPS[:2], 3)), channels, atol=1e-5)


def test_a_real_circuit_passes_a_tone_at_its_cut_off_through_both_segments():
    phases = np.array([[0], [np.pi / 2]])
    x = np.cos(2 * np.pi * 1.5 / 7 * np.arange(7 * 20) + phases)
    both_sides = np.asarray(M7.matrix[:, 4] + M7.matrix[:, 5])  # each passes half the power
    np.testing.assert_allclose((mc.sample(x, M7) ** 2).mean((0, 2)), abs(both_sides) ** 2 / 4)


def test_the_matrix_is_data():
    x, other = noise(0, 7 * LENGTH), mc.Mixer(M7.matrix[::-1])
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), COMPLEX_M7, other)
    np.testing.assert_allclose(jax.vmap(mc.sample, (None, 0))(x, stack)[1], mc.sample(x, other))
    np.testing.assert_allclose(stack.cost, [COMPLEX_M7.cost, other.cost])
    with pytest.raises(ValueError, match="stack of mixers"):
        mc.sample(x, stack)


@pytest.mark.slow
def test_every_stage_has_a_gradient_in_the_chips():
    scene = mc.White() + mc.Bands([(0.11, 0.3)], 20)
    direction = np.random.default_rng(0).normal(size=(4, 7))

    @jax.jit
    def figures(step):
        mixer = mc.Mixer.from_chips(np.array(CHIPS) + step * direction)
        estimate = mc.correlogram(mc.sample(noise(0, 7 * LENGTH), mixer), mixer).psd
        study = mc.simulate(KEY, scene, mixer, LENGTH, 8)
        return jnp.stack([estimate, study.variance, mc.moments(scene, mixer, LENGTH).variance])

    difference = (figures(1e-6) - figures(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacrev(figures)(0.0), difference, 1e-4)


def test_a_real_mixer_that_has_lost_its_symmetry_drops_nothing():
    x, turned = noise(0, 7 * LENGTH).real, jax.tree.map(lambda matrix: 1j * matrix, M7)
    np.testing.assert_allclose(mc.sample(x, turned), 1j * mc.sample(x, M7))
    assert np.isnan(jax.jit(mc.sample)(x, turned)).all()


class Steered(mc.Pattern):
    def steering(self, dtype=complex):
        return 2 * super().steering(dtype)


Y = noise(0, 4, 64)
BALANCED = mc.Mixer.from_chips([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1], [-1, 1, 1, -1]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.Mixer([[1, np.nan]]), "finite"),
        (lambda: mc.Mixer([1, 2, 3]), "2-D"),
        (lambda: mc.Mixer(M7.matrix.T), "transpose"),
        (lambda: mc.Mixer(COMPLEX_M7.matrix, real=True), "conjugates"),
        (lambda: mc.Mixer.from_chips(CHIPS, 2), "more channels"),
        (lambda: mc.Mixer.from_chips(CHIPS, 0), "segments must be at least 1"),
        (lambda: mc.correlogram(Y[:2], mc.Mixer.from_chips(CHIPS[:2])), "not identifiable"),
        (lambda: mc.welch(Y, BALANCED), "segment 2 reaches no channel"),
        (lambda: mc.sample(Y[0], Steered(7, [0, 1, 3])), "Steered overrides steering"),
        (lambda: mc.Hardware(M7, skew=0.1), "no skew"),
        (lambda: mc.Hardware(M7, jitter=0.1), "no jitter"),
        (lambda: mc.Hardware(M7).trainable("skew"), "no skew"),
        (lambda: mc.Tolerances(M7, skew=0.1), "no skew"),
        (lambda: mc.correlogram(Y, M7, delay=mc.Sinc(4)), "no FIR delay"),
        (lambda: mc.CorrelogramStream(M7, delay=mc.Sinc(4)), "no FIR delay"),
        (lambda: mc.optimize_delay(mc.White(), M7, 64, 4), "no FIR delay"),
        (lambda: mc.welch(Y, mc.Hardware(M7, bits=1)), "one bit"),
        (lambda: mc.tolerances(mc.White(), M7), "not a mixer"),
        (lambda: mc.approximate_variance(mc.White(), M7, 64), "takes no mixer"),
        (lambda: mc.moments(mc.White(), M7, 64, assume=P7), "mixer of one size"),
        (lambda: mc.plot.times({"mixer": M7}), "sample at once"),
        (
            lambda: mc.simulate(KEY, mc.White(real=True), COMPLEX_M7, 9, 9, engine="wishart"),
            "real=",
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_skew_gives_nan():
    def sampled(skew):
        return mc.sample(Y[0], mc.Hardware(M7, skew=skew))

    right, wrong = jax.vmap(sampled)(jnp.array([0, 0.1]))
    np.testing.assert_allclose(right, mc.sample(Y[0], M7))
    assert np.isnan(wrong).all()
