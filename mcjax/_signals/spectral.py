"""Drawing a coloured signal at the kept samples. See "Direct draws" in docs/derivations.md."""

import math
from abc import abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Geometry
from mcjax._sampler.delay import Ideal
from mcjax._signals.base import Parametric
from mcjax._signals.process import KeptDraw
from mcjax._support.batching import BYTES_PER_SAMPLE, batch_width, map_batch
from mcjax._support.devices import on_cpu
from mcjax._support.numerics import complex_type, einsum, real_form
from mcjax._support.pytree import Pytree, static
from mcjax._support.random import circular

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
        response = self._response(frames := self._frames(samples, 1))
        bins = response * circular(key, (frames,), _scale(frames, response, self.real))
        return _record(bins, samples, self.real)

    def _can_factor(self, geometry: Geometry, length: int) -> bool:
        return self._frames(length, geometry.period) * geometry.channels**2 <= _LARGEST_FACTOR

    def working_samples(self, geometry: Geometry, length: int) -> int:
        rows = geometry.channels if self._can_factor(geometry, length) else geometry.period
        return rows * self._frames(length, geometry.period)

    def sampler(self, geometry: Geometry, length: int) -> KeptDraw:
        if not self._can_factor(geometry, length):
            return super().sampler(geometry, length)
        period, frames = geometry.period, self._frames(length, geometry.period)
        aliases = self._response(frames * period).reshape(period, frames)
        aliases = jnp.fft.fftshift(aliases, axes=0).T / math.sqrt(period)
        phases = geometry.steering(jnp.result_type(aliases, 1j))
        ramps = Ideal().response(geometry, -jnp.arange(frames, dtype=aliases.real.dtype) / frames).T

        def factor(alias: Array, ramp: Array) -> Inexact[Array, "rows rows"]:
            square = square_factor(ramp[:, None] * phases * alias[None])
            return (real_form(square) if on_cpu() else square).T

        memory = BYTES_PER_SAMPLE * phases.size
        factors = map_batch(factor, (frames,), aliases, ramps, memory=memory)
        most = batch_width(memory // period, max(_TILE // geometry.channels, 1))
        width = next(n for n in range(min(most, frames), 0, -1) if frames % n == 0)
        return _FactoredDraw(factors.reshape(-1, width, *factors.shape[1:]), length, self.real)


def segment_means(correlation: Inexact[Array, "lags"], bins: int) -> Float[Array, "bins"]:
    """The densities of an autocorrelation that is given from lag -m to m, and is zero beyond."""
    # Averaging the density over a segment multiplies the autocorrelation by a sinc.
    lags = np.arange(len(correlation)) - len(correlation) // 2
    tapered = correlation * np.sinc(lags / bins).astype(correlation.real.dtype)
    folded = jnp.zeros(bins, tapered.dtype).at[lags % bins].add(tapered)
    means = jnp.fft.fftshift(jnp.fft.fft(folded).real)
    return jnp.where(means < 0, 0, means)  # `maximum` would halve the derivative at zero


@jax.custom_jvp
@jax.jit
def square_factor(wide: Inexact[Array, "rows columns"]) -> Inexact[Array, "rows rows"]:
    """A triangular F with F Fᴴ = wide wideᴴ, accurate even where that product is singular."""
    return jnp.triu(jnp.linalg.qr(wide.conj().T, "raw")[0].T[: len(wide)]).conj().T


@square_factor.defjvp
def _in_a_fixed_basis(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate with QR's basis held fixed. That gives the right derivative of F Fᴴ, where QR's
    own rule is often infinite.
    """
    basis, _ = jnp.linalg.qr(jax.lax.stop_gradient(primals[0]).conj().T)
    return einsum("am,mb->ab", primals[0], basis), einsum("am,mb->ab", tangents[0], basis)


class _FactoredDraw(Pytree):
    """Draws each DFT bin of the channels from its covariance's square factor, a tile at a time."""

    factors: Inexact[Array, "tiles width rows rows"]  # transposed, and for a CPU in real form
    length: int = static()
    real: bool = static()

    def __call__(self, key: PRNGKeyArray) -> Inexact[Array, "channels length"]:
        (tiles, width, rows, _), in_parts = self.factors.shape, not jnp.iscomplexobj(self.factors)
        channels, scale = rows // (1 + in_parts), _scale(tiles * width, self.factors, self.real)

        def fill(bins: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
            first, factors = tile
            white = circular(key, (width, channels), scale, first * channels)
            white = jnp.hstack([white.real, white.imag]) if in_parts else white
            piece = einsum("kb,kba->ka", white, factors).T
            piece = jax.lax.complex(*jnp.split(piece, 2)) if in_parts else piece
            return jax.lax.dynamic_update_slice_in_dim(bins, piece, first, 1), None

        empty = jnp.zeros((channels, tiles * width), complex_type(scale.dtype))
        firsts = width * jnp.arange(tiles, dtype=jnp.uint32)
        return _record(jax.lax.scan(fill, empty, (firsts, self.factors))[0], self.length, self.real)


def _scale(frames: int, like: Array, real: bool) -> Float[Array, ""]:
    """Makes up for the inverse FFT's division, and for the power of a dropped imaginary part."""
    return jnp.asarray(math.sqrt((1 + real) * frames), like.real.dtype)


def _record(bins: Complex[Array, "... bins"], length: int, real: bool) -> Array:
    x = jnp.fft.ifft(bins)[..., :length]
    return x.real if real else x
