"""Pictures of sweeps and of detections."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mcjax._support.display import Axes
from mcjax.plot._canvas import axes_or_new, escaped
from mcjax.plot._curves import (
    Curve,
    Table,
    curves_of,
    default_setting,
    setting_axis,
    settings_of,
    styles_of,
)
from mcjax.plot._legend import ERROR_BAR_NOTE, legend

if TYPE_CHECKING:
    from mcjax._detection.roc import Detection


def sweep(
    table: Mapping[str, np.ndarray],
    ax: "Axes | None" = None,
    *,
    x: str | None = None,
    y: str = "nmse",
) -> "Axes":
    """Draw one column of a sweep against one setting, with a curve for each value of the others.

    Use it to compare solvers or patterns as the level or the length changes. Bars are two standard
    errors. A table with a `bound` has that as a black curve beneath `nmse`.

    Args:
        table: A `Sweep`, or a dict of the same columns.
        ax: The axes to draw on. By default, those of a new figure.
        x: "level", "length", "pattern" or "solver"; by default, the first of them that varies. Or
            "ratio", "channels" or "sensors", which put the patterns on an axis of numbers.
        y: "nmse", or the name of a statistic.

    Returns:
        The axes.

    Examples:
        >>> row = {"level": 1, "pattern": "3 of 7", "solver": "ls", "nmse_stderr": 1e-3}
        >>> table = {name: np.array([value] * 2) for name, value in row.items()}
        >>> table |= {"length": np.array([100, 1000]), "nmse": np.array([0.06, 0.006])}
        >>> mc.plot.sweep(table).get_xlabel()
        'samples a channel'
    """
    settings = (*settings_of(table), "solver")
    statistics = [name for name in table if f"{name}_stderr" in table]
    if x not in (None, *settings) or y not in statistics:
        raise ValueError(
            f"x must be one of {', '.join(settings)}, and y one of {', '.join(statistics)}"
        )
    is_snr = getattr(table, "is_snr", False)
    table = {name: np.asarray(table[name]) for name in table}
    x = x or default_setting(table, ("level", "length", "pattern", "solver"))
    ax = axes_or_new(ax)
    places = setting_axis(ax, x, table[x], is_snr)
    curves = curves_of(table, x, "solver", places, is_snr)
    styles = styles_of(ax, curves, x)
    shows_method = len({curve.method for curve in curves}) > 1 or len(curves) == 1
    for curve, style in zip(curves, styles, strict=True):
        label = _label(*curve.settings, curve.method if shows_method else "") or escaped(y)
        bars = 2 * table[f"{y}_stderr"][curve.rows]
        ax.errorbar(places[curve.rows], table[y][curve.rows], bars, capsize=2, label=label, **style)
    ax.set_ylabel(escaped(y))
    if y == "nmse":
        ax.set(ylabel="normalised mean squared error", yscale="log")
    if y == "nmse" and "bound" in table:
        _draw_bounds(ax, places, table["bound"], curves, styles)
    return legend(ax, title=ERROR_BAR_NOTE)


def _draw_bounds(
    ax: Axes,
    places: np.ndarray,
    bounds: np.ndarray,
    curves: list[Curve],
    styles: list[dict[str, Any]],
) -> None:
    """One for all the solvers that share their other settings, with those settings' dashes."""
    drawn = set()
    for curve, style in zip(curves, styles, strict=True):
        rows = curve.rows[np.isfinite(bounds[curve.rows])]
        if rows.size and curve.settings not in drawn:
            drawn.add(curve.settings)
            ax.plot(
                places[rows],
                bounds[rows],
                color="black",
                linestyle=style["linestyle"],
                linewidth=1.8,
                marker="" if _is_joined(rows, style) else "_",
                markersize=14,
                zorder=1,
                label=_label(*curve.settings, "Cramér-Rao bound"),
            )


def _is_joined(rows: np.ndarray, style: dict[str, Any]) -> bool:
    return len(rows) > 1 and style["linestyle"] != "none"


def _label(*parts: str) -> str:
    return escaped(", ".join(filter(None, parts)))


def detection(
    result: "Detection",
    ax: "Axes | None" = None,
    *,
    roc: float | None = None,
    x: str | None = None,
    y: str = "detection",
) -> "Axes":
    """Draw each detector's detection rate with its 95% band, to see which finds a signal first.

    Args:
        result: A `Detection`.
        ax: The axes to draw on. By default, those of a new figure.
        roc: One of its levels, at which to draw the rate against the false-alarm rate. By default
            it is drawn against `x`, at the false-alarm rate that was asked for.
        x: "level", "length" or "pattern"; by default, the first of them that varies. Or "ratio",
            "channels" or "sensors", which put the patterns on an axis of numbers.
        y: "detection" or, from `per_segment`, "support".

    Returns:
        The axes.

    Examples:
        >>> alarms, hits = np.array([[100, 5, 0]]), np.array([[[100, 40, 9], [100, 95, 70]]])
        >>> found = mc.Detection(("ls",), np.array([0.1, 1]), 0.05, alarms, 100, hits, 100)
        >>> mc.plot.detection(found).get_xlabel()  # in practice, `mc.detection` makes `found`
        'level (dB)'
    """
    table = result.table if roc is None else result.roc
    levels = result.levels
    if roc is not None and not np.isclose(levels, roc, atol=0).any():
        raise ValueError(f"roc must be one of the levels, {levels}, not {roc}")
    if y not in {"detection", "support"} & {*table}:
        raise ValueError(f"y must be 'detection' or, with per_segment, 'support', not {y!r}")
    if x is not None and (roc is not None or x not in settings_of(table)):
        raise ValueError(f"x must be one of {', '.join(settings_of(table))}, and without roc")
    ax = axes_or_new(ax)
    if roc is None:
        x = x or default_setting(table, ("level", "length", "pattern"))
        places = setting_axis(ax, x, table[x], result.is_snr)
        draw = ax.plot
        fixed = f"a false-alarm rate of {result.false_alarm:g}"
    else:
        shown = (table["level"] == levels[abs(levels - roc).argmin()]) & (table["false_alarm"] > 0)
        table = {name: column[shown] for name, column in table.items()}
        x, places = "false_alarm", table["false_alarm"]
        ax.set(xlabel="false-alarm rate", xscale="log")
        # In steps: a line across a tie would promise rates that no threshold gives.
        draw = partial(ax.plot, drawstyle="steps-post", markevery=0.1)
        name = "an SNR" if result.is_snr else "a level"
        fixed = f"{name} of {10 * np.log10(roc):.3g} dB" if levels.all() else f"level {roc:.3g}"

    curves = _distinct(
        curves_of(table, x, "detector", places, result.is_snr), table, result.detectors[-1]
    )
    styles = styles_of(ax, curves, x)
    floor = "measured floor" if result.floor == "measured" else ""
    for curve, style in zip(curves, styles, strict=True):
        label = _label(*curve.settings, curve.method, floor)
        draw(places[curve.rows], table[y][curve.rows], label=label, **style)
    lower, upper = ("support_lower", "support_upper") if y == "support" else ("lower", "upper")
    shade = partial(ax.fill_between, alpha=0.15, linewidth=0, step=None if roc is None else "post")
    for (_, _, rows), style in zip(curves, styles, strict=True):  # last, as in the legend
        low, high = table[lower][rows], table[upper][rows]
        draw_interval = shade if _is_joined(rows, style) else partial(ax.vlines, alpha=0.2, lw=6)
        draw_interval(places[rows], low, high, color=style["color"], label="95% interval")
    ax.set(ylabel=f"{y} rate\nat {fixed}", ylim=(-0.02, 1.02))
    worst = f"the worst case, with the noise's power uncertain by {result.noise_uncertainty:g} dB"
    return legend(ax, title=worst if result.noise_uncertainty else None)


def _distinct(curves: list[Curve], table: Table, full_rate: str) -> list[Curve]:
    """Patterns may share their full-rate detector. It is drawn once, with what they share."""
    kept: dict[object, Curve] = {}
    for index, curve in enumerate(curves):
        counts = (table[name][curve.rows].tobytes() for name in ("threshold", "detection"))
        identity = tuple(counts) if curve.method == full_rate else index
        first = kept.setdefault(identity, curve)
        common = tuple(word for word in first.settings if word in curve.settings)
        kept[identity] = first._replace(settings=common)
    return list(kept.values())
