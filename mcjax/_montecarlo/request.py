"""From the arguments of `simulate` to the experiment that the compiled loop runs."""

import json
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mcjax._montecarlo.engines import Engine, FullRateDraw, FunctionSamples, ModelSamples
from mcjax._montecarlo.estimators import Correlogram, Estimator, UserEstimator
from mcjax._montecarlo.fingerprint import describe, describe_function
from mcjax._montecarlo.functions import (
    EstimatorFunction,
    Statistic,
    estimator_program,
    rate_of,
    source_program,
    statistic_program,
    takes_two,
)
from mcjax._montecarlo.kernel import Measurement
from mcjax._montecarlo.keys import for_models
from mcjax._montecarlo.pipeline import TrialPipeline
from mcjax._montecarlo.wishart import Wishart, sub_bands
from mcjax._sampler import Geometry, Sampler, resolve
from mcjax._solvers import Solver
from mcjax._support.checks import as_key, check_array, check_int, positive
from mcjax._support.program import Program
from mcjax.delay import Delay, Ideal
from mcjax.hardware import Tolerances, assumed, split_tolerances
from mcjax.signals import KeptDraw, Signal, SignalFunction, as_signal, has_function


class Method(NamedTuple):
    """An estimator as the user named it: a delay and a solver, or else a function."""

    delay: Delay = Ideal()
    solver: str | Solver = "ls"
    estimator: EstimatorFunction | None = None


class StudyRequest(NamedTuple):
    """The arguments of `simulate`, with any number of estimators to run on the same trials."""

    key: PRNGKeyArray
    signal: Signal | SignalFunction
    pattern: Sampler | Tolerances
    length: int
    trials: int
    methods: list[Method]
    fs: Any = 1.0
    assume: Sampler | None = None
    keep: bool = False
    statistic: Statistic | None = None
    truth: ArrayLike | None = None
    engine: str = "samples"
    chunk: int | None = None
    devices: Sequence[Any] | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None

    def checked(self) -> "StudyRequest":
        return self._replace(
            assume=assumed(split_tolerances(self.pattern)[0], self.assume),
            fs=positive("fs", self.fs),
            length=check_int("length", self.length),
            trials=check_int("trials", self.trials, most=2**31 - 1),
            key=as_key(self.key),
            keep=bool(self.keep),
            chunk=None if self.chunk is None else check_int("chunk", self.chunk),
        )


class Setup:
    """The steps from a checked request to its `Experiment`, and the parts that they share."""

    def __init__(self, request: StudyRequest, traced: bool) -> None:
        nominal, tolerances = split_tolerances(request.pattern)
        self.request, self.traced = request, traced
        self.pipeline = TrialPipeline(resolve(nominal), tolerances, request.length)
        self.samples, self.signal = request.length * nominal.period, as_signal(request.signal)
        # A signal with a user's function in it is traced now, so that `jit` sees any change in it.
        self.program: Program | None = None
        if has_function(self.signal):
            self.program = source_program(self.signal, request.key, self.samples, traced)
        self.key = for_models(request.key) if self.program is None else request.key

    def measurement(self, method: Method) -> Measurement:
        estimator, statistic = self._estimator(method), self.request.statistic
        if statistic is not None:
            statistic = statistic_program(statistic, estimator.shapes(), self.traced)
        return Measurement(estimator, statistic, self._truth(estimator))

    def _estimator(self, method: Method) -> Estimator:
        (delay, solver, function), fs = method, self.request.fs
        board = resolve(self.request.assume)
        if function is None:
            return Correlogram(board, self.request.length, fs, delay, solver)
        draw = self.program or partial(self.signal._draw, samples=self.samples)
        y = jax.eval_shape(lambda key: self.pipeline.sample(draw(key), for_models(key)), self.key)
        program = estimator_program(function, self.request.assume, y, self.traced)
        return UserEstimator(board.geometry, rate_of(program, fs), program)

    def _truth(self, estimator: Estimator) -> Float[Array, "bins"] | None:
        """None if it has to be measured from the records."""
        truth, bins = self.request.truth, estimator.bins
        if self.program is None:
            if truth is not None:
                raise ValueError(
                    "a signal model knows its own truth: give truth only with a function"
                )
            return self.signal.psd(bins) / estimator.fs
        if truth is None and bins > self.samples:
            raise ValueError(
                f"{self.samples:,} samples cannot measure the truth in {bins:,} bins: give truth"
            )
        if truth is not None and check_array("truth", truth, real=True).shape != (bins,):
            raise ValueError(f"truth needs one density for each of {bins} segments")
        return None if truth is None else jnp.asarray(truth, float)

    def engine(self, estimator: Any) -> tuple[int, Callable[[], Engine]]:
        """The samples that a trial holds, and how to build the engine if they fit in memory."""
        signal, pipeline, name = self.signal, self.pipeline, self.request.engine
        geometry, length = pipeline.board.nominal, pipeline.length
        squares, varying = geometry.channels**2, signal if signal.varies else None
        if name == "wishart":
            source = self.program or signal
            held = 2 * squares * sub_bands(source, geometry.period)
            return held, partial(Wishart, source, pipeline, estimator)
        if name != "samples":
            raise ValueError(f"unknown engine {name!r}: choose 'samples' or 'wishart'")
        if self.program is not None:
            measure = self.request.truth is None
            return self.samples + squares, partial(FunctionSamples, self.program, pipeline, measure)
        if pipeline.periods is not None:
            excerpt = FullRateDraw(signal, pipeline.periods * geometry.period)
            return 2 * excerpt.samples + squares, partial(ModelSamples, excerpt, pipeline, varying)
        held = signal.working_samples(geometry, length) + squares
        return held, lambda: ModelSamples(_kept_draw(signal, geometry, length), pipeline, varying)

    def fingerprint(self, measurement: Measurement) -> str:
        """The settings as JSON. Two studies may be merged or resumed only if they agree in it."""
        request, (estimator, program, expected) = self.request, measurement
        board, dtype = self.pipeline.board, jnp.result_type(float)
        function = self.program if isinstance(request.signal, Signal) else request.signal
        signal = (
            describe_function(function, jax.random.key(0)) if function else describe(self.signal)
        )
        if request.statistic is None or program is None:
            statistic = "none"
        elif takes_two(request.statistic):
            statistic = describe_function(program, program.zeros())
        else:
            psd = np.linspace(1, 2, estimator.bins, dtype=dtype)
            statistic = describe_function(request.statistic, psd)
        settings = {
            "signal": signal,
            "period": board.period,
            "offsets": np.asarray(board.offsets).tolist(),
            "length": request.length,
            "fs": float(estimator.fs),
            **estimator.settings(),
            "engine": request.engine,
            "precision": dtype.name,
            "keep": request.keep,
            "statistic": statistic,
            "truth": "own" if request.truth is None else np.asarray(expected).tolist(),
        }
        if not self.pipeline.is_ideal or resolve(request.assume).flaws:
            settings |= {"board": describe(request.pattern), "assume": describe(request.assume)}
        return json.dumps(settings)


@partial(jax.jit, static_argnums=2)
def _kept_draw(signal: Signal, geometry: Geometry, length: int) -> KeptDraw:
    return signal.sampler(geometry, length)
