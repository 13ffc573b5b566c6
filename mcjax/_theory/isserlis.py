"""The covariance of what a linear solver reads.

A linear solver reads the powers P(v) = vᴴR̂v = Σ_n |vᴴz(n)|² / N of the aligned channels z at some
*probes* v, and returns p̂ = W P for a matrix of weights W. So Cov p̂ = W Cov(P) Wᵀ.

For jointly Gaussian s and t of zero mean, Cov(|s|², |t|²) = |E s t*|² + |E s t|² (Isserlis,
Biometrika 12, 1918). Hence

    Cov(P(v), P(w)) = Σ_n Σ_u |vᴴ K(n, u) w|² / N²,    K(n, u) = E z(n) z(u)ᴴ,

plus the same sum with E z(n) z(u)ᵀ and w conjugated. The code calls each sum a *pairing*. The
second, or *mirrored*, one vanishes for a circular signal, so it holds only the real parts of a
model. The sum is unchanged by a unitary transform in n, so it may run over times or over DFT bins.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from mcjax._support.numerics import einsum, squared
from mcjax._theory.outputs import Source

Blocks = Complex[Array, "terms channels channels"]
Square = Float[Array, "probes probes"]


class Pairing(NamedTuple):
    """One of the theorem's two sums: over the covariance, or over the pseudo-covariance.

    Each kind of delay has its own way to list the distinct blocks K(n, u). It passes them to the
    methods here, which apply the probes, so the same code serves both sums.
    """

    source: Source
    probes: Complex[Array, "channels probes"]
    mirrored: bool  # the pseudo-covariance, in which the second factor is not conjugated

    @property
    def sides(self) -> tuple[Complex[Array, "channels probes"], Complex[Array, "channels probes"]]:
        """What multiplies K on its left and on its right."""
        return self.probes.conj(), self.probes.conj() if self.mirrored else self.probes

    def project(self, blocks: Blocks) -> Complex[Array, "terms probes probes"]:
        """vᴴ K w, for each block K and each pair of probes."""
        left, right = self.sides
        return einsum("tak,am->tkm", einsum("tba,bk->tak", blocks, left), right)

    def energy(self, blocks: Blocks, weights: Float[Array, "terms"]) -> Square:
        """Σ weight · |vᴴ K w|² over the blocks."""
        return (weights[:, None, None] * squared(self.project(blocks))).sum(0)

    def overlap(self, blocks: Blocks, partners: Blocks) -> Square:
        """Σ Re (vᴴ K w) (vᴴ K' w)* over the blocks K and their partners K'."""
        return (self.project(blocks) * self.project(partners).conj()).real.sum(0)


def pairings(source: Source, probes: Complex[Array, "channels probes"]) -> list[Pairing]:
    """The sums that a source needs. Only a signal's real parts have a pseudo-covariance."""
    plain = Pairing(source, probes, False)
    real = source.signal.only(lambda part: part.real)
    return [plain] if real is None else [plain, Pairing(source.mirror(real), probes, True)]


def summed(term: Callable[..., Array], *arrays: Array) -> Array:
    """Σ term(*row) over the rows of `arrays`, in the memory of one term, under `grad` too."""
    shape = jax.eval_shape(term, *(array[0] for array in arrays))
    term = jax.checkpoint(term, prevent_cse=False)
    zero = jnp.zeros(shape.shape, shape.dtype)
    return jax.lax.scan(lambda total, row: (total + term(*row), None), zero, arrays)[0]
