"""A study's settings, which tell whether two studies may be merged or one resumed."""

import inspect
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcjax._estimate.estimator import Estimator
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.whole_record import WholeRecord
from mcjax._sampler.hardware import nominal_of
from mcjax._signals import Signal, signals_in
from mcjax._signals.base import Function
from mcjax._study.fingerprint import describe, describe_function
from mcjax._study.functions import TrialEstimator, record_program, takes_truth
from mcjax._study.interpolation import reaches_edge
from mcjax._study.measurement import Measurement, UserStatistic
from mcjax._study.request import Method
from mcjax._study.setup import Setup
from mcjax._support.checks import is_users


def settings_of(setup: Setup, method: Method, measurement: Measurement) -> dict[str, object]:
    """All that the law of a study's figures depends on, as values that JSON can hold."""
    request, board, estimator = setup.request, setup.boards.usual, measurement.estimator
    stated = None if request.truth is None else np.asarray(request.truth, jnp.result_type(float))
    settings = {
        "signal": _describe_signal(setup),
        "period": board.period,
        **_describe_sampler(setup),
        "length": request.length,
        "fs": float(estimator.fs),
        **_describe_estimator(method, estimator),
        "engine": request.engine,
        "precision": jnp.result_type(float).name,
        "keep": request.keep,
        "statistic": _describe_statistic(method, measurement),
        "truth": "own" if stated is None else stated.tolist(),
    }
    assumed = setup.assumed_board
    if setup.board.is_network:
        settings["assume"] = "itself" if request.assume is None else describe(setup.assume)
    elif not setup.boards.are_ideal or assumed.flaws or nominal_of(assumed) != nominal_of(board):
        settings |= {"board": describe(request.pattern), "assume": describe(setup.assume)}
    if corrected := assumed.flaws & {"bits", "jitter"}:
        settings["the correction"] = f"for {' and '.join(sorted(corrected))}"
    # Earlier releases drew these wrongly, so their trials must not be pooled with new ones.
    if board.leaves_grid and setup.functions is not None:
        settings["the function's guard"] = setup.boards.schedule.guard * board.period
    elif board.leaves_grid and reaches_edge(setup.models):
        settings["the draw near ±1/2"] = "direct"
    if setup.stated is not None:
        settings["function's truth"] = "its own"
    elif setup.functions and (measurement.varying or measurement.needs_truth):
        settings["function's truth"] = "the mean over its records"
    return settings


def _describe_sampler(setup: Setup) -> dict[str, object]:
    board = setup.board
    if board.is_network:
        return {"network": describe(setup.request.pattern)}
    if board.mixes:
        return {"mixer": describe(nominal_of(board))}
    return {"offsets": np.asarray(board.offsets).tolist()}


def users_code(setup: Setup, estimator: TrialEstimator) -> dict[str, str]:
    """A digest of what each of a user's subclasses computes, whatever the values of its fields.

    A class may change while its name and fields do not. Each is traced and not evaluated, so that
    the last digit cannot differ between machines.
    """
    key, board = jax.random.key(0), setup.board

    def estimate(own: Estimator) -> Spectrum:
        y = jnp.zeros((1, board.channels, setup.request.length), complex)
        return own.solve(own.accumulate(y))

    def draw_and_spectrum(models: Signal) -> tuple[Array, Array]:
        return models._record(key, setup.samples), models._densities(board.period)

    code = {}
    if estimator.solver is not None and _has_subclass(estimator):
        code["estimator code"] = describe_function(estimate, estimator)
    if any(is_users(type(part)) for part in signals_in(setup.models)):
        code["signal code"] = describe_function(draw_and_spectrum, setup.models)
    tolerances = setup.boards.tolerances
    if tolerances is not None and is_users(type(tolerances)):
        code["tolerances code"] = describe_function(lambda own: own.draw(key), tolerances)
    return code


def _has_subclass(estimator: Estimator) -> bool:
    delay = cast(WholeRecord, estimator.accumulator).delay
    return is_users(type(delay)) or is_users(type(estimator.solver))


def _describe_estimator(method: Method, estimator: TrialEstimator) -> dict[str, str]:
    if estimator.solver is None:
        return {"estimator": describe_function(estimator.program, estimator.program.zeros())}
    return {"delay": describe(method.delay), "solver": describe(estimator.solver)}


def _describe_signal(setup: Setup) -> str:
    signal, key = setup.signal, jax.random.key(0)
    if setup.functions is None:
        return describe(signal)
    if isinstance(signal, Function):
        return describe_function(signal.function, key)
    return describe_function(record_program(signal, setup.key, setup.samples, False), key)


def _describe_statistic(method: Method, measurement: Measurement) -> str:
    statistic = method.statistic
    if statistic is None:
        return "none"
    if inspect.isfunction(statistic) and not is_users(statistic):
        return statistic.__name__  # unlike a traced program, that is the same in every JAX
    if takes_truth(statistic):
        program = cast(UserStatistic, measurement.statistic).program
        return describe_function(program, program.zeros())
    psd = np.linspace(1, 2, measurement.bins, dtype=jnp.result_type(float))
    return describe_function(statistic, psd)
