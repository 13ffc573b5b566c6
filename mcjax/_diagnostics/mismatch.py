"""A test of whether the channels' gains, skews and dc are as the pattern or board says.

Bursts and tones misfit the model on any sampler, so the misfit alone cannot tell. This is a score
test: it asks how much of the misfit one step of calibration would remove.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._diagnostics.faults import DEAD, wiring_fault
from mcjax._diagnostics.misfit import GROSS
from mcjax._diagnostics.sensitivity import PRIOR, ChannelErrors, eliminate, sensitivity, with_errors
from mcjax._sampler import Geometry
from mcjax._solvers.base import Covariance, dense_memory
from mcjax._solvers.bins import BinCovariances
from mcjax._support.checks import is_traced, listed
from mcjax._support.numerics import chi_squared_limit, einsum, map_batch, or_one

_DEVIATIONS = 4.5  # the significance level, in normal standard deviations
_MIN_RATIO = 3.0  # twice the ratio that real captures reach on a perfect sampler
_Progress = tuple[Array, ChannelErrors, Array, Array]  # steps, errors, first χ², lowest χ²


class ChannelTest(NamedTuple):
    """The result of the score test, for each record."""

    ratio: Float[Array, "*batch"]  # the F statistic, which becomes `Spectrum.mismatch`
    matched: Bool[Array, "*batch"]
    misfit: Float[Array, "*batch"]  # Pearson's χ² a degree of freedom, after calibration
    dead: Bool[Array, "*batch channels"]


def channel_verdict(
    bins: BinCovariances, found: ChannelTest, failure: str | None
) -> tuple[Bool[Array, "*batch"], str | None]:
    """Whether each record's channels are matched, and the warning to give, if any.

    `failure` is the warning that the model does not fit. It stands unless the channels explain it.
    """
    if is_traced(found) or not found.misfit.size:
        return found.matched, failure
    ratio, matched, misfit, dead = jax.device_get(found)
    worst = np.unravel_index(np.nan_to_num(misfit).argmax(), misfit.shape)
    if (silent := np.flatnonzero(dead[~matched].any(0))).size:
        return found.matched, (
            f"channel {listed(silent)} looks dead, and spoils every bin: take it out of the pattern"
        )
    if misfit[worst] > GROSS and (fault := wiring_fault(bins, bins.covariances[worst])):
        return found.matched & (found.misfit <= GROSS), fault
    if matched.all() or (failure and misfit[worst] > GROSS):
        return found.matched, failure
    otherwise = (
        f". If they do match, the model does not fit: a symbol rate that is a multiple of "
        f"fs/{bins.geometry.period} looks the same"
    )
    return found.matched, (
        "the channels are mismatched, so weak bins and their intervals are wrong: errors of "
        f"gain, skew or dc explain {ratio[~matched].max():,.0f} times more misfit than chance "
        "would (see Spectrum.mismatch). Pass calibrate(y, pattern).hardware in place of the "
        f"pattern, or --calibrate to the command{otherwise if failure else ''}"
    )


@jax.jit
def score_channels(bins: BinCovariances) -> ChannelTest:
    """Run the score test on each record."""
    bins = jax.lax.stop_gradient(bins)
    assert bins.means is not None
    batch, memory = bins.covariances.shape[:-3], len(bins.centres) * memory_of_bin(bins.geometry)
    return map_batch(partial(_score_test, bins), batch, bins.covariances, bins.means, memory=memory)


def relative_levels(covariances: Covariance) -> Float[Array, "channels"]:
    """Each channel's rms over all the bins, over the median channel's."""
    powers = jnp.maximum(einsum("kaa->a", covariances).real, 0)
    return jnp.sqrt(powers / or_one(jnp.median(powers)))


def _score_test(
    bins: BinCovariances, covariances: Covariance, means: Complex[Array, "span channels"]
) -> ChannelTest:
    """Test one record, from its bins' covariances and means."""
    (span, channels), period, dtype = means.shape, bins.geometry.period, bins.count.dtype
    # A real signal's bins come in conjugate pairs, and its gains have no angle.
    unknowns = ((3 - bins.real) * (channels - 1)).astype(dtype) + 1
    freedom = jnp.maximum(span * (channels**2 - period) - unknowns * bins.redundancy, 1)
    least, eps = 1 / bins.count, float(jnp.finfo(dtype).eps)
    prior_precision = jnp.asarray(np.repeat(PRIOR**-2.0, channels), dtype) * bins.redundancy * least

    # Calibration removes the dc. So the bins near zero are scored twice: without it, and with it.
    near = np.unique(np.array([-1, 0, 1]) % span)
    dc = means[near, :, None] * means[near, None].conj()
    centred, index = covariances.at[near].add(-dc), np.append(np.arange(span), near)
    tested = jnp.concatenate([centred, covariances[near]]), jnp.asarray(index)

    # Large gain errors are beyond a linear step, so they start from the channels' rms levels.
    without_dc, with_dc = (jnp.median(einsum("kaa->a", c).real) for c in (centred, covariances))
    levels, varying = relative_levels(centred), without_dc > eps**0.5 * with_dc
    logs = jnp.log(jnp.clip(levels, DEAD, 1 / DEAD))
    dead, uneven = varying & (levels < DEAD), varying & (abs(logs).max() > 0.4)

    def ratio(before: Array, after: Array, margin: ArrayLike = 1) -> Array:
        chance = unknowns * bins.redundancy * jnp.maximum(margin * after / freedom, least)
        return jnp.maximum(before - after, 0) / chance

    def step(state: _Progress) -> _Progress:
        count, errors, before, after = state
        scores, memory = partial(_scores, bins, errors), memory_of_bin(bins.geometry)
        misfits, *parts = map_batch(scores, index.shape, *tested, memory=memory)
        gradient, fisher, size = (part[:span].sum(0) for part in parts)
        move = -jnp.linalg.solve(fisher + jnp.diag(prior_precision + eps**0.75 * size), gradient)
        left = jnp.maximum(misfits[:span].sum() + (move * gradient).sum(), 0)
        before = jnp.where(count, before, misfits.sum() - misfits[near].sum())
        stepped = errors + move.reshape(errors.shape)
        errors = jnp.where((count == 0) & uneven, errors.at[0].set(logs), stepped)
        return count + 1, errors, before, jnp.fmin(after, left)

    def should_continue(state: _Progress) -> Array:
        """One step understates a large mismatch, so take up to four if there is a sign of one."""
        return (state[0] == 0) | ((state[0] < 4) & (uneven | (ratio(*state[2:]) > 1.5)))

    nan = jnp.asarray(jnp.nan, dtype)
    start = jnp.int32(0), jnp.zeros((3, channels), dtype), nan, nan
    *_, before, after = jax.lax.while_loop(should_continue, step, start)

    # The denominator is random too, and may have few degrees of freedom, so it gets a margin.
    limit = jnp.maximum(chi_squared_limit(unknowns, _DEVIATIONS) / unknowns, _MIN_RATIO)
    failed = ratio(before, after, 1 + 2 * jnp.sqrt(2 * bins.redundancy / freedom)) > limit
    enough = bins.count >= 2 * channels
    found = jnp.where(enough, ratio(before, after), nan)
    misfit = jnp.where(enough, after / freedom / least, 0)
    return ChannelTest(found, ~(enough & (failed | dead.any())), misfit, dead)


def memory_of_bin(geometry: Geometry) -> int:
    """The bytes that testing or calibrating one bin takes."""
    return dense_memory(geometry.period) + 1024 * geometry.channels**2


def _scores(
    bins: BinCovariances, errors: ChannelErrors, covariance: Covariance, index: Array
) -> tuple[Array, ...]:
    """One bin's contribution to the test.

    Returns Pearson's χ² at the best densities, the gradient in the errors, the errors' Fisher
    matrix with the densities eliminated, and that matrix's diagonal before the elimination.
    """
    frequencies = bins.frequencies(index)
    likelihood = with_errors(bins.likelihood(covariance, index)[0], errors, frequencies)
    shares = likelihood.warm_up(bins.geometry.period)
    model, found = likelihood.expand(shares), sensitivity(likelihood, shares, frequencies)
    # The warm-up stops short of the best densities, and one linear step makes up the rest.
    units = model.scale**-0.5
    slope = units * model.gradient
    curvature = units[:, None] * model.curvature(False) * units[None]
    coupled = found._replace(coupling=found.coupling * units[:, None])
    reduced, step = eliminate(coupled, slope, curvature, float(jnp.finfo(units.dtype).eps) ** 0.5)
    misfit = likelihood.pearson(shares) + (slope * step).sum()
    return misfit, reduced.gradient, reduced.fisher, jnp.diagonal(found.fisher)
