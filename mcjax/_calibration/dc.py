"""Each channel's dc, from the means of its records."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from mcjax._support.numerics import chi_squared_limit, einsum, or_one, squared
from mcjax.hardware import Hardware


def estimate_dc(
    means: Complex[Array, "records channels"],
    mean_covariance: Complex[Array, "records channels channels"],
    gain: Inexact[Array, "channels"],
    gain_variance: Float[Array, "channels"],
    real: bool,
) -> tuple[Complex[Array, "channels"], Float[Array, "channels"]]:
    """Each channel's dc and its rms error. The dc is zero unless it is significant.

    `mean_covariance` is the sampling covariance of the `means`. Their common part, in proportion to
    the gains, is the signal's own dc, and is left to the signal if it is significant. Otherwise it
    counts as the board's, since leaving it in would put a false line at zero.
    """
    identity, parts = jnp.eye(len(gain), dtype=mean_covariance.dtype), 2 - real

    def one(mean: Array, covariance: Array) -> tuple[Array, Array]:
        signal_has_dc = squared(mean.sum()) > 9 * covariance.sum().real
        project = identity - signal_has_dc * (gain / gain.sum())[:, None]
        covariance += jnp.diag(signal_has_dc * squared(mean.sum() / gain.sum()) * gain_variance)
        covariance = einsum("ab,bc,dc->ad", project, covariance, project.conj())
        return einsum("ab,b->a", project, mean), covariance

    each, covariances = jax.vmap(one)(means, mean_covariance)
    weights = 1 / or_one(einsum("raa->r", covariances).real)
    weights /= weights.sum()
    dc, covariance = einsum("r,ra->a", weights, each), einsum("r,rab->ab", weights**2, covariances)
    variance = jnp.diagonal(covariance).real

    ridge = float(jnp.finfo(mean_covariance.dtype).eps) ** 0.75 * or_one(variance.sum()) * identity
    wald = parts * (dc.conj() * jnp.linalg.solve(covariance + ridge, dc)).real.sum()
    return jnp.where(wald > chi_squared_limit(parts * len(gain), 3.1), dc, 0), jnp.sqrt(variance)


def tone_in(dc: Inexact[Array | np.ndarray, "channels"], board: Hardware) -> float | None:
    """The frequency of a tone that explains this dc significantly well, or None.

    A tone at a multiple of the channels' own rate is constant in each of them, and so looks like
    dc.
    """
    period, real, gain = board.period, not np.iscomplexobj(dc), np.asarray(board.gain)
    frequencies = np.fft.fftfreq(period)[1 : period // 2 + 1 if real else None]
    waves = np.exp(2j * np.pi * np.outer(frequencies, board.times))
    shapes = [waves.real, waves.imag] if real else [waves]
    # Each candidate tone is fitted together with a dc that all channels share.
    bases = np.stack([np.ones(waves.shape), *shapes], axis=-1) * gain[:, None]
    total = np.sum(abs(dc - gain * np.vdot(gain, dc) / np.vdot(gain, gain)) ** 2)
    if not len(frequencies) or (spare := len(dc) - bases.shape[-1]) < 1 or not total:
        return None
    left = np.sum(abs(dc - bases @ np.linalg.pinv(bases) @ dc) ** 2, axis=-1) / total
    chance = len(frequencies) * left.min() ** (spare / (1 + real))
    return float(frequencies[left.argmin()]) if chance < 1e-4 and left.min() < 0.1 else None
