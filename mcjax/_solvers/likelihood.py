"""The Gaussian maximum-likelihood solver."""

from typing import Any, ClassVar, TypeGuard

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from mcjax._sampler import Geometry, as_geometry
from mcjax._solvers.base import Covariance, Iterative, Readout, Solution, Solver, dense_memory
from mcjax._solvers.gaussian import GaussianLikelihood, Shares, fisher_of, rounding
from mcjax._solvers.newton import Curvature, Model, minimize
from mcjax._solvers.posterior import Posterior, log_levels
from mcjax._support.checks import check_int, is_traced, positive
from mcjax._support.numerics import einsum, map_batch, squared
from mcjax._support.pytree import static


class ML(Iterative):
    """The maximum-likelihood solver: minimise log det R + tr(R⁻¹R̂) over non-negative densities.

    Choose it when the spectrum spans more than about 15 dB: it all but removes the leakage of
    strong segments into weak ones, and on long records attains `cramer_rao`. It needs exact
    alignment, so keep the `Ideal` delay. The name "ml" stands for `ML()`.

    With `smoothing` above zero the estimate maximises a posterior instead. The prior is Laplace on
    the step in log density between neighbouring segments. It keeps sharp edges, and stops poorly
    seen segments from falling to zero. In `welch` it joins all the bins, each to its neighbours as
    well. A last step takes the prior's pull out of strong bins, so that they keep their power.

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
        self._set(steps=check_int("steps", steps))

    def _shares(self, covariance: Covariance, geometry: Geometry) -> Solution:
        likelihood = GaussianLikelihood.of(covariance, geometry)
        return _maximum(likelihood, likelihood.warm_up(geometry.period), geometry, self.steps)

    def _solve_one(self, covariance: Covariance, geometry: Geometry, count: ArrayLike) -> Solution:
        if self.smoothing is None:
            return super()._solve_one(covariance, geometry, count)
        columns, converged = self._solve_together(covariance[None], geometry, count)
        return columns[0], converged

    def _solve_together(self, bins: Covariance, geometry: Geometry, count: ArrayLike) -> Solution:
        """The joint MAP estimate for all of one record's `bins`, given in ascending frequency."""

        def fit_alone(covariance: Covariance, index: Array) -> tuple[Any, ...]:
            own = geometry.at_bin(index)
            likelihood, power = GaussianLikelihood.normalized(covariance, own)
            start = likelihood.warm_up(geometry.period)
            misfit = likelihood.misfit(_maximum(likelihood, start, own, self.steps)[0], count)
            logs = jnp.log(start + rounding(covariance) / geometry.period)
            return likelihood, logs, 1 / misfit, power

        span, memory = len(bins), dense_memory(geometry.period)
        fits = map_batch(fit_alone, (span,), bins, jnp.arange(span), memory=memory)
        likelihoods, start, snapshots, powers = fits
        snapshots, weight = snapshots.astype(start.dtype), jnp.asarray(self.smoothing, start.dtype)
        posterior = Posterior(likelihoods, log_levels(powers), snapshots, weight)
        logs, converged = minimize(posterior, start, -jnp.inf, self.steps, within=1.0)
        each = likelihoods, jnp.exp(logs)
        shares = map_batch(GaussianLikelihood.debiased, (span,), *each, memory=memory)
        return shares * geometry.period * powers[:, None], converged & ~jnp.isnan(powers).any()

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> Readout:
        geometry = as_geometry(pattern)
        zeros = jnp.zeros((geometry.channels,) * 2, jnp.result_type(psd, 1j))
        white = GaussianLikelihood.of(zeros, geometry).whiten(psd / geometry.period)
        norms = squared(white.vectors).sum(0)
        unit = white.vectors / jnp.sqrt(norms)[None]
        fisher = fisher_of(unit)
        if geometry.is_split:
            outer = jnp.outer(norms, norms)
            fisher += geometry.edge_penalty(fisher * outer) / outer
        weights = geometry.period * jnp.linalg.inv(fisher) / norms[:, None]
        probes = einsum("ba,bk->ak", white.matrix.conj(), unit)
        return Readout(probes, jnp.where(geometry.is_identifiable, weights, jnp.nan))


def is_smoothed(solver: Solver) -> TypeGuard[ML]:
    """Whether the solver is `ML` with a prior, which couples all of a record's bins.

    A subclass with its own `solve` is not: it must be given each bin, like any other solver.
    """
    inherits = type(solver).solve is ML.solve
    return inherits and isinstance(solver, ML) and solver.smoothing is not None


def _maximum(
    likelihood: GaussianLikelihood, start: Shares, geometry: Geometry, steps: int
) -> Solution:
    """The non-negative shares of greatest likelihood, and whether the search converged."""
    objective = Partial(GaussianLikelihood.expand, likelihood)
    if geometry.is_split:
        penalty = geometry.edge_penalty(jnp.diag(likelihood.expand(start).scale))
        objective = Partial(_with_penalty, likelihood, penalty)
    return minimize(objective, start, 0.0, steps, within=0.1)


def _with_penalty(likelihood: GaussianLikelihood, penalty: Array, shares: Shares) -> Model:
    """`likelihood.expand`, plus the penalty that ties a split bin's two edge densities."""
    model = likelihood.expand(shares)
    slack = 4 * jnp.finfo(shares.dtype).eps * einsum("kl,l->k", abs(penalty), shares)
    return model._replace(
        value=model.value + penalty[0, 0] * (shares[0] - shares[-1]) ** 2 / 2,
        gradient=model.gradient + einsum("kl,l->k", penalty, shares),
        curvature=Partial(_penalized_curvature, model.curvature, penalty),
        scale=model.scale + jnp.diagonal(penalty),
        tolerance=model.tolerance + slack,
    )


def _penalized_curvature(curvature: Curvature, penalty: Array, exact: ArrayLike) -> Array:
    return curvature(exact) + penalty
