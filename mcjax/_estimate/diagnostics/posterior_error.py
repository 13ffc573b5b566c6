"""The error of an estimate made with the prior.

A smoothed estimate has the width of its posterior, with the prior's curvature taken as ρ′(x)/x.
Fisher's matrix is divided by whatever misfit is beyond chance, and by the overlap of neighbouring
bins as far as the prior pools them. The prior's bias, which is the posterior's covariance times the
likelihood's score, is added at 1.5 times its size.

A notch's floor may be zero, which no error in the log reaches. So where that bias b is downward, a
symmetric error of 2.5 |b| (vκ − 1) times the density is added, if that is positive. Here v is the
posterior's variance, and κ the diagonal of the prior's curvature. If vκ is over 1, the bin's
neighbours too are known mostly through the prior, and b shows only part of the depth. In `welch`
each bin takes the largest such share among itself and its two neighbours.

The constants were chosen on synthetic scenes. To find hidden bins, the columns of Fisher's matrix
are ordered from the strongest and factored as CCᵀ. Column i of C sums to what density i adds to the
evidence for a common scale, once the stronger ones are free. The sum over all densities up to twice
a bin's own gives a score test that they are zero. A bin is also hidden if its relative error when
all the others are known, which is 1/(g √N) for the Wiener gain g, is over 1.2; or if not knowing
the others triples that error, and takes it over 1.5. Since no density is negative, the others are
there taken as known to within four times their size. A bin whose Wiener gain is over 0.99 is never
hidden. A hidden bin's error includes the Cramér-Rao bound, which has no prior.

Here N is the length.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcjax._estimate.diagnostics.sampling_error import SubBands
from mcjax._estimate.solvers.base import Covariance, dense_memory, quadratic_forms
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._estimate.solvers.gaussian import Shares, Whitened, fisher_of, rounding
from mcjax._estimate.solvers.posterior import log_levels, prior
from mcjax._estimate.solvers.tridiagonal import Field, following, preceding
from mcjax._sampler import Geometry
from mcjax._support import linalg
from mcjax._support.batching import map_batch
from mcjax._support.numerics import einsum, or_one, root, scaled, squared

# A bin is hidden if any of these hold. Each error is from the data alone, and relative.
_SIGNIFICANT = 4.0  # its level, together with all weaker ones, shows by fewer standard errors
_MOST_OWN_ERROR = 1.2  # its error is larger, even with all the other densities known
_MOST_ERROR, _MOST_CONFOUNDING = 1.5, 3.0  # its error is larger, and the others multiply it by more
_OTHERS = 4.0  # see `_error_beside_others`
_DOMINANT = 0.99  # but with this Wiener gain a bin is plain to see, however badly the model fits
_SAME_LEVEL = 2.0  # densities within this factor of each other count as one level
_BIAS_MARGIN = 1.5  # the prior's pull is judged at the estimate, which is smoother than the truth
_FILL_MARGIN = 2.5  # see `_filled`


class PosteriorError(NamedTuple):
    width: Field  # the rms error of each log density, if the prior is about right
    filled: Field  # the rms share of each density that may be only the prior's filling of a notch
    hidden: Bool[Array, "span columns"]  # where nothing but the prior sets the level
    without_prior: Float[Array, "span period"]  # each density's standard error from the data alone


class _BinEvidence(NamedTuple):
    fisher: Float[Array, "columns columns"]
    score: Shares
    shares: Shares
    full_density: Float[Array, "#columns"]
    significance: Shares  # see `_significance`
    gain: Shares  # each alias's Wiener gain
    error: Shares  # see `_error_beside_others`
    without_prior: Float[Array, "period"]


def posterior_error(
    bins: BinCovariances,
    columns: Field,
    bands: SubBands,
    dispersion: Float[Array, "span"],
    smoothing: Array,
) -> PosteriorError:
    """Each bin's count of snapshots is divided by its overdispersion factor, `dispersion`."""
    span = len(columns)
    each = bins.covariances, columns, bands, dispersion, jnp.arange(span)
    memory = dense_memory(bins.geometry.period)
    found = map_batch(partial(_evidence, bins), (span,), *each, memory=memory)
    found = jax.tree.map(lambda part: jnp.roll(part, -bins.lowest, 0), found)
    logs = jnp.log(found.shares) + log_levels(found.full_density)
    penalty = prior(logs, smoothing.astype(logs.dtype)).bound
    # Neighbouring bins share their data, which matters as far as the prior pools them.
    information = einsum("bkk->bk", found.fisher)
    pooled = 2 * penalty.next_bin / (penalty.diagonal() + information)
    kept = (1 + (bins.redundancy / (1 + bins.real) - 1) * pooled) ** -0.5
    curvature = penalty.plus(kept[:, :, None] * found.fisher * kept[:, None])
    bias = curvature.solve(kept**2 * found.score)  # at the peak, the score equals the prior's pull
    variances = curvature.variances()
    width = jnp.sqrt(variances + (_BIAS_MARGIN * bias) ** 2)
    filled = _filled(bias, variances * penalty.diagonal())

    own_error = 1 / (found.gain * jnp.sqrt(bins.count))  # if all the other densities were known
    confounding = found.error * jnp.sqrt(information)  # the factor by which they raise the error
    hidden = _smoothed(found.significance) < _SIGNIFICANT
    hidden |= _exceeds(own_error, _MOST_OWN_ERROR)
    hidden |= _exceeds(found.error, _MOST_ERROR) & _exceeds(confounding, _MOST_CONFOUNDING)
    hidden &= found.gain < _DOMINANT
    errors = PosteriorError(width, filled, hidden, found.without_prior)
    return jax.tree.map(lambda part: jnp.roll(part, bins.lowest, 0), errors)


def _evidence(
    bins: BinCovariances,
    covariance: Covariance,
    columns: Array,
    bands: SubBands,
    dispersion: Array,
    index: Array,
) -> _BinEvidence:
    """Fisher's matrix and the score in the log shares, for the snapshots that truly count."""
    likelihood, power = bins.likelihood(covariance, index)
    full_density = bins.geometry.full_density(power)
    shares = columns / or_one(full_density) + rounding(covariance) / bins.geometry.period
    white = likelihood.whiten(shares)
    bands = bands._replace(covariances=scaled(bands.covariances, 1 / or_one(power)))
    snapshots = bins.count / jnp.fmax(_variance_inflation(bands, white), dispersion)
    vectors = white.vectors * jnp.sqrt(shares)[None]
    fisher = fisher_of(vectors) * jnp.sqrt(snapshots[:, None] * snapshots[None])
    gains = squared(vectors).sum(0)
    score = snapshots * (quadratic_forms(white.apply(likelihood.data), vectors).real - gains)
    stderr = full_density * _stderr_without_prior(fisher, shares, bins.geometry.at_bin(index))
    significance = _significance(fisher, score, shares)
    error = _error_beside_others(fisher)
    return _BinEvidence(fisher, score, shares, full_density, significance, gains, error, stderr)


def _filled(bias: Field, reliance: Field) -> Field:
    """How much of each density the prior may have put there, where the data pull it down.

    A notch's floor may be zero, which is infinitely far down in logs, so this error is linear. And
    the `bias` shows only as much of a notch as the data can see. `reliance` is the variance over
    what the prior would leave if the neighbours were known: above one, the neighbours too are
    known mostly through the prior, and the notch may be deeper in proportion.
    """
    filled = _FILL_MARGIN * jnp.maximum(-bias, 0) * jnp.maximum(reliance - 1, 0)
    if len(filled) == 1:
        return filled
    # A notch may run right up to a peak, whose pull then hides that of the bin beside it.
    return jnp.stack([preceding(filled), filled, following(filled)]).max(0)


def _exceeds(values: Field, limit: float) -> Bool[Array, "span columns"]:
    return _smoothed(jnp.minimum(values, 2 * limit)) > limit


def _smoothed(values: Field) -> Field:
    """A mean over neighbouring bins, so that chance does not carry single ones over a threshold."""
    for _ in range(2 if len(values) > 1 else 0):
        values = (preceding(values) + values + following(values)) / 3
    return values


def _equilibrated(fisher: Float[Array, "columns columns"]) -> tuple[Array, Shares]:
    """Fisher's matrix with a unit diagonal and a ridge above its rounding, and its units."""
    units = jnp.diagonal(fisher) ** -0.5
    ridge = jnp.full_like(units, 10 * len(units) * jnp.finfo(units.dtype).eps)
    return units[:, None] * fisher * units[None] + jnp.diag(ridge), units


def _error_beside_others(fisher: Float[Array, "columns columns"]) -> Shares:
    """Each density's relative error, if every other is known to within `_OTHERS` times its size."""
    weight = _OTHERS**-2
    system, units = _equilibrated(fisher + weight * jnp.eye(len(fisher), dtype=fisher.dtype))
    information = 1 / (jnp.diagonal(linalg.inverse_positive(system)) * units**2) - weight
    return jnp.maximum(information, 1e-6 * weight) ** -0.5


def _stderr_without_prior(
    fisher: Float[Array, "columns columns"], shares: Shares, geometry: Geometry
) -> Float[Array, "period"]:
    """The Cramér-Rao bound on each segment's share, from Fisher's matrix in the log shares."""
    system, units = _equilibrated(fisher)
    covariance = linalg.inverse_positive(system) * jnp.outer(units * shares, units * shares)
    return root(jnp.maximum(jnp.diagonal(geometry.fold(geometry.fold(covariance).T)), 0))


def _variance_inflation(bands: SubBands, white: Whitened) -> Shares:
    """The variance of each column's score, over that for a flat, circular signal."""
    unit = white.vectors / jnp.sqrt(squared(white.vectors).sum(0))[None]
    probes = einsum("ba,bk->ak", white.matrix.conj(), unit)
    flat = squared(quadratic_forms(bands.pooled(), probes))
    return bands.pairings(probes, outer=False).sum(0) / or_one(flat)


def _significance(fisher: Float[Array, "columns columns"], score: Shares, shares: Shares) -> Shares:
    """For each density, the z-score against it and all those at or below its level being zero."""
    fisher, score, shares = jax.lax.stop_gradient((fisher, score, shares))
    order = jnp.argsort(-shares)
    system, units = _equilibrated(fisher)
    factor = linalg.cholesky(system[order][:, order])
    expected = einsum("kl,k->l", factor, 1 / units[order])
    observed = expected + linalg.solve_lower(factor, (units * score)[order])
    weaker = shares[order][None] <= _SAME_LEVEL * shares[:, None]
    together, size = einsum("kl,pl->pk", weaker, expected[None] * jnp.stack([observed, expected]))
    return jnp.minimum(together / jnp.sqrt(size), 2 * _SIGNIFICANT)
