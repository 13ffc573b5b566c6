"""A recording: chosen channels of a file, read on demand and scaled to full scale."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Inexact, Int

from mcjax._support.checks import check_int
from mcjax._support.messages import warn
from mcjax.exceptions import FileWarning
from mcjax.io._errors import about
from mcjax.io._recordings.scale import Scale
from mcjax.io._recordings.source import Fetch, Source

_VALUES_PER_FETCH = 1 << 20  # bounds the scratch memory, however many channels go unused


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
        sample_type: How each number is stored, such as `"int16"` or `"12 bits in uint16"`.
        origins: In words, where each of `"fs"`, `"center"`, `"format"` and `"bits"` came from,
            if it is known.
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
    sample_type: str = "unknown"
    origins: Mapping[str, str] = field(default_factory=dict)
    _scale: Scale | None = field(default=None, repr=False)

    def read(
        self, start: int = 0, stop: int | None = None
    ) -> Inexact[np.ndarray, "channels samples"]:
        """Return samples `start:stop` of every channel. The bounds work as in a slice."""
        start, stop, _ = slice(start, stop).indices(self.samples)
        with about(self.sources[0]), self._source.reading() as fetch:
            block = self._block(fetch, start, max(start, stop))
        if stop - start == self.samples:
            self._check_scale(self._totals(block))
        return block

    def blocks(self, size: int) -> Iterator[Inexact[np.ndarray, "channels size"]]:
        """Yield the whole recording, `size` samples at a time. The last block may be shorter."""
        size = check_int("size", size)
        totals = np.zeros((2, self.channels))
        with about(self.sources[0]), self._source.reading() as fetch:
            for start in range(0, self.samples, size):
                block = self._block(fetch, start, min(start + size, self.samples))
                totals = totals + self._totals(block)
                yield block
        self._check_scale(totals)

    def _totals(
        self, block: Inexact[np.ndarray, "channels size"]
    ) -> Inexact[np.ndarray, "2 channels"]:
        """Each channel's sum and energy, for `_check_scale`. Zeros if the file needs no scaling."""
        if self._scale is None:
            return np.zeros((2, self.channels))
        parts = block.view(float)
        return np.array([block.sum(axis=1), np.einsum("cn,cn->c", parts, parts)])

    def _check_scale(self, totals: Inexact[np.ndarray, "2 channels"]) -> None:
        """Warn if the channels' means suggest that the integers were scaled wrongly.

        It needs the whole recording, since a receiver's own DC may dominate a quiet stretch.
        """
        means, powers = totals / self.samples
        text = self._scale.warning(means, powers.real.mean(), self.samples) if self._scale else None
        if text:
            warn(FileWarning, f"{self.sources[0]}: {text}")

    def _block(self, fetch: Fetch, start: int, stop: int) -> Inexact[np.ndarray, "channels size"]:
        """Samples `start:stop` of the chosen channels, scaled, as float64 or complex128."""
        block = np.empty((self.channels, stop - start), complex if self.is_complex else float)
        step = max(1, _VALUES_PER_FETCH // self._source.channels)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            stored = fetch(first, last)
            target = block[:, first - start : last - start]
            chosen = np.moveaxis(stored[self._rows], self._rows.ndim, 1)
            parts = target[..., None].view(float) if chosen.ndim == 3 else target
            if self._scale is not None:
                self._scale.apply(chosen, parts)
                continue
            # Bytes read in the wrong format hold signalling NaNs, which are reported next.
            with np.errstate(invalid="ignore", over="ignore"):
                parts[...] = chosen
            _check_finite(target, first)
        return block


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
