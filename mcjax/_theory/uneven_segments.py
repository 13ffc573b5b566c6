"""How far a density that is not flat within its segments raises the variance of "ml"."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from mcjax._estimate.diagnostics.sampling_error import SubBands
from mcjax._estimate.solvers import ML
from mcjax._sampler import Geometry
from mcjax._signals import Signal

_FINE_BINS = 2**20  # over the whole band; a signal narrower than one of them counts as a tone
Segments = Float[np.ndarray, "period"]


def variance_inflation(signal: Signal, geometry: Geometry) -> tuple[Segments, Segments]:
    """Each segment's variance in N samples per channel is its bound times `first + N * second`.

    `second` is zero but for tones, whose random amplitudes no length averages out.
    """
    slices = _FINE_BINS // geometry.period | 1
    flat, fine = _variance(signal, geometry, 1), _variance(signal, geometry, slices)
    if not len(signal.lines()[0]):
        return fine / flat, np.zeros_like(flat)
    fewer = slices // 2 | 1
    slope = np.maximum(fine - _variance(signal, geometry, fewer), 0) / (slices - fewer)
    return (fine - slope * slices) / flat, slope / flat


def _variance(signal: Signal, geometry: Geometry, slices: int) -> Segments:
    """The linearised solver's variance in one snapshot, from an odd number of slices a segment."""
    period = geometry.period
    levels = np.asarray(signal.psd(period))
    psd = np.roll(np.asarray(signal.psd(period * slices)), 0 if period % 2 else slices // 2)
    geometry = geometry.scale_noise(1 / levels.mean())
    units = levels / levels.mean()
    # The variance is quadratic in the densities, so a few principal components stand for all the
    # slices. The last row multiplies the channels' own noise.
    shapes = psd.reshape(period, slices) / np.where(levels > 0, levels, 1)[:, None]
    shapes = np.vstack([shapes, np.ones(slices)])
    sizes, components = np.linalg.eigh(shapes @ shapes.T / slices)
    sizes, components = sizes[sizes > 1e-6], components[:, sizes > 1e-6].T

    vectors = np.asarray(geometry.steering())
    covariances = vectors * (components[:, None, :-1] * units / period) @ vectors.conj().T
    covariances += components[:, -1, None, None] * np.diag(geometry.channel_noise())
    mirror = signal.real * jnp.eye(geometry.channels, dtype=complex)
    bands = SubBands(jnp.asarray(covariances), jnp.asarray(sizes), mirror)
    probes, weights = ML().linearize(jnp.asarray(units), geometry)
    return np.asarray((weights @ bands.pairings(probes, outer=True).sum(0) * weights).sum(-1))
