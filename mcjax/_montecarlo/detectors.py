"""What a detector decides from one trial's spectrum, and the detector that has every sample."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from mcjax._montecarlo.band import energetic_bins, full_rate_bins, occupied_segments
from mcjax._montecarlo.functions import implied_rate
from mcjax._montecarlo.request import Method, Setup, StudyRequest
from mcjax._support.checks import warn
from mcjax._support.numerics import einsum
from mcjax.estimate import Spectrum, frequencies, segment_densities
from mcjax.exceptions import UsageWarning
from mcjax.pattern import Pattern
from mcjax.signals import Signal

# One trial's part in each rate, at each threshold, and then a score by which to place thresholds
Decisions = Float[Array, "rates thresholds+1"]
HITS, SUPPORT, ALARMS = 0, 1, -1  # the rates' rows; a decision in one band has one row for both


class Detectors(NamedTuple):
    """Detectors that see the same samples: one for each of the request's methods."""

    request: StudyRequest
    decide: Partial  # from the thresholds, a trial's spectrum and its scene, to `Decisions`
    whole: bool = False  # whether they take the whole Nyquist-rate record


def in_band(
    noise: Signal, watch: Partial, thresholds: Array, spectrum: Spectrum, scene: Array
) -> Decisions:
    """The score is the power estimated in the band, over the noise's."""
    bins, rate = len(spectrum.psd), implied_rate(spectrum.freqs, 1.0)[0]
    watched = watch(scene)
    score = (spectrum.psd * watched).sum() * rate / (noise.psd(bins) * watched).sum()
    return jnp.append(~(score <= thresholds.astype(score.dtype)), score)[None]  # NaN passes all


def in_segments(noise: Signal, thresholds: Array, spectrum: Spectrum, scene: Array) -> Decisions:
    """The share of occupied segments that pass, whether the support is exact, and false alarms."""
    psd, period = spectrum.psd * implied_rate(spectrum.freqs, 1.0)[0], len(scene)
    if len(psd) != period:
        psd = einsum("lk,k->l", jnp.asarray(_overlaps(period, len(psd)), psd.dtype), psd)
    scores, occupied = psd / noise.psd(period), occupied_segments(scene)
    passed = ~(scores[:, None] <= thresholds.astype(scores.dtype)[None])
    hits, alarms = (passed.mean(0, float, where=each[:, None]) for each in (occupied, ~occupied))
    exact = (passed == occupied[:, None]).all(0)
    highest = scores.max(where=~occupied, initial=-jnp.inf)
    return jnp.column_stack([jnp.stack([hits, exact, alarms]), jnp.full(3, highest)])


def _overlaps(period: int, bins: int) -> Float[np.ndarray, "period bins"]:
    """The share of each segment that each bin covers."""
    segments, centres = (np.fft.fftshift(np.fft.fftfreq(count)) for count in (period, bins))
    apart = abs((segments[:, None] - centres + 0.5) % 1 - 0.5)
    return period * np.clip((1 / period + 1 / bins) / 2 - apart, 0, 1 / max(period, bins))


def full_rate(others: Detectors, signal: Signal, noise: Signal, edges: Any) -> Detectors:
    """The energy detector on every Nyquist sample, for the same job as the `others`."""
    setup, decide = Setup(others.request, traced=False), others.decide
    request, samples, period = setup.request, setup.samples, setup.assume.period
    method = Method(reference=request.methods[0].reference, segments=request.methods[0].segments)
    if method.segments:
        estimator = Partial(partial(_periodogram, period))
    elif edges is None and signal.varies:
        estimator = Partial(partial(_periodogram, samples))
        decide = Partial(in_band, noise, Partial(energetic_bins))
    else:
        finest = max(setup.measurement(each).estimator.bins for each in request.methods)
        bins = min(samples, 256 * period) if request.engine == "wishart" else samples
        watched = full_rate_bins(signal, edges, finest, bins)
        if request.engine == "wishart" and watched.mean() < 0.5 / period:
            warn(
                UsageWarning,
                "with engine='wishart' the full-rate detector sums whole segments, so it finds a "
                "signal this narrow less often than it could: use a longer period",
            )
        # Every trial sums the same bins, so the estimator can, which spares a long spectrum.
        estimator = Partial(_band_density, watched)
        decide = Partial(in_band, noise, Partial(_every_bin))
    if request.engine != "wishart":
        methods, pattern = [method._replace(estimator=estimator)], Pattern(1, [0])
        request = request._replace(pattern=pattern, length=samples, assume=None, methods=methods)
        return Detectors(request, decide, whole=True)
    every_channel = Pattern(period, np.arange(period))
    return others._replace(
        request=request._replace(pattern=every_channel, assume=None, methods=[method])
    )


def _every_bin(scene: Array) -> Array:
    return jnp.ones_like(scene)


def _periodogram(bins: int, y: Array) -> tuple[Array, Array]:
    return frequencies(bins, 1.0), segment_densities(y[0], bins)


def _band_density(watched: Bool[Array, "bins"], y: Array) -> tuple[Array, Array]:
    return jnp.zeros(1), segment_densities(y[0], len(watched)).mean(where=watched, keepdims=True)
