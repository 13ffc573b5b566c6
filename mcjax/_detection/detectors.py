"""What a detector decides from one trial's spectrum, as a study's statistic."""

import json
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mcjax._detection.band import (
    Edges,
    bins_in_band,
    energetic_bins,
    full_rate_bins,
    occupied_segments,
    strong_bins,
)
from mcjax._estimate.full_rate import segment_densities
from mcjax._estimate.spectrum import Spectrum, frequencies
from mcjax._sampler.pattern import Pattern
from mcjax._signals import Signal
from mcjax._study.functions import implied_rate
from mcjax._study.job import Job, prepare
from mcjax._study.measurement import Rows, Statistic, scenes_of
from mcjax._study.request import Method, Request
from mcjax._study.setup import Setup
from mcjax._study.storage import FULL_RATE_SETTINGS
from mcjax._support.messages import warn
from mcjax._support.numerics import einsum
from mcjax._support.pytree import static
from mcjax.exceptions import UsageWarning

# One trial's part in each rate, at each threshold, and then a score by which to place thresholds
Decisions = Float[Array, "rates thresholds+1"]
HITS, SUPPORT, ALARMS = 0, 1, -1  # the rates' rows; a decision in one band has one row for both


class Detector(Statistic):
    """The decisions of one estimator at each of many thresholds."""

    noise: Signal
    thresholds: Float[Array, "thresholds"]

    def __call__(self, spectra: Spectrum, truths: Rows, keys: PRNGKeyArray) -> Array:
        rates, _ = jax.vmap(implied_rate, (0, None))(spectra.freqs, 1.0)
        psd = spectra.psd * rates[:, None]
        return jax.vmap(self._decide)(psd, self._watched(keys, psd.shape[-1]))

    @property
    def largest_array(self) -> int:
        return len(self.thresholds)

    @abstractmethod
    def _watched(self, keys: PRNGKeyArray, bins: int) -> Bool[Array, "trials n"]:
        """Where each trial's signal is taken to be."""

    @abstractmethod
    def _decide(self, psd: Float[Array, "bins"], watched: Bool[Array, "n"]) -> Decisions: ...


class InBand(Detector):
    """The score is the power estimated in a band, over the noise's."""

    edges: Edges | None = None
    # With no edges, each trial watches the strong bins of this model's scene, or else every bin.
    signal: Signal | None = None
    strong: Callable[[Array], Array] = static(default=strong_bins)

    def _watched(self, keys: PRNGKeyArray, bins: int) -> Bool[Array, "trials bins"]:
        if self.signal is not None:
            return jax.vmap(self.strong)(scenes_of(self.signal, keys, bins))
        every = jnp.ones(bins, bool)
        watched = every if self.edges is None else bins_in_band(self.edges, every)
        return jnp.broadcast_to(watched, (len(keys), bins))

    def _decide(self, psd: Float[Array, "bins"], watched: Bool[Array, "bins"]) -> Decisions:
        score = (psd * watched).sum() / (self.noise.psd(len(psd)) * watched).sum()
        passed = ~(score <= self.thresholds.astype(score.dtype))  # NaN passes all
        return jnp.append(passed, score)[None]


class InSegments(Detector):
    """The share of occupied segments that pass, whether the support is exact, and false alarms."""

    signal: Signal
    least: Float[Array, "period"]  # see `faintest`

    @property
    def period(self) -> int:
        return len(self.least)

    @property
    def largest_array(self) -> int:
        return self.period * len(self.thresholds)

    def _watched(self, keys: PRNGKeyArray, bins: int) -> Bool[Array, "trials period"]:
        scenes = scenes_of(self.signal, keys, self.period)
        return jax.vmap(occupied_segments, (0, None))(scenes, self.least)

    def _decide(self, psd: Float[Array, "bins"], watched: Bool[Array, "period"]) -> Decisions:
        if len(psd) != self.period:
            psd = einsum("lk,k->l", jnp.asarray(_overlaps(self.period, len(psd)), psd.dtype), psd)
        scores = psd / self.noise.psd(self.period)
        passed = ~(scores[:, None] <= self.thresholds.astype(scores.dtype)[None])
        hits = passed.mean(0, float, where=watched[:, None])
        alarms = passed.mean(0, float, where=~watched[:, None])
        exact = (passed == watched[:, None]).all(0)
        highest = scores.max(where=~watched, initial=-jnp.inf)
        return jnp.column_stack([jnp.stack([hits, exact, alarms]), jnp.full(3, highest)])


def _overlaps(period: int, bins: int) -> Float[np.ndarray, "period bins"]:
    """The share of each segment that each bin covers."""
    segments, centres = (np.fft.fftshift(np.fft.fftfreq(count)) for count in (period, bins))
    apart = abs((segments[:, None] - centres + 0.5) % 1 - 0.5)
    return period * np.clip((1 / period + 1 / bins) / 2 - apart, 0, 1 / max(period, bins))


class Detectors(NamedTuple):
    """Detectors that see the same samples: one for each method."""

    request: Request
    methods: list[Method]
    detector: Detector
    settings: str | None = None  # for a checkpoint, in place of the studies' own

    def job(self, request: Request, thresholds: Iterator[np.ndarray]) -> Job:
        """Their studies, with the next row of thresholds for each."""
        job = prepare(request, self.methods)
        measurements = [
            each._replace(statistic=self.detector._replace(thresholds=next(thresholds)))
            for each in job.experiment.measurements
        ]
        job = job._replace(experiment=job.experiment._replace(measurements=measurements))
        return job if self.settings is None else job._replace(settings=[self.settings])


def full_rate(
    others: Detectors, noise: Signal, edges: Edges | None, per_segment: bool
) -> Detectors:
    """The energy detector on every Nyquist sample, for the same job as the `others`."""
    setup = Setup(others.request, traced=False)
    request, signal = others.request._replace(assume=None), others.request.signal
    samples, period = setup.samples, setup.assume.period
    is_wishart, detector = request.engine == "wishart", others.detector
    if per_segment:
        estimator: Callable[..., object] = partial(_periodogram, period)
    elif edges is None and signal.varies:
        estimator = partial(_periodogram, samples)
        detector = detector._replace(strong=energetic_bins)
    else:
        finest = max(setup.measurement(method).bins for method in others.methods)
        bins = min(samples, 256 * period) if is_wishart else samples
        watched = full_rate_bins(signal, edges, finest, bins)
        if is_wishart and watched.mean() < 0.5 / period:
            warn(
                UsageWarning,
                "with engine='wishart' the full-rate detector sums whole segments, so it finds a "
                "signal this narrow less often than it could: use a longer period",
            )
        # Every trial sums the same bins, so the estimator can, which spares a long spectrum.
        estimator = Partial(_band_density, watched)
        detector = InBand(noise, detector.thresholds)
    settings = json.dumps(FULL_RATE_SETTINGS)
    if is_wishart:
        request = request._replace(pattern=Pattern(period, np.arange(period)))
        return Detectors(request, [Method()], others.detector, settings)
    request = request._replace(pattern=Pattern(1, [0]), length=samples, engine="samples")
    return Detectors(request, [Method(estimator)], detector, settings)


def _periodogram(bins: int, y: Array) -> tuple[Array, Array]:
    return frequencies(bins, 1.0), segment_densities(y[0], bins)


def _band_density(watched: Bool[Array, "bins"], y: Array) -> tuple[Array, Array]:
    return jnp.zeros(1), segment_densities(y[0], len(watched)).mean(where=watched, keepdims=True)
