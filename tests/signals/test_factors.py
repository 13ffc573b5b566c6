"""The factors through which coloured signals are drawn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import sqrtm

import mcjax as mc
from mcjax._signals.factors import hermitian_root, triangular_factor

from helpers.sizes import P7, P13

KEY = jax.random.key(0)
STEERING = np.asarray(P13.steering())


def test_they_are_the_principal_root_and_choleskys_factor():
    wide = STEERING * np.logspace(0, 2, 13)
    covariance = wide @ wide.conj().T
    np.testing.assert_allclose(hermitian_root(wide), sqrtm(covariance), atol=1e-9)
    np.testing.assert_allclose(triangular_factor(wide), np.linalg.cholesky(covariance), atol=1e-9)


def test_rounding_cannot_move_the_root_where_segments_are_empty():
    generator, steering = (
        np.random.default_rng(0),
        np.asarray(mc.Pattern(8, [0, 4, 1, 3]).steering()),
    )
    wide = steering * (generator.random((400, 1, 8)) < 0.3)
    rounded = wide * (1 + 1e-15 * generator.normal(size=wide.shape))

    def moved(factor):
        return abs(jax.vmap(factor)(wide) - jax.vmap(factor)(rounded)).max()

    assert moved(hermitian_root) < 1e-12
    assert moved(triangular_factor) > 0.1  # so these cases do tell the two apart


@pytest.mark.parametrize("filled", [2, 13], ids=["singular", "regular"])
@pytest.mark.slow
def test_the_root_has_the_derivatives_of_finite_differences(filled):
    def root(step):
        levels = (1 + step * np.arange(13)) * (np.arange(13) < filled)
        turns = step * np.outer(np.arange(5), np.arange(13)) / 10
        return hermitian_root(STEERING * levels[None] * jnp.exp(1j * turns))

    low, middle, high = root(-1e-4), root(0.0), root(1e-4)
    np.testing.assert_allclose(jax.jacfwd(root)(0.0), (high - low) / 2e-4, atol=1e-4)
    if filled == 13:
        curvature = (high - 2 * middle + low) / 1e-8
        np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(root))(0.0), curvature, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["direct", "wishart"])
def test_at_one_key_the_gradient_in_a_bands_level_is_the_finite_difference(engine):
    @jax.jit
    def variance(level):
        signal = mc.Bands([(-0.4, 0.1), (0.2, 0.33)], jnp.stack([level, 2.0]))
        return mc.simulate(KEY, signal, P7, 65, 16, engine=engine).variance.sum()

    difference = (variance(5.001) - variance(4.999)) / 0.002
    np.testing.assert_allclose(jax.grad(variance)(5.0), difference, 1e-6)
