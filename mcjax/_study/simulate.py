"""Monte Carlo studies of an estimator."""

import os
from collections.abc import Sequence

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from mcjax._sampler import Sampler
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.tolerances import Tolerances
from mcjax._signals import Signal, SignalFunction, as_signal
from mcjax._study.checkpoint import Checkpoint, checkpointing
from mcjax._study.functions import StatisticFunction
from mcjax._study.job import prepare
from mcjax._study.precision import precise_when_long
from mcjax._study.request import Method, Request, Solving, check_used, either
from mcjax._study.study import Study


@precise_when_long
def simulate(
    key: PRNGKeyArray,
    signal: Signal | SignalFunction,
    pattern: Sampler | Tolerances,
    length: int,
    trials: int,
    fs: ArrayLike | None = 1.0,
    delay: Delay = Ideal(),
    solver: Solving = "ls",
    *,
    estimator: Solving | None = None,
    assume: Sampler | None = None,
    keep: bool = False,
    statistic: StatisticFunction | None = None,
    truth: ArrayLike | None = None,
    engine: str = "direct",
    chunk: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    rtol: float | None = None,
) -> Study:
    """Run `correlogram` on `trials` independent records, in memory that does not grow with them.

    Choose it where `moments` has no answer: for an iterative solver, a signal that is not Gaussian,
    jitter and bits, or an estimator of your own. `sweep` runs it over a grid of settings.

    Args:
        key: A JAX random key. Trial `i` depends on `jax.random.fold_in(key, i)` alone, whatever the
            chunks and devices.
        signal: A model, a function from a key to `length * period` Nyquist-rate samples, or a
            sum of both. With skew or jitter, a function must give about 1,100 more. One whose
            spectrum varies should return `(record, psd)`, with densities at `fs=1` or a model.
        pattern: A `Pattern`, a `Mixer`, a `Hardware`, a `Network`, or `Tolerances` for a new board
            in each trial.
        length: Samples per channel in each record.
        trials: How many records to draw.
        fs: The Nyquist rate, in hertz.
        delay: How the channels are aligned, as for `correlogram`.
        solver: A `Solver` or its name, as for `correlogram`. Or an estimator to run in its place:
            a JAX function of `(y)` or `(y, sampler)`, to a two-sided `Spectrum` of any bins.
        estimator: Another name for `solver`.
        assume: The sampler that the estimator corrects for. By default it is the one that took the
            samples or, for `Tolerances`, their nominal board.
        keep: Keep every trial's spectrum, in `Study.estimates`, and for a scene that varies its
            truth, in `Study.truths`.
        statistic: A function of a trial's densities or, if it needs two arguments, of its
            `Spectrum` and its true densities. Its moments become `Study.statistic`.
        truth: The true densities per hertz of a signal that holds a function, any models included.
            By default the function's are the mean over its records, at the cost of an FFT a trial.
        engine: How a trial is drawn.

            - "direct": at the kept times only, wherever the signal allows that.
            - "samples": every Nyquist sample, by `signal.draw`. It has the same law, and is slower.
            - "wishart": the covariance is drawn from its law, at a cost free of the length. That
              needs `Ideal()` and a sum of `White`, `Bands` and `RandomBands`, with flat fading at
              most. It is the law of a periodic record, which does not leak.

        chunk: Trials drawn at once on a device; by default, what suits it.
        devices: Where to run; by default every device of every process, or every core of one CPU.
            A CPU device that is named here is one core.
        progress: Show a progress bar.
        checkpoint: A file to save to as the study runs, and to resume from if it exists.
        rtol: Stop once every variance, or else the statistic's mean, is known to this share of
            itself, with 95% confidence. `trials` is then a limit, and reaching it draws a warning.

    Returns:
        A `Study`: the estimate's bias, variance and covariance, each with its standard error.

    Examples:
        >>> key, pattern = jax.random.key(1), mc.Pattern(7, [0, 1, 3])
        >>> study = mc.simulate(key, mc.White(), pattern, length=100, trials=1000)
        >>> exact = mc.moments(mc.White(), pattern, length=100)
        >>> print(np.all(abs(study.variance - exact.variance) < 4 * study.variance_stderr))
        True
    """
    solver = either(solver, estimator)
    check_used([solver], delay, assume)
    request = Request(
        key, as_signal(signal), pattern, length, trials,
        fs, assume, keep, truth, engine, chunk, devices, rtol,
    )  # fmt: skip
    with checkpointing(checkpoint) as saver:
        job = prepare(request, [Method(solver, delay, statistic)])
        return job.run(range(job.setup.request.trials), saver, progress)[0]
