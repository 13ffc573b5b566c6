"""The discrete search on the grid, or *polish*: its stages, their order and their budgets.

Searches count their work and never time it, so that a key gives the same design on any machine. A
unit of work is very roughly a nanosecond on one core.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from mcjax._design.grid.constraints import Constraints
from mcjax._design.grid.constructions import constructed_cover
from mcjax._design.grid.elite_set import EliteSet, Offsets, indicator
from mcjax._design.grid.orbits import symmetric_patterns
from mcjax._design.grid.swaps import LagCost, MissingLags, Sampled, Shortlisted
from mcjax._design.grid.tabu import Neighbourhood, tabu_search
from mcjax._design.objectives.objective import white_objective
from mcjax._design.objectives.request import DesignRequest
from mcjax._sampler.pattern import Pattern

# The work of each stage at budget 1, in the units of `Objective.effort`
ORBIT_WORK = 8e8
TABU_WORK = 2.5e9
COVER_WORK = 5e9
GENERAL_WORK = 3e9  # each of descent and polish, for a scene or a user's function
LIKELIHOOD_WORK = 8e9  # more, since the likelihood's cost has far more local minima
CHECKPOINTS = 25  # entries that each stage adds to a design's history


def polish_elite(
    rng: Generator, constraints: Constraints, request: DesignRequest, elite: EliteSet, budget: float
) -> EliteSet:
    """Improve on the set by constructions and tabu search."""
    objective = elite.objective
    if objective.exact is None:
        return _polish_white(rng, constraints, budget, elite)
    # Good patterns for white noise are identifiable, and cheap to find.
    white = _polish_white(rng, constraints, budget / 3)
    # Multiplying a pattern permutes its lags, which changes every cost but that for white noise.
    copies = _multiples(rng, constraints, np.tile(white.best(8), (32, 1)))
    elite = elite.collect([white.offsets, copies])
    neighbourhood: Neighbourhood = Shortlisted(objective.exact, request.period)
    moves = GENERAL_WORK / objective.effort / (Shortlisted.count + 3)
    if request.solver == "ml":
        neighbourhood = Sampled(objective.exact, request.period)
        moves = LIKELIHOOD_WORK / request.effort / Sampled.count
    return elite.collect(_tabu(rng, neighbourhood, constraints, elite.best(4), budget * moves))


def white_design(rng: Generator, constraints: Constraints) -> Pattern | None:
    """A design for white noise to compare with, if a short search finds one."""
    only = constraints.patterns == 1
    offsets = constraints.draw(rng, 1) if only else _polish_white(rng, constraints, 0.1).offsets
    pattern = Pattern(constraints.period, offsets[0])
    return pattern if pattern.is_identifiable else None


def _polish_white(
    rng: Generator, constraints: Constraints, budget: float, elite: EliteSet | None = None
) -> EliteSet:
    """Minimise `Pattern.cost` by constructions and tabu search, or else at least see every lag."""
    period, channels = constraints.period, constraints.channels
    elite = elite or EliteSet.empty(white_objective(period, channels), period, channels)
    elite = elite.merge(constraints.draw(rng, 16))
    elite = elite.collect(_structured(rng, constraints, budget * ORBIT_WORK))
    move_work = 5000 + 60 * channels * period + period**2 * (1 + channels / 32)
    starts = elite.best(16 if period <= 128 else 4 if period <= 1024 else 1)
    found = _tabu(rng, LagCost(period), constraints, starts, budget * TABU_WORK / move_work)
    elite = elite.collect(found)
    if np.isinf(elite.costs[0]):
        for batch in fill_lags(rng, constraints, budget * COVER_WORK):
            elite = elite.merge(batch)
            if np.isfinite(elite.costs[0]):
                break
    return elite


def fill_lags(rng: Generator, constraints: Constraints, work: float) -> Iterator[Offsets]:
    """Tabu search for any identifiable pattern. Counting missed lags is quicker than the cost."""
    period, channels = constraints.period, constraints.channels
    move_work = 3000 + 6 * channels * period * (1 + period // 64)
    starts = constraints.draw(rng, 32 if period <= 256 else 2)
    return _tabu(rng, MissingLags(period), constraints, starts, work / move_work)


def _tabu(
    rng: Generator, swaps: Neighbourhood, constraints: Constraints, starts: Offsets, moves: float
) -> Iterator[Offsets]:
    """A tabu search on the free offsets, of `moves` in all, shared among the starts."""
    # A small problem has few patterns to visit, whatever the budget.
    steps = math.ceil(min(moves / len(starts), 2 * constraints.patterns))
    return tabu_search(rng, swaps, starts, constraints.free, steps, CHECKPOINTS)


def _structured(rng: Generator, constraints: Constraints, work: float) -> Iterator[Offsets]:
    period, channels = constraints.period, constraints.channels
    cover = constructed_cover(period)
    if cover.size <= channels + 1:
        yield _multiples(rng, constraints, np.tile(cover, (64, 1)))
    for taken in symmetric_patterns(rng, period, channels, work):
        yield constraints.adapt(rng, np.tile(taken, (4, 1)))


def _multiples(rng: Generator, constraints: Constraints, patterns: Offsets) -> Offsets:
    """Each pattern times a random number coprime to the period, adapted to the constraints."""
    period = constraints.period
    units = np.flatnonzero(np.gcd(np.arange(period), period) == 1)
    multiples = rng.choice(units, (len(patterns), 1)) * patterns % period
    return constraints.adapt(rng, indicator(multiples, period))
