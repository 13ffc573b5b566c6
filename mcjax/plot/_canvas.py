"""What every picture shares: its axes, safe labels, and a legend beneath them."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._support.display import Axes
from mcjax._support.messages import require

ERROR_BAR_NOTE = "bars are ±2 standard errors"


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot")
    # A plain `savefig` uses the figure's resolution, and Matplotlib's default is coarse for print.
    dpi = 150 if pyplot.rcParams["figure.dpi"] == pyplot.rcParamsDefault["figure.dpi"] else None
    return pyplot.subplots(figsize=(7, 4.2), dpi=dpi, layout="constrained")[1]


def unbatched(values: ArrayLike) -> Float[np.ndarray, "n"]:
    if np.ndim(values) != 1:
        raise ValueError(
            f"this is a batch of shape {np.shape(values)[:-1]}: plot one member at a time"
        )
    return np.asarray(values, float)


def escaped(text: str) -> str:
    """Text that Matplotlib will neither typeset as mathematics nor hide from a legend."""
    text = text.encode(errors="replace").decode()  # a file's name may not be valid Unicode
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def legend(ax: Axes, *, title: str | None = None) -> Axes:
    """Put the legend beneath the axes, in as few rows as fit their width.

    Every picture here does so itself. Call it, in place of `ax.legend()`, after adding lines of
    your own. Things with the same label share an entry. If there is no room beneath, the axes give
    some up, so `savefig` cuts nothing off even without a layout engine.

    Args:
        ax: Axes whose x label is already set.
        title: A line above the entries. By default, that of the legend being replaced.

    Returns:
        The axes.

    Examples:
        >>> ax = mc.Pattern(7, [0, 1, 3]).plot()
        >>> line = ax.axhline(1, color="black", label="even cover")
        >>> len(mc.plot.legend(ax).get_legend().get_texts())
        2
    """
    entries: dict[str, tuple[Any, ...]] = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        entries[label] = (*entries.get(label, ()), handle)
    if not entries:
        return ax
    if title is not None:
        title = escaped(title)
    elif (old := ax.get_legend()) is not None:
        title = old.get_title().get_text()
    # The gap for the ticks and the x label is in inches, so it holds at any size or resolution.
    labels, figure = ax.xaxis.get_tightbbox(), ax.figure
    drop = 0 if labels is None else max(ax.bbox.y0 - labels.y0, 0) / figure.dpi
    shift = require("matplotlib.transforms", "plot").ScaledTranslation
    side_by_side = require("matplotlib.legend_handler", "plot").HandlerTuple(ndivide=None, pad=0)
    style: Any = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + shift(0, -drop, figure.dpi_scale_trans),
        "handler_map": {tuple: side_by_side},
        "frameon": False,
        "borderaxespad": 0.2,
        "columnspacing": 1.2,
        "handletextpad": 0.5,
        "fontsize": "small",
        "title": title,
        "title_fontsize": "small",
    }
    # Try one row, then two, and so on, until the legend is no wider than the axes.
    for columns in dict.fromkeys(math.ceil(len(entries) / (n + 1)) for n in range(len(entries))):
        box = ax.legend([*entries.values()], [*entries], ncols=columns, **style).get_window_extent()
        if box.width <= ax.bbox.width:
            break
    _make_room(ax, (_lowest_allowed(ax) - box.y0) / figure.bbox.height)
    return ax


def _lowest_allowed(ax: Axes) -> float:
    """How low the legend may reach, in pixels: the figure's edge, or a title on the next axes."""
    own, figure = ax.bbox, ax.figure
    beneath = [
        other.bbox.y1 + 0.3 * figure.dpi
        for other in figure.axes
        if other.bbox.y1 <= own.y0 + 1 and other.bbox.x0 < own.x1 and own.x0 < other.bbox.x1
    ]
    return max([figure.bbox.y0 + 0.02 * figure.dpi, *beneath])


def _make_room(ax: Axes, rise: float) -> None:
    """Free `rise` of the figure's height beneath the axes, unless a layout engine will do so."""
    engines = require("matplotlib.layout_engine", "plot")
    engine, cell = ax.figure.get_layout_engine(), ax.get_subplotspec()
    no_engine = engine is None or isinstance(engine, engines.PlaceHolderLayoutEngine)
    if rise < 1e-6 or (cell is not None and not no_engine):
        return
    # Spacing the whole grid keeps its rows level, and leaves `tight_layout` able to measure it.
    adjustable = engine is None or engine.adjust_compatible
    if cell is not None and adjustable and _space_rows(ax, cell, rise):
        return
    place = ax.get_position(original=True)
    rise = min(rise, 0.8 * place.height)
    ax.set_position((place.x0, place.y0 + rise, place.width, place.height - rise))
    ax.set_in_layout(True)  # which `set_position` turns off


def _space_rows(ax: Axes, cell: Any, rise: float) -> bool:
    """Make the room by widening the figure's bottom margin, or the gaps between its rows.

    Return False, and change nothing, if those do not position this cell or too little would be
    left.
    """
    grid, spacing = cell.get_gridspec(), ax.figure.subplotpars
    if cell.get_topmost_subplotspec() != cell or grid.locally_modified_subplot_params():
        return False
    bottom, gaps = spacing.bottom, grid.nrows - 1
    gap = spacing.hspace * (spacing.top - bottom) / (grid.nrows + gaps * spacing.hspace)
    bottom, gap = (bottom + rise, gap) if cell.is_last_row() else (bottom, gap + rise)
    if (height := (spacing.top - bottom - gaps * gap) / grid.nrows) < 0.05:
        return False
    ax.figure.subplots_adjust(bottom=bottom, hspace=gap / height if gaps else None)
    return True
