"""A recording: chosen channels of a file, read on demand and scaled to full scale."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Inexact, Int, Num

from mcjax._checks import whole
from mcjax.io._errors import about, parsing
from mcjax.io._recordings.source import Fetch, Source

_VALUES_A_FETCH = 1 << 20  # bounds the scratch memory, however many channels go unused


@dataclass(frozen=True, eq=False)
class Recording:
    """Samples on disk, from `open_recording`. No file stays open between reads.

    Attributes:
        fs: Samples a second in each channel, or None if neither file nor caller says.
        center: The frequency that the receiver was tuned to, in Hz, or None.
        samples: The number of samples in each channel.
        channels: The number of rows that `read` returns.
        is_complex: Whether they are complex128 rather than float64.
        names: The titles of the columns in use, if the file has titles.
        sources: Every file that is read.
    """

    fs: float | None
    center: float | None
    samples: int
    channels: int
    is_complex: bool
    names: tuple[str, ...]
    sources: tuple[Path, ...]
    _source: Source = field(repr=False)
    _rows: Int[np.ndarray, "channels *parts"] = field(repr=False)

    def read(
        self, start: int = 0, stop: int | None = None
    ) -> Inexact[np.ndarray, "channels samples"]:
        """Return samples `start:stop` of every channel. The bounds work as in a slice."""
        start, stop, _ = slice(start, stop).indices(self.samples)
        with about(self.sources[0]), self._source.open() as fetch:
            return self._block(fetch, start, max(start, stop))

    def blocks(self, size: int) -> Iterator[Inexact[np.ndarray, "channels size"]]:
        """Yield the whole recording, `size` samples at a time. The last block may be shorter."""
        size = whole("size", size)
        with about(self.sources[0]), self._source.open() as fetch:
            for start in range(0, self.samples, size):
                yield self._block(fetch, start, min(start + size, self.samples))

    def _block(self, fetch: Fetch, start: int, stop: int) -> Inexact[np.ndarray, "channels size"]:
        block = np.empty((self.channels, stop - start), complex if self.is_complex else float)
        step = max(1, _VALUES_A_FETCH // self._source.channels)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            with parsing("in the format expected"):
                stored = fetch(first, last)
            target = block[:, first - start : last - start]
            chosen = np.moveaxis(stored[self._rows], self._rows.ndim, 1)
            if chosen.ndim == 3:
                _to_full_scale(chosen, target[..., None].view(float))
            else:
                _to_full_scale(chosen, target)
            _check_finite(target, first)
        return block


def _to_full_scale(stored: Num[np.ndarray, "*shape"], out: Inexact[np.ndarray, "*shape"]) -> None:
    # Bytes read in the wrong format hold signalling NaNs, which are reported afterwards.
    with np.errstate(invalid="ignore", over="ignore"):
        out[...] = stored
    if stored.dtype.kind in "iu":
        out *= 2.0 ** (1 - 8 * stored.dtype.itemsize)
    if stored.dtype.kind == "u":
        out -= 1


def _check_finite(block: Inexact[np.ndarray, "channels samples"], start: int) -> None:
    finite = np.isfinite(block)
    if finite.all():
        return
    sample = finite.all(axis=0).argmin()
    channel = finite[:, sample].argmin()
    what = "NaN" if np.isnan(block[channel, sample]) else "infinite"
    where = f" of channel {channel}" if len(block) > 1 else ""
    raise ValueError(
        f"sample {start + sample}{where} (counting from 0) is {what}: "
        "cut out or replace such samples, or check that the format is right"
    )
