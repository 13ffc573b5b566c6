"""The engines that draw samples. The one that draws none is in `wishart`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._montecarlo.estimators import Estimator
from mcjax._montecarlo.keys import for_models, map_keys
from mcjax._montecarlo.pipeline import TrialPipeline
from mcjax._sampler import Record
from mcjax._support.program import Program
from mcjax._support.pytree import Pytree, static
from mcjax.estimate import segment_densities
from mcjax.signals import KeptDraw, Signal

# For each estimator: what it observed of each trial, and the trials' own true densities at a rate
# of one, unless they all have the same.
Drawn = list[tuple[Any, Float[Array, "trials bins"] | None]]


class Engine(Pytree, ABC):
    """Draws a chunk of trials, one for each key, and shows them to every estimator."""

    @abstractmethod
    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn: ...


class FullRateDraw(Pytree):
    """Every Nyquist sample of a model, for a board that reads between them."""

    signal: Signal
    samples: int = static()

    def __call__(self, key: PRNGKeyArray) -> Record:
        return self.signal._draw(key, self.samples)


class ModelSamples(Engine):
    """For a signal model."""

    draw: KeptDraw  # of the kept samples, or of an excerpt if the pipeline needs one
    pipeline: TrialPipeline
    varying: Signal | None  # the model, if each trial has a scene of its own

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn:
        y = jax.vmap(lambda key: self.pipeline.convert(self.draw(key), key))(keys)
        return [(each.observe(y), self._truths(keys, each.bins)) for each in estimators]

    def _truths(self, keys: PRNGKeyArray, bins: int) -> Float[Array, "trials bins"] | None:
        if (signal := self.varying) is None:
            return None
        return jax.vmap(lambda key: signal.scene(key)._psd(bins))(keys)


class FunctionSamples(Engine):
    """For a user's function, which draws whole Nyquist-rate records."""

    source: Program
    pipeline: TrialPipeline
    measure: bool = static()  # whether the truth is unknown, and is to be taken from the records

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn:
        x = map_keys(self.source, keys, keys)
        y = jax.vmap(self.pipeline.sample)(x, for_models(keys))
        truths = jax.vmap(segment_densities, (0, None))
        return [
            (each.observe(y), truths(x, each.bins) if self.measure else None) for each in estimators
        ]
