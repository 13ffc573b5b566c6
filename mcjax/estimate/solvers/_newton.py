"""Damped Newton descent with lower bounds, differentiable at its solution.

The problems here are small, dense and badly scaled, and must run under `vmap`. Optax's first-order
methods need thousands of steps on them, where this needs about ten.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from mcjax._numerics import einsum
from mcjax.estimate.solvers._ring import Ring, diagonals

Vector = Float[Array, "*n"]
_LEAP = 3.0  # the longest step of a `Ring`, whose unknowns are logarithms


class Model(NamedTuple):
    """An objective near one point."""

    value: Float[Array, ""]
    gradient: Vector
    curvature: Any  # a matrix, or a `Ring` if there are no bounds
    scale: Vector  # a positive stand-in for the curvature's diagonal
    value_noise: Float[Array, ""]  # a change this small may be rounding
    tolerance: Vector  # a gradient this small counts as zero

    def switched(self, hessian: Any, slope: Vector, within: float) -> "Model":
        """Fisher scoring is the safer far from the minimum, and Newton's method the faster near."""
        near = (slope**2 < within**2 * self.scale).all()
        chosen = jax.tree.map(lambda *pair: jnp.where(near, *pair), hessian, self.curvature)
        return self._replace(curvature=chosen)


class _State(NamedTuple):
    point: Vector
    model: Model
    damping: Float[Array, ""]
    step: Array


def minimize(
    model_at: Callable[[Vector], Model], start: Vector, lower: float, steps: int
) -> tuple[Vector, Bool[Array, ""]]:
    """Return a local minimum over x >= `lower`, and whether `steps` were enough to reach it."""

    def stationarity(point: Vector) -> Vector:
        return jnp.where(point > lower, model_at(point).gradient, point)

    def solve(_: Callable[..., Vector], start: Vector) -> tuple[Vector, Array]:
        point, settled = descend(model_at, start, lower, steps)
        return point, settled.astype(start.dtype)

    def solve_tangent(apply: Callable[[Vector], Vector], rhs: Vector) -> Vector:
        jacobian = jax.jacfwd(apply)(rhs)
        scale = abs(jnp.diagonal(jacobian)) ** -0.5
        return scale * jnp.linalg.solve(scale[:, None] * jacobian * scale[None], scale * rhs)

    start = jax.lax.stop_gradient(start)
    point, settled = jax.lax.custom_root(stationarity, start, solve, solve_tangent, has_aux=True)
    return point, settled > 0


def descend(
    model_at: Callable[[Vector], Model], start: Vector, lower: float, steps: int
) -> tuple[Vector, Bool[Array, ""]]:
    """`minimize`, without its derivative."""
    state = jax.lax.while_loop(
        lambda state: (state.step < steps) & ~_settled(state, lower),
        lambda state: _step(state, model_at, lower),
        _State(start, model_at(start), jnp.asarray(1e-4, start.dtype), jnp.asarray(0)),
    )
    return state.point, _settled(state, lower)


def _settled(state: _State, lower: float) -> Bool[Array, ""]:
    gradient = state.model.gradient
    slope = jnp.where(state.point > lower, abs(gradient), -gradient)
    return (slope <= state.model.tolerance).all()


def _trial(point: Vector, model: Model, damping: Array, lower: float) -> Vector:
    if isinstance(model.curvature, Ring):
        move = model.curvature.plus(diagonals(damping * model.scale)).solve(model.gradient)
        return point - jnp.clip(move, -_LEAP, _LEAP)
    # Entries that a step of their own would take to the bound go there; the rest solve around them.
    free = model.gradient < (point - lower) * model.scale * (1 + damping)
    pinned = jnp.where(free, 0, lower - point)
    slope = model.gradient + einsum("ij,j->i", model.curvature, pinned)
    units = jnp.where(free, model.scale**-0.5, 0)
    system = units[:, None] * model.curvature * units[None] + jnp.diag(jnp.where(free, damping, 1))
    move = -units * cho_solve((jnp.linalg.cholesky(system), True), units * slope)
    return jnp.where(free, jnp.maximum(point + move, lower), lower)


def _step(state: _State, model_at: Callable[[Vector], Model], lower: float) -> _State:
    point, model, damping, step = state
    trial = _trial(point, model, damping, lower)
    found = model_at(trial)
    # Where rounding hides the change in value, the gradients at both ends still show it.
    change = found.value - model.value
    trapezoid = ((model.gradient + found.gradient) * (trial - point)).sum() / 2
    better = jnp.where(abs(change) <= model.value_noise, trapezoid, change) < 0  # never for NaN
    point, model = jax.tree.map(
        lambda new, old: jnp.where(better, new, old), (trial, found), (point, model)
    )
    least = point.shape[-1] * jnp.finfo(point.dtype).eps
    damping = jnp.where(better, jnp.maximum(damping / 10, least), jnp.maximum(damping * 10, 1e-4))
    return _State(point, model, damping, step + 1)
