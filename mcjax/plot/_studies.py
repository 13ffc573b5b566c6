"""Pictures of theory and of simulations."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mcjax._support.display import Axes, with_unit
from mcjax.plot._canvas import axes_or_new, escaped, unbatched
from mcjax.plot._legend import ERROR_BAR_NOTE, legend

if TYPE_CHECKING:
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
