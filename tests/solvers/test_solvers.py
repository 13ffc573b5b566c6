"""The iterative solvers, against SciPy's optimisers and on radio captures."""

import jax
import numpy as np
import pytest
from scipy import optimize

import mcjax as mc

from helpers import reference
from helpers.reference import decibels, relative
from helpers.scenes import flat_segments, kept, radio_capture, steering
from helpers.sizes import P13, P51

SOLVERS = ["nnls", "ml", mc.ML(smoothing=1)]


def spiky(floor):
    return np.where(np.isin(np.arange(13), [3, 9]), 1, floor)


@pytest.mark.parametrize("seed", range(5))
def test_nnls_matches_scipy(seed):
    y = flat_segments(P13, spiky(0.01), 25, seed)
    pairs, psi = reference.system(13, P13.offsets, "ls")
    u = reference.covariance(y, 13, P13.offsets)[pairs]
    expected = 13 * optimize.nnls(psi, np.r_[u.real, u.imag])[0]
    assert (expected == 0).any()
    assert relative(mc.correlogram(y, P13, solver="nnls").psd, expected) < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_ml_minimises_the_likelihood(seed):
    y, a = flat_segments(P13, spiky(0.05), 25, seed), steering(P13)
    data = reference.covariance(y, 13, P13.offsets)

    def objective(psd):
        model = a * psd @ a.conj().T / 13
        return np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, data)).real

    best = optimize.minimize(objective, spiky(0.05), bounds=[(1e-9, None)] * 13, tol=1e-14)
    psd = np.asarray(mc.correlogram(y, P13, solver="ml").psd)
    assert objective(psd) <= best.fun + 1e-10
    assert relative(psd, best.x) < 1e-4


@pytest.mark.parametrize(("smoothing", "burst"), [(1, 1), (4, 1), (1, 30)])
def test_smoothed_ml_minimises_the_posterior_in_the_manual(smoothing, burst):
    y, a = flat_segments(P13, spiky(1e-4), 25, 1), steering(P13)
    y[2] += np.sqrt(1e-5 * (burst - 1)) * reference.noise(3, 25)  # noise that the model cannot fit
    data = reference.covariance(y, 13, P13.offsets)

    def seen(psd):
        return np.linalg.solve(a * psd @ a.conj().T / 13, data)

    residual = seen(np.asarray(mc.correlogram(y, P13, solver="ml").psd)) - np.eye(5)
    dispersion = max(np.trace(residual @ residual).real / (25 - 13), 1 / 25)

    def posterior(logs):
        prior = np.hypot(logs - np.roll(logs, 1), 0.3).sum()
        ratio = seen(np.exp(logs))
        return np.trace(ratio).real - np.linalg.slogdet(ratio)[1] + smoothing * dispersion * prior

    best = optimize.minimize(posterior, np.log(spiky(1e-4)), jac="3-point", tol=1e-9)
    psd = mc.correlogram(y, P13, solver=mc.ML(smoothing=smoothing)).psd
    assert decibels(psd, reference.debiased(np.exp(best.x), a, data)) < 0.01


@pytest.mark.parametrize("solver", SOLVERS)
def test_implicit_gradients_match_finite_differences(solver):
    y, step = flat_segments(P13, spiky(0.05), 25), 1e-6 * reference.noise(5, 5, 25)

    def loss(y):
        return np.arange(13.0) @ mc.correlogram(y, P13, solver=solver).psd

    slope = 2 * (jax.grad(loss)(y) * step).sum().real
    np.testing.assert_allclose(slope, loss(y + step) - loss(y - step), 1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.card
def test_awkward_inputs_in_float32(float32, solver):
    y, tone = flat_segments(P13, spiky(0.01), 25), flat_segments(P13, np.eye(13)[8], 25)
    once = np.where(np.arange(25) == 0, np.fft.fft(y), 0)  # one snapshot, for five channels
    inputs = np.array([y, 1e-12 * y, 1e12 * y, 0 * y, tone, np.fft.ifft(once)])
    result = jax.jit(jax.vmap(lambda y: mc.correlogram(y, P13, solver=solver)))(inputs)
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
        result = mc.correlogram(flat_segments(P13, spiky(0.01), 25), P13, solver=mc.NNLS(steps=1))
    assert not result.converged


@pytest.mark.card
def test_ml_reaches_the_bound_on_a_floor_40_db_down():
    floor = ~np.isin(np.arange(51), [7, 20, 41])
    levels = np.where(floor, 1, 1e4)
    signal, y = (
        mc.Bands.from_segments(levels),
        [flat_segments(P51, levels, 2000, i) for i in range(60)],
    )

    def error(solver):
        return np.sqrt(
            np.mean((np.asarray(mc.correlogram(y, P51, solver=solver).psd)[:, floor] - 1) ** 2)
        )

    bound, likelihood = (
        np.sqrt(np.asarray(mc.cramer_rao(signal, P51, 2000))[floor].mean()),
        error("ml"),
    )
    assert abs(likelihood / bound - 1) < 0.1
    assert error("ls") > 100 * likelihood


def shares_within_3_db(captures, **options):
    ratios = [
        np.asarray(mc.correlogram(kept(x, P51), P51, **options).psd)
        / reference.segment_powers(x, 51)
        for x in captures
    ]
    return np.mean(abs(np.log2(np.maximum(ratios, 1e-9))) < 1)


@pytest.mark.slow
def test_ml_sees_the_floor_of_real_recordings(recordings):
    captures = [mc.io.read(recordings / name)[0] for name in reference.CAPTURES]
    assert shares_within_3_db(captures, solver="ml") >= 0.78
    assert shares_within_3_db(captures, solver=mc.ML(smoothing=1)) >= 0.9


def test_ml_sees_the_floor_of_synthetic_captures_and_least_squares_does_not():
    """The README's first headline, where there are no recordings."""
    captures = [radio_capture(seed) for seed in range(3)]
    linear, plain, smoothed = (shares_within_3_db(captures, solver=s) for s in ["ls", *SOLVERS[1:]])
    assert linear < 0.5 < plain < smoothed
    assert smoothed >= 0.9
