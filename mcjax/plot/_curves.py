"""Dividing a table into curves against one setting, in styles that survive greyscale."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Real

from mcjax._support.display import Axes
from mcjax.plot._canvas import escaped

Table = Mapping[str, np.ndarray]
SIZES = ("channels", "ratio", "sensors")  # the settings that follow from the pattern
_MARKERS = "os^vD<>PX*h"
_DASHES = (
    "solid",
    (0, (5, 2)),
    (0, (5, 1.5, 1, 1.5)),
    (0, (1, 1.5)),
    (0, (7, 1.5, 1, 1.5, 1, 1.5)),
)
_FORMATS = {
    "level": "level {:.4g}",
    "snr": "SNR {:.3g} dB",
    "length": "length {:,.0f}",
    "ratio": "ratio {:.3g}",
    "sensors": "network of {:.0f}",
}
_LABELS = {
    "length": "samples a channel",
    "ratio": "compression ratio (channels / period)",
}


class Curve(NamedTuple):
    method: str  # a solver or a detector
    settings: tuple[str, ...]  # in words, for the others that vary
    rows: Int[np.ndarray, "points"]  # from left to right


def settings_of(table: Table) -> list[str]:
    """The columns that may be the x axis, but for the solver."""
    return [name for name in ("level", "length", "pattern", *SIZES) if name in table]


def default_setting(table: Table, names: tuple[str, ...]) -> str:
    """The first of them that varies. Patterns of one family go by a number, if one parts them."""
    x = next((name for name in names if name in table and len(set(table[name])) > 1), "level")
    if x != "pattern" or len({*map(_family, table[x])}) > 1:
        return x
    sizes = (name for name in ("ratio", "sensors") if name in table)
    return next((name for name in sizes if len({*table[name]}) == len({*table[x]})), x)


def curves_of(
    table: Table, x: str, method: str, places: Real[np.ndarray, "rows"], is_snr: bool
) -> list[Curve]:
    """One for each value of the `method` column and of the settings other than `x`."""
    others = {name: table[name] for name in ("level", "length") if name in table and name != x}
    if is_snr and "level" in others and others["level"].all():
        others = {"snr": 10 * np.log10(others.pop("level")), **others}
    if x != "pattern" and "pattern" in table:
        others |= _patterns_apart(table, x)
    words = [
        [_FORMATS.get(name, "{}").format(value) for value in column]
        for name, column in others.items()
        if len(set(column)) > 1
    ]
    methods = [""] * len(places) if x == method else list(map(str, table[method]))
    if "bins" in table and "bins_stderr" not in table:
        each = zip(methods, table["bins"], strict=True)
        methods = [f"{name}, {bins:,.0f} bins".removeprefix(", ") for name, bins in each]
    members: dict[tuple[str, ...], list[int]] = {}
    for row, name in enumerate(zip(methods, *words, strict=True)):
        members.setdefault(name, []).append(row)
    in_order = (np.array(sorted(rows, key=places.__getitem__)) for rows in members.values())
    return [Curve(name[0], name[1:], rows) for name, rows in zip(members, in_order, strict=True)]


def _patterns_apart(table: Table, x: str) -> Table:
    """The columns that part the patterns into curves, so that none has two at one place."""
    names = table["pattern"]
    if x not in SIZES:
        return {"pattern": names}
    size = "ratio" if x == "sensors" else "sensors"
    sizes = {size: table[size]} if size in table else {}
    for columns in ({}, sizes):
        if len({*zip(table[x], *columns.values(), strict=True)}) == len({*names}):
            return columns
    # The first pattern at each place joins its family's curve, and any other goes by its own name.
    firsts: dict[tuple, str] = {}
    families = [
        _family(name) if firsts.setdefault((_family(name), *place), name) == name else name
        for name, *place in zip(names, table[x], *sizes.values(), strict=True)
    ]
    return sizes | {"pattern": np.array(families)}


def _family(name: object) -> str:
    """A pattern's name without its numbers, so "mixer, 5 of 13" gives "mixer"."""
    return re.sub(r"\d+ sensors?|\d+ of \d+|#?\d[\d.]*", "", str(name)).strip(" ,=") or "pattern"


def setting_axis(
    ax: Axes, setting: str, values: np.ndarray, is_snr: bool
) -> Real[np.ndarray, "rows"]:
    """Label the x axis, and return the values' places. Levels are in dB unless one is zero."""
    if setting == "level":
        name = "SNR" if is_snr else "level"
        ax.set_xlabel(f"{name} (dB)" if values.all() else name)
        ax.locator_params("x", steps=[1, 2, 5, 10])
        return 10 * np.log10(values) if values.all() else values
    ax.set_xlabel(_LABELS.get(setting, setting))
    if setting == "length":
        ax.set_xscale("log")
        if np.ptp(np.log10(values)) < 2:  # the decades would give too few labels
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))  # type: ignore[call-arg]
            ax.xaxis.set_major_formatter("{x:,.0f}")
            ax.tick_params("x", which="minor", labelbottom=False)
    elif setting in ("channels", "sensors"):
        ax.locator_params("x", integer=True)
    elif setting != "ratio":
        names = list(dict.fromkeys(values))
        ax.set_xticks(range(len(names)), map(escaped, names))
        return np.array([names.index(name) for name in values])
    return values


def styles_of(ax: Axes, curves: list[Curve], x: str) -> list[dict[str, Any]]:
    """Each curve has its own marker, and they go on from those that the axes already hold.

    The dashes follow the settings, or the method if no setting varies. Names are in no order, so
    no line joins them.
    """
    drawn = sum(line.get_markerfacecolor() == "none" for line in ax.lines)
    groups = list(dict.fromkeys(curve.settings for curve in curves))
    styles = []
    for index, curve in enumerate(curves, drawn):
        dashes = index if len(groups) == 1 else groups.index(curve.settings)
        styles.append(
            {
                "color": f"C{index}",
                "marker": _MARKERS[index % len(_MARKERS)],
                "linestyle": "none"
                if x in ("pattern", "solver")
                else _DASHES[dashes % len(_DASHES)],
                "markersize": 5.5,
                "markerfacecolor": "none",  # so that curves which coincide all show
                "linewidth": 1.2,
            }
        )
    return styles
