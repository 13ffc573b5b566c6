"""The error of a smoothed estimate: the width of its posterior, in log density.

See "Error bars" in docs/derivations.md.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from mcjax._diagnostics.sampling_error import SubBands
from mcjax._solvers.base import Covariance, dense_memory, probed
from mcjax._solvers.bins import BinCovariances
from mcjax._solvers.gaussian import Shares, Whitened, fisher_of, rounding
from mcjax._solvers.posterior import log_levels, prior
from mcjax._solvers.tridiagonal import Field, following, preceding
from mcjax._support.numerics import einsum, map_batch, or_one, scaled, squared

_SIGNIFICANT = 3.0  # standard errors by which the data alone must show a level
_SAME_LEVEL = 2.0  # a density within this factor of another is of its level


def posterior_error(
    bins: BinCovariances,
    columns: Field,
    bands: SubBands,
    dispersion: Float[Array, "span"],
    smoothing: Array,
) -> tuple[Field, Bool[Array, "span columns"]]:
    """For one record, the deviation of each log density, and whether stronger ones hide it. Each
    bin is worth `dispersion` times less than its count."""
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
        observed = probed(white.apply(likelihood.data), vectors).real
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
    # Each bin's evidence is out by one, and would speckle the marks.
    for _ in range(2 * (span > 1)):
        evidence = (preceding(evidence) + evidence + following(evidence)) / 3
    return jnp.roll(widths, bins.lowest, 0), jnp.roll(evidence < _SIGNIFICANT, bins.lowest, 0)


def _variance_inflation(bands: SubBands, white: Whitened) -> Shares:
    """How many times more each column's score varies than if it were flat and circular."""
    unit = white.vectors / jnp.sqrt(squared(white.vectors).sum(0))[None]
    probes = einsum("ba,bk->ak", white.matrix.conj(), unit)
    flat = squared(probed(bands.pooled(), probes))
    return bands.pairings(probes, outer=False).sum(0) / or_one(flat)


def _evidence(fisher: Float[Array, "columns columns"], score: Shares, shares: Shares) -> Shares:
    """By how many standard errors the data deny that all of each one's level and below are zero.

    With the strongest first, Cholesky's factor holds what each adds once the stronger are fitted.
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
