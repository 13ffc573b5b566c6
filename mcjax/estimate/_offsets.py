"""Each channel's dc, from the means of its records."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from mcjax._numerics import chi_squared_limit, einsum, nonzero, squared


def offsets(
    means: Complex[Array, "records channels"],
    blur: Complex[Array, "records channels channels"],
    gain: Inexact[Array, "channels"],
    gain_variance: Float[Array, "channels"],
    real: Array,
) -> tuple[Complex[Array, "channels"], Float[Array, "channels"]]:
    """The dc and its rms error. `blur` is the covariance that the signal gives the means.

    What the means share, in proportion to the gains, is the signal's own dc. If that does not stand
    out of the blur it goes with the rest, since leaving it would put a false line at zero.
    """
    identity, parts = jnp.eye(len(gain), dtype=blur.dtype), 2 - real

    def one(mean: Array, blur: Array) -> tuple[Array, Array]:
        own = squared(mean.sum()) > 9 * blur.sum().real
        apart = identity - own * (gain / gain.sum())[:, None]
        blur += jnp.diag(own * squared(mean.sum() / gain.sum()) * gain_variance)
        return einsum("ab,b->a", apart, mean), einsum("ab,bc,dc->ad", apart, blur, apart.conj())

    each, covariances = jax.vmap(one)(means, blur)
    weights = 1 / nonzero(einsum("raa->r", covariances).real)
    weights /= weights.sum()
    dc, covariance = einsum("r,ra->a", weights, each), einsum("r,rab->ab", weights**2, covariances)
    variance = jnp.diagonal(covariance).real

    ridge = float(jnp.finfo(blur.dtype).eps) ** 0.75 * nonzero(variance.sum()) * identity
    wald = parts * (dc.conj() * jnp.linalg.solve(covariance + ridge, dc)).real.sum()
    return jnp.where(wald > chi_squared_limit(parts * len(gain), 3.1), dc, 0), jnp.sqrt(variance)
