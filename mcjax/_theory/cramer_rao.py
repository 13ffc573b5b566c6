"""The Cramér-Rao bound."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._checks import in_range, is_traced, positive, precision_cure, whole
from mcjax._devices import fits_in_memory
from mcjax._numerics import einsum, inverse_positive
from mcjax._theory.outputs import gaussian
from mcjax._timing import Geometry, is_split, own_noise
from mcjax.estimate._correction import by_segment, correction_for
from mcjax.estimate.solvers import ML
from mcjax.estimate.solvers._gaussian import Steering, Whitened, fisher_of
from mcjax.estimate.solvers.base import Covariance
from mcjax.hardware import Board, check_board
from mcjax.signals import Signal, check_gaussian


def cramer_rao(
    signal: Signal, pattern: Board, length: int, fs: ArrayLike = 1.0
) -> Float[Array, "period"]:
    """The least variance that an unbiased estimate of each segment's density can have.

    Use it to predict solver "ml", which attains it on long records, or to see how much a linear
    solver's `moments` fall short.

    The bound is for the model that "ml" fits: a Gaussian signal, flat within each segment at the
    levels `signal.psd(period)`, seen in `length` independent snapshots. A real signal is known to
    have a symmetric spectrum.

    Args:
        signal: A Gaussian model.
        pattern: The sampler. A `Hardware` is taken as known, and may not have jitter or bits.
        length: Samples a channel.
        fs: The Nyquist rate, in hertz.

    Returns:
        The variances in ascending frequency, shaped (period,).

    Raises:
        ValueError: If the channels' covariance is singular. A noise floor cures that.

    Examples:
        >>> print(f"{mc.cramer_rao(mc.White(), mc.Pattern(7, [0, 1, 3]), length=100)[0]:.4f}")
        0.0633
    """
    check_gaussian(signal)
    check_board(pattern)
    fits_in_memory("this bound", 64 * pattern.period**2, "use a smaller period")
    correction, exact = by_segment(correction_for(pattern), ML()), gaussian(pattern)
    length, fs = correction.length(whole("length", length)), positive("fs", fs)
    deviation = exact * _deviation(signal, correction.geometry)
    if not is_traced(deviation) and not jnp.isfinite(deviation).all():
        raise ValueError(
            "the channel covariance is singular at this precision, so the bound does not exist: "
            f"add a noise floor such as White(1e-3){precision_cure(deviation.dtype)}"
        )
    return in_range("this bound", (deviation / fs) ** 2 / float(length), deviation > 0)


@jax.jit
def _deviation(signal: Signal, pattern: Geometry) -> Float[Array, "period"]:
    """The bound's square root for one snapshot."""
    psd = signal.psd(pattern.period)
    noise = own_noise(pattern) * pattern.period / (level := psd.mean())

    def information(vectors: Steering) -> tuple[Array, Array]:
        model = covariance_of(psd / level, vectors) + jnp.diag(noise)
        spread = jnp.linalg.eigvalsh(jax.lax.stop_gradient(model))
        regular = spread[0] > 100 * jnp.finfo(spread.dtype).eps * spread[-1]
        return fisher_of(Whitened.of(model, vectors).vectors), regular

    fishers, regular = jax.vmap(information)(views(pattern))
    variance = variances(inverse_positive(fishers.mean(0)), signal.real)
    return jnp.where(regular.all() & pattern.is_identifiable, level * jnp.sqrt(variance), jnp.nan)


def views(pattern: Geometry) -> Complex[Array, "views channels period"]:
    """If the first segment is split, half of the snapshots see it at each end of the band."""
    vectors = pattern.steering()
    if not is_split(pattern):
        return vectors[None]
    return jnp.stack([vectors[:, :-1].at[:, 0].set(2**0.5 * vectors[:, end]) for end in (0, -1)])


def covariance_of(psd: Float[Array, "period"], vectors: Steering) -> Covariance:
    return einsum("ak,bk->ab", vectors * psd[None], vectors.conj())


def variances(covariance: Float[Array, "period period"], real: bool) -> Float[Array, "period"]:
    """A real signal's segments each vary with their mirror image too."""
    segment = np.arange(period := len(covariance))
    own = jnp.diagonal(covariance)
    return own + covariance[segment, (2 * (period // 2) - segment) % period] if real else own
