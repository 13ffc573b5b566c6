"""Speaking to the user: warnings, missing extras, and values as they appear in a message."""

import importlib
import sys
import warnings
from collections.abc import Iterable
from traceback import walk_stack
from types import ModuleType
from typing import Any

import numpy as np

from mcjax._support.checks import is_traced
from mcjax.exceptions import McjaxWarning


def warn(kind: type[McjaxWarning], message: str) -> None:
    """Warn at the caller's line, however deep in mcjax the trouble was found."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    depth = next((n for n, name in enumerate(modules) if not name.startswith("mcjax.")), 0)
    warnings.warn(printable(message), kind, stacklevel=1 + depth)


def printable(text: str) -> str:
    """Text from a file or a user, with any control characters spelt out, for a terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which package is missing and which extra of mcjax brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package}, from mcjax's '{extra}' extra: pip install {package}"
        ) from error


def listed(items: Iterable[str | float], most: int = 20) -> str:
    """The first few names or whole numbers, for a message."""
    every = items if isinstance(items, np.ndarray) else list(items)
    shown = ", ".join(item if isinstance(item, str) else f"{item:.0f}" for item in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most} more"


def brief(values: Any) -> str:
    """A parameter as it appears in a repr."""
    if is_traced(values) or not hasattr(values, "shape"):
        return repr(values)
    if values.ndim == 0:
        return f"{values.item():g}"
    if values.size > 8:
        return f"<{values.size} values>"
    return f"[{', '.join(map(brief, values))}]"
