"""The posterior of `ML(smoothing=...)`.

With θ the log densities in ascending frequency and M bins a segment, `ML(smoothing=β)` minimises

    Σ_k (log det R_k + tr R_k⁻¹R̂_k) / φ_k + β Σ_n [3 ρ(θ_n − θ_(n−1)) + ρ(θ_n − θ_(n−M))],

over the M covariances k and all ML bins n, cyclically. ρ(x) = √(x² + 0.3²) is an absolute value
with a rounded corner. The correlogram has M = 1, and only the second kind of step. φ_k is Pearson's
χ² for each degree of freedom at the plain fit, and at least 1/N: as in quasi-likelihood, data that
fit the model badly count for less.

The weight of 3 was chosen on synthetic scenes (`benchmarks.accuracy.inference prior`). More weight
gains little, and flattens weak tones.

Here L is the period and N the length.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcjax._estimate.solvers.base import dense_memory
from mcjax._estimate.solvers.gaussian import GaussianLikelihood
from mcjax._estimate.solvers.newton import Curvature, Model
from mcjax._estimate.solvers.tridiagonal import (
    Blocks,
    CyclicBlockTridiagonal,
    Field,
    following,
    preceding,
)
from mcjax._support.batching import map_batch

Levels = Float[Array, "bins #columns"]

NEXT_BIN_WEIGHT = 3.0  # the weight of a step to the next bin, relative to one to the next segment
_CORNER = 0.3  # in nepers (1.3 dB): the penalty is quadratic for smaller steps, linear for larger


class PenaltyWeights(NamedTuple):
    """The prior's curvature: the weight of a quadratic penalty on each step in log density."""

    next_bin: Field
    next_segment: Field

    def diagonal(self) -> Field:
        bins = self.next_bin + preceding(self.next_bin)
        return bins + self.next_segment + jnp.roll(self.next_segment, 1, axis=1)

    def plus(self, blocks: Blocks) -> CyclicBlockTridiagonal:
        """The posterior's curvature, given the likelihood's `blocks`, one for each bin."""
        rows = jax.vmap(jnp.diag)(self.next_segment)
        rows -= jnp.roll(rows, 1, axis=2)
        return CyclicBlockTridiagonal(blocks + rows - jnp.roll(rows, 1, axis=1), self.next_bin)


class Prior(NamedTuple):
    value: Float[Array, ""]
    gradient: Field
    bound: PenaltyWeights  # an upper bound on the curvature, safe for a step of any size
    hessian: PenaltyWeights


def prior(logs: Field, smoothing: ArrayLike) -> Prior:
    """A Laplace prior on each step in log density, to the next bin and to the next segment."""
    jumps = jnp.stack([following(logs), jnp.roll(logs, -1, axis=1)]) - logs[None]
    kinds = np.array([NEXT_BIN_WEIGHT if len(logs) > 1 else 0, 1], logs.dtype)
    weights = (smoothing * kinds)[:, None, None]
    sizes = jnp.hypot(jumps, _CORNER)
    next_bin, next_segment = weights * jumps / sizes
    return Prior(
        (weights * sizes).sum(),
        preceding(next_bin) - next_bin + jnp.roll(next_segment, 1, axis=1) - next_segment,
        PenaltyWeights(*(weights / sizes)),
        PenaltyWeights(*(weights * _CORNER**2 / sizes**3)),
    )


def log_levels(full_densities: Levels) -> Levels:
    """What turns log shares into log densities, but for a constant. A bin of zeros stays finite."""
    relative = jnp.nan_to_num(full_densities / full_densities.max())
    return jnp.log(relative + jnp.finfo(relative.dtype).eps ** 2)


class Posterior(NamedTuple):
    """The negative log posterior of one record, as an objective for `minimize`.

    Its argument is the log of each column's share of its bin's power. Bins ascend in frequency.
    """

    likelihoods: GaussianLikelihood  # one a bin, at unit power
    levels: Levels  # see `log_levels`
    effective_snapshots: Float[Array, "bins"]  # the weight of each bin's likelihood
    smoothing: Float[Array, ""]

    def __call__(self, logs: Field) -> Model:
        """The model at `logs`. Its approximate curvature is Fisher's plus the prior's bound."""

        def one(likelihood: GaussianLikelihood, logs: Array, weight: Array) -> Model:
            model = likelihood.in_logs(logs)
            weighted = jax.tree.map(lambda part: weight * part, model._replace(curvature=None))
            return weighted._replace(curvature=model.curvature)

        each = self.likelihoods, logs, self.effective_snapshots
        data = map_batch(one, (len(logs),), *each, memory=dense_memory(logs.shape[1]))
        penalty = prior(logs + self.levels, self.smoothing)
        return Model(
            data.value.sum() + penalty.value,
            data.gradient + penalty.gradient,
            _Curvature(data.curvature, self.effective_snapshots, penalty.bound, penalty.hessian),
            data.scale + penalty.bound.diagonal(),
            data.value_noise.sum(),
            data.tolerance + jnp.finfo(logs.dtype).eps ** 0.5 * self.smoothing,
            jnp.zeros((), logs.dtype),
        )


class _Curvature(NamedTuple):
    """The posterior's curvature, formed on demand: see `newton.Curvature`."""

    likelihoods: Curvature  # one a bin
    effective_snapshots: Float[Array, "bins"]
    bound: PenaltyWeights
    hessian: PenaltyWeights

    def __call__(self, exact: ArrayLike) -> CyclicBlockTridiagonal:
        weights = jax.tree.map(partial(jnp.where, exact), self.hessian, self.bound)
        span, columns = weights.next_bin.shape
        each = (self.likelihoods, self.effective_snapshots)
        memory = dense_memory(columns)
        blocks = map_batch(lambda own, weight: weight * own(exact), (span,), *each, memory=memory)
        return weights.plus(blocks)
