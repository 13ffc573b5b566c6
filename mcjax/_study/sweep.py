"""Studies over a grid of settings, as one table."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from mcjax._estimate.solvers import Solver, solver_for
from mcjax._sampler import Sampler, resolve
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.hardware import assumed, nominal_of
from mcjax._sampler.tolerances import Tolerances, split_tolerances
from mcjax._signals import Signal, SignalFunction, as_signal, centred, has_power, is_muted
from mcjax._study.boards import Boards
from mcjax._study.bound import nmse_bound
from mcjax._study.checkpoint import checkpointing
from mcjax._study.figures import check_steady, named_figures, scored
from mcjax._study.full_scale import check_full_scale
from mcjax._study.functions import StatisticFunction, takes_sampler
from mcjax._study.job import AHEAD, Job, compile_ahead, prepare
from mcjax._study.precision import precise_when_long
from mcjax._study.request import Request, Solving, check_used, either, is_estimator
from mcjax._study.shared_records import with_shared_records
from mcjax._study.storage import Header, Run
from mcjax._study.study import Study
from mcjax._study.variants import (
    as_lengths,
    as_levels,
    described,
    is_snr,
    named,
    rows_fit,
    size_columns,
    size_of,
)
from mcjax._support.checks import as_key, check_array, check_int
from mcjax._support.display import Axes, Summarized, aligned, progress_bar
from mcjax._support.messages import warn
from mcjax.exceptions import UsageWarning

_SETTINGS = ("level", "length", "pattern", "solver")
_NO_TRUTH = (
    "at level {:g} the true spectrum is zero, so nmse, which divides by it, has no value: give "
    "noise=, or leave that level out"
)


class Sweep(dict[str, np.ndarray], Summarized):
    """A dict of columns with a row for each setting, from `sweep`.

    `print` shows its rows, and `pandas.DataFrame` takes it as it is. Its columns are:

    - `level`, `length`, `pattern`, `solver` and `trials`.
    - `channels`, and `ratio`, which is channels / period. With a network they are those of each of
      its `sensors`.
    - `nmse`, the mean over the trials of Σ(psd - truth)² / Σtruth², and each statistic. Each has a
      `_stderr`. Finer bins raise `nmse`, so `bins` is a column if the rows differ in that.
    - `bound`, if it was asked for: the Cramér-Rao bound on `nmse`.

    Attributes:
        studies: Each row's `Study`.
        is_snr: Whether the signal and the noise have equal powers, so that a level is an SNR.
    """

    def __init__(
        self,
        columns: Iterable[tuple[str, np.ndarray]] | Mapping[str, np.ndarray] = (),
        studies: Sequence[Study] = (),
        is_snr: bool = False,
    ) -> None:
        super().__init__(columns)
        self.studies = tuple(studies)
        self.is_snr = is_snr

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw one column against a setting; `mcjax.plot.sweep` lists the options."""
        from mcjax import plot

        return plot.sweep(self, ax, **options)

    def _contents(self) -> dict[str, Any]:
        return self

    def __str__(self) -> str:
        return aligned(self)


@precise_when_long
def sweep(
    key: PRNGKeyArray,
    signal: Signal | SignalFunction,
    pattern: Any,
    length: int | Sequence[int],
    trials: int,
    *,
    levels: ArrayLike = 1.0,
    noise: Signal | SignalFunction | None = None,
    solver: Any = "ls",
    statistic: StatisticFunction | Mapping[str, StatisticFunction] | None = None,
    bound: bool = False,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Sweep:
    """`simulate` on `level * signal + noise`, for every level, length, pattern and solver.

    Use it for curves of error against SNR or length, or to compare solvers. Rows of one pattern and
    length share their random numbers, so their differences are sharper than their error bars. With
    `engine="samples"`, all rows take their samples from the same Nyquist-rate records. It cannot
    run under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key.
        signal: A model or a function, as for `simulate`.
        pattern: A sampler as for `simulate`, a list of them, or a dict that names them.
        length: Samples per channel: one number, or a list. Each compiles its own draw.
        trials: In each row.
        levels: Factors on the signal's power.
        noise: A model or a function, which is added unscaled.
        solver: One, a list or a dict, of solvers or estimators as for `simulate`. A sparse solver
            is scored with its floor, as the truth has one, but a statistic still sees its zeros.
        statistic: As for `simulate`, but giving one number; or a dict of such, for a column each.
        bound: Add the Cramér-Rao bound on `nmse`, averaged over the trials' scenes if they vary.
            Each scene must be Gaussian.
        progress: Show a progress bar.
        checkpoint: A file to save to as the sweep runs, and to resume from if it exists.
        **options: As for `simulate`. With `rtol`, each row stops once its own figures are known
            that well. `truth` is the signal's at a level of 1. With `noise`, it is refused at other
            levels.

    Returns:
        A `Sweep`, with a row for each combination.

    Examples:
        >>> key, pattern = jax.random.key(0), mc.Pattern(7, [0, 1, 3])
        >>> table = mc.sweep(key, mc.White(), pattern, length=100, trials=1000, levels=[1, 10])
        >>> print(table["level"], table["nmse"].round(2))  # a relative error ignores the scale
        [ 1. 10.] [0.06 0.06]
    """
    solver = either(solver, options.pop("estimator", None))
    delay = options.pop("delay", Ideal())
    rows_fit(levels, length, pattern, solver)
    levels = as_levels(levels)
    lengths = as_lengths(length)
    patterns, solvers = named("pattern", pattern), named("solver", solver)
    figures = named_figures(statistic)
    _check_grid(patterns, solvers, delay, options)
    truth = options.pop("truth", None)
    if truth is not None and noise is not None and (levels != 1).any():
        raise ValueError(
            "truth is that of the signal and the noise together, so it cannot follow the levels: "
            "drop it, and the truth of each row is measured"
        )

    boards = (Boards.of_each(each, max(lengths)) for each in patterns.values())
    schedules = [each.schedule for each in itertools.chain(*boards)]
    on_grid = all(schedule.on_grid for schedule in schedules)
    longest = max(schedule.samples for schedule in schedules)

    def scene_at(level: float) -> Signal:
        scene = level * as_signal(signal)
        scene = scene if noise is None else scene + noise
        return scene if on_grid else centred(scene)  # so that every row has the same record

    _check_truth(scene_at(levels.min()), levels.min())
    for level, each in itertools.product({levels.min(), levels.max()}, patterns.values()):
        check_full_scale(each, scene_at(level))

    def job_of(level: float, count: int, sampler: str, methods: list[str]) -> Job:
        scene = scene_at(level)
        if options.get("engine") == "samples":
            scene = with_shared_records(scene, longest, centred=not on_grid)
        stated = None if truth is None else level * check_array("truth", truth, real=True)
        request = Request(key, scene, patterns[sampler], count, trials, truth=stated, **options)
        _, period, _ = size_of(patterns[sampler])
        return prepare(request, [scored(solvers[each], delay, figures, period) for each in methods])

    settings = {"call": "sweep", "levels": levels.tolist(), "lengths": lengths}
    settings |= {"patterns": described(patterns), "solvers": described(solvers)}
    labels: Header = {
        "patterns": list(patterns),
        "solvers": list(solvers),
        "figures": list(figures),
        "sizes": [size_of(each) for each in patterns.values()],
        "is_snr": noise is not None and is_snr(as_signal(signal), as_signal(noise)),
    }
    if bound:
        grid = itertools.product(map(scene_at, levels), lengths, patterns.values())
        bound_of = partial(nmse_bound, as_key(key), check_int("trials", trials))
        labels["bounds"] = list(itertools.starmap(bound_of, grid))
    # With a checkpoint or an `rtol`, each row may have its own number of trials left to run.
    groups = _groups(solvers, together=checkpoint is None and options.get("rtol") is None)
    waiting = itertools.product(settings["levels"], lengths, patterns, groups)
    studies: list[Study] = []
    with (
        checkpointing(checkpoint, settings, labels) as saver,
        progress_bar(len(_rows(settings, labels)), "studies", progress) as bar,
    ):
        while rows := list(itertools.islice(waiting, AHEAD)):
            jobs = [job_of(*row) for row in rows]
            compile_ahead(jobs, saver)
            for (level, *_), job in zip(rows, jobs, strict=True):
                found = job.run(range(job.setup.request.trials), saver)
                if not np.any(np.asarray(found[0].truth)):
                    raise ValueError(_NO_TRUTH.format(level))
                check_steady(found[0], job.setup)
                studies += found
                bar.update(len(found))
    return sweep_of(Run(settings, labels, studies))


def _groups(solvers: Mapping[str, Solving], together: bool) -> list[list[str]]:
    """Their names in order. Neighbouring solvers may go `together`, and so share one draw."""

    def group_of(name: str) -> str | None:
        return None if together and not is_estimator(solvers[name]) else name

    return [list(names) for _, names in itertools.groupby(solvers, group_of)]


def _rows(settings: Header, labels: Header) -> list[tuple[float, int, str, str]]:
    grid = settings["levels"], settings["lengths"], labels["patterns"], labels["solvers"]
    return list(itertools.product(*grid))


def sweep_of(run: Run) -> Sweep:
    """The table of a sweep's studies, or of as many as a checkpoint holds."""
    studies = run.studies
    columns = zip(*_rows(run.settings, run.labels)[: len(studies)], strict=True)
    settings = zip(_SETTINGS, map(np.array, columns), strict=True)
    table = Sweep(settings, studies, run.labels["is_snr"])
    sizes = dict(zip(run.labels["patterns"], run.labels["sizes"], strict=False))
    table |= size_columns([sizes[name] for name in table["pattern"]])
    table["trials"] = np.array([study.trials for study in studies])
    bins = [len(study.freqs) for study in studies]
    if len(set(bins)) > 1:
        table["bins"] = np.array(bins)
    statistics = jax.device_get([study.statistic for study in studies])
    with np.errstate(all="ignore"):  # one trial has no standard error
        means, errors = np.stack([(each.mean, each.stderr) for each in statistics], 2)
    for name, mean, error in zip(run.labels["figures"], means, errors, strict=True):
        table[name], table[f"{name}_stderr"] = mean, error
    if "bounds" in run.labels:
        bounds = np.repeat(run.labels["bounds"], len(run.labels["solvers"]))[: len(studies)]
        # It is that of one density a segment, and says nothing of other bins.
        periods = [sizes[name][1] for name in table["pattern"]]
        table["bound"] = np.where(np.equal(bins, periods), bounds, np.nan)
    return table


def _check_grid(
    patterns: Mapping[str, Sampler | Tolerances],
    solvers: Mapping[str, Solving],
    delay: Delay,
    options: Header,
) -> None:
    """Find what is wrong with any row, so that none fails after others have run."""
    unknown = options.keys() - Request._field_defaults.keys()
    if unknown:
        raise TypeError(f"sweep() got an unexpected keyword argument {min(unknown)!r}")
    assume = options.get("assume")
    check_used(solvers.values(), delay, assume)
    samplers = [assumed(split_tolerances(each)[0], assume) for each in patterns.values()]
    boards = [resolve(each, fusing=True) for each in samplers]
    kinds = len({tuple(nominal_of(resolve(one)) for one in each._members) for each in samplers})
    for name, solver in solvers.items():
        check_used([solver], Ideal(), assume)
        if not is_estimator(solver):
            for board in boards:
                solver_for(cast(str | Solver, solver), board)
        elif kinds > 1 and not takes_sampler(solver):  # it has most likely closed over one
            warn(
                UsageWarning,
                f"the estimator {name!r} takes no pattern, so it cannot tell which of the "
                f"{kinds} took the samples: define it as a function of (y, sampler)",
            )


def _check_truth(scene: Signal, level: float) -> None:
    """Refuse silence before any row has run. That of a function may show only once it has."""
    if is_muted(scene) and not has_power(scene._select(functions=False)):
        raise ValueError(_NO_TRUTH.format(level))
