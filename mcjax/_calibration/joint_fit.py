"""Damped Fisher scoring of the errors and densities.

The objective is Σ (log det R + tr R⁻¹R̂)/φ over Welch's bins, with the prior of `ML(smoothing=1)`
on the log densities and a weak Gaussian one on each channel's log |g|, arg g, τ and noise. φ is the
bin's Pearson χ² for each degree of freedom. The sum is divided by the number of times that
overlapping bins count the data: 2 for a Hann window, and twice that for a real signal.

The errors' covariance assumes a stationary Gaussian signal. With keyed carriers, a few edges carry
much of the evidence. So the frames are dealt into eight groups, and the scatter of the groups'
gradients gives a second, sandwich estimate. Where it is larger beyond chance, it widens the
standard errors, and raises the bar that a kind of error must pass to be kept.

Three boards may be returned: the fit, the fit without its noise, and the board that was given. Each
is scored with the same weights, and with its noise as it would be returned. To each score is added
Σ gᵀH⁻¹g over the groups' gradients g, which is its rise to first order when each group in turn is
held out of the fit. The lowest wins.

Skew shows as a change of phase with frequency. Across a bin or two that change comes from the
window, so a lone tone gives only one phase a channel. The standard errors are then raised to what
the prior leaves in dividing it between angle and skew.
"""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mcjax._calibration.observations import Summary
from mcjax._calibration.sine_fit import Evidence
from mcjax._estimate.diagnostics.sensitivity import (
    GAIN,
    NOISE,
    PHASE,
    PRIOR,
    SKEW,
    ChannelErrors,
    Observation,
    Sensitivity,
    eliminate,
)
from mcjax._estimate.solvers.bins import GROUPS, SCATTER_MARGIN
from mcjax._estimate.solvers.gaussian import GaussianLikelihood
from mcjax._estimate.solvers.posterior import prior
from mcjax._support import linalg
from mcjax._support.compiler import jit
from mcjax._support.numerics import chi_squared_limit, einsum, or_one

_DETERMINED = 1 / 3  # an error is determined if its stderr is under this share of the prior's rms
# The first rounds' diagonal loading. It hides the floor, which widens the basin of convergence.
_LOADINGS = (1e-1, 1e-2, 1e-3, 1e-4)
# These rounds precede the first test, follow it, and follow the second.
_FULL, _REDUCED, _LAST = 6, 7, 8
_WITH_NOISE, _WITHOUT_NOISE, _AS_GIVEN = 9, 10, 11  # the rivals: boards that may be returned
_FIRST_WITH_NOISE = 4  # noise may go negative, which `_restart` cannot take, so it waits till then
# A band at one end of the spectrum with skews looks like one across both ends with phases. Skews
# are the likelier, so they are fitted first.
_FIRST_WITH_PHASE = 2
# A mixer's densities can take up much of its noise. The misfit then strengthens their prior, which
# holds them there, so each round only halves it.
_SETTLING = 10  # more rounds with noise, for a mixer
_NEGLIGIBLE = 0.01  # in radians: a standard error of phase below this does not affect the others
_TONE_WIDTH = 2  # in bins: a signal narrower than this counts as a tone
_STEPS = 60  # in each round
_DEVIATIONS = 3.1  # the level at which a kind of error is significant: about 0.1%
_POOLED_FREEDOM = 10  # the degrees of freedom that its record's mean adds to a bin's misfit


class Fit(NamedTuple):
    """The fitted errors relative to the starting board, and how well the data determine them."""

    errors: ChannelErrors
    stderr: ChannelErrors
    determined: Bool[Array, "4 channels"]
    misfit: Float[Array, ""]  # Pearson's χ² a degree of freedom
    converged: Bool[Array, ""]


class _Stage(NamedTuple):
    """What one round does."""

    loading: Any
    moved: Any  # for each kind of error, whether it is fitted, and not zero
    judged: Any  # and whether it is then tested
    scatters: Any  # whether the groups' gradients are needed
    is_rival: Any  # whether it only scores a board, starting from the last fit
    adds_noise: Any  # whether that board has the last fit's noise


class _Score(NamedTuple):
    loss: Float[Array, ""]  # the objective, on the frames that were fitted
    rounding: Float[Array, ""]
    optimism: Float[Array, ""]  # its rise, to first order, if each group is held out in turn


class _Point(NamedTuple):
    """The unknowns: the channels' errors, and the log of each bin's shares."""

    errors: ChannelErrors
    logs: Float[Array, "bins columns"]


class _Expansion(NamedTuple):
    """The objective at one point. `gradient` and `curvature` are in the log shares."""

    value: Float[Array, "bins"]
    rounding: Float[Array, "bins"]  # in `value`
    gradient: Float[Array, "bins columns"]
    curvature: Float[Array, "bins columns columns"]
    sensitivity: Sensitivity


class _Descent(NamedTuple):
    point: _Point
    at: _Expansion
    damping: Float[Array, ""]
    step: Int[Array, ""]
    settled: Bool[Array, ""]
    covariance: Float[Array, "errors errors"]


@partial(jit, static_argnames=("period", "mixes"))
def joint_fit(
    summary: Summary, kinds: Bool[Array, "4"], tested: Bool[Array, "4"], period: int, mixes: bool
) -> Fit:
    """Fit the `kinds` of error that are marked, starting from the channels' rms levels.

    Errors that are undetermined, or `tested` and insignificant, are then set to zero and the rest
    refitted. Phases and noise are judged first: a board seldom has either, and they can pass for
    skews and gains. No errors are returned that fit held-out frames worse than none.
    """
    observed, levels = summary.observed, summary.levels
    records = len(summary.means)
    span = len(observed.count) // records
    shape, dtype = (len(PRIOR), len(levels)), levels.dtype
    prior_precision = np.diag(np.repeat(PRIOR**-2.0, shape[1])).astype(dtype)
    # What all channels share passes for the signal's own. But a mixer's floor is not white noise.
    is_relative = np.arange(len(PRIOR)) != (NOISE if mixes else -1)
    known = summary.sines._replace(precision=summary.sines.precision + prior_precision)

    def one_round(state: tuple, stage: _Stage) -> tuple[tuple, tuple[Fit, _Score]]:
        """Fit the `free` errors that the stage moves, then drop any `judged` ones that fail."""
        before, free, misfits = state
        basis = _observable(free & stage.moved[:, None], is_relative, dtype)
        load = jax.vmap(GaussianLikelihood.loaded, (0, None))
        loaded = observed._replace(likelihood=load(observed.likelihood, stage.loading))
        # Wrong errors can drive a density so low that no gradient brings it back.
        restart = partial(_restart, loaded, period)
        point = jax.lax.cond(stage.loading > 0, restart, lambda point: point, before)
        # Rivals share the weights of the bins, so that their losses compare.
        misfits = jnp.where(stage.is_rival, misfits, _misfits(loaded, point, span))
        errors = einsum("ij,j->i", basis, point.errors.ravel()).reshape(shape)
        added = _added_noise(observed, point.errors, mixes)
        errors = errors.at[NOISE].add(stage.adds_noise * added)
        descent = _descend(loaded, misfits, known, basis, point._replace(errors=errors))
        point, at, _, _, converged, covariance = descent

        blocks = einsum("iaib->iab", covariance.reshape(*shape, *shape))
        scatter = partial(_gradient_scatter, loaded, misfits, point, at, span)
        unused = jnp.zeros((records * GROUPS, len(basis)), dtype)
        gradients = jax.lax.cond(stage.scatters, scatter, lambda: unused)
        moves = einsum("ij,gj->gi", covariance, gradients)
        needed, excess = jax.vmap(_judge, (0, 0, 1, 0))(
            point.errors, blocks, moves.reshape(-1, *shape), is_relative
        )
        stderr = jnp.sqrt(jnp.maximum(einsum("iaa->ia", blocks), 0) * (1 + excess[:, None]))
        widened = _widen_for_tone(stderr, resolution=1 / (period * span))
        stderr = jnp.where(summary.is_sine.any(), stderr, widened)
        determined = free & (stderr < _DETERMINED * PRIOR[:, None])
        determined &= determined.sum(-1, keepdims=True) > 1  # errors are relative to the others
        free = jnp.where(stage.judged[:, None], determined & (needed | ~tested)[:, None], free)
        misfit = jnp.average(misfits * observed.count, weights=1 / observed.redundancy)
        fit = Fit(point.errors, stderr, determined, misfit, converged)
        score = _Score(at.value.sum(), at.rounding.sum(), (moves * gradients).sum())
        point = jax.tree.map(partial(jnp.where, stage.is_rival), before, point)
        return (point, free, misfits), (fit, score)

    errors = jnp.zeros(shape, dtype).at[GAIN].set(jnp.log(levels) - jnp.log(levels).mean())
    point = _Point(errors, jnp.zeros_like(observed.frequencies))
    start = point, jnp.broadcast_to(kinds[:, None], shape), jnp.ones_like(observed.count)
    repeats = np.where(np.arange(_AS_GIVEN + 1) == _FIRST_WITH_NOISE, 1 + mixes * _SETTLING, 1)
    stages = jax.tree.map(lambda part: part.repeat(repeats, 0), _stages(dtype))
    results = jax.lax.scan(one_round, start, stages)[1]
    fits, scores = jax.tree.map(itemgetter(repeats.cumsum() - 1), results)
    chosen = _best_held_out(scores, may_drop_noise=tested[NOISE])
    full, reduced, last, best = (
        jax.tree.map(itemgetter(index), fits) for index in (_FULL, _REDUCED, _LAST, chosen)
    )
    # What was dropped still adds to the other errors' uncertainty, but for phases that are known to
    # be all but zero.
    skews = jnp.where(full.stderr[PHASE].max() < _NEGLIGIBLE, reduced.stderr, full.stderr)[SKEW]
    determined = reduced.determined.at[PHASE].set(full.determined[PHASE])
    determined = determined.at[NOISE].set(full.determined[NOISE])
    return last._replace(
        errors=best.errors, stderr=full.stderr.at[SKEW].set(skews), determined=determined
    )


def _stages(dtype: jnp.dtype) -> _Stage:
    """What every round does."""
    rounds = np.arange(_AS_GIVEN + 1)
    moved = np.ones((len(rounds), len(PRIOR)), bool)
    moved[:_FIRST_WITH_NOISE, NOISE] = moved[:_FIRST_WITH_PHASE, PHASE] = False
    moved[_WITH_NOISE:, NOISE] = moved[_AS_GIVEN] = False
    judged = np.zeros_like(moved)
    judged[_FULL, [PHASE, NOISE]] = judged[_REDUCED, [GAIN, SKEW]] = True
    return _Stage(
        loading=np.pad(_LOADINGS, (0, len(rounds) - len(_LOADINGS))).astype(dtype),
        moved=moved,
        judged=judged,
        scatters=np.isin(rounds, [_FULL, _REDUCED, _LAST, _WITHOUT_NOISE]),
        is_rival=rounds > _LAST,
        adds_noise=rounds == _WITH_NOISE,
    )


def _best_held_out(scores: _Score, may_drop_noise: Array) -> Int[Array, ""]:
    """The round whose board would best fit frames that were held out of its fit."""
    with_noise = scores.loss[_WITH_NOISE] + scores.optimism[_LAST]
    without = scores.loss[_WITHOUT_NOISE] + scores.optimism[_WITHOUT_NOISE]
    without = jnp.where(may_drop_noise, without, jnp.inf)
    given = scores.loss[_AS_GIVEN] + scores.rounding[_AS_GIVEN]
    losses = jnp.nan_to_num(jnp.stack([with_noise, without, given]), nan=jnp.inf)
    return jnp.array([_LAST, _WITHOUT_NOISE, _AS_GIVEN])[losses.argmin()]


def _added_noise(
    observed: Observation, errors: ChannelErrors, mixes: bool
) -> Float[Array, "channels"]:
    """The noise as the result will state it.

    A pattern's fit sums to zero, and borrows from the floor. A mixer's may only dip below zero.
    """
    nominal = observed.likelihood.noise[0] / observed.noise_unit[0]
    powers = jnp.exp(2 * errors[GAIN])
    if mixes:
        quietest = jnp.minimum(((nominal + errors[NOISE]) / powers).min(), 0)
    else:
        quietest = ((nominal - nominal.min() + errors[NOISE]) / powers).min()
    return jnp.where(errors[NOISE].any(), errors[NOISE] - quietest * powers, 0)


def _widen_for_tone(stderr: ChannelErrors, resolution: float) -> ChannelErrors:
    """Raise the standard errors if the signal is too narrow to show skew."""
    of_gain, of_phase, of_skew, _ = jnp.median(stderr, axis=-1)
    is_tone = of_gain < _TONE_WIDTH * resolution * 2 * jnp.pi * of_skew
    slope = of_phase / or_one(of_skew)  # 2π times the tone's frequency, if phases are free
    shared = (PRIOR[SKEW] ** -2 + (slope / PRIOR[PHASE]) ** 2) ** -0.5
    least = (shared * jnp.array([0, slope, 1, 0])).astype(stderr.dtype)
    return jnp.where(is_tone, jnp.maximum(stderr, least[:, None]), stderr)


def _restart(observed: Observation, period: int, point: _Point) -> _Point:
    def one(own: Observation) -> Array:
        shares = own.with_errors(point.errors).likelihood.warm_up(period)
        return jnp.log(shares + own.likelihood.noise.min() / period)

    return point._replace(logs=jax.vmap(one)(observed))


def _gradient_scatter(
    observed: Observation, misfits: Array, point: _Point, at: _Expansion, span: int
) -> Float[Array, "groups errors"]:
    """Each group of frames' part in the sampling error of the gradient in the errors."""
    least = 100 * float(jnp.finfo(misfits.dtype).eps)

    def one(own: Observation, logs: Array, misfit: Array, at: _Expansion) -> Array:
        coupling = eliminate(at.sensitivity, at.gradient, at.curvature, least)[0].coupling
        own = own.with_errors(point.errors)
        shares = jnp.exp(logs)
        return own.gradient_scatter(shares, shares[:, None] * coupling) / (misfit * own.redundancy)

    each = jax.vmap(one)(observed, point.logs, misfits, at)
    return each.reshape(-1, span, *each.shape[1:]).sum(1).reshape(-1, each.shape[-1])


def _judge(
    errors: Float[Array, "channels"],
    covariance: Array,
    moves: Float[Array, "groups channels"],
    is_relative: Bool[Array, ""],
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Wald's test of one kind of error, and by what share their variance is too small.

    `moves` are samples of the errors' own sampling error. They exceed `covariance` if a few events,
    such as the edges of bursts, carry the evidence.
    """
    freedom = jnp.maximum(len(errors) - is_relative, 1).astype(errors.dtype)
    common = or_one(jnp.diagonal(covariance).mean())
    regular = covariance + common * (is_relative + 1e-6 * jnp.eye(len(errors), dtype=errors.dtype))
    rows = jnp.vstack([errors, moves])
    walds = (rows * linalg.solve(regular, rows.T).T).sum(-1)
    excess = jnp.maximum(walds[1:].sum() / freedom - 1 - 3 * (2 / (GROUPS * freedom)) ** 0.5, 0)
    limit = chi_squared_limit(freedom, _DEVIATIONS) * (1 + SCATTER_MARGIN * excess)
    return walds[0] > limit, excess


def _observable(
    free: Bool[Array, "4 channels"], is_relative: Bool[np.ndarray, "4"], dtype: jnp.dtype
) -> Float[Array, "errors errors"]:
    """The projection onto `free` errors. Those of a kind that `is_relative` also sum to zero."""

    def of_kind(mask: Array, sums_to_zero: bool) -> Array:
        common = jnp.outer(mask, mask) / or_one(mask.sum())
        return jnp.diag(mask) - common if sums_to_zero else jnp.diag(mask)

    return block_diag(*map(of_kind, free.astype(dtype), is_relative))


def _misfits(observed: Observation, point: _Point, span: int) -> Float[Array, "bins"]:
    """Each bin's misfit, shrunk towards its record's mean if it has few degrees of freedom."""

    def one(own: Observation, logs: Array) -> Array:
        return own.with_errors(point.errors).likelihood.misfit(jnp.exp(logs), own.count)

    each = jax.vmap(one)(observed, point.logs)
    mean = each.reshape(-1, span).mean(1).repeat(span)
    channels, columns = observed.likelihood.vectors.shape[1:]
    freedom = max(channels**2 - columns, 0)
    return (freedom * each + _POOLED_FREEDOM * mean) / (freedom + _POOLED_FREEDOM)


@jax.jit  # so that finding its shapes does not trace it again
def _expand_bin(
    errors: ChannelErrors, own: Observation, logs: Array, misfit: Array, weight: ArrayLike
) -> _Expansion:
    """One bin's part of the objective."""
    own = own.with_errors(errors)
    model = own.likelihood.in_logs(logs)
    penalty = prior(logs[None], misfit)
    shares = jnp.exp(logs)
    found = own.sensitivity(shares)
    parts = _Expansion(
        model.value + penalty.value,
        model.value_noise,
        model.gradient + penalty.gradient[0],
        penalty.bound.plus(model.curvature(False)[None]).blocks[0],
        found._replace(coupling=found.coupling * shares[:, None]),
    )
    return jax.tree.map(lambda part: weight * part, parts)


def _descend(
    observed: Observation, misfits: Array, known: Evidence, basis: Array, start: _Point
) -> _Descent:
    """Find the posterior's peak, among the errors that `basis` projects onto.

    `known` is what the prior and any sines say of them.
    """
    dtype, shape = basis.dtype, start.errors.shape
    weights = 1 / (misfits * observed.redundancy)  # each bin's effective snapshots

    def known_slope(errors: ChannelErrors) -> Float[Array, "errors"]:
        return einsum("ij,j->i", known.precision, errors.ravel()) - known.pull

    def expand(point: _Point) -> _Expansion:
        each = jax.vmap(partial(_expand_bin, point.errors))(observed, point.logs, misfits, weights)
        error_penalty = ((known_slope(point.errors) - known.pull) * point.errors.ravel()).sum() / 2
        return each._replace(value=each.value + error_penalty / len(weights))

    def solve(point: _Point, at: _Expansion, damping: Array) -> tuple[_Point, Array, Array]:
        """A step, the decreases predicted from errors and densities, and the errors' covariance."""
        reduce = jax.vmap(partial(eliminate, damping=damping))
        reduced, log_steps = reduce(at.sensitivity, at.gradient, at.curvature)
        slope = reduced.gradient.sum(0) + known_slope(point.errors)
        size = jnp.diagonal(at.sensitivity.fisher.sum(0))
        curvature = reduced.fisher.sum(0) + known.precision + jnp.diag(damping * size)
        outside = (jnp.eye(len(basis), dtype=dtype) - basis) * jnp.diagonal(curvature).mean()
        system = einsum("ij,jk,kl->il", basis, curvature, basis) + outside
        inverse = einsum("ij,jk->ik", basis, linalg.solve_positive(system, basis))
        errors = -einsum("ij,j->i", inverse, slope)
        logs = log_steps - einsum("bki,i->bk", reduced.coupling, errors)
        decreases = -(errors * slope).sum() / 2, -(log_steps * at.gradient).sum() / 2
        return _Point(errors.reshape(shape), logs), jnp.stack(decreases), inverse

    least = 100 * float(jnp.finfo(dtype).eps)
    # Converge the errors to a tenth of a standard error. The densities may be looser.
    slack = jnp.asarray([0.005, 0.05 * len(weights)], dtype)

    def propose(point: _Point, at: _Expansion, damping: Array) -> tuple[_Point, Array, Array]:
        # Damping shrinks a step, so an undamped one must say how far there is to go.
        dampings = jnp.array([least, damping])
        moves, decreases, inverses = jax.lax.map(partial(solve, point, at), dampings)
        trial = _Point(point.errors + moves.errors[1], point.logs + jnp.clip(moves.logs[1], -3, 3))
        return trial, (decreases[0] < jnp.maximum(slack, at.rounding.sum())).all(), inverses[0]

    def advance(state: _Descent) -> _Descent:
        """Take a proposal that lowers the objective, or else raise the damping."""
        point, at, damping, step, settled, covariance = state
        stay = point, settled, covariance
        trial, settled, covariance = jax.lax.cond(step > 0, propose, lambda *_: stay, *state[:3])
        found = expand(trial)
        better = (step == 0) | (found.value.sum() < (at.value + at.rounding).sum())  # not NaN
        point, at = jax.tree.map(partial(jnp.where, better), (trial, found), (point, at))
        damping = jnp.where(better, damping / 10, jnp.maximum(10 * damping, 1e-6))
        return _Descent(point, at, jnp.maximum(damping, least), step + 1, settled, covariance)

    # The first iteration only evaluates the start, so that the objective is compiled once.
    unknown = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand, start))
    first = _Descent(start, unknown, jnp.array(1e-3, dtype), jnp.array(0), jnp.array(False), basis)
    return jax.lax.while_loop(lambda state: (state.step <= _STEPS) & ~state.settled, advance, first)
