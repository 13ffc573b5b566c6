"""The Gaussian maximum-likelihood solver."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._checks import is_traced, positive, whole
from mcjax._numerics import einsum, squared
from mcjax._pytree import static
from mcjax.estimate.solvers._newton import Model, minimize
from mcjax.estimate.solvers.base import Covariance, Iterative, Readout, Solution, probed
from mcjax.pattern import Pattern, steering

Shares = Float[Array, "period"]
Steering = Complex[Array, "channels period"]

_WARM_UP = 20  # multiplicative updates, which cross decades faster than Newton's method
_ROUNDING = 0.3  # nepers (1.3 dB) below which the prior's corner is rounded off


class ML(Iterative):
    """Minimise log det R + tr(R⁻¹R̂) over non-negative densities.

    Choose it when the spectrum spans more than about 15 dB: it all but removes the leakage of
    strong segments into weak ones, and on long records attains `cramer_rao`.

    With `smoothing` above zero the estimate maximises a posterior instead. The prior is Laplace on
    the step in log density between neighbouring segments, with a mean step of 1/smoothing nepers.
    It keeps sharp edges, and stops poorly seen segments from falling to zero. 1 suits recordings.
    `steps` limits the Newton steps.
    """

    sees_floor: ClassVar[bool] = True
    smoothing: Float[Array, ""] | None
    steps: int = static()

    def __init__(self, *, smoothing: ArrayLike = 0.0, steps: int = 300) -> None:
        weight = positive("smoothing", smoothing, or_zero=True)
        self._set(smoothing=weight if is_traced(weight) or weight > 0 else None)
        self._set(steps=whole("steps", steps))

    def _shares(self, covariance: Covariance, pattern: Pattern, count: ArrayLike) -> Solution:
        vectors = steering(pattern, covariance.dtype)
        # The same faint white noise in data and model keeps both invertible, and cancels out.
        data = covariance + _loading(vectors) * jnp.eye(pattern.channels, dtype=vectors.dtype)

        def multiply(_: int, shares: Shares) -> Shares:
            white = _whiten(shares, vectors)
            beams = probed(white.apply(jax.lax.stop_gradient(data)), white.vectors).real
            return shares * jnp.maximum(beams / squared(white.vectors).sum(0), 1e-3)

        flat = jnp.full(pattern.period, 1 / pattern.period, covariance.real.dtype)
        start = jax.lax.fori_loop(0, _WARM_UP, multiply, flat)
        shares, converged = minimize(partial(_likelihood, data, vectors), start, 0.0, self.steps)
        if self.smoothing is None:
            return shares, converged

        weight = jnp.asarray(self.smoothing * _misfit(data, vectors, shares, count), flat.dtype)
        start = jnp.log(start + _loading(vectors) / pattern.period)
        logs, converged = minimize(
            partial(_posterior, data, vectors, weight), start, -jnp.inf, self.steps
        )
        return jnp.exp(logs), converged

    def linearize(self, psd: Float[Array, "period"], pattern: Pattern) -> Readout:
        # The prior is left out: it trades variance for a bias that error bars should cover.
        vectors = steering(pattern, jnp.result_type(psd, 1j))
        white = _whiten(psd / pattern.period, vectors)
        norms = squared(white.vectors).sum(0)
        unit = white.vectors / jnp.sqrt(norms)[None]
        fisher = squared(einsum("ak,al->kl", unit.conj(), unit))
        weights = pattern.period * jnp.linalg.inv(fisher) / norms[:, None]
        return Readout(
            einsum("ba,bk->ak", white.matrix.conj(), unit),
            jnp.where(pattern.is_identifiable, weights, jnp.nan),
        )


class _Whitened(NamedTuple):
    """Coordinates in which the model's covariance is the identity."""

    matrix: Complex[Array, "channels channels"]
    vectors: Steering

    def apply(self, covariance: Covariance) -> Covariance:
        return einsum("ab,bc,dc->ad", self.matrix, covariance, self.matrix.conj())


def _loading(vectors: Steering) -> float:
    return 2 * len(vectors) * float(jnp.finfo(vectors.dtype).eps)


def _whiten(shares: Shares, vectors: Steering) -> _Whitened:
    identity = jnp.eye(len(vectors), dtype=vectors.dtype)
    model = einsum("ak,bk->ab", vectors * shares[None], vectors.conj())
    model += _loading(vectors) * identity
    matrix = solve_triangular(jnp.linalg.cholesky(model), identity, lower=True)
    return _Whitened(matrix, einsum("ab,bk->ak", matrix, vectors))


def _expand(data: Covariance, vectors: Steering, shares: Shares) -> tuple[Model, Array]:
    """The likelihood with Fisher's matrix for its curvature, and the true Hessian."""
    white = _whiten(shares, vectors)
    seen = white.apply(data)
    expected = einsum("ak,al->kl", white.vectors.conj(), white.vectors)
    observed = einsum("ak,ab,bl->kl", white.vectors.conj(), seen, white.vectors)
    norms = jnp.diagonal(expected).real
    value = jnp.trace(seen).real - 2 * jnp.log(jnp.diagonal(white.matrix).real).sum()
    gradient = norms - jnp.diagonal(observed).real

    # Rounding perturbs the model by about eps, and its inverse magnifies that.
    eps = jnp.finfo(shares.dtype).eps
    value_noise = 4 * eps * (squared(white.matrix).sum() + abs(value))
    gradient_noise = eps * squared(einsum("ba,bk->ak", white.matrix.conj(), white.vectors)).sum(0)
    tolerance = 4 * gradient_noise + eps ** (2 / 3) * norms
    fisher = squared(expected)
    hessian = 2 * (expected * observed.conj()).real - fisher
    return Model(value, gradient, fisher, norms**2, value_noise, tolerance), hessian


def _switch(model: Model, hessian: Array, slope: Shares) -> Model:
    """Fisher scoring is the safer far from the minimum, and Newton's method the faster near it."""
    near = (slope**2 < 0.01 * model.scale).all()
    return model._replace(curvature=jnp.where(near, hessian, model.curvature))


def _likelihood(data: Covariance, vectors: Steering, shares: Shares) -> Model:
    model, hessian = _expand(data, vectors, shares)
    slope = jnp.where(shares > 0, model.gradient, jnp.minimum(model.gradient, 0))
    return _switch(model, hessian, slope)


def _misfit(data: Covariance, vectors: Steering, shares: Shares, count: ArrayLike) -> Array:
    """One over the number of snapshots that the data are worth, judged by Pearson's χ².

    Bursts and tones fit the model worse than sampling error explains. As in quasi-likelihood, they
    count for less, so the prior does not vanish on a long record that the model cannot fit.
    """
    channels, period = vectors.shape
    residual = _whiten(shares, vectors).apply(data) - jnp.eye(channels, dtype=data.dtype)
    return jnp.maximum(squared(residual).sum() / max(channels**2 - period, channels), 1 / count)


def _posterior(data: Covariance, vectors: Steering, weight: Array, logs: Shares) -> Model:
    """The likelihood and the prior, as a function of the log of each share."""
    shares = jnp.exp(logs)
    model, hessian = _expand(data, vectors, shares)
    slope, outer = shares * model.gradient, shares[:, None] * shares[None]

    jumps = logs - jnp.roll(logs, 1)
    size = jnp.hypot(jumps, _ROUNDING)
    pull = weight * jumps / size

    def prior_curvature(stiffness: Shares) -> Float[Array, "period period"]:
        rows = jnp.diag(stiffness) - jnp.roll(jnp.diag(stiffness), -1, axis=1)
        return weight * (rows - jnp.roll(rows, -1, axis=0))

    curvature = outer * model.curvature + prior_curvature(1 / size)  # a bound on the true one
    model = Model(
        model.value + weight * size.sum(),
        slope + pull - jnp.roll(pull, -1),
        curvature,
        jnp.diagonal(curvature),
        model.value_noise,
        shares * model.tolerance + jnp.finfo(logs.dtype).eps ** 0.5 * weight,
    )
    hessian = outer * hessian + jnp.diag(slope) + prior_curvature(_ROUNDING**2 / size**3)
    return _switch(model, hessian, model.gradient)
