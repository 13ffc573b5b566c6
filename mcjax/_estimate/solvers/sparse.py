"""The sparse solvers, SOMP, CLOMP and MUSIC, which choose a few segments and fit those alone."""

from abc import abstractmethod
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from mcjax._estimate.solvers.base import (
    Covariance,
    Solution,
    Solver,
    at_unit_power,
    quadratic_forms,
)
from mcjax._estimate.solvers.gaussian import Whitened, rounding
from mcjax._sampler import Geometry
from mcjax._support import linalg
from mcjax._support.batching import map_batch
from mcjax._support.checks import check_int, is_traced
from mcjax._support.messages import brief, warn
from mcjax._support.numerics import einsum, gram, squared
from mcjax._support.pytree import static
from mcjax.exceptions import UsageWarning

Vectors = Complex[Array, "channels period"]


class _Seen(NamedTuple):
    """What a solver selects from. The channels may have been recombined."""

    covariance: Covariance  # without the channels' own noise
    vectors: Vectors
    noise: Covariance  # that noise


class Sparse(Solver):
    """The base of solvers that select a few segments, and fit only those and white noise."""

    is_linear: ClassVar[bool] = False
    is_sparse: ClassVar[bool] = True
    _noise_dimensions: ClassVar[int]  # how many dimensions must be left for the noise subspace
    bands: Int[Array, ""] | None = None
    floor: bool = static(default=False)

    def __init__(self, bands: ArrayLike | None = None, *, floor: bool = False) -> None:
        if bands is not None and not is_traced(bands):
            bands = np.asarray(check_int("bands", bands, least=0, most=2**31 - 1), np.int32)
        self._set(bands=bands, floor=bool(floor))

    @property
    def _whitens(self) -> bool:
        """Whether it selects after a mixer's floor has been made white."""
        return True

    @abstractmethod
    def _select(self, seen: _Seen, bands: Array) -> Int[Array, "most"]:
        """Segment indices, best first. The shape is fixed, and only the first `bands` count."""

    def table_name(self) -> str:
        name = super().table_name()
        return name if self.bands is None else f"{name}({brief(self.bands)})"

    def _with_floor(self, period: int) -> Solver | None:
        chooses_all = self.bands is not None and not self._noise_dimensions and self.bands >= period
        return None if self.floor or chooses_all else self._replace(floor=True)

    def _check(self, channels: int) -> None:
        most = channels - self._noise_dimensions
        if self.bands is not None and not is_traced(self.bands) and self.bands > most:
            warn(
                UsageWarning,
                f"{type(self).__name__} finds at most {most} bands with {channels} "
                f"channels, so it will miss {self.bands - most} of the {self.bands}: use 'ml'",
            )

    def solve(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        one = partial(self._solve_one, geometry=pattern.as_geometry(), count=count)
        memory = 128 * pattern.channels * pattern.period
        return map_batch(one, covariance.shape[:-2], covariance, memory=memory, width=16)

    def _solve_one(self, covariance: Covariance, geometry: Geometry, count: ArrayLike) -> Solution:
        """Choose the segments, and fit their levels above a white floor."""
        covariance, geometry, power = at_unit_power(covariance, geometry)
        own_noise = jnp.diag(geometry.channel_noise(power.dtype)).astype(covariance.dtype)
        as_given = _Seen(covariance, geometry.unit_steering(covariance.dtype), own_noise)
        whitened, geometry = _with_white_floor(as_given, geometry)
        covariance, vectors, _ = whitened
        bands = description_length(covariance, count) if self.bands is None else self.bands
        valid = ~jnp.isnan(power) & (bands >= 0) & (bands % 1 == 0)
        bands = jnp.minimum(bands, geometry.channels - self._noise_dimensions)
        chosen = self._select(jax.lax.stop_gradient(whitened if self._whitens else as_given), bands)
        used = jnp.arange(len(chosen)) < bands
        levels, noise = _fit_powers(covariance, vectors[:, chosen], used)
        nothing = jnp.zeros(geometry.period, levels.dtype)
        shares = nothing.at[chosen].add(used * levels)
        has_floor = 1 if self.floor else nothing.at[chosen].add(used)
        floor = noise * power / geometry.gains(power.dtype).mean()
        psd = shares * geometry.full_density(power) + has_floor * floor
        return jnp.where(valid, psd, jnp.nan), valid


def _with_white_floor(seen: _Seen, geometry: Geometry) -> tuple[_Seen, Geometry]:
    """Recombine the channels so that a flat spectrum is white among them, as it is with times.

    A flat spectrum keeps its power.
    """
    if geometry.has_times:
        return seen, geometry
    dtype = seen.covariance.dtype
    vectors = geometry.steering(dtype)
    flat = gram(vectors) / geometry.gains(dtype).sum()
    flat += rounding(flat) * jnp.eye(len(flat), dtype=flat.dtype)
    white = Whitened.of(flat, vectors)
    geometry = Geometry.of_matrix(white.vectors)
    covariance, noise = white.apply(seen.covariance), white.apply(seen.noise)
    return _Seen(covariance, geometry.unit_steering(dtype), noise), geometry


def description_length(covariance: Covariance, count: ArrayLike) -> Int[Array, ""]:
    """The number of signals, by Wax and Kailath's MDL (IEEE Trans. ASSP 33, 1985)."""
    # Eigenvalues that differ only by rounding must not look like signals.
    values = jnp.maximum(linalg.eigvalsh(covariance), 8 * rounding(covariance))
    channels = len(values)
    noisy = jnp.arange(1, len(values) + 1, dtype=values.dtype)
    relative = values / values[0]
    spread = noisy * jnp.log(relative.cumsum() / noisy) - jnp.log(relative).cumsum()
    length = count * spread + (channels**2 - noisy**2) * jnp.log(count) / 2
    return length[::-1].argmin()


def _fit_powers(
    covariance: Covariance, vectors: Complex[Array, "channels most"], used: Bool[Array, "most"]
) -> tuple[Float[Array, "most"], Float[Array, ""]]:
    """The least-squares power of each `used` vector, corrected for noise, and the noise power."""
    vectors = vectors * used[None]
    overlaps = einsum("ak,al->kl", vectors.conj(), vectors)
    overlaps += jnp.diag(jnp.where(used, len(vectors) * rounding(covariance), 1))
    probes = einsum("ak,kl->al", vectors, linalg.inverse(overlaps))
    inside = einsum("ak,ab,bk->", probes.conj(), covariance, vectors).real
    left = len(vectors) - used.sum()
    noise = jnp.maximum(jnp.trace(covariance).real - inside, 0) * (left > 0) / jnp.maximum(left, 1)
    levels = quadratic_forms(covariance, probes).real - noise * squared(probes).sum(0)
    return jnp.maximum(levels, 0), noise


class SOMP(Sparse):
    """Simultaneous orthogonal matching pursuit, a sparse solver to compare with.

    It chooses, one at a time, the segment that best matches the remaining residual. This is the
    greedy baseline of the field (Tropp, Gilbert and Strauss, Signal Processing 86, 2006). It finds
    at most as many segments as there are channels, on any pattern; `ML` can find more. The chosen
    segments read their least-squares density, corrected for noise, and have no error bars. The
    name "somp" stands for `SOMP()`.

    Args:
        bands: How many segments are occupied. By default it is chosen by MDL.
        floor: Whether the other segments read the noise's density, rather than zero.
        recursive: Whether each candidate is scaled by what the chosen ones leave of it, so that
            the choice removes the most residual (Cotter, Rao, Engan and Kreutz-Delgado, IEEE
            Trans. SP 53, 2005). Without that it is Tropp's own rule, which finds far fewer, and is
            the one in the papers on the modulated wideband converter.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> print(np.flatnonzero(mc.correlogram(y, pattern, solver=mc.SOMP(1)).psd))
        [4]
    """

    _noise_dimensions: ClassVar[int] = 0
    recursive: bool = static(default=True)

    def __init__(
        self, bands: ArrayLike | None = None, *, floor: bool = False, recursive: bool = True
    ) -> None:
        super().__init__(bands, floor=floor)
        self._set(recursive=bool(recursive))

    @property
    def _whitens(self) -> bool:
        return self.recursive

    def _select(self, seen: _Seen, bands: Array) -> Int[Array, "most"]:
        covariance, vectors, _ = seen

        def choose(state: tuple[Vectors, Array], _: None) -> tuple[tuple[Vectors, Array], Array]:
            left, taken = state  # `left` is each vector, orthogonalised against those chosen
            sizes = jnp.maximum(squared(left).sum(0), rounding(covariance))
            scores = quadratic_forms(covariance, left).real / (sizes if self.recursive else 1)
            best = jnp.where(taken, -jnp.inf, scores).argmax()
            unit = left[:, best] / jnp.sqrt(sizes[best])
            left -= jnp.outer(unit, einsum("a,ak->k", unit.conj(), left))
            return (left, taken.at[best].set(True)), best

        start = vectors, jnp.zeros(vectors.shape[1], bool)
        return jax.lax.scan(choose, start, length=len(vectors))[1]


class CLOMP(Sparse):
    """Covariance-learning orthogonal matching pursuit, a sparse solver to compare with.

    It chooses, one at a time, the segment that most raises the Gaussian likelihood, and then fits
    the chosen ones and the noise again (Ollila, EUSIPCO 2024). With few snapshots it is a harder
    baseline than `SOMP`. It finds fewer segments than there are channels, on any pattern, and reads
    their densities as `SOMP` does, so a fitted power that is negative counts as zero. The name
    "clomp" stands for `CLOMP()`.

    Args:
        bands: How many segments are occupied. By default it is chosen by MDL.
        floor: Whether the other segments read the noise's density, rather than zero.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> print(np.flatnonzero(mc.correlogram(y, pattern, solver=mc.CLOMP(1)).psd))
        [4]
    """

    _noise_dimensions: ClassVar[int] = 1

    def _select(self, seen: _Seen, bands: Array) -> Int[Array, "most"]:
        covariance, vectors, own_noise = seen
        channels, period = vectors.shape
        identity = jnp.eye(channels, dtype=covariance.dtype)

        def choose(step: Array, chosen: Int[Array, "most"]) -> Int[Array, "most"]:
            used = jnp.arange(channels) < step
            levels, floor = _fit_powers(covariance, vectors[:, chosen], used)
            model = gram(vectors[:, chosen] * jnp.sqrt(used * levels)[None]) + own_noise
            white = Whitened.of(model + (floor + 8 * rounding(model)) * identity, vectors)
            # The likelihood gains r - 1 - log r, where r is a segment's power over the model's.
            powers = quadratic_forms(white.apply(covariance + own_noise), white.vectors).real
            ratios = powers / squared(white.vectors).sum(0)
            is_taken = jnp.zeros(period, bool).at[chosen].max(used)
            return chosen.at[step].set(jnp.where(is_taken, -jnp.inf, ratios).argmax().astype("i4"))

        steps = jnp.asarray(bands).astype(jnp.int32)
        return jax.lax.fori_loop(jnp.int32(0), steps, choose, jnp.zeros(channels, jnp.int32))


class MUSIC(Sparse):
    """Multiple signal classification, a sparse solver to compare with.

    It chooses the segments that lie furthest from the covariance's noise subspace. This is the
    subspace baseline of the field (Schmidt, IEEE Trans. AP 34, 1986; Feng and Bresler, ICASSP
    1996). It finds fewer segments than there are channels, on any pattern, and reads their
    densities as `SOMP` does. The name "music" stands for `MUSIC()`.

    Args:
        bands: How many segments are occupied. By default it is chosen by MDL.
        floor: Whether the other segments read the noise's density, rather than zero.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> print(np.flatnonzero(mc.correlogram(y, pattern, solver=mc.MUSIC(1)).psd))
        [4]
    """

    _noise_dimensions: ClassVar[int] = 1

    def _select(self, seen: _Seen, bands: Array) -> Int[Array, "most"]:
        covariance, vectors, _ = seen
        _, basis = linalg.eigh(covariance)
        is_noise = jnp.arange(len(basis)) < len(basis) - bands
        distances = squared(einsum("an,ak->nk", basis.conj(), vectors) * is_noise[:, None]).sum(0)
        return jnp.argsort(distances)[: len(basis)]
