"""The Gaussian likelihood of one covariance, and its derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._numerics import einsum, squared
from mcjax._timing import Geometry, own_noise
from mcjax.estimate.solvers._newton import Model
from mcjax.estimate.solvers.base import Covariance, probed

Shares = Float[Array, "period"]
Steering = Complex[Array, "channels period"]

_WARM_UP = 20  # multiplicative updates, which cross decades faster than Newton's method


class Whitened(NamedTuple):
    """Coordinates in which the model's covariance is the identity."""

    matrix: Complex[Array, "channels channels"]
    vectors: Steering

    def apply(self, covariance: Covariance) -> Covariance:
        return einsum("ab,bc,dc->ad", self.matrix, covariance, self.matrix.conj())


def rounding(covariance: Covariance) -> float:
    """White noise that covers the rounding in a covariance of unit power."""
    return 2 * covariance.shape[-1] * float(jnp.finfo(covariance.dtype).eps)


class Problem(NamedTuple):
    """Fit `data` by vectors diag(shares) vectorsᴴ + diag(noise)."""

    data: Covariance
    vectors: Steering
    noise: Float[Array, "channels"]

    @classmethod
    def of(cls, covariance: Covariance, pattern: Geometry) -> "Problem":
        """From a covariance of about unit power, which lacks the channels' own noise."""
        # The same faint white noise in data and model keeps both invertible, and cancels out.
        noise = own_noise(pattern, covariance.dtype) + rounding(covariance)
        return cls(covariance + jnp.diag(noise), pattern.steering(covariance.dtype), noise)

    def loaded(self, power: ArrayLike) -> "Problem":
        """With more white noise in both data and model."""
        identity = jnp.eye(len(self.data), dtype=self.data.dtype)
        return self._replace(data=self.data + power * identity, noise=self.noise + power)

    def whiten(self, shares: Shares) -> Whitened:
        vectors = self.vectors
        model = einsum("ak,bk->ab", vectors * shares[None], vectors.conj()) + jnp.diag(self.noise)
        identity = jnp.eye(len(vectors), dtype=vectors.dtype)
        matrix = solve_triangular(jnp.linalg.cholesky(model), identity, lower=True)
        return Whitened(matrix, einsum("ab,bk->ak", matrix, vectors))

    def warm_up(self, period: int, steps: int = _WARM_UP) -> Shares:
        """Positive shares near the best, without derivatives."""
        problem = jax.lax.stop_gradient(self)

        def multiply(_: int, shares: Shares) -> Shares:
            white = problem.whiten(shares)
            beams = probed(white.apply(problem.data), white.vectors).real
            return shares * jnp.maximum(beams / squared(white.vectors).sum(0), 1e-3)

        flat = jnp.full(self.vectors.shape[1], 1 / period, self.noise.dtype)
        return jax.lax.fori_loop(0, steps, multiply, flat)

    def expand(self, shares: Shares) -> tuple[Model, Array]:
        """The likelihood with Fisher's matrix for its curvature, and the true Hessian."""
        white = self.whiten(shares)
        seen = white.apply(self.data)
        expected = einsum("ak,al->kl", white.vectors.conj(), white.vectors)
        observed = einsum("ak,ab,bl->kl", white.vectors.conj(), seen, white.vectors)
        norms = jnp.diagonal(expected).real
        value = jnp.trace(seen).real - 2 * jnp.log(jnp.diagonal(white.matrix).real).sum()
        gradient = norms - jnp.diagonal(observed).real

        # Rounding perturbs the model by about eps, and its inverse magnifies that.
        eps = jnp.finfo(shares.dtype).eps
        value_noise = 4 * eps * (squared(white.matrix).sum() + abs(value))
        unwhitened = einsum("ba,bk->ak", white.matrix.conj(), white.vectors)
        tolerance = 4 * eps * squared(unwhitened).sum(0) + eps ** (2 / 3) * norms
        fisher = squared(expected)
        hessian = 2 * (expected * observed.conj()).real - fisher
        return Model(value, gradient, fisher, norms**2, value_noise, tolerance), hessian

    def pearson(self, shares: Shares) -> Float[Array, ""]:
        """Pearson's χ² for one snapshot: ‖R^(-1/2) R̂ R^(-1/2) - I‖²."""
        identity = jnp.eye(len(self.data), dtype=self.data.dtype)
        return squared(self.whiten(shares).apply(self.data) - identity).sum()

    def misfit(self, shares: Shares, count: ArrayLike) -> Array:
        """One over the number of snapshots that the data are worth, judged by Pearson's χ².

        Bursts and tones fit the model worse than sampling error explains. As in quasi-likelihood,
        they count for less, so the prior does not vanish on a long record that fits badly.
        """
        channels, period = self.vectors.shape
        return jnp.maximum(self.pearson(shares) / max(channels**2 - period, channels), 1 / count)

    def least_pearson(self, shares: Shares) -> Float[Array, ""]:
        """What is left of `pearson` after one linear step from `shares`, to any sign."""
        model, _ = self.expand(shares)
        units, ridge = model.scale**-0.5, float(jnp.finfo(shares.dtype).eps) ** 0.5
        system = units[:, None] * model.curvature * units[None] + jnp.diag(
            jnp.full_like(units, ridge)
        )
        fitted = solve_triangular(jnp.linalg.cholesky(system), units * model.gradient, lower=True)
        return jnp.maximum(self.pearson(shares) - (fitted**2).sum(), 0)

    def in_logs(self, logs: Shares) -> tuple[Model, Array]:
        """`expand`, as a function of the log of each share."""
        shares = jnp.exp(logs)
        model, hessian = self.expand(shares)
        slope, outer = shares * model.gradient, shares[:, None] * shares[None]
        model = model._replace(
            gradient=slope,
            curvature=outer * model.curvature,
            scale=shares**2 * model.scale,
            tolerance=shares * model.tolerance,
        )
        return model, outer * hessian + jnp.diag(slope)
