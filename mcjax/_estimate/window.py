"""Welch's window: checking it, sampling it at the channels' times, and its overlap factors."""

from numbers import Real

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcjax._estimate.solvers.bins import bin_centres
from mcjax._sampler import FrontEnd, Geometry, on_cosets
from mcjax._support.checks import array_module, check_array, is_traced, nan_unless
from mcjax._support.messages import warn
from mcjax.exceptions import LeakageWarning

Window = str | tuple[object, ...] | ArrayLike
WindowValues = Float[Array, "span*period"]


def is_named(window: Window) -> bool:
    """Whether it is one of SciPy's names, with any parameters, and not a list of values."""
    return isinstance(window, str | tuple | Real)


def window_values(window: Window, points: int) -> Float[Array, "points"]:
    if isinstance(window, str) and window == "hann" and points > 1:
        window = np.hanning(points + 1)[:-1]  # SciPy's, without half a second of importing
    elif is_named(window):
        from scipy.signal import get_window

        try:
            window = get_window(window, points)
        except (TypeError, ValueError) as error:
            usage = "Parameters follow the name, as in ('kaiser', 8), or --window kaiser:8"
            raise ValueError(f"SciPy refuses the window {window!r} ({error}). {usage}") from error
    values = check_array("window", window, ndim=1, real=True)
    if len(values) != points:
        raise ValueError(f"the window needs nperseg * period = {points} points, not {len(values)}")
    return values


def window_for(window: Window, span: int, board: FrontEnd) -> Float[Array, "points"]:
    """The `window` argument as `span * period` values, checked to suit the sampler."""
    values = window_values(window, span * board.period)
    # The solvers assume equal window energy in every channel, unless no channel is missing.
    energy = (values.reshape(span, -1) ** 2).sum(0)
    slack = np.inf if board.nominal.is_full_rate else 0.02
    is_balanced = (energy.sum() > 0) & (abs(energy - energy.mean()).max() / slack <= energy.mean())
    if not is_traced((values, board.skew)) and np.ptp(np.mod(board.skew, 1)):
        _check_taper(np.asarray(values))
    if is_traced(is_balanced):
        return nan_unless(is_balanced, values)
    if not is_balanced:
        raise ValueError(
            f"with nperseg={span} this window weighs the channels unevenly, which would bias the "
            "spectrum: raise nperseg or use window='boxcar'"
        )
    return values


def _check_taper(window: Float[np.ndarray, "points"]) -> None:
    """Warn of an untapered window. With skew, -fs/2 and +fs/2 reach the channels with different
    phases, and leakage far past one of them is not modelled."""
    if abs(window[0]) > abs(window).max() / 10:
        warn(
            LeakageWarning,
            "with skew, a window that does not fall to zero leaks strong bins into all the others: "
            "use window='hann', or correlogram",
        )


def window_at_channels(window: WindowValues, geometry: Geometry) -> Float[Array, "channels span"]:
    """The window at each channel's times, scaled so that a channel keeps its power."""
    # Times spread over the period, but a matrix's channels all take its first instant.
    energy = (window.reshape(-1, geometry.period) ** 2).sum(0)
    window = window / jnp.sqrt(energy.mean() if geometry.has_times else energy[0])
    if geometry.skew is None:
        return window.reshape(-1, geometry.period).T[geometry.grid]
    skew = jnp.asarray(geometry.skew, window.dtype)
    return on_cosets(window, geometry.period, geometry.grid, skew)


def split_bins(window: WindowValues, geometry: Geometry, split: bool) -> Geometry:
    """The geometry after windowing: its noise rescaled and, if `split`, each bin's `spill` set."""
    geometry = geometry.scale_noise((window_at_channels(window, geometry) ** 2).sum(-1))
    if geometry.skew is None or not split:
        return geometry
    points, period = len(window), geometry.period
    # `spill` is the share of the window's response that lies below +1/2, when it is centred on a
    # bin's highest alias. That alias is `above` +1/2, by so many half bins.
    centres = bin_centres(points // period, geometry._replace(spill=0.5))
    above = np.round(2 * points / period * (centres + period % 2 / 2)).astype(int)
    lags = jnp.arange(points, dtype=window.dtype)
    terms = _correlation(window)[:points] / (np.pi * jnp.maximum(lags, 1))
    return geometry._replace(spill=0.5 + jnp.fft.fft(terms, 2 * points).imag[above])


def independent_frames(
    window: WindowValues, span: int, hop: int, frames: Array | np.ndarray | float
) -> Array | np.ndarray:
    """The effective number of independent frames among overlapping ones (Welch, 1967)."""
    return frames / _overlap(_correlation(window) ** 2, span, hop, frames)


def redundancy(window: WindowValues, span: int, hop: int, frames: Array) -> Float[Array, ""]:
    """The factor by which the overlap of neighbouring bins raises the variance of their sum."""
    power = window**2
    flatness = len(window) * (power**2).sum() / power.sum() ** 2
    together = _overlap(_correlation(power), span, hop, frames)
    alone = _overlap(_correlation(window) ** 2, span, hop, frames)
    return (flatness * together / alone).astype(window.dtype)


def _correlation(window: WindowValues) -> Array:
    """The window's autocorrelation, scaled to one at lag zero."""
    xp = array_module(window)  # NumPy for a concrete window, so that the count is not traced
    spectrum = xp.fft.rfft(xp.asarray(window), 2 * len(window))
    correlation = xp.fft.irfft(spectrum * spectrum.conj())
    return correlation / correlation[0]


def _overlap(shared: Array, span: int, hop: int, frames: ArrayLike) -> Array:
    """The variance inflation of a mean of frames, whose correlation at each lag is `shared`."""
    xp = array_module(shared, frames)
    apart = np.arange(1, -(-span // hop))
    period = len(shared) // (2 * span)
    pairs = xp.maximum(1 - apart / xp.min(xp.asarray(frames)), 0)
    return 1 + 2 * (pairs * shared[apart * hop * period]).sum()
