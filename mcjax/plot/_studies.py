"""Pictures of theory and of simulations."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Real

from mcjax._support.display import Axes, with_unit
from mcjax.plot._canvas import axes_or_new, escaped, unbatched
from mcjax.plot._legend import ERROR_BAR_NOTE, legend

if TYPE_CHECKING:
    from mcjax._detection.roc import Detection
    from mcjax._theory.accuracy import Accuracy
    from mcjax.figures import Figure


def moments(result: "Accuracy", ax: "Axes | None" = None, *, quantity: str = "mean") -> "Axes":
    """Draw an estimator's accuracy against frequency, to check a study against theory.

    Theory is a line, and a study is points with bars of two standard errors, so the two can share
    axes.

    Args:
        result: A `Moments` or a `Study`.
        ax: The axes to draw on. By default, those of a new figure.
        quantity: "mean", "bias", "variance" or "mse". On empty axes, "mean" adds the truth, and a
            band of one trial's standard deviation.

    Returns:
        The axes.

    Examples:
        >>> exact = mc.moments(mc.White(), mc.Pattern(7, [0, 1, 3]), 100)
        >>> mc.plot.moments(exact, quantity="variance").get_ylabel()
        'variance of the density (1/Hz²)'
    """
    units = {"mean": "1/Hz", "bias": "1/Hz", "variance": "1/Hz²", "mse": "1/Hz²"}
    if quantity not in units:
        raise ValueError(f"quantity must be one of {', '.join(units)}, not {quantity!r}")
    values = unbatched(getattr(result, quantity))
    freqs, unit = with_unit(np.asarray(result.freqs, float))
    ax = axes_or_new(ax)
    if quantity == "mean" and not ax.lines:
        spread = np.sqrt(result.variance)
        shade = partial(ax.fill_between, step="mid", alpha=0.2, linewidth=0)
        shade(freqs, values - spread, values + spread, label="±1 deviation of one trial")
        ax.plot(freqs, result.truth, color="black", drawstyle="steps-mid", label="truth")
    if hasattr(result, "trials"):
        stderr = getattr(result, f"{quantity.replace('bias', 'mean')}_stderr")
        label = f"{result.trials:,} trials, ±2 standard errors"
        ax.errorbar(freqs, values, 2 * np.asarray(stderr), fmt=".", linewidth=0.8, label=label)
    else:
        ax.plot(freqs, values, color="C1", label="theory", zorder=3)
    ax.set(xlabel=f"frequency ({unit})", ylabel=f"{quantity} of the density ({units[quantity]})")
    return legend(ax)


def sweep(
    table: Mapping[str, np.ndarray],
    ax: "Axes | None" = None,
    *,
    x: str | None = None,
    y: str = "nmse",
) -> "Axes":
    """Draw one column of a sweep against one setting, with a curve for each value of the others.

    Use it to compare solvers or patterns as the level or the length changes. Bars are two standard
    errors.

    Args:
        table: A `Sweep`, or a dict of the same columns.
        ax: The axes to draw on. By default, those of a new figure.
        x: "level", "length", "pattern" or "solver". By default, the first of them that varies.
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
    settings = ("level", "length", "pattern", "solver")
    statistics = [name for name in table if f"{name}_stderr" in table]
    if x not in (None, *settings) or y not in statistics:
        raise ValueError(
            f"x must be one of {', '.join(settings)}, and y one of {', '.join(statistics)}"
        )
    varied = [name for name in settings if len(set(table[name])) > 1]
    x = x or next(iter(varied), "level")
    others = [name for name in varied if name != x]
    if "bins" in table and "bins" not in statistics:
        others.append("bins")
    formats = {"level": "level {:.4g}", "length": "length {:,}", "bins": "{:,} bins"}
    labels = np.array([
        ", ".join(formats.get(name, "{}").format(table[name][row]) for name in others)
        for row in range(len(table[x]))
    ])  # fmt: skip
    ax = axes_or_new(ax)
    positions = _setting_axis(ax, x, table[x])
    draw = partial(ax.errorbar, fmt="o-", markersize=4, capsize=2)
    for label in dict.fromkeys(labels):
        rows = _in_order(labels == label, positions)
        bars = 2 * table[f"{y}_stderr"][rows]
        draw(positions[rows], table[y][rows], bars, label=escaped(label or y))
    ax.set_ylabel(escaped(y))
    if y == "nmse":
        ax.set(ylabel="normalised mean squared error", yscale="log")
    return legend(ax, title=ERROR_BAR_NOTE)


def detection(
    result: "Detection", ax: "Axes | None" = None, *, roc: float | None = None, y: str = "detection"
) -> "Axes":
    """Draw each detector's detection rate with its 95% band, to see which finds a signal first.

    Args:
        result: A `Detection`.
        ax: The axes to draw on. By default, those of a new figure.
        roc: One of its levels, at which to draw the rate against the false-alarm rate. By default
            it is drawn against the level, at the false-alarm rate that was asked for.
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
    ax = axes_or_new(ax)
    if roc is None:
        positions = _setting_axis(ax, "level", table["level"])
        shown = np.ones(len(positions), bool)
        draw = partial(ax.plot, marker="o", markersize=4)
        fixed = f"a false-alarm rate of {result.false_alarm:g}"
    else:
        positions = table["false_alarm"]
        ax.set(xlabel="false-alarm rate", xscale="log")
        shown = (table["level"] == levels[abs(levels - roc).argmin()]) & (positions > 0)
        # In steps: a line across a tie would promise rates that no threshold gives.
        draw = partial(ax.plot, drawstyle="steps-post")
        fixed = f"a level of {10 * np.log10(roc):.3g} dB" if levels.all() else f"level {roc:.3g}"
    bands = []
    for name in dict.fromkeys(table["detector"]):
        rows = _in_order(shown & (table["detector"] == name), positions)
        (line,) = draw(positions[rows], table[y][rows], label=escaped(name))
        bands.append((rows, line.get_color()))
    lower, upper = ("support_lower", "support_upper") if y == "support" else ("lower", "upper")
    shade = partial(ax.fill_between, alpha=0.2, linewidth=0, step=None if roc is None else "post")
    for rows, colour in bands:  # after the lines, to come last in the legend
        low, high = table[lower][rows], table[upper][rows]
        shade(positions[rows], low, high, color=colour, label="95% interval")
    ax.set(ylabel=f"{y} rate\nat {fixed}", ylim=(0, 1.02))
    return legend(ax)


def _setting_axis(ax: Axes, setting: str, values: np.ndarray) -> Real[np.ndarray, "rows"]:
    """Label the x axis, and return the values' places. Levels are in dB unless one is zero."""
    if setting == "level":
        ax.set_xlabel("level (dB)" if values.all() else "level")
        return 10 * np.log10(values) if values.all() else values
    if setting == "length":
        ax.set(xlabel="samples a channel", xscale="log")
        return values
    names = list(dict.fromkeys(values))
    ax.set_xlabel(setting)
    ax.set_xticks(range(len(names)), map(escaped, names))
    return np.array([names.index(name) for name in values])


def _in_order(chosen: Bool[np.ndarray, "rows"], positions: Real[np.ndarray, "rows"]) -> np.ndarray:
    """The indices of the chosen rows, from left to right."""
    return np.flatnonzero(chosen)[np.argsort(positions[chosen])]


def figure(figure: "Figure", ax: "Axes | None" = None) -> "Axes":
    """Draw one of the paper's figures, or curves of your own in their style.

    Each group has a colour. Exact curves are solid and approximate ones dashed, and measured points
    are squares with bars of two standard errors.

    Args:
        figure: A `figures.Figure`, as `figures.paper_figures` gives.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> curve = mc.figures.Curve("L=7 q=3", "exact", np.array([10, 100]), np.array([0.6, 0.06]))
        >>> chart = mc.figures.Figure("Variance", "length", "variance (1/Hz²)", True, [curve])
        >>> mc.plot.figure(chart).get_xscale()
        'log'
    """
    ax = axes_or_new(ax)
    groups = list(dict.fromkeys(curve.group for curve in figure.curves))
    for curve in figure.curves:
        colour = f"C{groups.index(curve.group)}"
        label = escaped(curve.name)
        if curve.stderr is None:
            line = "--" if curve.kind == "approximate" else "-"
            ax.plot(curve.x, curve.y, line, color=colour, label=label)
        else:
            bars = 2 * curve.stderr
            ax.errorbar(
                curve.x, curve.y, bars, fmt="s", color=colour, fillstyle="none", label=label
            )
    ax.set(xlabel=escaped(figure.xlabel), ylabel=escaped(figure.ylabel), yscale="log")
    ax.set_title(escaped(figure.title))
    ax.set_xscale("log" if figure.logarithmic else "linear")
    ax.grid(alpha=0.3, which="both")
    has_bars = any(curve.stderr is not None for curve in figure.curves)
    return legend(ax, title=ERROR_BAR_NOTE if has_bars else None)
