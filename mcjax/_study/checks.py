"""Checks on what comes out of a study."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from mcjax._estimate.diagnostics.leakage import edge_leakage
from mcjax._estimate.estimator import Estimator
from mcjax._estimate.result import rounding_level
from mcjax._signals import Signal, has_power, signals_in
from mcjax._study.engines import Engine
from mcjax._study.functions import TrialEstimator
from mcjax._study.interpolation import check_interpolation
from mcjax._study.setup import Setup
from mcjax._study.study import Study
from mcjax._support.checks import array_module, is_traced, nan_unless
from mcjax._support.messages import warn
from mcjax._support.precision import precision_cure
from mcjax.exceptions import ConvergenceWarning, LeakageWarning, PrecisionWarning, UsageWarning


def check_study(study: Study, estimator: TrialEstimator, engine: Engine, setup: Setup) -> Study:
    """The study, after raising or warning about what spoiled it. Under tracing, that gives NaN."""
    signal, functions = setup.models, setup.functions
    given, study = study, study if is_traced(study) else jax.device_get(study)  # compiles nothing
    # An estimator may find nothing at all, and that is no underflow if the truth is in range.
    peak = array_module(study).asarray(study.truth).max()
    faint = peak < 1e4 * jnp.finfo(study.mean.dtype).tiny ** 0.5
    if is_traced(study):
        lost = study.beyond_range(functions is None and has_power(signal) & faint)
        estimate = jax.tree.map(lambda x: nan_unless(~lost, x), study.totals.estimate)
        return study._replace(totals=study.totals._replace(estimate=estimate))
    check_interpolation(engine, setup)
    nonzero = False
    if faint and not np.any(study.mean):  # either silence, or underflow
        nonzero = bool(has_power(signal) or (functions is not None and functions(setup.key).any()))
    study.check_range(nonzero)
    if study.unconverged:
        warn(
            ConvergenceWarning,
            f"the solver did not converge in {study.unconverged} of {study.trials} trials",
        )
    _check_resolved(study, estimator, is_measured=functions is not None)
    if study.trials > 1:
        _check_inherited_truth(study, signal)
        if setup.request.engine == "wishart" and not setup.board.mixes:
            _check_leakage(study, cast(Estimator, estimator), signal, setup.request.length)
    return given


def _check_resolved(study: Study, estimator: TrialEstimator, is_measured: bool) -> None:
    """Warn if the truth has a floor that the estimator would see, but for rounding."""
    geometry, truth = estimator.geometry, np.asarray(study.truth)
    level = rounding_level(truth)
    # A measured truth has rounding of its own, so its zeros are only nearly so.
    lost = (truth < level) & (truth > (1e-24 * truth.sum() if is_measured else 0))
    sees_floor = estimator.solver is None or estimator.solver.sees_floor
    leakless = sees_floor or geometry.is_full_rate
    if leakless and lost.any() and (truth >= level).sum() < geometry.channels:
        warn(
            PrecisionWarning,
            f"the weakest segments are below what {study.mean.dtype} resolves, so their figures "
            f"measure rounding: narrow the dynamic range{precision_cure(study.mean.dtype)}",
        )


def _check_inherited_truth(study: Study, signal: Signal) -> None:
    """A subclass may draw its own way and keep its base's spectrum. Warn if it seems not to."""
    for part in signals_in(signal):
        source = "scene" if part.varies else "psd"
        if "draw" in part._overridden and source not in part._overridden:
            beyond_chance = np.maximum(abs(study.bias) - 3 * study.mean_stderr, 0)
            if beyond_chance.sum() > 0.1 * study.truth.sum():
                warn(
                    UsageWarning,
                    f"{type(part).__name__} overrides draw but not {source}, so the truth is that "
                    f"of the model it derives from, and the estimates disagree: override {source}",
                )


def _check_leakage(study: Study, estimator: Estimator, signal: Signal, length: int) -> None:
    snapshots = estimator.accumulator.correction.length(length)
    period = estimator.geometry.period
    truth, deviation = np.asarray(study.truth), np.sqrt(np.asarray(study.variance))
    if signal.varies:  # one scene stands for all
        signal = signal.scene(jax.random.key(0))
        own = np.asarray(signal.psd(period)) / float(estimator.fs)
        # The errors of a solver that sees the floor follow the scene, and others its total power.
        if estimator.solver.sees_floor:
            deviation = deviation * own / np.where(truth > 0, truth, 1)
        truth = own
    leakage = edge_leakage(signal, period, snapshots)
    # Where the estimates hardly vary, an error still has to matter beside the density itself.
    noticed = np.maximum(deviation, truth / 10)
    spoiled = abs(leakage) / float(estimator.fs) > noticed
    if spoiled.any():
        warn(
            LeakageWarning,
            "the Wishart engine draws a periodic record. A real one would leak, and in "
            f"{spoiled.sum()} segments by more than the error found here: use engine='direct'",
        )
