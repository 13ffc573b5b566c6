"""What the sparse baselines share: how many segments are occupied, and how strongly."""

from abc import abstractmethod
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from mcjax._checks import is_traced, warn, whole
from mcjax._numerics import einsum, map_batch, squared
from mcjax._pytree import static
from mcjax._timing import Geometry
from mcjax.estimate.solvers._gaussian import rounding
from mcjax.estimate.solvers.base import Covariance, Solution, Solver, at_unit_power, probed
from mcjax.hardware import Board

Vectors = Complex[Array, "channels period"]


class Sparse(Solver):
    """Choose a few segments, and fit those alone, over white noise."""

    is_linear: ClassVar[bool] = False
    _spare: ClassVar[int]  # dimensions that it must leave unoccupied
    bands: Int[Array, ""] | None = None
    floor: bool = static(default=False)

    def __init__(self, bands: ArrayLike | None = None, *, floor: bool = False) -> None:
        if bands is not None and not is_traced(bands):
            bands = np.asarray(whole("bands", bands, least=0, most=2**31 - 1), np.int32)
        self._set(bands=bands, floor=bool(floor))

    @abstractmethod
    def _chosen(self, covariance: Covariance, vectors: Vectors, bands: Array) -> Int[Array, "most"]:
        """As many segments as it could ever choose, of which the first `bands` are its choice."""

    def _check(self, pattern: Board) -> None:
        most = pattern.channels - self._spare
        if self.bands is not None and not is_traced(self.bands) and self.bands > most:
            warn(
                f"{type(self).__name__} finds at most {most} bands with {pattern.channels} "
                f"channels, so it will miss {self.bands - most} of the {self.bands}: use 'ml'"
            )

    def solve(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        def one(covariance: Covariance) -> Solution:
            covariance, _, power = at_unit_power(covariance, pattern)
            vectors = pattern.steering(covariance.dtype)
            bands = description_length(covariance, count) if self.bands is None else self.bands
            valid = ~jnp.isnan(power) & (bands >= 0) & (bands % 1 == 0)
            bands = jnp.minimum(bands, pattern.channels - self._spare)
            chosen = self._chosen(covariance, vectors, bands)
            used = jnp.arange(len(chosen)) < bands
            levels, noise = _fitted(covariance, vectors[:, chosen], used)
            psd = jnp.full(pattern.period, noise * self.floor)
            psd = psd.at[chosen].add(used * (pattern.period * levels + noise * (not self.floor)))
            return jnp.where(valid, psd * power, jnp.nan), valid

        memory = 128 * pattern.channels * pattern.period
        return map_batch(one, covariance.shape[:-2], covariance, memory=memory, width=16)


def description_length(covariance: Covariance, count: ArrayLike) -> Int[Array, ""]:
    """The number of signals, by Wax and Kailath's MDL (IEEE Trans. ASSP 33, 1985)."""
    # Eigenvalues that differ only by rounding must not look like signals.
    values = jnp.maximum(jnp.linalg.eigvalsh(covariance), 8 * rounding(covariance))
    channels, noisy = len(values), jnp.arange(1, len(values) + 1, dtype=values.dtype)
    relative = values / values[0]
    spread = noisy * jnp.log(relative.cumsum() / noisy) - jnp.log(relative).cumsum()
    length = count * spread + (channels**2 - noisy**2) * jnp.log(count) / 2
    return length[::-1].argmin()


def _fitted(
    covariance: Covariance, vectors: Complex[Array, "channels most"], used: Bool[Array, "most"]
) -> tuple[Float[Array, "most"], Float[Array, ""]]:
    """The least-squares power along each of the `used` vectors, less the noise that it picks up,
    and the power of that noise."""
    vectors = vectors * used[None]
    gram = einsum("ak,al->kl", vectors.conj(), vectors)
    gram += jnp.diag(jnp.where(used, len(vectors) * rounding(covariance), 1))
    probes = einsum("ak,kl->al", vectors, jnp.linalg.inv(gram))
    inside = einsum("ak,ab,bk->", probes.conj(), covariance, vectors).real
    left = len(vectors) - used.sum()
    noise = jnp.maximum(jnp.trace(covariance).real - inside, 0) * (left > 0) / jnp.maximum(left, 1)
    levels = probed(covariance, probes).real - noise * squared(probes).sum(0)
    return jnp.maximum(levels, 0), noise
