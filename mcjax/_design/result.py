"""The outcome of a design."""

import numpy as np
from jaxtyping import Float

from mcjax import plot as drawing
from mcjax._pytree import Pytree, static
from mcjax.pattern import Pattern


class Design(Pytree):
    """An identifiable pattern, how good it is, and how it was found.

    Attributes:
        pattern: The sampler, with its offsets in ascending order.
        cost: The value minimised: `pattern.cost`, a scene's variance, or the user's objective.
        bound: A cost that no pattern of this size goes below, or None for a user's objective.
        history: The best cost so far at each checkpoint; infinite until a pattern is identifiable.
        polish_start: The index in `history` where descent ends and the polish starts.
        proven: Whether fewer channels are proven too few for this period.
    """

    pattern: Pattern
    cost: float
    bound: float | None
    history: Float[np.ndarray, "checkpoints"]
    polish_start: int = static()
    proven: bool = static()

    def plot(self, ax: "drawing.Axes | None" = None) -> drawing.Axes:
        """Draw the history against the bound."""
        return drawing.design(self, ax)

    def __repr__(self) -> str:
        cost, bound = (f"{x:.6g}" if isinstance(x, float) else x for x in (self.cost, self.bound))
        return f"Design({self.pattern}, cost={cost}, bound={bound}, proven={self.proven})"
