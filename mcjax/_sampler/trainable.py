"""Parameters for an optimiser: real arrays of any values, which are zero for a starting sampler."""

from collections.abc import Mapping
from typing import Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from mcjax._support.checks import check_array, is_traced, nan_unless

Parameters = dict[str, Float[Array, "..."]]
Fields = dict[str, Inexact[Array, "..."]]
Built = TypeVar("Built", covariant=True)


class Build(Protocol[Built]):
    def __call__(self, parameters: Parameters, hardness: ArrayLike = 0.0) -> Built: ...


def parameters_for(starts: Fields) -> Parameters:
    """Zeros. A complex field has a row for each part, so that any optimiser takes it."""
    return {name: jnp.zeros(_shape(start)) for name, start in starts.items()}


def _shape(start: Array) -> tuple[int, ...]:
    return (2, *start.shape) if jnp.iscomplexobj(start) else start.shape


def changes_in(parameters: Parameters, starts: Fields) -> Fields:
    """The way back from `parameters_for`, to a real or complex change in each field."""
    if not isinstance(parameters, Mapping):
        raise ValueError(
            f"the parameters must be a dict of {tuple(starts)}, as trainable gave them"
        )
    if set(parameters) != set(starts):
        raise ValueError(f"the parameters must be {tuple(starts)}, not {tuple(parameters)}")

    def change(name: str) -> Array:
        own, shape = parameters[name], _shape(starts[name])
        if np.shape(own) not in (shape, ()):  # one number may stand for all channels
            raise ValueError(f"the parameter {name} must have shape {shape}, not {np.shape(own)}")
        return own[0] + 1j * own[1] if jnp.iscomplexobj(starts[name]) else own

    return {name: change(name) for name in starts}


def check_hardness(hardness: ArrayLike, fields: tuple[str, ...]) -> Float[Array, ""]:
    """A bad one raises or, if traced, becomes NaN."""
    value = check_array("hardness", hardness, ndim=0, real=True)
    if "chips" not in fields and (is_traced(value) or value):
        raise ValueError("hardness turns chips into signs, and no chips are being trained: drop it")
    valid = (value >= 0) & (value <= 1)
    if is_traced(valid):
        return nan_unless(valid, value)
    if not valid:
        raise ValueError(f"hardness must be from 0 to 1, not {value:g}")
    return value
