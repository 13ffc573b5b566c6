"""What the commands give out: files, pictures, lines of a report, and notes of a wait."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from mcjax._support.display import Axes, progress_bar
from mcjax._support.files import check_writable, replacing
from mcjax._support.messages import printable, require


def check_paths(
    outputs: Iterable[Path | None], plot: Path | None, inputs: Iterable[Path | None] = ()
) -> None:
    """Refuse, before any work is done, what could not be written or would destroy another file."""
    taken = [Path(path) for path in inputs if path is not None]
    for path in filter(None, [*outputs, plot]):
        check_writable(path)
        if any(_same_file(path, other) for other in taken):
            raise ValueError(f"will not write over {path}, which this command uses: choose another")
        taken.append(path)
    if plot is not None:
        require("matplotlib", "plot")
        if plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot must end in .png, .pdf or .svg, not {plot}")


def _same_file(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b))


@contextmanager
def drawing(path: Path, width: float, **layout: object) -> Iterator[list[Axes]]:
    """Yield the axes of `subplots(**layout)`, then save the figure."""
    canvas = require("matplotlib.figure", "plot").Figure((width, 5), layout="constrained")
    yield list(canvas.subplots(squeeze=False, **layout).flat)
    with replacing(path) as scratch:
        canvas.savefig(scratch, dpi=200)


def wrote(*paths: Path | None) -> None:
    for path in filter(None, paths):
        print(printable(f"wrote {path}"))


def report(**rows: str) -> None:
    """Print a line of the report for each keyword: its name, then its text."""
    for name, text in rows.items():
        print(printable(f"{name:<11}{text}"))


def waiting(reason: str) -> AbstractContextManager[object]:
    """Say on a terminal what the wait is for, until it is over."""
    size = {"ncols": 80, "nrows": 24}  # tqdm shows nothing if a terminal reports no size
    return progress_bar(1, "", is_interactive(), bar_format=f"{reason}...", leave=False, **size)


def is_interactive() -> bool:
    """Whether a progress bar would be seen, and not just fill a log."""
    return sys.stderr.isatty()
