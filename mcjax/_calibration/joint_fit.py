"""Damped Fisher scoring of the errors and densities. See "Calibration" in docs/derivations.md."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, cho_solve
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
from mcjax._support.compiler import jit
from mcjax._support.numerics import chi_squared_limit, einsum, or_one

_DETERMINED = 1 / 3  # an error is determined if its stderr is under this share of the prior's rms
# The diagonal loading in each round. It hides the floor, which widens the basin of convergence.
_LOADINGS = (1e-1, 1e-2, 1e-3, 1e-4, 0.0, 0.0, 0.0, 0.0, 0.0)
_FIRST_WITH_NOISE = 4  # noise may go negative, which `_restart` cannot take, so it waits till then
# A band at one end of the spectrum with skews looks like one across both ends with phases. Skews
# are the likelier, so they are fitted first.
_FIRST_WITH_PHASE = 2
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


@partial(jit, static_argnames="period")
def joint_fit(
    summary: Summary, kinds: Bool[Array, "4"], tested: Bool[Array, "4"], period: int
) -> Fit:
    """Fit the `kinds` of error that are marked, starting from the channels' rms levels.

    Errors that are undetermined, or `tested` and insignificant, are then set to zero and the rest
    refitted. Phases and noise are judged first: a board seldom has either, and they can pass for
    skews and gains.
    """
    observed, levels = summary.observed, summary.levels
    records = len(summary.means)
    span = len(observed.count) // records
    shape, dtype = (len(PRIOR), len(levels)), levels.dtype
    prior_precision = np.diag(np.repeat(PRIOR**-2.0, shape[1])).astype(dtype)
    known = summary.sines._replace(precision=summary.sines.precision + prior_precision)

    def one_round(state: tuple, stage: tuple[Array, ...]) -> tuple[tuple, Fit]:
        """Fit the `free` errors of the kinds `begun`, then drop any `judged` ones that fail."""
        point, free = state
        loading, begun, judged = stage
        basis = _zero_mean(free & begun[:, None], dtype)
        load = jax.vmap(GaussianLikelihood.loaded, (0, None))
        loaded = observed._replace(likelihood=load(observed.likelihood, loading))
        # Wrong errors can drive a density so low that no gradient brings it back.
        point = jax.lax.cond(loading > 0, partial(_restart, loaded, period), lambda p: p, point)
        misfits = _misfits(loaded, point, span)
        point = point._replace(errors=einsum("ij,j->i", basis, point.errors.ravel()).reshape(shape))
        point, at, _, _, converged, covariance = _descend(loaded, misfits, known, basis, point)

        blocks = einsum("iaib->iab", covariance.reshape(*shape, *shape))
        scatter = partial(_gradient_scatter, loaded, misfits, point, at, span)
        unused = jnp.zeros((records * GROUPS, len(basis)), dtype)
        moves = einsum("ij,gj->gi", covariance, jax.lax.cond(judged.any(), scatter, lambda: unused))
        needed, excess = jax.vmap(_judge, (0, 0, 1))(
            point.errors, blocks, moves.reshape(-1, *shape)
        )
        stderr = jnp.sqrt(jnp.maximum(einsum("iaa->ia", blocks), 0) * (1 + excess[:, None]))
        widened = _widen_for_tone(stderr, resolution=1 / (period * span))
        stderr = jnp.where(summary.is_sine.any(), stderr, widened)
        determined = free & (stderr < _DETERMINED * PRIOR[:, None])
        determined &= determined.sum(-1, keepdims=True) > 1  # errors are relative to the others
        free = jnp.where(judged[:, None], determined & (needed | ~tested)[:, None], free)
        misfit = jnp.average(misfits * observed.count, weights=1 / observed.redundancy)
        return (point, free), Fit(point.errors, stderr, determined, misfit, converged)

    errors = jnp.zeros(shape, dtype).at[GAIN].set(jnp.log(levels) - jnp.log(levels).mean())
    # For each round, which kinds of error it fits, and which it then tests
    begun = np.ones((len(_LOADINGS), len(PRIOR)), bool)
    judged = np.zeros_like(begun)
    begun[:_FIRST_WITH_NOISE, NOISE] = begun[:_FIRST_WITH_PHASE, PHASE] = False
    judged[-3, [PHASE, NOISE]] = judged[-2, [GAIN, SKEW]] = True
    point = _Point(errors, jnp.zeros_like(observed.frequencies))
    stages = jnp.asarray(_LOADINGS, dtype), jnp.asarray(begun), jnp.asarray(judged)
    fits = jax.lax.scan(one_round, (point, jnp.broadcast_to(kinds[:, None], shape)), stages)[1]
    full, reduced, last = (jax.tree.map(itemgetter(index), fits) for index in (-3, -2, -1))
    # `full` precedes the first test, and `reduced` follows it. What was dropped still adds to the
    # other errors' uncertainty, but for phases that are known to be all but zero.
    skews = jnp.where(full.stderr[PHASE].max() < _NEGLIGIBLE, reduced.stderr, full.stderr)[SKEW]
    determined = jnp.where(judged[-3, :, None], full.determined, reduced.determined)
    return last._replace(stderr=full.stderr.at[SKEW].set(skews), determined=determined)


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
    errors: Float[Array, "channels"], covariance: Array, moves: Float[Array, "groups channels"]
) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Wald's test of errors that sum to zero, and by what share their variance is too small.

    `moves` are samples of the errors' own sampling error. They exceed `covariance` if a few events,
    such as the edges of bursts, carry the evidence.
    """
    freedom = max(len(errors) - 1, 1)
    common = or_one(jnp.diagonal(covariance).mean())
    regular = covariance + common * (1 + 1e-6 * jnp.eye(len(errors), dtype=errors.dtype))
    rows = jnp.vstack([errors, moves])
    walds = (rows * jnp.linalg.solve(regular, rows.T).T).sum(-1)
    excess = jnp.maximum(walds[1:].sum() / freedom - 1 - 3 * (2 / (GROUPS * freedom)) ** 0.5, 0)
    limit = chi_squared_limit(freedom, _DEVIATIONS) * (1 + SCATTER_MARGIN * excess)
    return walds[0] > limit, excess


def _zero_mean(free: Bool[Array, "4 channels"], dtype: jnp.dtype) -> Float[Array, "errors errors"]:
    """The projection onto `free` errors that sum to zero, as a common one cannot be observed."""
    masks = free.astype(dtype)
    return block_diag(*(jnp.diag(m) - jnp.outer(m, m) / or_one(m.sum()) for m in masks))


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
        inverse = einsum("ij,jk->ik", basis, cho_solve((jnp.linalg.cholesky(system), True), basis))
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
