"""Drawing a coloured signal at the kept samples.

On the grid, a signal that fills more than q rows has each bin of the channels' DFTs drawn as one
Gaussian vector, from a square factor of its covariance. That takes q normals in place of L.

Here L is the period and q the number of channels.
"""

import math
from abc import abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Instants, Kept
from mcjax._sampler.delay import Ideal
from mcjax._signals.base import Parametric
from mcjax._signals.factors import Square
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.batching import BYTES_PER_SAMPLE, batch_width, map_batch
from mcjax._support.compiler import jit
from mcjax._support.devices import on_cpu
from mcjax._support.numerics import einsum, real_form
from mcjax._support.precision import complex_type
from mcjax._support.pytree import static
from mcjax._support.random import circular
from mcjax._support.xla import inverse_fft

_LARGEST_FACTOR = 2**24  # entries; fixed, so that a key draws the same record on any machine
_TILE = 1024  # normals of one trial that are mixed at once, so that a chunk stays in cache


class Spectral(Parametric):
    """A model that is drawn as the start of a longer, periodic record."""

    @abstractmethod
    def _frames(self, length: int, period: int) -> int:
        """How many periods the periodic record needs, for its first `length` to be right."""

    @abstractmethod
    def _response(self, bins: int) -> Inexact[Array, "bins"]:
        """A square root of the density at each bin of a DFT, in the DFT's own order."""

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        frames = self._frames(samples, 1)
        response = self._response(frames)
        bins = response * circular(key, (frames,), _scale(frames, response, self.real))
        return _record(bins, samples, self.real)

    @abstractmethod
    def _factors(
        self, steering: Complex[Array, "channels period"], aliases: Inexact[Array, "frames period"]
    ) -> Callable[[Array], Square]:
        """From a bin of a channel's DFT to a square factor of the aligned channels' covariance.

        That is W Wᴴ, where W is `steering` with its columns scaled by the bin's `aliases`.
        """

    def _can_factor(self, schedule: Schedule) -> bool:
        frames = self._frames(schedule.length, schedule.geometry.period)
        return schedule.on_grid and frames * schedule.geometry.channels**2 <= _LARGEST_FACTOR

    @jit
    def _factored_draw(self, schedule: Schedule) -> SignalDraw:
        """A draw on the grid that takes only a normal a channel, through a table of factors."""
        geometry = schedule.geometry
        frames = self._frames(schedule.length, geometry.period)
        aliases = self._response(frames * geometry.period).reshape(geometry.period, frames)
        aliases = jnp.fft.fftshift(aliases, axes=0).T / math.sqrt(geometry.period)
        aligned = self._factors(geometry.steering(jnp.result_type(aliases, 1j)), aliases)
        ramps = Ideal().response(geometry, -jnp.arange(frames, dtype=aliases.real.dtype) / frames)

        def factor(index: Array, ramp: Complex[Array, "channels"]) -> Inexact[Array, "rows rows"]:
            square = ramp[:, None] * aligned(index)
            return (real_form(square) if on_cpu() else square).T

        memory = BYTES_PER_SAMPLE * geometry.channels
        each = jnp.arange(frames), ramps.T
        factors = map_batch(factor, (frames,), *each, memory=memory * geometry.period)
        most = batch_width(memory, max(_TILE // geometry.channels, 1))
        width = next(n for n in range(min(most, frames), 0, -1) if frames % n == 0)
        return _FactoredDraw(schedule, factors.reshape(-1, width, *factors.shape[1:]), self.real)


def segment_means(correlation: Inexact[Array, "lags"], bins: int) -> Float[Array, "bins"]:
    """The densities of an autocorrelation that is given from lag -m to m, and is zero beyond."""
    # Averaging the density over a segment multiplies the autocorrelation by a sinc.
    lags = np.arange(len(correlation)) - len(correlation) // 2
    tapered = correlation * np.sinc(lags / bins).astype(correlation.real.dtype)
    folded = jnp.zeros(bins, tapered.dtype).at[lags % bins].add(tapered)
    means = jnp.fft.fftshift(jnp.fft.fft(folded).real)
    return jnp.where(means < 0, 0, means)  # `maximum` would halve the derivative at zero


class _FactoredDraw(SignalDraw):
    """Draws each DFT bin of the channels from its covariance's square factor, a tile at a time."""

    factors: Inexact[Array, "tiles width rows rows"]  # transposed, and for a CPU in real form
    real: bool = static()

    @property
    def working_samples(self) -> int:
        return self.schedule.geometry.channels * math.prod(self.factors.shape[:2])

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        """On the grid the instants are the nominal ones, which the factors hold."""
        tiles, width = self.factors.shape[:2]
        channels = self.schedule.geometry.channels
        in_parts = not jnp.iscomplexobj(self.factors)
        scale = _scale(tiles * width, self.factors, self.real)

        def fill(bins: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
            first, factors = tile
            white = circular(key, (width, channels), scale, first * channels)
            white = jnp.hstack([white.real, white.imag]) if in_parts else white
            piece = einsum("kb,kba->ka", white, factors).T
            piece = jax.lax.complex(*jnp.split(piece, 2)) if in_parts else piece
            return jax.lax.dynamic_update_slice_in_dim(bins, piece, first, 1), None

        empty = jnp.zeros((channels, tiles * width), complex_type(scale.dtype))
        firsts = width * jnp.arange(tiles, dtype=jnp.uint32)
        bins, _ = jax.lax.scan(fill, empty, (firsts, self.factors))
        return _record(bins, self.schedule.length, self.real)


def _scale(frames: int, like: Array, real: bool) -> Float[Array, ""]:
    """Makes up for the inverse FFT's division, and for the power of a dropped imaginary part."""
    return jnp.asarray(math.sqrt((1 + real) * frames), like.real.dtype)


def _record(bins: Complex[Array, "... bins"], length: int, real: bool) -> Array:
    x = inverse_fft(bins)[..., :length]
    return x.real if real else x
