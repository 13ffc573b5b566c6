"""Every factorisation and solve that mcjax traces. Each takes one matrix; `vmap` gives batches.

On a CPU they take a large batch a few at a time, so that no program of ours can hang, whoever
compiles it and however many threads or devices run it. See `xla.waits_for_pool`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from mcjax._support import devices
from mcjax._support.numerics import einsum
from mcjax._support.precision import real_type
from mcjax._support.rationing import rationed
from mcjax._support.xla import largest_unpooled_batch

Square = Inexact[Array, "n n"]


def _unpooled(routine: str, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` of a matrix and any right-hand sides, whose dearest step is this `routine`."""

    def call(*operands: Array) -> PyTree:
        if not devices.on_cpu():
            return function(*operands)
        most = min(largest_unpooled_batch(routine, operands[0], each) for each in operands)
        return rationed(function, max(most // 2, 1))(*operands)  # half, to leave room for padding

    return call


cholesky = _unpooled("cholesky", jnp.linalg.cholesky)
solve_lower = _unpooled("triangular_solve", partial(jax.scipy.linalg.solve_triangular, lower=True))
solve = _unpooled("lu", jnp.linalg.solve)
inverse = _unpooled("lu", jnp.linalg.inv)
eigh = _unpooled("eigh", jnp.linalg.eigh)
eigvalsh = _unpooled("eigh", jnp.linalg.eigvalsh)
qr = _unpooled("qr", jnp.linalg.qr)
qr_triangle = _unpooled("qr", partial(jnp.linalg.qr, mode="r"))
svd = _unpooled("svd", partial(jnp.linalg.svd, full_matrices=False))


@partial(_unpooled, "cholesky")
def solve_positive(matrix: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Array:
    """Solve a symmetric system, or give NaN if it is not positive definite."""
    # LAPACK stores by columns, so the transpose is the one that needs no copy.
    lower = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((lower, True), right)


@jax.custom_jvp
def inverse_factor(matrix: Square) -> Square:
    """The lower triangle M with M H Mᴴ = I, or NaN if a Hermitian H is not positive definite."""
    return _inverse_factor(matrix)


@partial(_unpooled, "cholesky")
def _inverse_factor(matrix: Square) -> Square:
    """It inverts a few columns at a time.

    From 512 entries on, OpenBLAS hands part of a triangular solve to its own threads, which then
    spin on the cores that the other trials need. In a likelihood study on JAX 0.10.2, that takes
    2.6 times as long.
    """
    lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    size = len(lower)
    pieces = -(-size // max(511 // size, 1))
    pieces = pieces if pieces <= 6 and devices.on_cpu() else 1  # large ones gain from threads
    width = -(-size // pieces)
    identity = jnp.eye(size, pieces * width, dtype=lower.dtype).reshape(size, pieces, width)
    solve = partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)
    if pieces <= largest_unpooled_batch("triangular_solve", lower, identity[:, 0]):
        found = solve(jnp.broadcast_to(lower, (pieces, size, size)), identity.swapaxes(0, 1))
    else:
        found = jnp.stack([solve(lower, identity[:, piece]) for piece in range(pieces)])
    return found.swapaxes(0, 1).reshape(size, -1)[:, :size]


@inverse_factor.defjvp
def _by_products(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative by matrix products. JAX's own rule takes triangular solves, which are slower
    and wake OpenBLAS's threads.
    """
    factor = inverse_factor(*primals)
    change = einsum("ab,bc,dc->ad", factor, *tangents, factor.conj())
    lower = np.tri(len(factor)) - np.eye(len(factor)) / 2
    return factor, -einsum("ab,bc->ac", change * lower.astype(real_type(change.dtype)), factor)


def inverse_positive(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a positive definite matrix, or NaN if it is not one."""
    root = inverse_factor(matrix)
    # A CPU multiplies faster if the transpose is written out first.
    return einsum("ik,kj->ij", jax.lax.optimization_barrier(root.T), root)
