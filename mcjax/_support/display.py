"""How work shows itself: SI prefixes, summaries for a notebook, and progress bars."""

from collections.abc import Iterable, Mapping
from html import escape
from importlib.util import find_spec
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._support.messages import printable

if TYPE_CHECKING:
    import matplotlib.axes
    from tqdm import tqdm

Axes: TypeAlias = "matplotlib.axes.Axes"
_MOST_ROWS, _MOST_CHARACTERS = 24, 160


def with_unit(freqs: Float[np.ndarray, "bins"]) -> tuple[Float[np.ndarray, "bins"], str]:
    """The frequencies in the unit that suits them, and that unit's name."""
    power = int(np.clip(np.log10(np.nanmax(abs(freqs), initial=1)) // 3, 0, 3))
    return freqs / 1000**power, ("Hz", "kHz", "MHz", "GHz")[power]


def hertz(*freqs: ArrayLike, digits: int = 10) -> str:
    """A frequency, or the two ends of a range: "2.4 MHz", or "-1.5 to 20 kHz"."""
    values, unit = with_unit(np.array(freqs, float))
    return f"{' to '.join(f'{value:.{digits}g}' for value in values)} {unit}"


class Summarized:
    """A result that a notebook shows as small tables, in the page's own colours."""

    def _contents(self) -> dict[str, Any]:
        """Single values and then columns, by name. None is left out. A batch has no contents."""
        raise NotImplementedError

    def _repr_html_(self) -> str | None:
        """A table of the single values, and one of the columns. None falls back on the repr."""
        abstract = jax.core.Tracer, jax.ShapeDtypeStruct
        if any(isinstance(leaf, abstract) for leaf in jax.tree.leaves(self)):
            return None
        given = {name: value for name, value in self._contents().items() if value is not None}
        if not given:
            return None
        columns = {name: np.asarray(value) for name, value in given.items() if np.ndim(value)}
        facts = [_row([name], [value]) for name, value in given.items() if name not in columns]
        count = max(map(len, columns.values()), default=0)
        first = zip(*(column[:_MOST_ROWS] for column in columns.values()), strict=False)
        rows = [_row(columns, []), *(_row([], row) for row in first)] if columns else []
        tables = "".join(f"<table>{''.join(part)}</table>" for part in (facts, rows) if part)
        more = f"<p>and {count - _MOST_ROWS:,} more rows</p>" if count > _MOST_ROWS else ""
        # These classes keep MathJax from typesetting a user's dollar signs.
        start = f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(type(self).__name__)}</b>'
        return f"{start}{tables}{more}</div>"


def _row(titles: Iterable[str], values: Iterable[object]) -> str:
    cells = [_cell("th", title) for title in titles] + [_cell("td", value) for value in values]
    return f"<tr>{''.join(cells)}</tr>"


def _cell(tag: str, value: object) -> str:
    return f'<{tag} style="text-align: left">{escape(_text(value))}</{tag}>'


def _text(value: object) -> str:
    text = f"{value:.5g}" if np.asarray(value).dtype.kind in "fc" else str(value)
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}…"


def aligned(columns: Mapping[str, ArrayLike]) -> str:
    """A table for a terminal, with a row of titles."""
    cells = [
        [printable(_text(value)) for value in (name, *np.atleast_1d(column))]
        for name, column in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    rows = zip_longest(*cells, fillvalue="")
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def progress_bar(total: float, unit: str, shown: bool, **options: object) -> "tqdm":
    """A tqdm bar that suits a terminal or a notebook."""
    if shown and find_spec("ipywidgets"):  # without it, `tqdm.auto` complains in a notebook
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(total=total, unit=f" {unit}", disable=not shown, **{"unit_scale": True} | options)
