"""The engines of a network, which run an engine for each of its sensors."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, Int, PRNGKeyArray

from mcjax._sampler import joined
from mcjax._signals import Signal, sensor_key
from mcjax._study.engines import Drawn, Engine, ModelSamples, Samples, Taken
from mcjax._study.functions import TrialEstimator
from mcjax._study.keys import map_keys
from mcjax._study.wishart import Wishart
from mcjax._support.stack import Stack


class NetworkSamples(Samples):
    sensors: Stack[ModelSamples]

    def take(self, keys: PRNGKeyArray, trials: PRNGKeyArray) -> Taken:
        y, periodograms = self.sensors.map(lambda own, at: own.take(_keys_at(keys, at), trials))
        return Taken(_in_rows(y), jax.tree.map(partial(jnp.mean, axis=0), periodograms))

    @property
    def interpolated(self) -> list[Signal]:
        return [signal for first in self.sensors.firsts() for signal in first.interpolated]


class NetworkWishart(Engine):
    sensors: Stack[Wishart]

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[TrialEstimator]) -> list[Drawn]:
        covariances = self.sensors.map(lambda own, at: own.covariances(_keys_at(keys, at), keys))
        return [Drawn(_in_rows(covariances))] * len(estimators)


def _keys_at(keys: PRNGKeyArray, sensor: Int[Array, ""]) -> PRNGKeyArray:
    return map_keys(partial(sensor_key, sensor=sensor), keys, keys)


def _in_rows(
    each: Inexact[Array, "sensors trials channels n"],
) -> Inexact[Array, "trials sensors*channels n"]:
    return joined(each.swapaxes(0, 1))
