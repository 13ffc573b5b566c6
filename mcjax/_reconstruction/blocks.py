"""Rebuilding a record that is too long to hold, a block at a time."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mcjax._reconstruction.reconstruct import (
    Band,
    Reconstruction,
    band_edges,
    frame_span,
    reconstruct,
)
from mcjax._sampler import Channels, Correction, Sampler, resolve
from mcjax.estimate import Spectrum


def reconstruct_blocks(
    read: Callable[[int], Iterable[Channels]],
    length: int,
    pattern: Sampler,
    spectrum: Spectrum,
    fs: float,
    band: Band,
    real: bool,
) -> Iterator[Reconstruction]:
    """The pieces of `reconstruct` for a record of `length` samples a channel, in order.

    `read(least)` yields the record in blocks, of at least that many samples a channel but for the
    last. Each block is rebuilt with a frame of its neighbours on both sides, so no seam shows.
    """
    correction, period = Correction.of(resolve(pattern), windowed=True), pattern.period
    margin = frame_span(len(spectrum.psd), correction, length, band_edges(band, fs, real))
    held, start, left = np.zeros((pattern.channels, 0)), 0, length
    for y in read(8 * margin):
        held, left = np.hstack([held, y]), left - y.shape[-1]
        piece = reconstruct(held, pattern, fs, band=band, spectrum=spectrum)
        stop = held.shape[-1] - (margin if left else 0)
        yield piece._replace(samples=np.asarray(piece.samples)[start * period : stop * period])
        held, start = held[:, -2 * margin :], margin
