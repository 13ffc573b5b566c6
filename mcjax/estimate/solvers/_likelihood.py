"""The Gaussian maximum-likelihood solver."""

from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mcjax._checks import is_traced, positive, whole
from mcjax._numerics import einsum, squared
from mcjax._pytree import static
from mcjax._timing import Geometry, is_split, tied
from mcjax.estimate.solvers._gaussian import Problem, Shares, rounding
from mcjax.estimate.solvers._newton import Model, minimize
from mcjax.estimate.solvers.base import Covariance, Iterative, Readout, Solution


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

    def _shares(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        problem = Problem.of(covariance, pattern)
        start, spring = problem.warm_up(pattern.period), None
        if is_split(pattern):
            spring = tied(problem.expand(start)[0].curvature, pattern)
        shares, converged = minimize(partial(_likelihood, problem, spring), start, 0.0, self.steps)
        if self.smoothing is None:
            return shares, converged

        weight = jnp.asarray(self.smoothing * problem.misfit(shares, count), start.dtype)
        start = jnp.log(start + rounding(problem.data) / pattern.period)
        logs, converged = minimize(
            partial(_posterior, problem, weight), start, -jnp.inf, self.steps
        )
        return jnp.exp(logs), converged

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> Readout:
        # The prior is left out: it trades variance for a bias that error bars should cover.
        nothing = jnp.zeros((pattern.channels,) * 2, jnp.result_type(psd, 1j))
        white = Problem.of(nothing, pattern).whiten(psd / pattern.period)
        norms = squared(white.vectors).sum(0)
        unit = white.vectors / jnp.sqrt(norms)[None]
        fisher = squared(einsum("ak,al->kl", unit.conj(), unit))
        if is_split(pattern):
            outer = jnp.outer(norms, norms)
            fisher += tied(fisher * outer, pattern) / outer
        inverse = jnp.linalg.inv(fisher)
        return Readout(
            einsum("ba,bk->ak", white.matrix.conj(), unit),
            jnp.where(pattern.is_identifiable, pattern.period * inverse / norms[:, None], jnp.nan),
        )


def _switch(model: Model, hessian: Array, slope: Shares) -> Model:
    """Fisher scoring is the safer far from the minimum, and Newton's method the faster near it."""
    near = (slope**2 < 0.01 * model.scale).all()
    return model._replace(curvature=jnp.where(near, hessian, model.curvature))


def _likelihood(problem: Problem, spring: Array | None, shares: Shares) -> Model:
    model, hessian = problem.expand(shares)
    if spring is not None:
        pull, hessian = einsum("kl,l->k", spring, shares), hessian + spring
        slack = 4 * jnp.finfo(shares.dtype).eps * einsum("kl,l->k", abs(spring), shares)
        model = Model(
            model.value + spring[0, 0] * (shares[0] - shares[-1]) ** 2 / 2,
            model.gradient + pull,
            model.curvature + spring,
            model.scale + jnp.diagonal(spring),
            model.value_noise,
            model.tolerance + slack,
        )
    slope = jnp.where(shares > 0, model.gradient, jnp.minimum(model.gradient, 0))
    return _switch(model, hessian, slope)


def _posterior(problem: Problem, weight: Array, logs: Shares) -> Model:
    model, hessian = problem.posterior(weight, logs)
    return _switch(model, hessian, model.gradient)
