"""The second-order statistics of a sampler's channels.

The moment sums read them from a `Source`. That is `Cosets` for an ideal pattern, whose correlations
are entries of one autocorrelation, or `Outputs` for a board, where each pair has its own.

After correction, channels a and b have the cross-correlation γ_a γ_b* r(tL + t_a − t_b), plus their
noise at t = 0, where γ is the true gain over the assumed one. r between samples is its band-limited
interpolation, so even white noise has a sinc's endless tail. The FIR sum is therefore taken term by
term, and the ideal delay takes graded bins, with its D and G for each pair of channels. At infinite
length, a wrongly assumed skew leaves a phase that varies within a segment, which is summed over
1,023 bins a segment.

A leftover dc μ is not Gaussian, but ξμ is, for a real unit normal ξ. The estimate is then
Q(z) + 2ξB(z, μ) + ξ²Q(μ), whose first two terms have the wanted covariance, and whose last adds
2Q(μ)Q(μ)ᵀ. So μμᴴ and μμᵀ join the two pairings, and Q(μ)Q(μ)ᵀ comes off for each.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PyTree

from mcjax._sampler import Correction, FrontEnd, Geometry
from mcjax._signals import Signal, Spikes
from mcjax._support.checks import is_traced
from mcjax._support.numerics import oscillation, phasor
from mcjax._support.pytree import Pytree, static

Shifts = Int[Array, "shifts"]  # in periods
Correlations = Inexact[Array, "shifts channels channels"]
# Takes how far apart two channels sample, and their correlation at each shift
PairFunction = Callable[[Array, Array], PyTree]


class Cosets(Pytree):
    """An ideal pattern's channels."""

    signal: Signal
    geometry: Geometry
    dc: ClassVar[None] = None

    def mirror(self, real_parts: Signal) -> "Cosets":
        """The source of the pseudo-covariance, to which only the signal's `real_parts` add."""
        return self._replace(signal=real_parts)

    def table(self, first: int, stop: int) -> Correlations:
        """The channels' correlations, at the shifts from `first` up to `stop`."""
        lags = lags_between(self.geometry, first, stop)
        return by_pair(self.signal.autocorrelation(lags), self.geometry)

    def map_pairs(self, reduce: PairFunction, shifts: Shifts) -> PyTree:
        """`reduce` of each pair of channels, with two leading axes for the pair."""
        period, offsets = self.geometry.period, self.geometry.grid

        def distance(apart: Array) -> PyTree:
            return reduce(apart, self.signal.autocorrelation(shifts * period + apart))

        # On the grid only the distance matters, and reversing a pair conjugates its result.
        tables = jax.lax.map(jax.checkpoint(distance, prevent_cse=False), jnp.arange(period))
        apart = offsets[:, None] - offsets[None]
        return jax.tree.map(lambda table: jnp.concat([table, table[:0:-1].conj()])[apart], tables)

    def lines(self) -> Spikes:
        return self.signal.lines()

    def line_phases(self, frequencies: Float[Array, "lines"]) -> Complex[Array, "channels lines"]:
        return oscillation(frequencies, self.geometry.grid[:, None])


class Outputs(Pytree):
    """A board's corrected channels, with the methods of `Cosets`.

    Sample n of channel a is gain[a] x(n * period + whole[a] + fraction[a]) + dc[a] + white noise,
    where `gain` and `dc` are what the correction leaves. The dc counts as a Gaussian line.
    A mixer has a row of its `matrix` in the place of x(...), and its sums are in `mixed`.
    """

    signal: Signal
    geometry: Geometry  # what the estimator assumes
    whole: Int[Array, "channels"]
    fraction: Float[Array, "channels"]
    gain: Inexact[Array, "channels"]
    dc: Inexact[Array, "channels"] | None
    noise: Inexact[Array, "channels"]  # its power
    pseudo_noise: Inexact[Array, "channels"]  # the mean of its square
    matrix: Complex[Array, "channels period"] | None = None
    mirrored: bool = static(default=False)  # E z zᵀ, in place of E z zᴴ
    muted: bool = static(default=False)  # whether the signal is left out of the mean

    @classmethod
    def of(cls, signal: Signal, board: FrontEnd, correction: Correction) -> "Outputs":
        """What is left of the board's flaws after a correction that may be for another board."""
        gain, skew, dc = correction.left_of(board)
        whole = skew.round()
        real = signal.real and board.keeps_real
        return cls(
            signal,
            correction.geometry,
            whole=board.offsets + whole.astype(np.int32),
            fraction=skew - whole,
            gain=board.gain / gain * check_linear_board(board),
            dc=dc if is_traced(dc) or np.any(dc) else None,
            noise=board.noise / (gain * gain.conjugate()).real,
            pseudo_noise=board.noise * real / gain**2,
            matrix=board.nominal.matrix,
        )

    def mirror(self, real_parts: Signal) -> "Outputs":
        return self._replace(signal=real_parts, noise=self.pseudo_noise, mirrored=True)

    def dc_alone(self) -> "Outputs":
        geometry = self.geometry.scale_noise(0)
        return self._replace(geometry=geometry, noise=0 * self.noise, muted=True)

    def table(self, first: int, stop: int) -> Correlations:
        rows = self._map_channels(lambda a: self._row(a, jnp.arange(first, stop)))
        return jnp.moveaxis(rows, -1, 0)

    def map_pairs(self, reduce: PairFunction, shifts: Shifts) -> PyTree:
        times = jnp.asarray(self.geometry.times)
        return self._map_channels(
            lambda a: jax.vmap(reduce)(times[a] - times, self._row(a, shifts))
        )

    def lines(self) -> Spikes:
        """The frequencies and powers of the signal's lines, followed by a unit line for the dc."""
        frequencies, powers = self.signal.lines()
        return jnp.append(frequencies, 0), jnp.append(powers, 1)

    def line_phases(self, frequencies: Float[Array, "lines"]) -> Complex[Array, "channels lines"]:
        """`phases` at the frequencies of `lines`, whose last column is the dc."""
        return self.phases(frequencies).at[:, -1].set(0 if self.dc is None else self.dc)

    def phases(self, frequencies: Float[Array, "n"]) -> Complex[Array, "channels n"]:
        """Each channel's first sample of a unit tone at each frequency."""
        whole = oscillation(frequencies, self.whole[:, None])
        return self.gain[:, None] * whole * phasor(jnp.outer(self.fraction, frequencies))

    def _map_channels(self, function: Callable[[Array], PyTree]) -> PyTree:
        return jax.lax.map(jax.checkpoint(function, prevent_cse=False), jnp.arange(len(self.gain)))

    def _row(self, a: Int[Array, ""], shifts: Shifts) -> Complex[Array, "channels shifts"]:
        """The correlation of channel `a`, `shifts` periods later, with each channel."""

        def outer(values: Array) -> Array:
            return (values[a] * (values if self.mirrored else values.conj()))[:, None]

        own = (jnp.arange(len(self.gain)) == a)[:, None] & (shifts == 0)[None]
        total = jnp.where(own, self.noise[a], 0j)
        if not self.muted:
            lags = (self.whole[a] - self.whole)[:, None] + shifts[None] * self.geometry.period
            between = self.signal._between(lags, (self.fraction[a] - self.fraction)[:, None])
            total += outer(self.gain) * (between.real if self.signal.real else between)
        return total if self.dc is None else total + outer(self.dc)


Source = Cosets | Outputs


def lags_between(geometry: Geometry, first: int, stop: int) -> Int[Array, "lags"]:
    """Every lag between two channels' samples, at the shifts from `first` up to `stop`."""
    return jnp.arange((first - 1) * geometry.period + 1, stop * geometry.period)


def by_pair(table: Inexact[Array, "lags"], geometry: Geometry) -> Correlations:
    """Arrange an autocorrelation, tabulated at `lags_between`, by shift and pair of channels."""
    period, offsets = geometry.period, geometry.grid
    centres = jnp.arange(period - 1, len(table) - (period - 1), period)
    return table[centres[:, None, None] + offsets[None, :, None] - offsets[None, None]]


def check_linear_board(board: FrontEnd) -> ArrayLike:
    """Refuse a board with bits or jitter, after which a Gaussian signal is no longer Gaussian.

    Returns a factor for the result: one, or NaN if a traced jitter is not zero.
    """
    traced = is_traced(board.jitter)
    if board.bits or ("jitter" in board.flaws and not traced):
        raise ValueError(
            f"there is no exact theory for {'quantisation' if board.bits else 'jitter'}: use "
            "simulate or tolerances, or stand in for it with Hardware(noise=...)"
        )
    return jnp.where(jnp.any(board.jitter), jnp.nan, 1) if traced else 1.0
