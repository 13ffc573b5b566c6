"""Each channel's dc, from the records' means, once the board's gains are known."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from mcjax._estimate.diagnostics.dc_tones import DC_DEVIATIONS, DcTones, dc_tones
from mcjax._sampler.hardware import Hardware
from mcjax._support.numerics import chi_squared_limit, einsum, or_one, squared


def estimate_dc(
    means: Complex[Array, "records channels"],
    mean_covariance: Complex[Array, "records channels channels"],
    board: Hardware,
    gain_variance: Float[Array, "channels"],
    real: bool,
) -> tuple[Complex[Array, "channels"], Float[Array, "channels"], DcTones]:
    """Each channel's dc if significant, its rms error, and the tones that the signal keeps."""
    gain = board.gain
    identity = jnp.eye(len(gain), dtype=mean_covariance.dtype)

    def without_signal(mean: Array, covariance: Array) -> tuple[Array, Array]:
        """Project out the signal's own dc, if three deviations show that it has one."""
        signal_has_dc = squared(mean.sum()) > 9 * covariance.sum().real
        project = identity - signal_has_dc * (gain / gain.sum())[:, None]
        covariance += jnp.diag(signal_has_dc * squared(mean.sum() / gain.sum()) * gain_variance)
        covariance = einsum("ab,bc,dc->ad", project, covariance, project.conj())
        return einsum("ab,b->a", project, mean), covariance

    each, covariances = jax.vmap(without_signal)(means, mean_covariance)
    weights = 1 / or_one(einsum("raa->r", covariances).real)
    weights /= weights.sum()

    def pooled(means: Array, covariances: Array) -> tuple[Array, Array]:
        return einsum("r,ra->a", weights, means), einsum("r,rab->ab", weights**2, covariances)

    dc, covariance = pooled(each, covariances)
    variance = jnp.diagonal(covariance).real

    ridge = float(jnp.finfo(mean_covariance.dtype).eps) ** 0.75 * or_one(variance.sum()) * identity
    parts = 1 if real else 2
    wald = parts * (dc.conj() * jnp.linalg.solve(covariance + ridge, dc)).real.sum()
    dc = jnp.where(wald > chi_squared_limit(parts * len(gain), DC_DEVIATIONS), dc, 0)

    times = board.offsets + board.skew
    tones = dc_tones(*pooled(means, mean_covariance), gain, times, board.period, real)
    tones = tones._replace(possible=tones.possible & dc.any())
    return jnp.where(tones.found, tones.rest, dc), jnp.sqrt(variance), tones
