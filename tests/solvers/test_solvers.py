import jax
import numpy as np
import pytest
from scipy import optimize

import mcjax as mc

from helpers import reference
from helpers.reference import decibels, relative
from helpers.scenes import flat_segments, steering

SMALL = mc.Pattern(13, [1, 2, 4, 7, 10])
DESIGN = mc.Pattern(51, reference.OFFSETS_51)
SOLVERS = ["nnls", "ml", mc.ML(smoothing=1)]


def spiky(floor):
    return np.where(np.isin(np.arange(13), [3, 9]), 1, floor)


@pytest.mark.parametrize("seed", range(5))
def test_nnls_matches_scipy(seed):
    y = flat_segments(SMALL, spiky(0.01), 25, seed)
    pairs, psi = reference.system(13, SMALL.offsets, "ls")
    u = reference.covariance(y, 13, SMALL.offsets)[pairs]
    expected = 13 * optimize.nnls(psi, np.r_[u.real, u.imag])[0]
    assert (expected == 0).any()
    assert relative(mc.correlogram(y, SMALL, solver="nnls").psd, expected) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_ml_minimises_the_likelihood(seed):
    y, a = flat_segments(SMALL, spiky(0.05), 25, seed), steering(SMALL)
    data = reference.covariance(y, 13, SMALL.offsets)

    def objective(psd):
        model = a * psd @ a.conj().T / 13
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, data)).real

    best = optimize.minimize(objective, spiky(0.05), bounds=[(1e-9, None)] * 13, tol=1e-14)
    psd = np.asarray(mc.correlogram(y, SMALL, solver="ml").psd)
    assert objective(psd) <= best.fun + 1e-10
    assert relative(psd, best.x) < 1e-4


@pytest.mark.parametrize(("smoothing", "burst"), [(1, 1), (4, 1), (1, 30)])
def test_smoothed_ml_minimises_the_posterior_in_the_manual(smoothing, burst):
    y, a = flat_segments(SMALL, spiky(1e-4), 25, 1), steering(SMALL)
    y[2] += np.sqrt(1e-5 * (burst - 1)) * reference.noise(3, 25)  # noise that the model cannot fit
    data = reference.covariance(y, 13, SMALL.offsets)

    def seen(psd):
        return np.linalg.solve(a * psd @ a.conj().T / 13, data)

    residual = seen(np.asarray(mc.correlogram(y, SMALL, solver="ml").psd)) - np.eye(5)
    dispersion = max(np.trace(residual @ residual).real / (25 - 13), 1 / 25)

    def posterior(logs):
        prior = np.hypot(logs - np.roll(logs, 1), 0.3).sum()
        ratio = seen(np.exp(logs))
        return np.trace(ratio).real - np.linalg.slogdet(ratio)[1] + smoothing * dispersion * prior

    best = optimize.minimize(posterior, np.log(spiky(1e-4)), jac="3-point", tol=1e-9)
    psd = mc.correlogram(y, SMALL, solver=mc.ML(smoothing=smoothing)).psd
    assert decibels(psd, np.exp(best.x)) < 0.01


@pytest.mark.parametrize("solver", SOLVERS)
def test_implicit_gradients_match_finite_differences(solver):
    y, step = flat_segments(SMALL, spiky(0.05), 25), 1e-6 * reference.noise(5, 5, 25)

    def loss(y):
        return np.arange(13.0) @ mc.correlogram(y, SMALL, solver=solver).psd

    slope = 2 * (jax.grad(loss)(y) * step).sum().real
    np.testing.assert_allclose(slope, loss(y + step) - loss(y - step), 1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_awkward_inputs_in_float32(float32, solver):
    y, tone = flat_segments(SMALL, spiky(0.01), 25), flat_segments(SMALL, np.eye(13)[8], 25)
    once = np.where(np.arange(25) == 0, np.fft.fft(y), 0)  # one snapshot, for five channels
    inputs = np.array([y, 1e-12 * y, 1e12 * y, 0 * y, tone, np.fft.ifft(once)])
    result = jax.jit(jax.vmap(lambda y: mc.correlogram(y, SMALL, solver=solver)))(inputs)
    plain, tiny, huge, zero, line, single = np.asarray(result.psd, float)
    assert result.converged.all()
    assert relative(tiny * 1e24, plain) < 1e-3
    assert relative(huge / 1e24, plain) < 1e-3
    assert (zero == 0).all()
    assert line[8] == pytest.approx(13 * np.mean(abs(tone) ** 2), rel=0.1)
    assert np.delete(line, 8).max() < 1e-5
    assert single.min() >= 0
    assert 0.2 < single.mean() / np.mean(abs(inputs[5]) ** 2) < 2


@pytest.mark.parametrize("solver", ["nnls", "ml"])
def test_a_sparse_spectrum_survives_missing_lags(solver):
    holes = mc.Pattern(13, [0, 1, 2, 3, 4])
    psd = mc.correlogram(flat_segments(holes, spiky(0), 2500), holes, solver=solver).psd
    assert sorted(np.argsort(psd)[-2:].tolist()) == [3, 9]
    assert np.delete(psd, [3, 9]).sum() < 0.1
    with pytest.raises(ValueError, match="misses lags"):
        mc.correlogram(flat_segments(holes, spiky(0), 25), holes, solver=solver, uncertainty=True)


def test_running_out_of_steps_is_reported():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = mc.correlogram(
            flat_segments(SMALL, spiky(0.01), 25), SMALL, solver=mc.NNLS(steps=1)
        )
    assert not result.converged


def test_ml_reaches_the_bound_on_a_floor_40_db_down(optimized):
    floor = ~np.isin(np.arange(51), [7, 20, 41])
    levels = np.where(floor, 1, 1e4)
    signal, y = (
        mc.Bands.from_segments(levels),
        [flat_segments(DESIGN, levels, 2000, i) for i in range(60)],
    )

    def error(solver):
        return np.sqrt(np.mean((mc.correlogram(y, DESIGN, solver=solver).psd[:, floor] - 1) ** 2))

    bound, likelihood = np.sqrt(mc.cramer_rao(signal, DESIGN, 2000)[floor].mean()), error("ml")
    assert abs(likelihood / bound - 1) < 0.1
    assert error("ls") > 100 * likelihood


@pytest.mark.parametrize("real", [False, True])
def test_cramer_rao_equals_the_literal_fisher_inverse(real):
    signal, a = mc.Filtered([1, 0.6, -0.3], real=real), steering(SMALL)
    inverse = np.linalg.inv(a * np.asarray(signal.psd(13)) @ a.conj().T / 13)
    # Each parameter is one segment, or for a real signal a segment and its mirror.
    tie = (abs(np.arange(13)[:, None] - 6) == np.arange(7)) * 1.0 if real else np.eye(13)
    slopes = [inverse @ (a * column @ a.conj().T / 13) for column in tie.T]
    fisher = 100 * np.einsum("iab,jba->ij", slopes, slopes).real / (1 + real)
    expected = np.diag(tie @ np.linalg.inv(fisher) @ tie.T) / 4
    assert relative(mc.cramer_rao(signal, SMALL, 100, fs=2), expected) < 1e-9


def test_cramer_rao_refuses_a_noiseless_tone():
    with pytest.raises(ValueError, match="singular"):
        mc.cramer_rao(mc.Tones(0.1), SMALL, 100)


def test_ml_sees_the_floor_of_real_recordings(recordings):
    shares = []
    for name in ("fsk.complex", "pwm.complex16s", "homematic.complex32s"):
        x = mc.io.read(recordings / name)[0]
        truth, y = reference.segment_powers(x, 51), mc.sample(x, DESIGN)
        ratios = [mc.correlogram(y, DESIGN, solver=s).psd / truth for s in SOLVERS[1:]]
        shares.append([np.mean((ratio > 0.5) & (ratio < 2)) for ratio in ratios])
    assert (np.mean(shares, axis=0) >= [0.78, 0.9]).all()
