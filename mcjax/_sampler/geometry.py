"""When the channels sample, and what follows from that: the lags seen and the steering matrix."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, Real

from mcjax._support.checks import array_module, is_traced
from mcjax._support.devices import fits_in_memory
from mcjax._support.numerics import phasor
from mcjax._support.precision import real_type
from mcjax._support.pytree import Pytree, static

FAINTEST_LAG = 1e-4  # in pairs of channels; a lag seen less than this counts as missed


class Geometry(Pytree):
    """A sampler as solvers and filters receive it, whether it began as a pattern or as a board.

    By then a board's gain, dc and whole periods of skew have been taken out of the samples. What is
    left is when each channel samples and how much noise it adds. The aligned channels then have
    the covariance A diag(p) Aᴴ / period + diag(noise), where A is `steering()` and p holds the
    densities at `fs=1`.

    A has a column for each segment, and sometimes one more. Off the grid, the frequencies -1/2 and
    +1/2 reach the channels with different phases, so a bin that straddles them is *split*: its
    first segment has a column for each end of the band. `fold` joins the two again. Only a solver
    that sets `Solver.splits` is given such a bin. See "Steering" in docs/derivations.md.

    Attributes:
        period: The Nyquist samples after which the sampler repeats.
        grid: The nominal offset of each channel, as whole numbers.
        skew: How late each channel is, in Nyquist samples. None if the geometry is `on_grid`.
        noise: The power that each aligned channel adds of its own. None if it is `on_grid`.
        spill: For a split bin, the share of its width that lies at the top of the band. Otherwise
            None.
    """

    period: int = static()
    grid: Int[Array, "channels"]
    skew: Float[Array, "channels"] | None = None
    noise: Float[Array, "channels"] | None = None
    spill: Float[Array, ""] | None = None

    @property
    def on_grid(self) -> bool:
        """Whether it is an ideal pattern's, with neither skew nor noise. It is never traced."""
        return self.skew is None

    @property
    def is_split(self) -> bool:
        """Whether `steering()` has one column more than the period."""
        return self.spill is not None

    @property
    def splits_a_segment(self) -> bool:
        """Whether one bin a segment would need a split. With an even period the first segment lies
        half at each end of the band, and unequal skews tell those apart."""
        if self.skew is None or self.period % 2:
            return False
        return is_traced(self.skew) or bool(np.ptp(np.asarray(self.skew) % 1))

    @property
    def channels(self) -> int:
        """The number of channels."""
        return self.grid.shape[-1]

    @property
    def times(self) -> Real[Array, "channels"]:
        """When each channel samples, in Nyquist samples from the start of a period."""
        return self.grid if self.skew is None else self.grid + self.skew

    offsets = times  # so that a solver written for patterns suits boards too

    def steering(self, dtype: Any = complex) -> Complex[Array, "channels columns"]:
        """A, whose entry [a, k] is exp(2πj · times[a] · (k - period // 2) / period).

        The two columns of a split bin are each scaled by the square root of their width.
        """
        period, real = self.period, real_type(dtype)
        roots = jnp.asarray(np.exp(2j * np.pi * np.arange(period) / period), dtype)
        segments = np.arange(period + self.is_split, dtype=np.int32) - period // 2
        vectors = roots[self.grid[:, None] * segments[None] % period]
        if self.skew is not None:
            turns = jnp.outer(jnp.asarray(self.skew, real), jnp.asarray(segments / period, real))
            vectors *= phasor(turns)
        if not self.is_split:
            return vectors
        return vectors.at[:, ::period].multiply(jnp.sqrt(self._widths(real))[None])

    def fold(self, values: Float[Array, "*batch columns"]) -> Float[Array, "*batch period"]:
        """From a density for each column of `steering()` to one for each segment."""
        if not self.is_split:
            return values
        low, high = self._widths(values.dtype)
        return values[..., :-1].at[..., 0].set(low * values[..., 0] + high * values[..., -1])

    def edge_penalty(self, curvature: Float[Array, "columns columns"]) -> Array:
        """A weak quadratic penalty that ties a split bin's two densities, to add to `curvature`."""
        if not self.is_split:
            return jnp.zeros_like(curvature)
        difference = jnp.zeros_like(curvature[0]).at[0].set(1).at[-1].set(-1)
        ends = jnp.diagonal(curvature)[:: self.period] / self._widths(difference.dtype) ** 2
        weight = float(jnp.finfo(difference.dtype).eps) ** 0.5 * jax.lax.stop_gradient(ends.min())
        return weight * jnp.outer(difference, difference)

    def _widths(self, dtype: Any) -> Float[Array, "2"]:
        spill = jnp.asarray(self.spill, dtype)
        return jnp.maximum(jnp.stack([1 - spill, spill]), 1e-6)  # a column of zeros is singular

    def at_bin(self, index: Int[Array, ""]) -> "Geometry":
        """The geometry of one of Welch's bins, from one that holds the `spill` of them all."""
        if self.spill is None:
            return self
        return self._replace(spill=jnp.atleast_1d(jnp.asarray(self.spill))[index])

    def channel_noise(self, dtype: Any = float) -> Float[Array, "channels"]:
        """`noise`, or zeros if there is none."""
        noise = np.zeros(self.channels) if self.noise is None else self.noise
        return jnp.asarray(noise, real_type(dtype))

    def scale_noise(self, factor: ArrayLike) -> "Geometry":
        return self if self.noise is None else self._replace(noise=self.noise * factor)

    def as_geometry(self) -> "Geometry":
        """Itself. A sampler has this method too, so a solver takes either."""
        return self

    def nominal(self) -> "Geometry":
        """The same channels, on the grid and without noise."""
        return Geometry(self.period, self.grid)

    @property
    def lags(self) -> Int[Array, "channels channels"]:
        """The nominal lag `(grid[a] - grid[b]) mod period` of each ordered pair of channels."""
        grid = array_module(self.grid).asarray(self.grid)
        return (grid[..., :, None] - grid[..., None, :]) % self.period

    @property
    def lag_counts(self) -> Real[Array, "period"]:
        """How many ordered pairs of channels see each lag. One between lags is shared out."""
        xp = array_module(self.grid, self.skew)
        if self.on_grid:
            count = partial(jnp.bincount, length=self.period)
            pairs = self.lags.reshape(*self.grid.shape[:-1], -1)
            if xp is np and pairs.ndim == 1:
                return xp.bincount(pairs, minlength=self.period)
            return jnp.vectorize(count, signature="(pairs)->(period)")(pairs)
        by_lag = xp.fft.ifft(xp.fft.fft(self._normal_matrix(), axis=-1), axis=-2)
        return xp.diagonal(by_lag, axis1=-2, axis2=-1).real / self.period

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """False if it was made from traced values that would have been refused if concrete."""
        grid = array_module(self.grid).asarray(self.grid)
        in_range = ((grid >= 0) & (grid < self.period)).all(-1)
        valid = in_range & ((self.lags == 0).sum((-2, -1)) == self.channels)
        if self.skew is None or self.noise is None:
            return valid
        xp = array_module(self)
        return valid & (xp.isfinite(self.skew) & xp.isfinite(self.noise)).all(-1)

    @property
    def is_identifiable(self) -> Bool[Array, ""]:
        """Whether the times determine every segment's density."""
        fixed = jax.lax.stop_gradient(self) if is_traced(self.skew) else self
        seen = self.nominal().is_valid & (fixed._eigenvalues().min(-1) > FAINTEST_LAG)
        return seen if is_traced(seen) or seen.ndim else bool(seen)  # type: ignore[return-value]

    @property
    def cost(self) -> Float[Array, ""]:
        """As `Pattern.cost`, for these times. It is infinite if a lag is missed."""
        if self.on_grid:
            with np.errstate(divide="ignore"):
                return (1 / self.lag_counts[..., 1:]).sum(-1)
        xp = array_module(self.grid, self.skew)
        finite = (1 / xp.maximum(self._eigenvalues(), FAINTEST_LAG)).sum(-1) - 1 / self.channels
        return xp.where(self.is_identifiable, finite, np.inf)[()]

    def _normal_matrix(self) -> Float[Array, "period period"]:
        """|AᴴA|², the normal matrix of least squares. It is a Toeplitz matrix."""
        fits_in_memory("timing off the grid", 24 * self.period**2, "use a smaller period")
        xp, distances = array_module(self.grid, self.skew), np.arange(self.period)
        times = xp.asarray(self.grid) + xp.asarray(self.skew)
        rates = xp.broadcast_to(distances * 2 * np.pi / self.period, (*times.shape, self.period))
        angles = times[..., None] * rates
        overlap = xp.cos(angles).sum(-2) ** 2 + xp.sin(angles).sum(-2) ** 2
        return overlap[..., abs(distances[:, None] - distances)]

    def _eigenvalues(self) -> Real[Array, "period"]:
        """Those of the normal matrix, over the period. On the grid they are the lag counts."""
        if self.on_grid:
            return self.lag_counts
        xp = array_module(self.grid, self.skew)
        return xp.linalg.eigvalsh(self._normal_matrix()) / self.period


FULL_RATE = Geometry(1, np.zeros(1, np.int32))  # type: ignore[arg-type]  # keeps every sample
