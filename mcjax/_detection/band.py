"""Which bins a detector watches: those of a band that the user gives, or of the signal."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mcjax._estimate.spectrum import frequencies
from mcjax._signals import Signal, has_function
from mcjax._study.occupancy import occupied_segments
from mcjax._support.checks import check_array
from mcjax._support.compiler import jit
from mcjax._support.messages import warn
from mcjax.exceptions import UsageWarning

Band = tuple[float, float] | None
Edges = Float[np.ndarray, "2"]
NO_EMPTY_SEGMENT = (
    "the signal leaves no empty segment in which to count false alarms, or occupies none: "
    "per_segment needs one such as Bands, RandomBands or PSK, with the noise in noise="
)


@jit
def strong_bins(psd: Float[Array, "bins"]) -> Bool[Array, "bins"]:
    return psd > psd.max() / 10


@partial(jit, static_argnames="period")
def one_scene(signal: Signal, period: int) -> Float[Array, "period"]:
    """The densities of some trial, by which to check a request before any has run."""
    return signal.scene(jax.random.key(0))._densities(period)


@jit
def energetic_bins(psd: Float[Array, "bins"]) -> Bool[Array, "bins"]:
    """The same for very fine bins, in which even a faint tone would be the peak. The level that
    counts is the mean one, weighted by power."""
    relative = psd / psd.max()
    return relative > (relative**2).sum() / relative.sum() / 10


def full_rate_bins(
    signal: Signal, edges: Edges | None, finest: int, samples: int
) -> Bool[Array, "bins"]:
    """The bins that the full-rate detector sums, where the others have at most `finest` bins."""
    if edges is None:
        return energetic_bins(signal.psd(samples))
    if np.ptp(edges) >= 0.5 / finest:
        return bins_in_band(edges, jnp.ones(min(finest, samples)))
    if np.ptp(edges) > 1 / samples or has_function(signal):
        return bins_in_band(edges, jnp.ones(samples))
    # One frequency names a signal, of any width: take its bins within that frequency's coarse bin.
    coarse = bins_in_band(edges, jnp.ones(finest))
    nearest = jnp.round(frequencies(samples, 1.0) * finest).astype(int)
    within = coarse[(nearest + finest // 2) % finest]
    psd = signal.psd(samples) * within
    return energetic_bins(psd) if psd.any() else within


def bins_in_band(edges: Edges, psd: Array) -> Bool[Array, "bins"]:
    """Those of `psd` whose centres lie in the band or, if none does, those that it touches."""
    distances = _beyond(edges, len(psd))
    return jnp.where(distances.min() <= 0, distances <= 0, distances < 0.5 / len(psd))


def _beyond(edges: Edges, bins: int) -> Float[Array, "bins"]:
    """How far each bin's centre lies outside the band. The centre at -1/2 is also at +1/2."""
    centres = frequencies(bins, 1.0)
    outside = [jnp.maximum(edges[0] - at, at - edges[1]) for at in (centres, centres + 1)]
    return jnp.minimum(*outside)


def check_band(edges: Edges | None, signal: Signal, noise: Signal, period: int) -> None:
    """With no `edges`, the signal's own spectrum is to say where to look."""
    if edges is None and has_function(signal):
        raise ValueError("the spectrum of a function is unknown, so say where to look with band=")
    floor = noise.psd(period)
    watched = strong_bins(signal.psd(period)) if edges is None else bins_in_band(edges, floor)
    if edges is not None and not has_function(signal):
        distances = _beyond(edges, period)
        nearby = signal.psd(period) * (distances < 0.5 / period)
        watched &= (distances.min() <= 0) | nearby.any()
        if (nearby * watched).sum() < nearby.sum() / 2:
            centre = frequencies(period, 1.0)[nearby.argmax()]
            warn(
                UsageWarning,
                f"most of the signal lies in the segment centred at {centre:.4g}, which the band "
                "touches but does not sum: widen the band to that centre, or give none",
            )
    if not np.multiply(floor, watched).any():
        cause = "the noise has no power in the band" if watched.any() else "the band is empty"
        raise ValueError(f"{cause}: it needs some noise, and a segment with the signal in it")


def as_edges(band: Band) -> Edges | None:
    if band is None:
        return None
    edges = check_array("band", band, real=True)
    if edges.shape != (2,) or edges[0] > edges[1]:
        raise ValueError(f"band must be two frequencies, the lowest and the highest, not {band!r}")
    units = "band is in cycles per Nyquist sample, from -0.5 to 0.5 (divide hertz by fs)"
    if abs(edges).max() > 1 or edges[0] > 0.5 or edges[1] < -0.5:
        raise ValueError(f"{units}, not {band!r}")
    if abs(edges).max() > 0.5:
        warn(UsageWarning, f"{units}, so the rest of {band!r} is left out")
    return edges.clip(-0.5, 0.5)


def empty_segments(edges: Edges | None, signal: Signal, noise: Signal, least: Array) -> np.ndarray:
    """For each segment that one scene leaves empty, its score's weights on the densities."""
    period = len(least)
    if edges is not None or has_function(signal):
        raise ValueError(
            "per_segment takes its bands from a model: give no band= and no function, unless that "
            "returns its psd"
        )
    psd = one_scene(signal, period)
    if not noise.psd(period).all():
        raise ValueError("per_segment needs some noise in every segment: add White to noise=")
    occupied = occupied_segments(psd, least)
    if occupied.all() or not occupied.any():
        raise ValueError(NO_EMPTY_SEGMENT)
    sliver = occupied & (psd < np.maximum(np.roll(psd, 1), np.roll(psd, -1)) / 100)
    between = abs(signal.lines()[0] * period % 1 - 0.5) < 1e-6
    if between.any() or (sliver.any() and not signal.varies):
        warn(
            UsageWarning,
            f"{occupied.sum()} segments count as occupied, but one is seldom found, as it holds "
            "only a band's edge or a tone on its boundary: move the signal off that boundary",
        )
    empty = np.flatnonzero(~np.asarray(occupied))
    return (empty[:, None] == np.arange(period)) / np.asarray(noise.psd(period))
