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
from mcjax._montecarlo.engines import Engine, Excerpt, Records, Samples
from mcjax._montecarlo.functions import (
    Estimator,
    Statistic,
    estimator_program,
    rate_of,
    source_program,
    statistic_program,
    takes_two,
)
from mcjax._montecarlo.job import Job
from mcjax._montecarlo.keys import for_models
from mcjax._montecarlo.plan import Load, make_plan
from mcjax._montecarlo.result import checked
from mcjax._montecarlo.settings import describe_study
from mcjax._montecarlo.study import Study
from mcjax._montecarlo.team import Team, released
from mcjax._montecarlo.wishart import Wishart, sub_bands
from mcjax._numerics import BYTES_PER_SAMPLE
from mcjax._program import Program
from mcjax._xla import inside_jit
from mcjax.delay import Delay, Ideal
from mcjax.estimate._spectrum import Spectrum, frequencies
from mcjax.estimate.solvers import ML, Solver, solver_for
from mcjax.estimate.solvers.base import dense_memory
from mcjax.hardware import Board, Tolerances, assumed, nominal_of
from mcjax.pattern import Pattern
from mcjax.signals.base import Signal, Source, as_signal, has_function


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
    estimator: Estimator | None = None,
    assume: Board | None = None,
    keep: bool = False,
    statistic: Statistic | None = None,
    truth: ArrayLike | None = None,
    engine: str = "samples",
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """Run `correlogram` on `trials` independent records, in memory that does not grow with them.

    Choose it where `moments` has no answer: for an iterative solver, a signal that is not Gaussian,
    jitter and bits, or an estimator of your own. `sweep` runs it over a grid of settings.

    Args:
        key: A JAX random key. Trial `i` depends on `jax.random.fold_in(key, i)` alone, whatever the
            chunks and devices.
        signal: A model, a function from a key to `length * period` Nyquist-rate samples, or a
            sum of both.
        pattern: A `Pattern`, a `Hardware`, or `Tolerances` for a new board in each trial.
        length: Samples a channel in each record.
        trials: How many records to draw.
        fs: The Nyquist rate, in hertz.
        delay: How the channels are aligned, as for `correlogram`.
        solver: A `Solver` or its name, as for `correlogram`.
        estimator: Run this instead of `correlogram`: a JAX function from a trial's samples, and
            the pattern if it needs two arguments, to a two-sided `Spectrum` of any number of bins.
        assume: The sampler that the estimator corrects for. By default it is the one that took the
            samples or, for `Tolerances`, their nominal board.
        keep: Keep every trial's spectrum, in `Study.estimates`.
        statistic: A function of a trial's densities or, if it needs two arguments, of its
            `Spectrum` and its true densities. Its moments become `Study.statistic`.
        truth: A function's true densities. By default they are measured from all the
            samples of its records, at the cost of an FFT a trial.
        engine: "samples", or "wishart" to draw the covariance from its law at a cost free of the
            length. That needs `Ideal()` and a sum of `Bands` and `White`. It is the law of a
            periodic record, which does not leak.
        chunk: Trials drawn at once on a device; by default, what suits it. Under `jit`, `vmap`
            or `grad` the default leaves room for 256 studies side by side.
        devices: Where to run; by default every device of every process.
        progress: Show a progress bar.
        checkpoint: A file to save to as the study runs, and to resume from if it exists.

    Returns:
        A `Study`: the estimate's bias, variance and covariance, each with its standard error.

    Examples:
        >>> key, pattern = jax.random.key(0), mc.Pattern(7, [0, 1, 3])
        >>> study = mc.simulate(key, mc.White(), pattern, length=100, trials=1000)
        >>> exact = mc.moments(mc.White(), pattern, length=100)
        >>> print(np.all(abs(study.variance - exact.variance) < 4 * study.variance_stderr))
        True
    """
    given = (key, signal, pattern, assume, fs, delay, solver, estimator, statistic, truth)
    team = Team.of(devices, is_traced(given) or inside_jit())
    with team.at_home():
        key, signal, pattern, assume, fs, delay, solver, estimator, statistic, truth = released(
            given
        )
        if estimator is not None:
            solver = _no_solver(estimator, delay, solver, assume, engine)
        assume = assumed(nominal_of(pattern), assume)
        solver, fs = solver_for(solver, assume), positive("fs", fs)
        length, trials = whole("length", length), whole("trials", trials, most=2**31 - 1)
        bench = Bench(pattern, assume, length, delay, solver)
        key, keep, period = as_key(key), bool(keep), assume.period
        chunk = None if chunk is None else whole("chunk", chunk)
        capacity, model = team.capacity(), as_signal(signal)

        source: Signal | Program
        if has_function(model):
            source, draws = source_program(model, key, length * period, team.traced), key
        else:
            source, draws = model, for_models(key)
        values = jax.ShapeDtypeStruct((period,), jnp.result_type(float))
        spectrum = Spectrum(values, values, jax.ShapeDtypeStruct((), bool))  # type: ignore[arg-type]
        if estimator is not None:
            own = estimator_program(
                estimator, assume, _samples_of(source, bench, draws), team.traced
            )
            bench, spectrum, fs = bench._replace(estimator=own), own.result, rate_of(own, fs)
        bins = spectrum.psd.shape[0]
        expected = _truth(source, bins, fs, truth, length * period)

        samples, build = _engine(engine, source, bench, bins, expected is None)
        held = BYTES_PER_SAMPLE * (min(chunk or 1, trials) * samples + period**2)
        cure = "use a shorter record, a smaller chunk or keep=False"
        fits_in_memory("this study", held + 16 * keep * trials * bins, cure, capacity.memory)
        program = None if statistic is None else statistic_program(statistic, spectrum, team.traced)
        geometry, count = bench.correction.geometry, float(bench.correction.length(length))
        experiment = kernel.Experiment(build(), geometry, solver, count, fs, program, expected)

        if is_traced(experiment):  # a function may close over what vmap or grad is tracing
            team = Team.of(devices, traced=True)
        load = _load(experiment, samples, dense=estimator is None and not solver.is_linear)
        plan = make_plan(load, trials, team.size, capacity, chunk, team.traced)
        recipe = None
        if not team.traced:
            stated = None if truth is None else expected
            recipe = describe_study(experiment, bench, assume, signal, statistic, keep, stated)
        job = Job(experiment, draws, plan, team, keep, frequencies(bins, fs), recipe)
        study = job.run(key, trials, checkpoint, progress)
        return checked(study, experiment, source, key)


def _no_solver(
    estimator: Estimator, delay: Delay, solver: str | Solver, assume: Board | None, engine: str
) -> Solver:
    """A stand-in that suits any pattern, if nothing was asked that `estimator` would ignore."""
    if not isinstance(delay, Ideal) or solver != "ls" or engine == "wishart":
        raise ValueError(
            "an estimator takes the samples, and the place of delay and solver: choose those "
            "inside it, and use engine='samples'"
        )
    if assume is not None and not takes_two(estimator):
        raise ValueError("this estimator would ignore assume: give it the pattern as an argument")
    return ML()


def _samples_of(source: Signal | Program, bench: Bench, key: PRNGKeyArray) -> Any:
    """The shape and type of what the board gives in a trial."""
    count = bench.length * bench.pattern.period
    draw = source if isinstance(source, Program) else partial(source._draw, samples=count)
    return jax.eval_shape(lambda key: bench.sample(draw(key), for_models(key)), key)


def _truth(
    source: Signal | Program, bins: int, fs: Array, truth: ArrayLike | None, samples: int
) -> Any:
    if isinstance(source, Signal):
        if truth is not None:
            raise ValueError("a signal model knows its own truth: give truth only with a function")
        return source.psd(bins) / fs
    if truth is None and bins > samples:
        raise ValueError(
            f"{samples:,} samples cannot measure the truth in {bins:,} bins: give truth"
        )
    if truth is not None and numbers_of("truth", truth, real=True).shape != (bins,):
        raise ValueError(f"truth needs one density for each of {bins} segments")
    return None if truth is None else jnp.asarray(truth, float)


def _engine(
    name: str, signal: Signal | Program, bench: Bench, bins: int, measure: bool
) -> tuple[int, Callable[[], Engine]]:
    """The samples that a trial holds, and how to build the engine once they are known to fit."""
    pattern, length = bench.pattern, bench.length
    squares = pattern.channels**2
    if name == "wishart":
        return 2 * squares * sub_bands(signal, pattern.period), partial(Wishart, signal, bench)
    if name != "samples":
        raise ValueError(f"unknown engine {name!r}: choose 'samples' or 'wishart'")
    if not isinstance(signal, Signal):
        return length * pattern.period + squares, partial(
            Records, signal, bench, bins if measure else None
        )
    rest = bench, signal if signal.varies else None, bins
    if bench.periods is not None:
        excerpt = bench.periods * pattern.period
        return 2 * excerpt + squares, partial(Samples, Excerpt(signal, excerpt), *rest)
    samples = signal.working_samples(pattern, length) + squares
    return samples, lambda: Samples(_sampler(signal, pattern, length), *rest)


@partial(jax.jit, static_argnums=2)
def _sampler(signal: Signal, pattern: Pattern, length: int) -> Any:
    return signal.sampler(pattern, length)


def _load(experiment: kernel.Experiment, samples: int, dense: bool) -> Load:
    nodes = jax.tree.leaves(experiment, is_leaf=lambda node: isinstance(node, Program))
    return Load(
        max([samples, *(node.largest_array for node in nodes if isinstance(node, Program))]),
        sum(np.size(leaf) for leaf in jax.tree.leaves(experiment.engine)),
        dense * dense_memory(experiment.pattern),
    )
