"""Exact means and covariances, against dense sums."""

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax._theory import required_length
from mcjax._theory.white import entry_variances

from helpers import reference
from helpers.checks import check_agreement
from helpers.compiling import optimized
from helpers.reference import GOLDEN, decibels, relative
from helpers.sizes import P8, P13, P51

LEAKY = mc.Pattern(8, [0, 1, 3, 7])  # with a band in segment 5, only leakage disturbs segment 6
PAPER = (1000.0, mc.Lagrange(4), "classic")
ENDLESS = mc.Bands([(0.1, 0.23)], real=True) + mc.Tones([0.11, 0.112, 1 / 16], 0.02)


def correlations(signal):
    real = signal.only(lambda part: part.real)

    def pseudo(lags):
        return np.asarray(real.autocorrelation(lags)) if real else np.zeros(len(lags))

    def r(lags):
        return np.asarray(signal.autocorrelation(lags))

    return r, pseudo


def dense(signal, pattern, length, bank=None, solver="ls"):
    setting = pattern.period, pattern.offsets, length
    return reference.moments(*correlations(signal), *setting, bank, solver)


@pytest.mark.parametrize("case", GOLDEN["moments_lagrange4_classic"])
def test_golden_moments(case):
    taps, power, real = case["signal_taps"], case["power"], case["real"]
    signal = mc.White(power, real) if len(taps) == 1 else mc.Filtered(taps, power, real)
    exact = mc.moments(signal, P13, 25, *PAPER)
    assert relative(exact.mean, case["mean"]) < 1e-9
    assert relative(exact.covariance, case["covariance"]) < 1e-9
    assert relative(exact.variance, np.diag(case["covariance"])) < 1e-9


@pytest.mark.card
def test_golden_white_moments_in_float32(float32):
    case, exact = (
        GOLDEN["moments_lagrange4_classic"][0],
        mc.moments(mc.White(2), P13, 25, *PAPER),
    )
    assert relative(exact.mean, case["mean"]) < 1e-4
    assert relative(exact.covariance, case["covariance"]) < 1e-4


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: mc.White(seed),
        lambda seed: mc.Filtered(reference.noise(seed, 20)),
        lambda seed: mc.Filtered(reference.noise(seed, 11).real, real=True),
        lambda seed: ENDLESS,
    ],
)
@pytest.mark.parametrize("ideal", [False, True])
def test_equals_dense_brute_force(make, ideal):
    for seed, length in enumerate([36, 37] if ideal else [4, 5, 6, 7, 45], 1):
        if ideal and make(seed) is ENDLESS and seed > 1:
            continue  # each length would compile anew
        pattern = mc.Pattern(8, np.random.default_rng(seed).permutation((P8.offsets + seed) % 8))
        bank = None if ideal else reference.noise(seed, 4, 4)
        delay, solver = (mc.Ideal(), "classic") if ideal else (mc.FIR(bank), "ls")
        exact = mc.moments(make(seed), pattern, length, 1.0, delay, solver)
        mean, covariance = dense(make(seed), pattern, length, bank, solver)
        assert relative(exact.mean, mean) < 1e-10
        assert relative(exact.covariance, covariance) < 1e-10


def scenes(level, real):
    """Bands with edges on segment boundaries and off them, and tones likewise, over a floor."""
    floor = mc.White(real=real)
    return {
        "bands": [floor + mc.Bands([e], level, real) for e in [(1 / 16, 3 / 16), (0.1, 0.23)]],
        "tones": [floor + mc.Tones(f, level, real) for f in ([1 / 16, 0.25], [0.11, 0.112])],
    }


@pytest.mark.parametrize(
    ("kind", "real", "length"),
    [
        ("bands", False, 65), ("bands", False, 300), ("bands", True, 66), ("bands", True, 263),
        ("tones", False, 300), ("tones", True, 101), ("tones", True, 300),
    ],
)  # fmt: skip
def test_ideal_moments_of_bands_and_tones_hold_over_60_db(kind, real, length):
    for level in (1, 1e6):
        for signal in scenes(level, real)[kind]:
            exact = mc.moments(signal, LEAKY, length)
            mean, variance = reference.variances(*correlations(signal), 8, LEAKY.offsets, length)
            np.testing.assert_allclose(exact.mean, mean, 1e-6)
            assert decibels(exact.variance, variance) < 1e-3


@pytest.mark.slow
def test_long_ideal_records_keep_their_covariances():
    signal, pattern = (
        mc.Bands([(0.1, 0.23)], real=True) + mc.Filtered([1, 2j]),
        mc.Pattern(4, [0, 1, 2]),
    )
    exact, (mean, covariance) = mc.moments(signal, pattern, 400), dense(signal, pattern, 400)
    np.testing.assert_allclose(exact.mean, mean, 1e-10)
    np.testing.assert_allclose(exact.covariance, covariance, 1e-4)


@pytest.mark.slow
def test_the_graded_rule_equals_the_sum_over_every_bin():
    """Traced edges cannot be graded towards, so under jit every bin is summed."""
    signal = scenes(1e6, True)["bands"][0] + mc.Tones(0.1003, 1e3) + mc.Filtered(np.ones(20))
    every = jax.jit(lambda signal: mc.moments(signal, LEAKY, 20_000))(signal)
    assert decibels(mc.moments(signal, LEAKY, 20_000).variance, every.variance) < 1e-3


@pytest.mark.slow
def test_leakage_from_a_strong_band_agrees_with_monte_carlo():
    signal = scenes(1e4, False)["bands"][0]
    with optimized(), jax.enable_x64(False):  # which draws twice as fast, and holds 40 dB
        study = mc.simulate(jax.random.key(0), signal, LEAKY, 1000, 20_000)
    check_agreement(study, mc.moments(signal, LEAKY, 1000), 4.5, ("mean", "variance"))
    assert study.variance_stderr[6] < 0.03 * study.variance[6]


@pytest.mark.slow
def test_required_length_counts_the_leakage():
    signal, mask = scenes(1e4, False)["bands"][0], np.arange(8) == 6
    length = mc.required_length(signal, LEAKY, 25.0, weights=mask)
    errors = []
    for n in (length - 1, length):
        mean, variance = reference.variances(*correlations(signal), 8, LEAKY.offsets, n)
        errors.append(np.sqrt((mean[6] - 1) ** 2 + variance[6]))
    assert errors[0] > 25 >= errors[1]


@pytest.mark.slow
def test_required_length_extrapolates_only_where_the_law_holds(monkeypatch):
    monkeypatch.setattr(required_length, "_PROBES", (8 * 1000,))
    mild, strong = (scenes(level, False)["bands"][0] for level in (0.5, 1e4))
    length = mc.required_length(mild, LEAKY, 0.01)
    exact = mc.moments(mild, LEAKY, length)
    assert exact.mse.sum() / (exact.truth**2).sum() == pytest.approx(0.01**2, rel=0.01)
    with pytest.raises(ValueError, match="rules out extrapolating"):
        mc.required_length(strong, LEAKY, 1.0, weights=np.arange(8) == 6)


def test_long_ideal_records_of_tones_in_white_noise_are_exact():
    signal = mc.Tones([0.11, 0.112, 1 / 16], real=True) + mc.White()
    assert relative(mc.moments(signal, P8, 70).covariance, dense(signal, P8, 70)[1]) < 1e-10


def test_infinite_length_is_the_limit():
    delay = mc.FIR(reference.noise(1, 4, 4))
    limit, long = (mc.moments(ENDLESS, P8, length, delay=delay) for length in (np.inf, 10**12))
    assert relative(limit.mean, long.mean) < 1e-9
    assert relative(limit.covariance, long.covariance) < 1e-8
    assert abs(mc.moments(ENDLESS, P8, np.inf).bias).max() < 1e-12


def test_without_tones_infinite_length_leaves_no_variance(float32):
    pattern = mc.Pattern(101, range(51))
    alone = jax.jit(lambda signal: mc.moments(signal, pattern, np.inf, covariance=False).variance)
    for _ in range(3):  # again, now that the result may land in used memory
        assert not mc.moments(mc.Filtered([30, 9]), pattern, np.inf).covariance.any()
        # Only a product that nothing else uses is fused, and so needs `product_before_sum`. Under
        # jit no second attempt in float64 can hide the fault.
        assert not alone(mc.Filtered([30, 9])).any()


def test_lagrange_filters_droop_at_any_length():
    pattern = P51
    bank, gains = reference.lagrange(51, pattern.offsets, 8), []
    for place in (0, 0.45):
        gains.append(
            mc.moments(mc.Tones(place / 51), pattern, np.inf, delay=mc.Lagrange(8)).mean[25]
        )
        y = np.exp(2j * np.pi * place * (np.arange(600) + pattern.offsets[:, None] / 51))
        literal = reference.correlogram(y, 51, pattern.offsets, bank)[25]
        np.testing.assert_allclose(gains[-1], literal, rtol=8 / 600)
    assert gains[0] > 1.15 * 51
    assert gains[1] < 0.5 * 51


def test_the_papers_constants_and_closed_form():
    length, taps, bank = 30, 4, reference.lagrange(13, P13.offsets, 4)
    matrices = reference.aligners(13, P13.offsets, length, bank)
    k = np.array([matrix @ matrix.T for matrix in matrices])
    rows = np.einsum("anu,bnu->nab", k, k)  # the paper's S(n)
    delay = mc.Lagrange(taps)
    H = delay.noise_gain(P13, length)
    # N² times the variance is (N - 2·taps + 2) G + Σ, so two lengths give both.
    sigma, longer = (n**2 * entry_variances(delay, P13, n) for n in (2 * taps - 2, length))
    G = (longer - sigma) / (length - 2 * taps + 2)
    assert relative(H, np.trace(k, axis1=1, axis2=2) / length) < 1e-12
    assert relative(G, rows[length // 2]) < 1e-12
    assert relative(sigma, rows[: taps - 1].sum(0) + rows[1 - taps :].sum(0)) < 1e-12

    samples, setting = 13 * length, (mc.White(2), P13, length, *PAPER)
    edges = (samples - 2 * taps * 13 + 2 * 13) * G[0, 0] + 13 * sigma[0, 0]
    closed = 4 / (2 * 1000**2 * samples**2) * (13**3 / 11 + 13) * edges
    assert relative(mc.approximate_variance(*setting, form="paper"), closed) < 1e-12
    psi = reference.system(13, P13.offsets, "classic")[1]
    gamma, phi = 4 * rows[:, 0, 0].sum() / (2 * length**2), np.linalg.inv(psi.T @ psi)[0, 0]
    kept = (13 / 1000) ** 2 * gamma * (phi + 1 / 13**2)
    assert relative(mc.approximate_variance(*setting), kept) < 1e-12
    ideal = mc.White(), P13, length
    assert relative(mc.approximate_variance(*ideal), dense(*ideal)[1][0, 0]) < 1e-12


@pytest.mark.slow
def test_the_papers_laws():
    scaled_bias, scaled_variance = [], []
    for period, channels in [(51, 12), (101, 25), (201, 50)]:
        pattern = mc.random_pattern(jax.random.key(0), period, channels)
        results = [
            mc.moments(mc.White(), pattern, n, 1.0, mc.Lagrange(8), "classic")
            for n in (1000, 10**5)
        ]
        for result, samples in zip(results, (1000 * period, 10**5 * period), strict=True):
            scaled_bias.append(result.bias[0] * samples / period)
            law = (period**3 / (channels * (channels - 1) / 2 + 1) + period) / samples
            scaled_variance.append(result.variance[0] / law)
        assert relative(100 * results[1].covariance, results[0].covariance) < 0.01
        assert (
            abs(results[1].covariance[0, 1:] / results[1].variance[0]).max() > 0.02
        )  # correlated still
    np.testing.assert_allclose(scaled_bias, -3.1, atol=0.3)  # minus the filter's mean delay
    assert max(scaled_variance) < 1.35 * min(scaled_variance)


@pytest.mark.slow
def test_gradients_in_levels_and_coefficients():
    bank, direction = reference.noise(0, 4, 2).real, reference.noise(1, 4, 2).real

    def signal(level):
        return mc.Bands([(0.1, 0.23)], level)

    def loss(level, bank):
        exact = mc.moments(signal(level), P8, 20, delay=mc.FIR(bank), covariance=False)
        return (exact.mean + exact.variance).sum()

    def literal(step_level, step_bank):
        mean, covariance = dense(signal(2 + step_level), P8, 20, bank + step_bank * direction)
        return mean.sum() + np.trace(covariance)

    by_level, by_tap = jax.jit(jax.grad(loss, (0, 1)))(2.0, bank)
    expected = [(literal(*step) - literal(*-step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose([by_level, (by_tap * direction).sum()], expected, 1e-6)


def test_gradients_in_the_levels_and_edges_of_bands_with_the_ideal_delay():
    def signal(level, edge):
        return mc.White() + mc.Bands(jax.numpy.array([[0.1, edge]]), level)

    def literal(point):
        return reference.variances(*correlations(signal(*point)), 8, LEAKY.offsets, 70)[1][6]

    point = np.array([2.0, 0.23])
    slopes = jax.jit(jax.grad(lambda x: mc.moments(signal(*x), LEAKY, 70).variance[6]))(point)
    expected = [(literal(point + step) - literal(point - step)) / 2e-7 for step in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(slopes, expected, 1e-5)


def test_required_length_is_the_least_that_will_do():
    assert mc.required_length(mc.White(), P13, 0.07) == np.ceil((1 / 5 + P13.cost) / 0.07**2)
    signal, mask = mc.Filtered([1, 0.6, -0.3], 2), np.arange(13) > 2
    length = mc.required_length(signal, P13, 0.2, *PAPER[1:], weights=mask)
    errors = [mc.moments(signal, P13, n, *PAPER, covariance=False) for n in (length - 1, length)]
    short, enough = (np.sqrt(mask @ e.mse / (mask @ e.truth**2)) for e in errors)
    assert short > 0.2 >= enough
    with pytest.raises(ValueError, match="bias of the delay filters"):
        mc.required_length(signal, P13, 1e-3, *PAPER[1:])
    with pytest.raises(ValueError, match="random amplitudes"):
        mc.required_length(ENDLESS, P8, 0.01)


def test_refusals(float32):
    with pytest.raises(ValueError, match="linear solvers"):
        mc.moments(mc.White(), P13, 25, solver="ml")
    with pytest.raises(ValueError, match="complex White"):
        mc.approximate_variance(mc.White(real=True), P13, 25)
    with pytest.raises(ValueError, match="shorter than"):
        mc.moments(mc.White(), P13, 3, *PAPER)
    with pytest.raises(ValueError, match="range of float32"):
        mc.moments(mc.White(1e-20), P13, 25, *PAPER)
