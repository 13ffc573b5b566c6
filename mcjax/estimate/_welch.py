"""Welch's method from multi-coset samples, which resolves finer than a segment.

Each channel is windowed at the true times of its samples. Bin k of its DFT then mixes exactly
`period` bins of the Nyquist-rate DFT, so every k is a small correlogram problem of its own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._checks import is_traced, numbers_of, positive, whole
from mcjax._devices import beside
from mcjax._numerics import map_batch, real_type
from mcjax._pytree import static
from mcjax.delay import Channels, Ideal
from mcjax.estimate._covariance import gram
from mcjax.estimate._result import Draft, checked, draft
from mcjax.estimate._spectrum import Errors, Spectrum
from mcjax.estimate._stream import Stream, StreamState, advance, conclude
from mcjax.estimate._uncertainty import sampling_error
from mcjax.estimate._validate import as_channels, check_size, has_enough
from mcjax.estimate.solvers import Solver, solver_for
from mcjax.estimate.solvers.base import dense_memory
from mcjax.pattern import Pattern, check_pattern

Window = str | tuple[Any, ...] | ArrayLike


def welch(
    y: ArrayLike,
    pattern: Pattern,
    fs: ArrayLike = 1.0,
    nperseg: int = 16,
    window: Window = "hann",
    solver: str | Solver = "ls",
    *,
    noverlap: int | None = None,
    scaling: str = "density",
    uncertainty: bool = False,
) -> Spectrum:
    """Estimate the spectrum in `nperseg * period` bins.

    With all channels this is `scipy.signal.welch`, two-sided, undetrended and in ascending order,
    with `nperseg` and `noverlap` each multiplied by the period.

    Args:
        y, pattern, fs, solver, uncertainty: As for `correlogram`.
        nperseg: Samples a channel in each frame, and so bins in each segment.
        window: Anything that `scipy.signal.get_window` takes, or `nperseg * period` values.
        noverlap: Samples a channel that frames share; `nperseg // 2` by default.
        scaling: "density" for power per hertz, or "spectrum" for a tone's power at its peak.
    """
    check_pattern(pattern, identifiable=False)
    y = as_channels(y, pattern)
    if y.shape[-1] < whole("nperseg", nperseg):
        raise ValueError(
            f"the record is too short: {y.shape[-1]} samples a channel, against nperseg={nperseg}"
        )
    with beside(y):
        stream = WelchStream(
            pattern, fs, nperseg, window, solver,
            noverlap=noverlap, scaling=scaling, uncertainty=uncertainty,
        )  # fmt: skip
        dense = uncertainty or not stream.solver.is_linear
        check_size(y.shape[:-2], 2 * stream.span, pattern, dense)
        sound = stream._has_enough((y.shape[-1] - stream.span) // stream.hop + 1)
        return checked(conclude(stream, _at_once(stream, y)), pattern, y, sound=sound)


@jax.jit
def _at_once(stream: Stream, y: Channels) -> StreamState:
    return advance(stream, stream.init(y.dtype, y.shape[:-2]), y)


def spectrogram(
    y: ArrayLike, pattern: Pattern, fs: ArrayLike = 1.0, *, length: int, **options: Any
) -> tuple[Float[Array, "bins"], Float[Array, "times"], Float[Array, "*batch bins times"]]:
    """`welch` on each run of `length` samples a channel, with `options` passed on to it.

    Returns `freqs, times, psd`, as SciPy does. Times are the runs' centres, and a last, incomplete
    run is dropped.
    """
    check_pattern(pattern, identifiable=False)
    y = as_channels(y, pattern)
    length = whole("length", length, most=y.shape[-1])
    count = y.shape[-1] // length
    runs = y[..., : count * length].reshape(*y.shape[:-1], count, length).swapaxes(-2, -3)
    freqs, psd = welch(runs, pattern, fs, **options)
    times = (jnp.arange(count, dtype=psd.dtype) + 0.5) * (length * pattern.period / fs)
    return freqs, times, psd.swapaxes(-1, -2)


class WelchStream(Stream):
    """`welch` over blocks, with the same arguments."""

    window: Float[Array, "nperseg*period"]
    density: bool = static()
    uncertainty: bool = static()

    def __init__(
        self,
        pattern: Pattern,
        fs: ArrayLike = 1.0,
        nperseg: int = 16,
        window: Window = "hann",
        solver: str | Solver = "ls",
        *,
        noverlap: int | None = None,
        scaling: str = "density",
        uncertainty: bool = False,
    ) -> None:
        solver = solver_for(solver, pattern)
        check_pattern(pattern, identifiable=uncertainty)
        span = whole("nperseg", nperseg)
        check_size((), 2 * span, pattern, uncertainty or not solver.is_linear)
        overlap = span // 2 if noverlap is None else whole("noverlap", noverlap, 0, span - 1)
        if scaling not in ("density", "spectrum"):
            raise ValueError(f"scaling must be 'density' or 'spectrum', not {scaling!r}")
        self._set(pattern=pattern, fs=positive("fs", fs), solver=solver)
        self._set(span=span, hop=span - overlap, window=_window(window, span, pattern))
        self._set(density=scaling == "density", uncertainty=bool(uncertainty))

    def _layout(self) -> tuple[int, int]:
        return self.span, 0

    def _products(
        self, piece: Channels, wanted: Bool[Array, "frames"]
    ) -> Complex[Array, "*batch bins channels channels"]:
        window = self.window.astype(real_type(piece.dtype))
        window = window * jnp.sqrt(self.pattern.period / (window**2).sum())
        weights = window.reshape(self.span, -1).T[self.pattern.offsets]
        frames = piece[..., self.hop * np.arange(len(wanted))[:, None] + np.arange(self.span)]
        weights = jax.lax.broadcast_to_rank(weights[:, None, :], frames.ndim)
        spectra = jnp.fft.fft(jnp.where(wanted[:, None], frames * weights, 0))
        return gram(jnp.moveaxis(spectra, -1, -3))

    def _spectrum(self, mean: Array, frames: Array, real: Array) -> Draft:
        pattern, span, dtype = self.pattern, self.span, frames.dtype
        window = self.window.astype(dtype)
        # The delay is the same in every frame, so it can wait until they are averaged.
        ramps = Ideal().response(pattern, jnp.arange(span, dtype=dtype) / span).T
        ramps = jax.lax.broadcast_to_rank(ramps, mean.ndim - 1)
        covariances = mean * ramps[..., :, None] * ramps[..., None, :].conj()
        count = self._independent(frames).astype(dtype)
        psd, converged = self.solver.solve(covariances, pattern, count)

        bins = span * pattern.period
        scale = None if self.density else (window**2).sum() / window.sum() ** 2

        def ascending(values: Float[Array, "*batch span period"]) -> Float[Array, "*batch bins"]:
            interleaved = values.swapaxes(-1, -2).reshape(*values.shape[:-2], bins)
            return jnp.roll(interleaved, bins // 2 - pattern.period // 2 * span, axis=-1)

        def result(errors: Errors | None) -> Draft:
            found = ascending(psd), converged.all(-1), errors
            return draft(*found, self.fs, pattern, self.solver, scale)

        if not self.uncertainty:
            return result(None)
        # In a real signal bin k is the conjugate of bin -k, which the window may let it overlap.
        doubled = (2 * np.arange(span) + span // 2) % span - span // 2
        overlap = abs(jnp.fft.fft(window**2)[doubled]) / (window**2).sum()
        turns = jnp.asarray((2 * np.arange(span) - doubled) // span, dtype)
        mirror = real * overlap[:, None] * Ideal().response(pattern, turns).T

        def errors(psd: Array, covariance: Array, mirror: Array) -> Errors:
            whole_band = covariance[None], jnp.ones(1, dtype)
            return sampling_error(psd, *whole_band, mirror, count, pattern, self.solver)

        problems = psd, covariances, jnp.broadcast_to(mirror, covariances.shape[:-1])
        stderr, skew = map_batch(errors, psd.shape[:-1], *problems, memory=dense_memory(pattern))
        return result((ascending(stderr), ascending(skew)))

    def _has_enough(self, frames: Any) -> bool:
        return has_enough(self._independent(frames), self.pattern, self.solver, self.uncertainty)

    def _independent(self, frames: Any) -> Any:
        """How many independent frames the overlapping ones are worth (Welch, 1967)."""
        xp: Any = jnp if is_traced((self.window, frames)) else np  # known counts stay known in jit
        apart, frames = np.arange(1, -(-self.span // self.hop)), xp.asarray(frames)
        spectrum = xp.fft.rfft(xp.asarray(self.window), 2 * len(self.window))
        correlation = xp.fft.irfft(spectrum * spectrum.conj())
        shared = (correlation[apart * self.hop * self.pattern.period] / correlation[0]) ** 2
        return frames / (1 + 2 * (xp.maximum(1 - apart / xp.min(frames), 0) * shared).sum())


def _window(window: Window, span: int, pattern: Pattern) -> Float[Array, "points"]:
    points = span * pattern.period
    if isinstance(window, str | tuple | float):
        from scipy.signal import get_window  # slow to import

        window = get_window(window, points)
    values = numbers_of("window", window, ndim=1, real=True)
    if len(values) != points:
        raise ValueError(f"the window needs nperseg * period = {points} points, not {len(values)}")
    # The solvers take every channel to see the same energy. Only a full set needs no model.
    energy = (values.reshape(span, -1) ** 2).sum(0)
    slack = 0.02 if pattern.channels < pattern.period else np.inf
    even = (energy.sum() > 0) & (abs(energy - energy.mean()).max() / slack <= energy.mean())
    if is_traced(even):
        return jnp.where(even, values, jnp.nan)
    if not even:
        raise ValueError(
            f"with nperseg={span} this window weighs the channels unevenly, which would bias the "
            "spectrum: raise nperseg or use window='boxcar'"
        )
    return values
