"""Everything after sampling works from a sampler's matrix, whatever its entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._estimate.diagnostics.faults import wiring_fault
from mcjax._estimate.solvers import SOLVERS
from mcjax._estimate.solvers.base import densities
from mcjax._estimate.windowed import coarse_bins
from mcjax._reconstruction.frames import wiener_reconstruct
from mcjax._reconstruction.wiener import Wiener
from mcjax._sampler import Correction, Geometry
from mcjax.exceptions import MismatchWarning

PERIOD, CHANNELS, LENGTH, RECORDS = 7, 4, 1024, 300
PSD = np.array([1.0, 3, 0.5, 2, 20, 1, 1.5])
SCENE = mc.Bands.from_segments(PSD)


def circular(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


# The columns' norms span two decades, and the rows' differ too. Densities make up for the former.
SIZES = 0.01 * np.array([1, 30, 3, 10, 0.3, 2, 5])
MATRIX = circular(np.random.default_rng(0), CHANNELS, PERIOD) * np.outer([1, 2, 0.5, 1], SIZES)
EVEN = PSD * (0.01 / SIZES) ** 2
NOISE = 1e-4 * np.array([0.1, 0.3, 0.05, 0.2])


MIXER = mc.Hardware(mc.Mixer(MATRIX), noise=NOISE)


def covariance_of(psd, matrix=MATRIX, noise=NOISE):
    return (matrix * psd) @ matrix.conj().T / PERIOD + np.diag(noise)


def solved(solver, covariance, geometry):
    psd, converged = densities(SOLVERS.get(solver, solver), jnp.asarray(covariance), geometry, 1e4)
    assert converged
    return psd


def draw(*batch, psd=EVEN):
    """Each segment at baseband, and the channels. Their covariance is Wishart."""
    rng = np.random.default_rng(1)
    segments = circular(rng, *batch, PERIOD, LENGTH) * np.sqrt(psd / PERIOD)[:, None]
    noise = circular(rng, *batch, CHANNELS, LENGTH) * np.sqrt(NOISE)[:, None]
    return segments, MATRIX @ segments + noise


def literal_bound(psd):
    whitened = np.linalg.inv(covariance_of(psd))
    slopes = [whitened @ np.outer(column, column.conj()) / PERIOD for column in MATRIX.T]
    fisher = np.array([[np.trace(a @ b).real for a in slopes] for b in slopes])
    return np.diag(np.linalg.inv(LENGTH * fisher))


@pytest.mark.parametrize("solver", ["classic", "ls", "nnls", "ml"])
def test_an_exact_covariance_gives_exact_densities(solver):
    np.testing.assert_allclose(solved(solver, covariance_of(PSD), MIXER._geometry), PSD, 1e-6)


@pytest.mark.parametrize("kind", [mc.SOMP, mc.MUSIC])
@pytest.mark.slow
def test_sparse_solvers_find_a_band_in_the_faintest_column_above_a_floor(kind):
    psd = 1 + 1e5 * np.eye(PERIOD)[4] + 20 * np.eye(PERIOD)[1]
    found = solved(kind(2, floor=True), covariance_of(psd), MIXER._geometry)
    np.testing.assert_allclose(found, psd, 1e-6)


@pytest.mark.slow
def test_the_prior_smooths_densities_and_not_the_channels_shares():
    flat = np.ones(PERIOD)
    found = solved(mc.ML(smoothing=100), covariance_of(flat), MIXER._geometry)
    np.testing.assert_allclose(found, flat, 1e-6)


def test_the_bound_inverts_fishers_matrix():
    np.testing.assert_allclose(mc.cramer_rao(SCENE, MIXER, LENGTH), literal_bound(PSD), 1e-8)


def test_the_bound_has_a_derivative_in_the_matrix():
    @jax.jit
    def total(step):
        return mc.cramer_rao(
            SCENE, MIXER.replace(pattern=mc.Mixer(MATRIX + step * SIZES[None])), LENGTH
        ).sum()

    assert float(jax.grad(total)(0.0)) == pytest.approx(float(total(1e-5) - total(-1e-5)) / 2e-5)


@pytest.mark.parametrize("solver", ["ls", "nnls", "ml"])
@pytest.mark.slow
def test_the_matrixs_scale_costs_no_precision(float32, solver):
    geometry = Geometry.of_matrix(1e-6 * MATRIX).add_noise(1e-12 * NOISE)
    np.testing.assert_allclose(solved(solver, 1e-12 * covariance_of(EVEN), geometry), EVEN, 2e-3)


@pytest.mark.parametrize("solver", ["ls", "ml"])
@pytest.mark.slow
def test_the_misfit_and_the_test_of_the_channels_keep_their_promises(solver):
    found = mc.correlogram(draw(RECORDS)[1], MIXER, solver=solver, uncertainty=True)
    scatter = found.psd.std(0)
    assert (abs(found.psd.mean(0) - EVEN) < 4 * scatter / RECORDS**0.5).all()
    freedom = CHANNELS**2 - PERIOD
    assert abs(found.misfit.mean() - 1) < 4 * (2 / freedom / RECORDS) ** 0.5
    assert found.matched.all()
    assert 0.6 < found.mismatch.mean() < 1.1


@pytest.mark.parametrize(
    ("gains", "message"),
    [([1, 1.5, 1, 0.8j**0.3], "mismatched"), ([1, 0, 1, 1], "channel 1 looks dead")],
)
@pytest.mark.slow
def test_wrong_gains_are_named(gains, message):
    with pytest.warns(MismatchWarning, match=message):
        mc.correlogram(draw()[1] * np.array(gains)[:, None], MIXER, uncertainty=True)


def test_swapped_channels_are_named():
    bins = coarse_bins(draw()[1], MIXER._front_end())
    assert wiring_fault(bins, bins.covariances) is None
    swapped = bins.covariances[:, [0, 2, 1, 3]][:, :, [0, 2, 1, 3]]
    assert "1 and 2 look swapped: undoing that removes 100%" in wiring_fault(bins, swapped)


def test_a_tone_at_a_segments_centre_is_not_taken_for_dc():
    y = draw()[1] + MATRIX[:, 5:6]
    assert mc.correlogram(y, MIXER, uncertainty=True).matched
    with pytest.warns(MismatchWarning):
        mc.correlogram(draw()[1] + 0.02 * np.array([[1], [-2], [0], [1j]]), MIXER, uncertainty=True)


def test_welch_puts_a_tone_where_its_segment_and_baseband_frequency_say():
    y = draw()[1] + MATRIX[:, 5:6] * np.exp(-2j * np.pi * np.arange(LENGTH) / 4)
    freqs, psd = mc.welch(y, MIXER, nperseg=8, solver="ml")
    added = psd - mc.welch(draw()[1], MIXER, nperseg=8, solver="ml").psd
    assert float(freqs[added.argmax()]) == pytest.approx((5 - 3 - 1 / 4) / PERIOD)


@pytest.mark.slow
def test_the_wiener_filter_is_the_conditional_mean():
    span = 5
    psd = np.random.default_rng(2).uniform(0.5, 2, span * PERIOD) * np.repeat(EVEN, span)
    # Each row of `tones` is one frequency at the Nyquist rate, and of `seen` in the channels.
    steps = np.arange(span * PERIOD) - span * PERIOD // 2
    tones = np.exp(2j * np.pi * np.outer(steps, np.arange(span * PERIOD)) / (span * PERIOD))
    seen = np.repeat(MATRIX.T, span, 0)[:, :, None] * tones[:, None, ::PERIOD]
    seen, powers = seen.reshape(len(psd), -1), psd / len(psd)
    cross = (tones.T * powers) @ seen.conj()
    gain = cross @ np.linalg.inv((seen.T * powers) @ seen.conj() + np.diag(NOISE.repeat(span)))
    lost = 1 - np.trace(gain @ cross.conj().T).real / psd.sum()

    wiener = Wiener.of(jnp.asarray(psd), MIXER._geometry, span, jnp.array([-1.0, 1.0]), False)
    frame = draw()[1][:, :span]
    np.testing.assert_allclose(wiener(frame[None])[0], gain @ frame.ravel(), 1e-7)
    assert wiener.error() == pytest.approx(lost**0.5)


@pytest.mark.slow
def test_a_record_is_rebuilt_with_the_predicted_error():
    psd = EVEN * np.where(np.arange(PERIOD) == 4, 10, 1)
    segments, y = draw(psd=psd)
    spectrum = np.fft.fftshift(np.fft.fft(segments), axes=-1).ravel() * PERIOD
    x = np.fft.ifft(np.fft.ifftshift(spectrum))
    # In frames this short, the segments' edges make much of the error.
    given = jnp.asarray(psd.repeat(64)), 1.0, MIXER._front_end(), Correction(MIXER._geometry)
    samples, error = wiener_reconstruct(y, *given, jnp.array([-1.0, 1.0]), 64, False)
    measured = np.linalg.norm(samples - x) / np.linalg.norm(x)
    assert measured == pytest.approx(float(error), 0.15)
    rebuilt = mc.reconstruct(y, MIXER, spectrum=psd.repeat(64))
    assert np.linalg.norm(rebuilt.samples - x) < measured * np.linalg.norm(x)


def test_a_matrix_of_deficient_rank_is_not_identifiable():
    twins = mc.Mixer(np.column_stack([MATRIX[:, :-1], 3j * MATRIX[:, 0]]))
    assert MIXER.is_identifiable
    assert not twins.is_identifiable
    assert twins.cost == np.inf
    assert np.isnan(solved("ls", covariance_of(PSD), twins._geometry)).all()
    with pytest.raises(ValueError, match="only 6 combinations of 7"):
        mc.cramer_rao(SCENE, twins, LENGTH)
    assert not Geometry.of_matrix(MATRIX * (np.arange(PERIOD) > 0)).is_valid
