"""`Accuracy`, the base of both predicted and measured moments: bias, mse and range checks."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from mcjax._support.checks import array_module, is_traced
from mcjax._support.display import Axes, Summarized
from mcjax._support.precision import precision_cure
from mcjax._support.pytree import Pytree

Segments = Float[Array, "period"]


class Accuracy(Pytree, Summarized):
    """An estimate's `mean` and `variance` beside `truth`, the true mean density of each segment."""

    freqs: Segments
    truth: Segments

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Segments: ...  # mean and variance come from subclasses

    @property
    def bias(self) -> Segments:
        """`mean - truth`."""
        return self.mean - self.truth

    @property
    def mse(self) -> Segments:
        """The mean squared error of each segment, `bias**2 + variance`."""
        return self.bias**2 + self.variance

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw the mean and spread beside the truth; `mcjax.plot.moments` lists the options."""
        from mcjax import plot

        return plot.moments(self, ax, **options)

    def beyond_range(self, nonzero: ArrayLike) -> Bool[Array, ""]:
        """Whether variances would overflow, or round to zero although the signal is `nonzero`."""
        xp = array_module(self)
        peak = xp.abs(xp.asarray(self.mean)).max()
        limits = jnp.finfo(self.mean.dtype)
        inside = (1e4 * limits.tiny**0.5 < peak) & (peak < 1e-3 * limits.max**0.5)
        return ~inside & (nonzero | (peak > 0))

    def check_range(self, nonzero: ArrayLike = False) -> None:
        """Refuse a concrete result that is `beyond_range`."""
        if is_traced(self):
            return
        peak = float(np.abs(self.mean).max())
        if np.isnan(peak):
            raise ValueError(
                "the estimates are NaN: check that the signal's samples are finite, and their "
                f"squares within the range of {self.mean.dtype}"
            )
        if self.beyond_range(nonzero):
            raise ValueError(
                f"densities near {peak:.1e} have variances beyond the range of {self.mean.dtype}: "
                f"rescale the power or fs{precision_cure(self.mean.dtype)}"
            )

    def _summary(self) -> str:
        if is_traced(self) or np.ndim(self.truth) != 1:
            return f"truth of shape {np.shape(self.truth)}"
        figures = "rms truth {rms truth:.3g}, bias {rms bias:.3g}, deviation {rms deviation:.3g}"
        return f"{len(self.truth)} segments; {figures.format_map(Accuracy._contents(self))}"

    def _contents(self) -> dict[str, object]:
        if np.ndim(self.truth) != 1:
            return {}
        squares = {"truth": self.truth**2, "bias": self.bias**2, "deviation": self.variance}
        return {f"rms {name}": np.mean(values) ** 0.5 for name, values in squares.items()}
