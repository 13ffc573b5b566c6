"""On a CPU, a study's draw, solver and sums are compiled apart, and shared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax.cli._cache import configured

from helpers.compiling import compilations
from helpers.sizes import P7

KEY = jax.random.key(0)
BAND = mc.Bands([(0.1, 0.2)], 30)


@pytest.mark.cpu
@pytest.mark.slow
def test_one_solver_serves_every_length_level_engine_and_call():
    options = {"noise": mc.White(), "solver": mc.ML(steps=77), "levels": [1, 3]}
    with compilations() as compiled:
        mc.sweep(KEY, BAND, P7, [21, 22], 40, **options)
        assert compiled.count("jit(_solve)") == 1
        compiled.clear()
        mc.sweep(KEY, BAND, P7, [21, 22], 3000, **options)
        assert compiled == []
        mc.simulate(KEY, mc.White(), P7, 10**4, 9, solver=options["solver"], engine="wishart")
        assert "jit(_solve)" not in compiled
        compiled.clear()
        mc.detection(KEY, BAND, P7, 21, 40, false_alarm=0.1, **options)
    # The energy detector may need one of each. The others share the sweep's.
    assert max(compiled.count("jit(_solve)"), compiled.count("jit(_draw)")) <= 1


@pytest.mark.slow
def test_the_stages_give_what_one_program_gives():
    def study(key):
        signal = mc.White() + mc.RandomBands(1, 0.1, [3, 30])
        found = mc.simulate(key, signal, P7, 21, 1301, solver="nnls", keep=True, statistic=jnp.sort)
        return found.totals, found.estimates, found.truths

    staged, whole = (jax.tree.leaves(run(KEY)) for run in (study, jax.jit(study)))
    for found, expected in zip(staged, whole, strict=True):
        np.testing.assert_allclose(found, expected, 1e-7, 1e-9)


def test_solvers_that_share_a_draw_give_what_each_gives_alone():
    solvers = ["ls", "classic", "nnls"]
    table = mc.sweep(KEY, BAND, P7, 21, 40, noise=mc.White(), solver=solvers)
    for solver, row in zip(solvers, table.studies, strict=True):
        alone = mc.simulate(KEY, BAND + mc.White(), P7, 21, 40, solver=solver)
        np.testing.assert_allclose(row.mean, alone.mean, 1e-9)


def test_a_statistic_sees_only_real_trials_and_all_of_their_spectrum():
    def misfit(spectrum, truth):
        jax.debug.callback(lambda psd: powers.append(psd.sum()), spectrum.psd)
        return spectrum.misfit

    def estimate(y):
        return mc.correlogram(y, P7)._replace(misfit=jnp.asarray(5.0))

    powers = []
    study = mc.simulate(KEY, mc.White(), P7, 21, 5, estimator=estimate, statistic=misfit)
    assert study.statistic.mean == 5
    assert len(set(map(float, powers))) == 5
    with pytest.raises(ValueError, match="holds only freqs, psd and converged"):
        mc.simulate(KEY, mc.White(), P7, 21, 5, statistic=misfit)


@pytest.mark.cpu
@pytest.mark.slow
def test_a_study_resumes_to_the_last_bit_though_a_short_one_would_compile_quickly(
    float32, tmp_path
):
    def study(trials, name):
        signal = mc.White() + mc.Bands([(0.1, 0.2)], 30)
        return mc.simulate(KEY, signal, P7, 100, trials, keep=True, checkpoint=tmp_path / name)

    with configured(jax_disable_most_optimizations=False):
        study(1024, "resumed.npz")
        resumed, whole = study(2**17, "resumed.npz"), study(2**17, "whole.npz")
    np.testing.assert_array_equal(resumed.estimates, whole.estimates)
