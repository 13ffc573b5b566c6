"""The energy detector on every Nyquist sample, which shows what undersampling costs."""

import json
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact

from mcjax._detection.band import Edges, energetic_bins, full_rate_bins
from mcjax._detection.detectors import Detectors, InBand, InSegments
from mcjax._detection.floor import floor_beside
from mcjax._estimate.full_rate import segment_densities
from mcjax._estimate.spectrum import frequencies
from mcjax._sampler.network import Network
from mcjax._sampler.pattern import Pattern
from mcjax._signals import Signal
from mcjax._study.request import Method
from mcjax._study.setup import Setup
from mcjax._study.storage import FULL_RATE_SETTINGS
from mcjax._support.messages import warn
from mcjax.exceptions import UsageWarning

Records = Inexact[Array, "*sensors 1 samples"]


def full_rate(others: Detectors, sought: Signal, edges: Edges | None) -> Detectors:
    """For the same job as the `others`, and with as many sensors."""
    setup = Setup(others.request, traced=False)
    samples, period = setup.samples, setup.assume.period
    is_wishart, detector = others.request.engine == "wishart", others.detector
    if isinstance(detector, InSegments):
        estimator: Callable[..., object] = partial(_periodogram, period)
    elif edges is None and sought.varies:
        estimator = partial(_periodogram, samples)
        detector = detector._replace(strong=energetic_bins)
    else:
        finest = max(setup.measurement(method).bins for method in others.methods)
        bins = min(samples, 256 * period) if is_wishart else samples
        watched = full_rate_bins(sought, edges, finest, bins)
        if is_wishart and watched.mean() < 0.5 / period:
            warn(
                UsageWarning,
                "with engine='wishart' the full-rate detector sums whole segments, so it finds a "
                "signal this narrow less often than it could: use a longer period",
            )
        # Every trial sums the same bins, so the estimator can, which spares a long spectrum.
        shape = detector.noise.psd(len(watched)) if detector.measures_floor else None
        estimator = Partial(_band_density, watched, shape)
        detector = InBand(detector.noise, detector.thresholds)

    every = Pattern(period, np.arange(period)) if is_wishart else Pattern(1, [0])
    sensors = len(setup.sources)
    sampler = every if sensors == 1 else Network([every] * sensors)
    request = others.request._replace(pattern=sampler, assume=None)
    settings = json.dumps(FULL_RATE_SETTINGS)
    if is_wishart:
        return Detectors(request, [Method()], others.detector, others.scores, settings)
    request = request._replace(length=samples, engine="samples")
    return Detectors(
        request, [Method(estimator, is_scored=False)], detector, others.scores, settings
    )


def _densities(y: Records, bins: int) -> Float[Array, "bins"]:
    return jax.vmap(segment_densities, (0, None))(y.reshape(-1, y.shape[-1]), bins).mean(0)


def _periodogram(bins: int, y: Records) -> tuple[Array, Array]:
    return frequencies(bins, 1.0), _densities(y, bins)


def _band_density(
    watched: Bool[Array, "bins"], noise: Float[Array, "bins"] | None, y: Records
) -> tuple[Array, Array]:
    """The mean density in the band. Given the `noise`'s shape, it is over the measured floor."""
    psd = _densities(y, len(watched))
    floor = 1 if noise is None else floor_beside(psd, noise, watched)
    return jnp.zeros(1), psd.mean(where=watched, keepdims=True) / floor
