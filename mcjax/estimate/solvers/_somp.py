"""Simultaneous orthogonal matching pursuit."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from mcjax._numerics import einsum, squared
from mcjax._pytree import static
from mcjax.estimate.solvers._gaussian import rounding
from mcjax.estimate.solvers._sparse import Sparse, Vectors
from mcjax.estimate.solvers.base import Covariance, probed


class SOMP(Sparse):
    """Simultaneous orthogonal matching pursuit, a sparse solver to compare with.

    It chooses, one at a time, the segment that sees most of what the chosen ones leave. This is the
    greedy baseline of the field (Tropp, Gilbert and Strauss, Signal Processing 86, 2006). It finds
    at most as many segments as there are channels, on any pattern; `ML` can find more. The chosen
    segments read their least-squares density, corrected for noise, and have no error bars. The
    name "somp" stands for `SOMP()`.

    Args:
        bands: How many segments are occupied. By default it is chosen by MDL.
        floor: Whether the other segments read the noise's density, rather than zero.
        recursive: Whether each candidate is scaled by what the chosen ones leave of it, so that
            the choice removes the most residual (Cotter, Rao, Engan and Kreutz-Delgado, IEEE
            Trans. SP 53, 2005). Without that it is Tropp's own rule, which finds far fewer.

    Examples:
        >>> pattern = mc.Pattern(7, [0, 1, 3])
        >>> signal = mc.White() + mc.Bands([(0.1, 0.2)], 10)
        >>> y = mc.sample(signal.draw(jax.random.key(0), 7000), pattern)
        >>> print(np.flatnonzero(mc.correlogram(y, pattern, solver=mc.SOMP(1)).psd))
        [4]
    """

    _spare: ClassVar[int] = 0
    recursive: bool = static(default=True)

    def __init__(
        self, bands: ArrayLike | None = None, *, floor: bool = False, recursive: bool = True
    ) -> None:
        super().__init__(bands, floor=floor)
        self._set(recursive=bool(recursive))

    def _chosen(self, covariance: Covariance, vectors: Vectors, bands: Array) -> Int[Array, "most"]:
        covariance, vectors = jax.lax.stop_gradient((covariance, vectors))

        def choose(state: tuple[Vectors, Array], _: None) -> tuple[tuple[Vectors, Array], Array]:
            left, taken = state  # what is left of each vector, at right angles to the chosen
            sizes = jnp.maximum(squared(left).sum(0), rounding(covariance))
            scores = probed(covariance, left).real / (sizes if self.recursive else 1)
            best = jnp.where(taken, -jnp.inf, scores).argmax()
            unit = left[:, best] / jnp.sqrt(sizes[best])
            left -= jnp.outer(unit, einsum("a,ak->k", unit.conj(), left))
            return (left, taken.at[best].set(True)), best

        start = vectors, jnp.zeros(vectors.shape[1], bool)
        return jax.lax.scan(choose, start, length=len(vectors))[1]
