"""The second-order statistics of a board's channels. See "Boards" in docs/derivations.md."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from mcjax._sampler import Correction, FrontEnd
from mcjax._signals import Signal, Spikes
from mcjax._support.checks import is_traced
from mcjax._support.numerics import oscillation, phasor
from mcjax._support.pytree import Pytree, static


class Outputs(Pytree):
    """A board's corrected channels, which take the place of a `Signal` in the moment sums.

    Sample n of channel a is gain[a] x(n * period + whole[a] + fraction[a]) + dc[a] + white noise,
    where `gain` and `dc` are what the correction leaves. The dc counts as a Gaussian line.
    """

    signal: Signal | None
    whole: Int[Array, "channels"]
    fraction: Float[Array, "channels"]
    gain: Inexact[Array, "channels"]
    dc: Inexact[Array, "channels"] | None
    noise: Inexact[Array, "channels"]  # its power
    pseudo_noise: Inexact[Array, "channels"]  # the mean of its square
    period: int = static()
    mirrored: bool = static(default=False)  # E z zᵀ, in place of E z zᴴ

    @classmethod
    def of(cls, signal: Signal, board: FrontEnd, correction: Correction) -> "Outputs":
        gain, skew, dc = correction.left_of(board)
        whole = skew.round()
        real = signal.real and not board.is_complex
        return cls(
            signal,
            board.offsets + whole.astype(np.int32),
            skew - whole,
            board.gain / gain * check_linear_board(board),
            dc if is_traced(dc) or np.any(dc) else None,
            board.noise / (gain * gain.conjugate()).real,
            board.noise * real / gain**2,
            board.period,
        )

    def only(self, wanted: Any) -> "Outputs | None":
        """The outputs for the pseudo-covariance, with only the `wanted` parts of the signal."""
        if self.signal is None or (parts := self.signal.only(wanted)) is None:
            return None
        return self._replace(signal=parts, noise=self.pseudo_noise, mirrored=True)

    def row(
        self, a: Int[Array, ""], shifts: Int[Array, "shifts"]
    ) -> Complex[Array, "channels shifts"]:
        """The correlation of channel `a`, `shifts` periods later, with each channel."""

        def outer(values: Array) -> Array:
            return (values[a] * (values if self.mirrored else values.conj()))[:, None]

        own = (jnp.arange(len(self.gain)) == a)[:, None] & (shifts == 0)[None]
        total = jnp.where(own, self.noise[a], 0j)
        if self.signal is not None:
            lags = (self.whole[a] - self.whole)[:, None] + shifts[None] * self.period
            between = self.signal._between(lags, (self.fraction[a] - self.fraction)[:, None])
            total += outer(self.gain) * (between.real if self.signal.real else between)
        return total if self.dc is None else total + outer(self.dc)

    def table(self, shifts: Int[Array, "shifts"]) -> Complex[Array, "shifts channels channels"]:
        row = jax.checkpoint(lambda a: self.row(a, shifts), prevent_cse=False)
        return jnp.moveaxis(jax.lax.map(row, jnp.arange(len(self.gain))), -1, 0)

    def lines(self) -> Spikes:
        """The frequencies and powers of the signal's lines, followed by a unit line for the dc."""
        frequencies, powers = self.signal.lines() if self.signal else (jnp.zeros(0), jnp.zeros(0))
        return jnp.append(frequencies, 0), jnp.append(powers, 1)

    def line_phases(self, frequencies: Float[Array, "lines"]) -> Complex[Array, "channels lines"]:
        return self.phases(frequencies).at[:, -1].set(0 if self.dc is None else self.dc)

    def phases(self, frequencies: Float[Array, "n"]) -> Complex[Array, "channels n"]:
        """Each channel's first sample of a unit tone at each frequency."""
        whole = oscillation(frequencies, self.whole[:, None])
        return self.gain[:, None] * whole * phasor(jnp.outer(self.fraction, frequencies))


def check_linear_board(board: FrontEnd) -> Any:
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
