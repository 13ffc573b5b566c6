"""From a request to the engine and the measurements that the compiled loop runs."""

from functools import cache, partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._estimate.estimator import Estimator
from mcjax._estimate.solvers import Solver, solver_for
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.whole_record import WholeRecord
from mcjax._sampler import Kept, Sampler, resolve
from mcjax._sampler.delay import Delay
from mcjax._sampler.hardware import assumed
from mcjax._sampler.network import Network
from mcjax._sampler.tolerances import split_tolerances
from mcjax._signals import (
    Signal,
    White,
    at_sensors,
    check_resolution,
    guard_gradients,
    shared,
    with_stated_truths,
)
from mcjax._study import fused
from mcjax._study.boards import Boards
from mcjax._study.engines import Engine, Samples
from mcjax._study.full_scale import check_full_scale
from mcjax._study.functions import FunctionEstimator, TrialEstimator, statistic_program
from mcjax._study.keys import key_for
from mcjax._study.measurement import Measurement, UserStatistic
from mcjax._study.networks import NetworkSamples, NetworkWishart
from mcjax._study.request import Method, Request, is_estimator
from mcjax._study.running_moments import MOST_COVARIANCES
from mcjax._study.source import Source
from mcjax._study.wishart import Wishart, sub_bands
from mcjax._support.checks import is_traced, positive
from mcjax._support.compiler import jit
from mcjax._support.program import Program
from mcjax._support.stack import Stack


class Setup:
    """A checked request, taken apart. It lives on the host, and no compiled program reads it."""

    def __init__(self, request: Request, traced: bool) -> None:
        """A user's functions are traced now, so that `jit` sees any change in them."""
        self.request = request
        self.traced = traced
        nominal, _ = split_tolerances(request.pattern)
        self.assume = assumed(nominal, request.assume)
        self.board = resolve(nominal, fusing=True)
        self.assumed_board = resolve(self.assume, fusing=True)
        for board in (nominal, self.assume):
            check_full_scale(board, request.signal)
        self.samples = request.length * nominal.period
        signal = guard_gradients(request.signal) if is_traced(request.signal) else request.signal
        self.key = key_for(signal, request.key)
        self.models = signal._select(functions=False)
        self.sources = self._sources(signal)
        self.signal = self.sources[0].signal
        # All that is known of the spectrum: the models', and the functions' if they state it
        self.stated = with_stated_truths(signal, self.key, traced) if self.functions else None
        self.known = at_sensors(self.stated or self.models, len(self.sources))

    def _sources(self, signal: Signal) -> list[Source]:
        """One for each sensor. Equal sensors share theirs, and so their tables."""
        request, sampler = self.request._replace(key=self.key), self.request.pattern
        if not isinstance(sampler, Network):
            return [Source(request, sampler, signal, self.traced)]
        source = partial(Source, request, signal=shared(signal), traced=self.traced)
        return list(map(source if is_traced(sampler) else cache(source), sampler.sensors))

    @property
    def boards(self) -> Boards:
        """Those of the sampler, or of a network's first sensor."""
        return self.sources[0].boards

    @property
    def functions(self) -> Program | None:
        return self.sources[0].functions

    def measurement(self, method: Method) -> Measurement:
        """A method's estimator and statistic, with the truth in that estimator's bins."""
        estimator, spectrum = self._trial_estimator(method)
        statistic = None
        if method.statistic is not None:
            statistic = UserStatistic(statistic_program(method.statistic, spectrum, self.traced))
        if estimator.solver is None:
            estimator = estimator.for_statistic(None if statistic is None else statistic.program)
        (bins,) = spectrum.psd.shape
        if method.is_scored:
            check_resolution(self.known, bins)
        mean = _per_hertz(self.models.psd(bins), estimator.fs)
        varying = self.known if self.known.varies else None
        modelled = mean if varying is None else cast(Array, np.zeros(bins, mean.dtype))
        steady = self._stated_truth(bins)
        if not self.lacks_truth:
            steady = modelled
        elif steady is not None and varying is not None:
            steady -= mean
        has_covariance = bins <= max(self.assume.period, MOST_COVARIANCES)
        return Measurement(
            estimator, steady, modelled, varying, estimator.fs, has_covariance, statistic
        )

    def _trial_estimator(self, method: Method) -> tuple[TrialEstimator, Spectrum]:
        """The estimator, and the shapes and types of one trial's spectrum."""
        fs = cast(Array, self.request.fs)
        if is_estimator(method.solver):
            if self.request.engine == "wishart":
                raise ValueError("an estimator takes the samples: use engine='direct'")
            y = jax.eval_shape(self._samples, self.key)
            function = FunctionEstimator(method.solver, self.assume, y, fs, self.traced)
            return function, function.program.result
        board = self.assumed_board
        solver = solver_for(cast(str | Solver, method.solver), board)
        zeros = partial(jnp.zeros, board.period)
        shapes = jax.eval_shape(lambda: Spectrum(zeros(), zeros(), jnp.array(True)))
        return self.estimator(solver, method.delay), shapes

    def estimator(self, solver: Solver, delay: Delay) -> Estimator:
        """The correlogram, for the board that is assumed."""
        board = self.assumed_board
        real = board.bits is not None and self._has_real_samples()  # only rounding depends on it
        record = WholeRecord(board, self.request.length, delay, solver, real)
        return Estimator(record, solver, cast(Array, self.request.fs))

    def _has_real_samples(self) -> bool:
        if self.functions is None:
            return self.signal.real and self.board.keeps_real
        return not jnp.iscomplexobj(jax.eval_shape(self._samples, self.key))

    def _samples(self, key: PRNGKeyArray) -> Kept:
        return self.sampling(bins=()).take(key[None], key[None]).y[0]

    @property
    def lacks_truth(self) -> bool:
        return self.functions is not None and self.stated is None

    def _stated_truth(self, bins: int) -> Float[Array, "bins"] | None:
        truth = self.request.truth
        if truth is not None and not self.lacks_truth:
            raise ValueError(
                "a signal model knows its own truth, and so does a function that returns its psd: "
                "give truth only with a function that does not"
            )
        if self.lacks_truth and truth is None and bins > self.samples:
            raise ValueError(
                f"{self.samples:,} samples cannot measure the truth in {bins:,} bins: give truth"
            )
        if truth is not None and positive("truth", truth, ndim=None, or_zero=True).shape != (bins,):
            raise ValueError(f"truth needs one density for each of {bins} segments")
        return None if truth is None else jnp.asarray(truth, float)

    def can_fuse(self, measurements: list[Measurement]) -> bool:
        """Whether a Hopper card's own kernel draws these trials. It has no transformations."""
        estimators = [each.estimator for each in measurements]
        if self.request.engine != "direct" or self.board.is_network:
            return False
        if self.traced or is_traced(measurements):
            return False
        return fused.can_fuse(self.signal, self.boards, estimators)

    def working_samples(self, is_fused: bool) -> int:
        """About how many a trial holds. It builds no tables, since those may not fit in memory."""
        entries = self.board.nominal.entries
        if self.request.engine == "wishart":
            return 2 * entries * sub_bands(self.signal, self.board.period)
        kept = self.board.channels * self.request.length
        if is_fused:
            return kept // fused.SAVING + 2 * entries
        drawing = max(source.working_samples() for source in set(self.sources))
        # Sensors are drawn in turn, and only their samples are held together.
        return (max(drawing, kept) if self.board.is_network else drawing) + entries

    def engine(self, measurements: list[Measurement], is_fused: bool) -> Engine:
        if is_fused:
            return fused.FusedWhite(cast(White, self.signal), self.request.length)
        if self.request.engine == "wishart":
            return self.wishart(cast(Estimator, measurements[0].estimator))
        bins = tuple(each.bins if each.steady is None else 0 for each in measurements)
        return self.sampling(bins)

    def sampling(self, bins: tuple[int, ...]) -> Samples:
        engines = list(map(cache(lambda source: source.samples(bins)), self.sources))
        return NetworkSamples(Stack.of(engines)) if self.board.is_network else engines[0]

    def wishart(self, estimator: Estimator) -> Engine:
        record, knows_board = cast(WholeRecord, estimator.accumulator), self.request.assume is None
        if not self.board.is_network:
            return Wishart(self.signal, self.boards, record, knows_board)

        def engine(source: Source, assume: Sampler) -> Wishart:
            own = WholeRecord(resolve(assume), self.request.length, record.delay, estimator.solver)
            return Wishart(source.models, source.boards, own, knows_board)

        each = engine if is_traced(self.assume) else cache(engine)
        return NetworkWishart(Stack.of(list(map(each, self.sources, self.assume._members))))


@jit
def _per_hertz(psd: Float[Array, "bins"], fs: Array) -> Float[Array, "bins"]:
    return psd / fs
