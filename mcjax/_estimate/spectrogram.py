"""The spectrogram: a Welch spectrum for each consecutive stretch, or *run*, of a record."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._estimate.framing import USUAL_SPAN, stated_span
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.validate import as_channels
from mcjax._estimate.welch import welch
from mcjax._sampler import Sampler, resolve
from mcjax._support.checks import check_int, sample_rate
from mcjax._support.display import Axes
from mcjax._support.pytree import Pytree

Image = Float[Array, "*batch bins times"]
Marks = Bool[Array, "*batch bins times"]

_FRAMES = 4  # for each channel, in a run of the default length
_MOST_RUNS = 128  # about as many as a picture shows, and each takes a solve


class Spectrogram(Pytree):
    """A spectrum for each run of a record, from `spectrogram`.

    It unpacks as `freqs, times, psd`, with time along the last axis as in SciPy. `stderr`,
    `upper_limit`, `interval` and `occupied` are those of `Spectrum`, laid out like `psd`.

    Attributes:
        times: The centre of each run, in seconds from the start of the record.
        runs: The `Spectrum` of all the runs, with time as its last batch axis. It has each one's
            `misfit`, `converged` and the rest.
    """

    times: Float[Array, "times"]
    runs: Spectrum

    @property
    def freqs(self) -> Float[Array, "bins"]:
        """The centre of each bin, in hertz."""
        return self.runs.freqs

    @property
    def psd(self) -> Image:
        """The densities, shaped (..., bins, times)."""
        return self.runs.psd.mT

    @property
    def stderr(self) -> Image | None:
        """The standard error of each density, or None without `uncertainty=True`."""
        return None if self.runs.stderr is None else self.runs.stderr.mT

    @property
    def upper_limit(self) -> Marks:
        """Which bins of each run cannot be told from empty; see `Spectrum.upper_limit`."""
        return self.runs.upper_limit.mT

    def interval(self, level: float = 0.95) -> tuple[Image, Image]:
        """The lower and upper limits on each density, at the confidence `level`."""
        low, high = self.runs.interval(level)
        return low.mT, high.mT

    def occupied(self, false_alarm: float = 0.01, *, floor: ArrayLike | None = None) -> Marks:
        """`Spectrum.occupied` for each run. A `floor` may also be shaped like `psd`."""
        if floor is not None and jnp.ndim(floor) > 1:
            floor = jnp.asarray(floor).mT
        return self.runs.occupied(false_alarm, floor=floor).mT

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw it in decibels; `mcjax.plot.spectrogram` lists the options."""
        from mcjax import plot

        return plot.spectrogram(self, ax, **options)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.freqs, self.times, self.psd))

    def __getitem__(self, index: int) -> Array:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 3

    def __repr__(self) -> str:
        return f"Spectrogram(psd of shape {self.psd.shape})"


def spectrogram(
    y: ArrayLike,
    pattern: Sampler,
    fs: ArrayLike | None = 1.0,
    *,
    length: int | None = None,
    **options: Any,
) -> Spectrogram:
    """Estimate how the spectrum changes, by `welch` on each run of a record.

    Choose it for bursts and hops, which one spectrum of the whole record would average.

    Args:
        y: Samples, shaped (..., channels, any length). A last, incomplete run is dropped.
        pattern: Their sampler: a `Pattern`, a `Mixer`, or a `Hardware` to correct for.
        fs: The Nyquist rate, in hertz. None gives cycles per sample, and times in samples.
        length: Samples per channel in each run. Runs do not overlap. By default a run has four
            frames for each channel, or more if there would be over 128 runs.
        **options: Passed on to `welch`, such as `nperseg`, `solver` and `uncertainty`.

    Returns:
        A `Spectrogram`, which unpacks as `freqs, times, psd`. Times are the runs' centres, and
            `psd` is shaped (..., bins, times).

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> y = mc.sample(mc.White().draw(jax.random.key(0), 7000), pattern)
        >>> freqs, times, psd = mc.spectrogram(y, pattern, length=250, nperseg=8)
        >>> print(psd.shape, times)
        (56, 4) [ 875. 2625. 4375. 6125.]
    """
    board = resolve(pattern)
    y = as_channels(y, board, move=False)
    if length is None:
        span = stated_span(options.get("nperseg"), options.get("window", "hann"), board.period)
        length = _usual_length(
            y.shape[-1], board.channels, span or USUAL_SPAN, options.get("noverlap")
        )
    length = check_int("length", length, most=y.shape[-1])
    count = y.shape[-1] // length
    pieces = y[..., : count * length].reshape(*y.shape[:-1], count, length).swapaxes(-2, -3)
    runs = welch(pieces, pattern, fs, **options)
    times = (jnp.arange(count, dtype=runs.psd.dtype) + 0.5) * (
        length * pattern.period / sample_rate(fs)
    )
    return Spectrogram(times.astype(runs.psd.dtype), runs)


def _usual_length(total: int, channels: int, span: int, noverlap: int | None) -> int:
    hop = span - (span // 2 if noverlap is None else noverlap)
    return min(max(span + _FRAMES * channels * hop, total // _MOST_RUNS), total)
