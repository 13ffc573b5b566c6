"""Least squares with no negative density."""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from mcjax._sampler import Geometry
from mcjax._solvers.base import Covariance, Iterative, Readout, Solution, probed
from mcjax._solvers.linear import LeastSquares
from mcjax._solvers.newton import Model, minimize
from mcjax._support.checks import check_int
from mcjax._support.numerics import einsum, squared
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

    def _shares(self, covariance: Covariance, geometry: Geometry) -> Solution:
        vectors = geometry.steering(covariance.dtype) / geometry.channels**0.5
        overlap = squared(einsum("ak,al->kl", vectors.conj(), vectors))
        overlap += geometry.edge_penalty(overlap)
        beams = probed(covariance, vectors).real / geometry.channels
        flat = jnp.full_like(beams, 1 / geometry.period)
        return minimize(Partial(_squares, overlap, beams), flat, 0.0, self.steps)

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> Readout:
        return LeastSquares().linearize(psd, pattern)


def _squares(
    overlap: Float[Array, "period period"], beams: Float[Array, "period"], shares: Array
) -> Model:
    gradient = einsum("kl,l->k", overlap, shares) - beams
    value = (shares * (gradient - beams)).sum() / 2
    noise = 8 * jnp.finfo(beams.dtype).eps * beams.max()
    tolerance, curvature = jnp.full_like(shares, noise), Partial(_constant, overlap)
    return Model(value, gradient, curvature, jnp.diagonal(overlap), noise, tolerance)


def _constant(matrix: Array, exact: ArrayLike) -> Array:
    return matrix
