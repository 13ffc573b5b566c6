"""Drawing a Gaussian signal from the bins of its DFT.

Take a periodic record of M periods, whose DFT has L rows of M bins in ascending frequency. Bin k of
row m, with amplitude c, has about the frequency (m + k/M)/L − ½. A channel that samples at nL + t
sees Σₘ c exp(2πj m t/L) in bin k of its own DFT, times a phase that grows evenly with k. So a trial
needs normals only in the rows that hold power, one product with the steering matrix at that trial's
times, and an inverse FFT for each channel. White noise fills every row, but has the same covariance
A Aᴴ in every bin, so q normals through its Cholesky factor will do.

Here L is the period and q the number of channels.
"""

import math
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from mcjax._sampler import Instants, Kept, alias_steering, at_times, from_bins, lowest_bin
from mcjax._signals.factors import ridged_factor
from mcjax._signals.schedule import SignalDraw
from mcjax._support.numerics import complex_product, phasor, root, scaled, squared
from mcjax._support.pytree import static
from mcjax._support.random import circular


class AliasDraw(SignalDraw):
    """A Gaussian signal, from a normal for each bin of its DFT in the rows where it has power.

    The DFT is in ascending frequency, in `period` rows of `frames` bins. Those in one column are
    aliases, and sum to one bin of a channel's DFT. Row `period` may hold a bin at +1/2.
    """

    rows: Int[Array, "rows"]
    amplitudes: Float[Array, "#rows #frames"]  # the square root of the density in each bin
    frames: int = static()
    real: bool = static()  # whether to keep only the real part, at the same power

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        """Draw the bins, sum each channel's aliases at its own times, and transform back."""
        schedule = self.schedule
        period = schedule.geometry.period
        dtype = self.amplitudes.dtype
        fraction = instants.fraction.astype(dtype)
        mixing = self._mixing(alias_steering(period, instants.starts, fraction, self.rows))
        bins = self._bins(key, self.rows[: mixing.shape[1]])
        if schedule.order is None:
            y = self._at_any_jitter(bins, instants)
            return y.real if self.real else y

        def synthesize(bins: Complex[Array, "rows frames"]) -> Kept:
            y = from_bins(complex_product(mixing, bins), period, instants.starts, fraction)
            if schedule.on_grid:
                return y[:, : schedule.length]
            first = schedule.guard + instants.starts // period
            return jax.vmap(jax.lax.dynamic_slice_in_dim, (0, 0, None))(y, first, schedule.length)

        y = schedule.jittered(synthesize, bins, jnp.add(*self._frequencies()), instants)
        return y.real if self.real else y

    def for_trial(self, key: PRNGKeyArray) -> Self:
        """Itself. A `SceneDraw` has this method too, and gives that of the trial's scene."""
        return self

    def through(self, taps: Complex[Array, "taps"]) -> Self:
        """The draw of the same signal after this FIR filter, whose phase changes no law."""
        rows, columns = self._frequencies()
        delays = -jnp.arange(len(taps), dtype=rows.dtype)
        by_row, by_column = phasor(rows * delays[None]), phasor(delays[:, None] * columns)
        gains = squared(complex_product(by_row * taps[None].astype(by_row.dtype), by_column))
        return self._replace(amplitudes=self.amplitudes * root(gains))

    def _frequencies(self) -> tuple[Float[Array, "rows 1"], Float[Array, "1 frames"]]:
        """Each bin's frequency is the sum of these two parts."""
        period, dtype = self.schedule.geometry.period, self.amplitudes.dtype
        columns = (jnp.arange(self.frames, dtype=dtype) + self._first_bin) / self.frames
        return (self.rows[:, None] / period - 0.5).astype(dtype), columns[None] / period

    @property
    def _first_bin(self) -> float:
        """How far above -1/2 it lies, in bins."""
        return lowest_bin(self.schedule.geometry.period * self.frames)

    def _bins(self, key: PRNGKeyArray, rows: Int[Array, "n"]) -> Complex[Array, "n frames"]:
        """A row gets the same normals whichever other rows are drawn."""
        power = (1 + self.real) * self.frames / self.schedule.geometry.period
        scale = jnp.asarray(math.sqrt(power), self.amplitudes.dtype)
        firsts = rows.astype(jnp.uint32) * self.frames
        normals = jax.vmap(partial(circular, key, (self.frames,), scale))(firsts)
        return scaled(normals, self.amplitudes)

    def _at_any_jitter(self, bins: Complex[Array, "rows frames"], instants: Instants) -> Kept:
        """Read a record at twice the Nyquist rate, in which the band's two ends lie far apart."""
        period = self.schedule.geometry.period
        spectrum = jnp.zeros((2 * period, self.frames), bins.dtype).at[self.rows].set(bins)
        x = 2 * period * jnp.fft.ifft(jnp.roll(spectrum.ravel(), -period * self.frames // 2))
        whole, rest = instants.times(self.schedule.length, self.amplitudes.dtype)
        return at_times(x, 2 * whole, 2 * rest)

    def _mixing(self, steering: Complex[Array, "channels rows"]) -> Complex[Array, "channels n"]:
        return steering

    @property
    def working_samples(self) -> int:
        if self.schedule.order is None:
            return 4 * self.frames * self.schedule.geometry.period
        copies = 2 if self.schedule.order else 1
        return self.frames * (self.rows.shape[0] + copies * self.schedule.geometry.channels)


class FlatDraw(AliasDraw):
    """White noise without jitter. All columns have one covariance, and its Cholesky factor takes
    only a normal per channel.
    """

    def _mixing(self, steering: Complex[Array, "channels rows"]) -> Complex[Array, "channels n"]:
        return ridged_factor(steering)

    @property
    def working_samples(self) -> int:
        return self.frames * self.schedule.geometry.channels
