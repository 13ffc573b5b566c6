"""The sampling error of an estimate, from the data alone.

Near its solution every solver is a quadratic form in Gaussian data, so Isserlis' theorem gives its
variance from the channel covariance. The covariance is taken in sub-bands, since a spectrum that
varies within a segment is worth fewer independent samples than a flat one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._numerics import einsum, nonzero, root, squared
from mcjax._timing import Geometry, fold, is_split, scale_noise
from mcjax.estimate.solvers import Solver


def sampling_error(
    psd: Float[Array, "columns"],
    covariances: Complex[Array, "bands channels channels"],
    shares: Float[Array, "bands"],
    mirror: Complex[Array, "channels"],
    count: ArrayLike,
    pattern: Geometry,
    solver: Solver,
) -> tuple[Float[Array, "period"], Float[Array, "period"]]:
    """The standard error and skewness of each segment, as `solver` found from `count` snapshots.

    Each sub-band holds its share of them. `mirror` turns a covariance, column by column, into the
    pseudo-covariance: it is one for a real signal and zero for a circular one.
    """
    pooled = (shares[:, None, None] * covariances).sum(0)
    power = jnp.diagonal(pooled).real.mean()
    unit = (1 / nonzero(power)).astype(psd.dtype)  # fourth powers would leave float32's range
    probes, weights = solver.linearize(
        jnp.where(power > 0, psd * unit, 1), scale_noise(pattern, unit)
    )
    weights = fold(jnp.asarray(weights).T, pattern).T

    def between(covariance: Array, right: Array) -> Complex[Array, "probes probes"]:
        return einsum("ak,ab,bm->km", probes.conj(), covariance * unit, right)

    def add(total: Array, band: tuple[Array, Array]) -> tuple[Array, None]:
        share, covariance = band
        pairings = [between(covariance, probes), between(covariance * mirror[None], probes.conj())]
        return total + share * squared(jnp.stack(pairings)), None

    size = probes.shape[1]
    total, _ = jax.lax.scan(add, jnp.zeros((2, size, size), psd.dtype), (shares, covariances))
    circular, mirrored = (einsum("lk,pkm->plm", weights, total) * weights[None]).sum(-1)
    error = root(jnp.maximum(circular + mirrored, 0) / count).astype(psd.dtype)

    # A gamma variate's skewness is twice the rate at which its deviation grows with its mean.
    whole = pattern._replace(spill=None) if is_split(pattern) else pattern
    own = weights * einsum("ak,al->lk", probes.conj(), whole.steering(probes.dtype))
    growth = (einsum("lk,km->lm", own.conj(), between(pooled, probes)) * own).sum(-1).real
    return error * power, 2 * error * growth / (pattern.period * nonzero(circular))
