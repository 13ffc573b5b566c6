"""The law of a periodic record's covariance.

In a periodic record of N periods, bin k of the aligned channels is z_k = A x_k, where x_k holds its
aliases. The bins are independent, with covariance A diag(v_k) Aᴴ. A band edge changes v_k at one k,
so E edges leave E + 1 runs of like bins, and E bins that hold an edge. The sum of z zᴴ over a run
is a complex Wishart matrix, drawn by Bartlett's decomposition. For a real signal z₋ₖ is the
conjugate of z_k, so the runs above zero give twice their real part. Bins 0 and N/2 are their own
mirrors, and are drawn as real vectors.

A spectrum that is flat within each segment is one run. With an even N, its bin on the boundary then
takes the upper segment's level. A signal that varies is Gaussian given its scene, so each trial
draws from the law of its own.

Here N is the length.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int, PRNGKeyArray

from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler import Geometry
from mcjax._sampler.delay import Ideal
from mcjax._signals import Bands, Signal, White, hermitian_root, is_plain
from mcjax._support.batching import BYTES_PER_SAMPLE, map_batch
from mcjax._support.checks import is_traced, nan_unless
from mcjax._support.compiler import jit
from mcjax._support.numerics import einsum, gram, or_one, root, scaled
from mcjax._support.pytree import Pytree, static
from mcjax._support.random import circular, gamma, gaussian


class AlignedChannels(NamedTuple):
    geometry: Geometry
    errors: tuple[Array, Array] | None  # the gain and rms noise left in each
    valid: Bool[Array, ""]

    def factor(self, psd: Float[Array, "period"], real: bool = False) -> Array:
        """A square root of the channels' covariance in a bin whose aliases have these densities."""
        wide = self.geometry.steering() * root(psd / self.geometry.period)[None]
        if self.errors is not None:
            wide = jnp.hstack([self.errors[0][:, None] * wide, jnp.diag(self.errors[1])])
        factor = hermitian_root(jnp.hstack([wide.real, wide.imag]) if real else wide)
        return nan_unless(self.valid, factor)

    def ramps(self, *frequencies: float) -> Complex[Array, "channels bins"]:
        return Ideal().response(self.geometry, jnp.array(frequencies))


def _bartlett(
    key: PRNGKeyArray, count: Float[Array, ""], channels: int, unit: Array, real: bool
) -> tuple[Inexact[Array, "channels channels"], Inexact[Array, "channels"]]:
    """Bartlett's decomposition: a triangle whose Gram matrix has the law of that of `count` white
    vectors. One more white vector comes with it, at no cost.
    """
    freedom = count - jnp.arange(channels)
    half = 2 if real else 1
    chi = unit * jnp.sqrt(half * gamma(key, jnp.maximum(freedom, 1) / half))
    normals = gaussian(key, (channels, channels), unit, real)
    triangle = jnp.where(np.eye(channels, dtype=bool), chi, jnp.tril(normals))
    return jnp.where(freedom > 0, triangle, 0), jnp.diagonal(normals)  # the draws that chi replaced


class FlatLaw(Pytree):
    """The law for a spectrum that is flat within each segment, so that all bins are alike."""

    factor: Inexact[Array, "channels channels"] | Float[Array, ""]
    edge: Complex[Array, "channels 1"] | None
    length: Float[Array, ""]
    channels: int = static()
    real: bool = static()

    def __init__(self, signal: Signal, channels: AlignedChannels, length: int) -> None:
        if is_plain(signal, White) and channels.errors is None and channels.geometry.has_times:
            factor = root(jnp.asarray(signal.power))
        else:
            factor = channels.factor(signal.psd(channels.geometry.period), signal.real)
        # Real channels stay real when aligned, but for the bin at -1/2 that an even length has.
        edge = channels.ramps(-0.5) if signal.real and length % 2 == 0 else None
        self._set(factor=factor, edge=edge, length=jnp.asarray(float(length)))
        self._set(channels=channels.geometry.channels, real=signal.real)

    @property
    def _count(self) -> Float[Array, ""]:
        """The bins that are alike."""
        return self.length if self.edge is None else self.length - 1

    def runs(self) -> tuple[Array, Array, Array]:
        """Each run's factor, and the shape and scale of the gamma law of a white row's power."""
        half = 2 if self.real else 1
        factor = self.factor if self.factor.ndim else self.factor * jnp.eye(self.channels)
        return factor[None], self._count[None] / half, half / self.length

    def white(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        return _bartlett(key, self._count, self.channels, self.length**-0.5, self.real)

    def covariance(self, key: PRNGKeyArray, triangle: Array, spare: Array) -> Covariance:
        total = gram(self._coloured(triangle))
        if self.edge is not None:
            total += gram(self.edge * self._coloured(spare[:, None]))
        return total

    def _coloured(self, white: Inexact[Array, "channels n"]) -> Inexact[Array, "channels n"]:
        if self.factor.ndim:
            return einsum("ab,bn->an", self.factor, white)
        return white * self.factor if self.real else scaled(white, self.factor)


class CutLaw(NamedTuple):
    """The law for segments that band edges cut: runs of like bins, each followed by an edge.

    `own_mirrors` are a real signal's bins at 0 and -1/2, which are their own conjugates.
    """

    names: Int[Array, "runs"]  # folded into the key, so that dropping empty runs changes no draw
    counts: Float[Array, "runs"]
    factors: Complex[Array, "runs channels channels"]
    edges: Complex[Array, "runs channels channels"]
    own_mirrors: tuple[Complex[Array, "bins channels channels"], Array] | None  # and their ramps

    @staticmethod
    def of(signal: Signal, channels: AlignedChannels, length: int) -> "CutLaw":
        law = _cut_law(signal, channels, length)
        if is_traced(law):
            return law
        used = np.flatnonzero((np.asarray(law.counts) > 0) | np.any(law.edges, axis=(1, 2)))
        runs = jax.tree.map(lambda table: np.asarray(table)[used], law._replace(own_mirrors=None))
        return runs._replace(own_mirrors=law.own_mirrors)

    @property
    def _one(self) -> Float[Array, ""]:
        return jnp.ones((), self.counts.dtype)

    def runs(self) -> tuple[Array, Array, int]:
        mirrored = 1 if self.own_mirrors is None else 2
        return self.factors * mirrored**0.5, self.counts, 1

    def white(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        keys = jax.vmap(partial(jax.random.fold_in, key))(self.names)
        draw = partial(_bartlett, channels=self.factors.shape[1], unit=self._one, real=False)
        return jax.vmap(draw)(keys, self.counts)

    def covariance(self, key: PRNGKeyArray, triangles: Array, spares: Array) -> Covariance:
        channels = self.factors.shape[1]
        columns = einsum("rab,rbn->arn", self.factors, triangles).reshape(channels, -1)
        total = gram(jnp.hstack([columns, einsum("rab,rb->ar", self.edges, spares)]))
        if self.own_mirrors is None:
            return total
        factors, ramps = self.own_mirrors
        z = einsum("rab,rb->ar", factors, circular(key, factors.shape[:2], self._one))
        return 2 * (total.real + gram(ramps * (z * ramps.conj()).real))


Law = FlatLaw | CutLaw


@partial(jit, static_argnames="length")
def _cut_law(signal: Signal, channels: AlignedChannels, length: int) -> CutLaw:
    """Find the bins that hold an edge, and factor the covariance of each and of the runs."""
    period = channels.geometry.period
    rest = signal.only(lambda part: not is_plain(part, Bands))
    bands = [part._two_sided() for part in signal.parts if is_plain(part, Bands)]
    low, high, levels = map(jnp.concatenate, zip(*bands, strict=True))

    # Where each edge lies, in bins from the start of each segment. One more segment holds what
    # wraps round to the first. An edge that only rounding parts from a boundary is put on it.
    places = jnp.stack([low, high]) * period + (period // 2 + 0.5)
    off = jax.lax.stop_gradient(places - jnp.round(places))
    places -= jnp.where(abs(off) < 8 * period * jnp.finfo(off.dtype).eps, off, 0)
    places = (places[..., None] - np.arange(period + 1)[None, None]) * float(length)
    # With an even length, a pattern's first bin straddles the boundary. A mixer's filter parts it.
    straddles = length % 2 == 0 and channels.geometry.has_times
    places += 0.5 * straddles

    def factor(start: Array, count: Array) -> Complex[Array, "channels channels"]:
        below, above = jnp.clip(places - start, 0, count)
        shares = (levels[:, None] * (above - below)).sum(0) / or_one(count)
        psd = shares[:-1].at[0].add(shares[-1]) + (0 if rest is None else rest._densities(period))
        return jnp.where(count > 0, channels.factor(psd), 0) / float(length) ** 0.5

    has_middle = straddles or length % 2 == 1  # whether a bin lies at the segment's centre
    first = float(length // 2 + has_middle if signal.real else 0)
    held = jnp.floor(jnp.where(places >= 0, places, jnp.inf).min(-1)).ravel()
    held = jnp.append(jnp.sort(jnp.where(held < first, jnp.inf, held)), jnp.inf)
    held = jax.lax.stop_gradient(jnp.minimum(held, float(length)))
    starts = jnp.append(first, held[:-1] + 1)
    counts = jnp.maximum(held - starts, 0)
    new = (held >= starts) & (held < float(length))

    def each(starts: Array, counts: Array) -> Complex[Array, "runs channels channels"]:
        # A CPU takes them in turn, as batches of factorisations side by side can hang it.
        memory = BYTES_PER_SAMPLE * places.size
        return map_batch(factor, starts.shape, starts, counts, memory=memory)

    own_mirrors = None
    if signal.real:
        bins = jnp.array([length // 2, 0][: 1 + straddles], float)
        ramps = channels.ramps(0.0, -0.5)[:, : len(bins)]
        own_mirrors = each(bins, jnp.full_like(bins, has_middle)), ramps
    factors = each(starts, counts), each(held, new.astype(counts.dtype))
    return CutLaw(jnp.arange(len(counts)), counts, *factors, own_mirrors)
