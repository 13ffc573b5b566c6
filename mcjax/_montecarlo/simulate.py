"""Monte Carlo studies of the estimator."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcjax._checks import as_key, is_traced, numbers_of, positive, whole
from mcjax._devices import fits_in_memory
from mcjax._montecarlo import kernel
from mcjax._montecarlo.bench import Bench
from mcjax._montecarlo.engines import Engine, Excerpt, Records, Samples, Source, Wishart
from mcjax._montecarlo.functions import source_program, statistic_program
from mcjax._montecarlo.keys import describe_key, for_models
from mcjax._montecarlo.plan import Load, make_plan
from mcjax._montecarlo.result import checked
from mcjax._montecarlo.settings import describe_study
from mcjax._montecarlo.storage import Checkpoint
from mcjax._montecarlo.study import Study
from mcjax._montecarlo.team import Team, released
from mcjax._numerics import BYTES_PER_SAMPLE
from mcjax._program import Program
from mcjax._progress import progress_bar
from mcjax._xla import inside_jit
from mcjax.delay import Delay, Ideal
from mcjax.estimate._spectrum import frequencies
from mcjax.estimate.solvers import Solver, solver_for
from mcjax.estimate.solvers.base import dense_memory
from mcjax.hardware import Board, Tolerances, assumed
from mcjax.pattern import Pattern
from mcjax.signals import Signal


def simulate(
    key: PRNGKeyArray,
    signal: Signal | Source,
    pattern: Board | Tolerances,
    length: int,
    trials: int,
    fs: ArrayLike = 1.0,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    assume: Board | None = None,
    keep: bool = False,
    statistic: Callable[[Array], Array] | None = None,
    truth: ArrayLike | None = None,
    engine: str = "samples",
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """Run `correlogram` on `trials` independent records, in memory that does not grow with them.

    Trial `i` depends on `jax.random.fold_in(key, i)` alone, whatever the chunks and devices.

    Args:
        signal: A model, or a function from a key to `length * period` Nyquist-rate samples.
        pattern: A `Pattern`, a `Hardware`, or `Tolerances` for a new board in each trial.
        length: Samples a channel in each record.
        fs, delay, solver: As for `correlogram`.
        assume: The sampler that the estimator corrects for. By default it is the one that took the
            samples or, for `Tolerances`, their nominal board.
        keep: Keep every trial's spectrum, in `Study.estimates`.
        statistic: A function of one spectrum, whose moments become `Study.statistic`.
        truth: A function's true segment densities. By default they are measured from all the
            samples of its records, at the cost of an FFT a trial.
        engine: "samples", or "wishart" to draw the covariance from its law at a cost free of the
            length. That needs `Ideal()` and a spectrum that is flat within each segment.
        chunk: Trials drawn at once on a device; by default, what suits it. Under `jit`, `vmap`
            or `grad` the default leaves room for 256 studies side by side.
        devices: Where to run; by default every device of every process.
        progress: Show a progress bar.
        checkpoint: A file to save to as the study runs, and to resume from if it exists.
    """
    given = (key, signal, pattern, assume, fs, delay, solver, statistic, truth)
    team = Team.of(devices, is_traced(given) or inside_jit())
    with team.at_home():
        key, signal, pattern, assume, fs, delay, solver, statistic, truth = released(given)
        assume = assumed(pattern.nominal if isinstance(pattern, Tolerances) else pattern, assume)
        solver, fs = solver_for(solver, assume), positive("fs", fs)
        length, trials = whole("length", length), whole("trials", trials, most=2**31 - 1)
        bench = Bench(pattern, assume, length, delay, solver)
        key, keep, period = as_key(key), bool(keep), assume.period
        chunk = None if chunk is None else whole("chunk", chunk)
        expected = _truth(signal, period, fs, truth)
        capacity, measure = team.capacity(), expected is None

        source: Signal | Program
        if isinstance(signal, Signal):
            source, draws = signal, for_models(key)
        else:
            source, draws = source_program(signal, key, length * period, team.traced), key
        samples, build = _engine(engine, source, bench, measure)
        held = BYTES_PER_SAMPLE * (min(chunk or 1, trials) * samples + period**2)
        cure = "use a shorter record, a smaller chunk or keep=False"
        fits_in_memory("this study", held + 16 * keep * trials * period, cure, capacity.memory)
        program = None if statistic is None else statistic_program(statistic, period, team.traced)
        geometry, count = bench.correction.geometry, float(bench.correction.length(length))
        experiment = kernel.Experiment(build(), geometry, solver, count, fs, program)

        if is_traced(experiment):  # a function may close over what vmap or grad is tracing
            team = Team.of(devices, traced=True)
        load = _load(experiment, samples)
        plan = make_plan(load, trials, team.size, capacity, chunk, team.traced)
        recipe, keys = None, tuple[str, ...]()
        if not team.traced:
            stated = None if truth is None else expected
            recipe = describe_study(experiment, bench, assume, signal, statistic, keep, stated)
            keys = (describe_key(key),)

        def study(totals: kernel.Totals, kept: list[Any], done: int) -> Study:
            actual = expected if totals.truth is None else totals.truth.mean
            join = jnp.concatenate if team.traced else np.concatenate
            totals, estimates = jax.tree.map(jnp.asarray, (totals, join(kept) if keep else None))
            return Study(frequencies(period, fs), actual, totals, estimates, done, keys, recipe)

        saver = checkpoint if isinstance(checkpoint, Checkpoint | None) else Checkpoint(checkpoint)
        saved = saver.resume(recipe, keys, trials) if saver else None
        totals, done = (saved.totals, saved.trials) if saved else (None, 0)
        kept = [saved.estimates] if saved else []
        sent, draws = team.send((experiment, draws))
        with progress_bar(trials, "trials", progress and not team.traced, initial=done) as bar:
            for first in range(done, trials, plan.round):
                done = min(first + plan.round, trials)
                new, estimates = kernel.run_round(sent, draws, first, done, plan, team, keep)
                totals = new if totals is None else kernel.merge(totals, new)
                kept += [estimates] if keep else []
                if not team.traced and not np.isfinite(totals.estimate.mean).all():
                    break
                if saver and (saver.is_due() or done == trials):
                    saver.save(study(totals, kept, done))
                bar.update(done - first)

        assert totals is not None
        return checked(study(totals, kept, done), experiment, source, key)


def _truth(signal: Signal | Source, period: int, fs: Array, truth: ArrayLike | None) -> Any:
    if isinstance(signal, Signal):
        if truth is not None:
            raise ValueError("a signal model knows its own truth: give truth only with a function")
        return signal.psd(period) / fs
    if not callable(signal) or isinstance(signal, type):
        raise ValueError(f"signal must be a model such as White(), or a function, not {signal!r}")
    if truth is not None and numbers_of("truth", truth, real=True).shape != (period,):
        raise ValueError(f"truth needs one density for each of {period} segments")
    return None if truth is None else jnp.asarray(truth, float)


def _engine(
    name: str, signal: Signal | Program, bench: Bench, measure: bool
) -> tuple[int, Callable[[], Engine]]:
    """The samples that a trial holds, and how to build the engine once they are known to fit."""
    pattern, length = bench.pattern, bench.length
    squares = pattern.channels**2
    if name == "wishart":
        return 2 * squares, partial(Wishart, signal, bench)
    if name != "samples":
        raise ValueError(f"unknown engine {name!r}: choose 'samples' or 'wishart'")
    if not isinstance(signal, Signal):
        return length * pattern.period + squares, partial(Records, signal, bench, measure)
    if bench.periods is not None:
        excerpt = bench.periods * pattern.period
        return 2 * excerpt + squares, partial(Samples, Excerpt(signal, excerpt), bench)
    samples = signal.working_samples(pattern, length) + squares
    return samples, lambda: Samples(_sampler(signal, pattern, length), bench)


@partial(jax.jit, static_argnums=2)
def _sampler(signal: Signal, pattern: Pattern, length: int) -> Any:
    return signal.sampler(pattern, length)


def _load(experiment: kernel.Experiment, samples: int) -> Load:
    nodes = jax.tree.leaves(experiment, is_leaf=lambda node: isinstance(node, Program))
    return Load(
        max([samples, *(node.largest_array for node in nodes if isinstance(node, Program))]),
        sum(np.size(leaf) for leaf in jax.tree.leaves(experiment.engine)),
        0 if experiment.solver.is_linear else dense_memory(experiment.pattern),
    )
