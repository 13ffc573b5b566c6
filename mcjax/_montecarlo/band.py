"""Which bins a detector sums."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mcjax._support.checks import check_array, warn
from mcjax.estimate import frequencies
from mcjax.signals import Signal, has_function


def strong_bins(psd: Float[Array, "bins"]) -> Bool[Array, "bins"]:
    return psd > psd.max() / 10


def bins_in_band(edges: Float[Array | np.ndarray, "2"], bins: int) -> Bool[Array, "bins"]:
    """Those whose centres lie in the band or, if none does, those that it touches."""
    centred, touched = _beyond(edges, bins) <= 0, _beyond(edges, bins) < 0.5 / bins
    return jnp.where(centred.any(), centred, touched)


def _beyond(edges: Float[Array | np.ndarray, "2"], bins: int) -> Float[Array, "bins"]:
    """How far each bin's centre lies outside the band. The centre at -1/2 is also at +1/2."""
    centres = frequencies(bins, 1.0)
    outside = [jnp.maximum(edges[0] - at, at - edges[1]) for at in (centres, centres + 1)]
    return jnp.minimum(*outside)


def check_band(band: Any, signal: Signal, noise: Signal, period: int) -> Any:
    """The band's two edges, or None if the signal's own spectrum is to say where to look."""
    if band is None and has_function(signal):
        raise ValueError("the spectrum of a function is unknown, so say where to look with band=")
    edges = None if band is None else _edges(band)
    watched = strong_bins(signal.psd(period)) if edges is None else bins_in_band(edges, period)
    if not (noise.psd(period) * watched).any():
        cause = "the noise has no power in the band" if watched.any() else "the band is empty"
        raise ValueError(f"{cause}: it needs some noise, and a segment with the signal in it")
    if edges is not None and not has_function(signal):
        nearby = signal.psd(period) * (_beyond(edges, period) < 0.5 / period)
        if (nearby * watched).sum() < nearby.sum() / 2:
            centre = frequencies(period, 1.0)[nearby.argmax()]
            warn(
                f"most of the signal lies in the segment centred at {centre:.4g}, which the band "
                "touches but does not sum: widen it to that centre, or leave it out"
            )
    return edges


def _edges(band: Any) -> Float[np.ndarray, "2"]:
    edges = check_array("band", band, real=True)
    if edges.shape != (2,) or edges[0] > edges[1]:
        raise ValueError(f"band must be two frequencies, the lowest and the highest, not {band!r}")
    units = "band is in cycles per Nyquist sample, from -0.5 to 0.5 (divide hertz by fs)"
    if abs(edges).max() > 1 or edges[0] > 0.5 or edges[1] < -0.5:
        raise ValueError(f"{units}, not {band!r}")
    if abs(edges).max() > 0.5:
        warn(f"{units}, so the rest of {band!r} is left out")
    return edges.clip(-0.5, 0.5)
