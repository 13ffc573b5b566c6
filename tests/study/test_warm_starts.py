"""A study that starts the likelihood warm still measures what the estimator itself returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._estimate.solvers.gaussian import GaussianLikelihood
from mcjax._estimate.solvers.likelihood import _starts
from mcjax._study import job

from helpers.sizes import P8, P13

KEY, LENGTH, TRIALS = jax.random.key(0), 1000, 2048
SCENE = mc.White() + mc.Bands([(0.2, 0.26), (-0.4, -0.37)], [1e3, 30])
SMOOTHED = mc.ML(smoothing=1)


@pytest.fixture
def chosen(monkeypatch):
    """The starts that each pilot settled on."""
    found, pilot = [], job.with_warm_starts

    def watched(*arguments):
        measurements = pilot(*arguments)
        found.append(measurements[0].estimator.solver._start)
        return measurements

    monkeypatch.setattr(job, "with_warm_starts", watched)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "method"),
    [
        (P13, {"solver": "ml"}),
        (mc.Hardware(P8, skew=[0.1, 0, -0.1, 0], noise=0.3), {"solver": SMOOTHED}),
    ],
    ids=["ml", "smoothed, with a split segment"],
)
def test_each_trial_is_the_estimate_from_its_samples(chosen, sampler, method):
    samples = LENGTH * sampler.period
    records = SCENE.draw(KEY, 64 * samples).reshape(64, samples)
    repeated = records if sampler is P13 else jnp.tile(records, 3)  # as `sample` takes them to be
    y = mc.sample(records, sampler.replace(noise=0) if sampler is not P13 else sampler)
    alone = np.asarray(jax.jit(lambda y: mc.correlogram(y, sampler, **method).psd)(y))

    def pick(key):
        return jax.random.randint(key, (), 0, 64)

    taker = sampler.replace(noise=0) if sampler is not P13 else sampler
    assume = {} if sampler is P13 else {"assume": sampler}
    study = mc.simulate(
        KEY, lambda key: repeated[pick(key)], taker, LENGTH, TRIALS, keep=True, **assume, **method
    )
    assert np.isfinite(chosen[0]).all()
    picked = jax.vmap(lambda trial: pick(jax.random.fold_in(KEY, trial)))(np.arange(TRIALS))
    assert (abs(study.estimates - alone[picked]) < 0.02 * alone.std(0)[None] + 1e-9).all()


@pytest.mark.slow
def test_a_solver_that_stops_short_is_measured_from_its_own_start(chosen):
    with pytest.warns(RuntimeWarning, match="did not converge"):
        mc.simulate(KEY, SCENE, P13, LENGTH, TRIALS, solver=mc.ML(steps=1), engine="wishart")
    assert np.isnan(chosen[0]).all()


@pytest.mark.slow
def test_the_pilot_does_not_depend_on_the_chunk(chosen):
    for chunk in (None, 5):
        mc.simulate(KEY, SCENE, P13, LENGTH, TRIALS, solver="ml", chunk=chunk)
    np.testing.assert_allclose(*chosen, 1e-7)


@pytest.mark.slow
def test_a_solve_inside_the_users_estimator_starts_cold(chosen):
    estimator = jax.jit(lambda y: mc.correlogram(y, P13, solver="ml"))
    study = mc.simulate(KEY, SCENE, P13, LENGTH, TRIALS, estimator=estimator)
    assert not chosen
    np.testing.assert_allclose(
        study.mean, mc.simulate(KEY, SCENE, P13, LENGTH, TRIALS, solver="ml").mean, 1e-4
    )


@pytest.mark.parametrize(
    ("factor", "count", "taken"),
    [(1, 1000, True), (30, 1000, False), (1, 50, False), (np.nan, 1000, False)],
)
def test_a_guess_is_taken_only_if_it_fits_enough_snapshots(factor, count, taken):
    geometry, shares = P13._geometry, np.where(np.arange(13) == 3, 0.988, 0.001)
    steering = np.asarray(geometry.steering())
    likelihood = GaussianLikelihood.of(
        jnp.asarray((steering * shares) @ steering.conj().T), geometry
    )
    guess = jnp.asarray(shares * np.where(np.arange(13) == 7, factor, 1))
    found, _, is_warm = _starts(likelihood, 13, guess, jnp.asarray(count), 0.1, None)
    assert is_warm == taken
    np.testing.assert_allclose(found, shares if taken else likelihood.warm_up(13), 1e-9)
    assert not np.allclose(likelihood.warm_up(13), shares, 1e-3)
