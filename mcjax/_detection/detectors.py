"""What a detector decides from one trial's spectrum, as a study's statistic."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mcjax._detection.band import Edges, bins_in_band, strong_bins
from mcjax._detection.floor import floor_beside, median_floor
from mcjax._detection.passing import Counter, Rate, Scores
from mcjax._signals import Signal
from mcjax._study.functions import implied_rate
from mcjax._study.job import Job, prepare
from mcjax._study.measurement import Solved, Statistic, scenes_of
from mcjax._study.occupancy import occupied_segments
from mcjax._study.request import Method, Request
from mcjax._study.running_moments import RunningMoments, moments_of
from mcjax._support.numerics import resampled
from mcjax._support.pytree import static

# A statistic has a row for each rate. It has a column for each threshold, and then one for a score
# by which to place the thresholds.
HITS, SUPPORT, ALARMS = 0, 1, -1  # the rows; a decision in one band has one row for both
Watched = Bool[Array, "trials n"]  # where each trial's signal is taken to be


class Detector(Statistic):
    """The decisions of one estimator at each of many thresholds."""

    noise: Signal
    thresholds: Float[Array, "thresholds"]
    # Whether it takes only the noise's shape as known, and finds its power in each record
    measures_floor: bool = static(default=False, kw_only=True)

    def moments(self, trials: Solved) -> RunningMoments:
        spectra, wanted = trials.spectra, trials.wanted
        rates, _ = jax.vmap(implied_rate, (0, None))(spectra.freqs, 1.0)
        psd = spectra.psd * rates[:, None]
        watched = self._watched(trials.keys, psd.shape[-1])
        scores = jax.vmap(self._scores)(psd, watched)

        weights = jnp.ones(len(psd), scores.dtype) if trials.weights is None else trials.weights
        counter = Counter(self.thresholds, wanted, weights)
        found, guide = self._rates(counter, jnp.where(jnp.isnan(scores), jnp.inf, scores), watched)
        own = moments_of(guide, wanted)
        means = jnp.stack([jnp.append(rate.mean, own.mean) for rate in found])
        variances = jnp.stack([jnp.append(rate.variance, own.second) for rate in found])
        unused = jnp.zeros_like(means)  # nothing reads the higher moments
        return RunningMoments(own.count, means, variances, unused, unused, None)

    @property
    def largest_array(self) -> int:
        return 0  # none is larger than a spectrum

    @abstractmethod
    def _watched(self, keys: PRNGKeyArray, bins: int) -> Watched: ...

    @abstractmethod
    def _scores(
        self, psd: Float[Array, "bins"], watched: Bool[Array, "n"]
    ) -> Float[Array, "scores"]:
        """Those of one trial. One that is NaN passes every threshold."""

    @abstractmethod
    def _rates(
        self, counter: Counter, scores: Scores, watched: Watched
    ) -> tuple[list[Rate], Float[Array, "trials"]]:
        """Each rate, and the score by which to place the thresholds."""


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

    def _scores(self, psd: Float[Array, "bins"], watched: Bool[Array, "bins"]) -> Float[Array, "1"]:
        noise = self.noise.psd(len(psd))
        score = (psd * watched).sum() / (noise * watched).sum()
        if self.measures_floor:
            score /= floor_beside(psd, noise, watched)
        return score[None]

    def _rates(
        self, counter: Counter, scores: Scores, watched: Watched
    ) -> tuple[list[Rate], Float[Array, "trials"]]:
        return [counter.passing(scores, jnp.ones(scores.shape, bool))], scores[:, 0]


class InSegments(Detector):
    """The share of occupied segments that pass, whether the support is exact, and false alarms."""

    signal: Signal
    least: Float[Array, "period"]  # see `faintest`

    @property
    def period(self) -> int:
        return len(self.least)

    def _watched(self, keys: PRNGKeyArray, bins: int) -> Bool[Array, "trials period"]:
        scenes = scenes_of(self.signal, keys, self.period)
        return jax.vmap(occupied_segments, (0, None))(scenes, self.least)

    def _scores(
        self, psd: Float[Array, "bins"], watched: Bool[Array, "period"]
    ) -> Float[Array, "period"]:
        scores = resampled(psd, self.period) / self.noise.psd(self.period)
        return scores / median_floor(scores) if self.measures_floor else scores

    def _rates(
        self, counter: Counter, scores: Scores, watched: Watched
    ) -> tuple[list[Rate], Float[Array, "trials"]]:
        highest_empty = scores.max(1, where=~watched, initial=-jnp.inf)
        lowest_occupied = scores.min(1, where=watched, initial=jnp.inf)
        hits, alarms = counter.passing(scores, watched), counter.passing(scores, ~watched)
        return [hits, counter.between(highest_empty, lowest_occupied), alarms], highest_empty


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
