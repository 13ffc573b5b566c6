"""Gradient descent on coset weights, with penalties that pull them towards a pattern."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from mcjax._design.grid.constraints import Constraints
from mcjax._design.grid.elite_set import indicator
from mcjax._design.grid.search import CHECKPOINTS
from mcjax._design.objectives.objective import CostFunction
from mcjax._design.objectives.white import autocorrelation
from mcjax._design.optimizer import optimizer_step
from mcjax._support.compiler import FULL, jit

# Single-precision constants keep the path the same with and without x64.
ADAM = optax.adam(0.2, b1=np.float32(0.9), b2=np.float32(0.99))  # type: ignore[arg-type]
# Weights of two penalties, relative to the size of the objective's gradient
COVERAGE = 0.2  # on lags that are seen less than once
PENALTY = (0.02, 0.3)  # on w(1 - w), at the first step and at the last


class _Run(NamedTuple):
    weights: Float[Array, "period"]
    optimizer_state: optax.OptState
    scale: Float[Array, ""]  # the mean size of the first gradient, to normalise the objective


def descend(
    objective: CostFunction,
    optimizer: optax.GradientTransformation,
    constraints: Constraints,
    starts: Int[np.ndarray, "starts channels"],
    steps: int,
) -> Iterator[Int[np.ndarray, "starts channels"]]:
    """Yield the rounded weights of every start, at up to `CHECKPOINTS` points on the way.

    `objective` must be a pytree, such as a `jax.tree_util.Partial`.
    """
    weights = jnp.asarray(indicator(starts, constraints.period), np.float32)
    runs = _Run(weights, jax.vmap(optimizer.init)(weights), weights[:, 0])
    stops = np.unique(np.linspace(0, steps, CHECKPOINTS + 1).astype(int)).tolist()
    for first, last in pairwise(stops):
        penalty = np.float32(PENALTY[0] * (PENALTY[1] / PENALTY[0]) ** (last / steps))
        runs = _advance(objective, optimizer, constraints, runs, penalty, first, last)
        yield constraints.round(np.asarray(runs.weights))


@partial(jit, static_argnames="optimizer", effort=FULL)
def _advance(
    objective: CostFunction,
    optimizer: optax.GradientTransformation,
    constraints: Constraints,
    runs: _Run,
    penalty: Float[Array, ""],
    first: int,
    last: int,
) -> _Run:
    """Take every descent from step `first` to step `last`."""
    channels = constraints.channels

    def rescaled(weights: Float[Array, "period"]) -> Float[Array, ""]:
        # At a fixed sum, nothing is gained by raising all the weights together.
        return objective(weights * channels / (weights.sum() + 1e-6)).astype(jnp.float32)

    def penalties(weights: Float[Array, "period"]) -> Float[Array, ""]:
        """Pulls towards whole channels, the right number of them, and every lag seen."""
        unseen = jax.nn.relu(1 - autocorrelation(weights)[1:])
        return (
            penalty * (weights * (1 - weights)).sum()
            + (weights.sum() - channels) ** 2 / channels
            + COVERAGE * (unseen**2).sum()
        )

    def step(index: Int[Array, ""], run: _Run) -> _Run:
        weights, state, scale = run
        value, gradient = jax.value_and_grad(rescaled)(weights)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        scale = jnp.where(index == 0, jnp.abs(gradient).mean() + 1e-30, scale)
        gradient = constraints.free * (gradient / scale + jax.grad(penalties)(weights))

        def loss(weights: Float[Array, "period"]) -> Float[Array, ""]:
            return rescaled(weights) / scale + penalties(weights)

        value = value / scale + penalties(weights)
        updates, state = optimizer_step(optimizer, loss, weights, state, value, gradient)
        moved = jnp.clip(optax.apply_updates(weights, updates), 0, 1)
        return _Run(jnp.where(constraints.free, moved, constraints.required), state, scale)

    return jax.vmap(lambda run: jax.lax.fori_loop(first, last, step, run))(runs)
