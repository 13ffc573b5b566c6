"""Monte Carlo studies of the estimator."""

import json
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcjax._checks import fits_in_memory, is_traced, numbers_of, positive, whole
from mcjax._progress import progress_bar
from mcjax.delay import Delay, Ideal, check_delay
from mcjax.estimate.solvers import Solver, solver_for
from mcjax.estimate.spectrum import frequencies
from mcjax.montecarlo import kernel
from mcjax.montecarlo.engines import Engine, Records, Samples, Source, Wishart, as_pytree
from mcjax.montecarlo.settings import describe, describe_function, describe_key
from mcjax.montecarlo.study import Study
from mcjax.pattern import Pattern
from mcjax.signals import Signal


def simulate(
    key: PRNGKeyArray,
    signal: Signal | Source,
    pattern: Pattern,
    length: int,
    trials: int,
    fs: ArrayLike = 1.0,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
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
        length: Samples a channel in each record.
        fs, delay, solver: As for `correlogram`.
        keep: Keep every trial's spectrum, in `Study.estimates`.
        statistic: A function of one spectrum, whose moments become `Study.statistic`.
        truth: A function's true segment densities. By default they are measured from all the
            samples of its records, at the cost of an FFT a trial.
        engine: "samples", or "wishart" to draw the covariance from its law at a cost free of the
            length. That needs `Ideal()` and a spectrum that is flat within each segment.
        chunk: Trials drawn at once on a device; by default, what suits it.
        devices: Where to run; by default every device of every process.
        progress: Show a progress bar.
        checkpoint: A file to save to as the study runs, and to resume from if it exists.
    """
    solver, fs = solver_for(solver, pattern), positive("fs", fs)
    length, trials = whole("length", length), whole("trials", trials, most=2**31 - 1)
    check_delay(delay, pattern, length)
    key = _as_key(key)
    devices = tuple(jax.devices() if devices is None else devices)
    if not devices:
        raise ValueError("devices is empty: give at least one, or None for all")
    period = pattern.period
    expected = _truth(signal, period, fs, truth)
    samples, build = _engine(engine, signal, pattern, length, delay, measure=expected is None)
    chunk = None if chunk is None else whole("chunk", chunk)
    held = kernel.BYTES_PER_SAMPLE * (min(chunk or 1, trials) * samples + period**2)
    cure = "use a shorter record, a smaller chunk or keep=False"
    fits_in_memory("this study", held + 16 * keep * trials * period, cure)

    statistic = None if statistic is None else as_pytree(statistic)
    experiment = kernel.Experiment(build(), pattern, solver, float(length), fs, statistic)
    plan = kernel.make_plan(experiment, samples, trials, devices, chunk)
    recipe = None
    if not is_traced((key, experiment, expected, signal)):
        recipe = _recipe(
            signal, delay, experiment, engine, keep, None if truth is None else expected
        )
    if recipe is None:  # traced: the host has nothing to do between rounds, so make one
        plan = plan._replace(blocks=-(-trials // (plan.block * len(devices))))
    keys = (describe_key(key),) if recipe else ()

    def study(totals: kernel.Totals, kept: list[Array], done: int) -> Study:
        actual = expected if totals.truth is None else totals.truth.mean
        estimates = jnp.concatenate(kept) if keep else None
        return Study(frequencies(period, fs), actual, totals, estimates, done, keys, recipe)

    kept: list[Any] = []
    totals, done, saver = None, 0, None
    if checkpoint is not None:
        from mcjax.io._studies import Checkpoint

        saver = Checkpoint(checkpoint)
        if (saved := saver.resume(recipe, keys, trials)) is not None:
            totals, kept, done = saved.totals, [saved.estimates], saved.trials

    with progress_bar(trials, "trials", progress and recipe is not None, initial=done) as bar:
        for first in range(done, trials, plan.round):
            done = min(first + plan.round, trials)
            new, estimates = _local(
                kernel.run_round(experiment, key, first, done, plan, bool(keep))
            )
            totals = new if totals is None else kernel.merge(totals, new)
            kept += [estimates[: done - first]] if keep else []
            if not is_traced(totals) and not np.isfinite(totals.estimate.mean).all():
                break
            if saver is not None and (saver.is_due() or done == trials):
                saver.save(study(totals, kept, done))
            bar.update(done - first)

    assert totals is not None
    result = study(totals, kept, done)
    result.check_range()
    if not is_traced(result) and result.unconverged:
        message = f"the solver did not converge in {result.unconverged} of {trials} trials"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def _as_key(key: Any) -> PRNGKeyArray:
    if getattr(key, "dtype", None) == np.uint32:
        key = jax.random.wrap_key_data(key)
    if not jax.dtypes.issubdtype(getattr(key, "dtype", int), jax.dtypes.prng_key) or key.shape:
        raise ValueError(f"key must be one random key, such as jax.random.key(0), not {key!r}")
    return key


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
    name: str, signal: Signal | Source, pattern: Pattern, length: int, delay: Delay, measure: bool
) -> tuple[int, Callable[[], Engine]]:
    """The samples that a trial holds, and how to build the engine once they are known to fit."""
    squares = pattern.channels**2
    if name == "wishart":
        return 2 * squares, partial(Wishart, signal, pattern, length, delay)
    if name != "samples":
        raise ValueError(f"unknown engine {name!r}: choose 'samples' or 'wishart'")
    if not isinstance(signal, Signal):
        records = partial(Records, as_pytree(signal), pattern, delay, length, measure)
        return length * pattern.period + squares, records
    samples = signal.working_samples(pattern, length) + squares
    return samples, lambda: Samples(_sampler(signal, pattern, length), pattern, delay)


@partial(jax.jit, static_argnums=2)
def _sampler(signal: Signal, pattern: Pattern, length: int) -> Any:
    return signal.sampler(pattern, length)


def _recipe(
    signal: Any, delay: Delay, experiment: kernel.Experiment, engine: str, keep: bool, truth: Any
) -> str | None:
    pattern, model = experiment.pattern, isinstance(signal, Signal)
    key = jax.eval_shape(jax.random.key, 0)
    psd = jax.ShapeDtypeStruct((pattern.period,), jnp.result_type(float))
    statistic = experiment.statistic
    settings = {
        "signal": describe(signal) if model else describe_function(signal, key),
        "period": pattern.period,
        "offsets": np.asarray(pattern.offsets).tolist(),
        "length": int(experiment.length),
        "fs": float(experiment.fs),
        "delay": describe(delay),
        "solver": describe(experiment.solver),
        "engine": engine,
        "precision": psd.dtype.name,
        "keep": bool(keep),
        "statistic": "none" if statistic is None else describe_function(statistic, psd),
        "truth": "own" if truth is None else np.asarray(truth).tolist(),
    }
    return None if None in settings.values() else json.dumps(settings)


def _local(tree: Any) -> Any:
    """Every device holds the whole result: keep this process's copy."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: leaf.addressable_data(0), tree)
