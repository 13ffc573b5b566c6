"""Helpers that word errors about files, for users of the command line and of Python alike."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mcjax._support.messages import printable

COPY_AGAIN = "copy or save it again"


class Refusal(ValueError):
    """An error that names its own cause, which `parsing` therefore lets through."""


def option(name: str) -> str:
    """Name an option for both kinds of user, as in "--fs (fs= in Python)"."""
    return f"--{name} ({name}={'True' if name == 'iq' else ''} in Python)"


@contextmanager
def about(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(printable(f"{path}: {' '.join(str(error).split())}")) from error


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn any failure to parse into a ValueError that says the file is damaged or not `kind`.

    It catches broadly because damaged input makes other libraries' parsers raise nearly anything.
    """
    try:
        yield
    except (Refusal, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        detail = str(error)[:120] or type(error).__name__
        raise ValueError(
            f"the file is truncated, damaged or not {kind} ({detail}): {COPY_AGAIN}, "
            f"or name its format with {option('format')}"
        ) from error
