"""Which bins a detector sums, and what it decides from one trial's spectrum."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from mcjax._estimate.full_rate import segment_densities
from mcjax._estimate.spectrum import Spectrum, frequencies
from mcjax._sampler.pattern import Pattern
from mcjax._signals import Signal, has_function
from mcjax._study.functions import implied_rate
from mcjax._study.request import Method, Setup, StudyRequest
from mcjax._support.checks import check_array, warn
from mcjax._support.numerics import einsum
from mcjax.exceptions import UsageWarning

# One trial's part in each rate, at each threshold, and then a score by which to place thresholds
Decisions = Float[Array, "rates thresholds+1"]
HITS, SUPPORT, ALARMS = 0, 1, -1  # the rates' rows; a decision in one band has one row for both
NO_EMPTY_SEGMENT = (
    "the signal leaves no empty segment in which to count false alarms, or occupies none: "
    "per_segment needs one such as Bands, RandomBands or PSK, with the noise in noise="
)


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
    scores, occupied = psd / noise.psd(period), _occupied_segments(scene)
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
        decide = Partial(in_band, noise, Partial(_energetic_bins))
    else:
        finest = max(setup.measurement(each).estimator.bins for each in request.methods)
        bins = min(samples, 256 * period) if request.engine == "wishart" else samples
        watched = _full_rate_bins(signal, edges, finest, bins)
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


def _occupied_segments(psd: Float[Array, "period"]) -> Bool[Array, "period"]:
    return psd > 1e-6 * psd.max()  # less is rounding, or a filter's far skirt


def empty_segments(band: Any, signal: Signal, noise: Signal, period: int) -> np.ndarray:
    """For each segment that one scene leaves empty, its score's weights on the densities."""
    if band is not None or has_function(signal):
        raise ValueError("per_segment takes its bands from a model: give no band= and no function")
    occupied = _occupied_segments(psd := signal.scene(jax.random.key(0)).psd(period))
    if occupied.all() or not occupied.any():
        raise ValueError(NO_EMPTY_SEGMENT)
    if not noise.psd(period).all():
        raise ValueError("per_segment needs some noise in every segment: add White to noise=")
    sliver = occupied & (psd < np.maximum(np.roll(psd, 1), np.roll(psd, -1)) / 100)
    between = abs(signal.lines()[0] * period % 1 - 0.5) < 1e-6
    if between.any() or (sliver.any() and not signal.varies):
        warn(
            UsageWarning,
            f"{occupied.sum()} segments count as occupied, but one is seldom found, as it holds "
            "only a band's edge or a tone on its boundary: move the signal off that boundary",
        )
    return np.diag(1 / noise.psd(period))[~np.asarray(occupied)]


def strong_bins(psd: Float[Array, "bins"]) -> Bool[Array, "bins"]:
    return psd > psd.max() / 10


def _energetic_bins(psd: Float[Array, "bins"]) -> Bool[Array, "bins"]:
    """The same for very fine bins, in which even a faint tone would be the peak. The level that
    counts is the mean one, weighted by power."""
    relative = psd / psd.max()
    return relative > (relative**2).sum() / relative.sum() / 10


def _full_rate_bins(
    signal: Signal, edges: Float[np.ndarray, "2"] | None, finest: int, samples: int
) -> Bool[Array, "bins"]:
    """The bins that the full-rate detector sums, where the others have at most `finest` bins."""
    if edges is None:
        return _energetic_bins(signal.psd(samples))
    if np.ptp(edges) >= 0.5 / finest:
        return bins_in_band(edges, jnp.ones(min(finest, samples)))
    if np.ptp(edges) > 1 / samples or has_function(signal):
        return bins_in_band(edges, jnp.ones(samples))
    # One frequency names a signal, of any width: take its bins within that frequency's coarse bin.
    coarse = bins_in_band(edges, jnp.ones(finest))
    nearest = jnp.round(frequencies(samples, 1.0) * finest).astype(int)
    within = coarse[(nearest + finest // 2) % finest]
    psd = signal.psd(samples) * within
    return _energetic_bins(psd) if psd.any() else within


def bins_in_band(edges: Float[Array | np.ndarray, "2"], psd: Array) -> Bool[Array, "bins"]:
    """Those of `psd` whose centres lie in the band or, if none does, those that it touches."""
    distances = _beyond(edges, len(psd))
    return jnp.where(distances.min() <= 0, distances <= 0, distances < 0.5 / len(psd))


def _beyond(edges: Float[Array | np.ndarray, "2"], bins: int) -> Float[Array, "bins"]:
    """How far each bin's centre lies outside the band. The centre at -1/2 is also at +1/2."""
    centres = frequencies(bins, 1.0)
    outside = [jnp.maximum(edges[0] - at, at - edges[1]) for at in (centres, centres + 1)]
    return jnp.minimum(*outside)


def check_band(band: Any, signal: Signal, noise: Signal, period: int) -> Any:
    """The band's two edges, or None if the signal's own spectrum is to say where to look."""
    if band is None and has_function(signal):
        raise ValueError("the spectrum of a function is unknown, so say where to look with band=")
    edges, floor = None if band is None else _edges(band), noise.psd(period)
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
    if not (floor * watched).any():
        cause = "the noise has no power in the band" if watched.any() else "the band is empty"
        raise ValueError(f"{cause}: it needs some noise, and a segment with the signal in it")
    return edges


def _edges(band: Any) -> Float[np.ndarray, "2"]:
    edges = check_array("band", band, real=True)
    if edges.shape != (2,) or edges[0] > edges[1]:
        raise ValueError(f"band must be two frequencies, the lowest and the highest, not {band!r}")
    units = "band is in cycles per Nyquist sample, from -0.5 to 0.5 (divide hertz by fs)"
    if abs(edges).max() > 1 or edges[0] > 0.5 or edges[1] < -0.5:
        raise ValueError(f"{units}, not {band!r}")
    if abs(edges).max() > 0.5:
        warn(UsageWarning, f"{units}, so the rest of {band!r} is left out")
    return edges.clip(-0.5, 0.5)
