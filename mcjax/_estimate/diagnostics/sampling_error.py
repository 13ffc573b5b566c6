"""The sampling error of one bin's estimates.

Near its solution a solver reads tr(W R̂) for each density. Its variance is tr (WR)² / N, and its
third cumulant 2 tr (WR)³ / N². R is taken in sub-bands, since a spectrum that varies within a
segment gives fewer independent samples than a flat one. For the same reason `required_length`
raises the Cramér-Rao bound for a band that is narrower than a segment. The limits are those of a
shifted gamma variate with that skewness. Beside a strong band, a weak segment's error is a beat
between the two, and has almost none.

Here N is the length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._estimate.diagnostics.positivity import squared_errors
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.base import Covariance, Readout, signal_of
from mcjax._sampler import Geometry
from mcjax._support.models import unsealed
from mcjax._support.numerics import einsum, or_one, root, scaled, squared


class SubBands(NamedTuple):
    """The channels' covariance in each of several sub-bands of one bin.

    A covariance times `mirror` is the pseudo-covariance E z zᵀ. It is the identity for real
    samples, and zero for circular ones.
    """

    covariances: Complex[Array, "bands channels channels"]
    shares: Float[Array, "bands"]  # each sub-band's fraction of the snapshots
    mirror: Complex[Array, "channels channels"]

    def pooled(self) -> Covariance:
        return (self.shares[:, None, None] * self.covariances).sum(0)

    def pairings(self, probes: Array, outer: bool) -> Float[Array, "2 ..."]:
        """The two terms of Isserlis' theorem, circular and then mirrored, for one snapshot.

        They sum to the covariance of the powers vᴴ R v at the probes v, or without `outer` to its
        diagonal.
        """
        rule = "ak,pam->pkm" if outer else "ak,pak->pk"
        right = jnp.stack([probes, einsum("ab,bk->ak", self.mirror, probes.conj())])

        def of(covariance: Covariance) -> Array:
            return squared(einsum(rule, probes.conj(), einsum("ab,pbm->pam", covariance, right)))

        def add(total: Array, band: tuple[Array, Array]) -> tuple[Array, None]:
            return total + band[0] * of(band[1]), None

        count = probes.shape[1]
        zeros = jnp.zeros((2, count, count) if outer else (2, count), self.shares.dtype)
        return jax.lax.scan(add, zeros, (self.shares, self.covariances))[0]


def sampling_error(
    psd: Float[Array, "columns"],
    bands: SubBands,
    count: ArrayLike,
    geometry: Geometry,
    solver: Solver,
) -> tuple[Float[Array, "period"], Float[Array, "period"]]:
    """The standard error and skewness of each segment, as `solver` found from `count` snapshots."""
    power = jnp.diagonal(bands.pooled()).real.mean()
    unit = (1 / or_one(power)).astype(psd.dtype)  # fourth powers would leave float32's range
    bands = bands._replace(covariances=scaled(bands.covariances, unit))
    geometry = geometry.scale_noise(unit)
    probes, weights = unsealed(solver).linearize(jnp.where(power > 0, psd * unit, 1), geometry)
    readout = Readout(probes, geometry.fold(jnp.asarray(weights).T).T)

    pairings = bands.pairings(probes, outer=True).sum(0) / count
    spread = einsum("lk,km->lm", readout.weights, pairings)
    variance = jnp.maximum((spread * readout.weights).sum(-1), 0)
    if solver.is_iterative:
        covariance = einsum("lk,mk->lm", spread, readout.weights)
        unbounded = readout(signal_of(bands.pooled(), geometry))
        variance = squared_errors(geometry.fold(psd) * unit, unbounded, covariance, variance)
    error = root(variance).astype(psd.dtype)
    return error * power, 2 * error * _skewness_ratio(readout, bands.pooled()).astype(psd.dtype)


def _skewness_ratio(readout: Readout, covariance: Covariance) -> Float[Array, "period"]:
    """Each estimate's skewness over twice its standard error: tr (WR)³ / (tr (WR)²)²."""
    probes = readout.probes
    projected = einsum("ak,ab->kb", probes.conj(), covariance)

    def one(weights: Array) -> Array:
        product = einsum("ak,kb->ab", probes * weights[None], projected)
        size = or_one(abs(product).max())
        product = scaled(product, 1 / size)
        square = einsum("ab,bc->ac", product, product)
        return (square * product.T).sum().real / or_one(jnp.trace(square).real) ** 2 / size

    return jax.lax.map(one, readout.weights)
