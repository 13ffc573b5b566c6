"""The Cramér-Rao bound."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from mcjax._checks import in_range, is_traced, positive, precision_cure, whole
from mcjax._devices import fits_in_memory
from mcjax._numerics import einsum, squared
from mcjax._theory.outputs import gaussian
from mcjax._timing import Geometry, is_split, own_noise
from mcjax.estimate._correction import by_segment, correction_for
from mcjax.estimate.solvers import ML
from mcjax.hardware import Board, check_board
from mcjax.signals import Signal, check_gaussian


def cramer_rao(
    signal: Signal, pattern: Board, length: int, fs: ArrayLike = 1.0
) -> Float[Array, "period"]:
    """The least variance that an unbiased estimate of each segment's density can have.

    The bound is for the model that "ml" fits: a Gaussian signal, flat within each segment at the
    levels `signal.psd(period)`, seen in `length` independent snapshots. A real signal is known to
    have a symmetric spectrum. A `Hardware` is known too, and may not have jitter or bits.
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
    period = pattern.period
    psd = signal.psd(period)
    level, vectors = psd.mean(), pattern.steering()
    noise = jnp.diag(own_noise(pattern) * period / level)

    def information(vectors: Array) -> tuple[Array, Array]:
        model = einsum("ak,bk->ab", vectors * (psd / level)[None], vectors.conj()) + noise
        spread = jnp.linalg.eigvalsh(jax.lax.stop_gradient(model))
        regular = spread[0] > 100 * jnp.finfo(spread.dtype).eps * spread[-1]
        return squared(
            einsum("ak,al->kl", vectors.conj(), jnp.linalg.solve(model, vectors))
        ), regular

    if is_split(pattern):  # half of the snapshots see the first segment at each end of the band
        halves = [vectors[:, :-1].at[:, 0].set(2**0.5 * vectors[:, end]) for end in (0, -1)]
        fishers, both = jax.vmap(information)(jnp.stack(halves))
        fisher, regular = fishers.mean(0), both.all()
    else:
        fisher, regular = information(vectors)
    scale = jnp.diagonal(fisher) ** -0.5
    inverse = scale[:, None] * jnp.linalg.inv(scale[:, None] * fisher * scale[None]) * scale[None]
    segment = jnp.arange(period)
    mirror = (2 * (period // 2) - segment) % period
    variance = inverse[segment, segment] + signal.real * inverse[segment, mirror]
    return jnp.where(regular & pattern.is_identifiable, level * jnp.sqrt(variance), jnp.nan)
