"""The engines that draw samples. The one that draws none is in `wishart`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._montecarlo.estimators import Estimator
from mcjax._montecarlo.keys import for_models, map_keys
from mcjax._montecarlo.pipeline import TrialPipeline
from mcjax._support.program import Program
from mcjax._support.pytree import Pytree, static
from mcjax.estimate import segment_densities
from mcjax.signals import DirectDraw, Signal

# For each estimator: what it observed of each trial; the spectrum of what a user's functions drew,
# at a rate of one, if that is to be measured; and any weights, for importance sampling.
Drawn = list[tuple[Any, Float[Array, "trials bins"] | None, Float[Array, "trials"] | None]]


class Engine(Pytree, ABC):
    """Draws a chunk of trials, one for each key, and shows them to every estimator."""

    @abstractmethod
    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn: ...


class ModelSamples(Engine):
    draw: DirectDraw
    pipeline: TrialPipeline

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn:
        y = jax.vmap(partial(self.pipeline.sample_model, self.draw))(keys)
        return [(each.observe(y), None, None) for each in estimators]


class FunctionSamples(Engine):
    """For a user's functions, which draw whole Nyquist-rate records, and any models beside them."""

    functions: Program
    models: Signal
    pipeline: TrialPipeline
    measure: bool = static()  # whether the functions' spectrum is to be taken from their records

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Estimator]) -> Drawn:
        x = map_keys(self.functions, keys, keys)
        rest = map_keys(lambda key: self.models._record(key, x.shape[-1]), keys, keys)
        y = jax.vmap(self.pipeline.sample)(x + rest, for_models(keys))
        spectra = jax.vmap(segment_densities, (0, None))
        return [
            (each.observe(y), spectra(x, each.bins) if self.measure else None, None)
            for each in estimators
        ]
