"""What the searches share: calling a user's Optax optimiser, and seeding a NumPy generator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from mcjax._support.checks import as_key, is_traced


def check_optimizer(
    optimizer: object, default: optax.GradientTransformation
) -> optax.GradientTransformation:
    """The optimiser to use. Raises, before any work, if it cannot update a plain array."""
    if optimizer is None:
        return default
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optimizer.gradient_transformation()
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be like optax.adam(0.2), not {optimizer!r}")

    def trial(point: Array) -> PyTree:
        return optimizer_step(optimizer, jnp.sum, point, optimizer.init(point), point.sum(), point)

    try:
        _, state = jax.eval_shape(trial, jax.ShapeDtypeStruct((3,), jnp.float32))
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            "this optimizer cannot update a plain array from its loss and gradient. Those with "
            f"parameters of their own kind, such as optax.lookahead, are not supported: {error}"
        ) from error
    if any(map(_is_schedule_free, jax.tree.leaves(state, is_leaf=_is_schedule_free))):
        raise ValueError(
            "a schedule-free optimizer's result is a mean of its own iterates, which a search that "
            "clips, tapers or scores each step would not return: give its base, such as optax.adam"
        )
    return optimizer


def _is_schedule_free(state: optax.OptState) -> bool:
    return isinstance(state, optax.contrib.ScheduleFreeState)


def optimizer_step(
    optimizer: optax.GradientTransformation,
    loss: Callable[[Array], Float[Array, ""]],
    point: Array,
    state: optax.OptState,
    value: Float[Array, ""],
    gradient: Array,
) -> tuple[PyTree, optax.OptState]:
    """The update and the next state. The loss is passed on, for optimisers that evaluate it."""
    update = optax.with_extra_args_support(optimizer).update

    def value_fn(point: Array, obj_fn: object = None) -> Array:  # a line search passes on `obj_fn`
        return loss(point)

    asked = {"value": value, "grad": gradient, "value_fn": value_fn, "obj_fn": loss}
    return update(gradient, state, point, **asked)


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """A NumPy generator seeded by `key`. Drawing on the host saves a third of the compilation."""
    if is_traced(key):
        raise ValueError("a design is a search that cannot be traced: call it outside jit and vmap")
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
