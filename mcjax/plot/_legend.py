"""The one place where legends go: beneath the axes, clear of the data and of any title.

The axes prove that Matplotlib is installed, so the functions here import it without `require`.
"""

import math

from mcjax._support.display import Axes
from mcjax.plot._canvas import escaped

ERROR_BAR_NOTE = "bars are ±2 standard errors"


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
    from matplotlib.legend_handler import HandlerTuple
    from matplotlib.transforms import ScaledTranslation

    entries: dict[str, tuple] = {}
    for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
        entries[label] = (*entries.get(label, ()), handle)
    if not entries:
        return ax
    old = ax.get_legend()
    if title is not None:
        title = escaped(title)
    elif old is not None:
        title = old.get_title().get_text()
    # The gap for the ticks and the x label is in inches, so it holds at any size or resolution.
    labels = ax.xaxis.get_tightbbox()
    drop = 0 if labels is None else max(ax.bbox.y0 - labels.y0, 0) / ax.figure.dpi
    # Try one row, then two, and so on, until the legend is no wider than the axes.
    for columns in dict.fromkeys(math.ceil(len(entries) / (n + 1)) for n in range(len(entries))):
        box = ax.legend(
            list(entries.values()),
            list(entries),
            ncols=columns,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans),
            handler_map={tuple: HandlerTuple(ndivide=None, pad=0)},  # side by side
            frameon=False,
            borderaxespad=0.2,
            columnspacing=1.2,
            handletextpad=0.5,
            fontsize="small",
            title=title,
            title_fontsize="small",
        ).get_window_extent()
        if box.width <= ax.bbox.width:
            break
    _make_room(ax, (_lowest_allowed(ax) - box.y0) / ax.figure.bbox.height)
    return ax


def _lowest_allowed(ax: Axes) -> float:
    """How low the legend may reach, in pixels: the figure's edge, or a title on the next axes."""
    own = ax.bbox
    beneath = [
        other.bbox.y1 + 0.3 * ax.figure.dpi
        for other in ax.figure.axes
        if other.bbox.y1 <= own.y0 + 1 and other.bbox.x0 < own.x1 and own.x0 < other.bbox.x1
    ]
    return max([ax.figure.bbox.y0 + 0.02 * ax.figure.dpi, *beneath])


def _make_room(ax: Axes, rise: float) -> None:
    """Free `rise` of the figure's height beneath the axes, unless a layout engine will do so."""
    from matplotlib.layout_engine import PlaceHolderLayoutEngine

    engine = ax.figure.get_layout_engine()
    has_engine = engine is not None and not isinstance(engine, PlaceHolderLayoutEngine)
    if rise < 1e-6 or (has_engine and ax.get_subplotspec() is not None):
        return
    # Spacing the whole grid keeps its rows level, and leaves `tight_layout` able to measure it.
    if (engine is None or engine.adjust_compatible) and _space_rows(ax, rise):
        return
    place = ax.get_position(original=True)
    rise = min(rise, 0.8 * place.height)
    ax.set_position((place.x0, place.y0 + rise, place.width, place.height - rise))
    ax.set_in_layout(True)  # which `set_position` turns off


def _space_rows(ax: Axes, rise: float) -> bool:
    """Make the room by widening the figure's bottom margin, or the gaps between its rows.

    Return False, and change nothing, if those do not position these axes or too little would be
    left.
    """
    cell = ax.get_subplotspec()
    if cell is None or cell.get_topmost_subplotspec() != cell:
        return False
    grid = cell.get_gridspec()
    pars = ax.figure.subplotpars
    gaps = grid.nrows - 1
    gap = pars.hspace * (pars.top - pars.bottom) / (grid.nrows + gaps * pars.hspace)
    bottom, gap = (pars.bottom + rise, gap) if cell.is_last_row() else (pars.bottom, gap + rise)
    height = (pars.top - bottom - gaps * gap) / grid.nrows
    if height < 0.05 or grid.locally_modified_subplot_params():  # type: ignore[attr-defined]
        return False
    ax.figure.subplots_adjust(bottom=bottom, hspace=gap / height if gaps else None)
    return True
