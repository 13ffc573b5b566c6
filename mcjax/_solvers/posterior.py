"""The likelihood of all of Welch's bins, under one prior that the log density changes seldom.

The correlogram is the case of one bin. See "The prior" in docs/derivations.md.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcjax._solvers.gaussian import GaussianLikelihood
from mcjax._solvers.newton import Curvature, Model
from mcjax._solvers.tridiagonal import (
    Blocks,
    CyclicBlockTridiagonal,
    Field,
    diagonals,
    following,
    preceding,
)
from mcjax._support.numerics import map_batch

NEIGHBOURS = 3.0  # the weight of a step to the next bin, against one to the next segment
_CORNER = 0.3  # nepers (1.3 dB) below which the prior's corner is rounded off


class PenaltyWeights(NamedTuple):
    """The stiffness of each step: to the next bin, and to the next segment."""

    near: Field
    far: Field

    def diagonal(self) -> Field:
        return self.near + preceding(self.near) + self.far + jnp.roll(self.far, 1, axis=1)

    def plus(self, blocks: Blocks) -> CyclicBlockTridiagonal:
        rows = diagonals(self.far)
        rows -= jnp.roll(rows, 1, axis=2)
        return CyclicBlockTridiagonal(blocks + rows - jnp.roll(rows, 1, axis=1), self.near)


class Prior(NamedTuple):
    value: Float[Array, ""]
    gradient: Field
    bound: PenaltyWeights  # on its curvature, wherever a step may lead
    hessian: PenaltyWeights


def prior(logs: Field, smoothing: ArrayLike) -> Prior:
    """Laplace on each step in log density: to the next bin, and to the next segment."""
    jumps = jnp.stack([following(logs), jnp.roll(logs, -1, axis=1)]) - logs[None]
    kinds = np.array([NEIGHBOURS * (len(logs) > 1), 1], logs.dtype)
    weights, sizes = (smoothing * kinds)[:, None, None], jnp.hypot(jumps, _CORNER)
    near, far = weights * jumps / sizes
    return Prior(
        (weights * sizes).sum(),
        preceding(near) - near + jnp.roll(far, 1, axis=1) - far,
        PenaltyWeights(*(weights / sizes)),
        PenaltyWeights(*(weights * _CORNER**2 / sizes**3)),
    )


def log_levels(powers: Float[Array, "bins"]) -> Float[Array, "bins"]:
    """Relative to the strongest. A bin of zeros is as far down as rounding can tell."""
    relative = jnp.nan_to_num(powers / powers.max())
    return jnp.log(relative + jnp.finfo(powers.dtype).eps ** 2)


class Posterior(NamedTuple):
    """A function of the log of each column's share of its bin. Bins ascend in frequency."""

    likelihoods: GaussianLikelihood  # one a bin, at unit power
    levels: Float[Array, "bins"]  # the log of their true powers
    effective_snapshots: Float[Array, "bins"]  # how many snapshots each counts for
    smoothing: Float[Array, ""]

    def __call__(self, logs: Field) -> Model:
        """Fisher's matrix and the prior's bound stand in for the Hessian."""

        def one(likelihood: GaussianLikelihood, logs: Array, effective_snapshots: Array) -> Model:
            model = likelihood.in_logs(logs)
            weighted = jax.tree.map(
                lambda part: effective_snapshots * part, model._replace(curvature=None)
            )  # type: ignore[arg-type]
            return weighted._replace(curvature=model.curvature)

        each = self.likelihoods, logs, self.effective_snapshots
        data = map_batch(one, (len(logs),), *each, memory=128 * logs.shape[1] ** 2)
        belief = prior(logs + self.levels[:, None], self.smoothing)
        return Model(
            data.value.sum() + belief.value,
            data.gradient + belief.gradient,
            _Curvature(data.curvature, self.effective_snapshots, belief.bound, belief.hessian),
            data.scale + belief.bound.diagonal(),
            data.value_noise.sum(),
            data.tolerance + jnp.finfo(logs.dtype).eps ** 0.5 * self.smoothing,
        )


class _Curvature(NamedTuple):
    likelihoods: Curvature  # one a bin
    effective_snapshots: Float[Array, "bins"]
    bound: PenaltyWeights
    hessian: PenaltyWeights

    def __call__(self, exact: ArrayLike) -> CyclicBlockTridiagonal:
        weights = jax.tree.map(partial(jnp.where, exact), self.hessian, self.bound)
        blocks = map_batch(
            lambda likelihood, effective_snapshots: effective_snapshots * likelihood(exact),
            self.effective_snapshots.shape,
            self.likelihoods,
            self.effective_snapshots,
            memory=128 * weights.near.shape[1] ** 2,
        )
        return weights.plus(blocks)
