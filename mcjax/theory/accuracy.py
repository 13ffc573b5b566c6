"""What predicted and measured moments have in common."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcjax._checks import is_traced
from mcjax._pytree import Pytree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Segments = Float[Array, "period"]


class Accuracy(Pytree):
    """An estimate's `mean` and `variance` beside `truth`, the true mean density of each segment."""

    freqs: Segments
    truth: Segments

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Segments: ...  # mean and variance come from subclasses

    @property
    def bias(self) -> Segments:
        return self.mean - self.truth

    @property
    def mse(self) -> Segments:
        return self.bias**2 + self.variance

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the mean and spread beside the truth; `mcjax.plot.moments` lists the options."""
        from mcjax import plot

        return plot.moments(self, ax, **options)

    def check_range(self) -> None:
        """Refuse densities whose squares would overflow, or round to zero unnoticed."""
        if is_traced(self):
            return
        peak, limits = float(np.abs(self.mean).max()), jnp.finfo(self.mean.dtype)
        if not np.isfinite(peak):
            raise ValueError("the estimates are NaN or infinite: check the signal's samples")
        if peak and not 1e4 * limits.tiny**0.5 < peak < 1e-3 * limits.max**0.5:
            raise ValueError(
                f"densities near {peak:.1e} have variances beyond the range of {limits.dtype}: "
                "rescale the power or fs, or use float64"
            )

    def _summary(self) -> str:
        if is_traced(self) or np.ndim(self.truth) != 1:
            return f"truth of shape {np.shape(self.truth)}"
        truth, bias = (np.sqrt(np.square(values).mean()) for values in (self.truth, self.bias))
        return (
            f"{len(self.truth)} segments; rms truth {truth:.3g}, bias {bias:.3g}, "
            f"deviation {np.mean(self.variance) ** 0.5:.3g}"
        )
