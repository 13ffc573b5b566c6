"""Least squares with no negative density."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from mcjax._estimate.solvers.base import (
    Covariance,
    Iterative,
    Solution,
    at_unit_power,
    normal_matrix,
    quadratic_forms,
)
from mcjax._estimate.solvers.linear import LeastSquares
from mcjax._estimate.solvers.newton import Model, minimize
from mcjax._sampler import Geometry
from mcjax._support.checks import check_int
from mcjax._support.numerics import einsum
from mcjax._support.pytree import static


class NNLS(Iterative):
    """The solver for the non-negative densities that best fit the covariance, in Frobenius norm.

    Choose it for a spectrum that is mostly empty; `ML` is slower, but sees a weak floor better.
    It equals `scipy.optimize.nnls` on the real and imaginary parts of the whole covariance. The
    name "nnls" stands for `NNLS()`.

    Args:
        steps: The most Newton steps to take.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> psd = mc.correlogram(y, pattern, solver=mc.NNLS()).psd
        >>> print(psd.argmax(), psd.min() >= 0)
        4 True
    """

    steps: int = static()

    def __init__(self, *, steps: int = 200) -> None:
        self._set(steps=check_int("steps", steps))

    def _solve_one(self, covariance: Covariance, geometry: Geometry, count: ArrayLike) -> Solution:
        covariance, geometry, power = at_unit_power(covariance, geometry)
        vectors = geometry.unit_steering(covariance.dtype) / geometry.channels**0.5
        normal = normal_matrix(vectors, geometry.sensors)
        normal += geometry.edge_penalty(normal)
        probed_power = quadratic_forms(covariance, vectors).real / geometry.channels
        flat = jnp.full_like(probed_power, 1 / geometry.period)
        objective = Partial(_squared_residual, normal, probed_power)
        shares, converged = minimize(objective, flat, 0.0, self.steps)
        return shares * geometry.full_density(power), converged & ~jnp.isnan(power)

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> tuple[Array, Array]:
        return LeastSquares().linearize(psd, pattern)


def _squared_residual(
    normal: Float[Array, "period period"], probed_power: Float[Array, "period"], shares: Array
) -> Model:
    """Half the squared Frobenius residual, up to a constant, from its normal equations."""
    gradient = einsum("kl,l->k", normal, shares) - probed_power
    value = (shares * (gradient - probed_power)).sum() / 2
    noise = 8 * jnp.finfo(probed_power.dtype).eps * probed_power.max()
    tolerance = jnp.full_like(shares, noise)
    curvature = Partial(_constant, normal)
    least_damping = jnp.zeros_like(value)
    return Model(value, gradient, curvature, jnp.diagonal(normal), noise, tolerance, least_damping)


def _constant(matrix: Array, exact: ArrayLike) -> Array:
    return matrix
