"""The Gaussian maximum-likelihood solver.

With smoothing, the prior pulls every peak down, so one last step gives strong bins their power
back. With v a column of A scaled by the root of its density p, g = vᴴR⁻¹v is that alias's Wiener
gain, and m = vᴴR⁻¹R̂R⁻¹v is its measured power over p. Expectation-maximisation would multiply p by
1 + m − g. The step multiplies it by 1 + g (m − g), so a weak alias, whose g is near zero, keeps its
smoothed value.
"""

from dataclasses import field
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._estimate.solvers.base import (
    Covariance,
    Iterative,
    Readout,
    Solution,
    Solver,
    dense_memory,
)
from mcjax._estimate.solvers.gaussian import (
    GaussianLikelihood,
    Shares,
    fisher_of,
    rounding,
    scoring_step,
)
from mcjax._estimate.solvers.linear import FullRate
from mcjax._estimate.solvers.newton import Curvature, Model, minimize
from mcjax._estimate.solvers.posterior import Posterior, log_levels
from mcjax._sampler import Geometry
from mcjax._support import linalg
from mcjax._support.batching import map_batch
from mcjax._support.checks import check_int, is_traced, positive
from mcjax._support.messages import brief
from mcjax._support.numerics import einsum, squared
from mcjax._support.pytree import static

_FINER = 5  # the posterior's standard errors are far wider than its diagonal says
# The share of the densities that may fall to zero. With more, the likelihood has many peaks, which
# matters less when a prior then lifts them.
_GUESS_ZEROS = {"plain": 0.1, "smoothed": 0.35}
_GUESS_MISFIT = 2.5  # the most χ² by which the data may depart from a guess, over its mean
# The objective is convex where the whitened data's eigenvalues exceed 1/2. At the truth the least
# is about (1 - √(channels / snapshots))², so with fewer snapshots a guess may find another peak.
_GUESS_SNAPSHOTS = 12  # for each channel


class _Fit(NamedTuple):
    """One bin, fitted without the prior."""

    likelihood: GaussianLikelihood
    full_density: Float[Array, "#columns"]  # that of a share of one
    shares: Shares
    converged: Bool[Array, ""]
    misfit: Float[Array, ""] | None  # found only if there is a prior to weigh it against
    near: Shares  # where the smoothed fit should start
    from_guess: Bool[Array, ""]


class ML(Iterative):
    """The maximum-likelihood solver: minimise log det R + tr(R⁻¹R̂) over non-negative densities.

    Choose it when the spectrum spans more than about 15 dB: it all but removes the leakage of
    strong segments into weak ones, and on long records attains `cramer_rao`. It needs exact
    alignment, so keep the `Ideal` delay. The name "ml" stands for `ML()`, and "smoothed" for
    `ML(smoothing=1)`, which is the default of `welch`.

    With `smoothing` above zero the estimate maximises a posterior instead. The prior is Laplace on
    the step in log density between neighbouring segments. It keeps sharp edges, and stops poorly
    seen segments from falling to zero. In `welch` it joins all the bins, each to its neighbours as
    well. A last step takes the prior's pull out of strong bins, so that they keep their power.
    With every channel there are no aliases to separate, and `welch` leaves the prior out.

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
    is_likelihood: ClassVar[bool] = True
    designed_as: ClassVar[str] = "ml"  # with smoothing too, which has no bound of its own
    suits_tilting: ClassVar[bool] = True
    smoothing: Float[Array, ""] | None
    steps: int = static()
    # A study's guess at the densities in its one bin, or NaN
    _start: Float[Array, "columns"] | None = field(default=None, repr=False)

    def __init__(self, *, smoothing: ArrayLike = 0.0, steps: int = 300) -> None:
        weight = positive("smoothing", smoothing, or_zero=True)
        self._set(smoothing=weight if is_traced(weight) or weight > 0 else None)
        self._set(steps=check_int("steps", steps))

    @property
    def prior_weight(self) -> Float[Array, ""] | None:
        # A subclass with its own `solve` must be given each bin, like any other solver.
        return self.smoothing if type(self).solve is ML.solve else None

    def with_guess(self, densities: Float[ArrayLike, "columns"]) -> Solver | None:
        return self._replace(_start=densities) if type(self) is ML else None

    def _with_every_sample(self, geometry: Geometry) -> Solver:
        if self.prior_weight is None:
            return self
        return FullRate() if geometry.on_grid else self._replace(smoothing=None)

    def table_name(self) -> str:
        return "ml" if self.smoothing is None else f"ML(smoothing={brief(self.smoothing)})"

    def _solve_one(self, covariance: Covariance, geometry: Geometry, count: ArrayLike) -> Solution:
        columns, converged = self._solve_together(covariance[None], geometry, count)
        return columns[0], converged

    def _solve_together(self, bins: Covariance, geometry: Geometry, count: ArrayLike) -> Solution:
        """Solve one record's `bins`, in ascending frequency. With smoothing, do so jointly."""
        span = len(bins)
        each = partial(map_batch, memory=dense_memory(geometry.period, geometry.sensors))
        # Only studies solve in float32, and only they repay the time that it takes to compile.
        is_hurried = span > 1 and bins.dtype == jnp.complex64
        first = _common_start(bins, geometry) if is_hurried else None
        alone = partial(self._fit_alone, geometry, count, first)
        fits = each(alone, (span,), bins, jnp.arange(span))
        shares, converged = fits.shares, fits.converged.all()
        if self.smoothing is not None:
            weight = jnp.asarray(self.smoothing, shares.dtype)
            snapshots = 1 / fits.misfit.astype(shares.dtype)
            posterior = Posterior(fits.likelihood, log_levels(fits.full_density), snapshots, weight)
            start = jnp.log(fits.near + rounding(bins) / geometry.period)
            enough = jnp.where(fits.from_guess.any(), _FINER**2, jnp.inf)
            logs, converged = minimize(posterior, start, -jnp.inf, self.steps, 1.0, enough)
            shares = each(GaussianLikelihood.debiased, (span,), fits.likelihood, jnp.exp(logs))
        return shares * fits.full_density, converged & ~jnp.isnan(fits.full_density).any()

    def _fit_alone(
        self,
        geometry: Geometry,
        count: ArrayLike,
        first: Shares | None,
        covariance: Covariance,
        index: Array,
    ) -> _Fit:
        """The peak of one bin's likelihood, with no prior."""
        geometry = geometry.at_bin(index)
        likelihood, power = GaussianLikelihood.normalized(covariance, geometry)
        full_density = geometry.full_density(power)
        guess = None if self._start is None else self._start / full_density
        zeros = _GUESS_ZEROS["plain" if self.smoothing is None else "smoothed"]
        start, near, taken = _starts(likelihood, geometry.period, guess, count, zeros, first)
        # A solve from a guess is one trial of many, and need not go on to rounding.
        snapshots = jnp.where(taken, jnp.asarray(count, float), jnp.inf)
        shares, converged = _maximum(likelihood, start, geometry, self.steps, snapshots)
        misfit = None if self.smoothing is None else likelihood.misfit(shares, count)
        return _Fit(likelihood, full_density, shares, converged, misfit, near, taken)

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> Readout:
        geometry = pattern.as_geometry()
        zeros = jnp.zeros((geometry.channels,) * 2, jnp.result_type(psd, 1j))
        full_density = geometry.full_density(jnp.ones((), psd.dtype))
        white = GaussianLikelihood.of(zeros, geometry).whiten(psd / full_density)
        norms = squared(white.vectors).sum(0)
        unit = white.vectors / jnp.sqrt(norms)[None]
        fisher = fisher_of(unit)
        if geometry.is_split:
            outer = jnp.outer(norms, norms)
            fisher += geometry.edge_penalty(fisher * outer) / outer
        weights = linalg.inverse(fisher) * (full_density / norms)[:, None]
        probes = einsum("ba,bk->ak", white.matrix.conj(), unit)
        return Readout(probes, jnp.where(geometry.is_identifiable, weights, jnp.nan))


def _common_start(bins: Covariance, geometry: Geometry) -> Shares:
    """Shares that suit the mean of a record's bins. From there each needs half as many updates."""

    def likelihood(covariance: Covariance, index: Array) -> GaussianLikelihood:
        return GaussianLikelihood.normalized(covariance, geometry.at_bin(index))[0]

    each = jax.vmap(likelihood)(bins, jnp.arange(len(bins)))
    return jax.tree.map(partial(jnp.mean, axis=0), each).warm_up(geometry.period)


def _starts(
    likelihood: GaussianLikelihood,
    period: int,
    shares: Shares | None,
    count: ArrayLike,
    zeros: float,
    first: Shares | None,
) -> tuple[Shares, Shares, Array]:
    """Where to start the plain fit and the smoothed one, and whether guessed `shares` were taken.

    They are if the data depart from them by little more than chance. NaN stands for no guess.
    """
    if shares is None:
        cold = likelihood.warm_up(period, first=first)
        return cold, cold, jnp.array(False)

    def improved() -> tuple[Shares, Array]:
        step, departure = scoring_step(likelihood.expand(shares))
        fits = departure * count < _GUESS_MISFIT * len(shares)
        return jnp.maximum(shares + step, 0), fits & ((shares + step < 0).mean() < zeros)

    is_long = jnp.asarray(count) >= _GUESS_SNAPSHOTS * likelihood.data.shape[-1]
    given = ~jnp.isnan(shares).any() & is_long
    warm, taken = jax.lax.cond(given, improved, lambda: (shares, jnp.array(False)))
    cold = likelihood.warm_up(period, needed=~taken)
    # The prior holds the smoothed fit between the guess, which is smooth, and the plain fit.
    return jnp.where(taken, warm, cold), jnp.where(taken, (shares + warm) / 2, cold), taken


def _maximum(
    likelihood: GaussianLikelihood, start: Shares, geometry: Geometry, steps: int, snapshots: Array
) -> Solution:
    """The non-negative shares of greatest likelihood, and whether the search converged."""
    objective = Partial(GaussianLikelihood.expand, likelihood)
    if geometry.is_split:
        penalty = geometry.edge_penalty(jnp.diag(likelihood.expand(start).scale))
        objective = Partial(_with_penalty, likelihood, penalty)
    return minimize(objective, start, 0.0, steps, 0.1, snapshots)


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
