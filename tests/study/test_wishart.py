"""The Wishart engine, against the dense moments of a periodic record."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mcjax as mc
from mcjax._estimate.diagnostics.leakage import edge_leakage

from helpers import reference
from helpers.checks import check_agreement
from helpers.sizes import P8

KEY = jax.random.key(0)
ODD = mc.Pattern(7, [3, 0, 1, 5])
# These overlap, reach the end of the band, and put two edges in one bin.
EDGES, LEVELS = np.array([(0.02, 0.19), (0.15, 0.155), (0.37, 0.5)]), np.array([3.0, 40, 9])


def scene(levels=LEVELS, edges=EDGES, real=False):
    return mc.White(0.1, real) + mc.Bands(edges, levels, real)


def wishart(signal, pattern, length, trials=20_000, **options):
    return mc.simulate(KEY, signal, pattern, length, trials, engine="wishart", **options)


def bin_powers(size, real):
    """Each DFT bin of a record has the mean density over its width."""
    fine = (np.arange(4000 * size) + 0.5) / (4000 * size) - 0.5 / size
    fine = (fine + 0.5) % 1 - 0.5
    fine = abs(fine) if real else fine
    density = 0.1 + LEVELS @ ((EDGES[:, :1] < fine) & (fine < EDGES[:, 1:]))
    return density.reshape(size, -1).mean(1)


@pytest.mark.parametrize(
    ("pattern", "length", "real"),
    [(P8, 24, False), (ODD, 1, False), (P8, 24, True), (ODD, 23, True)],
)
@pytest.mark.slow
def test_bands_have_the_moments_of_a_periodic_record(pattern, length, real):
    r = np.fft.ifft(bin_powers(size := pattern.period * length, real))
    mean, covariance = reference.moments(
        lambda k: r[k % size], lambda k: real * r[k % size], pattern.period, pattern.offsets, length
    )
    study = wishart(scene(real=real), pattern, length)
    check_agreement(study, mc.Moments(study.freqs, mean, mean, np.diag(covariance), covariance))


@pytest.mark.filterwarnings("ignore:the Wishart engine draws a periodic record")
@pytest.mark.slow
def test_the_likelihood_has_its_law_on_periodic_records_over_40_db():
    amplitudes = np.sqrt(1e3 * (bin_powers(8 * 60, False) - 0.1) + 0.1)

    def record(key):
        return jnp.fft.ifft(amplitudes * jax.random.normal(key, (480,), complex), norm="ortho")

    options = {"solver": "ml", "keep": True}
    drawn = wishart(scene(1e3 * LEVELS), pattern := mc.Pattern(8, range(7)), 60, 2000, **options)
    sampled = mc.simulate(KEY, record, pattern, 60, 2000, **options)
    assert drawn.mean.max() > 1e4 * drawn.mean.min()
    for a, b in zip(np.asarray(drawn.estimates).T, np.asarray(sampled.estimates).T, strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("real", "length"), [pytest.param(False, 12, marks=pytest.mark.card), (True, 2)]
)
def test_white_noise_has_the_law_of_the_sample_engine(real, length):
    setting = mc.White(2, real), P8, length, 20_000
    drawn = wishart(*setting, keep=True)
    sampled = mc.simulate(jax.random.key(1), *setting, keep=True)
    check_agreement(drawn, mc.moments(*setting[:3]))
    for a, b in zip(np.asarray(drawn.estimates).T, np.asarray(sampled.estimates).T, strict=True):
        assert stats.ks_2samp(a, b).pvalue > 1e-4


def test_a_segmentwise_flat_spectrum():
    levels = np.array([0, 0, 5, 0, 0, 1, 2, 0.0])
    study = wishart(mc.Bands.from_segments(levels), P8, 10**9)
    # Under the periodic model the snapshots are independent, so one of them gives the covariance.
    a = np.exp(2j * np.pi * np.outer(np.arange(32), np.arange(8) - 4) / 8)
    r = a @ levels / 8
    _, one = reference.moments(lambda k: r[k % 8], lambda k: 0.0 * k, 8, P8.offsets, 1)
    check_agreement(study, mc.Moments(study.freqs, levels, levels, np.diag(one) / 1e9, one / 1e9))


@pytest.mark.slow
@pytest.mark.card
def test_a_billion_samples_a_channel_in_float32(float32):
    study = wishart(scene(), P8, 10**9, 256)
    assert reference.decibels(study.mean, study.truth) < 0.01


@pytest.mark.slow
def test_a_traced_scene_draws_the_same_whether_flat_or_not_and_has_gradients():
    flat, cut = np.array([[0.5, 1.5]]) / 7, np.array([[0.101, 0.305]])

    def total(x, edges):
        return wishart(scene(2 * x, edges * x), ODD, 50, 4096).mean.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))(
        1.0, np.stack([flat, cut])
    )
    np.testing.assert_allclose(values, [total(1.0, flat), total(1.0, cut)], rtol=1e-9)
    # An edge acts through one bin of each trial, whose power scatters about as widely as its mean.
    np.testing.assert_allclose(slopes[1], 7 * 4 * np.ptp(cut), rtol=4 / 4096**0.5)


@pytest.mark.slow
def test_it_warns_where_the_leakage_that_it_lacks_would_show():
    strong, every = scene(1e3 * LEVELS), mc.Pattern(7, range(7))
    exact = mc.moments(strong, every, 201, covariance=False)
    np.testing.assert_allclose(edge_leakage(strong, 7, 201), exact.bias, rtol=0.05)
    with pytest.warns(RuntimeWarning, match="periodic record.*engine='direct'"):
        wishart(strong, every, 201, 64)


@pytest.mark.slow
def test_flat_segments_leak_too_so_a_sparse_solver_is_warned_of():
    """Sampled records leak into the empty segments, and "somp" then finds too many."""
    pattern, occupied = (
        mc.Pattern(40, [3, 4, 8, 9, 11, 19, 22, 31]),
        np.isin(range(40), [5, 9, 22, 30]),
    )
    signal = mc.Bands.from_segments(1000.0 * occupied) + mc.White()
    with pytest.warns(RuntimeWarning, match="periodic record.*engine='direct'"):
        mc.simulate(KEY, signal, pattern, 200, 64, solver="somp", engine="wishart")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mcjax.exceptions.LeakageWarning")
def test_a_long_record_is_not_lost_in_rounding(float32):
    signal = mc.Bands.from_segments(1 + 1e6 * (np.arange(8) == 5))
    usual, long = wishart(signal, P8, 10**6, 20_000), wishart(signal, P8, 10**13, 20_000)
    assert (abs(long.bias) < 4 * np.sqrt(long.variance / long.trials)).all()
    np.testing.assert_allclose(1e7 * long.variance, usual.variance, 0.05)
    with pytest.raises(ValueError, match="too little for float32"):
        jax.jit(lambda signal: wishart(signal, P8, 10**13))(signal)
    # A shorter record stays in float32, and its error bars allow for that.
    short = wishart(signal, P8, 10**5, 10**6)
    assert (abs(short.bias) < 4 * short.mean_stderr).all()


@pytest.mark.slow
def test_a_scene_that_varies_is_warned_of_by_its_own_floor():
    signal = mc.RandomBands(1, 1 / 8, 1e4, on_grid=True) + mc.White()
    with pytest.warns(RuntimeWarning, match="periodic record.*engine='direct'"):
        wishart(signal, P8, 200, 64, solver="ml")
