"""A spectrum for each run of a record."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax import plot as drawing
from mcjax._checks import whole
from mcjax._pytree import Pytree
from mcjax.estimate._spectrum import Spectrum
from mcjax.estimate._validate import as_channels
from mcjax.estimate._welch import welch
from mcjax.hardware import Board, check_board

Image = Float[Array, "*batch bins times"]
Marks = Bool[Array, "*batch bins times"]


class Spectrogram(Pytree):
    """Unpacks as `freqs, times, psd`, with time along the last axis as in SciPy.

    `stderr`, `upper_limit`, `interval` and `occupied` are those of `Spectrum`, laid out like `psd`.
    `runs` is the `Spectrum` of all the runs, with time as its last batch axis: it has each one's
    `misfit`, `converged` and the rest.
    """

    times: Float[Array, "times"]
    runs: Spectrum

    @property
    def freqs(self) -> Float[Array, "bins"]:
        return self.runs.freqs

    @property
    def psd(self) -> Image:
        return self.runs.psd.mT

    @property
    def stderr(self) -> Image | None:
        return None if self.runs.stderr is None else self.runs.stderr.mT

    @property
    def upper_limit(self) -> Marks:
        return self.runs.upper_limit.mT

    def interval(self, level: float = 0.95) -> tuple[Image, Image]:
        low, high = self.runs.interval(level)
        return low.mT, high.mT

    def occupied(self, false_alarm: float = 0.01, *, floor: ArrayLike | None = None) -> Marks:
        """An array for `floor` has one value a bin, or the shape of `psd`."""
        if floor is not None and jnp.ndim(floor) > 1:
            floor = jnp.asarray(floor).mT
        return self.runs.occupied(false_alarm, floor=floor).mT

    def plot(self, ax: "drawing.Axes | None" = None, **options: Any) -> drawing.Axes:
        """Draw it in decibels; `mcjax.plot.spectrogram` lists the options."""
        return drawing.spectrogram(self, ax, **options)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.freqs, self.times, self.psd))

    def __getitem__(self, index: int) -> Array:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 3

    def __repr__(self) -> str:
        return f"Spectrogram(psd of shape {self.psd.shape})"


def spectrogram(
    y: ArrayLike, pattern: Board, fs: ArrayLike = 1.0, *, length: int, **options: Any
) -> Spectrogram:
    """`welch` on each run of `length` samples a channel, with `options` passed on to it.

    Times are the runs' centres, and a last, incomplete run is dropped.
    """
    check_board(pattern, identifiable=False)
    y = as_channels(y, pattern)
    length = whole("length", length, most=y.shape[-1])
    count = y.shape[-1] // length
    pieces = y[..., : count * length].reshape(*y.shape[:-1], count, length).swapaxes(-2, -3)
    runs = welch(pieces, pattern, fs, **options)
    times = (jnp.arange(count, dtype=runs.psd.dtype) + 0.5) * (length * pattern.period / fs)
    return Spectrogram(times, runs)
