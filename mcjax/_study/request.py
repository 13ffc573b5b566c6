"""From the arguments of `simulate` to the experiment that the compiled loop runs."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from mcjax._detection.tilting import Tilt
from mcjax._estimate.solvers import Solver
from mcjax._sampler import FULL_RATE, Kept, Sampler, resolve
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.hardware import assumed
from mcjax._sampler.tolerances import Tolerances, split_tolerances
from mcjax._signals import Signal, SignalFunction, as_signal, guard_gradients, has_function
from mcjax._study.engines import Engine, FunctionSamples, ModelSamples, TrialPipeline
from mcjax._study.functions import (
    EstimatorFunction,
    Statistic,
    estimator_program,
    functions_program,
    rate_of,
    statistic_program,
)
from mcjax._study.keys import for_models
from mcjax._study.measurement import Correlogram, Estimator, Measurement, UserEstimator
from mcjax._study.storage import Checkpoint
from mcjax._study.wishart import Wishart, sub_bands
from mcjax._support.checks import as_key, check_int, is_traced, positive, probability
from mcjax._support.program import Program

ENGINES = ("samples", "direct", "wishart")


class Method(NamedTuple):
    """An estimator as the user named it: a delay and a solver, or else a function. Then what
    to measure of it: a statistic, and any `Measurement.reference` for that."""

    delay: Delay = Ideal()
    solver: str | Solver = "ls"
    estimator: EstimatorFunction | None = None
    statistic: Statistic | None = None
    reference: Signal | None = None
    segments: int | None = None  # the bins of the reference's scene, if not the estimator's own


class StudyRequest(NamedTuple):
    key: PRNGKeyArray
    signal: Signal | SignalFunction
    pattern: Sampler | Tolerances
    length: int
    trials: int
    methods: list[Method]
    fs: Any = 1.0
    assume: Sampler | None = None
    keep: bool = False
    truth: ArrayLike | None = None
    engine: str = "samples"
    chunk: int | None = None
    devices: Sequence[Any] | None = None
    progress: bool = False
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None
    rtol: float | None = None
    span: range | None = None  # the trials to run now, if not all
    tilt: Tilt | None = None

    def checked(self) -> "StudyRequest":
        return self._replace(
            fs=positive("fs", self.fs),
            length=check_int("length", self.length),
            trials=check_int("trials", self.trials, most=2**31 - 1),
            key=as_key(self.key),
            keep=bool(self.keep),
            chunk=None if self.chunk is None else check_int("chunk", self.chunk),
            rtol=None if self.rtol is None else probability("rtol", self.rtol),
        )


class Setup:
    """The steps from a checked request to its `Experiment`, and the parts that they share."""

    def __init__(self, request: StudyRequest, traced: bool) -> None:
        nominal, tolerances = split_tolerances(request.pattern)
        self.request, self.traced = request, traced
        self.assume: Any = assumed(nominal, request.assume)
        self.pipeline = TrialPipeline(resolve(nominal), tolerances, request.length)
        self.samples, self.signal = request.length * nominal.period, as_signal(request.signal)
        self.signal = guard_gradients(self.signal) if is_traced(self.signal) else self.signal
        self.models, self.key = self.signal._select(False), request.key
        # A user's functions are traced now, so that `jit` sees any change in them.
        self.functions: Program | None = None
        if has_function(self.signal):
            self.functions = functions_program(self.signal, self.key, self.samples, traced)
        else:
            self.key = for_models(self.key)

    def measurement(self, method: Method) -> Measurement:
        estimator, statistic = self._estimator(method), method.statistic
        bins = method.segments or estimator.bins
        if statistic is not None:
            statistic = statistic_program(statistic, estimator.shapes(), bins, self.traced)
        mean = self.models.psd(estimator.bins) / estimator.fs
        varying = self.models if self.models.varies else None
        modelled = mean if varying is None else jnp.zeros_like(mean)
        steady: Any = modelled if self.functions is None else None
        if (stated := self._stated_truth(estimator.bins)) is not None:
            steady = stated if varying is None else stated - mean
        return Measurement(estimator, steady, modelled, varying, statistic, method.reference, bins)

    def _estimator(self, method: Method) -> Estimator:
        request, board = self.request, resolve(self.assume)
        # A pilot needs the host, and trials that are alike.
        warm = not (self.traced or self.models.varies or request.tilt)
        if method.estimator is None:
            return Correlogram(board, request.length, request.fs, method.delay, method.solver, warm)
        if request.engine == "wishart":
            raise ValueError("an estimator takes the samples: use engine='samples' or 'direct'")

        def samples(key: PRNGKeyArray) -> Kept:
            return self.pipeline.sample(self.signal._record(key, self.samples), for_models(key))

        y, insist = jax.eval_shape(samples, self.key), request.assume is not None
        program = estimator_program(method.estimator, self.assume, insist, y, self.traced)
        return UserEstimator(board.geometry, rate_of(program, request.fs), None, program)

    def _stated_truth(self, bins: int) -> Float[Array, "bins"] | None:
        truth = self.request.truth
        if self.functions is None and truth is not None:
            raise ValueError("a signal model knows its own truth: give truth only with a function")
        if self.functions is not None and truth is None and bins > self.samples:
            raise ValueError(
                f"{self.samples:,} samples cannot measure the truth in {bins:,} bins: give truth"
            )
        if truth is not None and positive("truth", truth, ndim=None, or_zero=True).shape != (bins,):
            raise ValueError(f"truth needs one density for each of {bins} segments")
        return None if truth is None else jnp.asarray(truth, float)

    def engine(self, estimator: Any) -> tuple[int, Callable[[], Engine]]:
        """The samples that a trial holds, and how to build the engine if they fit in memory."""
        signal, pipeline, name = self.signal, self.pipeline, self.request.engine
        geometry = pipeline.board.nominal
        squares = geometry.channels**2
        if name not in ENGINES:
            raise ValueError(f"unknown engine {name!r}: choose 'samples', 'direct' or 'wishart'")
        if name == "wishart":
            held = 2 * squares * sub_bands(signal, geometry.period)
            knows_board = self.assume is self.request.pattern
            return held, partial(Wishart, signal, pipeline, estimator, knows_board)
        if self.functions is not None:
            parts = self.functions, self.models, pipeline, self.request.truth is None
            held = max(self.samples, self.models.working_samples(FULL_RATE, self.samples))
            return held + squares, partial(FunctionSamples, *parts)
        draw = partial(pipeline.draw_for, signal, direct=name == "direct")
        held = jax.eval_shape(lambda: draw()).working_samples  # its tables may not fit
        return held + squares, lambda: ModelSamples(draw(), pipeline)
