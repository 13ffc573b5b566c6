"""What NumPy, MATLAB and HDF5 files share: named arrays whose axes carry no labels."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from jaxtyping import Num

from mcjax.io._errors import option
from mcjax.io._recordings.rates import rounded
from mcjax.io._recordings.source import Fact, ReadRequest, Source

Shape: TypeAlias = tuple[int, ...]
Load: TypeAlias = Callable[[str], object]  # reads a scalar or a text by its name

_RATE_NAMES = {"fs", "sr", "samplerate", "samplingrate", "samprate", "samplingfrequency"}
_CENTER_NAMES = {"fc", "centerfrequency", "centrefrequency", "centerfreq"}
# Names for the sample interval. Not dt or Ts, which as often mean a solver's step or a symbol time.
_INTERVAL_NAMES = {"tinterval", "xincrement", "xspacing"} | {
    f"{start}{end}" for start in ("sample", "sampling") for end in ("interval", "period")
}
_PLAIN_UNITS = {"", "hz", "hertz", "s/s", "sa/s", "sps", "s", "second", "seconds"}


def choose_array(
    shapes: Mapping[str, Shape], request: ReadRequest, outer_first: bool = False
) -> str:
    """Return the name of the numeric array that holds the samples.

    With `outer_first`, the fields of structs are taken for settings unless one is the longest.
    """
    sizes = {name: math.prod(shape) for name, shape in shapes.items() if math.prod(shape) > 1}
    if not sizes:
        raise ValueError(
            "the file holds no numeric array: save the samples as a variable or a struct's field, "
            "outside any cell, table, struct array or pickled object"
        )
    if request.variable is not None and request.variable not in sizes:
        wanted = _path_parts(request.variable.lstrip("/"))
        alike = [name for name in sizes if _path_parts(name) == wanted]
        if len(alike) == 1:
            return alike[0]
    outer = {name: size for name, size in sizes.items() if "." not in name}
    if outer_first and request.variable is None and list(outer.values()) == [max(sizes.values())]:
        sizes = outer
    return request.choose_variable(sizes, "numeric arrays")


def with_frequencies(
    source: Source,
    array: str,
    shapes: Mapping[str, Shape],
    texts: Collection[str],
    load: Load,
    request: ReadRequest,
) -> Source:
    """`source`, with the `fs` and `center` that the file states for `array`.

    `texts` names the file's strings, one of which may give a number's unit. See "NumPy, MATLAB and
    HDF5" in docs/files.md for the rules.
    """

    def nearest(names: Collection[str]) -> list[Fact]:
        found = _nearest_scalars(array, shapes, load, names)
        return [fact for fact in found if _is_plain(fact.origin, texts, load)]

    # Digital RF states the rate as a fraction.
    fractions = zip(
        nearest({"sampleratenumerator"}), nearest({"sampleratedenominator"}), strict=False
    )
    rates = nearest(_RATE_NAMES) + [Fact(a / b, name) for (a, name), (b, _) in fractions if b]
    rates = rates or [
        Fact(rounded(1 / _as_written(step)), name)
        for step, name in nearest(_INTERVAL_NAMES)
        if isinstance(step, int | float) and 1e-30 < step < 1e30
    ]
    if len({rate for rate, _ in rates}) > 1 and request.fs is None:
        stated = " and ".join(f"{name} = {rate}" for rate, name in rates)
        raise ValueError(f"the rates {stated} disagree: give the right one with {option('fs')}")
    if rates:
        source = replace(source, fs=Fact(rates[0].value, f"its scalar {rates[0].origin}"))
    centers = nearest(_CENTER_NAMES)
    if len({center for center, _ in centers}) == 1 and isinstance(centers[0].value, int | float):
        source = replace(source, center=Fact(centers[0].value, f"its scalar {centers[0].origin}"))
    return source


def _nearest_scalars(
    array: str, shapes: Mapping[str, Shape], load: Load, names: Collection[str]
) -> list[Fact]:
    """The scalars with one of these `names` that lie closest to `array`."""
    own = _path_parts(array)
    # Scalars that belong to another array, or to its struct or group, do not describe this one.
    others = [_path_parts(name) for name, shape in shapes.items() if math.prod(shape) > 1]
    foreign = {group for parts in others for group in (parts, parts[:-1])} - {own[:-1]}
    found: dict[int, list[str]] = {}  # by depth of the enclosing group; -1 if elsewhere
    for name, shape in shapes.items():
        *group, word = _path_parts(name)
        if math.prod(shape) == 1 and _bare(word) in names:
            if own[: len(group)] == tuple(group):
                found.setdefault(len(group), []).append(name)
            elif not any(tuple(group[: n + 1]) in foreign for n in range(len(group))):
                found.setdefault(-1, []).append(name)
    depth = max(found, default=0)
    facts = [Fact(np.asarray(load(name)).item(), name) for name in found.get(depth, ())]
    return [] if depth < 0 and len({value for value, _ in facts}) > 1 else facts


def _is_plain(name: str, texts: Collection[str], load: Load) -> bool:
    """Whether no text, such as `fs_unit`, puts this number in a unit such as MHz."""
    labels = (text for text in texts if _bare(text).removesuffix("s") == _bare(name) + "unit")
    units = ("".join(np.asarray(load(label)).astype(str).flat) for label in labels)
    return all(unit.lower() in _PLAIN_UNITS for unit in units)


def _bare(name: str) -> str:
    return re.sub("[_ ]", "", name.lower())


def _path_parts(name: str) -> tuple[str, ...]:
    """Split a name such as "capture.x" or "group/x" into its parts."""
    return tuple(re.split("[./]", name))


def _as_written(value: float) -> float:
    """The short decimal behind a number that was stored in single precision, if there is one."""
    short = float(f"{value:.6g}")
    return short if float(np.float32(short)) == value else value


def part_name(dtype: np.dtype) -> str:
    """The name of a real type, or of a complex one's parts: "float32" for complex64."""
    return (dtype[0] if dtype.names else np.empty(0, dtype).real.dtype).name


def orient(shape: Shape, is_complex: bool, request: ReadRequest) -> tuple[int, int, bool]:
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


def array_source(array: Num[np.ndarray, "channels samples *parts"]) -> Source:
    """The source for a format that has to be loaded whole."""
    return Source(
        open=nullcontext,
        read=lambda _, start, stop: array[:, start:stop],
        channels=array.shape[0],
        samples=array.shape[1],
        is_complex=array.ndim == 3 or np.iscomplexobj(array),
        sample_type=part_name(array.dtype),
    )
