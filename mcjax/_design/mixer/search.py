"""Annealing chips to signs, and then flipping them.

The chips stay within ±1. Adam descends on the log of the cost, plus a penalty on 1 − c² whose
weight grows geometrically from 0.5 to 100. Noise that fades to zero shakes them out of poor minima.
For a family, each step sees four scenes out of up to 1,024, which keeps hundreds of chips from
overfitting. The signs of the result are then flipped one at a time, for as long as that gains and
the budget lasts. Flips matter most beside strong bands, whose nulls rounding spoils. Descent
through tanh(βx) did two to four times worse on such scenes.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._design.mixer.cost import ChipCost, Chips
from mcjax._design.optimizer import optimizer_step
from mcjax._sampler.mixer import Mixer
from mcjax._support.compiler import FULL, jit
from mcjax._support.xla import REPEATABLE

FLIPS = 64  # that are tried at once
_PENALTIES = 0.5, 100.0  # on chips that are not yet signs, at the first step and at the last
_SHAKE = 0.07  # the rms of the noise that the first step adds to each chip


@partial(jit, static_argnames=("optimizer", "scenes"), options=REPEATABLE, effort=FULL)
def descend(
    cost: ChipCost,
    optimizer: optax.GradientTransformation,
    start: Chips,
    steps: int,
    scenes: int,
    binary: bool,
    key: PRNGKeyArray,
) -> Chips:
    """Noisy descent within ±1, on so many `scenes` a step. If `binary`, it ends at signs."""

    def advance(index: Array, run: tuple[Chips, optax.OptState]) -> tuple[Chips, optax.OptState]:
        chips, state = run
        done = index / steps
        for_scenes, for_noise = jax.random.split(jax.random.fold_in(key, index))
        seen = cost.sampled(for_scenes, scenes)
        first, last = _PENALTIES
        penalty = binary * first * (last / first) ** done

        def loss(chips: Chips) -> Float[Array, ""]:
            return jnp.log(seen(chips, smooth=True)) + penalty * (1 - chips**2).mean()

        value, gradient = jax.value_and_grad(loss)(chips)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        moves, state = optimizer_step(optimizer, loss, chips, state, value, gradient)
        # The penalty brings signs to rest. Other chips settle only if their moves taper off.
        taper = jnp.where(binary, 1, (1 - done) ** 2)
        shake = _SHAKE * (1 - done) * jax.random.normal(for_noise, chips.shape, chips.dtype)
        return jnp.clip(chips + taper * (jnp.nan_to_num(moves) + shake), -1, 1), state

    chips, _ = jax.lax.fori_loop(0, steps, advance, (start, optimizer.init(start)))
    return jnp.where(binary, jnp.where(chips < 0, -1.0, 1.0), chips)


def costs_of(cost: ChipCost, candidates: list[np.ndarray]) -> Float[np.ndarray, "count"]:
    """The cost of each. One program serves any number of them."""
    return np.array([_cost(cost, chips) for chips in candidates], float)


def is_usable(cost: ChipCost, chips: np.ndarray) -> bool:
    """A cost may be finite although segments that have no weight cannot be told apart."""
    return bool(Mixer.from_chips(chips, cost.segments).is_identifiable)


def flipped(
    rng: np.random.Generator, cost: ChipCost, chips: np.ndarray, least: float
) -> Iterator[tuple[np.ndarray, float]]:
    """The best chips and their cost after each try of `FLIPS` signs, until no flip gains."""
    untried = rng.permutation(chips.size)
    while untried.size:
        places, untried = untried[:FLIPS], untried[FLIPS:]
        signs = np.where(places[:, None] == np.arange(chips.size), -1, 1)
        candidates = list(chips * signs.reshape(-1, *chips.shape))
        costs = costs_of(cost, candidates)
        best = costs.argmin()
        if costs[best] < least and is_usable(cost, candidates[best]):
            chips, least = candidates[best], costs[best]
            untried = rng.permutation(chips.size)
        yield chips, least


@partial(jit, effort=FULL)
def _cost(cost: ChipCost, chips: Chips) -> Float[Array, ""]:
    return cost(chips)
