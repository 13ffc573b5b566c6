"""One prior across all of Welch's bins."""

import jax
import numpy as np
import pytest
from scipy import optimize, signal

import mcjax as mc
from mcjax._estimate.solvers.tridiagonal import CyclicBlockTridiagonal

from helpers import reference
from helpers.reference import decibels
from helpers.scenes import kept, radio_capture, with_density
from helpers.sizes import P51

SMALL = mc.Pattern(7, [0, 1, 3, 5])
SMOOTHED = mc.ML(smoothing=1)
X = signal.lfilter([1], [1, -0.97j], reference.noise(0, 7 * 160))


def full_rate(x):
    x = x[: len(x) // 51 * 51]
    return np.fft.fftshift(signal.welch(x, nperseg=816, detrend=False, return_onesided=False)[1])


def smoothed(x):
    """Records of any length share the programs that solve."""
    stream, y = mc.WelchStream(P51, solver=SMOOTHED, uncertainty=True), kept(x, P51)
    return jax.device_get(stream.finish(stream.update(stream.init(), y)))


@pytest.mark.parametrize("bins", [2, 5])
def test_a_cyclic_matrix_is_the_dense_matrix(bins):
    roots, weights = reference.noise(0, bins, 3, 3).real, abs(reference.noise(1, bins, 3))
    blocks, order = roots @ roots.mT, np.arange(3 * bins).reshape(bins, 3).T.ravel()
    dense = np.einsum("bkl,bc->bkcl", blocks, np.eye(bins)).reshape(3 * bins, -1)
    steps = np.eye(3 * bins)[np.roll(order, -1)] - np.eye(3 * bins)[order]
    inverse = np.linalg.inv(dense + steps.T * weights.ravel()[order] @ steps)
    solved, variances = jax.jit(lambda r: (r.solve(weights), r.variances()))(
        CyclicBlockTridiagonal(blocks, weights)
    )
    np.testing.assert_allclose(solved.ravel(), inverse @ weights.ravel())
    np.testing.assert_allclose(variances.ravel(), np.diag(inverse))


@pytest.mark.slow
def test_welch_minimises_the_posterior_in_the_manual():
    """Written at the Nyquist rate: zero the missing samples, and take the DFT of each channel's."""
    y, points = mc.sample(X, SMALL), 28
    options = {"nperseg": 4, "noverlap": 0}
    window = signal.get_window("hann", points)
    kept = np.arange(points) % 7 == np.array(SMALL.offsets)[:, None]
    spectra = np.fft.fft(X.reshape(-1, 1, points) * kept * window) * np.sqrt(7 / (window**2).sum())
    data = np.einsum("fak,fbk->kab", spectra, spectra.conj())[:4] / len(spectra)
    steering = np.exp(2j * np.pi * np.outer(SMALL.offsets, np.arange(7)) / 7)

    def ratios(psd):
        aliases = np.fft.ifftshift(psd).reshape(7, 4).T
        return np.linalg.solve(steering * aliases[:, None] @ steering.conj().T / 7, data)

    residual = ratios(np.asarray(mc.welch(y, SMALL, solver="ml", **options).psd)) - np.eye(4)
    misfit = np.maximum(np.einsum("kab,kba->k", residual, residual).real / (16 - 7), 1 / 40)

    def posterior(logs):
        near, far = (np.hypot(logs - np.roll(logs, step), 0.3).sum() for step in (1, 4))
        ratio = ratios(np.exp(logs))
        likelihood = np.einsum("kaa->k", ratio).real - np.linalg.slogdet(ratio)[1]
        return (likelihood / misfit).sum() + 0.5 * (3 * near + far)

    best = optimize.minimize(posterior, np.ones(points), jac="3-point", tol=1e-9)
    found = mc.welch(y, SMALL, solver=mc.ML(smoothing=0.5), **options).psd
    peak = np.fft.ifftshift(np.exp(best.x)).reshape(7, 4).T
    expected = np.array([reference.debiased(peak[k], steering, data[k]) for k in range(4)])
    assert decibels(found, np.fft.fftshift(expected.T.ravel())) < 0.01


@pytest.mark.slow
def test_gradients_match_finite_differences():
    y, step = mc.sample(X, SMALL), 1e-6 * reference.noise(5, 4, 160)

    def loss(y, weight):
        psd = mc.welch(y, SMALL, nperseg=4, noverlap=0, solver=mc.ML(smoothing=weight)).psd
        return np.cos(np.arange(28)) @ jax.numpy.log(psd)

    by_samples, by_weight = jax.jit(jax.grad(loss, (0, 1)))(y, 0.5)
    slope = 2 * (by_samples * step).sum().real
    np.testing.assert_allclose(slope, loss(y + step, 0.5) - loss(y - step, 0.5), 1e-3)
    np.testing.assert_allclose(2e-4 * by_weight, loss(y, 0.5001) - loss(y, 0.4999), 1e-3)


@pytest.mark.slow
@pytest.mark.card
def test_a_weak_tone_one_bin_wide_keeps_its_height():
    time, index = np.arange(510_000), np.array([100, 333, 700])
    tones = np.exp(2j * np.pi * np.outer(time, index - 408) / 816).sum(1)
    x = reference.noise(1, len(time)) + np.sqrt(2 * 9 * 1.5 / 816) * tones
    truth, found = full_rate(x), smoothed(x)
    assert decibels(truth[index], 20) < 0.5
    assert decibels(found.psd[index], truth[index]) < 1
    assert not found.upper_limit.any()


def test_a_floor_that_too_wide_a_band_hides_is_marked():
    frequencies = np.fft.fftfreq(510_000)
    level = np.where(abs(frequencies) < 0.2, 1, 1e-3)
    x = np.fft.ifft(reference.noise(2, len(level)) * level, norm="ortho")
    found, distance = smoothed(x), abs(np.fft.fftshift(np.fft.fftfreq(816)))
    assert found.upper_limit[distance > 0.21].all()
    assert not found.upper_limit[distance < 0.2].any()
    assert (found.interval()[1] > full_rate(x))[distance > 0.21].all()
    assert not found.occupied(floor=2e-6)[distance > 0.21].any()


def scores(x):
    """The rms error and the median half-width of the intervals, in dB. The intervals must hold."""
    truth, found = full_rate(x), smoothed(x.astype(complex))
    (low, high), errors = map(np.asarray, found.interval()), 10 * np.log10(found.psd / truth)
    assert ((low <= truth) & (truth <= high)).mean() > 0.9
    assert (errors[~np.asarray(found.upper_limit)] > 4).mean() < 0.02
    with np.errstate(divide="ignore"):
        return np.sqrt(np.mean(errors**2)), np.median(5 * np.log10(high / low))


def check_sparse(captures):
    errors, widths = np.transpose(list(map(scores, captures)))
    assert errors.mean() < 1.0
    assert widths.max() < 3


@pytest.mark.slow
def test_real_captures(recordings):
    def read(name):
        return mc.io.read(recordings / name)[0]

    check_sparse(map(read, reference.CAPTURES))
    assert scores(read("lte.cs8"))[0] < 0.9  # a prior within each bin alone gives 0.99
    assert min(scores(read(name))[0] for name in ("wifi.cs16", "ao73.wav")) > 5  # hence the marks


@pytest.mark.parametrize("level", [20, 40, 60, 80])
def test_a_strong_tone_keeps_its_power(level):
    time = np.arange(32_742)
    x = (
        np.exp(2j * np.pi * 0.1234 * time)
        + 10 ** (-level / 20) * reference.noise(3, len(time)) / 2**0.5
    )
    assert abs(smoothed(x).psd.mean() / full_rate(x).mean() - 1) < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.McjaxWarning")
def test_every_recording_keeps_its_power(recordings):
    names = [*reference.CAPTURES, "lte.cs8", "wifi.cs16", "ao73.wav", "lilacsat1.wav"]
    names += ["ddr3.rf32", "ethernet_10g.rf32", "scope_interleaved.rf32", "gnss_2bit.ri8"]
    for name in names:
        x = np.resize(mc.io.read(recordings / name)[0], 51 * 2000).astype(complex)
        assert abs(smoothed(x).psd.mean() / full_rate(x).mean() - 1) < 0.03, name


def test_a_peak_that_crowded_bands_mask_stays_within_its_interval():
    def density(f):
        bands = 500 * (abs(f + 0.25) < 0.09) + 400 * (abs(f - 0.04) < 0.09) + 2.5 * (f > 0.26)
        return 1 + bands + 20 * np.exp(-(((f - 0.484) / 0.004) ** 2) / 2)

    found = smoothed(with_density(density(np.fft.fftfreq(51 * 4417)), 0))
    (low, high), truth = found.interval(), density(found.freqs)
    assert ((low <= truth) & (truth <= high)).mean() > 0.93
    peak = abs(found.freqs - 0.484).argmin()
    assert high[peak] > truth[peak]
    assert found.upper_limit[peak]


@pytest.mark.slow
def test_intervals_cover_a_crowded_recording(recordings):
    x = mc.io.read(recordings / "ethernet_10g.rf32")[0]
    (low, high), truth = smoothed(x).interval(), full_rate(x)
    assert ((low <= truth) & (truth <= high)).mean() > 0.9


def test_synthetic_captures():
    check_sparse(radio_capture(seed, 510_000) for seed in range(3))
