"""`DesignRequest`: the checked arguments that the optimisers share, and the final comparison."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcjax._design.objectives.family import Family, Signals, Weights, members, solver_name
from mcjax._design.objectives.prediction import BoardSkews, predicted_errors
from mcjax._design.result import Comparison
from mcjax._estimate.solvers import Solver
from mcjax._sampler import Sampler
from mcjax._sampler.pattern import Pattern
from mcjax._signals import Signal
from mcjax._support.checks import check_int
from mcjax._support.compiler import jit
from mcjax._support.messages import warn
from mcjax._support.precision import widened
from mcjax.exceptions import UsageWarning

SCENES = 64  # drawn from a model that varies, by default
_FRESH_SCENES, _FRESH_CASES = 128, 512  # in a comparison: scenes, and pairs of scene and board


class DesignRequest(NamedTuple):
    """What one of the `optimize` functions was asked to minimise, once it is checked.

    That is the variance for a `family` of scenes, or a user's `function`. With neither, it is the
    variance for white noise.
    """

    period: int
    channels: int
    solver: str | None  # None for a user's function
    function: Callable[[Array], Array] | None = None
    family: Family | None = None
    unseen: Family | None = None  # scenes that the search does not see, to judge its result on
    skew: float = 0.0  # the rms by which a board misses each time
    length: float | None = None  # of a record, if those boards stay uncalibrated

    @staticmethod
    def of(
        rng: np.random.Generator,
        period: int,
        channels: int,
        signal: Signals | None,
        weights: Weights,
        solver: str | Solver,
        objective: Callable[[Array], Array] | None,
        scenes: int | None,
        unseen: Signals | None,
        worst: bool,
        skew: float = 0.0,
        length: int | None = None,
        *,
        draws: bool = True,
        has_floor: bool = False,
    ) -> "DesignRequest":
        """Check the public arguments, and tabulate the scenes.

        A model that varies is replaced by `scenes` of its draws. If `scenes` is None and `draws` is
        false, its mean spectrum is used instead. A sampler that `has_floor` adds noise of its own.
        """
        name = solver_name(solver)
        if signal is not None and objective is not None:
            raise ValueError(
                "give signal or objective, not both: an objective can call relaxed_variance"
            )
        if length is not None and not skew:
            raise ValueError("length counts the bias of boards that are skewed: give skew too")
        if signal is None:
            if weights is not None:
                raise ValueError("weights say which segments of a signal matter: give signal too")
            asked = {"scenes": scenes is not None, "unseen": unseen is not None, "worst": worst}
            asked |= {"skew": skew > 0, "solver": objective is not None and name != "ls"}
            ignored = [option for option, given in asked.items() if given]
            if ignored:
                raise ValueError(f"{ignored[0]} is part of a design for a scene: give signal too")
            return DesignRequest(period, channels, name if objective is None else None, objective)

        def family(signals: list[Signal], count: int | None) -> Family:
            found = Family.of(signals, period, weights, name, bool(worst), count, rng)
            if not has_floor:
                found.check_floor(channels)
            return found

        signals = members(signal, period)
        varying = [each for each in signals if each.varies]
        if scenes is not None and not varying:
            raise ValueError("scenes are drawn from a model that varies, such as RandomBands")
        count = (SCENES if draws else None) if scenes is None else check_int("scenes", scenes)
        varying = varying if count else []
        if (unseen is not None or varying) and np.ndim(weights) > 1:  # type: ignore[arg-type]
            raise ValueError("unseen scenes need weights that suit any: one row, or 'relative'")
        samples = None if length is None else float(check_int("length", length))
        seen = family(signals, count)
        others = varying if unseen is None else members(unseen, period)
        fresh = family(others, _FRESH_SCENES) if others else None
        return DesignRequest(period, channels, name, None, seen, fresh, skew, samples)

    @property
    def scenes(self) -> int:
        return 1 if self.family is None else len(self.family.peaks)

    @property
    def effort(self) -> float:
        """The work of one `predicted_cost`."""
        passes = 1 if self.solver == "ml" else 8
        return self.scenes * (5000 + self.period**2 * (passes * self.channels + self.period / 4))

    def boards(self, rng: np.random.Generator, count: int) -> BoardSkews | None:
        """About `count` random boards, in pairs of opposite skew. None without `skew`."""
        if not self.skew:
            return None
        drawn = self.skew * rng.standard_normal((math.ceil(count / 2), self.channels))
        return BoardSkews(np.vstack([drawn, -drawn]), self.length)  # type: ignore[arg-type]

    def compare(
        self, rng: np.random.Generator, design: Sampler, white: Pattern | None
    ) -> Comparison:
        """Evaluate both designs, on unseen scenes if there are any. Call it in float64."""
        family = jax.tree.map(widened, self.family if self.unseen is None else self.unseen)
        scenes = len(family.peaks)
        boards = self.boards(rng, max(_FRESH_CASES // scenes, 16))

        def evaluate(board: Sampler | None) -> tuple[float, np.ndarray]:
            if board is None:
                return np.nan, np.full(family.period, np.nan)
            total, rms = _cost_and_rms(family, np.asarray(board.times), boards)
            return float(total) * float(family.unit) ** 2, np.asarray(rms)

        cost, rms = evaluate(design)
        white_cost, white_rms = evaluate(white)
        if self.unseen is not None and cost > 1.05 * white_cost:
            warn(
                UsageWarning,
                f"on scenes that the search did not see, this design costs {cost:.4g}, and one for "
                f"white noise only {white_cost:.4g}: give it more scenes, or use comparison.white",
            )
        psd = np.mean(np.mean(family.levels, -1) * np.asarray(family.peaks)[:, None], 0)
        fresh_scenes = 0 if self.unseen is None else scenes
        fresh_boards = 0 if boards is None else len(boards.skews)
        return Comparison(cost, white_cost, white, psd, rms, white_rms, fresh_scenes, fresh_boards)


@jit
def _cost_and_rms(
    family: Family, times: Array, boards: BoardSkews | None
) -> tuple[Float[Array, ""], Float[Array, "period"]]:
    """The cost in units of `family.unit**2`, and each segment's rms error over the scenes."""
    found = predicted_errors(family, times, boards)
    top = family.peaks.max()
    mean = (found * (family.peaks / top)[:, None] ** 2).mean(0)
    return family.aggregate((family.emphasis * found).sum(-1)), top * jnp.sqrt(abs(mean))
