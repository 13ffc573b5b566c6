"""The engines that draw a trial's samples. The one that draws none is in `wishart`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from mcjax._estimate.full_rate import segment_densities
from mcjax._signals import RecordDraw, Signal, SignalDraw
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
    def interpolates(self) -> bool:
        """Whether it reads between the samples of a finite record of a model."""
        return False


class ModelSamples(Engine):
    draw: SignalDraw
    boards: Boards

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[TrialEstimator]) -> list[Drawn]:
        y = jax.vmap(partial(self.boards.sample_model, self.draw))(keys)
        return [Drawn(estimator.accumulate(y)) for estimator in estimators]

    @property
    def interpolates(self) -> bool:
        return isinstance(self.draw, RecordDraw) and not self.boards.schedule.on_grid


class FunctionSamples(Engine):
    """For a user's functions, which draw whole Nyquist-rate records, and any models beside them."""

    functions: Program
    models: Signal
    boards: Boards
    # For each estimator, the bins in which to measure the functions' spectrum; 0 if it is known
    bins: tuple[int, ...] = static()

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[TrialEstimator]) -> list[Drawn]:
        x = map_keys(self.functions, keys, keys)
        rest = map_keys(lambda key: self.models._record(key, x.shape[-1]), keys, keys)
        y = jax.vmap(self.boards.sample_record)(x + rest, for_models(keys))
        spectra = jax.vmap(segment_densities, (0, None))
        return [
            Drawn(estimator.accumulate(y), spectra(x, bins) if bins else None)
            for estimator, bins in zip(estimators, self.bins, strict=True)
        ]
