"""What a sweep measures in each trial: its normalised error, and the user's statistics."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from mcjax._estimate.solvers import with_floor
from mcjax._estimate.spectrum import Spectrum
from mcjax._sampler.delay import Delay
from mcjax._study.functions import StatisticFunction, with_truth
from mcjax._study.request import Method, Solving
from mcjax._study.setup import Setup
from mcjax._study.study import Study
from mcjax._support.messages import warn
from mcjax.exceptions import UsageWarning

Figures = dict[str, StatisticFunction]
_RESERVED = (
    *("level", "length", "pattern", "solver", "channels", "ratio", "sensors"),
    *("trials", "nmse", "bound"),
)
_SCATTER = 10  # times that of a flat spectrum's periodogram, which a narrow band may reach


def named_figures(
    statistic: StatisticFunction | Mapping[str, StatisticFunction] | None,
) -> Figures:
    own = statistic if isinstance(statistic, Mapping) else {"statistic": statistic}
    figures = {str(name): function for name, function in own.items() if function is not None}
    taken = [name for name in figures if name in _RESERVED or name.endswith("_stderr")]
    if taken:
        raise ValueError(f"the table has its own use for the name {taken[0]!r}: choose another")
    return {"nmse": _nmse, **figures}


def scored(solver: Solving, delay: Delay, figures: Figures, period: int) -> Method:
    """The method that measures these `figures`. The truth has a floor, so `nmse` needs one too."""
    filled = with_floor(solver, period)
    nmse, *others = map(with_truth, figures.values())
    if filled is not None:
        others = [Partial(_without_floor, each) for each in others]
    statistic = Partial(_measure, (nmse, *others)) if others else _nmse_alone
    return Method(filled or solver, delay, statistic)


def _without_floor(figure: Partial, spectrum: Spectrum, truth: Array) -> object:
    """The segments that a sparse solver did not choose all hold its lowest density."""
    psd = spectrum.psd
    return figure(spectrum._replace(psd=jnp.where(psd > psd.min(), psd, 0)), truth)


def _nmse(spectrum: Spectrum, truth: Array) -> Array:
    scale = truth.max()
    return (((spectrum.psd - truth) / scale) ** 2).sum() / ((truth / scale) ** 2).sum()


def _nmse_alone(spectrum: Spectrum, truth: Array) -> Array:
    return _nmse(spectrum, truth)[None]


def _measure(figures: tuple[Partial, ...], spectrum: Spectrum, truth: Array) -> Array:
    values = [jnp.asarray(figure(spectrum, truth)) for figure in figures]
    if any(value.size != 1 for value in values):
        raise ValueError("each statistic of a sweep must give one number: pass a dict of several")
    return jnp.stack([value.reshape(()) for value in values], dtype=truth.dtype)


def check_steady(study: Study, setup: Setup) -> None:
    """Warn if `nmse` is mostly the change in a function's spectrum from record to record."""
    measured = study.totals.truth
    if measured is None:
        return
    change = np.sum(np.asarray(measured.second), dtype=float)
    snapshots = setup.samples / len(measured.mean) * len(setup.sources)
    by_chance = _SCATTER * np.sum(np.asarray(measured.mean, float) ** 2) / snapshots
    if change > by_chance and change > np.sum(study.mse, dtype=float) / 2:
        warn(
            UsageWarning,
            "the signal function's spectrum changes from record to record, and nmse is mostly that "
            "change: have the function return (record, psd), or give its mean spectrum as truth=",
        )
