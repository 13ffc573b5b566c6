"""Rebuilding a record, whole or in blocks: choosing the spectrum and the frame length."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from mcjax._estimate.framing import frames_in, usual_span
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.validate import as_channels, check_samples
from mcjax._estimate.welch import welch
from mcjax._reconstruction.frames import wiener_reconstruct
from mcjax._sampler import Channels, Correction, Sampler, check_solvable, resolve
from mcjax._support.batching import power_of_two
from mcjax._support.checks import array_module, check_array, is_traced, nan_unless, sample_rate
from mcjax._support.devices import beside, fits_in_memory
from mcjax._support.display import hertz
from mcjax._support.double import in_float64
from mcjax._support.precision import real_type
from mcjax._support.pytree import Pytree

_MAX_NPERSEG = 32  # bins a segment in the default spectrum; more gain little
_OVERSAMPLING = 8  # a frame's bins for each bin of the spectrum, and the fewest in a band
_ROUNDING = 1e-6  # of the peak: a density less negative than this is zero
Band = tuple[float, float] | ArrayLike | None


class Reconstruction(Pytree):
    """A rebuilt record and its predicted error, from `reconstruct`.

    Attributes:
        samples: The estimate, shaped (..., length * period). `samples[n]` stands for Nyquist sample
            n, and is real if the samples and the board are.
        error: For each record, the predicted norm of the error over that of the signal, or of the
            band. So -20 log10 of it is a signal-to-error ratio in dB.
        psd: The densities from which both follow, shaped (..., bins). They can be passed back as
            `spectrum`.
    """

    samples: Inexact[Array, "*batch length*period"]
    error: Float[Array, "*batch"]
    psd: Float[Array, "*batch bins"]

    def __repr__(self) -> str:
        if is_traced(self) or jnp.ndim(self.error):
            return f"Reconstruction(samples of shape {jnp.shape(self.samples)})"
        return f"Reconstruction({len(self.samples):,} samples, predicted error {self.error:.2%})"


def reconstruct(
    y: ArrayLike,
    pattern: Sampler,
    fs: ArrayLike | None = 1.0,
    *,
    band: Band = None,
    spectrum: Spectrum | ArrayLike | None = None,
) -> Reconstruction:
    """Estimate the Nyquist-rate record, or one band of it, with the least mean squared error.

    Use it when you need the waveform, to demodulate it for instance, and not only its spectrum.
    It needs no support and no number of bands. What stands well above the floor comes back, if it
    fills less of the band than the channels do of the period. The floor itself mostly cannot.

    Args:
        y: Samples, shaped (..., channels, length).
        pattern: Their sampler: a `Pattern`, a `Mixer`, or a `Hardware` to correct for.
        fs: The Nyquist rate, in hertz.
        band: The lowest and highest frequency to keep, in hertz. For real samples, from 0 to fs/2.
        spectrum: A two-sided `Spectrum`, or densities laid out like one, in any number of bins. By
            default it is estimated by `welch`. Pass one to rebuild a record too long for memory in
            pieces, or one too short to estimate from.

    Returns:
        A `Reconstruction`, with `length * period` samples per record and their predicted error.

    Examples:
        >>> pattern, signal = mc.Pattern(7, [0, 1, 3]), mc.White() + mc.Bands([(0.1, 0.2)], 1000)
        >>> x = signal.draw(jax.random.key(0), 7000)
        >>> rebuilt = mc.reconstruct(mc.sample(x, pattern), pattern, spectrum=signal.psd(7))
        >>> measured = np.linalg.norm(rebuilt.samples - x) / np.linalg.norm(x)
        >>> print(f"{rebuilt.error:.1f} {measured:.1f}")
        0.1 0.1
    """
    board = resolve(pattern)
    check_solvable(board)
    y = as_channels(y, board)
    fs = sample_rate(fs)
    correction = Correction.of(board, streaming=True, windowed=True)
    length = y.shape[-1]
    real = not (jnp.iscomplexobj(y) or board.is_complex)
    edges = band_edges(band, fs, real)
    if length < 2:
        raise ValueError(f"the record is too short: y has shape {y.shape}")
    size = 3 * math.prod(y.shape[:-2]) * length * pattern.period * y.dtype.itemsize
    fits_in_memory("this record", size, "rebuild it in pieces, and pass each the same spectrum")
    with beside(y):
        check_samples(y)
        if spectrum is None:
            spectrum = _default_spectrum(y, pattern, fs)
        psd = _checked_densities(spectrum, fs, y)
        span = frame_span(psd.shape[-1], correction, length, edges)
        rebuild = partial(wiener_reconstruct, span=span, real=real)
        samples, error = in_float64(rebuild, y, psd, fs, board, correction, edges)
        return Reconstruction(samples, error, jnp.asarray(psd))


def reconstruct_blocks(
    read: Callable[[int], Iterable[Channels]],
    length: int,
    pattern: Sampler,
    spectrum: Spectrum,
    fs: float,
    band: Band,
    real: bool,
) -> Iterator[Reconstruction]:
    """The pieces of `reconstruct` for a record of `length` samples per channel, in order.

    `read(least)` yields the record in blocks, of at least that many samples per channel but for the
    last. Each block is rebuilt with a frame of its neighbours on both sides, so no seam shows.
    """
    correction = Correction.of(resolve(pattern), windowed=True)
    period = pattern.period
    margin = frame_span(len(spectrum.psd), correction, length, band_edges(band, fs, real))
    held = np.zeros((pattern.channels, 0))
    start = 0
    left = length
    for y in read(8 * margin):
        held = np.hstack([held, y])
        left -= y.shape[-1]
        piece = reconstruct(held, pattern, fs, band=band, spectrum=spectrum)
        stop = held.shape[-1] - (margin if left else 0)
        yield piece._replace(samples=np.asarray(piece.samples)[start * period : stop * period])
        held = held[:, -2 * margin :]
        start = margin


def band_edges(band: Band, fs: ArrayLike, real: bool) -> Array | np.ndarray:
    """The checked edges of `band`, in cycles per Nyquist sample. None passes everything."""
    if band is None:
        return np.array([-1.0, 1.0])
    edges = check_array("band", band, real=True) / fs
    if edges.shape != (2,):
        raise ValueError(f"band must be two frequencies, the lowest and the highest, not {band!r}")
    least = 0.0 if real else -0.5
    valid = (least <= edges[0]) & (edges[0] < edges[1]) & (edges[1] <= 0.5)
    if is_traced(valid):
        return nan_unless(valid, edges)
    if not valid:
        kind = "real" if real else "complex"
        raise ValueError(
            f"band must rise within {hertz(least * fs, fs / 2)} for {kind} samples at "
            f"fs={hertz(fs)}, not from {hertz(*edges * fs)}"
        )
    return edges


def frame_span(bins: int, correction: Correction, length: int, edges: Array | np.ndarray) -> int:
    """Periods in a frame: an even number, and many times any whole periods of skew."""
    geometry, periods = correction.geometry, correction.periods
    reach = correction.max_shift
    if periods is not None and not is_traced(periods):
        reach = int(abs(periods).max())
    segments = 1.0 if is_traced(edges) else float(edges[1] - edges[0]) * geometry.period
    needed = max(bins / geometry.period, 16, reach, min(1 / segments, length))
    wanted = _OVERSAMPLING * math.ceil(needed)
    span = min(power_of_two(2 * wanted - 1), power_of_two(length))
    if not is_traced(periods) and span < 4 * reach:
        raise ValueError(
            f"the record is too short: {length} samples a channel, and skews of {reach} periods"
        )
    if span * segments < 1:
        raise ValueError(f"the band is narrower than {length} samples a channel can resolve")
    size = 64 * span * (geometry.channels**2 + 4 * geometry.period)
    fits_in_memory("this reconstruction", size, "use a spectrum of fewer bins, or fewer channels")
    return span


def _default_spectrum(y: Array, pattern: Sampler, fs: ArrayLike) -> Float[Array, "*batch bins"]:
    board, length = resolve(pattern), y.shape[-1]
    span = min(usual_span(length, board, most=_MAX_NPERSEG), length)
    if not board.nominal.is_full_rate and frames_in(length, board, span) < 2 * board.channels:
        raise ValueError(
            f"the record is too short to estimate its spectrum: {board.channels} channels need "
            f"about {5 * board.channels + 2} samples each, not {length}. Pass spectrum= if you can"
        )
    return welch(y, pattern, fs, span).psd


def _checked_densities(
    spectrum: Spectrum | ArrayLike, fs: ArrayLike, y: Array
) -> Float[Array, "*batch bins"]:
    """The `spectrum` argument as non-negative densities, with one row for each record."""
    if isinstance(spectrum, Spectrum):
        # Under `jit`, indexing even a concrete JAX array would give a tracer.
        freqs = jax.device_get(spectrum.freqs)
        bins = len(freqs)
        if not spectrum.is_density:
            raise ValueError("the spectrum must be a density: estimate it with scaling='density'")
        if not is_traced((freqs, fs)) and not np.isclose(freqs[0] / fs, -(bins // 2) / bins, 1e-4):
            raise ValueError(
                f"the spectrum must be two-sided and estimated at fs={fs:g}, but it runs from "
                f"{freqs[0]:g} to {freqs[-1]:g} Hz"
            )
        spectrum = spectrum.psd
    psd = check_array("spectrum", spectrum, real=True)
    if not psd.ndim or not psd.shape[-1] or psd.shape[:-1] not in ((), y.shape[:-2]):
        raise ValueError(
            f"spectrum must have one row of densities, or one for each of {y.shape[:-2]} records, "
            f"not shape {psd.shape}"
        )
    negative = psd < -_ROUNDING * psd.max(initial=0)
    if not is_traced(negative) and negative.any():
        raise ValueError("the spectrum has negative densities: estimate it with solver='smoothed'")
    xp = array_module(psd)
    psd = xp.where(negative, np.nan, xp.maximum(psd, 0)).astype(real_type(y.dtype))
    return xp.broadcast_to(psd, (*y.shape[:-2], psd.shape[-1]))
