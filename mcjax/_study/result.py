"""Checks on what comes out of a study."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._estimate.diagnostics.leakage import edge_leakage
from mcjax._estimate.result import rounding_level
from mcjax._signals import Signal, has_power, signals_in
from mcjax._study.engines import Engine, Excerpt, ModelSamples
from mcjax._study.measurement import Correlogram, Estimator
from mcjax._study.request import Setup
from mcjax._study.study import Study
from mcjax._support.checks import (
    array_module,
    is_traced,
    is_users,
    nan_unless,
    precision_cure,
    warn,
)
from mcjax.exceptions import ConvergenceWarning, LeakageWarning, PrecisionWarning, UsageWarning


def check_study(study: Study, estimator: Estimator, engine: Engine, setup: Setup) -> Study:
    # An estimator may find nothing at all, and that is no underflow if the truth is in range.
    xp, signal, program = array_module(study), setup.models, setup.functions
    faint = xp.max(xp.asarray(study.truth)) < 1e4 * jnp.finfo(study.mean.dtype).tiny ** 0.5
    if is_traced(study):
        lost = study.beyond_range(program is None and has_power(signal) & faint)
        estimate = jax.tree.map(lambda x: nan_unless(~lost, x), study.totals.estimate)
        return study._replace(totals=study.totals._replace(estimate=estimate))
    nonzero = False
    if faint and not np.any(study.mean):  # either silence, or underflow
        nonzero = has_power(signal) or (program is not None and bool(program(setup.key).any()))
    study.check_range(nonzero)
    if study.unconverged:
        warn(
            ConvergenceWarning,
            f"the solver did not converge in {study.unconverged} of {study.trials} trials",
        )
    geometry, truth = estimator.geometry, np.asarray(study.truth)
    # A measured truth has rounding of its own, so its zeros are only nearly so.
    level = rounding_level(truth)
    lost = (truth < level) & (truth > (0 if program is None else 1e-24 * truth.sum()))
    leakless = estimator.sees_floor or geometry.channels == geometry.period
    if leakless and lost.any() and (truth >= level).sum() < geometry.channels:
        warn(
            PrecisionWarning,
            f"the weakest segments are below what {study.mean.dtype} resolves, so their figures "
            f"measure rounding: narrow the dynamic range{precision_cure(study.mean.dtype)}",
        )
    if isinstance(engine, ModelSamples) and isinstance(engine.draw.function, Excerpt):
        _check_edge(signal, setup.request.engine)
    if study.trials > 1:
        _check_inherited_truth(study, signal)
        if setup.request.engine == "wishart":
            _check_leakage(study, cast(Correlogram, estimator), signal)
    return study


def _check_edge(signal: Signal, engine: str) -> None:
    """Interpolating a finite record mixes the two ends of the band. Warn if they are strong."""
    psd, tones = np.asarray(signal.psd(100)), np.asarray(signal.lines()[0])
    if psd[0] > 10 * np.median(psd) + rounding_level(psd)[0] or (abs(tones) > 0.495).any():
        cure = "use engine='direct'" if engine == "samples" else "move it inwards"
        warn(LeakageWarning, f"a tone or a strong band so near ±1/2 leaks to the other end: {cure}")


def _check_inherited_truth(study: Study, signal: Signal) -> None:
    """A subclass may draw its own way and keep its base's spectrum. Warn if it seems not to."""
    for part in signals_in(signal):
        source = "scene" if part.varies else "psd"
        own = is_users(type(part).scene) if part.varies else "psd" in part._overridden
        if "draw" in part._overridden and not own:
            beyond_chance = np.maximum(abs(study.bias) - 3 * study.mean_stderr, 0)
            if beyond_chance.sum() > 0.1 * study.truth.sum():
                warn(
                    UsageWarning,
                    f"{type(part).__name__} overrides draw but not {source}, so the truth is that "
                    f"of the model it derives from, and the estimates disagree: override {source}",
                )


def _check_leakage(study: Study, estimator: Correlogram, signal: Signal) -> None:
    leakage = edge_leakage(signal, estimator.bins, estimator.snapshots)
    # Where the estimates hardly vary, an error still has to matter beside the density itself.
    noticed = np.maximum(np.sqrt(np.asarray(study.variance)), np.asarray(study.truth) / 10)
    if (spoiled := abs(leakage) / float(estimator.fs) > noticed).any():
        warn(
            LeakageWarning,
            "the Wishart engine draws a periodic record. A real one would leak, and in "
            f"{spoiled.sum()} segments by more than the error found here: use engine='samples'",
        )
