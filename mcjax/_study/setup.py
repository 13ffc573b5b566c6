"""From a request to the engine and the measurements that the compiled loop runs."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._estimate.estimator import Estimator
from mcjax._estimate.solvers import Solver, solver_for
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.whole_record import WholeRecord
from mcjax._sampler import Kept, resolve
from mcjax._sampler.hardware import assumed
from mcjax._sampler.tolerances import split_tolerances
from mcjax._signals import (
    Function,
    SignalDraw,
    White,
    centred,
    guard_gradients,
    has_function,
    quickest_draw,
    signals_in,
    whole_draw,
)
from mcjax._study import fused
from mcjax._study.boards import Boards
from mcjax._study.engines import Engine, FunctionSamples, ModelSamples
from mcjax._study.full_scale import check_full_scale
from mcjax._study.functions import (
    FunctionEstimator,
    TrialEstimator,
    functions_program,
    statistic_program,
)
from mcjax._study.keys import for_models
from mcjax._study.measurement import Measurement, UserStatistic
from mcjax._study.request import Method, Request, is_estimator
from mcjax._study.running_moments import MOST_COVARIANCES
from mcjax._study.wishart import Wishart, sub_bands
from mcjax._support.checks import is_traced, positive
from mcjax._support.compiler import jit
from mcjax._support.program import Program


class Setup:
    """A checked request, taken apart. It lives on the host, and no compiled program reads it."""

    def __init__(self, request: Request, traced: bool) -> None:
        """A user's functions are traced now, so that `jit` sees any change in them."""
        self.request = request
        self.traced = traced
        nominal, _ = split_tolerances(request.pattern)
        self.assume = assumed(nominal, request.assume)
        for board in (nominal, self.assume):
            check_full_scale(board, request.signal)
        self.boards = Boards.of(request.pattern, request.length)
        self.samples = request.length * nominal.period
        self.signal = (
            guard_gradients(request.signal) if is_traced(request.signal) else request.signal
        )
        self.models = self.signal._select(functions=False)
        self.functions: Program | None = None
        self.key = request.key
        if has_function(self.signal):
            self._add_functions()
        else:
            self.key = for_models(self.key)
        if self.boards.usual.bits is not None:
            self.boards.usual.check_input(self._has_real_signal())

    def _add_functions(self) -> None:
        schedule = self.boards.schedule
        if not schedule.on_grid:
            self.signal = centred(self.signal)
            functions = (part for part in signals_in(self.signal) if isinstance(part, Function))
            schedule = schedule.fitted_to(min(each.available(self.key) for each in functions))
            self.boards = self.boards._replace(schedule=schedule)
        self.functions = functions_program(self.signal, self.key, schedule.samples, self.traced)

    def measurement(self, method: Method) -> Measurement:
        """A method's estimator and statistic, with the truth in that estimator's bins."""
        estimator, spectrum = self._estimator(method)
        statistic = None
        if method.statistic is not None:
            statistic = UserStatistic(statistic_program(method.statistic, spectrum, self.traced))
        if estimator.solver is None:
            estimator = estimator.for_statistic(None if statistic is None else statistic.program)
        (bins,) = spectrum.psd.shape
        mean = _per_hertz(self.models.psd(bins), estimator.fs)
        varying = self.models if self.models.varies else None
        modelled = mean if varying is None else cast(Array, np.zeros(bins, mean.dtype))
        steady = self._stated_truth(bins)
        if self.functions is None:
            steady = modelled
        elif steady is not None and varying is not None:
            steady -= mean
        has_covariance = bins <= max(self.assume.period, MOST_COVARIANCES)
        return Measurement(
            estimator, steady, modelled, varying, estimator.fs, has_covariance, statistic
        )

    def _estimator(self, method: Method) -> tuple[TrialEstimator, Spectrum]:
        """The estimator, and the shapes and types of one trial's spectrum."""
        fs = cast(Array, self.request.fs)
        if is_estimator(method.solver):
            if self.request.engine == "wishart":
                raise ValueError("an estimator takes the samples: use engine='direct'")
            y = jax.eval_shape(self._samples, self.key)
            function = FunctionEstimator(method.solver, self.assume, y, fs, self.traced)
            return function, function.program.result
        board = resolve(self.assume)
        solver = solver_for(cast(str | Solver, method.solver), board)
        real = board.bits is not None and self._has_real_samples()  # only rounding depends on it
        record = WholeRecord(board, self.request.length, method.delay, solver, real)
        zeros = partial(jnp.zeros, board.period)
        shapes = jax.eval_shape(lambda: Spectrum(zeros(), zeros(), jnp.array(True)))
        return Estimator(record, solver, fs), shapes

    def _has_real_signal(self) -> bool:
        is_complex = self.functions is not None and jnp.iscomplexobj(self.functions.result)
        return self.models.real and not is_complex

    def _has_real_samples(self) -> bool:
        if self.functions is None:
            return self.signal.real and self.boards.usual.keeps_real
        return not jnp.iscomplexobj(jax.eval_shape(self._samples, self.key))

    def _samples(self, key: PRNGKeyArray) -> Kept:
        if self.functions is None:
            return self.boards.sample(self._draw(), key)
        engine = FunctionSamples(self._draw(), self.boards, self.functions, bins=())
        return engine.sample(self.functions(key), for_models(key))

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

    def _draw(self) -> SignalDraw:
        draw = whole_draw if self.request.engine == "samples" else quickest_draw
        return draw(self.models, self.boards.schedule)

    def can_fuse(self, measurements: list[Measurement]) -> bool:
        """Whether a Hopper card's own kernel draws these trials. It has no transformations."""
        estimators = [each.estimator for each in measurements]
        if self.request.engine != "direct" or self.traced or is_traced(measurements):
            return False
        return fused.can_fuse(self.signal, self.boards, estimators)

    def working_samples(self, is_fused: bool) -> int:
        """About how many a trial holds. It builds no tables, since those may not fit in memory."""
        board = self.boards.usual
        if self.request.engine == "wishart":
            return 2 * board.channels**2 * sub_bands(self.signal, board.period)
        if is_fused:
            return board.channels * self.request.length // fused.SAVING + 2 * board.channels**2
        whole = 0 if self.functions is None else 2 * self.boards.schedule.samples
        return jax.eval_shape(lambda: self._draw()).working_samples + whole + board.channels**2

    def engine(self, measurements: list[Measurement], is_fused: bool) -> Engine:
        if is_fused:
            return fused.FusedWhite(cast(White, self.signal), self.request.length)
        if self.request.engine == "wishart":
            record = cast(WholeRecord, cast(Estimator, measurements[0].estimator).accumulator)
            return Wishart(self.signal, self.boards, record, self.request.assume is None)
        if self.functions is None:
            return ModelSamples(self._draw(), self.boards)
        bins = tuple(each.bins if each.steady is None else 0 for each in measurements)
        return FunctionSamples(self._draw(), self.boards, self.functions, bins)


@jit
def _per_hertz(psd: Float[Array, "bins"], fs: Array) -> Float[Array, "bins"]:
    return psd / fs
