"""What a detector decides from one trial's spectrum, as a study's statistic."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mcjax._detection.band import Edges, bins_in_band, occupied_segments, strong_bins
from mcjax._detection.floor import floor_beside, median_floor
from mcjax._estimate.spectrum import Spectrum
from mcjax._signals import Signal
from mcjax._study.functions import implied_rate
from mcjax._study.job import Job, prepare
from mcjax._study.measurement import Rows, Statistic, scenes_of
from mcjax._study.request import Method, Request
from mcjax._support.numerics import resampled
from mcjax._support.pytree import static

# One trial's part in each rate, at each threshold, and then a score by which to place thresholds
Decisions = Float[Array, "rates thresholds+1"]
HITS, SUPPORT, ALARMS = 0, 1, -1  # the rates' rows; a decision in one band has one row for both


class Detector(Statistic):
    """The decisions of one estimator at each of many thresholds."""

    noise: Signal
    thresholds: Float[Array, "thresholds"]
    # Whether it takes only the noise's shape as known, and finds its power in each record
    measures_floor: bool = static(default=False, kw_only=True)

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
        noise = self.noise.psd(len(psd))
        score = (psd * watched).sum() / (noise * watched).sum()
        if self.measures_floor:
            score /= floor_beside(psd, noise, watched)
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
        scores = resampled(psd, self.period) / self.noise.psd(self.period)
        if self.measures_floor:
            scores /= median_floor(scores)
        passed = ~(scores[:, None] <= self.thresholds.astype(scores.dtype)[None])
        hits = passed.mean(0, float, where=watched[:, None])
        alarms = passed.mean(0, float, where=~watched[:, None])
        exact = (passed == watched[:, None]).all(0)
        highest = scores.max(where=~watched, initial=-jnp.inf)
        return jnp.column_stack([jnp.stack([hits, exact, alarms]), jnp.full(3, highest)])


class Detectors(NamedTuple):
    """Detectors that see the same samples: one for each method."""

    request: Request
    methods: list[Method]
    detector: Detector
    scores: Float[np.ndarray, "scores period"]  # each one's weights on the densities, to tilt it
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
