"""The settings that a sweep or a detection study runs through, and the record that they share."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from mcjax._estimate.solvers import ML, Solver
from mcjax._sampler import Geometry, Sampler
from mcjax._sampler.tolerances import split_tolerances
from mcjax._signals import Wrapper
from mcjax._study.fingerprint import describe
from mcjax._support.checks import brief, positive
from mcjax._support.devices import fits_in_memory
from mcjax._support.pytree import static


def rows_fit(*settings: Any) -> None:
    """Each combination of settings keeps a `Study`, or counts at every threshold: 32 kB or more."""
    sizes = (len(x) if isinstance(x, Mapping | list | tuple) else np.size(x) for x in settings)
    rows = math.prod(sizes)
    fits_in_memory(f"a table of {rows:,} rows", 2**15 * rows, "use fewer levels or other settings")


def named(what: str, given: Any) -> dict[str, Any]:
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


def _name(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, ML):
        return "ml" if value.smoothing is None else f"ML(smoothing={brief(value.smoothing)})"
    if isinstance(value, Solver):
        bands = getattr(value, "bands", None)
        return type(value).__name__ + ("" if bands is None else f"({brief(bands)})")
    if isinstance(board := split_tolerances(value)[0], Sampler):
        return f"{board.channels} of {board.period}"
    return getattr(getattr(value, "func", value), "__name__", "estimator").strip("<>")


def described(members: dict[str, Any]) -> list[str]:
    """Each member as text, for a checkpoint. A function is only named; its study checks more."""
    pairs = members.items()
    return [name if callable(one) or isinstance(one, str) else describe(one) for name, one in pairs]


def as_method(solver: Any) -> dict[str, Any]:
    is_function = callable(solver) and not isinstance(solver, Solver | type)
    return {"estimator" if is_function else "solver": solver}


def as_levels(levels: Any) -> Float[np.ndarray, "levels"]:
    return np.asarray(positive("levels", levels, ndim=1, or_zero=True), float)


class FullRecord(Wrapper):
    """A signal that always draws so many `samples`, so that any samplers share its records."""

    samples: int = static()

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return self.signal._densities(bins)

    def _autocorrelation(self, lags: Array) -> Array:
        return self.signal.autocorrelation(lags)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return self.signal._record(key, max(samples, self.samples))[:samples]

    def working_samples(self, geometry: Geometry, length: int) -> int:
        return self.samples
