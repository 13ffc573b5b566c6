"""Each channel's dc, from the records' means, once the board's gains are known.

The part of the channels' means that is in proportion to their gains is the signal's own dc, and is
left to the signal if it is significant. Otherwise it counts as the board's, since leaving it in
would put a false line at zero. A carrier that aliases to zero adds to the plain sum of the means.
So that part is found by generalised least squares, under the means' sampling covariance plus that
of a dc of the observed size whose sum is zero.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from mcjax._estimate.diagnostics.dc_tones import DC_DEVIATIONS, DcTones, PerChannel, dc_tones
from mcjax._estimate.solvers.base import Covariance
from mcjax._sampler.hardware import Hardware
from mcjax._support import linalg
from mcjax._support.numerics import chi_squared_limit, einsum, or_one, squared

_OWN_DC_DEVIATIONS = 3  # the level at which the signal has a dc of its own


def estimate_dc(
    means: Complex[Array, "records channels"],
    mean_covariance: Complex[Array, "records channels channels"],
    board: Hardware,
    gain_variance: Float[Array, "channels"],
    real: bool,
) -> tuple[Complex[Array, "channels"], Float[Array, "channels"], DcTones]:
    """Each channel's dc if significant, its rms error, and the tones that the signal keeps."""
    gain = board.gain
    geometry = board._geometry
    at_zero = geometry.responses(means.dtype)[:, board.period // 2]  # with times, all ones
    seen = at_zero, gain * at_zero, gain_variance * squared(at_zero)
    each, covariances = jax.vmap(_without_signal, (0, 0, None, None, None))(
        means, mean_covariance, *seen
    )
    weights = 1 / or_one(einsum("raa->r", covariances).real)
    weights /= weights.sum()

    def pooled(means: Array, covariances: Array) -> tuple[Array, Array]:
        return einsum("r,ra->a", weights, means), einsum("r,rab->ab", weights**2, covariances)

    dc, covariance = pooled(each, covariances)
    variance = jnp.diagonal(covariance).real

    parts = 1 if real else 2
    wald = parts * (dc.conj() * _solve(covariance, dc)).real.sum()
    dc = jnp.where(wald > chi_squared_limit(parts * len(gain), DC_DEVIATIONS), dc, 0)

    tones = dc_tones(*pooled(means, mean_covariance), gain, geometry, real)
    tones = tones._replace(possible=tones.possible & dc.any())
    return jnp.where(tones.found, tones.rest, dc), jnp.sqrt(variance), tones


def _without_signal(
    mean: PerChannel, covariance: Covariance, at_zero: Array, gain: Array, gain_variance: Array
) -> tuple[PerChannel, Covariance]:
    """One record's means less the signal's own dc, if it has one, and their covariance.

    The plain sum of the means would not do: a carrier that aliases to zero adds to it too. The
    signal's dc reaches the channels by `gain`, which on a perfect board is `at_zero`.
    """
    identity = jnp.eye(len(gain), dtype=covariance.dtype)
    uneven = identity - jnp.outer(at_zero, at_zero.conj()) / squared(at_zero).sum()
    # The board's dc has no part along `at_zero`, and has this covariance.
    spread = covariance + _dc_power(mean, covariance, gain) * uneven
    weights = _solve(spread, gain.astype(mean.dtype)).conj()
    weights /= (weights * gain).sum()
    common = (weights * mean).sum()
    variance = einsum("a,ab,b->", weights, spread, weights.conj()).real
    # What then remains of the sum is sampling error, and goes in the direction that it came from.
    direction = einsum("ab,b->a", _ridged(covariance), at_zero)
    to_zero_sum = (
        identity - jnp.outer(direction, at_zero.conj()) / (at_zero.conj() * direction).sum()
    )
    project = einsum("ab,bc->ac", to_zero_sum, identity - jnp.outer(gain, weights))

    signal_has_dc = squared(common) > _OWN_DC_DEVIATIONS**2 * variance
    project = jnp.where(signal_has_dc, project, identity)
    covariance += jnp.diag(signal_has_dc * squared(common) * gain_variance)
    covariance = einsum("ab,bc,dc->ad", project, covariance, project.conj())
    return einsum("ab,b->a", project, mean), covariance


def _dc_power(mean: PerChannel, covariance: Covariance, gain: Array) -> Float[Array, ""]:
    """The power of the board's dc, judged mostly in the directions that the signal leaves quiet."""
    identity = jnp.eye(len(gain), dtype=covariance.dtype)
    precision = _solve(covariance, identity)
    along_gain = einsum("ab,b->a", precision, gain)
    precision -= jnp.outer(along_gain, along_gain.conj()) / (gain.conj() * along_gain).sum()
    excess = einsum("a,ab,b->", mean.conj(), precision, mean).real - (len(gain) - 1)
    return jnp.maximum(excess, 0) / or_one(jnp.trace(precision).real)


def _solve(covariance: Covariance, sides: Array) -> Array:
    return linalg.solve(_ridged(covariance), sides)


def _ridged(covariance: Covariance) -> Covariance:
    """Raised on its diagonal by more than its rounding, so that it is positive definite."""
    ridge = float(jnp.finfo(covariance.dtype).eps) ** 0.75 * or_one(jnp.trace(covariance).real)
    return covariance + ridge * jnp.eye(len(covariance), dtype=covariance.dtype)
