"""The settings that a sweep or a detection study runs through."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._estimate.solvers import Solver
from mcjax._sampler import Sampler
from mcjax._sampler.tolerances import Tolerances, nominal_board
from mcjax._signals import Signal, has_function
from mcjax._study.fingerprint import describe
from mcjax._support.checks import check_int, positive
from mcjax._support.devices import fits_in_memory

Size = tuple[int, int, int]  # a sampler's channels in each sensor, its period and its sensors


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
        board = nominal_board(value)
        sensors = board.nominal.sensors
        network = f"{sensors} sensor{'s' * (sensors > 1)}, " if board.is_network else ""
        kind = "mixer, " if board.mixes else ""
        return f"{network}{kind}{board.sensor_channels} of {board.period}"
    function = getattr(value, "func", value)
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def described(members: Mapping[str, object]) -> list[str]:
    """Each member as text, for a checkpoint. A function is only named; its study checks more."""
    pairs = members.items()
    return [name if callable(one) or isinstance(one, str) else describe(one) for name, one in pairs]


def as_levels(levels: ArrayLike) -> Float[np.ndarray, "levels"]:
    return np.asarray(positive("levels", levels, ndim=1, or_zero=True), float)


def as_lengths(length: int | Sequence[int]) -> list[int]:
    lengths = [check_int("length", each) for each in np.atleast_1d(length)]
    if not lengths:
        raise ValueError("length is empty: a study needs a length")
    return lengths


def size_of(sampler: Sampler | Tolerances) -> Size:
    board = nominal_board(sampler)
    return board.sensor_channels, board.period, board.nominal.sensors


def size_columns(sizes: Sequence[Size]) -> dict[str, np.ndarray]:
    """A table's columns for its rows' samplers. Only one with a network has `sensors`."""
    channels, periods, sensors = np.reshape(sizes, (-1, 3)).T
    columns = {"channels": channels, "ratio": channels / periods}
    return columns | {"sensors": sensors} if (sensors > 1).any() else columns


def is_snr(signal: Signal, noise: Signal) -> bool:
    """Whether a level is the ratio of the signal's mean power to the noise's, in the whole band."""
    if has_function(signal) or has_function(noise):
        return False
    own, other = (float(each.psd(1)[0]) for each in (signal, noise))
    return other > 0 and math.isclose(own, other, rel_tol=1e-3)
