"""The error of densities that may not be negative.

`"ml"` and `"nnls"` also know that no density is negative. Their squared error is the mean of
(p − p̂)² under the Gaussian law of the unbounded estimate, cut off at p = 0, by twelve damped
sweeps of expectation propagation. For densities near zero, the share of the variance that is left
is held to at least half of its mean over them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from mcjax._support import linalg
from mcjax._support.numerics import einsum, or_one, root

Vector = Float[Array, "period"]

_SWEEPS = 12
_DAMPING = 0.6
_FAR = 4.0  # deviations from zero, beyond which a bound does nothing


def squared_errors(
    estimate: Vector, unbounded: Vector, covariance: Float[Array, "period period"], variance: Vector
) -> Vector:
    """The mean squared error of the non-negative `estimate`.

    `unbounded` is the estimate without the constraint, and `covariance` is its covariance. The
    result is at most `variance`, the diagonal of `covariance`.
    """
    size = or_one(root(variance))
    centre = unbounded / size
    correlation = covariance / (size[:, None] * size[None])

    def bounded() -> Vector:
        mean, left = _truncated(centre, correlation)
        kept = jnp.fmin(left + (mean - estimate / size) ** 2, 1)
        # An estimate at zero would otherwise report far less error than others near zero.
        return jnp.maximum(kept, (kept * near).sum() / (2 * jnp.maximum(near.sum(), 1)))

    near = (centre < _FAR) & (variance > 0)
    return variance * jax.lax.cond(near.any(), bounded, lambda: jnp.ones_like(centre))


def _truncated(centre: Vector, correlation: Array) -> tuple[Vector, Vector]:
    """The mean and variance of a Gaussian truncated at zero, by expectation propagation.

    Each bound is approximated by a Gaussian factor, held as its `precision` and its `shift`, which
    is the precision times the mean.
    """
    identity = jnp.eye(len(centre), dtype=centre.dtype)
    least = float(jnp.finfo(centre.dtype).eps) ** 0.5
    correlation += least * identity

    def moments(precision: Vector, shift: Vector) -> tuple[Vector, Vector]:
        rows = root(precision)[:, None] * correlation
        factor = linalg.cholesky(identity + rows * root(precision)[None])
        taken = linalg.solve_lower(factor, rows)
        covariance = correlation - einsum("ki,kj->ij", taken, taken)
        mean = centre + einsum("ij,j->i", covariance, shift - precision * centre)
        return mean, jnp.maximum(jnp.diagonal(covariance), least)

    def sweep(factors: Array, _: None) -> tuple[Array, tuple[Vector, Vector]]:
        mean, variance = moments(*factors)
        # The cavity distribution omits each density's own factor. Apply its true bound to that.
        cavity = variance / jnp.maximum(1 - factors[0] * variance, 1e-3)
        height = jnp.clip((mean / variance - factors[1]) * jnp.sqrt(cavity), -_FAR, 2 * _FAR)
        hazard = np.sqrt(2 / np.pi).item() * jnp.exp(-(height**2) / 2) / erfc(-height / 2**0.5)
        cut = hazard * (hazard + height)
        precision = cut / (1 - cut) / cavity
        shift = (hazard + cut * height) / (1 - cut) / jnp.sqrt(cavity)
        return factors + _DAMPING * (jnp.stack([precision, shift]) - factors), (mean, variance)

    start = jnp.zeros((2, len(centre)), centre.dtype)
    _, (means, variances) = jax.lax.scan(sweep, start, length=_SWEEPS)
    return means[-1], variances[-1]
