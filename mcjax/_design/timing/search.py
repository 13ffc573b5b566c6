"""Basin hopping over sampling times: descend, keep the best, disturb them and descend again."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._design.objectives.objective import Objective
from mcjax._design.objectives.prediction import Times
from mcjax._design.optimizer import optimizer_step
from mcjax._design.timing.constraints import Candidates, TimingConstraints, clip_moves
from mcjax._support.compiler import FULL, jit
from mcjax._support.xla import REPEATABLE


def search_times(
    rng: np.random.Generator,
    objective: Objective,
    optimizer: optax.GradientTransformation,
    starts: int,
    steps: int,
    rounds: int,
    limits: TimingConstraints,
) -> tuple[Float[np.ndarray, "channels"], Float[np.ndarray, "checkpoints"]]:
    """The best times found, and the best cost so far after each round and each greedy step."""

    def scored(times: Candidates) -> tuple[Candidates, np.ndarray]:
        """The candidates and their costs, which are infinite for those that cannot be used."""
        costs = objective.evaluate(times, starts)
        identifiable = [limits.hardware(each).is_identifiable for each in times]
        usable = limits.satisfied_by(times) & identifiable & np.isfinite(costs)
        return times, np.where(usable, costs, np.inf)

    elite, costs = np.zeros((0, limits.channels)), np.zeros(0)
    history = []
    origins = limits.draw(rng, starts)
    spacing = limits.free, limits.clearance, limits.period
    for turn in range(rounds if limits.free.any() else 1):
        key = jax.random.key(rng.integers(2**31))
        # The last round only refines the best.
        step_scale = 0.1 if 0 < turn == rounds - 1 else 1.0
        descended = _descend(objective.smooth, optimizer, origins, spacing, steps, step_scale, key)
        ends = np.array(descended, float)
        ends[:, ~limits.free] = limits.fixed  # at full precision
        times, found = scored(limits.rounded(ends))
        elite, costs = _elite(np.vstack([elite, times]), np.append(costs, found), starts)
        history.append(costs[0])
        origins = elite[np.arange(starts) % len(elite)]
        if turn < rounds - 2 and limits.free.any():
            origins = np.where(np.arange(starts)[:, None] % 2, limits.hop(rng, origins), origins)
            origins = limits.hop(rng, origins)

    # Rounding may have missed the best multiples of the step, so finish with a greedy search.
    best = elite[0]
    while limits.step and limits.free.any():
        times, found = scored(limits.neighbours(best))
        if not found.min() < history[-1]:
            break
        best = times[found.argmin()]
        history.append(found.min())
    return best, np.array(history)


def _elite(times: Candidates, costs: np.ndarray, count: int) -> tuple[Candidates, np.ndarray]:
    """The best `count // 2 + 1`. Costs within a thousandth count as the same minimum."""
    order = np.argsort(costs, kind="stable")
    times, costs = times[order], costs[order]
    new = np.append(True, ~np.isclose(costs[1:], costs[:-1], rtol=1e-3) | np.isinf(costs[1:]))
    return times[new][: count // 2 + 1], costs[new][: count // 2 + 1]


@partial(jit, static_argnames="optimizer", options=REPEATABLE, effort=FULL)
def _descend(
    objective: Partial,
    optimizer: optax.GradientTransformation,
    origins: Float[Array, "starts channels"],
    spacing: tuple[Array, Array, Array],
    steps: int,
    step_scale: float,
    key: PRNGKeyArray,
) -> Float[Array, "starts channels"]:
    """Where each descent ends. `spacing` holds the last three arguments of `clip_moves`."""
    free, *_ = spacing

    def advance(index: Array, run: tuple[Times, optax.OptState]) -> tuple[Times, optax.OptState]:
        times, state = run
        drawn = jax.random.fold_in(key, index)

        def loss(times: Times) -> Array:
            return objective(times, drawn).astype(times.dtype)

        value, gradient = jax.value_and_grad(loss)(times)
        gradient = jnp.where(jnp.isfinite(gradient) & free, gradient, 0)
        moves, state = optimizer_step(optimizer, loss, times, state, value, gradient)
        taper = step_scale * jnp.cos(jnp.pi / 2 * index / steps) ** 2
        return times + clip_moves(taper * jnp.nan_to_num(moves), times, *spacing), state

    def descend(times: Times) -> Times:
        return jax.lax.fori_loop(0, steps, advance, (times, optimizer.init(times)))[0]

    return jax.vmap(descend)(origins)
