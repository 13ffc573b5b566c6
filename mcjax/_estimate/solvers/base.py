"""The `Solver` interface, and the helpers that all solvers share. `Geometry` states the model."""

from abc import ABC, abstractmethod
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._sampler import Geometry, by_sensor, diagonal_matrix, diagonal_of, joined, sensors_in
from mcjax._support.batching import map_batch
from mcjax._support.checks import is_users, nan_unless
from mcjax._support.models import unsealed
from mcjax._support.numerics import einsum, like_rank, or_one, scaled, squared
from mcjax._support.pytree import Pytree

Covariance = Complex[Array, "*batch channels channels"]
Solution = tuple[Float[Array, "*batch period"], Bool[Array, "*batch"]]


class Readout(NamedTuple):
    """A linear estimator: each density is a weighted sum of vᴴ R v over the `probes` v."""

    probes: Complex[Array, "channels probes"]
    weights: Float[Array, "period probes"]

    def __call__(self, covariance: Covariance) -> Float[Array, "*batch period"]:
        return einsum("lk,...k->...l", self.weights, quadratic_forms(covariance, self.probes).real)


def quadratic_forms(
    covariance: Covariance, probes: Complex[Array, "channels probes"]
) -> Complex[Array, "*batch probes"]:
    """vᴴ R v for each probe v, summed over any sensors."""
    sensors = sensors_in(covariance)
    if sensors == 1:
        product = einsum("...ab,bk->...ak", covariance, probes)
    else:
        blocks = by_sensor(covariance, sensors), by_sensor(probes, sensors)
        product = joined(einsum("...sab,sbk->...sak", *blocks))
    return (like_rank(probes.conj(), product) * product).sum(-2)


def normal_matrix(
    vectors: Complex[Array, "channels columns"], sensors: int
) -> Float[Array, "columns columns"]:
    """|AᴴA|², summed over the sensors: the matrix of least squares on the covariance."""
    blocks = by_sensor(vectors, sensors)
    return squared(einsum("sak,sal->skl", blocks.conj(), blocks)).sum(0)


def dense_memory(period: int, sensors: int = 1) -> int:
    """Bytes for the period-by-period matrices of one Newton descent, or one set of error bars."""
    return (96 + 32 * sensors) * period**2


class Solver(Pytree, ABC):
    """The base of solvers, which turn the aligned channels' covariance into segment densities.

    Subclass it for a solver of your own, with its parameters as annotated fields. Define `solve`,
    and `linearize` too if you want standard errors. See "A solver" in docs/extending.md.

    Attributes:
        is_linear: Set it false to accept patterns that miss lags.
        splits: Set it true if `solve` allows for `pattern.steering()` having one more column than
            the period, as a skewed board's may. It may give a density for each column or segment.

    Examples:
        >>> class Beamformer(mc.Solver):
        ...     def solve(self, covariance, pattern, count):
        ...         steering = pattern.steering()
        ...         power = jnp.einsum("ak,...ab,bk->...k", steering.conj(), covariance, steering)
        ...         return power.real / pattern.channels, jnp.ones(power.shape[:-1], bool)
        >>> print(Beamformer().solve(np.eye(3), mc.Pattern(7, [0, 1, 3]), 100)[0].round(3))
        [1. 1. 1. 1. 1. 1. 1.]
    """

    is_linear: ClassVar[bool] = True  # only linear solvers have exact theory, and need every lag
    sees_floor: ClassVar[bool] = False  # whether only rounding limits its dynamic range
    splits: ClassVar[bool] = False  # whether it solves for every column of `steering()`
    is_iterative: ClassVar[bool] = False  # whether it descends, slowly, to non-negative densities
    is_sparse: ClassVar[bool] = False  # whether it gives zeros on purpose, and no error bars
    is_likelihood: ClassVar[bool] = False  # whether, without a prior, it attains `cramer_rao`
    designed_as: ClassVar[str | None] = None  # the solver whose theory a design for it uses
    suits_tilting: ClassVar[bool] = False  # whether `linearize` holds far into its errors' tails
    _fuses: ClassVar[bool] = False  # whether `solve` takes a network's covariance

    @abstractmethod
    def solve(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        """Find the densities p, at `fs=1`, for which the covariance is A diag(p) Aᴴ / period.

        Args:
            covariance: That of the aligned channels, shaped (..., channels, channels). A board's
                gain, dc and noise are already out of it.
            pattern: The sampler, as a `Geometry`. A is `pattern.steering()`.
            count: How many snapshots the covariance averages.

        Returns:
            The densities in ascending frequency, shaped (..., period), and whether each
                covariance's solution converged, shaped (...).
        """

    def is_dense(self, geometry: Geometry) -> bool:
        """Whether solving takes period-by-period matrices, which decides the memory needed."""
        return not (self.is_linear and geometry.is_circulant)

    @property
    def prior_weight(self) -> Float[Array, ""] | None:
        """The weight of a prior that couples all of a record's bins, if it has one."""
        return None

    def _solve_together(self, bins: Covariance, geometry: Geometry, count: ArrayLike) -> Solution:
        """Solve one record's `bins` under the prior. It is needed only with a `prior_weight`."""
        raise NotImplementedError

    def with_guess(self, densities: Float[ArrayLike, "columns"]) -> "Solver | None":
        """A copy that starts from these densities, or from scratch if they are NaN.

        It is None for a solver that has no use for a guess.
        """
        return None

    def _with_every_sample(self, geometry: Geometry) -> "Solver":
        """What `welch` uses in its place when no channel is missing."""
        return self

    def _with_floor(self, period: int) -> "Solver | None":
        """If it reads zero where it found only noise, a copy that reads the noise's density."""
        return None

    def table_name(self) -> str:
        """What a sweep or a detection calls it, unless the user names it."""
        return type(self).__name__

    def _check(self, channels: int) -> None:
        """Warn, before any work, if the settings ask too much of this many channels."""

    def linearize(self, psd: Float[Array, "period"], pattern: Geometry) -> tuple[Array, Array]:
        """The linear estimator whose errors match this solver's, near a `psd` of mean one.

        Returns:
            `probes, weights`, such that segment `l` reads the sum of `weights[l, k]` vᴴ R v over
                the columns v = `probes[:, k]`, where R is the covariance.
        """
        raise ValueError(f"{type(self).__name__} has no linearize method, which uncertainty needs")


def segment_geometry(geometry: Geometry, solver: Solver) -> Geometry:
    """The geometry for one density a segment. With skew and an even period it comes back split."""
    if not geometry.splits_a_segment:
        return geometry
    if not solver.splits:
        raise ValueError(
            "with an even period, skew gives the first segment two steering vectors, and "
            f"{type(solver).__name__} takes only one: use welch, or see Solver.splits"
        )
    return geometry._replace(spill=0.5)


def densities(
    solver: Solver, covariance: Covariance, geometry: Geometry, count: ArrayLike
) -> Solution:
    """Subtract the channels' noise and solve. There is one density for each steering column."""
    solve = partial(_users_solution, solver) if is_users(type(solver).solve) else solver.solve
    psd, converged = solve(signal_of(covariance, geometry), geometry, count)
    if geometry.on_grid:
        return psd, converged
    return nan_unless(geometry.is_valid, psd), converged


def _users_solution(
    solver: Solver, covariance: Covariance, geometry: Geometry, count: ArrayLike
) -> Solution:
    """A user's solver gives true densities, as one that was trained on them does. The built-in
    ones leave out what jitter took, which is restored later."""
    psd, converged = unsealed(solver).solve(covariance, geometry._replace(has_loss=True), count)
    batch, period = covariance.shape[:-2], geometry.period
    if jnp.shape(psd) == (*batch, period) and geometry.is_split:
        psd = jnp.concatenate([psd, psd[..., :1]], -1)
    if jnp.shape(psd) != (*batch, period + geometry.is_split):
        raise ValueError(
            f"the sampler's period is {period}, so for a covariance of shape {covariance.shape} "
            f"{type(solver).__name__}.solve must give densities of shape {(*batch, period)}, not "
            f"{jnp.shape(psd)}"
        )
    if geometry.jitter is not None:
        psd *= like_rank(geometry.coherence(psd.dtype), psd)
    return psd, converged


def signal_of(covariance: Covariance, geometry: Geometry) -> Covariance:
    """The covariance minus the noise that the channels add themselves."""
    if geometry.noise is None:
        return covariance
    noise = diagonal_matrix(geometry.channel_noise(covariance.dtype), geometry.sensors)
    return covariance - like_rank(noise, covariance)


def at_unit_power(signal: Covariance, geometry: Geometry) -> tuple[Covariance, Geometry, Array]:
    """Scale a covariance and its geometry's noise to unit power, and also return that power.

    A covariance that is zero or invalid is replaced by the identity, so that iterations stay
    finite. The power of an invalid one is NaN.
    """
    powers = diagonal_of(signal).real + geometry.channel_noise(signal.dtype)
    power = jax.lax.stop_gradient(powers.mean())
    usable = geometry.is_valid & jnp.isfinite(signal).all()
    white = diagonal_matrix(jnp.ones(geometry.channels, signal.dtype), geometry.sensors)
    unit = jnp.where(usable & (power > 0), scaled(signal, 1 / or_one(power)), white)
    return unit, geometry.scale_noise(1 / or_one(power)), jnp.where(usable, power, jnp.nan)


class Iterative(Solver):
    """A solver that works on one covariance at a time, and gives no negative density."""

    is_linear: ClassVar[bool] = False
    is_iterative: ClassVar[bool] = True
    splits: ClassVar[bool] = True
    _fuses: ClassVar[bool] = True

    @abstractmethod
    def _solve_one(self, covariance: Covariance, geometry: Geometry, count: ArrayLike) -> Solution:
        """`solve`, for a covariance with no batch."""

    def solve(self, covariance: Covariance, pattern: Geometry, count: ArrayLike) -> Solution:
        geometry = pattern.as_geometry()
        one = partial(self._solve_one, geometry=geometry, count=count)
        memory = dense_memory(geometry.period, geometry.sensors)
        return map_batch(one, covariance.shape[:-2], covariance, memory=memory)
