"""A study's derivative in a noise of zero. See "Gradients of a board" in docs/derivations.md."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from mcjax._support.numerics import one_with_nan_derivative


def with_slope_at_zero_noise(run: Callable[[Any], Any], experiment: Any) -> Any:
    """`run(experiment)`, whose draws say nothing of a noise that is not there.

    So the trials run twice more, with a faint noise and with its negative. The mean of the two
    supplies that derivative. Unless a derivative is taken, the compiler drops both.
    """
    (totals, rows), fixed = run(experiment), jax.lax.stop_gradient(experiment)
    noise, pipeline = experiment.engine.pipeline.board.noise, fixed.engine.pipeline

    def with_noise(sign: jax.Array) -> Any:
        noisy = pipeline._replace(board=pipeline.board._replace(faint_noise=(sign, noise)))
        return run(fixed._replace(engine=fixed.engine._replace(pipeline=noisy)))[0]

    def with_slope(value: jax.Array, pair: jax.Array) -> jax.Array:
        is_count = jnp.issubdtype(value.dtype, jnp.integer)
        return value if is_count else value + _derivative_only(pair.mean(0))

    totals = jax.tree.map(with_slope, totals, jax.lax.map(with_noise, jnp.array([1.0, -1.0])))
    # One trial's spectrum has no such derivative.
    unknown = one_with_nan_derivative(noise, noise == 0).mean()
    return totals, jax.tree.map(lambda row: row * unknown.astype(row.dtype), rows)


@jax.custom_jvp
def _derivative_only(x: jax.Array) -> jax.Array:
    return jnp.where(x > 0, jnp.zeros_like(x), 0)  # so that `vmap` batches it like its derivative


_derivative_only.defjvps(lambda change, zero, x: change)
