"""Studies over a grid of settings, as one table."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcjax._estimate.solvers import solver_for
from mcjax._estimate.spectrum import Spectrum
from mcjax._sampler import resolve
from mcjax._sampler.hardware import Board, assumed, hardware_of
from mcjax._sampler.tolerances import split_tolerances
from mcjax._signals import Signal, SignalFunction, as_signal
from mcjax._study.functions import Statistic, takes_pattern, with_truth
from mcjax._study.simulate import simulate
from mcjax._study.storage import checkpointing
from mcjax._study.study import Study
from mcjax._study.variants import FullRecord, as_levels, as_method, described, named, rows_fit
from mcjax._support.checks import check_array, check_int, warn
from mcjax._support.display import Axes, Summarized, progress_bar
from mcjax.exceptions import UsageWarning

_SETTINGS = ("level", "length", "pattern", "solver")


class Sweep(dict[str, np.ndarray], Summarized):
    """A dict of columns with a row for each setting, from `sweep`.

    `pandas.DataFrame` takes it as it is. The columns are `level`, `length`, `pattern`, `solver` and
    `trials`; then `nmse` and each statistic, with a `_stderr` for each. `nmse` is the mean over the
    trials of Σ(psd - truth)² / Σtruth². Finer bins raise it, so if the rows' estimators differ in
    their number of `bins`, that is a column too.

    Attributes:
        studies: Each row's `Study`.
    """

    def __init__(self, columns: Any = (), studies: Sequence[Study] = ()) -> None:
        super().__init__(columns)
        self.studies = tuple(studies)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw one column against a setting; `mcjax.plot.sweep` lists the options."""
        from mcjax import plot

        return plot.sweep(self, ax, **options)

    def _contents(self) -> dict[str, Any]:
        return self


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
    statistic: Statistic | Mapping[str, Statistic] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Sweep:
    """`simulate` on `level * signal + noise`, for every level, length, pattern and solver.

    Use it for curves of error against SNR or length, or to compare solvers. All rows share their
    random numbers, so their differences are sharper than their error bars. With the default
    engine, several patterns or lengths take their samples from the same Nyquist-rate records. It
    cannot run under `jit`, `vmap` or `grad`.

    Args:
        key: A JAX random key.
        signal: A model or a function, as for `simulate`.
        pattern: A sampler as for `simulate`, a list of them, or a dict that names them.
        length: Samples per channel: one number, or a list. Each compiles anew, as does each size of
            pattern and kind of solver.
        trials: In each row.
        levels: Factors on the signal's power.
        noise: A model or a function, which is added unscaled.
        solver: One, a list or a dict, of solvers or of functions as for `simulate(estimator=...)`.
        statistic: As for `simulate`, but giving one number; or a dict of such, for a column each.
        progress: Show a progress bar.
        checkpoint: A file to save to as the sweep runs, and to resume from if it exists.
        **options: Passed on to `simulate`, but for `estimator`. With `rtol`, each row stops once
            its own figures are known that well. `truth` is the signal's at a level of 1. With
            `noise`, it is refused at other levels.

    Returns:
        A `Sweep`, with a row for each combination.

    Examples:
        >>> key, pattern = jax.random.key(0), mc.Pattern(7, [0, 1, 3])
        >>> table = mc.sweep(key, mc.White(), pattern, length=100, trials=1000, levels=[1, 10])
        >>> print(table["level"], table["nmse"].round(2))  # a relative error ignores the scale
        [ 1. 10.] [0.06 0.06]
    """
    rows_fit(levels, length, pattern, solver)
    patterns, solvers = named("pattern", pattern), named("solver", solver)
    lengths = [check_int("length", each) for each in np.atleast_1d(length)]
    signal, figures = as_signal(signal), _figures(statistic)
    nominal = {name: split_tolerances(each)[0] for name, each in patterns.items()}
    levels, truth = as_levels(levels), options.pop("truth", None)
    if not lengths or "estimator" in options:
        raise ValueError("a sweep needs a length, and takes estimators as solver")
    for board, method in itertools.product(nominal.values(), map(as_method, solvers.values())):
        believed = assumed(board, options.get("assume"))  # so that no row fails after others ran
        if "solver" in method:
            solver_for(method["solver"], resolve(believed))
    if truth is not None and noise is not None and (levels != 1).any():
        raise ValueError(
            "truth is that of the signal and the noise together, so it cannot follow the levels: "
            "drop it, and the truth of each row is measured"
        )
    _check_estimators(solvers, list(nominal.values()))
    shared = len(patterns) * len(lengths) > 1 and options.get("engine", "samples") == "samples"
    samples = max(lengths) * max(board.period for board in nominal.values())
    measure = Partial(_measure, tuple(map(with_truth, figures.values())))

    rows, studies = list(itertools.product(levels, lengths, patterns, solvers)), []
    grid = {"levels": levels.tolist(), "lengths": lengths, "solvers": described(solvers)}
    with (
        checkpointing(checkpoint, call="sweep", patterns=described(patterns), **grid) as saver,
        progress_bar(len(rows), "studies", progress) as bar,
    ):
        for level, count, sampler, method in rows:
            scene = level * signal if noise is None else level * signal + noise
            scene = FullRecord(scene.real, scene, samples) if shared else scene
            extra: Any = as_method(solvers[method]) | options | {"statistic": measure}
            if truth is not None:
                extra["truth"] = level * check_array("truth", truth, real=True)
            if len(patterns) > 1 and takes_pattern(extra.get("estimator")):
                extra["assume"] = options.get("assume") or nominal[sampler]
            studies += [
                simulate(key, scene, patterns[sampler], count, trials, checkpoint=saver, **extra)
            ]
            bar.update(1)

    table = Sweep(zip(_SETTINGS, map(np.array, zip(*rows, strict=True)), strict=True), studies)
    table["trials"] = np.array([study.trials for study in studies])
    if len({*(bins := [len(study.freqs) for study in studies])}) > 1:
        table["bins"] = np.array(bins)
    means, errors = np.stack([(s.statistic.mean, s.statistic.stderr) for s in studies], 2)  # type: ignore[union-attr]
    for name, mean, error in zip(figures, means, errors, strict=True):
        table[name], table[f"{name}_stderr"] = mean, error
    return table


def _check_estimators(solvers: dict[str, Any], samplers: list[Board]) -> None:
    """A function of the samples alone has most likely closed over one of the patterns."""
    patterns = {hardware_of(resolve(sampler)).pattern for sampler in samplers}
    for name, solver in solvers.items():
        if len(patterns) > 1 and "estimator" in as_method(solver) and not takes_pattern(solver):
            warn(
                UsageWarning,
                f"the estimator {name!r} takes no pattern, so it cannot tell which of the "
                f"{len(patterns)} took the samples: define it as a function of (y, pattern)",
            )


def _figures(statistic: Statistic | Mapping[str, Statistic] | None) -> dict[str, Statistic]:
    own = statistic if isinstance(statistic, Mapping) else {"statistic": statistic}
    figures = {str(name): function for name, function in own.items() if function is not None}
    reserved = (*_SETTINGS, "trials", "nmse")
    if taken := [name for name in figures if name in reserved or name.endswith("_stderr")]:
        raise ValueError(f"the table has its own use for the name {taken[0]!r}: choose another")
    return {"nmse": _nmse, **figures}


def _nmse(spectrum: Spectrum, truth: Array) -> Array:
    scale = truth.max()
    return (((spectrum.psd - truth) / scale) ** 2).sum() / ((truth / scale) ** 2).sum()


def _measure(figures: tuple[Partial, ...], spectrum: Spectrum, truth: Array) -> Array:
    values = [jnp.asarray(figure(spectrum, truth)) for figure in figures]
    if any(value.size != 1 for value in values):
        raise ValueError("each statistic of a sweep must give one number: pass a dict of several")
    return jnp.stack([value.reshape(()) for value in values], dtype=truth.dtype)
