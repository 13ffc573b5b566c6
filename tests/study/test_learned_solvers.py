"""Models of Equinox and of Flax NNX, in a solver's field and as estimators.

Each is given the weights of least squares, so its studies must be those of "ls".
"""

import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers.reference import decibels
from helpers.sizes import P7

KEY, LENGTH, TRIALS, NOISE = jax.random.key(0), 65, 512, mc.White()
SCENES = mc.RandomBands(1, 1 / 7, 3, on_grid=True)
FREQS = np.fft.fftshift(np.fft.fftfreq(7))
pytestmark = pytest.mark.slow


def entries(covariance):
    return (covariance.real + covariance.imag).reshape(*covariance.shape[:-2], -1)


def least_squares():
    steering = np.asarray(P7.steering())
    return np.linalg.pinv(entries(np.einsum("ak,bk->kab", steering, steering.conj()) / 7).T)


def with_equinox(factor):
    eqx = pytest.importorskip("equinox")

    class Estimator(eqx.Module):
        layers: eqx.Module

        def __call__(self, y, sampler):
            return FREQS, self.layers(entries(mc.covariance(y, sampler)))

    # Its activation is a function, and its dropout has a flag that must not be traced.
    linear = eqx.nn.MLP(9, 7, 1, 0, use_final_bias=False, key=KEY)
    linear = eqx.tree_at(lambda own: own.layers[0].weight, linear, factor * least_squares())
    model = eqx.nn.inference_mode(eqx.nn.Sequential([linear, eqx.nn.Dropout(0.5)]))
    return model, Estimator(model)


def with_flax(factor):
    # It uses JAX's private names, and Flax 0.12.12 does not import with JAX 0.12.2.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Estimator(nnx.Module):
        def __init__(self, layers):
            self.layers = layers

        def __call__(self, y):
            return FREQS, self.layers(entries(mc.covariance(y, P7)))

    rngs = nnx.Rngs(0)
    linear = nnx.Linear(9, 7, use_bias=False, param_dtype=float, rngs=rngs)
    linear.kernel[...] = factor * least_squares().T
    model = nnx.Sequential(linear, nnx.Dropout(0.5, rngs=rngs))
    model.eval()
    return model, Estimator(model)


class Learned(mc.Solver):
    model: Any

    def solve(self, covariance, pattern, count):
        psd = jnp.vectorize(self.model, signature="(m)->(n)")(entries(covariance))
        return psd, jnp.isfinite(psd).all(-1)


def solvers_of(library, factor=1):
    model, estimator = library(factor)
    return [Learned(model), estimator]


libraries = pytest.mark.parametrize("library", [with_equinox, with_flax])


@libraries
def test_a_sweep_runs_them_with_their_present_weights(library, tmp_path):
    def sweep(factor, **options):
        solvers = ["ls", *solvers_of(library, factor)]
        return mc.sweep(KEY, SCENES, P7, LENGTH, TRIALS, noise=NOISE, solver=solvers, **options)

    table = sweep(1, checkpoint=tmp_path / "run.npz")
    assert table["solver"].tolist() == ["ls", "Learned", "Estimator"]
    np.testing.assert_allclose(table["nmse"], table["nmse"][0], 1e-9)
    # Models that are made again resume, and other weights do not.
    assert np.array_equal(sweep(1, checkpoint=tmp_path / "run.npz")["nmse"], table["nmse"])
    with pytest.raises(ValueError, match="settings differ"):
        sweep(2, checkpoint=tmp_path / "run.npz")
    for study in sweep(2).studies[1:]:
        assert decibels(study.mean, 2 * table.studies[0].mean) < 1e-9


@libraries
def test_a_detection_runs_them(library):
    options = {"noise": NOISE, "solver": ["ls", *solvers_of(library)], "false_alarm": 0.1}
    table = mc.detection(KEY, SCENES, P7, LENGTH, TRIALS, levels=0.3, **options).table
    assert 0.2 < table["detection"][0] < 0.9
    np.testing.assert_allclose(table["detection"][1:3], table["detection"][0], atol=1 / TRIALS)


def test_mcjax_imports_neither():
    code = "import sys; from mcjax import *; assert not {'equinox', 'flax'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_model_s_option_is_not_given_the_sampler():
    with pytest.raises(ValueError, match="parameter key would get the sampler"):
        mc.simulate(KEY, NOISE, P7, LENGTH, 4, solver=lambda y, key=None: (FREQS, FREQS))
