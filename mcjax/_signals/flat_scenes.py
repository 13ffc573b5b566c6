"""Drawing random scenes that fill whole segments.

If a random scene fills whole segments, the aligned channels are white, with one covariance for the
bands and the floor together. A trial then takes one Hermitian root, and q normals a sample. For a
mixer those are the samples. For a pattern they are the bins of each channel's DFT, which lie from
edge to edge of a segment. The root pays only in a long record.

Here q is the number of channels.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PRNGKeyArray

from mcjax._sampler import Instants, Kept
from mcjax._sampler.delay import Ideal
from mcjax._signals.bands import periodic_frames
from mcjax._signals.base import Signal, is_plain
from mcjax._signals.mixed import FlatSegmentDraw, at_baseband
from mcjax._signals.random_bands import RandomBands
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._signals.sharing import without_gains
from mcjax._signals.white import White
from mcjax._support.compiler import jit

_FACTORING = 128  # samples that take as long to draw as each entry of a factor does to find
_MOST_CHANNELS = 32  # a GPU would take larger factors' SVDs one at a time


class FlatSceneDraw(SignalDraw):
    """The aligned channels are white, with one covariance for each scene. So all the signal's terms
    together take only a normal a channel, through a factor of that."""

    signal: Signal
    # For a pattern, what delays each bin of the aligned channels to its own channel's time
    ramps: Complex[Array, "channels frames"] | None

    @staticmethod
    def of(signal: Signal, schedule: Schedule) -> "FlatSceneDraw | None":
        """None unless the signal is of `White` and of `RandomBands` on the sampler's segments."""
        period = schedule.geometry.period
        terms = without_gains(signal).parts
        bands = [term for term in terms if not is_plain(term, White)]
        are_flat = all(is_plain(term, RandomBands) and term.slots == period for term in bands)
        if not bands or not are_flat or any(term.real for term in terms):
            return None
        if schedule.geometry.channels > _MOST_CHANNELS:
            return None
        if schedule.mixes:
            return FlatSceneDraw(schedule, signal, None)
        return FlatSceneDraw(schedule, signal, _ramps(schedule)) if schedule.on_grid else None

    @property
    def working_samples(self) -> int:
        channels = self.schedule.geometry.channels
        drawn = channels * self.schedule.length if self.ramps is None else 2 * self.ramps.size
        return drawn + _FACTORING * channels**2

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        schedule, period = self.schedule, self.schedule.geometry.period
        psd = self.signal.scene(key)._densities(period)
        if self.ramps is None:
            return FlatSegmentDraw.of(schedule, np.arange(period), psd, False)(key, instants)
        frames = self.ramps.shape[1]
        longer = schedule._replace(length=frames)
        bins = FlatSegmentDraw.of(longer, np.arange(period), frames * psd, False)(key, instants)
        return at_baseband(bins * self.ramps, schedule.length)


@jit
def _ramps(schedule: Schedule) -> Complex[Array, "channels frames"]:
    frames = periodic_frames(schedule.length, schedule.geometry.period)
    return Ideal().response(schedule.geometry, 0.5 - (jnp.arange(frames) + 0.5) / frames)
