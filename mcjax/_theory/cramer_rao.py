"""The Cramér-Rao bound on each segment's variance, which solver "ml" attains on long records."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._estimate.solvers import ML
from mcjax._estimate.solvers.base import Covariance, dense_memory, segment_geometry
from mcjax._estimate.solvers.gaussian import Steering, Whitened, fisher_of
from mcjax._sampler import (
    Correction,
    FrontEnd,
    Geometry,
    Sampler,
    by_sensor,
    check_identifiable,
    mirrors,
    resolve,
)
from mcjax._signals import Signal, check_gaussian
from mcjax._support import linalg
from mcjax._support.batching import map_batch
from mcjax._support.checks import check_int, is_traced, nan_unless, sample_rate
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax._support.numerics import einsum, squared
from mcjax._support.precision import in_range, precision_cure
from mcjax._theory.outputs import check_linear_board


def cramer_rao(
    signal: Signal, pattern: Sampler, length: int, fs: ArrayLike | None = 1.0
) -> Float[Array, "period"]:
    """The least variance that an unbiased estimate of each segment's density can have.

    Use it to predict solver "ml", which attains it on long records, or to see how much a linear
    solver's `moments` fall short.

    The bound is for the model that "ml" fits: a Gaussian signal, flat within each segment at the
    levels `signal.psd(period)`, seen in `length` independent snapshots. A real signal is known to
    have a symmetric spectrum. If a `Mixer` makes complex samples of it, they hold more than their
    covariance shows, and the result is the variance that "ml" reaches from that alone.

    Args:
        signal: A Gaussian model.
        pattern: The sampler. A `Hardware` is taken as known, and may not have jitter or bits. The
            sensors of a `Network` have independent records, so their information adds.
        length: Samples per channel.
        fs: The Nyquist rate, in hertz.

    Returns:
        The variances in ascending frequency, shaped (period,).

    Raises:
        ValueError: If the channels' covariance is singular. A noise floor cures that.

    Examples:
        >>> print(f"{mc.cramer_rao(mc.White(), mc.Pattern(7, [0, 1, 3]), length=100)[0]:.4f}")
        0.0633
    """
    return bound_of(signal, resolve(pattern, fusing=True), length, fs)


def bound_of(
    signal: Signal, board: FrontEnd, length: int, fs: ArrayLike | None
) -> Float[Array, "period"]:
    """`cramer_rao`, for a sampler that has been resolved."""
    check_gaussian(signal)
    return bounds_at(signal.psd(board.period), signal.real, board, length, fs)


def bounds_at(
    psd: Float[Array, "*scenes period"],
    real: bool,
    board: FrontEnd,
    length: int,
    fs: ArrayLike | None,
) -> Float[Array, "*scenes period"]:
    """The bound for a Gaussian signal with these densities at `fs=1`."""
    check_identifiable(board)
    fits_in_memory("this bound", 64 * board.period**2, "use a smaller period")
    correction = Correction.of(board)
    nan_if_jitter = check_linear_board(board)
    length = correction.length(check_int("length", length))
    fs = sample_rate(fs)
    geometry = segment_geometry(correction.geometry, ML())
    deviation = nan_if_jitter * _deviations(psd, geometry, real)
    if not is_traced(deviation) and not jnp.isfinite(deviation).all():
        rows = by_sensor(board.nominal.steering(), geometry.sensors)
        if board.mixes and np.linalg.matrix_rank(rows).min() < board.sensor_channels:
            raise ValueError(
                "a row of the matrix is a combination of the others, so the channel covariance is "
                "singular: leave that channel out, or give the channels noise with Hardware"
            )
        raise ValueError(
            "the channel covariance is singular at this precision, so the bound does not exist: "
            f"add a noise floor such as White(1e-3){precision_cure(deviation.dtype)}"
        )
    return in_range("this bound", (deviation / fs) ** 2 / float(length), deviation > 0)


@partial(jit, static_argnames="real")
def _deviations(
    psd: Float[Array, "*scenes period"], geometry: Geometry, real: bool
) -> Float[Array, "*scenes period"]:
    one = partial(_deviation, geometry=geometry, real=real)
    memory = dense_memory(geometry.period, geometry.sensors)
    return map_batch(one, psd.shape[:-1], psd, memory=memory)


def _deviation(
    psd: Float[Array, "period"], geometry: Geometry, real: bool
) -> Float[Array, "period"]:
    """The bound's square root for one snapshot."""
    level = psd.mean()
    noises = geometry.channel_noise().reshape(geometry.sensors, -1) * geometry.period / level

    def information(vectors: Steering, noise: Array) -> tuple[Array, Array, Steering]:
        model = covariance_of(psd / level, vectors) + jnp.diag(noise)
        eigenvalues = linalg.eigvalsh(jax.lax.stop_gradient(model))
        regular = eigenvalues[0] > 100 * jnp.finfo(eigenvalues.dtype).eps * eigenvalues[-1]
        white = Whitened.of(model, vectors).vectors
        return fisher_of(white), regular, white

    views = by_sensor(edge_steerings(geometry), geometry.sensors)
    fishers, regular, whites = jax.vmap(jax.vmap(information), (0, None))(views, noises)
    covariance = linalg.inverse_positive(fishers.mean(0).sum(0))
    if real and not geometry.keeps_real:
        variance = _with_pseudo_covariance(covariance, whites[0], psd / level)
    else:
        variance = segment_variances(covariance, real)
    return nan_unless(regular.all() & geometry.is_identifiable, level * jnp.sqrt(variance))


def _with_pseudo_covariance(
    covariance: Float[Array, "period period"],
    white: Complex[Array, "sensors channels period"],
    psd: Float[Array, "period"],
) -> Float[Array, "period"]:
    """The variances of "ml" for a real signal whose samples are complex. `white` is A, whitened."""
    overlaps = einsum("sak,sal->skl", white.conj(), white)
    mirrored = overlaps[..., mirrors(len(psd))]
    scores = squared(einsum("skl,sml->skm", overlaps * psd[None, None], mirrored)).sum(0)
    return jnp.diagonal(covariance) + einsum("lk,km,lm->l", covariance, scores, covariance)


def edge_steerings(geometry: Geometry) -> Complex[Array, "views channels period"]:
    """The steering matrices that the snapshots are equally divided among.

    There is one, unless the first segment is split. Then there is one for each end of the band.
    """
    vectors = geometry.steering()
    if not geometry.is_split:
        return vectors[None]
    return jnp.stack([vectors[:, :-1].at[:, 0].set(2**0.5 * vectors[:, end]) for end in (0, -1)])


def covariance_of(psd: Float[Array, "period"], vectors: Steering) -> Covariance:
    return einsum("ak,bk->ab", vectors * psd[None], vectors.conj())


def segment_variances(
    covariance: Float[Array, "period period"], real: bool
) -> Float[Array, "period"]:
    """The diagonal, plus for a real signal each segment's covariance with its mirror image."""
    period = len(covariance)
    own = jnp.diagonal(covariance)
    return own + covariance[np.arange(period), mirrors(period)] if real else own
