"""A study on one CPU, as three programs: one draws, one solves and one sums.

Only the first depends on the length and on the engine. The solver depends on the sampler's size
alone, and the sums on neither. None depends on the number of trials, which is data. So the rows of
a sweep, a detection and later studies share their programs.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

from mcjax._estimate.spectrum import Spectrum
from mcjax._study.engines import Drawn, Engine
from mcjax._study.experiment import Batch, Experiment, trial_keys
from mcjax._study.functions import TrialEstimator
from mcjax._study.measurement import Measurement, Rows, solved
from mcjax._study.plan import Plan
from mcjax._study.running_moments import Totals, merge
from mcjax._support.batching import power_of_two
from mcjax._support.compiler import Call, jit
from mcjax._support.threads import compile_together, in_threads, thread_count
from mcjax._support.xla import CPU_OPTIONS

Count = UInt32[Array, ""]
_HELD = 2**20  # entries that one program hands to the next
_MOST_TRIALS = 1024  # in one call
_NONE = np.uint32(0)


class Stages:
    """An experiment's programs. Each has room for a fixed number of trials, and may run fewer."""

    def __init__(self, experiment: Experiment, plan: Plan, keep: bool, effort: int) -> None:
        self.experiment, self.plan, self.keep, self.effort = experiment, plan, keep, effort
        held = max(map(_entries_of_a_trial, experiment.measurements))
        room = min(power_of_two(_HELD / held), _MOST_TRIALS)
        self.room = -(-room // plan.chunk) * plan.chunk

    def run(self, trials: range, every_core: bool) -> Generator[tuple[range, Batch], None, None]:
        """Each round's trials and results. The cores each run whole rounds."""
        compile_together(self.calls())
        calls = list(self.calls())
        draw, *others = (call.function for call in calls)

        def run_round(part: range) -> tuple[range, Batch]:
            pieces = (part[first : first + self.room] for first in range(0, len(part), self.room))
            totals, rows = zip(*(self._step(piece, draw, others) for piece in pieces), strict=True)
            return part, (reduce(merge, totals), _joined(rows))

        threads = thread_count(calls) if every_core else 1
        return in_threads(run_round, self.plan.rounds(trials, growing=True), threads)

    def calls(self) -> Iterator[Call]:
        """The draw, then each measurement's solver and sums, with stand-ins for their inputs."""
        experiment = self.experiment
        keys = _keys(experiment.key, _NONE, self.room)
        yield (draw := _draw.call(self.effort, *self._drawing(keys, _NONE)))
        drawn = draw.zeros()
        for each, source in zip(experiment.measurements, experiment.sources, strict=True):
            yield (solve := _solve.call(self.effort, *self._solving(each, drawn[source], _NONE)))
            found = solve.zeros(), drawn[source], keys
            yield _tally.call(self.effort, *self._tallying(each, *found, range(0)))

    def _step(self, trials: range, draw: Callable, others: Sequence[Callable]) -> Batch:
        """As many trials as there is room for."""
        experiment, count = self.experiment, np.uint32(len(trials))
        keys = _keys(experiment.key, np.uint32(trials.start), self.room)
        drawn = draw(*self._drawing(keys, count))
        totals, rows = [], []
        each = experiment.measurements, experiment.sources, others[::2], others[1::2]
        for measurement, source, solve, tally in zip(*each, strict=True):
            spectra = solve(*self._solving(measurement, drawn[source], count))
            width = self._width(measurement)
            parts = [range(len(trials))[at : at + width] for at in range(0, len(trials), width)]
            arguments = partial(self._tallying, measurement, spectra, drawn[source], keys)
            sums, scenes = zip(*jax.device_get([tally(*arguments(p)) for p in parts]), strict=True)
            totals.append(reduce(merge, sums))
            rows.append((np.asarray(spectra.psd), _joined(scenes)) if self.keep else None)
        return totals, jax.tree.map(lambda kept: kept[: len(trials)], rows) if self.keep else None

    def _drawing(self, keys: PRNGKeyArray, count: np.uint32) -> tuple[object, ...]:
        experiment = self.experiment
        fixed = self.plan.chunk, experiment.measurements[0].truth_only, experiment.code
        return experiment.engine, experiment.readers, keys, count, *fixed

    def _solving(self, each: Measurement, drawn: Drawn, count: np.uint32) -> tuple[object, ...]:
        estimator = each.estimator
        if estimator.solver is None:  # its program has run with the draw, and holds the length
            estimator = estimator._replace(program=None)
        return estimator, drawn.sums, count, each.truth_only, self.experiment.code

    def _tallying(
        self, each: Measurement, spectra: Spectrum, drawn: Drawn, keys: PRNGKeyArray, part: range
    ) -> tuple[object, ...]:
        found = spectra, drawn._replace(sums=None), keys
        span = np.uint32(part.start), np.uint32(part.stop)
        fixed = self._width(each), self.keep, self.experiment.code
        return each._replace(estimator=None), found, *span, *fixed

    def _width(self, measurement: Measurement) -> int:
        """How many trials are summed at once."""
        statistic = measurement.statistic
        if statistic is None and measurement.varying is None:
            return self.room
        # The padding of a short round would now cost more than further calls.
        held = max(measurement.bins, 0 if statistic is None else statistic.largest_array)
        return min(power_of_two(_HELD / 4 / held), self.room, _MOST_TRIALS // 4)


def _entries_of_a_trial(measurement: Measurement) -> int:
    return 2 * measurement.estimator.geometry.entries + 3 * measurement.bins


def _joined(parts: tuple[PyTree, ...]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@partial(jit, static_argnames="room")
def _keys(key: PRNGKeyArray, first: Count, room: int) -> PRNGKeyArray:
    return trial_keys(key, first + jnp.arange(room, dtype=first.dtype))


@partial(jit, static_argnames=("chunk", "truth_only", "code"), options=CPU_OPTIONS)
def _draw(
    engine: Engine,
    readers: list[TrialEstimator],
    keys: PRNGKeyArray,
    count: Count,
    chunk: int,
    truth_only: bool,
    code: tuple[str, ...],
) -> list[Drawn]:
    def draw(keys: PRNGKeyArray) -> list[Drawn]:
        drawn = engine(keys, readers)
        if truth_only:  # the compiler then drops the estimators
            return [each._replace(sums=jax.tree.map(jnp.zeros_like, each.sums)) for each in drawn]
        return drawn

    return _map_first(draw, keys, count, chunk)


@partial(jit, static_argnames=("truth_only", "code"), options=CPU_OPTIONS)
def _solve(
    estimator: TrialEstimator, sums: PyTree, count: Count, truth_only: bool, code: tuple[str, ...]
) -> Spectrum:
    memory = estimator.solver_memory
    width = min(power_of_two(2**25 / memory), 16) if memory else 128
    return _map_first(partial(solved, estimator, truth_only=truth_only), sums, count, width)


@partial(jit, static_argnames=("width", "keep", "code"), options=CPU_OPTIONS)
def _tally(
    measurement: Measurement,
    found: tuple[Spectrum, Drawn, PRNGKeyArray],
    first: Count,
    stop: Count,
    width: int,
    keep: bool,
    code: tuple[str, ...],
) -> tuple[Totals, Rows | None]:
    wanted = first + jnp.arange(width, dtype=first.dtype) < stop
    spectra, drawn, keys = _taken(found, first, stop, width)
    totals, scenes = measurement.tally(spectra, drawn, keys, wanted)
    return totals, scenes if keep else None


def _taken(items: PyTree, first: Count, stop: Count, width: int) -> PyTree:
    """So many from `first` on. Copies of the last pad them, so users' code sees only real ones."""
    index = jnp.minimum(first + jnp.arange(width, dtype=first.dtype), stop - 1)
    return jax.tree.map(lambda leaf: leaf.at[index].get(mode="promise_in_bounds"), items)


def _map_first(
    function: Callable[[PyTree], PyTree], items: PyTree, count: Count, width: int
) -> PyTree:
    """`function` of the first `count` items, `width` at a time. The other results mean nothing."""
    room = len(jax.tree.leaves(items)[0])
    width = min(width, room)
    batch = jax.jit(lambda first: function(_taken(items, first, count, width)))  # traced once

    def step(turn: Count, results: PyTree) -> PyTree:
        place = partial(jax.lax.dynamic_update_slice_in_dim, start_index=turn * width, axis=0)
        return jax.tree.map(place, results, batch(turn * width))

    padded = -(-room // width) * width
    shapes = jax.eval_shape(batch, count)
    empty = jax.tree.map(lambda each: jnp.zeros((padded, *each.shape[1:]), each.dtype), shapes)
    results = jax.lax.fori_loop(_NONE, (count + width - 1) // width, step, empty)
    return jax.tree.map(lambda leaf: leaf[:room], results)
