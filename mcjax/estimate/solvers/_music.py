"""Multiple signal classification."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mcjax._numerics import einsum, squared
from mcjax.estimate.solvers._sparse import Sparse, Vectors
from mcjax.estimate.solvers.base import Covariance


class MUSIC(Sparse):
    """Choose the segments that lie furthest from the covariance's noise subspace.

    This is the subspace baseline of the field (Schmidt, IEEE Trans. AP 34, 1986; Feng and Bresler,
    ICASSP 1996). It finds fewer segments than there are channels, on any pattern. `bands` and
    `floor` are as for `SOMP`.
    """

    _spare: ClassVar[int] = 1

    def _chosen(self, covariance: Covariance, vectors: Vectors, bands: Array) -> Int[Array, "most"]:
        covariance, vectors = jax.lax.stop_gradient((covariance, vectors))
        _, basis = jnp.linalg.eigh(covariance)
        is_noise = jnp.arange(len(basis)) < len(basis) - bands
        distances = squared(einsum("an,ak->nk", basis.conj(), vectors) * is_noise[:, None]).sum(0)
        return jnp.argsort(distances)[: len(basis)]
