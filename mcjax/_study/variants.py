"""The settings that a sweep or a detection study runs through."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._estimate.solvers import Solver
from mcjax._sampler import Sampler, resolve
from mcjax._sampler.tolerances import Tolerances, split_tolerances
from mcjax._study.fingerprint import describe
from mcjax._support.checks import positive
from mcjax._support.devices import fits_in_memory


def rows_fit(*settings: Any) -> None:
    """Each combination of settings keeps a `Study`, or counts at every threshold: 32 kB or more."""
    sizes = (len(x) if isinstance(x, Mapping | list | tuple) else np.size(x) for x in settings)
    rows = math.prod(sizes)
    fits_in_memory(f"a table of {rows:,} rows", 2**15 * rows, "use fewer levels or other settings")


def named(what: str, given: object) -> dict[str, Any]:
    """One value, a list or a dict, as a dict whose names are all different."""
    if isinstance(given, Mapping):
        names, values = list(map(str, given)), list(given.values())
    else:
        values = list(given) if isinstance(given, list | tuple) else [given]
        names = list(map(_name, values))
    if not values:
        raise ValueError(f"{what} is empty: give at least one")
    uses = Counter(names)
    unique = (name if uses[name] == 1 else f"{name} #{i}" for i, name in enumerate(names))
    return dict(zip(unique, values, strict=True))


def _name(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, Solver):
        return value.table_name()
    if isinstance(value, Sampler | Tolerances):
        board, _ = split_tolerances(value)
        kind = "mixer, " if resolve(board).mixes else ""
        return f"{kind}{board.channels} of {board.period}"
    return getattr(getattr(value, "func", value), "__name__", "estimator").strip("<>")


def described(members: Mapping[str, object]) -> list[str]:
    """Each member as text, for a checkpoint. A function is only named; its study checks more."""
    pairs = members.items()
    return [name if callable(one) or isinstance(one, str) else describe(one) for name, one in pairs]


def as_levels(levels: ArrayLike) -> Float[np.ndarray, "levels"]:
    return np.asarray(positive("levels", levels, ndim=1, or_zero=True), float)
