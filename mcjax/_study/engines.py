"""The engines that draw a trial's samples. The one that draws none is in `wishart`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import zip_longest
from typing import ClassVar, NamedTuple

import jax
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, PyTree

from mcjax._estimate.full_rate import segment_densities
from mcjax._sampler import Instants, Kept, Record
from mcjax._signals import Signal, SignalDraw, pinned
from mcjax._study.boards import Boards
from mcjax._study.functions import TrialEstimator
from mcjax._study.keys import for_models, map_keys
from mcjax._support.program import Program
from mcjax._support.pytree import Pytree, static


class Drawn(NamedTuple):
    """All that is left of some trials for one estimator. It is the same size at any length."""

    sums: PyTree  # what the estimator accumulated
    # The spectrum of what a user's functions drew, at a rate of one, if that is to be measured
    periodograms: Float[Array, "trials bins"] | None = None
    weights: Float[Array, "trials"] | None = None  # if the engine `is_weighted`


class Engine(Pytree, ABC):
    """Draws a chunk of trials, one for each key, and lets every estimator accumulate them."""

    is_weighted: ClassVar[bool] = False  # whether it draws from another law, and weights each trial

    @abstractmethod
    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[TrialEstimator]) -> list[Drawn]: ...

    @property
    def interpolated(self) -> list[Signal]:
        """The models that it reads between the samples of a finite record."""
        return []


class Taken(NamedTuple):
    y: Inexact[Array, "trials channels length"]
    # For each estimator, the spectrum of what any functions drew, if that is to be measured
    periodograms: tuple[Float[Array, "trials bins"] | None, ...] = ()


class Samples(Engine):
    """An engine that takes samples."""

    @abstractmethod
    def take(self, keys: PRNGKeyArray, trials: PRNGKeyArray) -> Taken:
        """A record for each of the `keys`. Any scene that is `Shared` is that of the `trials`."""

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[TrialEstimator]) -> list[Drawn]:
        y, periodograms = self.take(keys, keys)
        each = zip_longest(estimators, periodograms)
        return [Drawn(estimator.accumulate(y), periodogram) for estimator, periodogram in each]


class ModelSamples(Samples):
    draw: SignalDraw
    boards: Boards

    def take(self, keys: PRNGKeyArray, trials: PRNGKeyArray) -> Taken:
        def sample(key: PRNGKeyArray, trial: PRNGKeyArray) -> Kept:
            return self.boards.sample(pinned(self.draw, trial), key)

        return Taken(jax.vmap(sample)(keys, trials))

    @property
    def interpolated(self) -> list[Signal]:
        return self.draw.interpolated


class FunctionSamples(ModelSamples):
    """For a user's functions, which draw whole Nyquist-rate records, beside any models."""

    functions: Program
    # For each estimator, the bins in which to measure the functions' spectrum; 0 if it is known
    bins: tuple[int, ...] = static()

    def take(self, keys: PRNGKeyArray, trials: PRNGKeyArray) -> Taken:
        schedule = self.boards.schedule

        def sample(x: Record, key: PRNGKeyArray, trial: PRNGKeyArray) -> Kept:
            def with_models(key: PRNGKeyArray, instants: Instants) -> Kept:
                return schedule.read(x, instants) + pinned(self.draw, trial)(key, instants)

            return self.boards.sample(with_models, key)

        x = map_keys(self.functions, keys, keys)
        y = jax.vmap(sample)(x, for_models(keys), for_models(trials))
        first, last = schedule.guard, schedule.guard + schedule.length
        records = x[:, first * schedule.geometry.period : last * schedule.geometry.period]
        spectra = jax.vmap(segment_densities, (0, None))
        return Taken(y, tuple(spectra(records, bins) if bins else None for bins in self.bins))
