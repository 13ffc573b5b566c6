"""What the design functions return: a sampler, and how good it is."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from mcjax._sampler.hardware import Hardware
from mcjax._sampler.mixer import Mixer
from mcjax._sampler.pattern import Pattern
from mcjax._support.display import Axes, Summarized
from mcjax._support.pytree import Pytree, static


class Comparison(Pytree):
    """A design for a scene beside one for white noise, as a design's `comparison`.

    Use it to judge what knowing the scene has gained. A design does better on the cases that its
    search saw, so the figures are for fresh ones where there are any.

    Attributes:
        cost: The design's cost.
        white_cost: That of the design for white noise, on the same scenes and boards.
        white: That design's `Pattern`. If none was found it is None, and its figures are NaN.
        psd: The mean density of the scenes, at `fs=1`, shaped (period,).
        rms: The design's rms error in each segment, times the square root of the length.
        white_rms: The same for the design for white noise.
        fresh_scenes: How many scenes there were that the search had not seen. With none, the
            figures are for its own.
        fresh_boards: How many skewed boards there were, all unseen; 0 without `skew`.
    """

    cost: float
    white_cost: float
    white: Pattern | None
    psd: Float[np.ndarray, "period"]
    rms: Float[np.ndarray, "period"]
    white_rms: Float[np.ndarray, "period"]
    fresh_scenes: int = static()
    fresh_boards: int = static()

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw the error by segment; `mcjax.plot.comparison` lists `length` and the rest."""
        from mcjax import plot

        return plot.comparison(self, ax, **options)

    def __repr__(self) -> str:
        fresh = {"scenes": self.fresh_scenes, "boards": self.fresh_boards}
        cases = " and ".join(f"{count} fresh {kind}" for kind, count in fresh.items() if count)
        return (
            f"Comparison({_shown(self.cost)} against {_shown(self.white_cost)} for a white-noise "
            f"design, on {cases or 'the scenes that the search saw'})"
        )


class Design(Pytree, Summarized):
    """An identifiable pattern and how good it is, from `optimize_pattern` or `minimal_pattern`.

    Attributes:
        pattern: The sampler, with its offsets in ascending order.
        cost: The value minimised: `pattern.cost`, a scene's variance, or your own objective.
        bound: A cost that no pattern of this size goes below. It ignores constraints, and may be
            out of reach. None for a scene with "ml", and for your own objective.
        history: The best cost so far at each checkpoint; infinite until a pattern is identifiable.
        polish_start: The index in `history` where descent ends and the polish starts.
        proven: Whether fewer channels are proven too few for this period.
        solver: The one that it is for, "ls" or "ml". None for your own objective, and from
            `minimal_pattern`.
        comparison: For a scene, its `Comparison` with a design for white noise. Otherwise None.
    """

    pattern: Pattern
    cost: float
    bound: float | None
    history: Float[np.ndarray, "checkpoints"]
    polish_start: int = static()
    proven: bool = static()
    solver: str | None = static(default=None)
    comparison: Comparison | None = None

    def plot(self, ax: "Axes | None" = None) -> Axes:
        """Draw the history against the bound."""
        from mcjax import plot

        return plot.design(self, ax)

    def _contents(self) -> dict[str, object]:
        names = "pattern", "cost", "bound", "proven", "solver", "comparison"
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        figures = f"cost={_shown(self.cost)}, bound={_shown(self.bound)}, proven={self.proven}"
        return f"Design({self.pattern}, {figures}, solver={self.solver!r})"


class TimingDesign(Pytree, Summarized):
    """Sampling times off the grid and how good they are, from `optimize_timing`.

    Attributes:
        hardware: The sampler: the nearest offsets, in order of time, with the rest as skew.
        cost: The value minimised.
        history: The best cost so far after each round of descents, and each step of rounding.
        cost_without_gap: What the same search reaches without `gap`, or None if none was asked for.
        comparison: Its `Comparison` with a design for white noise on the grid. None for your own
            objective.
        solver: The one that it is for, "ls" or "ml". None for your own objective.
    """

    hardware: Hardware
    cost: float
    history: Float[np.ndarray, "checkpoints"]
    cost_without_gap: float | None
    comparison: Comparison | None
    solver: str | None = static()

    @property
    def times(self) -> Float[Array, "channels"]:
        """When each channel samples, in Nyquist samples from the start of a period."""
        return self.hardware.times

    def plot(self, ax: "Axes | None" = None) -> Axes:
        """Draw the history."""
        from mcjax import plot

        return plot.design(self, ax)

    def _contents(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("cost", "solver", "comparison", "times")}

    def __repr__(self) -> str:
        return f"TimingDesign({self.hardware}, cost={_shown(self.cost)}, solver={self.solver!r})"


class MixerDesign(Pytree, Summarized):
    """The chips of a modulated wideband converter and how good they are, from `optimize_mixer`.

    Attributes:
        mixer: The sampler, which `Mixer.from_chips` makes of the chips.
        chips: Each branch's waveform, shaped (branches, period).
        cost: The length times the weighted mean variance. It is for scenes that the search did not
            see, if there are any.
        random_cost: The median cost of random signs, on the same scenes.
        history: The best cost so far on the search's own scenes, at each checkpoint.
        polish_start: The index in `history` where the descents end and single flips start.
        solver: The one that it is for, "ls" or "ml".
    """

    mixer: Mixer
    chips: Float[np.ndarray, "branches period"]
    cost: float
    random_cost: float
    history: Float[np.ndarray, "checkpoints"]
    polish_start: int = static()
    solver: str = static()

    def plot(self, ax: "Axes | None" = None) -> Axes:
        """Draw the history."""
        from mcjax import plot

        return plot.design(self, ax)

    def _contents(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("mixer", "cost", "random_cost", "solver")}

    def __repr__(self) -> str:
        figures = f"cost={_shown(self.cost)}, random_cost={_shown(self.random_cost)}"
        return f"MixerDesign({self.mixer}, {figures}, solver={self.solver!r})"


def _shown(value: object) -> object:
    return f"{value:.6g}" if isinstance(value, float) else value
