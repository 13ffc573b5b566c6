"""The interface of a format's reader: it takes a `ReadRequest`, and returns a `Source`."""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Num

from mcjax._support.messages import listed
from mcjax.io._errors import option, parsing

# Samples `start:stop` in their stored type. A last axis, if there is one, holds I and Q.
# Each call starts no earlier than the last one stopped.
Fetch: TypeAlias = Callable[[int, int], Num[np.ndarray, "channels samples *parts"]]


class Fact(NamedTuple):
    """A value such as a sample rate, with where it was stated.

    `origin` is shown to the user after the word "from": "its header", or "--fs".
    """

    value: Any
    origin: str


def stated(value: object, origin: str) -> Fact | None:
    """A `Fact`, or None if there is no value."""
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
        """How many channels the file must hold to supply the cosets and I/Q pairs asked for."""
        return (self.cosets or 1) * (2 if self.iq and not is_complex else 1)

    def choose_variable(self, names: Collection[str], kind: str) -> str:
        """The one of `names` that was asked for, or the only one."""
        if self.variable is None and len(names) == 1:
            return next(iter(names))
        if self.variable is not None and self.variable in names:
            return self.variable
        cause = "there are several" if self.variable is None else f"{self.variable!r} is not among"
        raise ValueError(f"{cause} {kind}: {listed(names)}; choose one with {option('variable')}")


@dataclass(frozen=True)
class Source:
    """One array of samples in a file, with all its channels, as its format's reader found it.

    `open()` is a context manager that gives a handle, such as the open file. `read` is a `Fetch`
    that takes the handle first. Choosing channels and scaling integers are the same for every
    format, so `Recording` does both.
    """

    open: Callable[[], AbstractContextManager[Any]]
    read: Callable[[Any, int, int], Num[np.ndarray, "channels samples *parts"]]
    channels: int
    samples: int
    is_complex: bool
    sample_type: str  # of one stored number, such as "int16"
    fs: Fact | None = None
    center: Fact | None = None
    bits: Fact | None = None  # how many low bits of each stored integer are in use
    zero: float | None = None  # the stored integer that stands for 0, if the format has its own
    names: tuple[str, ...] = ()  # the channels' titles
    is_chosen: bool = False  # whether its reader has kept only the channel that was asked for
    repairs: tuple[str, ...] = ()  # what was dropped or put right, for one warning
    paths: tuple[Path, ...] = ()  # files read besides the one that was named

    @contextmanager
    def reading(self) -> Iterator[Fetch]:
        """Give a `Fetch`. Any failure to open or to read is reported as a damaged file."""
        with ExitStack() as stack:
            with parsing("in the format expected"):
                handle = stack.enter_context(self.open())
            yield parsing("in the format expected")(partial(self.read, handle))
