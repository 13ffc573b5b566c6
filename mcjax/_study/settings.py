"""The fingerprint of a study: all its settings, as JSON."""

import json

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcjax._sampler import resolve
from mcjax._signals import Signal, signals_in
from mcjax._study.fingerprint import built_in_name, describe, describe_function
from mcjax._study.functions import record_program, takes_two
from mcjax._study.measurement import Estimator, Measurement
from mcjax._study.request import Method, Setup
from mcjax._support.checks import is_users


def fingerprint_of(setup: Setup, method: Method, measurement: Measurement) -> str:
    request, board, estimator = setup.request, setup.pipeline.board, measurement.estimator
    stated = None if request.truth is None else np.asarray(request.truth, jnp.result_type(float))
    settings = {
        "signal": _describe_signal(setup),
        "period": board.period,
        "offsets": np.asarray(board.offsets).tolist(),
        "length": request.length,
        "fs": float(estimator.fs),
        **{name: it + built_in_name(method.estimator) for name, it in estimator.settings().items()},
        "engine": request.engine,
        "precision": jnp.result_type(float).name,
        "keep": request.keep,
        "statistic": _describe_statistic(method, measurement),
        "truth": "own" if stated is None else stated.tolist(),
    }
    if not setup.pipeline.is_ideal or resolve(setup.assume).flaws:
        settings |= {"board": describe(request.pattern), "assume": describe(setup.assume)}
    # These two entries mark studies whose figures were wrong before 0.3.0, so that none resumes.
    if setup.functions and (measurement.varying or measurement.needs_truth):
        settings["function's truth"] = "the mean over its records"
    if any(part._overridden and part._model is not Signal for part in signals_in(setup.models)):
        settings["subclass"] = "overrides a built-in model"
    return json.dumps(settings | dict(measurement.code))


def users_code(setup: Setup, estimator: Estimator) -> dict[str, str]:
    """A digest of what each of a user's subclasses computes, whatever the values of its fields.

    A class may change while its name and fields do not. Each is traced and not evaluated, so that
    the last digit cannot differ between machines.
    """

    def draw_and_spectrum(models: Signal) -> tuple[Array, Array]:
        return models._record(key, setup.samples), models._densities(setup.pipeline.board.period)

    code, key, tolerances = estimator.users_code(), jax.random.key(0), setup.pipeline.tolerances
    if any(is_users(type(part)) for part in signals_in(setup.models)):
        code["signal code"] = describe_function(draw_and_spectrum, setup.models)
    if tolerances is not None and is_users(type(tolerances)):
        code["tolerances code"] = describe_function(lambda own: own.draw(key), tolerances)
    return code


def _describe_signal(setup: Setup) -> str:
    given, key = setup.request.signal, jax.random.key(0)
    if not isinstance(given, Signal):
        return describe_function(given, key)
    if setup.functions is None:
        return describe(given)
    return describe_function(record_program(given, setup.key, setup.samples, False), key)


def _describe_statistic(method: Method, measurement: Measurement) -> str:
    if method.statistic is None or (program := measurement.statistic) is None:
        return "none"
    if takes_two(method.statistic):
        return describe_function(program, program.zeros()) + built_in_name(method.statistic)
    psd = np.linspace(1, 2, measurement.estimator.bins, dtype=jnp.result_type(float))
    return describe_function(method.statistic, psd)
