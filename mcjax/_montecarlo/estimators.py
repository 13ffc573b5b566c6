"""What a study runs on each trial's samples: a solver with its delay, or a user's function."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from mcjax._montecarlo.fingerprint import describe, describe_function
from mcjax._sampler import Correction, FrontEnd, Geometry
from mcjax._solvers import ML, Solver, solver_for
from mcjax._solvers.base import Covariance, dense_memory
from mcjax._solvers.bins import BinCovariances, solve_bins
from mcjax._support import devices
from mcjax._support.checks import is_users
from mcjax._support.program import Program
from mcjax._support.pytree import Pytree, static
from mcjax.delay import Delay
from mcjax.estimate import Spectrum, channel_covariance, correlogram_correction, frequencies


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
        return channel_covariance(self.correction.apply(y), self.geometry, self.delay)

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
