"""What a study's compiled programs read, and what they return."""

from functools import partial

import jax
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from mcjax._study.engines import Engine
from mcjax._study.functions import TrialEstimator
from mcjax._study.keys import map_keys
from mcjax._study.measurement import Measurement
from mcjax._study.running_moments import Totals
from mcjax._support.pytree import Pytree, static

# For each measurement, the totals of some trials and, if they are kept, their densities and scenes
Batch = tuple[list[Totals], PyTree]


class Experiment(Pytree):
    """Every measurement is made on the same trials."""

    key: PRNGKeyArray
    engine: Engine
    measurements: list[Measurement]
    # For each measurement, which of the engine's results it solves. Solvers may share one.
    sources: tuple[int, ...] = static()
    # Digests of users' subclasses. As they are static, one that has changed is compiled again.
    code: tuple[str, ...] = static()

    @property
    def readers(self) -> list[TrialEstimator]:
        """The estimators that read the samples. They lack their solvers, which draw nothing."""
        estimators = (each.estimator for each in first_of_each(self.measurements, self.sources))
        return [each if each.solver is None else each._replace(solver=None) for each in estimators]


def first_of_each(measurements: list[Measurement], sources: tuple[int, ...]) -> list[Measurement]:
    return [measurements[sources.index(source)] for source in sorted(set(sources))]


def trial_keys(key: PRNGKeyArray, index: UInt32[Array, "trials"]) -> PRNGKeyArray:
    return map_keys(partial(jax.random.fold_in, key), index, key)
