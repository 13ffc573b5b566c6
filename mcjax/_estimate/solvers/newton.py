"""Damped Newton descent with lower bounds, differentiable at its solution.

The problems here are small, dense and badly scaled, and must run under `vmap`. Optax's first-order
methods need thousands of steps on them, where this needs about five.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._estimate.solvers.tridiagonal import CyclicBlockTridiagonal
from mcjax._support import linalg
from mcjax._support.numerics import einsum

Vector = Float[Array, "*n"]
_MAX_LOG_STEP = 3.0  # the longest step with block curvature, whose unknowns are logarithms
_STANDARD_ERRORS = 0.01  # how close a descent need come, if it knows its snapshots
_SHORT_STEP = 0.4  # a fall in the log-likelihood, by a step of just under a standard error
_PATIENCE = 16  # steps without measurable progress, after which the tolerance is relaxed

# A callable pytree. `curvature(True)` is the Hessian, and `curvature(False)` a positive
# semidefinite approximation such as Fisher's matrix. Either is a matrix or, if there are no bounds,
# a `CyclicBlockTridiagonal`. Forming it is most of a step's cost, so that is done only on demand.
Curvature = Any


class Model(NamedTuple):
    """The local quadratic model of an objective at one point, and the rounding in it."""

    value: Float[Array, ""]
    gradient: Vector
    curvature: Curvature
    scale: Vector  # a positive approximation of the curvature's diagonal
    value_noise: Float[Array, ""]  # a change this small may be rounding
    tolerance: Vector  # a gradient this small counts as zero
    least_damping: Float[Array, ""]  # with less, steps would follow the gradient's rounding


ModelAt = Any  # a callable pytree from a `Vector` to its `Model`


class _State(NamedTuple):
    point: Vector
    model: Model
    damping: Float[Array, ""]
    step: Array
    idle: Array  # how many steps have changed the value by no more than rounding
    fall: Float[Array, ""]  # at the last step; infinite if that was refused, or near a bound


def minimize(
    objective: ModelAt,
    start: Vector,
    lower: float,
    steps: int,
    within: float = jnp.inf,
    snapshots: ArrayLike = jnp.inf,
) -> tuple[Vector, Bool[Array, ""]]:
    """Return a local minimum over x >= `lower`, and whether `steps` were enough to reach it.

    The approximate curvature is safer far from the minimum, and the Hessian is faster near it. The
    Hessian takes over once each entry of the gradient is under `within * sqrt(scale)`. The minimum
    is differentiable with respect to the leaves of `objective`.

    It goes on to the limit of rounding, unless it is given a finite number of `snapshots`. The
    objective times that is a negative log-likelihood, and it stops well within a standard error.
    """
    fixed, start, snapshots = jax.lax.stop_gradient((objective, start, snapshots))

    def unfinished(state: _State) -> Bool[Array, ""]:
        return (state.step == 0) | ((state.step <= steps) & ~_converged(state, lower, snapshots))

    # The first iteration only evaluates the start, so that the objective is compiled once.
    unknown = jax.tree.map(jnp.zeros_like, jax.eval_shape(_model_at, fixed, start))
    # With snapshots, a damped step would be short, and pass for the last.
    damping = jnp.where(jnp.isfinite(snapshots), 1e-8, 1e-3).astype(start.dtype)
    state = _State(start, unknown, damping, jnp.int32(0), jnp.int32(0), damping * jnp.inf)
    state = jax.lax.while_loop(unfinished, lambda state: _step(state, fixed, lower, within), state)
    return _stationary(objective, state.point, lower), _converged(state, lower, snapshots)


@jax.jit
def _model_at(objective: ModelAt, point: Vector) -> Model:
    return objective(point)


def _slope(state: _State, lower: float) -> Vector:
    """The size of each entry of the gradient, or zero where it pushes against the bound."""
    gradient = state.model.gradient
    return jnp.where(state.point > lower, abs(gradient), jnp.maximum(-gradient, 0))


def _converged(state: _State, lower: float, snapshots: ArrayLike) -> Bool[Array, ""]:
    # At the limit of precision, rounding moves the strongest entries by more than their tolerance.
    # Without slack they would keep a whole batch iterating until the steps ran out.
    slack = 2 ** jnp.clip(state.idle - _PATIENCE, 0, 10)
    slope = _slope(state, lower)
    small = slope <= slack * state.model.tolerance
    # A small gradient might hide a long, shallow valley, but not after a short, free step.
    close = slope**2 * snapshots < _STANDARD_ERRORS**2 * state.model.scale
    return (small | (close & (state.fall * snapshots < _SHORT_STEP))).all()


def _trial(state: _State, lower: float, within: float) -> Vector:
    """The point that one damped Newton step leads to, within the bounds."""
    point, model = state.point, state.model
    damping = state.damping + model.least_damping
    curvature = model.curvature((_slope(state, lower) ** 2 < within**2 * model.scale).all())
    if isinstance(curvature, CyclicBlockTridiagonal):
        move = curvature.plus_diagonal(damping * model.scale).solve(model.gradient)
        return point - jnp.clip(move, -_MAX_LOG_STEP, _MAX_LOG_STEP)
    # Pin to the bound each entry whose own diagonal step would reach it, and solve for the rest.
    free = model.gradient < (point - lower) * model.scale * (1 + damping)
    pinned = jnp.where(free, 0, lower - point)
    slope = model.gradient + einsum("ij,i->j", curvature, pinned)
    units = jnp.where(free, model.scale**-0.5, 0)
    system = units[:, None] * curvature * units[None] + jnp.diag(jnp.where(free, damping, 1))
    move = -units * linalg.solve_positive(system, units * slope)
    return jnp.where(free, jnp.maximum(point + move, lower), lower)


def _step(state: _State, objective: ModelAt, lower: float, within: float) -> _State:
    """Accept the trial point if it is better, and adjust the damping (Levenberg-Marquardt)."""
    point, model, damping, step, idle, _ = state
    trial = jax.lax.cond(step > 0, lambda: _trial(state, lower, within), lambda: point)
    found = _model_at(objective, trial)
    # Where rounding hides the change in value, the gradients at both ends still show it.
    change = found.value - model.value
    negligible = abs(change) <= model.value_noise
    trapezoid = ((model.gradient + found.gradient) * (trial - point)).sum() / 2
    better = (jnp.where(negligible, trapezoid, change) < 0) | (step == 0)  # NaN is rejected
    point, model = jax.tree.map(partial(jnp.where, better), (trial, found), (point, model))
    least = point.shape[-1] * jnp.finfo(point.dtype).eps
    damping = jnp.where(better, jnp.maximum(damping / 10, least), jnp.maximum(damping * 10, 1e-4))
    free = (abs(trial - state.point) < (trial - lower) / 4).all()
    fall = jnp.where(better & free & (step > 0), abs(change), jnp.inf)
    return _State(point, model, damping, step + 1, idle + negligible, fall)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _stationary(objective: ModelAt, point: Vector, lower: float) -> Vector:
    """Return `point`, with the derivative that the implicit function theorem gives a minimum.

    Unlike `jax.lax.custom_root`, this traces nothing more until a derivative is taken.
    """
    return point


@_stationary.defjvp
def _stationary_jvp(lower: float, primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    point = _stationary(*primals, lower)

    def gradient(objective: ModelAt) -> tuple[Vector, Model]:
        model = objective(point)
        return model.gradient, model

    _, gradient_change, model = jax.jvp(gradient, primals[:1], tangents[:1], has_aux=True)
    hessian = model.curvature(True)
    free = point > lower
    if isinstance(hessian, CyclicBlockTridiagonal):
        return point, -hessian.solve(gradient_change)
    units = jnp.where(free, model.scale**-0.5, 0)
    system = units[:, None] * hessian * units[None] + jnp.diag(~free)
    return point, -units * linalg.solve(system, units * gradient_change)
