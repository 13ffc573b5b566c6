"""The discrete search on the grid: which stages run, in what order and for how long."""

from collections.abc import Iterable

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from mcjax._design.grid import polish as stages
from mcjax._design.grid.constraints import Constraints
from mcjax._design.grid.elite_set import EliteSet, Offsets, indicator
from mcjax._design.grid.tabu import Landscape
from mcjax._design.objectives.objective import Objective, white_objective
from mcjax._design.objectives.prediction import predicted_cost
from mcjax._design.objectives.request import DesignRequest
from mcjax.pattern import Pattern

# The work of each stage at budget 1, in the units of `Objective.effort`
ORBIT_WORK = 8e8
TABU_WORK = 2.5e9
COVER_WORK = 5e9
GENERAL_WORK = 3e9  # each of descent and polish, for a scene or a user's function
LIKELIHOOD_WORK = 8e9  # its cost has far more local minima
_BATCH = 8  # patterns scored by one compiled call


def is_met(objective: Objective, elite: EliteSet) -> bool:
    """Whether the best pattern so far is at the bound, so that no search can do better."""
    best = elite.costs.min(initial=np.inf)
    return objective.bound is not None and best <= objective.bound * (1 + 1e-12)


def collect(objective: Objective, elite: EliteSet, batches: Iterable[Offsets]) -> EliteSet:
    """Merge batches of candidates into the set, and ask for no more once the bound is met."""

    def score(offsets: Offsets) -> Float[np.ndarray, "count"]:
        return objective.evaluate(indicator(offsets, elite.period), _BATCH)

    for batch in () if is_met(objective, elite) else batches:
        elite = elite.merge(batch, None if objective.exact is None else score)
        if is_met(objective, elite):
            break
    return elite


def polish_elite(
    rng: np.random.Generator,
    constraints: Constraints,
    request: DesignRequest,
    objective: Objective,
    elite: EliteSet,
    budget: float,
) -> EliteSet:
    """Improve on the set by constructions and tabu search."""
    if objective.exact is None:
        return _polish_white(rng, constraints, budget, elite)
    # Good patterns for white noise are identifiable, and cheap to find.
    white = _polish_white(rng, constraints, budget / 3)
    elite = collect(objective, elite, [white.offsets, stages.multiples(rng, constraints, white)])
    landscape: Landscape = stages.Shortlisted(objective.exact, request.period)
    moves = GENERAL_WORK / objective.effort / (stages.SHORTLIST + 3)
    if request.solver == "ml":
        landscape = stages.Sampled(Partial(predicted_cost, request.family), request.period)
        moves = LIKELIHOOD_WORK / request.effort / stages.SAMPLE
    found = stages.search_from(rng, landscape, constraints, elite.leaders(4), budget * moves)
    return collect(objective, elite, found)


def white_design(rng: np.random.Generator, constraints: Constraints) -> Pattern | None:
    """A design for white noise to compare with, if a short search finds one."""
    only = constraints.patterns == 1
    offsets = constraints.draw(rng, 1) if only else _polish_white(rng, constraints, 0.1).offsets
    pattern = Pattern(constraints.period, offsets[0])
    return pattern if pattern.is_identifiable else None


def _polish_white(
    rng: np.random.Generator, constraints: Constraints, budget: float, elite: EliteSet | None = None
) -> EliteSet:
    size = constraints.period, constraints.channels
    white, elite = white_objective(*size), elite or EliteSet.empty(*size)
    elite = elite.merge(constraints.draw(rng, 16))
    elite = collect(white, elite, stages.structured(rng, constraints, budget * ORBIT_WORK))
    elite = collect(white, elite, stages.level_lags(rng, constraints, elite, budget * TABU_WORK))
    if np.isinf(elite.costs[0]):
        for batch in stages.fill_lags(rng, constraints, budget * COVER_WORK):
            elite = elite.merge(batch)
            if np.isfinite(elite.costs[0]):
                break
    return elite
