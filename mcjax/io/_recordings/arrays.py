"""What NumPy and MATLAB files share: named arrays whose axes carry no labels."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Num

from mcjax.io._errors import option
from mcjax.io._recordings.source import Request, Source

Shape: TypeAlias = tuple[int, ...]

_RATE_NAMES = {"fs", "samplerate", "samplingrate", "samprate", "samplingfrequency"}
_CENTER_NAMES = {"fc", "centerfrequency", "centrefrequency", "centerfreq"}


def choose_array(shapes: Mapping[str, Shape], request: Request) -> str:
    """Return the name of the numeric array that holds the samples."""
    candidates = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    if not candidates:
        raise ValueError(
            "the file holds no numeric array: save the samples as a variable of their own, "
            "outside any struct, cell or pickled object"
        )
    return request.choose_variable(candidates, "numeric arrays")


def stated_frequencies(
    shapes: Mapping[str, Shape], load: Callable[[str], Any], request: Request
) -> dict[str, Any]:
    """Return `fs` and `center` as scalars with their usual names give them."""

    def scalars(names: Collection[str]) -> dict[str, Any]:
        return {
            name: np.asarray(load(name)).item()
            for name, shape in shapes.items()
            if math.prod(shape) == 1 and name.lower().replace("_", "") in names
        }

    rates, centers = scalars(_RATE_NAMES), set(scalars(_CENTER_NAMES).values())
    if len(set(rates.values())) > 1 and request.fs is None:
        stated = " and ".join(f"{name} = {rate}" for name, rate in rates.items())
        raise ValueError(f"the rates {stated} disagree: give the right one with {option('fs')}")
    center = centers.pop() if len(centers) == 1 else None
    return {
        "fs": next(iter(rates.values()), None),
        "center": float(center) if isinstance(center, int | float) else None,
    }


def orient(shape: Shape, is_complex: bool, request: Request) -> tuple[int, int, bool]:
    """Return the numbers of channels and samples, and whether the channels come first."""
    lengths = shape if len(shape) == 2 else tuple(length for length in shape if length != 1)
    if len(lengths) > 2:
        raise ValueError(f"the array has shape {shape}: save it with one axis or two")
    if len(lengths) < 2 or 0 in lengths:
        return 1, math.prod(lengths), True
    rows, columns = lengths
    wanted = request.stored_channels(is_complex)
    if request.layout:
        first = request.layout == "channels-first"
    elif rows == columns != 1:
        raise ValueError(
            f"the array is square, {rows} by {columns}, so either axis could be time: "
            f"set {option('layout')} to channels-first or channels-last"
        )
    else:
        first = rows == wanted if wanted in lengths else rows < columns
    return (rows, columns, True) if first else (columns, rows, False)


def array_source(array: Num[np.ndarray, "channels samples *parts"], **stated: Any) -> Source:
    """The source for a format that has to be loaded whole."""
    return Source(
        lambda: nullcontext(lambda start, stop: array[:, start:stop]),
        channels=array.shape[0],
        samples=array.shape[1],
        is_complex=array.ndim == 3 or np.iscomplexobj(array),
        **stated,
    )
