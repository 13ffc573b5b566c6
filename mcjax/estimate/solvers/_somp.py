"""Simultaneous orthogonal matching pursuit."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mcjax._numerics import einsum, nonzero, squared
from mcjax.estimate.solvers._sparse import Sparse, Vectors
from mcjax.estimate.solvers.base import Covariance, probed


class SOMP(Sparse):
    """Choose, one at a time, the segment that sees most of what the chosen ones leave.

    This is the greedy baseline of the field (Tropp, Gilbert and Strauss, Signal Processing 86,
    2006). It finds at most as many segments as there are channels, on any pattern.

    Args:
        bands: How many segments are occupied. By default it is chosen by MDL.
        floor: Whether the other segments read the noise's density, rather than zero.
    """

    _spare: ClassVar[int] = 0

    def _chosen(self, covariance: Covariance, vectors: Vectors, bands: Array) -> Int[Array, "most"]:
        covariance, vectors = jax.lax.stop_gradient((covariance, vectors))

        def choose(state: tuple[Vectors, Array], _: None) -> tuple[tuple[Vectors, Array], Array]:
            left, taken = state  # what is left of each vector, at right angles to the chosen
            best = jnp.where(taken, -jnp.inf, probed(covariance, left).real).argmax()
            unit = left[:, best] / jnp.sqrt(nonzero(squared(left[:, best]).sum()))
            left -= jnp.outer(unit, einsum("a,ak->k", unit.conj(), left))
            return (left, taken.at[best].set(True)), best

        start = vectors, jnp.zeros(vectors.shape[1], bool)
        return jax.lax.scan(choose, start, length=len(vectors))[1]
