"""Are the channels as the pattern or board says?

Bursts and tones misfit the model on any sampler, so the misfit alone cannot tell. This is a score
test: it asks how much of the misfit one step of calibration would remove.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mcjax._checks import is_traced, listed, warn
from mcjax._numerics import chi_squared_limit, einsum, map_batch, nonzero, scaled, squared
from mcjax._timing import own_noise, scale_noise
from mcjax.estimate._bins import Bins
from mcjax.estimate._sensitivity import (
    PRIOR,
    Errors,
    Sensitivity,
    eliminate,
    sensitivity,
    with_errors,
)
from mcjax.estimate._spectrum import Spectrum
from mcjax.estimate.solvers._gaussian import Problem
from mcjax.estimate.solvers.base import Covariance, dense_memory

DEAD = 0.1  # of the median channel's rms
_DEVIATIONS = 4.5  # that chance must be exceeded by
_LEAST = 3.0  # twice the ratio that real captures reach on a perfect sampler
_Progress = tuple[Array, Errors, Array, Array]  # steps, errors, and χ² at the start and at best


class Evidence(NamedTuple):
    ratio: Float[Array, "*batch"]  # what calibration explains, over what chance would let it
    matched: Bool[Array, "*batch"]
    levels: Float[Array, "*batch channels"]  # each channel's rms over the median one's


def judged(spectrum: Spectrum, found: Evidence) -> Spectrum:
    """Put the evidence in the result and, where it can be read, warn."""
    if not is_traced(found) and (failed := ~np.asarray(found.matched)).any():
        dead = np.flatnonzero((np.asarray(found.levels)[failed] < DEAD).any(0))
        cure = f"channel {listed(dead)} looks dead, so leave it out of the pattern"
        if not dead.size:
            cure = "pass calibrate(y, pattern).hardware in place of the pattern (--calibrate)"
        warn(
            "the channels are mismatched, so weak bins and their intervals are wrong: errors of gain, "
            f"skew or dc explain {np.asarray(found.ratio)[failed].max():,.0f} times more of the "
            f"misfit than chance would (see Spectrum.mismatch); {cure}"
        )
    return spectrum._replace(mismatch=found.ratio, matched=found.matched)


@jax.jit
def evidence(bins: Bins) -> Evidence:
    bins = jax.lax.stop_gradient(bins)
    assert bins.means is not None
    batch, memory = bins.covariances.shape[:-3], len(bins.centres) * _memory(bins)
    return map_batch(partial(_test, bins), batch, bins.covariances, bins.means, memory=memory)


def relative_levels(
    covariances: Complex[Array, "bins channels channels"],
) -> Float[Array, "channels"]:
    powers = jnp.maximum(jnp.diagonal(covariances, axis1=1, axis2=2).real.sum(0), 0)
    return jnp.sqrt(powers / nonzero(jnp.median(powers)))


def problem_of(bins: Bins, covariance: Covariance, index: Array) -> Problem:
    """One bin's, at unit power."""
    unit = 1 / nonzero(jnp.diagonal(covariance).real.mean())
    geometry = scale_noise(bins.at(index), unit)
    noise = jnp.diag(own_noise(geometry, covariance.dtype))
    return Problem.of(scaled(covariance, unit) - noise, geometry)


def _test(bins: Bins, covariances: Covariance, means: Complex[Array, "span channels"]) -> Evidence:
    (span, channels), period, dtype = means.shape, bins.geometry.period, bins.count.dtype
    # A real signal's bins come in conjugate pairs, and its gains have no angle.
    unknowns = ((3 - bins.real) * (channels - 1) + 1).astype(dtype)
    spare = jnp.maximum(span * (channels**2 - period) - unknowns * bins.redundancy, 1)
    least, index = 1 / bins.count, jnp.arange(span)
    # The dc is last, and has no prior.
    stiffness = (
        jnp.asarray(np.append(np.repeat(PRIOR**-2.0, channels), 1), dtype) * bins.redundancy * least
    )

    def ratio(before: Array, after: Array) -> Array:
        return (before - after) / (unknowns * bins.redundancy * jnp.maximum(after / spare, least))

    def step(state: _Progress) -> _Progress:
        count, errors, before, after = state
        near_dc = (count > 0) & (abs((index + 1) % span - 1) <= 1)
        centred = covariances - near_dc[:, None, None] * means[:, :, None] * means.conj()[:, None]
        parts = map_batch(
            partial(_scores, bins, errors), (span,), centred, means, index, memory=_memory(bins)
        )
        misfit, gradient, fisher, size = (part.sum(0) for part in parts)
        ridge = jnp.diag(stiffness + float(jnp.finfo(dtype).eps) ** 0.75 * size)
        move = -jnp.linalg.solve(fisher + ridge, gradient)
        left = jnp.maximum(misfit + (move * gradient).sum(), 0)
        errors += move[:-1].reshape(errors.shape)
        return count + 1, errors, jnp.where(count, before, misfit), jnp.fmin(after, left)

    def unsettled(state: _Progress) -> Array:
        """One step understates a large mismatch, so a hint of one earns a few more."""
        return (state[0] == 0) | ((state[0] < 4) & (ratio(*state[2:]) > 1.5))

    nothing = jnp.asarray(jnp.nan, dtype)
    start = jnp.int32(0), jnp.zeros((3, channels), dtype), nothing, nothing
    *_, before, after = jax.lax.while_loop(unsettled, step, start)

    # Leave room for chance in both parts of the ratio, as few entries may be spare.
    chance = chi_squared_limit(unknowns, _DEVIATIONS) / unknowns
    cautious = ratio(before, after) * jnp.maximum(after / spare, least)
    cautious /= jnp.maximum(after / spare * (1 + 2 * jnp.sqrt(2 * bins.redundancy / spare)), least)
    enough = bins.count >= 2 * channels
    failed = enough & (cautious > jnp.maximum(chance, _LEAST))
    return Evidence(
        jnp.where(enough, ratio(before, after), nothing), ~failed, relative_levels(covariances)
    )


def _memory(bins: Bins) -> int:
    return dense_memory(bins.geometry) + 1024 * bins.geometry.channels**2


def _scores(
    bins: Bins, errors: Errors, covariance: Covariance, mean: Array, index: Array
) -> tuple[Array, ...]:
    """Pearson's χ² at the best densities, its gradient in the errors, and their Fisher matrix before
    and after the densities follow them. The last error is a dc of the shape that the mean has."""
    problem = with_errors(problem_of(bins, covariance, index), errors, bins.frequencies(index))
    shares = problem.warm_up(bins.geometry.period)
    model, _ = problem.expand(shares)
    found = sensitivity(problem, shares, bins.frequencies(index))

    white = problem.whiten(shares)
    residual = jnp.eye(len(mean), dtype=mean.dtype) - white.apply(problem.data)
    offset = einsum("ab,b->a", white.matrix, mean * (index == 0))
    offset = scaled(offset, nonzero(squared(offset).sum()) ** -0.5)
    found = Sensitivity(
        jnp.append(found.gradient, einsum("a,ab,b->", offset.conj(), residual, offset).real),
        jax.scipy.linalg.block_diag(found.fisher, squared(offset).sum()),
        jnp.column_stack(
            [found.coupling, squared(einsum("a,ak->k", offset.conj(), white.vectors)) * shares]
        ),
    )
    # The warm-up stops short of the best densities, and this step makes up the rest.
    own = jnp.diagonal(model.curvature) ** -0.5
    scaled_found = found._replace(coupling=found.coupling * (own / shares)[:, None])
    slope = own * model.gradient
    ridge = jnp.asarray(jnp.finfo(own.dtype).eps ** 0.5, own.dtype)
    reduced, step = eliminate(
        scaled_found, slope, own[:, None] * model.curvature * own[None], ridge
    )
    misfit = squared(residual).sum() + (slope * step).sum()
    return misfit, reduced.gradient, reduced.fisher, jnp.diagonal(found.fisher)
