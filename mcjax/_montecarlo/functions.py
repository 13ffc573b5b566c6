"""A user's scene and statistic, checked and made into programs."""

from collections.abc import Callable
from numbers import Number

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Inexact, PRNGKeyArray

from mcjax._checks import as_samples, warn
from mcjax._montecarlo.engines import Source
from mcjax._program import Program, as_pytree, trace


def source_program(source: Source, key: PRNGKeyArray, samples: int, traced: bool) -> Program:
    """A user's scene as it stands now, cut to `samples`."""

    def record(source: Source, key: PRNGKeyArray) -> Inexact[Array, "samples"]:
        x = as_samples(source(key))
        if x.ndim != 1 or len(x) < samples:
            raise ValueError(
                f"the signal function must return a record of at least length × period = "
                f"{samples:,} samples, but its shape is {x.shape}"
            )
        return x[:samples]

    wrapped = Partial(record, as_pytree(source))
    program, again = (trace(wrapped, key, derivatives=traced) for _ in range(2))
    cure = "It runs once, not once a trial, so draw with jax.random from the key"
    if not program.reads_argument:
        warn(f"the signal function ignores its key, so every trial has the same record. {cure}")
    elif program.differs_from(again):
        warn(f"the signal function draws without its key, and every trial repeats that. {cure}")
    return program


def statistic_program(statistic: Callable[[Array], Array], period: int, traced: bool) -> Program:
    def values(statistic: Callable[[Array], Array], psd: Array) -> Array:
        found = statistic(psd)
        if not isinstance(found, jax.Array | np.ndarray | Number) or jnp.iscomplexobj(found):
            raise ValueError("the statistic must return one real array: use jnp.stack for several")
        return as_samples(found)

    psd = jax.ShapeDtypeStruct((period,), jnp.result_type(float))
    return trace(Partial(values, as_pytree(statistic)), psd, derivatives=traced)
