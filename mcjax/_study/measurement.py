"""A study's estimators, and how their spectra become the totals that it keeps."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PRNGKeyArray

from mcjax._estimate.solvers import ML, Solver, solver_for
from mcjax._estimate.solvers.base import Covariance, dense_memory
from mcjax._estimate.solvers.bins import BinCovariances, solve_bins
from mcjax._estimate.spectrum import Spectrum, frequencies
from mcjax._estimate.whole_record import _covariance, correlogram_correction
from mcjax._sampler import Correction, FrontEnd, Geometry
from mcjax._sampler.delay import Delay
from mcjax._signals import Signal
from mcjax._study.fingerprint import describe, describe_function
from mcjax._study.keys import map_keys
from mcjax._study.running_moments import MOST_COVARIANCES, Totals, moments_of
from mcjax._support import devices
from mcjax._support.checks import is_users
from mcjax._support.program import Program
from mcjax._support.pytree import Pytree, static

Rows = Float[Array, "trials bins"]


class Estimator(Pytree, ABC):
    """From the samples of some trials to their spectra, in two stages.

    `observe` runs on a few trials while their samples are in cache, and keeps little of each.
    `finish` then runs on many at once.
    """

    geometry: Geometry  # the one that it assumes
    fs: Float[Array, ""]
    start: Float[Array, "columns"] | None  # for a likelihood that can start warm; NaN means cold
    sees_floor: bool = static(default=True, kw_only=True)  # see `Solver.sees_floor`
    solver_memory: int = static(default=0, kw_only=True)  # in bytes, for each trial

    @abstractmethod
    def observe(self, y: Inexact[Array, "trials channels length"]) -> Any: ...

    @abstractmethod
    def finish(self, observed: Any) -> Spectrum: ...

    @abstractmethod
    def shapes(self) -> Spectrum:
        """The shapes and types of one trial's spectrum."""

    @abstractmethod
    def settings(self) -> dict[str, str]:
        """Its part of a study's fingerprint."""

    def users_code(self) -> dict[str, str]:
        return {}

    @property
    def bins(self) -> int:
        return self.shapes().psd.shape[0]


class Correlogram(Estimator):
    """`correlogram`, without its diagnostics."""

    correction: Correction
    delay: Delay
    solver: Solver
    snapshots: float

    def __init__(
        self, board: FrontEnd, length: int, fs: Array, delay: Delay, solver: Any, warm: bool
    ) -> None:
        solver = solver_for(solver, board)
        correction = correlogram_correction(board, length, delay, solver)
        self._set(geometry=correction.geometry, fs=fs, correction=correction, delay=delay)
        self._set(solver=solver, snapshots=float(correction.length(length)))
        memory = 0 if solver.is_linear else dense_memory(board.period)
        self._set(sees_floor=solver.sees_floor, solver_memory=memory)
        cold = np.full(board.period + self.geometry.is_split, np.nan, jnp.result_type(float))
        self._set(start=cold if warm and type(solver) is ML else None)  # a subclass may not take it

    def observe(self, y: Inexact[Array, "trials channels length"]) -> Covariance:
        return _covariance(self.correction.apply(y), self.geometry, self.delay)

    def finish(self, observed: Covariance) -> Spectrum:
        bins = BinCovariances.single(observed, self.geometry, self.snapshots, False)
        solver = self.solver if self.start is None else self.solver._replace(_start=self.start)
        columns, converged = solve_bins(bins, solver)
        psd = self.geometry.fold(columns[:, 0]) / self.fs.astype(columns.dtype)
        freqs = frequencies(self.bins, self.fs, psd.dtype)
        return Spectrum(jnp.broadcast_to(freqs, psd.shape), psd, converged)

    def shapes(self) -> Spectrum:
        values: Any = jax.ShapeDtypeStruct((self.geometry.period,), jnp.result_type(float))
        return Spectrum(values, values, jax.ShapeDtypeStruct((), bool))  # type: ignore[arg-type]

    def settings(self) -> dict[str, str]:
        return {"delay": describe(self.delay), "solver": describe(self.solver)}

    def users_code(self) -> dict[str, str]:
        if not is_users(type(self.delay)) and not is_users(type(self.solver)):
            return {}

        def estimate(own: Correlogram) -> Spectrum:
            y = jnp.zeros((1, self.geometry.channels, length), complex)
            return own.finish(own.observe(y))

        length = self.correction.max_shift + int(self.snapshots)
        return {"estimator code": describe_function(estimate, self._replace(start=None))}


class UserEstimator(Estimator):
    """A user's function, which takes a board's samples as they are."""

    program: Program

    def observe(self, y: Inexact[Array, "trials channels length"]) -> Spectrum:
        # Side by side, every trial would iterate as long as the slowest, and take every branch.
        in_turn = devices.on_cpu() and self.program.iterates
        return jax.lax.map(self.program, y) if in_turn else jax.vmap(self.program)(y)

    def finish(self, observed: Spectrum) -> Spectrum:
        return observed

    def shapes(self) -> Spectrum:
        return self.program.result

    def settings(self) -> dict[str, str]:
        return {"estimator": describe_function(self.program, self.program.zeros())}


class Measurement(Pytree):
    """An estimator, and the truth that its spectra are judged by.

    A trial's truth is a `steady` part, which all trials share, plus the trial's own scene if the
    model varies. The spectrum of a user's function counts as steady. Unless the user states it,
    it is the mean periodogram of what the function draws.
    """

    estimator: Estimator
    steady: Float[Array, "bins"] | None  # None until it has been measured
    modelled: Float[Array, "bins"]  # the share of `steady` that models account for
    varying: Signal | None
    statistic: Program | None = None
    reference: Signal | None = None  # a model whose scene the statistic gets in place of the truth
    given_bins: int = static(default=0)  # in that scene
    truth_only: bool = static(default=False)  # skip the estimator, for a pass that finds the truth
    # `settings.users_code`. As it is static, a subclass that has changed is compiled again.
    code: tuple[tuple[str, str], ...] = static(default=())

    @property
    def needs_truth(self) -> bool:
        """Whether the statistic reads the truth, which is the last leaf of its argument."""
        return self.statistic is not None and self.reference is None and self.statistic.reads[-1]

    def __call__(
        self, drawn: Any, keys: PRNGKeyArray, wanted: Bool[Array, "trials"]
    ) -> tuple[Totals, tuple[Rows, Rows | None]]:
        """The totals of the `wanted` trials, then every trial's densities and scene."""
        (observed, periodograms, weights), estimator = drawn, self.estimator
        spectra = estimator.finish(observed)
        geometry, fs = estimator.geometry, estimator.fs
        if self.truth_only:  # the compiler then drops all that led to them
            spectra = jax.tree.map(jnp.zeros_like, spectra)
        psd = jnp.where(geometry.is_valid & ~jnp.isnan(fs), spectra.psd, jnp.nan)

        def scenes_of(signal: Signal, bins: int = estimator.bins) -> Rows:
            each = map_keys(lambda key: signal.scene(key)._densities(bins), keys, keys)
            return (each / fs).astype(psd.dtype)

        scenes = None if self.varying is None else scenes_of(self.varying)
        measured = values = None
        if periodograms is not None:
            measured = (periodograms / fs + self.modelled[None]).astype(psd.dtype)
        if self.statistic is not None:
            steady = jnp.broadcast_to(0.0 if self.steady is None else self.steady, psd.shape)
            truths = steady if scenes is None else steady + scenes
            given = truths if self.reference is None else scenes_of(self.reference, self.given_bins)
            values = jax.vmap(self.statistic)((spectra._replace(psd=psd), given))
            values = values if weights is None else jax.vmap(jnp.multiply)(weights, values)
        # How the scenes differ is no part of the estimator's error.
        less_scene = psd if scenes is None else psd - scenes
        cross = estimator.bins <= max(geometry.period, MOST_COVARIANCES)
        moments = partial(moments_of, wanted=wanted)
        truth, statistic, scene = jax.tree.map(moments, (measured, values, scenes))
        unconverged = (wanted & ~spectra.converged).sum(dtype=jnp.int32)
        errors = moments_of(less_scene, wanted, cross)
        return Totals(errors, truth, statistic, unconverged, scene), (psd, scenes)
