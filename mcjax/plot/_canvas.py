"""What every picture shares: its axes, a check of its values, and safe labels."""

import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._support.display import Axes
from mcjax._support.messages import printable, require


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    pyplot = require("matplotlib.pyplot", "plot")
    # A plain `savefig` uses the figure's resolution, and Matplotlib's default is coarse for print.
    dpi = 150 if pyplot.rcParams["figure.dpi"] == pyplot.rcParamsDefault["figure.dpi"] else None
    return pyplot.subplots(figsize=(7, 4.2), dpi=dpi, layout="constrained")[1]


def unbatched(values: ArrayLike) -> Float[np.ndarray, "n"]:
    """The values as a NumPy vector. A batch is refused, since a picture shows one result."""
    if np.ndim(values) != 1:
        raise ValueError(
            f"this is a batch of shape {np.shape(values)[:-1]}: plot one member at a time"
        )
    return np.asarray(values, float)


def escaped(text: str) -> str:
    """Text that Matplotlib will neither typeset as mathematics nor hide from a legend."""
    text = text.encode(errors="replace").decode()  # a file's name may not be valid Unicode
    text = "\n".join(map(printable, text.split("\n"))).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
