"""Linear algebra for the smoothed posterior's curvature, in time linear in the number of bins.

The posterior's Hessian has a dense L × L block for each of a segment's M bins, and diagonal links
from each block to the next, the last of which leads back to the first. With the last block held
still the others are a chain, which one sweep eliminates. A Newton step, and the diagonal of the
inverse, then cost M L³.

Here L is the period.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcjax._support.linalg import inverse_positive, solve_positive
from mcjax._support.numerics import einsum

Field = Float[Array, "bins columns"]
Blocks = Float[Array, "bins columns columns"]


def following(field: Field) -> Field:
    """Each entry's neighbour one bin higher in frequency. It wraps into the next segment."""
    return jnp.concatenate([field[1:], jnp.roll(field[:1], -1, axis=1)])


def preceding(field: Field) -> Field:
    return jnp.concatenate([jnp.roll(field[-1:], 1, axis=1), field[:-1]])


class CyclicBlockTridiagonal(NamedTuple):
    """A matrix with a dense block for each bin, and diagonal blocks that couple adjacent bins.

    It is the block diagonal of `blocks`, plus the Hessian of Σ weights (x - following(x))² / 2.
    That couples each column of a bin to the same column of the next bin, and the last bin to the
    next column of the first, which makes it cyclic. If it is not positive definite, results are
    NaN.
    """

    blocks: Blocks
    weights: Field  # between each entry and the `following` one

    def plus_diagonal(self, diagonal: Field) -> "CyclicBlockTridiagonal":
        return self._replace(blocks=self.blocks + jax.vmap(jnp.diag)(diagonal))

    def times(self, field: Field) -> Field:
        steps = self.weights * (field - following(field))
        return einsum("bkl,bl->bk", self.blocks, field) + steps - preceding(steps)

    def solve(self, right: Field) -> Field:
        """Its derivative is one more solve, not a walk back through the elimination."""
        return jax.lax.custom_linear_solve(
            self.times, right, lambda _, right: self._eliminate(right), symmetric=True
        )

    def _eliminate(self, right: Field) -> Field:
        if len(right) == 1:
            return solve_positive(self.blocks[0], right[0])[None]
        inverses, response, corner = self._factorize()
        chain = _solve_chain(inverses, self.weights, right[:-1, :, None])[..., 0]
        last = einsum("kl,l->k", corner, right[-1] + einsum("bkl,bk->l", response, right[:-1]))
        return jnp.concatenate([chain + einsum("bkl,l->bk", response, last), last[None]])

    def variances(self) -> Field:
        """The diagonal of the inverse."""
        if len(self.blocks) == 1:
            return jnp.diagonal(inverse_positive(self.blocks[0]))[None]
        inverses, response, corner = self._factorize()

        def back(later: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
            inverse, weights = link
            gain = inverse * weights[None]
            block = inverse + einsum("ij,jk,lk->il", gain, later, gain)
            return block, jnp.diagonal(block)

        links = inverses, self.weights[:-1]
        _, chain = jax.lax.scan(back, jnp.zeros_like(corner), links, reverse=True)
        chain += (einsum("bij,jk->bik", response, corner) * response).sum(-1)
        return jnp.concatenate([chain, jnp.diagonal(corner)[None]])

    def _factorize(self) -> tuple[Blocks, Blocks, Float[Array, "columns columns"]]:
        """Eliminate all bins but the last. They form a plain block-tridiagonal *chain*.

        Returns the inverses of the chain's pivots, the chain's response to the last bin's values,
        and the last bin's block of the inverse.
        """
        blocks = self.plus_diagonal(self.weights + preceding(self.weights)).blocks

        def eliminate(fill: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
            block, weights = link
            inverse = inverse_positive(block - fill)
            return weights[:, None] * inverse * weights[None], inverse

        links = blocks[:-1], self.weights[:-1]
        _, inverses = jax.lax.scan(eliminate, jnp.zeros_like(blocks[0]), links)
        first, last = jnp.roll(jnp.diag(self.weights[-1]), 1, axis=0), jnp.diag(self.weights[-2])
        coupling = jnp.zeros_like(inverses).at[0].add(first).at[-1].add(last)
        response = _solve_chain(inverses, self.weights, coupling)
        fill = einsum("ki,kl->il", first, response[0]) + self.weights[-2][:, None] * response[-1]
        return inverses, response, inverse_positive(blocks[-1] - fill)


def _solve_chain(
    inverses: Blocks, weights: Field, right: Array
) -> Float[Array, "bins columns sides"]:
    """Solve the block-tridiagonal chain by forward and back substitution."""

    def forward(carried: Array, link: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, weights, side = link
        found = einsum("kl,ln->kn", inverse, side + carried)
        return weights[:, None] * found, found

    def back(later: Array, link: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, weights, found = link
        found += einsum("kl,ln->kn", inverse, weights[:, None] * later)
        return found, found

    zeros = jnp.zeros_like(right[0])
    _, found = jax.lax.scan(forward, zeros, (inverses, weights[:-1], right))
    return jax.lax.scan(back, zeros, (inverses, weights[:-1], found), reverse=True)[1]
