"""Whether the channels are as the board says. See "Calibration" in docs/derivations.md."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._estimate.diagnostics.dc_tones import DcTones, fit_tones
from mcjax._estimate.diagnostics.faults import DEAD
from mcjax._estimate.diagnostics.sensitivity import (
    GAIN,
    NOISE,
    PHASE,
    PRIOR,
    SKEW,
    ChannelErrors,
    Observation,
    eliminate,
    median_power,
)
from mcjax._estimate.solvers.base import Covariance, dense_memory
from mcjax._estimate.solvers.bins import SCATTER_MARGIN, BinCovariances
from mcjax._sampler import Geometry
from mcjax._sampler.delay import Ideal
from mcjax._support.batching import map_batch
from mcjax._support.compiler import Effort
from mcjax._support.numerics import chi_squared_limit, einsum, or_one, squared

_DEVIATIONS = 4.5  # the significance level, in normal standard deviations
MIN_RATIO = 2.3  # real captures reach 1.4 on a perfect sampler
# Which rows of `ChannelErrors` each of three fits may use: all, all but noise, and gain and phase
_FITS = np.array([[1, 1, 1, 1], [1, 1, 1, 0], [1, 1, 0, 0]], bool)
_STEPS, _STEPS_WITHOUT_NOISE = 8, 5  # noise would absorb what the others are still to explain
_CANCELLED = 0.5  # phases cancel skews if they leave less than this share of the skews' turn
_LARGE_SKEW = 0.3  # rms, in samples: more than calibration can find


class ChannelTest(NamedTuple):
    ratio: Float[Array, "*batch"]  # the F statistic, which becomes `Spectrum.mismatch`
    matched: Bool[Array, "*batch"]
    misfit: Float[Array, "*batch"]  # Pearson's χ² a degree of freedom, after calibration
    dead: Bool[Array, "*batch channels"]
    tones: DcTones  # those that may pass for dc, in each record


class _Progress(NamedTuple):
    """The state after some steps of calibration. Each χ² is Pearson's, for one snapshot."""

    steps: Array
    errors: ChannelErrors
    before: Float[Array, ""]  # the χ² on the nominal board
    after: Float[Array, ""]  # the lowest so far
    # For the fit with skews and the one without: what removing the dc and one linear step take from
    # `before`, and what that step would take by chance, as the frames' scatter shows.
    first_falls: Float[Array, "2 2"]
    peak: Float[Array, ""]  # the frequency of the strongest alias


@Effort
def score_channels(bins: BinCovariances) -> ChannelTest:
    """Run the score test on each record."""
    bins = jax.lax.stop_gradient(bins)
    assert bins.means is not None
    batch = bins.covariances.shape[:-3]
    memory = len(bins.centres) * memory_of_bin(bins.geometry)
    each = bins.covariances, bins.means, bins.scatter
    return map_batch(partial(_score_test, bins), batch, *each, memory=memory)


def relative_levels(covariances: Covariance, expected: ArrayLike = 1) -> Float[Array, "channels"]:
    """Each channel's rms over all the bins and for its `expected` power, over the median's."""
    powers = jnp.maximum(einsum("kaa->a", covariances).real, 0) / expected
    return jnp.sqrt(powers / or_one(jnp.median(powers)))


def _expected_powers(
    bins: BinCovariances, covariances: Covariance
) -> Float[ArrayLike, "#channels"]:
    """The channels' powers, but for a common factor. Through a matrix they follow the spectrum."""
    if bins.geometry.has_times:
        return 1
    likelihood, _ = bins.likelihood(covariances.mean(0), jnp.int32(0))
    shares = likelihood.warm_up(bins.geometry.period)
    return einsum("ak,k->a", squared(likelihood.vectors), shares) + likelihood.noise


def _score_test(
    bins: BinCovariances,
    covariances: Covariance,
    means: Complex[Array, "span channels"],
    scatter: Complex[Array, "groups span channels channels"],
) -> ChannelTest:
    """Test one record: take a few steps of calibration, and see if χ² falls by more than chance."""
    span, channels = means.shape
    dtype = bins.count.dtype
    kinds = len(PRIOR) if bins.geometry.has_times else len(PRIOR) - 1  # a matrix has no skew
    # A real signal's bins come in conjugate pairs, and its gains have no angle.
    unknowns = ((kinds - bins.real) * (channels - 1)).astype(dtype) + 1
    freedom = jnp.maximum(
        span * (channels**2 - bins.geometry.period) - unknowns * bins.redundancy, 1
    )
    least = 1 / bins.count
    eps = float(jnp.finfo(dtype).eps)
    prior_precision = jnp.asarray(np.repeat(PRIOR**-2.0, channels), dtype) * bins.redundancy * least

    # Calibration removes the dc. So the bins near zero are scored twice: without it, and with it.
    near = np.unique(np.array([-1, 0, 1]) % span)
    dc = means[near, :, None] * means[near, None].conj()
    centred = covariances.at[near].add(-dc)
    index = np.append(np.arange(span), near)
    tones = _tones(bins, means[0], centred[0])
    with_dc = jnp.where(tones.found & ~tones.rest.any(), centred[near], covariances[near])
    tested = jnp.concatenate([centred, with_dc]), scatter.swapaxes(0, 1)[index], jnp.asarray(index)

    # Large gain errors are beyond a linear step, so they start from the channels' rms levels.
    without_dc, in_all = (jnp.median(einsum("kaa->a", c).real) for c in (centred, covariances))
    levels = relative_levels(centred, _expected_powers(bins, centred))
    varying = without_dc > eps**0.5 * in_all
    logs = jnp.log(jnp.clip(levels, DEAD, 1 / DEAD))
    dead = varying & (levels < DEAD)
    uneven = varying & (abs(logs).max() > 0.4)

    def ratio(state: _Progress, misfit_margin: ArrayLike = 1, scatter_margin: float = 1) -> Array:
        """The fall in χ² over what chance would give: the lesser of two such measures."""
        by_misfit = bins.redundancy * jnp.maximum(misfit_margin * state.after / freedom, least)
        fewer = unknowns - (channels - 1)  # without the noise, for which edges can pass
        usual = fewer * bins.redundancy * least
        fall, chance = _first_fall(state)
        first = fall / jnp.maximum(fewer * by_misfit, usual + scatter_margin * (chance - usual))
        in_all = (state.before - state.after) / (unknowns * by_misfit)
        return jnp.maximum(jnp.minimum(in_all, first), 0)

    def step(state: _Progress) -> _Progress:
        """Score the errors found so far, and move them by Fisher scoring."""
        scores = partial(_scores, bins, state.errors, median_power(centred))
        memory = memory_of_bin(bins.geometry)
        misfits, peaks, *parts = map_batch(scores, index.shape, *tested, memory=memory)
        gradients, fisher, size = (part[:span].sum(0) for part in parts)
        system = fisher + jnp.diag(prior_precision + eps**0.75 * size)
        free = jnp.repeat(_FITS, channels, 1)
        moves, falls = jax.vmap(partial(_linear_step, system, gradients))(free)
        now, before = misfits[:span].sum(), misfits.sum() - misfits[near].sum()
        first_falls = jnp.column_stack([before - now + falls[1:, 0], falls[1:, 1:].sum(1)])
        peak = peaks[peaks[:span, 0].argmax(), 1]
        left = jnp.maximum(now - falls[0, 0], 0)
        # A step's predicted fall is too hopeful far from the peak, so only a lone step's counts.
        first = _Progress(state.steps, state.errors, before, left, first_falls, peak)
        later = state._replace(after=jnp.where(state.steps == 1, now, jnp.fmin(state.after, now)))
        state = jax.tree.map(partial(jnp.where, state.steps == 0), first, later)
        move = jnp.where(state.steps < _STEPS_WITHOUT_NOISE, moves[1], moves[0])
        errors = state.errors + move.reshape(state.errors.shape)
        # With times, a noise that all channels share is the signal's floor.
        shared = errors[NOISE].min() if bins.geometry.has_times else 0
        errors = errors.at[NOISE].set(jnp.maximum(errors[NOISE] - shared, 0))
        errors = jnp.where((state.steps == 0) & uneven, state.errors.at[GAIN].set(logs), errors)
        return state._replace(steps=state.steps + 1, errors=errors)

    def should_continue(state: _Progress) -> Array:
        """One step understates a large mismatch, so take more if it shows a sign of one."""
        sign = (state.steps > 1) | uneven | (ratio(state) > 1.5)
        return (state.steps == 0) | ((state.steps < _STEPS) & sign)

    zero = jnp.zeros((), dtype)
    errors = jnp.zeros((len(PRIOR), channels), dtype)
    start = _Progress(jnp.int32(0), errors, zero, zero, jnp.zeros((2, 2), dtype), zero)
    last = jax.lax.while_loop(should_continue, step, start)

    # The denominator is random too, and may have few degrees of freedom, so it gets a margin.
    limit = jnp.maximum(chi_squared_limit(unknowns, _DEVIATIONS) / unknowns, MIN_RATIO)
    failed = ratio(last, 1 + 2 * jnp.sqrt(2 * bins.redundancy / freedom), SCATTER_MARGIN) > limit
    # Calibration is no cure if it leaves more misfit, beyond chance, than it removes.
    failed &= last.before - last.after > last.after - freedom * least
    enough = bins.count >= 2 * channels
    found = jnp.where(enough, ratio(last), jnp.nan)
    misfit = jnp.where(enough, last.after / freedom / least, 0)
    return ChannelTest(found, ~(enough & (failed | dead.any())), misfit, dead, tones)


def _first_fall(state: _Progress) -> Float[Array, "2"]:
    """The fall in χ² at the first step that counts as evidence, and what chance would give.

    If the skews look like the signal's own, what only they explain counts against a mismatch. The
    fall is then without - (with - without), from the fits without and with skews.
    """
    with_skews, without = state.first_falls
    discounted = without.at[0].add(without[0] - with_skews[0])
    return jnp.where(_spare_the_peak(state.errors, state.peak), discounted, with_skews)


def _linear_step(
    system: Float[Array, "errors errors"],
    gradients: Float[Array, "n errors"],
    free: Bool[Array, "errors"],
) -> tuple[Float[Array, "errors"], Float[Array, "n"]]:
    """The step in the `free` errors for the first gradient, and the fall in χ² for each."""
    system = jnp.where(free[:, None] & free[None], system, jnp.eye(len(free), dtype=system.dtype))
    moves = -jnp.linalg.solve(system, (gradients * free[None]).T).T
    return moves[0], -(moves * gradients).sum(-1)


def _spare_the_peak(errors: ChannelErrors, frequency: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the skews leave the peak's phase alone: phases cancel them, or they are very large
    and the peak is near zero. A keyed carrier's edges look like such skews."""
    skew = errors[SKEW].std()
    turn = 2 * jnp.pi * frequency * errors[SKEW]
    left = (errors[PHASE] + turn).std()
    return (left < _CANCELLED * turn.std()) | ((skew > _LARGE_SKEW) & (left < 0.1 * skew))


def _tones(bins: BinCovariances, mean: Complex[Array, "channels"], centred: Covariance) -> DcTones:
    """The tones in bin zero's mean."""
    geometry = bins.geometry
    unaligned = Ideal().response(geometry, -bins.centres[:1])[:, 0]
    # Overlapping frames share their means more than their powers, by as much as the bins do.
    covariance = centred * jnp.outer(unaligned, unaligned.conj())
    covariance *= bins.redundancy / (1 + bins.real) / bins.count
    waves = jnp.fft.ifftshift(geometry.responses(mean.dtype)[:, : geometry.period], axes=1)
    return fit_tones(mean * unaligned, covariance, waves, bins.real, jnp.ones_like(mean))


def memory_of_bin(geometry: Geometry) -> int:
    """The bytes that testing or calibrating one bin takes."""
    return dense_memory(geometry.period) + 1024 * geometry.channels**2


def _scores(
    bins: BinCovariances,
    errors: ChannelErrors,
    noise_level: Array,
    covariance: Covariance,
    scatter: Complex[Array, "groups channels channels"],
    index: Array,
) -> tuple[Array, ...]:
    """One bin's contribution to the test, with the densities eliminated.

    Returns Pearson's χ²; the strongest alias's power and frequency; the gradient in the errors,
    followed by each group's part of its sampling error; the errors' Fisher matrix; and that
    matrix's diagonal before the elimination.
    """
    own, power = Observation.of(bins, covariance, scatter, index)
    own = own._replace(noise_unit=noise_level * own.noise_unit).with_errors(errors)
    shares = own.likelihood.warm_up(bins.geometry.period)
    at = own.likelihood.at(shares)
    found = own.sensitivity(shares)
    # The warm-up stops short of the best densities, and one linear step makes up the rest.
    model = at.model()
    damping = float(jnp.finfo(shares.dtype).eps) ** 0.5
    reduced, step = eliminate(found, model.gradient, model.curvature(False), damping)
    misfit = at.pearson() + (model.gradient * step).sum()
    peak = jnp.stack([power * shares.max(), own.frequencies[shares.argmax()]])
    gradients = jnp.vstack([reduced.gradient, own.gradient_scatter(shares, reduced.coupling)])
    return misfit, peak, gradients, reduced.fisher, jnp.diagonal(found.fisher)
