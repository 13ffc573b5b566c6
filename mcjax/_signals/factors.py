"""Square factors F of a covariance W Wᴴ, found from W, so that its weak directions survive.

A factor must be unique, or rounding would change what a key draws. With the covariance W Wᴴ and
W = U S Vᴴ, `Bands` and the Wishart engine use the Hermitian root U S Uᴴ, which is unique even where
segments are empty. The bins between two edges share one root. `Filtered` needs a factor for each
bin, but leaves no segment empty, so it uses Cholesky's triangle, which takes a fifth of the time.
Both are found from a QR factorisation of Wᴴ, since forming W Wᴴ would lose half the digits.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from mcjax._support import linalg
from mcjax._support.numerics import einsum

Wide = Inexact[Array, "rows columns"]
Square = Inexact[Array, "rows rows"]
_CLOSE = 100  # times the ridge; a factor's own derivative is steep within this


@jax.custom_jvp
@jax.jit
def triangular_factor(wide: Wide) -> Square:
    """Cholesky's factor, by QR. It is unique only if W Wᴴ is regular."""
    triangle = linalg.qr_triangle(wide.conj().T)
    return triangle.conj().T * _signs(triangle)[None]


def _signs(triangle: Square) -> Float[Array, "rows"]:
    return jnp.where(jnp.diagonal(triangle).real < 0, -1, 1).astype(triangle.real.dtype)


@triangular_factor.defjvp
def _in_a_fixed_basis(primals: tuple[Wide], tangents: tuple[Wide]) -> tuple[Square, Square]:
    """Differentiate with QR's basis held fixed. That gives the right derivative of F Fᴴ, where QR's
    own rule is often infinite.
    """
    basis, triangle = linalg.qr(jax.lax.stop_gradient(primals[0]).conj().T)
    basis *= _signs(triangle)[None]
    return einsum("am,mb->ab", primals[0], basis), einsum("am,mb->ab", tangents[0], basis)


@jax.custom_jvp
@jax.jit
def hermitian_root(wide: Wide) -> Square:
    """U S Uᴴ, where W = U S Vᴴ. It costs several times as much as the triangle, but is unique even
    where segments are empty, so rounding cannot change what a key draws.
    """
    left, values, _ = linalg.svd(triangular_factor(wide))
    return einsum("ak,bk->ab", left * values[None], left.conj())


@hermitian_root.defjvp
def _by_sylvester(primals: tuple[Wide], tangents: tuple[Wide]) -> tuple[Square, Square]:
    """Solve F X + X F = dW Wᴴ + W dWᴴ, which in the basis U divides by sums of singular values."""
    (wide,), (change,) = primals, tangents
    root = hermitian_root(wide)
    fixed_wide, fixed_root = jax.lax.stop_gradient((wide, root))
    # By way of a square, since a GPU takes only small matrices' SVDs in a batch
    basis, triangle = linalg.qr(fixed_wide.conj().T)
    left, values, right = linalg.svd(triangle.conj().T)
    sums = values[:, None] + values[None]

    def in_basis(weights: Array, first: Array, second: Array) -> Square:
        """The Hermitian part of first secondᴴ, with its entries in the basis U weighted."""
        inner = weights * einsum("ak,am,bm,bl->kl", left.conj(), first, second.conj(), left)
        return einsum("ak,kl,bl->ab", left, inner + inner.conj().T, left.conj())

    # Each singular value of W goes into its own weight, which keeps all of them below one.
    shares = jnp.where(sums > 0, values[None] / sums, 0.5)
    slope = in_basis(shares, change, einsum("ak,kl,ml->am", left, right, basis.conj()))
    # This term is zero, but gives the second derivative what holding U and V fixed leaves out.
    inverse = jnp.where(sums > 8 * jnp.finfo(sums.dtype).eps * values[0], 1 / sums, 0)
    moved = jnp.hstack([wide - fixed_wide, fixed_root - root])
    return root, slope + in_basis(inverse, jnp.hstack([change, slope]), moved)


@jax.custom_jvp
def ridged_factor(wide: Wide) -> Square:
    """Cholesky's factor, for entries of size one. Its ridge lets two rows coincide."""
    return _with_ridge(wide)


def _ridge(wide: Wide) -> float:
    """It is at the level of rounding."""
    return 4 * wide.size * float(jnp.finfo(wide.dtype).eps)


def _with_ridge(wide: Wide) -> Square:
    covariance = einsum("ak,bk->ab", wide, wide.conj())
    return linalg.cholesky(covariance + _ridge(wide) * jnp.eye(len(wide), dtype=wide.dtype))


@ridged_factor.defjvp
def _past_a_crossing(primals: tuple[Wide], tangents: tuple[Wide]) -> tuple[Square, Square]:
    """As two rows pass each other the factor jumps, though F Fᴴ does not. So close to that, the
    derivative holds the factor's basis fixed, which is still right for F Fᴴ."""
    factor, slope = jax.jvp(_with_ridge, primals, tangents)
    basis = linalg.solve_lower(factor, *primals)
    is_close = jnp.diagonal(factor).real.min() ** 2 < _CLOSE * _ridge(*primals)
    return factor, jnp.where(is_close, einsum("ak,bk->ab", *tangents, basis.conj()), slope)
