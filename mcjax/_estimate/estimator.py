"""`Estimator`, the one value behind `correlogram`, `welch`, the streams and the studies."""

from typing import Generic

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcjax._estimate.accumulator import Accumulator, Sums
from mcjax._estimate.diagnostics.error_bars import ErrorBars
from mcjax._estimate.diagnostics.misfit import HarmfulMisfit, harmful_misfit, misfits_of
from mcjax._estimate.diagnostics.mismatch import score_channels
from mcjax._estimate.diagnostics.verdict import misfit_warning, verdict
from mcjax._estimate.result import RawEstimate, Source, check_range, raw_estimate
from mcjax._estimate.solvers import Solver
from mcjax._estimate.solvers.base import dense_memory
from mcjax._estimate.solvers.bins import (
    BinCovariances,
    BinSolution,
    ascending,
    segments_of,
    solve_bins,
)
from mcjax._estimate.spectrum import Spectrum, frequencies
from mcjax._estimate.validate import (
    has_enough,
)
from mcjax._estimate.windowed import coarse_bins
from mcjax._sampler import Channels, Geometry
from mcjax._support.checks import is_traced
from mcjax._support.compiler import Effort
from mcjax._support.messages import warn
from mcjax._support.pytree import Pytree, static
from mcjax._support.threads import map_pieces, piece_size
from mcjax._support.xla import CPU_OPTIONS

_UNEXPLAINED = (
    "To find the cause, use welch with uncertainty=True, on a pattern that sees every lag"
)


class Estimator(Pytree, Generic[Sums]):
    """From samples to a spectrum, in three steps.

    1. `accumulate` reads the samples, and keeps the sums behind each bin's covariance. How it does
       so is all that sets the correlogram apart from Welch's method.
    2. `solve` finds the densities in each bin. It depends on the sampler's size, but not on the
       length of the record.
    3. `diagnose` says how far to trust them. It runs on the host, where it can warn or raise.

    Calling it takes all three steps on a record. A stream accumulates block by block. A study
    accumulates as it draws each trial, then solves many trials at once, and diagnoses none.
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
        return dense_memory(self.geometry.period) if is_dense else 0

    def __call__(self, y: Channels) -> Spectrum:
        size = None if is_traced(self) else self.accumulator.piece_size(y, self.solver_memory)
        if size:
            sums, found, errors = map_pieces(_ON_PIECE, y, 2, size, self)
        else:
            y = jnp.asarray(y)
            sums, found, errors = _on_records(y, self)
        return self.diagnose(
            sums, found, errors, Source(y, self.accumulator.snapshots(y.shape[-1]))
        )

    def accumulate(self, y: Channels) -> Sums:
        return self.accumulator.sums(y)

    def solve(self, sums: Sums) -> Spectrum:
        """The bare spectrum, with no misfit, error bars or checks."""
        bins = self.accumulator.bins(sums)
        columns, converged = solve_bins(bins, self.solver)
        psd = ascending(segments_of(columns, bins), bins.geometry) / self.fs.astype(columns.dtype)
        freqs = frequencies(psd.shape[-1], self.fs, psd.dtype)
        return Spectrum(jnp.broadcast_to(freqs, psd.shape), psd, converged)

    def solve_and_score(
        self, sums: Sums, y: Channels | None
    ) -> tuple[BinSolution, ErrorBars | None]:
        """`solve` for a result that will be diagnosed, so with its misfit and any error bars."""
        bins = self.accumulator.bins(sums)
        found = _solve_and_score(bins, self.solver, self.uncertainty)
        if not self.uncertainty:
            return found, None
        return found, self.accumulator.error_bars(bins, found, self.solver, y)

    def diagnose(
        self, sums: Sums, found: BinSolution, errors: ErrorBars | None, source: Source
    ) -> Spectrum:
        """The spectrum, after raising or warning about anything that spoiled it."""
        accumulator = self.accumulator
        enough = has_enough(source.snapshots, self.geometry, self.solver, self.uncertainty)
        bins = accumulator.bins(sums)
        accumulator.check(sums, bins)
        raw = raw_estimate(bins, found, errors, self.fs, self.solver, self.scale)
        if not self.uncertainty:
            spectrum = check_range(raw, source, accumulator.correction, enough)
            self._explain_misfit(raw, source.y)
            return spectrum

        if bins.scatter is None:
            assert source.y is not None
            bins = coarse_bins(source.y, accumulator.board)
        evidence = score_channels(bins)  # queued while the solver runs
        spectrum = check_range(raw, source, accumulator.correction, enough)
        matched = evidence.matched
        if not is_traced((raw, evidence)):
            matched, warning = verdict(bins, evidence, self._harmful_misfit(raw))
            if warning:
                warn(*warning)
        return spectrum._replace(mismatch=evidence.ratio, matched=matched)

    def _harmful_misfit(self, raw: RawEstimate) -> HarmfulMisfit | None:
        resolved = np.asarray(raw.spectrum.resolved) & ~np.asarray(raw.underflowed)
        misfits = np.where(resolved[..., None], np.asarray(raw.misfits), 0)
        return harmful_misfit(raw.bins, misfits, self.solver)

    def _explain_misfit(self, raw: RawEstimate, y: Channels | None) -> None:
        """Warn of a misfit. If the samples are to hand, test the channels to find its cause."""
        failure = None if is_traced(raw) else self._harmful_misfit(raw)
        if failure is None:
            return
        if y is None or not self.accumulator.is_linear or not raw.bins.geometry.is_identifiable:
            warn(*misfit_warning(failure, _UNEXPLAINED))
            return
        bins = coarse_bins(y[failure.record], self.accumulator.board)
        warning = verdict(bins, score_channels(bins), failure._replace(record=())).warning
        if warning:
            warn(*warning)


def _on_records(
    y: Channels, estimator: Estimator[Sums]
) -> tuple[Sums, BinSolution, ErrorBars | None]:
    """The steps compile apart, so that a new length does not compile the solver again."""
    sums = estimator.accumulate(y)
    return sums, *estimator.solve_and_score(sums, y)


_ON_PIECE = Effort(_on_records, CPU_OPTIONS)


def _solve_and_score(bins: BinCovariances, solver: Solver, uncertainty: bool) -> BinSolution:
    """Solve every bin. Estimators whose bins have the same shape share the compiled solver."""
    shared = bins._replace(covariances=None, means=None, scatter=None, unit=None)  # type: ignore[arg-type]
    weighted = uncertainty or solver.is_dense(bins.geometry)
    work = len(bins.centres) * dense_memory(bins.geometry.period)
    # Slow records go one at a time, to every core, through the program for a single record.
    if solver.is_iterative and piece_size(bins.covariances, 3, work, shared, solver) == 1:
        return map_pieces(_SOLVE, bins.covariances, 3, 1, shared, solver, weighted)
    return _SOLVE(bins.covariances, shared, solver, weighted)


def _solve(covariances: Array, bins: BinCovariances, solver: Solver, weighted: bool) -> BinSolution:
    columns, converged = solve_bins(bins := bins._replace(covariances=covariances), solver)
    return BinSolution(columns, converged, misfits_of(bins, columns, solver, weighted))


_SOLVE = Effort(_solve, static_argnums=3)
