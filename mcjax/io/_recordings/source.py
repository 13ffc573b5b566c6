"""What the reader of a format is asked, and what it answers."""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Num

from mcjax._support.checks import listed
from mcjax.io._errors import option, parsing

# Samples `start:stop` in their stored type. A last axis, if there is one, holds I and Q.
Fetch: TypeAlias = Callable[[int, int], Num[np.ndarray, "channels samples *parts"]]


class Fact(NamedTuple):
    """A value, and where it was stated, in words that follow "from"."""

    value: Any
    origin: str


def stated(value: Any, origin: str) -> Fact | None:
    return None if value is None else Fact(value, origin)


@dataclass(frozen=True)
class ReadRequest:
    """The checked arguments of `open_recording`."""

    format: str
    fs: float | None
    variable: str | None
    channel: int | str | None
    iq: bool
    cosets: int | None
    layout: str | None
    bits: int | None
    zero: float | None

    def stored_channels(self, is_complex: bool) -> int:
        """How many channels a file holds if all of them are wanted."""
        return (self.cosets or 1) * (2 if self.iq and not is_complex else 1)

    def choose_variable(self, names: Collection[str], kind: str) -> str:
        """Return the one of `names` that was asked for, or the only one."""
        if self.variable is None and len(names) == 1:
            return next(iter(names))
        if self.variable is not None and self.variable in names:
            return self.variable
        cause = "there are several" if self.variable is None else f"{self.variable!r} is not among"
        raise ValueError(f"{cause} {kind}: {listed(names)}; choose one with {option('variable')}")


@dataclass(frozen=True)
class Source:
    """Every channel of one signal in a file. The file is open only within `open()`."""

    open: Callable[[], AbstractContextManager[Fetch]]
    channels: int
    samples: int
    is_complex: bool
    sample_type: str  # of one stored number, such as "int16"
    fs: Fact | None = None
    center: Fact | None = None
    bits: Fact | None = None
    names: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()  # a second name for each channel
    repairs: tuple[str, ...] = ()  # what was dropped or put right, for one warning
    paths: tuple[Path, ...] = ()  # files read besides the one that was named

    @contextmanager
    def reading(self) -> Iterator[Fetch]:
        """`open()`, with any failure to open or to fetch reported as damage."""
        with ExitStack() as stack:
            with parsing("in the format expected"):
                fetch = stack.enter_context(self.open())
            yield parsing("in the format expected")(fetch)
