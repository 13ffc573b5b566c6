"""The error of a smoothed estimate: the width of its posterior, in log density.

See "Error bars" in docs/derivations.md.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from mcjax._diagnostics.sampling_error import SubBands
from mcjax._solvers.base import Covariance, dense_memory, quadratic_forms
from mcjax._solvers.bins import BinCovariances
from mcjax._solvers.gaussian import Shares, Whitened, fisher_of, rounding
from mcjax._solvers.posterior import log_levels, prior
from mcjax._solvers.tridiagonal import Field, following, preceding
from mcjax._support.numerics import einsum, map_batch, or_one, scaled, squared

_SIGNIFICANT = 3.0  # a bin is hidden unless the data alone show it by this many standard errors
_SAME_LEVEL = 2.0  # densities within this factor of each other count as one level


def posterior_error(
    bins: BinCovariances,
    columns: Field,
    bands: SubBands,
    dispersion: Float[Array, "span"],
    smoothing: Array,
) -> tuple[Field, Bool[Array, "span columns"]]:
    """The standard deviation of each log density in one record, and whether stronger ones hide it.

    Each bin's count of snapshots is divided by its overdispersion factor, `dispersion`.
    """
    span, period = len(columns), bins.geometry.period

    def one(
        covariance: Covariance, columns: Array, bands: SubBands, dispersion: Array, index: Array
    ) -> tuple[Array, ...]:
        likelihood, power = bins.likelihood(covariance, index)
        shares = (columns / or_one(power) + rounding(covariance)) / period
        white = likelihood.whiten(shares)
        bands = bands._replace(covariances=scaled(bands.covariances, 1 / or_one(power)))
        snapshots = bins.count / jnp.fmax(_variance_inflation(bands, white), dispersion)
        vectors = white.vectors * jnp.sqrt(shares)[None]
        fisher = fisher_of(vectors) * jnp.sqrt(snapshots[:, None] * snapshots[None])
        observed = quadratic_forms(white.apply(likelihood.data), vectors).real
        score = snapshots * (observed - squared(vectors).sum(0))
        return fisher, jnp.log(shares), power, _evidence(fisher, score, shares)

    each = bins.covariances, columns, bands, dispersion, jnp.arange(span)
    found = map_batch(one, (span,), *each, memory=dense_memory(bins.geometry.period))
    fisher, logs, powers, evidence = (jnp.roll(part, -bins.lowest, 0) for part in found)
    penalty = prior(logs + log_levels(powers)[:, None], smoothing.astype(logs.dtype)).bound
    # Neighbouring bins share their data, which matters as far as the prior pools them.
    pooled = 2 * penalty.next_bin / (penalty.diagonal() + einsum("bkk->bk", fisher))
    kept = (1 + (bins.redundancy / (1 + bins.real) - 1) * pooled) ** -0.5
    widths = jnp.sqrt(penalty.plus(kept[:, :, None] * fisher * kept[:, None]).variances())
    # Each bin's evidence has an error of about 1, so smooth it before the threshold.
    for _ in range(2 * (span > 1)):
        evidence = (preceding(evidence) + evidence + following(evidence)) / 3
    return jnp.roll(widths, bins.lowest, 0), jnp.roll(evidence < _SIGNIFICANT, bins.lowest, 0)


def _variance_inflation(bands: SubBands, white: Whitened) -> Shares:
    """The variance of each column's score, over that for a flat, circular signal."""
    unit = white.vectors / jnp.sqrt(squared(white.vectors).sum(0))[None]
    probes = einsum("ba,bk->ak", white.matrix.conj(), unit)
    flat = squared(quadratic_forms(bands.pooled(), probes))
    return bands.pairings(probes, outer=False).sum(0) / or_one(flat)


def _evidence(fisher: Float[Array, "columns columns"], score: Shares, shares: Shares) -> Shares:
    """For each density, the z-score against it and all those at or below its level being zero.

    With the strongest first, each column of Cholesky's factor holds the information that one
    density adds once the stronger ones are fitted.
    """
    fisher, score, shares = jax.lax.stop_gradient((fisher, score, shares))
    order, units = jnp.argsort(-shares), jnp.diagonal(fisher) ** -0.5
    ridge = jnp.full_like(shares, 10 * len(shares) * jnp.finfo(shares.dtype).eps)
    system = units[:, None] * fisher * units[None] + jnp.diag(ridge)
    factor = jnp.linalg.cholesky(system[order][:, order])
    expected = einsum("kl,k->l", factor, 1 / units[order])
    observed = expected + solve_triangular(factor, (units * score)[order], lower=True)
    weaker = shares[order][None] <= _SAME_LEVEL * shares[:, None]
    together, size = einsum("kl,pl->pk", weaker, expected[None] * jnp.stack([observed, expected]))
    return jnp.minimum(together / jnp.sqrt(size), 2 * _SIGNIFICANT)
