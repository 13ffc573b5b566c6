"""Whether the channels are as the board says.

Bursts and tones misfit the model on any sampler, so the misfit alone cannot tell whether the
channels are matched. The test of the channels takes a step in gain and phase from the nominal
board. If that shows a sign of mismatch it takes six more, with skews. `mismatch` is an F statistic:
the fall in χ² for each error fitted, over the χ² that is left for each degree of freedom or over
what the groups' scatter would give, whichever is more.

The window's leakage from a strong bin would pass for misfit that no board cures. So every bin gets
white noise of 0.04/M³ of the range of the M bins' powers.

`mismatch` is held to 2.3 if no believable board explains the record, whatever its skew. If noise
alone explains it, `mismatch` is at least the noise's own F statistic. A wiring fault is named if
undoing it removes most of the least-squares residual, with negative densities set to zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._estimate.diagnostics.dc_tones import DcTones, dc_tones
from mcjax._estimate.diagnostics.faults import DEAD
from mcjax._estimate.diagnostics.mimicry import is_believable, may_be_drift, may_be_missed
from mcjax._estimate.diagnostics.sensitivity import (
    GAIN,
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
from mcjax._support import linalg
from mcjax._support.batching import map_batch
from mcjax._support.compiler import jit
from mcjax._support.numerics import chi_squared_limit, einsum, or_one, squared

_DEVIATIONS = 4.5  # the significance level, in normal standard deviations
MIN_RATIO = 2.3  # real captures reach 1.4 on a perfect sampler
_STEPS = 8
_LEAKAGE = 0.04  # over the cube of the span: 50 dB below the strongest of 16 bins
_BURSTY = 2  # a misfit that calibration may leave in any real signal
_MOST_SKEW = 0.3  # rms, in samples: more than calibration can be relied on to find
_UNEVEN = 0.4  # in nepers: a channel whose level is further out is beyond a linear step

# Which rows of `ChannelErrors` each linear fit may use
_FITS = np.array([[1, 1, 0, 0], [1, 1, 1, 0], [1, 1, 0, 1], [1, 1, 1, 1], [0, 0, 0, 1]], bool)
_GAINS, _GAINS_AND_SKEWS, _NOISE_ALONE = 0, 1, 4
_WITH_NOISE = slice(2, 4)  # the first two again


class ChannelTest(NamedTuple):
    ratio: Float[Array, "*batch"]  # the F statistic, which becomes `Spectrum.mismatch`
    matched: Bool[Array, "*batch"]
    misfit: Float[Array, "*batch"]  # Pearson's χ² a degree of freedom, after calibration
    nominal_misfit: Float[Array, "*batch"]  # and before it
    quiet: Bool[Array, "*batch channels"]  # dead, unless the record is matched
    tones: DcTones  # those that may pass for dc, in each record


class _Nominal(NamedTuple):
    """What the nominal board leaves. Each value is Pearson's χ², for one snapshot."""

    whole: Float[Array, ""]
    before: Float[Array, ""]  # the part that the channels' noise cannot explain
    # What removing the dc and one linear step take from `before`, without skews and with them, and
    # what those steps would take by chance, as the frames' scatter shows.
    falls: Float[Array, "2"]
    by_scatter: Float[Array, "2"]
    noise_by_scatter: Float[Array, ""]  # the same for the noise's own fall, `whole - before`


class _Progress(NamedTuple):
    """The state after some steps of calibration."""

    steps: Array
    errors: ChannelErrors
    nominal: _Nominal
    after: Float[Array, ""]  # the lowest χ² so far, to compare with `nominal.before`
    # The same among the boards that `is_believable` accepts, and among those with findable skews
    believed: Float[Array, "2"]


@jit
def score_channels(bins: BinCovariances) -> ChannelTest:
    """Run the score test on each record."""
    bins = jax.lax.stop_gradient(bins)
    assert bins.means is not None
    batch = bins.covariances.shape[:-3]
    memory = len(bins.centres) * memory_of_bin(bins.geometry)
    each = bins.covariances, bins.means, bins.scatter
    return map_batch(partial(_score_test, bins), batch, *each, memory=memory)


def relative_levels(bins: BinCovariances, covariances: Covariance) -> Float[Array, "channels"]:
    """Each channel's rms over all the bins and for its expected power, over the median's."""
    powers = jnp.maximum(einsum("kaa->a", covariances).real, 0)
    powers /= _expected_powers(bins, covariances)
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
    """Test one record: take a few steps of calibration, and see if χ² falls by more than chance.

    Pulses in step with the period or with the frames add more power to some channels than to
    others, just as unequal noise does. So what such noise would explain is never evidence.
    """
    bins = bins.of_record(covariances)
    span, channels = means.shape
    dtype = bins.count.dtype
    # A real signal's gains have no angle, a matrix has no skew, and the dc counts as one error.
    kinds = 2 - bins.real.astype(dtype) + jnp.array([0, bins.geometry.has_times], dtype)
    unknowns = kinds * (channels - 1) + 1
    fitted = unknowns[1] + channels - 1  # with the noise
    freedom = jnp.maximum(span * (channels**2 - bins.geometry.period) - fitted * bins.redundancy, 1)
    least = 1 / bins.count
    chance = freedom * least  # the χ² that sampling error alone leaves
    eps = float(jnp.finfo(dtype).eps)
    prior_precision = jnp.asarray(np.repeat(PRIOR**-2.0, channels), dtype) * bins.redundancy * least

    # Calibration removes the dc. So bin zero is scored twice: without it, and with it.
    centred, with_dc, tones = _without_dc(bins, covariances, means)
    index = jnp.asarray(np.append(np.arange(span), 0))
    tested = jnp.concatenate([centred, with_dc[None]]), scatter.swapaxes(0, 1)[index], index

    leakage = _leakage(centred)

    # Large gain errors are beyond a linear step, so they start from the channels' rms levels.
    levels = _levels(bins, covariances, centred)
    logs = jnp.log(jnp.clip(levels, DEAD, 1 / DEAD))
    uneven = abs(logs).max() > _UNEVEN

    def ratio(state: _Progress, misfit_margin: ArrayLike = 1, scatter_margin: float = 1) -> Array:
        """The fall in χ² over what chance would give: the lesser of two such measures."""
        whole, _, falls, by_scatter, _ = state.nominal
        by_misfit = bins.redundancy * jnp.maximum(misfit_margin * state.after / freedom, least)
        usual = unknowns * bins.redundancy * least
        by_scatter = usual + scatter_margin * (by_scatter - usual)
        first = (falls / jnp.maximum(unknowns * by_misfit, by_scatter)).max()
        in_all = (whole - state.after) / (fitted * by_misfit)
        return jnp.maximum(jnp.minimum(in_all, first), 0)

    def step(state: _Progress) -> _Progress:
        """Score the errors found so far, and move them by Fisher scoring."""
        scores = partial(_scores, bins, state.errors, median_power(centred), leakage)
        memory = memory_of_bin(bins.geometry)
        misfits, *parts = map_batch(scores, index.shape, *tested, memory=memory)
        gradients, fisher, size = (part[:span].sum(0) for part in parts)
        system = fisher + jnp.diag(prior_precision + eps**0.75 * size)
        free = jnp.repeat(_FITS, channels, 1)
        moves, falls = jax.vmap(partial(_linear_step, system, gradients))(free)
        by_noise = falls[_NOISE_ALONE, 0]
        now = jnp.maximum(misfits[:span].sum() - by_noise, 0)

        # The first step scores the nominal board.
        by_dc = misfits[-1] - misfits[0]
        beyond = falls[_WITH_NOISE] - falls[None, _NOISE_ALONE]
        whole = misfits[1:].sum()
        by_scatter = beyond[:, 1:].sum(1), falls[_NOISE_ALONE, 1:].sum()
        nominal = _Nominal(whole, whole - by_noise, by_dc + beyond[:, 0], *by_scatter)
        # Skews wait a step, since a signal's edges can make them large and so hide a gain's cure.
        errors = jnp.where(uneven, state.errors.at[GAIN].set(logs), moves[_GAINS])
        # A step's predicted fall is too hopeful far from the peak, so only a lone step's counts.
        hoped = jnp.maximum(now - beyond[1, 0], 0)
        first = _Progress(state.steps + 1, errors, nominal, hoped, jnp.full(2, nominal.before))

        # Each later one scores the errors that the step before it found.
        improvement = state.nominal.before / jnp.maximum(now, chance)
        beyond_noise = state.nominal.before / or_one(state.nominal.whole)
        accepted = is_believable(state.errors, improvement, beyond_noise)
        accepted &= jnp.array([True, state.errors[SKEW].std() < _MOST_SKEW])
        believed = jnp.where(accepted, jnp.minimum(state.believed, now), state.believed)
        after = jnp.fmin(jnp.where(state.steps == 1, state.nominal.before, state.after), now)
        errors = state.errors + moves[_GAINS_AND_SKEWS]
        later = _Progress(state.steps + 1, errors, state.nominal, after, believed)
        return jax.tree.map(partial(jnp.where, state.steps == 0), first, later)

    def should_continue(state: _Progress) -> Array:
        """One step understates a large mismatch, so take more if it shows a sign of one."""
        sign = (state.steps > 1) | uneven | (ratio(state) > 1.5)
        return (state.steps == 0) | ((state.steps < _STEPS) & sign)

    zero, zeros = jnp.zeros((), dtype), jnp.zeros(2, dtype)
    errors = jnp.zeros((len(PRIOR), channels), dtype)
    unscored = _Nominal(zero, zero, zeros, zeros, zero)
    start = _Progress(jnp.int32(0), errors, unscored, zero, zeros)
    last = jax.lax.while_loop(should_continue, step, start)

    # The denominator is random too, and may have few degrees of freedom, so it gets a margin.
    margin = 1 + 2 * jnp.sqrt(2 * bins.redundancy / freedom)
    limit = jnp.maximum(chi_squared_limit(fitted, _DEVIATIONS) / fitted, MIN_RATIO)
    significant = ratio(last, margin, SCATTER_MARGIN) > limit
    # Calibration is no cure if it leaves more misfit than it removes, apart from the signal's own.
    whole, before, _, _, noise_by_scatter = last.nominal
    left = last.believed - jnp.minimum(last.after, _BURSTY * chance)
    explained, curable = before - last.believed > left

    # Calibration trusts a fit only if the ratio is high, so it is high only if some board explains
    # the record. That may be by its noise alone, although the verdict cannot blame the board then.
    found = jnp.where(explained, ratio(last), jnp.minimum(ratio(last), MIN_RATIO))
    usual = jnp.maximum(fitted * bins.redundancy * least, SCATTER_MARGIN * noise_by_scatter)
    by_noise = (whole - before) / usual
    found = jnp.where(before < _BURSTY * chance, jnp.maximum(found, by_noise), found)

    enough = bins.count >= 2 * channels
    quiet = enough & (levels < DEAD)
    is_white = before - chance < (whole - chance) / 3  # noise explains most of the misfit
    dead = quiet.any() & ~may_be_missed(bins, centred, scatter, quiet, is_white)
    found = jnp.where(enough, found, jnp.nan)
    unit = jnp.where(enough, 1 / chance, 0)
    matched = ~(enough & significant & curable) & ~dead
    return ChannelTest(found, matched, unit * last.after, unit * whole, quiet, tones)


def _without_dc(
    bins: BinCovariances, covariances: Covariance, means: Complex[Array, "span channels"]
) -> tuple[Covariance, Complex[Array, "channels channels"], DcTones]:
    """The bins without their dc; bin zero with it, unless it is the signal's; and its tones."""
    near = np.unique(np.array([-1, 0, 1]) % len(means))
    centred = covariances.at[near].add(-means[near, :, None] * means[near, None].conj())
    tones = _tones(bins, means[0], centred[0])
    is_signal = (tones.found & ~tones.rest.any()) | may_be_drift(bins, means[0], centred[0])
    return centred, jnp.where(is_signal, centred[0], covariances[0]), tones


def _leakage(centred: Covariance) -> Float[Array, ""]:
    """White noise that hides what the window leaks from a strong bin, which no board explains."""
    span, channels, _ = centred.shape
    return _LEAKAGE / span**3 * jnp.ptp(einsum("kaa->k", centred).real) / channels


def _levels(
    bins: BinCovariances, covariances: Covariance, centred: Covariance
) -> Float[Array, "channels"]:
    """`relative_levels` without the dc, or ones if nothing else stands above rounding."""
    without_dc, in_all = (jnp.median(einsum("kaa->a", c).real) for c in (centred, covariances))
    is_varying = without_dc > float(jnp.finfo(in_all.dtype).eps) ** 0.5 * in_all
    return jnp.where(is_varying, relative_levels(bins, centred), 1)


def _linear_step(
    system: Float[Array, "errors errors"],
    gradients: Float[Array, "n errors"],
    free: Bool[Array, "errors"],
) -> tuple[ChannelErrors, Float[Array, "n"]]:
    """The step in the `free` errors for the first gradient, and the fall in χ² for each."""
    system = jnp.where(free[:, None] & free[None], system, jnp.eye(len(free), dtype=system.dtype))
    moves = -linalg.solve(system, (gradients * free[None]).T).T
    return moves[0].reshape(len(PRIOR), -1), -(moves * gradients).sum(-1)


def _tones(bins: BinCovariances, mean: Complex[Array, "channels"], centred: Covariance) -> DcTones:
    """The tones in bin zero's mean."""
    geometry = bins.geometry
    unaligned = Ideal().response(geometry, -bins.centres[:1])[:, 0]
    # Overlapping frames share their means more than their powers, by as much as the bins do.
    covariance = centred * jnp.outer(unaligned, unaligned.conj())
    covariance *= bins.redundancy / (1 + bins.real) / bins.count
    return dc_tones(mean * unaligned, covariance, jnp.ones_like(mean), geometry, bins.real)


def memory_of_bin(geometry: Geometry) -> int:
    """The bytes that testing or calibrating one bin takes."""
    return dense_memory(geometry.period) + 1024 * geometry.channels**2


def _scores(
    bins: BinCovariances,
    errors: ChannelErrors,
    noise_level: Array,
    leakage: Array,
    covariance: Covariance,
    scatter: Complex[Array, "groups channels channels"],
    index: Array,
) -> tuple[Array, ...]:
    """One bin's contribution to the test, with the densities eliminated.

    Returns Pearson's χ²; the gradient in the errors, followed by each group's part of its sampling
    error; the errors' Fisher matrix; and that matrix's diagonal before the elimination.
    """
    own, power = Observation.of(bins, covariance, scatter, index)
    own = own._replace(likelihood=own.likelihood.loaded(leakage / or_one(power)))
    own = own._replace(noise_unit=noise_level * own.noise_unit).with_errors(errors)
    shares = own.likelihood.warm_up(bins.geometry.period)
    at = own.likelihood.at(shares)
    found = own.sensitivity(shares)
    # The warm-up stops short of the best densities, and one linear step makes up the rest.
    model = at.model()
    damping = float(jnp.finfo(shares.dtype).eps) ** 0.5
    reduced, step = eliminate(found, model.gradient, model.curvature(False), damping)
    misfit = at.pearson() + (model.gradient * step).sum()
    gradients = jnp.vstack([reduced.gradient, own.gradient_scatter(shares, reduced.coupling)])
    return misfit, gradients, reduced.fisher, jnp.diagonal(found.fisher)
