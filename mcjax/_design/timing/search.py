"""Rounds of descent on the times, each from the best of the last after a random move."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._design.objectives.objective import Objective
from mcjax._design.objectives.prediction import Times
from mcjax._design.optimizer import optimizer_step
from mcjax._design.timing.constraints import Candidates, TimingConstraints, limited


def search_times(
    rng: np.random.Generator,
    objective: Objective,
    optimizer: optax.GradientTransformation,
    starts: int,
    steps: int,
    rounds: int,
    limits: TimingConstraints,
) -> tuple[Float[np.ndarray, "channels"], Float[np.ndarray, "checkpoints"]]:
    """The best times, and the best cost after each round."""

    def ranked(times: Candidates) -> tuple[Candidates, np.ndarray]:
        costs = objective.evaluate(times, starts)
        seen = [limits.hardware(each).is_identifiable for each in times]
        return times, np.where(limits.obeyed(times) & seen & np.isfinite(costs), costs, np.inf)

    leaders, costs, history = np.zeros((0, limits.channels)), np.zeros(0), []
    origins, spacing = limits.draw(rng, starts), (limits.free, limits.room, limits.period)
    for turn in range(rounds if limits.free.any() else 1):
        key = jax.random.key(rng.integers(2**31))
        # The last round only refines the best.
        pace = 0.1 if 0 < turn == rounds - 1 else 1.0
        ends = np.array(
            _descend(objective.smooth, optimizer, origins, spacing, steps, pace, key), float
        )
        ends[:, ~limits.free] = limits.fixed  # at full precision
        times, found = ranked(limits.rounded(ends))
        leaders, costs = _best(np.vstack([leaders, times]), np.append(costs, found), starts)
        history.append(costs[0])
        origins = leaders[np.arange(starts) % len(leaders)]
        if turn < rounds - 2 and limits.free.any():
            origins = np.where(np.arange(starts)[:, None] % 2, limits.hop(rng, origins), origins)
            origins = limits.hop(rng, origins)

    best = leaders[0]
    while limits.step and limits.free.any():
        times, found = ranked(limits.neighbours(best))
        if not found.min() < history[-1]:
            break
        best = times[found.argmin()]
        history.append(found.min())
    return best, np.array(history)


def _best(times: Candidates, costs: np.ndarray, count: int) -> tuple[Candidates, np.ndarray]:
    """Those that cost within a thousandth of a better one are taken for the same minimum."""
    order = np.argsort(costs, kind="stable")
    times, costs = times[order], costs[order]
    new = np.append(True, ~np.isclose(costs[1:], costs[:-1], rtol=1e-3) | np.isinf(costs[1:]))
    return times[new][: count // 2 + 1], costs[new][: count // 2 + 1]


@partial(jax.jit, static_argnums=1)
def _descend(
    objective: Partial,
    optimizer: optax.GradientTransformation,
    origins: Float[Array, "starts channels"],
    spacing: tuple[Any, ...],
    steps: int,
    pace: float,
    key: PRNGKeyArray,
) -> Float[Array, "starts channels"]:
    def advance(index: Array, run: tuple[Times, Any]) -> tuple[Times, Any]:
        (times, state), drawn = run, jax.random.fold_in(key, index)

        def loss(times: Times) -> Array:
            return objective(times, drawn).astype(times.dtype)

        value, gradient = jax.value_and_grad(loss)(times)
        gradient = jnp.where(jnp.isfinite(gradient) & spacing[0], gradient, 0)
        moves, state = optimizer_step(optimizer, loss, times, state, value, gradient)
        taper = pace * jnp.cos(jnp.pi / 2 * index / steps) ** 2
        return times + limited(taper * jnp.nan_to_num(moves), times, *spacing), state

    def descend(times: Times) -> Times:
        return jax.lax.fori_loop(0, steps, advance, (times, optimizer.init(times)))[0]

    return jax.vmap(descend)(origins)
