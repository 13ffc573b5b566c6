"""How each segment reaches each channel: a matrix, which sampling times are one way to give.

Dc, gain and whole periods of skew are undone on the samples. The rest of the skew gives each alias
a different phase, so no filter can undo it. Channel a of a board sees the true frequency f with
g_a exp(2πj t_a f), where t = c + τ holds the skew. A bin ν of its DFT mixes the frequencies
(ν + m)/L. Aligning by exp(−2πj t_a ν/L) leaves the columns exp(2πj t_a m/L), which are the same for
every bin, provided that ν is chosen, among its aliases, to put all L frequencies within ±1/2. Least
squares then has the normal matrix |AᴴA|², which is Toeplitz but no longer circulant. Its
eigenvalues over L play the part of the lag counts; one under 10⁻⁴ counts as a missed lag.

On the grid the columns m and m + L are equal, and skew parts them. That matters wherever a bin
straddles ±1/2: in the first segment of an even period, and in the bins of `welch` that a window
lets reach past the band's end. Such a problem gets L + 1 columns. The two at the ends are scaled by
√(1 − ρ) and √ρ, where ρ is the share of the bin's width that lies at the upper end, so a flat
spectrum gives both one density. A penalty of √eps on the difference of the two densities settles it
where the data cannot.

Solvers, the bound, the diagnostics and reconstruction need only A. With times, every column has
entries of size one, and every channel the same power. For any other matrix they work with the
columns scaled to that size, and scale the densities back. The misfit's degrees of freedom are q²
less the rank of |AᴴA|². SOMP and MUSIC take noise to be white across the channels, so they first
whiten by A Aᴴ, except to select by Tropp's own rule. "classic" puts its extra weight on what least
squares leaves of the first channel's power.

Here L is the period and q the number of channels.
"""

from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, DTypeLike, Float, Int, Real

from mcjax._sampler.sensors import by_sensor, partners
from mcjax._support import linalg
from mcjax._support.checks import array_module, is_traced
from mcjax._support.devices import fits_in_memory
from mcjax._support.numerics import einsum, phasor, squared
from mcjax._support.precision import real_type
from mcjax._support.pytree import Pytree, static

FAINTEST_LAG = 1e-4  # in pairs of channels; a lag seen less than this counts as missed
_FAINTEST_COLUMN = 1e-7  # of a matrix's largest entry


class Geometry(Pytree):
    """A sampler as solvers and filters receive it, whether a pattern, a mixer or a board.

    By then a board's gain, dc and whole periods of skew have been taken out of the samples. What is
    left is how each segment reaches each channel, and how much noise a channel adds. The aligned
    channels have the covariance A diag(p) Aᴴ / period + diag(noise), where A is `steering()` and p
    holds the densities at `fs=1`.

    A usually follows from the times at which the channels sample. It may instead be any matrix.
    The channels then mix the segments at baseband, and all sample at time zero, with no skew.

    A has a column for each segment, and sometimes one more. Off the grid, the frequencies -1/2 and
    +1/2 reach the channels with different phases, so a bin that straddles them is *split*: its
    first segment has a column for each end of the band. `fold` joins the two again. Only a solver
    that sets `Solver.splits` is given such a bin.

    A network's geometry has the channels of all its sensors, one sensor's after another's. Each row
    of its covariance holds only the columns of that channel's own sensor.

    Attributes:
        period: The Nyquist samples after which the sampler repeats.
        grid: The nominal offset of each channel, as whole numbers.
        skew: How late each channel is, in Nyquist samples. None if `on_grid`, or for a matrix.
        noise: The power that each aligned channel adds of its own, or None.
        spill: For a split bin, the share of its width that lies at the top of the band. Otherwise
            None.
        matrix: A, if it was given as it is. None if it follows from the times.
        jitter: Each channel's rms jitter, or None.
        has_loss: Whether A holds all the power that jitter takes from each segment, as it does for
            a solver of your own. Otherwise it holds only what differs between the channels.
        centre: With jitter, where the bin lies in each segment, in segments from its middle.
        keeps_real: Whether a real signal gives real samples. Only a matrix may not.
        sensors: How many share the channels. A solver of your own is never given more than one.
        has_offsets: Whether a matrix has some channels that need aligning, as those of a pattern do
            in a network with mixers.
    """

    period: int = static()
    grid: Int[Array, "channels"]
    skew: Float[Array, "channels"] | None = None
    noise: Float[Array, "channels"] | None = None
    spill: Float[Array, ""] | None = None
    matrix: Complex[Array, "channels period"] | None = None
    jitter: Float[Array, "channels"] | None = None
    centre: Float[Array, ""] | None = None
    keeps_real: bool = static(default=True)
    sensors: int = static(default=1)
    has_offsets: bool = static(default=False)
    has_loss: bool = static(default=False)

    @classmethod
    def of_matrix(cls, matrix: Complex[Array, "channels period"], keeps_real: bool = False) -> Self:
        """That of any linear sampler."""
        *rows, period = matrix.shape
        grid = cast(Array, np.zeros(rows, np.int32))
        return cls(period, grid, matrix=matrix, keeps_real=keeps_real)

    @property
    def has_times(self) -> bool:
        """Whether A follows from the times. Only then do all channels see the same power."""
        return self.matrix is None

    @property
    def on_grid(self) -> bool:
        """Whether its channels are known to sample at whole offsets. It is never traced."""
        return self.has_times and self.skew is None

    @property
    def is_full_rate(self) -> bool:
        """Whether it takes a sample for each Nyquist sample, and so has no aliases to separate."""
        return self.has_times and self.sensor_channels == self.period

    @property
    def is_circulant(self) -> bool:
        """Whether each entry of the signal's covariance depends on its lag alone."""
        return self.on_grid and self.jitter is None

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
    def sensor_channels(self) -> int:
        """The number of channels that each sensor has."""
        return self.channels // self.sensors

    @property
    def entries(self) -> int:
        """The number of entries in its covariance."""
        return self.channels * self.sensor_channels

    @property
    def times(self) -> Real[Array, "channels"]:
        """When each channel samples, in Nyquist samples from the start of a period."""
        return self.grid if self.skew is None else self.grid + self.skew

    offsets = times  # so that a solver written for patterns suits boards too

    def steering(self, dtype: DTypeLike = complex) -> Complex[Array, "channels columns"]:
        """A. From times, its entry [a, k] is exp(2πj · times[a] · (k - period // 2) / period).

        The two columns of a split bin are each scaled by the square root of their width.
        """
        vectors = self.responses(dtype)
        if not self.is_split:
            return vectors
        widths = self._widths(real_type(dtype))
        return vectors.at[:, :: self.period].multiply(jnp.sqrt(widths)[None])

    def responses(self, dtype: DTypeLike = complex) -> Complex[Array, "channels columns"]:
        """What the channels make of a unit tone in each column: A, without a split bin's widths."""
        if self.matrix is not None:
            return jnp.asarray(self.matrix, dtype)
        period = self.period
        roots = jnp.asarray(np.exp(2j * np.pi * np.arange(period) / period), dtype)
        segments = np.arange(period + self.is_split, dtype=np.int32) - period // 2
        vectors = roots[self.grid[:, None] * segments[None] % period]
        if self.jitter is not None:
            logs = self._column_coherence(dtype)
            relative = self.channels * jax.nn.softmax(logs, axis=0)
            vectors *= jnp.sqrt(jnp.exp(logs) if self.has_loss else relative)
        if self.skew is None:
            return vectors
        skew = jnp.asarray(self.skew, real_type(dtype))
        return vectors * phasor(jnp.outer(skew, jnp.asarray(segments / period, skew.dtype)))

    def _column_coherence(self, dtype: DTypeLike) -> Float[Array, "channels columns"]:
        """`log_coherence` at the frequency of each column."""
        centre = self.centre if self.centre is not None and not np.ndim(self.centre) else 0
        segments = np.arange(self.period + self.is_split) - self.period // 2
        return self.log_coherence(jnp.asarray((segments + centre) / self.period, real_type(dtype)))

    def coherence(self, dtype: DTypeLike = float) -> Float[Array, "columns"]:
        """The mean share of each column's power that jitter leaves in place."""
        return jnp.exp(self._column_coherence(dtype)).mean(0)

    def log_coherence(self, frequencies: Float[Array, "n"]) -> Float[Array, "channels n"]:
        """The log of the share of each frequency's power that jitter leaves in place."""
        jitter = jnp.asarray(self.jitter, frequencies.dtype)
        return -((2 * np.pi * jnp.outer(jitter, frequencies - jnp.round(frequencies))) ** 2)

    def gains(self, dtype: DTypeLike = float) -> Float[Array, "#period"]:
        """The mean squared entry of each column of `responses`. With times, a single one."""
        if self.matrix is None:
            return jnp.ones(1, real_type(dtype))
        return squared(jnp.asarray(self.matrix)).mean(0).astype(real_type(dtype))

    def channel_powers(self, psd: Float[Array, "period"]) -> Float[Array, "#channels"]:
        """The power that each channel takes from these densities. With times, a single one."""
        if self.matrix is None:
            return psd.mean(keepdims=True)
        return (abs(self.matrix) ** 2 * psd[None]).mean(-1)

    def unit_steering(self, dtype: DTypeLike = complex) -> Complex[Array, "channels columns"]:
        """A without its `gains`, so that a column's weight is the power that it adds."""
        vectors = self.steering(dtype)
        return vectors if self.has_times else vectors / jnp.sqrt(self.gains(dtype))[None]

    def full_density(self, power: Float[Array, ""]) -> Float[Array, "#period"]:
        """The density at which one segment alone would give the channels this mean `power`."""
        return self.period * power / self.gains(power.dtype)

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

    def _widths(self, dtype: DTypeLike) -> Float[Array, "2"]:
        spill = jnp.asarray(self.spill, dtype)
        return jnp.maximum(jnp.stack([1 - spill, spill]), 1e-6)  # a column of zeros is singular

    @property
    def varies_by_bin(self) -> bool:
        return self.spill is not None or self.centre is not None

    def at_bin(self, index: Int[Array, ""]) -> "Geometry":
        """The geometry of one of Welch's bins, from one with the `spill` and `centre` of all."""
        of_all = {"spill": self.spill, "centre": self.centre}
        own = jax.tree.map(lambda values: jnp.atleast_1d(jnp.asarray(values))[index], of_all)
        return self._replace(**own)

    def at_sensor(self, index: Int[ArrayLike, ""]) -> "Geometry":
        """The geometry of one of a network's sensors."""

        def own(rows: Array) -> Array:
            return jnp.reshape(rows, (self.sensors, -1, *rows.shape[1:]))[index]

        of_all = {
            name: getattr(self, name) for name in ("grid", "skew", "noise", "matrix", "jitter")
        }
        return self._replace(sensors=1, **jax.tree.map(own, of_all))

    def channel_noise(self, dtype: DTypeLike = float) -> Float[Array, "channels"]:
        """`noise`, or zeros if there is none."""
        noise = np.zeros(self.channels) if self.noise is None else self.noise
        return jnp.asarray(noise, real_type(dtype))

    def add_noise(self, power: Float[Array, "channels"]) -> "Geometry":
        return self._replace(noise=power if self.noise is None else self.noise + power)

    def scale_noise(self, factor: ArrayLike) -> "Geometry":
        return self if self.noise is None else self._replace(noise=self.noise * factor)

    def as_geometry(self) -> "Geometry":
        """Itself. A sampler has this method too, so a solver takes either."""
        return self

    def nominal(self) -> "Geometry":
        """The same channels, without skew, noise or jitter."""
        return self._replace(skew=None, noise=None, spill=None, jitter=None, centre=None)

    @property
    def lags(self) -> Int[Array, "channels channels"]:
        """The nominal lag `(grid[a] - grid[b]) mod period` of each ordered pair of channels."""
        grid = array_module(self.grid).asarray(self.grid)
        return (grid[..., :, None] - partners(grid, self.sensors)) % self.period

    @property
    def lag_counts(self) -> Real[Array, "period"]:
        """How many ordered pairs of channels see each lag. One between lags is shared out."""
        xp = array_module(self.grid, self.skew, self.matrix)
        if self.on_grid:
            count = partial(jnp.bincount, length=self.period)
            pairs = self.lags.reshape(*self.grid.shape[:-1], -1)
            if xp is np and pairs.ndim == 1:
                return xp.bincount(pairs, minlength=self.period)
            return jnp.vectorize(count, signature="(pairs)->(period)")(pairs)
        by_lag = xp.fft.ifft(xp.fft.fft(self._normal_matrix(), axis=-1), axis=-2)
        return xp.diagonal(by_lag, axis1=-2, axis2=-1).real / self.period

    @property
    def reaches(self) -> Bool[Array, "period"]:
        """Whether each segment reaches some channel of a matrix, by more than rounding."""
        peaks = abs(array_module(self.matrix).asarray(self.matrix)).max(-2)
        return peaks > _FAINTEST_COLUMN * peaks.max(-1, keepdims=True)

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """False if it was made from traced values that would have been refused if concrete."""
        if self.matrix is None:
            grid = array_module(self.grid).asarray(self.grid)
            in_range = ((grid >= 0) & (grid < self.period)).all(-1)
            valid = in_range & ((self.lags == 0).sum((-2, -1)) == self.channels)
        else:
            valid = self.reaches.all(-1)
        for values in (self.skew, self.noise):
            if values is not None:
                valid = valid & array_module(self).isfinite(values).all(-1)
        return valid

    @property
    def rank(self) -> Int[Array, ""]:
        """How many combinations of densities the covariance shows. On the grid, the lags seen."""
        fixed = jax.lax.stop_gradient(self) if is_traced((self.skew, self.matrix)) else self
        return (fixed._eigenvalues() > FAINTEST_LAG).sum(-1)

    @property
    def is_identifiable(self) -> Bool[Array, ""]:
        """Whether the covariance determines every segment's density."""
        seen = self.nominal().is_valid & (self.rank == self.period)
        return seen if is_traced(seen) or seen.ndim else bool(seen)  # type: ignore[return-value]

    @property
    def cost(self) -> Float[Array, ""]:
        """As `Pattern.cost`: the variance of least squares for white noise, less 1 / channels."""
        if self.on_grid:
            with np.errstate(divide="ignore"):
                return (1 / self.lag_counts[..., 1:]).sum(-1)
        xp = array_module(self.grid, self.skew, self.matrix)
        if self.has_times:
            variance = (1 / xp.maximum(self._eigenvalues(), FAINTEST_LAG)).sum(-1)
        else:
            blocks = by_sensor(cast(Array, self.matrix), self.sensors)
            variance = jnp.vectorize(_white_variance, signature="(s,q,n)->()")(blocks)
        return xp.where(self.is_identifiable, variance - 1 / self.channels, np.inf)[()]

    def _normal_matrix(self) -> Float[Array, "period period"]:
        """|AᴴA|² for the columns of `unit_steering`: the normal matrix of least squares."""
        subject = "timing off the grid" if self.has_times else "this matrix"
        fits_in_memory(subject, 24 * self.period**2, "use a smaller period")
        xp = array_module(self.grid, self.skew, self.matrix)
        if self.matrix is not None:
            sizes = xp.sqrt((abs(self.matrix) ** 2).mean(-2, keepdims=True))
            unit = xp.nan_to_num(self.matrix / xp.where(sizes > 0, sizes, 1))
            unit = by_sensor(unit, self.sensors)
            with jax.default_matmul_precision("highest"):
                return (abs(unit.conj().mT @ unit) ** 2).sum(-3)
        distances = np.arange(self.period)  # with times it is a Toeplitz matrix
        times = xp.asarray(self.grid) + xp.asarray(self.skew)
        rates = xp.broadcast_to(distances * 2 * np.pi / self.period, (*times.shape, self.period))
        angles = by_sensor(times[..., None] * rates, self.sensors)
        overlap = (xp.cos(angles).sum(-2) ** 2 + xp.sin(angles).sum(-2) ** 2).sum(-2)
        return overlap[..., abs(distances[:, None] - distances)]

    def _eigenvalues(self) -> Real[Array, "period"]:
        """Those of the normal matrix, over the period. On the grid they are the lag counts."""
        if self.on_grid:
            return self.lag_counts
        normal = self._normal_matrix()
        if not is_traced(normal):
            return cast(Array, np.linalg.eigvalsh(normal) / self.period)
        return jnp.vectorize(linalg.eigvalsh, signature="(n,n)->(n)")(normal) / self.period


def _white_variance(matrices: Complex[Array, "sensors channels period"]) -> Float[Array, ""]:
    """The mean variance of least squares in one snapshot of unit white noise, through a matrix."""
    sizes = squared(matrices).sum((0, 1))
    unit = matrices / jnp.sqrt(sizes)[None, None]
    overlaps = einsum("sak,sal->skl", unit.conj(), unit)
    weights = linalg.inverse(squared(overlaps).sum(0)) / sizes[:, None]
    powers = squared(einsum("skj,sjl->skl", overlaps * sizes[None, None], overlaps)).sum(0)
    return einsum("lj,jk,lk->", weights, powers, weights) / len(sizes)


FULL_RATE = Geometry(1, cast(Array, np.zeros(1, np.int32)))  # keeps every sample
