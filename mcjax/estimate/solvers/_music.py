"""Multiple signal classification."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from mcjax._numerics import einsum, squared
from mcjax.estimate.solvers._sparse import Sparse, Vectors
from mcjax.estimate.solvers.base import Covariance


class MUSIC(Sparse):
    """Multiple signal classification, a sparse solver to compare with.

    It chooses the segments that lie furthest from the covariance's noise subspace. This is the
    subspace baseline of the field (Schmidt, IEEE Trans. AP 34, 1986; Feng and Bresler, ICASSP
    1996). It finds fewer segments than there are channels, on any pattern, and reads their
    densities as `SOMP` does. The name "music" stands for `MUSIC()`.

    Args:
        bands: How many segments are occupied. By default it is chosen by MDL.
        floor: Whether the other segments read the noise's density, rather than zero.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> print(np.flatnonzero(mc.correlogram(y, pattern, solver=mc.MUSIC(1)).psd))
        [4]
    """

    _spare: ClassVar[int] = 1

    def _chosen(self, covariance: Covariance, vectors: Vectors, bands: Array) -> Int[Array, "most"]:
        covariance, vectors = jax.lax.stop_gradient((covariance, vectors))
        _, basis = jnp.linalg.eigh(covariance)
        is_noise = jnp.arange(len(basis)) < len(basis) - bands
        distances = squared(einsum("an,ak->nk", basis.conj(), vectors) * is_noise[:, None]).sum(0)
        return jnp.argsort(distances)[: len(basis)]
