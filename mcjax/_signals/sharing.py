"""One scene at several sensors, each of which has its own record and its own fading.

A sensor draws with a key of its own. The terms that vary are first wrapped in `Shared`, and take
their scenes from the trial's key instead.
"""

import operator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray, PyTree

from mcjax._signals.base import Signal, Sum, Wrapper, is_plain
from mcjax._signals.fading import Faded
from mcjax._signals.process import own_draw, signals_in
from mcjax._signals.random_bands import SceneDraw
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._signals.stated import Stated
from mcjax._support.pytree import replaced, static

_STREAM = np.uint32(2**31 + 1)  # clear of what signals and boards fold into a trial's key


class Shared(Wrapper):
    """A term that varies. Once it is `pinned`, every key draws a record of the same scene."""

    streams: tuple[int, ...] = static()  # what the sums above it fold into a key
    key: PRNGKeyArray | None = None

    def scene(self, key: PRNGKeyArray) -> Signal:
        if self.key is None:
            return self.signal.scene(key)
        return self.signal.scene(reduce(jax.random.fold_in, self.streams, self.key))

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return self.scene(key)._record(key, samples)

    def _may_reach_edge(self) -> bool:
        return self.signal._may_reach_edge() and not self.signal._overridden

    def _draw_at(self, schedule: Schedule) -> SignalDraw | None:
        draw = own_draw(self.signal, schedule)
        if isinstance(draw, SceneDraw):
            return draw._replace(signal=self)
        return super()._draw_at(schedule)

    def __repr__(self) -> str:
        return repr(self.signal)


def shared(signal: Signal, streams: tuple[int, ...] = ()) -> Signal:
    """The same signal, with each term that has scenes of its own wrapped in `Shared`."""
    # A function draws its scene and its record from one key, so no two sensors can share that.
    if not signal.varies or isinstance(signal, Stated):
        return signal
    if isinstance(signal, Sum):
        each = zip(signal.terms, signal.streams, strict=True)
        terms = (shared(term, streams if own is None else (*streams, own)) for term, own in each)
        return signal._replace(terms=tuple(terms))
    if isinstance(signal, Wrapper):
        return signal._replace(signal=shared(signal.signal, streams))
    return Shared(signal.real, signal, streams)


def pinned(tree: PyTree, key: PRNGKeyArray) -> PyTree:
    """The same signal or draw, whose shared scenes are those of the trial that has this key."""
    return replaced(tree, Shared, lambda part: part._replace(key=key))


def without_gains(signal: Signal) -> Signal:
    """The sum of its terms without their flat fading and sharing, which change no scene's form."""

    def own(part: Signal) -> Signal:
        if isinstance(part, Shared) or (is_plain(part, Faded) and part.taps == 1):
            return without_gains(part.signal)
        return part

    return reduce(operator.add, map(own, signal.parts))


def sensor_key(key: PRNGKeyArray, sensor: Int[Array, ""]) -> PRNGKeyArray:
    """The first sensor keeps the trial's key, and so draws just what it would alone."""
    return jax.lax.select(sensor == 0, key, jax.random.fold_in(key, _STREAM + sensor.astype("u4")))


def at_sensors(signal: Signal, sensors: int) -> Signal:
    """The truth of a network's trials. A scene of it has the mean of the sensors' spectra."""
    differ = any(isinstance(part, Faded | Stated) for part in signals_in(signal))
    return _AtSensors(signal.real, shared(signal), sensors) if differ and sensors > 1 else signal


class _AtSensors(Wrapper):
    sensors: int = static()

    def scene(self, key: PRNGKeyArray) -> Signal:
        return _MeanScene(self.real, pinned(self.signal, key), self.sensors, key)


class _MeanScene(Wrapper):
    sensors: int = static()
    key: PRNGKeyArray

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        def at(sensor: Int[Array, ""]) -> Float[Array, "bins"]:
            return self.signal.scene(sensor_key(self.key, sensor))._densities(bins)

        return jax.lax.map(at, jnp.arange(self.sensors)).mean(0)
