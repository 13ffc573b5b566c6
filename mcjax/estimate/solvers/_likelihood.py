"""The Gaussian maximum-likelihood solver."""

from typing import ClassVar, TypeGuard

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from mcjax._checks import is_traced, positive, whole
from mcjax._numerics import einsum, map_batch, squared
from mcjax._pytree import static
from mcjax._timing import Geometry, at_bin, is_split, tied
from mcjax.estimate.solvers._gaussian import Problem, Shares, fisher_of, rounding
from mcjax.estimate.solvers._newton import Curvature, Model, minimize
from mcjax.estimate.solvers._posterior import Posterior, log_levels
from mcjax.estimate.solvers.base import (
    Covariance,
    Iterative,
    Readout,
    Solution,
    Solver,
    at_unit_power,
    dense_memory,
)


class ML(Iterative):
    """The maximum-likelihood solver: minimise log det R + tr(R⁻¹R̂) over non-negative densities.

    Choose it when the spectrum spans more than about 15 dB: it all but removes the leakage of
    strong segments into weak ones, and on long records attains `cramer_rao`. It needs exact
    alignment, so keep the `Ideal` delay. The name "ml" stands for `ML()`.

    With `smoothing` above zero the estimate maximises a posterior instead. The prior is Laplace on
    the step in log density between neighbouring segments. It keeps sharp edges, and stops poorly
    seen segments from falling to zero. In `welch` it joins all the bins, each to its neighbours as
    well.

    Args:
        smoothing: The prior's weight: its mean step is 1 / `smoothing` nepers. 1 suits recordings.
        steps: The most Newton steps to take.

    Examples:
        It finds a floor of 1 beside a band 20 dB up:

        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> x = (mc.White() + mc.Bands([(0.1, 0.2)], 100)).draw(jax.random.key(0), 7000)
        >>> psd = mc.correlogram(mc.sample(x, pattern), pattern, solver=mc.ML()).psd
        >>> print(f"{np.median(psd):.0f}")
        1
    """

    sees_floor: ClassVar[bool] = True
    smoothing: Float[Array, ""] | None
    steps: int = static()

    def __init__(self, *, smoothing: ArrayLike = 0.0, steps: int = 300) -> None:
        weight = positive("smoothing", smoothing, or_zero=True)
        self._set(smoothing=weight if is_traced(weight) or weight > 0 else None)
        self._set(steps=whole("steps", steps))

    def _shares(self, covariance: Covariance, pattern: Geometry) -> Solution:
        problem = Problem.of(covariance, pattern)
        return _maximum(problem, problem.warm_up(pattern.period), pattern, self.steps)

    def _solve_one(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        if self.smoothing is None:
            return super()._solve_one(covariance, pattern, count)
        columns, converged = self._solve_together(covariance[None], pattern, count)
        return columns[0], converged

    def _solve_together(self, bins: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        """The peak of the posterior, for one record's `bins` in ascending frequency."""

        def alone(covariance: Covariance, index: Array) -> tuple[Problem, Array, Array, Array]:
            covariance, geometry, power = at_unit_power(covariance, at_bin(pattern, index))
            problem = Problem.of(covariance, geometry)
            start = problem.warm_up(pattern.period)
            misfit = problem.misfit(_maximum(problem, start, geometry, self.steps)[0], count)
            return problem, jnp.log(start + rounding(covariance) / pattern.period), misfit, power

        span, memory = len(bins), dense_memory(pattern)
        problems, start, misfits, powers = map_batch(
            alone, (span,), bins, jnp.arange(span), memory=memory
        )
        worth, weight = (jnp.asarray(value, start.dtype) for value in (1 / misfits, self.smoothing))
        posterior = Posterior(problems, log_levels(powers), worth, weight)
        logs, converged = minimize(posterior, start, -jnp.inf, self.steps, within=1.0)
        columns = jnp.exp(logs) * pattern.period * powers[:, None]
        return columns, converged & ~jnp.isnan(powers).any()

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> Readout:
        nothing = jnp.zeros((pattern.channels,) * 2, jnp.result_type(psd, 1j))
        white = Problem.of(nothing, pattern).whiten(psd / pattern.period)
        norms = squared(white.vectors).sum(0)
        unit = white.vectors / jnp.sqrt(norms)[None]
        fisher = fisher_of(unit)
        if is_split(pattern):
            outer = jnp.outer(norms, norms)
            fisher += tied(fisher * outer, pattern) / outer
        inverse = jnp.linalg.inv(fisher)
        return Readout(
            einsum("ba,bk->ak", white.matrix.conj(), unit),
            jnp.where(pattern.is_identifiable, pattern.period * inverse / norms[:, None], jnp.nan),
        )


def is_smoothed(solver: Solver) -> TypeGuard[ML]:
    return isinstance(solver, ML) and solver.smoothing is not None


def _maximum(problem: Problem, start: Shares, pattern: Geometry, steps: int) -> Solution:
    objective = Partial(Problem.expand, problem)
    if is_split(pattern):
        objective = Partial(_tied, problem, tied(jnp.diag(problem.expand(start).scale), pattern))
    return minimize(objective, start, 0.0, steps, within=0.1)


def _tied(problem: Problem, spring: Array, shares: Shares) -> Model:
    model = problem.expand(shares)
    slack = 4 * jnp.finfo(shares.dtype).eps * einsum("kl,l->k", abs(spring), shares)
    return Model(
        model.value + spring[0, 0] * (shares[0] - shares[-1]) ** 2 / 2,
        model.gradient + einsum("kl,l->k", spring, shares),
        Partial(_stiffened, model.curvature, spring),
        model.scale + jnp.diagonal(spring),
        model.value_noise,
        model.tolerance + slack,
        model.blur,
    )


def _stiffened(curvature: Curvature, spring: Array, exact: ArrayLike) -> Array:
    return curvature(exact) + spring
