"""The likelihood of all of Welch's bins, under one prior that the log density changes seldom.

The correlogram is the case of one bin. See "The prior" in docs/derivations.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._numerics import map_batch
from mcjax.estimate.solvers._gaussian import Problem
from mcjax.estimate.solvers._newton import Model, descend
from mcjax.estimate.solvers._ring import Field, Ring, diagonals, following, preceding

NEIGHBOURS = 3.0  # the weight of a step to the next bin, against one to the next segment
_CORNER = 0.3  # nepers (1.3 dB) below which the prior's corner is rounded off


class Prior(NamedTuple):
    value: Float[Array, ""]
    gradient: Field
    bound: Ring  # on its curvature, wherever a step may lead
    hessian: Ring


def prior(logs: Field, smoothing: ArrayLike) -> Prior:
    """Laplace on each step in log density: to the next bin, and to the next segment."""
    jumps = jnp.stack([following(logs), jnp.roll(logs, -1, axis=1)]) - logs[None]
    kinds = np.array([NEIGHBOURS * (len(logs) > 1), 1], logs.dtype)
    weights, sizes = (smoothing * kinds)[:, None, None], jnp.hypot(jumps, _CORNER)
    near, far = weights * jumps / sizes

    def springs(stiffness: Array) -> Ring:
        rows = diagonals(stiffness[1])
        rows -= jnp.roll(rows, 1, axis=2)
        return Ring(rows - jnp.roll(rows, 1, axis=1), stiffness[0])

    return Prior(
        (weights * sizes).sum(),
        preceding(near) - near + jnp.roll(far, 1, axis=1) - far,
        springs(weights / sizes),
        springs(weights * _CORNER**2 / sizes**3),
    )


def log_levels(powers: Float[Array, "bins"]) -> Float[Array, "bins"]:
    """Relative to the strongest. A bin of zeros is as far down as rounding can tell."""
    relative = jnp.nan_to_num(powers / powers.max())
    return jnp.log(relative + jnp.finfo(powers.dtype).eps ** 2)


class Posterior(NamedTuple):
    """A function of the log of each column's share of its bin. Bins ascend in frequency."""

    problems: Problem  # one a bin, at unit power
    levels: Float[Array, "bins"]  # the log of their true powers
    worth: Float[Array, "bins"]  # how many snapshots each counts for
    smoothing: Float[Array, ""]

    def expand(self, logs: Field) -> tuple[Model, Ring]:
        """With Fisher's matrix and the prior's bound for its curvature, and the true Hessian."""

        def one(problem: Problem, logs: Array, worth: Array) -> tuple[Model, Array]:
            return jax.tree.map(lambda part: worth * part, problem.in_logs(logs))

        each = self.problems, logs, self.worth
        data, hessian = map_batch(one, (len(logs),), *each, memory=128 * logs.shape[1] ** 2)
        belief = prior(logs + self.levels[:, None], self.smoothing)
        curvature = belief.bound.plus(data.curvature)
        model = Model(
            data.value.sum() + belief.value,
            data.gradient + belief.gradient,
            curvature,
            curvature.diagonal(),
            data.value_noise.sum(),
            data.tolerance + jnp.finfo(logs.dtype).eps ** 0.5 * self.smoothing,
        )
        return model, belief.hessian.plus(hessian)

    def peak(self, start: Field, steps: int) -> tuple[Field, Bool[Array, ""]]:
        """A local maximum, which is differentiable, and whether `steps` were enough to reach it."""
        fixed = jax.lax.stop_gradient(self)

        def model_at(logs: Field) -> Model:
            model, hessian = fixed.expand(logs)
            return model.switched(hessian, model.gradient, within=1.0)

        found, settled = descend(model_at, jax.lax.stop_gradient(start), -jnp.inf, steps)

        def solve_tangent(apply: Callable[[Field], Field], right: Field) -> Field:
            hessian = fixed.expand(found)[1]
            return jax.lax.custom_linear_solve(
                apply, right, lambda _, side: hessian.solve(side), symmetric=True
            )

        logs = jax.lax.custom_root(
            lambda logs: self.expand(logs)[0].gradient, found, lambda _, same: same, solve_tangent
        )
        return logs, settled
