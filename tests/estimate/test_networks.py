"""Estimates and bounds from several sensors, against literal versions."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
from scipy import linalg, optimize

import mcjax as mc
from mcjax._estimate.solvers import linear
from mcjax.exceptions import MisfitWarning

from helpers import reference
from helpers.reference import decibels
from helpers.scenes import full_rate, with_density
from helpers.sizes import COMPLEX_M7, LONG, M7, N19, P7

LEVELS = np.ones(19)
LEVELS[[4, 11]] = 1e4, 30
MIXERS = [mc.Mixer(reference.noise(seed, 3, 19)) for seed in range(3)]
NETWORKS = {
    "patterns": N19,
    "mixers": mc.Network(MIXERS),
    "both": mc.Network([N19.sensors[0], MIXERS[0], N19.sensors[1]]),
}
every_network = pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)


def records(length=201, levels=LEVELS):
    return with_density(np.fft.ifftshift(levels.repeat(length)), 0, 3)


def covariances(y, network):
    """Each sensor's, with its channels aligned."""
    turns = np.multiply.outer(network.times / 19, np.fft.fftfreq(y.shape[-1]))
    z = np.fft.fft(y, norm="ortho") * np.exp(-2j * np.pi * turns)
    return z @ z.conj().mT / y.shape[-1]


def steerings(network):
    return np.array([sensor.steering() for sensor in network.sensors])


def system(y, network):
    """All the sensors' equations vec R = (conj A ⊙ A) p / period, in real numbers."""
    matrix = np.vstack([linalg.khatri_rao(a, a.conj()) for a in steerings(network)]) / 19
    sides = covariances(y, network).ravel()
    return np.vstack([matrix.real, matrix.imag]), np.append(sides.real, sides.imag)


def fisher(psd, network):
    each = (a.conj().T @ np.linalg.solve(a * psd @ a.conj().T, a) for a in steerings(network))
    return sum(abs(overlaps) ** 2 for overlaps in each)


@every_network
def test_each_sensor_samples_its_own_record_or_all_the_same_one(network):
    x = records()
    each = [mc.sample(own, sensor) for own, sensor in zip(x, network.sensors, strict=True)]
    np.testing.assert_allclose(mc.sample(x, network), each, atol=1e-9)
    np.testing.assert_allclose(mc.sample(x[1], network)[1], each[1], atol=1e-9)


@every_network
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.MisfitWarning")
def test_least_squares_solves_all_the_sensors_equations_at_once(network):
    y = np.asarray(mc.sample(records(), network))
    matrix, sides = system(y, network)
    found = mc.correlogram(np.stack([y, 2 * y]), network).psd
    np.testing.assert_allclose(found, np.outer([1, 4], np.linalg.lstsq(matrix, sides)[0]), 1e-8)
    bounded = mc.correlogram(y, network, solver="nnls").psd
    assert decibels(bounded + 1e-3, optimize.nnls(matrix, sides)[0] + 1e-3) < 1e-3


@every_network
def test_the_likelihood_is_at_the_peak_of_the_sensors_sum(network):
    y = np.asarray(mc.sample(records(), network))
    psd = np.asarray(mc.correlogram(y, network, solver="ml").psd)
    slope = 0
    for a, data in zip(steerings(network), covariances(y, network), strict=True):
        inverse = np.linalg.inv(a * psd @ a.conj().T / 19)
        slope += np.diag(a.conj().T @ (inverse - inverse @ data @ inverse) @ a).real / 19
    slope /= np.sqrt(fisher(psd, network).diagonal())
    assert abs(slope[psd > 0]).max() < 1e-6
    assert slope.min() > -1e-6


@every_network
def test_the_bound_inverts_the_sum_of_fishers_matrices(network):
    found = mc.cramer_rao(mc.Bands.from_segments(LEVELS), network, 100)
    assert decibels(found, np.linalg.inv(100 * fisher(LEVELS, network)).diagonal()) < 1e-6
    assert network.is_identifiable
    assert not any(sensor.is_identifiable for sensor in network.sensors)


@pytest.mark.parametrize("sensor", [P7, M7, COMPLEX_M7, mc.Hardware(P7, skew=[0, 0.2, 0], noise=1)])
def test_equal_sensors_are_one_with_a_longer_record(sensor):
    scene, network = mc.White(real=True) + mc.Bands([(0.1, 0.2)], 1e4, real=True), [sensor] * 4
    found = mc.cramer_rao(scene, mc.Network(network), 100)
    assert decibels(found, mc.cramer_rao(scene, sensor, 400)) < 1e-6
    assert 4 * mc.Network(network).cost == pytest.approx(sensor.cost)


@pytest.mark.slow
def test_welch_reads_the_mean_spectrum_of_equal_sensors_that_have_faded():
    band = 1e4 * (abs(np.fft.fftfreq(7 * 20 * LONG) - 0.2) < 0.02)
    x = np.stack([with_density(1 + gain * band, seed) for seed, gain in enumerate([0.1, 2])])
    network = mc.Network([P7, P7])
    errors = 10 * np.log10(mc.welch(mc.sample(x, network), network).psd / full_rate(x, 112).mean(0))
    assert np.sqrt(np.mean(errors**2)) < 1.5
    assert abs(np.median(errors)) < 0.2


@pytest.mark.slow
def test_the_prior_does_not_take_the_sensors_differences_for_scatter():
    levels = np.array([[1, 9, 1, 4, 0.2, 1, 3], [5, 1, 0.3, 1, 2, 9, 0.1]])
    densities = np.fft.ifftshift(levels.repeat(10 * LONG, 1), 1)
    x = np.stack([with_density(density, seed) for seed, density in enumerate(densities)])
    network = mc.Network([P7, P7])
    y = mc.sample(x, network)
    smoothed, plain = (mc.correlogram(y, network, solver=each).psd for each in ("smoothed", "ml"))
    assert decibels(smoothed, plain) < 0.1


def test_unlike_sensors_that_have_faded_draw_a_warning():
    y = mc.sample(records(levels=np.ones(19)) * [[1], [2], [1]], N19)
    with pytest.warns(MisfitWarning, match="different spectra"):
        mc.correlogram(y, N19)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("second", "solver", "warns"),
    [
        (mc.Pattern(7, [0, 1, 2]), "ls", True),
        (mc.Hardware(P7, noise=1), "ml", True),
        (mc.Hardware(P7, noise=1), "ls", False),
        (mc.Hardware(P7, skew=[0, 0.05, 0]), "ls", False),
    ],
)
def test_spectra_that_differ_at_equal_power_matter_only_to_unlike_sensors(second, solver, warns):
    densities = np.fft.ifftshift((1 + 20 * np.eye(7)[[1, 4]]).repeat(LONG + 1, 1), 1)
    x = np.stack([with_density(density, seed) for seed, density in enumerate(densities)])
    network = mc.Network([P7, second])
    y = mc.sample(x, network, key=jax.random.key(0))
    with pytest.warns(MisfitWarning, match="different spectra") if warns else nullcontext():
        psd = mc.correlogram(y, network, solver=solver).psd
    assert warns or decibels([psd[1], psd[4]], [11, 11]) < 0.3


def test_a_sensor_that_misfits_is_named():
    sensor = mc.Pattern(7, [0, 1, 2, 3])
    network, x = mc.Network([sensor] * 2), with_density(np.ones(7 * LONG), 0, 2)
    y = np.array(mc.sample(x, network))
    y[1, 1] = y[1, 0]
    with pytest.warns(MisfitWarning, match="sensor 1 alone"):
        mc.correlogram(y, network)


def test_an_accelerators_lag_sums_are_a_cpus(monkeypatch):
    entries = reference.noise(0, 9, 3).real
    usual = linear.lag_sums(jax.numpy.asarray(entries), N19._geometry)
    monkeypatch.setattr(linear, "on_cpu", lambda: False)
    np.testing.assert_allclose(linear.lag_sums(jax.numpy.asarray(entries), N19._geometry), usual)


@pytest.mark.slow
def test_a_traced_network_has_the_gradient_of_its_bound():
    @jax.jit
    def total(step):
        board = mc.Hardware(mc.Mixer(MIXERS[0].matrix + step * MIXERS[1].matrix), noise=0.1)
        return mc.cramer_rao(mc.White(), mc.Network([board, *N19.sensors]), 100).sum()

    np.testing.assert_allclose(jax.grad(total)(0.0), (total(1e-5) - total(-1e-5)) / 2e-5, 1e-5)


class Own(mc.Solver):
    def solve(self, covariance, pattern, count):
        raise AssertionError


Y = np.ones((3, 3, 400))
BITS = mc.Hardware(P7, bits=3, full_scale=1)
REFUSALS = {
    "differ in period": lambda: mc.Network([P7, N19.sensors[0]]),
    "differ in channels": lambda: mc.Network([P7, M7]),
    "list of one or more": lambda: mc.Network([]),
    "sensor 1 must be a Pattern": lambda: mc.Network([P7, mc.Tolerances(P7)]),
    "sensor 0 must be a Pattern": lambda: mc.Network([N19]),
    r"\(\.\.\., 3, samples\)": lambda: mc.sample(np.ones((2, 190)), N19),
    r"\(\.\.\., 3, 3, length\)": lambda: mc.correlogram(Y[0], N19),
    "misses lags 5, 6, 8, 11": lambda: mc.correlogram(Y[:2], mc.Network(N19.sensors[:2])),
    "uncertainty=True takes one": lambda: mc.welch(Y, N19, uncertainty=True),
    "detrend takes one": lambda: mc.welch(Y, N19, detrend="constant"),
    "dequantize.* takes one": lambda: mc.welch(Y, mc.Network([BITS] * 3)),
    "'Own' takes one": lambda: mc.correlogram(Y, N19, solver=Own()),
    "Network that has both": lambda: mc.welch(Y, NETWORKS["both"]),
    "all or none": lambda: mc.correlogram(Y[:2], mc.Network([BITS, P7])),
    "no sensor may have skew": lambda: mc.correlogram(
        Y[:2], mc.Network([mc.Hardware(N19.sensors[0], skew=0.1), MIXERS[0]])
    ),
    "as many sensors": lambda: mc.simulate(
        jax.random.key(0), mc.White(), N19, 9, 9, assume=N19.sensors[0]
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_does_not_apply_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize(
    "call",
    [
        lambda: mc.moments(mc.White(), N19, 100),
        lambda: mc.required_length(mc.White(), N19, 0.1),
        lambda: mc.approximate_variance(mc.White(), N19, 100),
        lambda: mc.tolerances(mc.White(), N19, 100),
        lambda: mc.calibrate(Y, N19),
        lambda: mc.reconstruct(Y, N19),
        lambda: mc.spectrogram(Y, N19),
        lambda: mc.CorrelogramStream(N19, delay=mc.Sinc(4)),
        lambda: mc.Hardware(N19),
        lambda: mc.Tolerances(N19),
        lambda: mc.io.save_pattern("never.json", N19),
    ],
)
def test_a_call_for_one_sampler_says_so(call):
    with pytest.raises(ValueError, match="no Network"):
        call()
