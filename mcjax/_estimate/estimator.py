"""`Estimator`, the one value behind `correlogram`, `welch`, the streams and the studies."""

from contextlib import ExitStack
from functools import partial
from typing import Generic

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcjax._estimate.accumulator import Accumulator, Sums
from mcjax._estimate.diagnostics.error_bars import ErrorBars
from mcjax._estimate.diagnostics.misfit import (
    GROSS,
    HarmfulMisfit,
    can_judge,
    harmful_misfit,
    misfits_of,
    worst_record,
)
from mcjax._estimate.diagnostics.mismatch import score_channels
from mcjax._estimate.diagnostics.sensors import network_complaint
from mcjax._estimate.diagnostics.verdict import Complaint, misfit_warning, verdict
from mcjax._estimate.result import (
    Scored,
    Source,
    bare_spectrum,
    check_range,
    is_noiseless,
    raw_estimate,
)
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.base import dense_memory
from mcjax._estimate.solvers.bins import BinCovariances, BinSolution, solve_bins, with_known_noise
from mcjax._estimate.spectrum import Spectrum
from mcjax._estimate.validate import has_enough
from mcjax._estimate.windowed import coarse_bins
from mcjax._sampler import Channels, Geometry
from mcjax._support.checks import is_traced
from mcjax._support.compiler import jit
from mcjax._support.messages import warn
from mcjax._support.pytree import Pytree, static
from mcjax._support.threads import compiling_meanwhile, map_pieces, piece_size
from mcjax._support.xla import CPU_OPTIONS
from mcjax.exceptions import LeakageWarning

_UNEXPLAINED = "To find the cause, use welch, on a pattern that sees every lag"
_DEEP = 1e-6  # leakage does not raise a floor to this share of the peak


class Estimator(Pytree, Generic[Sums]):
    """From samples to a spectrum, in three steps.

    1. `accumulate` reads the samples, and keeps the sums behind each bin's covariance. How it does
       so is all that sets the correlogram apart from Welch's method.
    2. `solve` finds the densities in each bin. It depends on the sampler's size, but not on the
       length of the record.
    3. `diagnose` says how far to trust them. It runs on the host, where it can warn or raise.

    Calling it takes all three steps on a record. They compile apart, so that a new length does not
    compile the solver again. A stream accumulates block by block. A study accumulates as it draws
    each trial, then solves many trials at once, and diagnoses none.
    """

    accumulator: Accumulator[Sums]
    solver: Solver
    fs: Float[Array, ""]
    scale: Float[Array, ""] | None = None  # for powers in place of densities, a factor on those
    uncertainty: bool = static(default=False)

    @property
    def geometry(self) -> Geometry:
        """The sampler that it assumes."""
        return self.accumulator.correction.geometry

    @property
    def solver_memory(self) -> int:
        """The bytes that solving one covariance holds."""
        is_dense = self.uncertainty or not self.solver.is_linear
        return dense_memory(self.geometry.period, self.geometry.sensors) if is_dense else 0

    def __call__(self, y: Channels, dtype: np.dtype) -> Spectrum:
        """The diagnosed spectrum of some records, as densities of this `dtype`."""
        size = None if is_traced(self) else self.accumulator.piece_size(y, self.solver_memory)
        if size:
            sums, found, errors = map_pieces(_on_piece, y, 2, size, self)
            scored = Scored(self.accumulator.bins(sums), found, errors)
        else:
            y = jnp.asarray(y)
            scored = self.solve_and_score(self.accumulate(y), y)
        return self.diagnose(scored, Source(y, self.accumulator.snapshots(y.shape[-1]), dtype))

    def accumulate(self, y: Channels) -> Sums:
        return self.accumulator.sums(y)

    def solve(self, sums: Sums) -> Spectrum:
        """The bare spectrum, with no misfit, error bars or checks. Each record has its `freqs`."""
        bins = self.accumulator.bins(sums)
        columns, converged = with_known_noise(solve_bins, bins, self.solver)
        spectrum = bare_spectrum(bins, columns, converged, self.solver, self.fs, self.scale)
        return spectrum._replace(freqs=jnp.broadcast_to(spectrum.freqs, spectrum.psd.shape))

    def solve_and_score(self, sums: Sums, y: Channels | None) -> Scored:
        """`solve` for a result that will be diagnosed, so with its misfit and any error bars."""
        bins = self.accumulator.bins(sums)
        self.accumulator.check(sums, bins)
        if not self.uncertainty:
            return Scored(bins, _solve_and_score(bins, self.solver, False), None)
        with ExitStack() as stack:
            if bins.scatter is not None:  # `diagnose` will test these very bins
                stack.enter_context(compiling_meanwhile(score_channels.sized(1, bins)))
            found = _solve_and_score(bins, self.solver, True)
            return Scored(bins, found, self.accumulator.error_bars(bins, found, self.solver, y))

    def diagnose(self, scored: Scored, source: Source) -> Spectrum:
        """The spectrum, after raising or warning about anything that spoiled it."""
        enough = has_enough(source.snapshots, self.geometry, self.solver, self.uncertainty)
        spectrum, underflowed = raw_estimate(scored, self.fs, self.solver, self.scale, source.dtype)
        test = None
        if self.uncertainty:  # queued now, while the solver runs
            tested = scored.bins
            if source.y is not None and tested.scatter is None:
                tested = coarse_bins(source.y, self.accumulator.board)
            test = score_channels(tested)
            mismatch = test.ratio.astype(source.dtype)
            spectrum = spectrum._replace(mismatch=mismatch, matched=test.matched)
        correction, summed_in = self.accumulator.correction, scored.bins.count.dtype
        spectrum = check_range(spectrum, underflowed, source, correction, enough, summed_in)
        if is_traced((spectrum, scored)):
            return spectrum

        resolved = np.asarray(spectrum.resolved)[..., None]
        misfits = np.where(resolved, np.asarray(scored.found.misfits), 0)
        if self.accumulator.board.is_network:
            warning = network_complaint(scored.bins, scored.found.columns, misfits, self.solver)
        elif test is None:
            warning = self._complaint(scored, misfits, source.y)
        else:
            failure = self._failure(scored, misfits)
            matched, warning = verdict(tested, test, failure)
            spectrum = spectrum._replace(matched=matched)
        if warning:
            warn(*warning)
        elif self.solver.sees_floor:
            self._check_leakage(scored.found, misfits, source.y)
        return spectrum

    def _failure(
        self, scored: Scored, misfits: Float[np.ndarray, "*batch span"]
    ) -> HarmfulMisfit | None:
        return harmful_misfit(scored.bins, misfits, self.solver.sees_floor, scored.found.columns)

    def _complaint(
        self, scored: Scored, misfits: Float[np.ndarray, "*batch span"], y: Channels | None
    ) -> Complaint | None:
        """What is wrong with the worst record. Only a gross misfit has its channels tested."""
        bins = scored.bins
        if not (misfits > GROSS).any() or not can_judge(bins):
            return None
        if (y is None and bins.scatter is None) or not self.geometry.is_identifiable:
            failure = harmful_misfit(bins, misfits, floor_matters=True)
            return failure and misfit_warning(failure, _UNEXPLAINED)
        failure = self._failure(scored, misfits)
        record = worst_record(misfits)
        if failure is None and np.nanmean(misfits[record]) <= GROSS:
            return None
        if y is not None and bins.scatter is None:
            tested = coarse_bins(y[record], self.accumulator.board)
        else:
            tested = bins.at(record)
        return verdict(tested, score_channels(tested), failure and failure._replace(record=()))[1]

    def _check_leakage(
        self, found: BinSolution, misfits: Float[np.ndarray, "*batch span"], y: Channels | None
    ) -> None:
        """Warn if a misfit far below the peak comes with a floor that a steeper window lowers."""
        if y is None or not (np.nan_to_num(misfits).mean(-1) > GROSS).any():
            return
        record = worst_record(misfits)
        columns = np.asarray(found.columns)[record]
        floor = np.median(columns)
        steeper = self.accumulator.steeper() if floor < _DEEP * columns.max() else None
        if steeper is None or is_noiseless(y[record][None], np.array([True]), steeper.correction):
            return
        again = _solve_and_score(steeper.bins(steeper.sums(y[record])), self.solver, True)
        rise = floor / np.median(again.columns)
        if rise > 4:
            warn(
                LeakageWarning,
                f"a far stronger signal leaks past the window, and raises the floor by "
                f"{10 * np.log10(rise):.0f} dB or more: use a steeper one, such as "
                "'blackmanharris' or ('kaiser', 16)",
            )


@partial(jit, options=CPU_OPTIONS)
def _on_piece(
    y: Channels, estimator: Estimator[Sums]
) -> tuple[Sums, BinSolution, ErrorBars | None]:
    """Only results that have the batch's axes, since the pieces are joined along them."""
    sums = estimator.accumulate(y)
    _, found, errors = estimator.solve_and_score(sums, y)
    return sums, found, errors


def _solve_and_score(bins: BinCovariances, solver: Solver, uncertainty: bool) -> BinSolution:
    """Solve every bin. Estimators whose bins have the same shape share the compiled solver."""
    shared = bins._replace(covariances=None, means=None, scatter=None, unit=None)  # type: ignore[arg-type]
    weighted = uncertainty or solver.is_dense(bins.geometry)
    work = len(bins.centres) * dense_memory(bins.geometry.period)
    # Slow records go one at a time, to every core, through the program for a single record.
    if solver.is_iterative and piece_size(bins.covariances, 3, work, shared, solver) == 1:
        return map_pieces(_solve, bins.covariances, 3, 1, shared, solver, weighted)
    return _solve(bins.covariances, shared, solver, weighted)


@partial(jit, static_argnames="weighted")
def _solve(covariances: Array, bins: BinCovariances, solver: Solver, weighted: bool) -> BinSolution:
    def solution(bins: BinCovariances, solver: Solver) -> BinSolution:
        columns, converged = solve_bins(bins, solver)
        return BinSolution(columns, converged, misfits_of(bins, columns, solver, weighted))

    return with_known_noise(solution, bins._replace(covariances=covariances), solver)
