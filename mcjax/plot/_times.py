"""The picture of when a sampler samples."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from mcjax._support.checks import check_int
from mcjax.plot._canvas import Axes, axes_or_new, escaped, unbatched
from mcjax.plot._legend import legend

_MOST_INSTANTS, _MOST_NAMES = 320, 14  # past these, the dots and the names would run together


def times(
    samplers: Mapping[str, Any],
    ax: "Axes | None" = None,
    *,
    periods: int = 1,
    by_channel: bool = False,
) -> "Axes":
    """Draw the instants that each sampler keeps, against those of the full rate.

    Use it to compare patterns, or to see how far a board's times lie off the grid.

    Args:
        samplers: Patterns or boards by name. Each gets a row.
        ax: The axes to draw on. By default, those of a new figure.
        periods: How many periods to show, of the sampler whose period is longest.
        by_channel: Whether to add a row for each channel, and an arrow that spans one period.

    Returns:
        The axes.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> ax = mc.plot.times({"meant": pattern, "built": mc.Hardware(pattern, skew=0.3)})
        >>> ax.get_xlabel()
        'time (Nyquist samples)'
    """
    if not samplers:
        raise ValueError("samplers is empty: name at least one pattern or board")
    longest = max(sampler.period for sampler in samplers.values())
    span = check_int("periods", periods) * longest
    offsets = {name: unbatched(sampler.times) for name, sampler in samplers.items()}
    ax, names = axes_or_new(ax), dict[int, str]()
    size, row = float(np.clip(320 / span, 3.5, 7)), 0
    for colour, (name, sampler) in enumerate(samplers.items()):
        starts = np.arange(0, span, sampler.period)
        instants = offsets[name][:, None] % sampler.period + starts[None]
        if by_channel:
            _period_arrow(ax, sampler.period, row)
            row, stride = row + 1, math.ceil(len(instants) / _MOST_NAMES)
            for channel in range(stride - 1, len(instants), stride):
                names[row + 1 + channel] = f"channel {channel}, offset {offsets[name][channel]:.4g}"
        names[row] = escaped(name)
        rows = [instants.ravel(), *instants] if by_channel else [instants.ravel()]
        bounds = row - 0.5, row + len(rows) - 0.5
        ax.vlines(starts, *bounds, "0.3", linewidth=0.7, zorder=1, label="start of a period")
        if span <= _MOST_INSTANTS:
            _dots(ax, [np.arange(span)] * len(rows), row, 0.5 * size, "0.72", "Nyquist instant")
        _dots(ax, [at[at < span] for at in rows], row, size, f"C{colour}", "sample kept")
        if by_channel:  # set the whole sampler apart from its channels
            ax.axhspan(row - 0.5, row + 0.5, color=f"C{colour}", alpha=0.1, linewidth=0, zorder=0)
        row += len(rows)
    ax.set_yticks(sorted(names), [names[row] for row in sorted(names)])
    ax.tick_params(axis="y", length=0, labelsize="small")
    if periods > 1:
        ax.set_xticks(range(0, span + 1, longest * math.ceil(periods / 10)))
    margin = max(0.5, span / 80)
    ax.set(xlabel="time (Nyquist samples)", xlim=(-margin, span + margin), ylim=(row - 0.5, -0.5))
    if by_channel:
        ax.set_ylim(top=-0.5 - row / 12)  # room for the words above the arrow
    return legend(ax)


def _dots(
    ax: Axes, rows: list[Float[np.ndarray, "_"]], first: int, size: float, colour: str, label: str
) -> None:
    heights = np.repeat(first + np.arange(len(rows)), [len(row) for row in rows])
    style: Any = {"markersize": size, "markeredgewidth": 0, "color": colour, "label": label}
    ax.plot(np.concatenate(rows), heights, "o", **style)


def _period_arrow(ax: Axes, period: int, row: int) -> None:
    arrow = {"arrowstyle": "<->", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.8}
    ax.annotate("", (0, row), (period, row), arrowprops=arrow)
    words: Any = {"textcoords": "offset points", "va": "bottom", "fontsize": "small"}
    ax.annotate(f"one period: {period} Nyquist samples", (0, row), (2, 4), **words)
