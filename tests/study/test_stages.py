"""A study's draw and its solve can be compiled apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._study.job import prepare
from mcjax._study.kernel import draw_stage, solve_stage
from mcjax._study.request import Method, Request
from mcjax.cli._cache import configured

from helpers.sizes import P7

KEY = jax.random.key(0)


@pytest.mark.slow
def test_one_solving_program_serves_every_length_level_and_engine():
    traces = []

    @jax.jit
    def solve(*arguments):
        traces.append(None)
        return solve_stage(*arguments)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(8))
    for length, level, engine in [(20, 1, "direct"), (65, 9, "samples"), (10**6, 3, "wishart")]:
        setting = KEY, mc.White(level), P7, length, 8
        experiment = prepare(Request(*setting, engine=engine), [Method("nnls")]).experiment
        (measurement,) = experiment.measurements
        drawn = draw_stage(experiment.engine, [measurement.estimator], keys, 4)
        (totals,), _ = solve([measurement], drawn, keys, jnp.ones(8, bool))
        whole = mc.simulate(*setting, solver="nnls", engine=engine)
        np.testing.assert_allclose(totals.estimate.mean, whole.mean, 1e-9)
    assert len(traces) == 1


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
