"""The error that sampling times give.

Let R = A diag(p) Aᴴ, with A at the true times, and W = M A for a weighting M. Both solvers fit
M R̂ Mᴴ by least squares, with the normal matrix F = |WᴴW|², entry by entry. Least squares has
M = I, and one snapshot's covariance is F⁻¹ |AᴴRA|² F⁻¹, averaged over the slices of a segment. The
likelihood has M R Mᴴ = I, and the covariance is F⁻¹. A real signal adds each segment's covariance
with its mirror image.

A board whose covariance is R′ moves either estimate by F⁻¹ diag(Wᴴ M (R′ − R) Mᴴ W). That is exact
for least squares, and of first order in R′ − R for the likelihood. A descent draws new boards at
each step, in opposite pairs.

On the grid, a coset of weight w has noise of its own, 1/w − 1 times a typical level σ². Then R⁻¹
becomes (diag(w) R + σ² diag(1 − w))⁻¹ diag(w), which is exact at 0 and 1, and smooth between.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from mcjax._design.objectives.family import SLICES, Family
from mcjax._estimate.solvers.base import quadratic_forms
from mcjax._estimate.solvers.gaussian import Whitened, fisher_of
from mcjax._sampler import Geometry
from mcjax._sampler.pattern import Pattern
from mcjax._support import linalg
from mcjax._support.batching import BYTES_PER_SAMPLE, map_batch
from mcjax._support.numerics import einsum, squared
from mcjax._theory.accuracy import Segments
from mcjax._theory.cramer_rao import covariance_of, edge_steerings, segment_variances

Times = Float[Array, "channels"]
# From a small change in the channels' covariance to the change in the estimate
Response = Callable[[Complex[Array, "views channels channels"]], Segments]


class BoardSkews(NamedTuple):
    """The timing errors of some boards that are built to a design."""

    skews: Float[Array, "boards channels"]
    length: Float[Array, ""] | None  # of a record, if the estimator is not told of the skews


def geometry_of(times: Times, period: int) -> Geometry:
    """Integer times are offsets on the grid. Floating ones become skews from offsets of zero."""
    if not jnp.issubdtype(times.dtype, jnp.floating):
        return Geometry(period, times)
    spill = None if period % 2 else jnp.asarray(0.5)
    return Geometry(period, jnp.zeros(len(times), jnp.int32), times, jnp.zeros_like(times), spill)


def predicted_errors(
    family: Family, times: Times, boards: BoardSkews | None
) -> Float[Array, "scenes period"]:
    """Length times each segment's mean squared error at `family.levels`, over any boards."""
    geometry_at = partial(geometry_of, period=family.period)
    solve = _variance_for(family)
    each = partial(map_batch, memory=BYTES_PER_SAMPLE * SLICES * family.period**2)

    def of_scene(levels: Float[Array, "period slices"]) -> Segments:
        """Calibrated boards each have their own variance. Uncalibrated ones add a bias."""
        if boards is None:
            return solve(levels, geometry_at(times))[0]
        actual = times[None] + boards.skews
        count = actual.shape[:1]
        if boards.length is None:
            return each(lambda times: solve(levels, geometry_at(times))[0], count, actual).mean(0)
        nominal = times + 0.0  # as floats, like the boards' times
        variance, response = solve(levels, geometry_at(nominal))

        def covariances(times: Times) -> Array:
            return _models(levels, edge_steerings(geometry_at(times)))

        expected = covariances(nominal)
        bias = each(lambda times: response(covariances(times) - expected), count, actual)
        return variance + boards.length * (bias**2).mean(0)

    return each(of_scene, family.peaks.shape, _slices(family))


def geometry_errors(family: Family, geometry: Geometry) -> Float[Array, "scenes period"]:
    """The same for any one sampler, whose channels may have noise."""
    solve = _variance_for(family)

    def of_scene(levels: Float[Array, "period slices"], peak: Float[Array, ""]) -> Segments:
        return solve(levels, geometry.scale_noise(1 / peak))[0]

    memory = BYTES_PER_SAMPLE * SLICES * family.period**2
    return map_batch(of_scene, family.peaks.shape, _slices(family), family.peaks, memory=memory)


def _variance_for(family: Family) -> Callable[[Array, Geometry], tuple[Segments, Response]]:
    return partial(_likelihood if family.solver == "ml" else _least_squares, real=family.real)


def _slices(family: Family) -> Float[Array, "scenes period slices"]:
    return family.levels[..., :1] if family.is_flat else family.levels


def _noise(geometry: Geometry, like: Array) -> Float[Array, "channels channels"]:
    """The channels' own noise, on the scale of `covariance_of`."""
    return jnp.diag(geometry.period * geometry.channel_noise(like.dtype))


def predicted_cost(
    family: Family, times: Times, boards: BoardSkews | None = None, smooth: bool = False
) -> Array:
    """The cost in units of `family.unit**2`. It is infinite if the times miss a lag."""
    return family.cost(predicted_errors(family, times, boards), smooth)


def _models(levels: Array, seen: Array) -> Complex[Array, "views channels channels"]:
    """The covariance through each of the `edge_steerings`, with every segment taken as flat."""
    return jax.vmap(covariance_of, (None, 0))(levels.mean(-1), seen)


def _likelihood(levels: Array, geometry: Geometry, real: bool) -> tuple[Segments, Response]:
    """The Cramér-Rao bound, and the estimate's response to a change in the covariance."""
    seen = edge_steerings(geometry)
    models = _models(levels, seen) + _noise(geometry, seen)[None]
    matrices, vectors = jax.vmap(Whitened.of)(models, seen)
    covariance = linalg.inverse_positive(jax.vmap(fisher_of)(vectors).mean(0))

    def response(changes: Array) -> Segments:
        probes = einsum("vba,vbk->vak", matrices.conj(), vectors)
        score = jax.vmap(quadratic_forms)(changes, probes).real.mean(0)
        return einsum("kl,l->k", covariance, score)

    return segment_variances(covariance, real), response


def _least_squares(levels: Array, geometry: Geometry, real: bool) -> tuple[Segments, Response]:
    """The variance of least squares, and its response to a change in the covariance."""
    probes = geometry.steering()
    normal = fisher_of(probes)
    weights = geometry.fold(linalg.inverse_positive(normal + geometry.edge_penalty(normal))).T

    # Where the first segment is split, its lower slices are at the top of the band.
    count = levels.shape[-1]
    slices = np.arange(count)
    side = np.zeros(count, int)
    if geometry.is_split:
        slices = np.insert(slices, count // 2, count // 2)
        side = np.repeat([1, 0], len(slices) // 2)
    shares = jnp.asarray(1 / np.bincount(slices)[slices] / count, normal.dtype)

    def add(total: Array, part: tuple[Array, ...]) -> tuple[Array, None]:
        share, psd, vectors = part
        model = covariance_of(psd, vectors) + _noise(geometry, vectors)
        powers = einsum("ak,ab,bl->kl", probes.conj(), model, probes)
        return total + share * squared(powers), None

    parts = shares, levels.T[slices], edge_steerings(geometry)[side]
    total, _ = jax.lax.scan(add, jnp.zeros_like(normal), parts)

    def response(changes: Array) -> Segments:
        return einsum("lk,k->l", weights, quadratic_forms(changes.mean(0), probes).real)

    return segment_variances(einsum("lj,jk,mk->lm", weights, total, weights), real), response


def relaxed_bound(family: Family, weights: Segments, smooth: bool = False) -> Float[Array, ""]:
    """`predicted_cost` for "ml", as a smooth function of coset weights."""
    period = len(weights)
    vectors = Pattern(period, range(period)).steering(jnp.result_type(family.levels, 1j))
    weights = weights.astype(family.levels.dtype)

    def bound(psd: Segments) -> Segments:
        noise = period * jnp.exp(jnp.log(psd + 1e-6 * psd.mean()).mean())
        model = weights[:, None] * covariance_of(psd, vectors) + jnp.diag(noise * (1 - weights))
        seen = linalg.solve(model, weights[:, None] * vectors)
        fisher = squared(einsum("ak,al->kl", vectors.conj(), seen))
        return segment_variances(linalg.inverse_positive((fisher + fisher.T) / 2), family.real)

    found = map_batch(bound, family.peaks.shape, family.levels.mean(-1), memory=400 * period**2)
    return family.cost(found, smooth)
