"""Several sensors, whose covariances are fused.

Sensor s has its own matrix Aₛ and covariance Rₛ = Aₛ diag(p) Aₛᴴ / period + noise. Their records
are independent, so the normal matrices Σ |AₛᴴAₛ|², the log-likelihoods and Fisher's matrices add.
On the grid the lag counts add, and least squares is the mean of all the sensors' pairs at each lag.

In the code a network is one sampler with all its sensors' channels, in which only the channels of
one sensor have a covariance. That is kept as the Rₛ one above another, so the work grows in
proportion to the sensors.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import Array, Real

from mcjax._sampler.front_end import PERFECT, TIMING, FrontEnd, may_be_flawed
from mcjax._sampler.geometry import Geometry
from mcjax._sampler.resolve import Sampler, resolve
from mcjax._support.checks import array_module, is_traced, nan_unless


class Network(Sampler):
    """Several sensors that watch one scene, each with its own samples.

    They share no clock, so they are fused by their covariances. No sensor need see every lag, if
    they do so together. Their samples are shaped (..., sensors, channels, length).

    It works with `sample`, `correlogram`, `welch`, `cramer_rao`, `simulate`, `sweep` and
    `detection`, and the solvers "ls", "nnls", "ml" and "smoothed". In a study each sensor has its
    own record, noise and fading, and the truth is the mean of their spectra. See docs/networks.md.

    Args:
        sensors: Patterns, mixers or boards, with one period and one number of channels.

    Attributes:
        period: That of every sensor.

    Examples:
        None of these sees more than 7 of the 19 lags:

        >>> offsets = [0, 1, 4], [0, 2, 9], [0, 5, 11]
        >>> network = mc.Network([mc.Pattern(19, each) for each in offsets])
        >>> y = mc.sample(mc.White().draw(jax.random.key(0), 19_000), network)
        >>> print(network.is_identifiable, y.shape, mc.correlogram(y, network).psd.shape)
        True (3, 3, 1000) (19,)
    """

    sensors: tuple[Sampler, ...]

    def __init__(self, sensors: Sequence[Sampler]) -> None:
        if not isinstance(sensors, Sequence) or not sensors:
            raise ValueError(f"sensors must be a list of one or more samplers, not {sensors!r}")
        for index, sensor in enumerate(sensors):
            if not isinstance(sensor, Sampler) or isinstance(sensor, Network):
                raise ValueError(
                    f"sensor {index} must be a Pattern, a Mixer or a Hardware, not {sensor!r}"
                )
            for size in ("period", "channels"):
                first, own = getattr(sensors[0], size), getattr(sensor, size)
                if own != first:
                    raise ValueError(
                        f"a network's sensors must not differ in {size}, but sensor 0 has "
                        f"{first} and sensor {index} has {own}"
                    )
        self._set(period=sensors[0].period, sensors=tuple(sensors))

    @property
    def _members(self) -> tuple[Sampler, ...]:
        return self.sensors

    @property
    def channels(self) -> int:
        """How many samples each sensor keeps in each period."""
        return self.sensors[0].channels

    @property
    def times(self) -> Real[Array, "sensors channels"]:
        """When each sensor's channels sample, in Nyquist samples by its own clock."""
        return self._geometry.times.reshape(len(self.sensors), -1)

    @property
    def _geometry(self) -> Geometry:
        return self._front_end().geometry

    def _front_end(self) -> FrontEnd:
        """One that has all the sensors' channels."""
        boards = [resolve(sensor) for sensor in self.sensors]
        fields = {name: _joined([getattr(board, name) for board in boards]) for name in PERFECT}
        nominal = _fused([board.nominal for board in boards])
        if not nominal.has_times:
            for name in TIMING:
                fields["gain"] = _unless_mistimed(fields["gain"], name, fields.pop(name))
        fused = FrontEnd(nominal, _bits(boards), **fields)
        # One sensor's traced field would otherwise count as a flaw that none of them has.
        flaws = frozenset().union(*(board.flaws for board in boards))
        return fused._replace(flaws=fused.flaws & flaws, is_network=True)

    def __eq__(self, other: object) -> bool:
        return self.sensors == other.sensors if isinstance(other, Network) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.sensors)

    def __repr__(self) -> str:
        return f"Network({list(self.sensors)!r})"


def _joined(parts: list[Array]) -> Array:
    return array_module(parts).concatenate(parts)


def _fused(sensors: list[Geometry]) -> Geometry:
    period, grid = sensors[0].period, _joined([each.grid for each in sensors])
    timed = [each.has_times for each in sensors]
    if all(timed):
        return Geometry(period, grid, sensors=len(sensors))
    return Geometry(
        period,
        grid,
        matrix=_joined([_matrix(each) for each in sensors]),
        keeps_real=all(each.keeps_real for each in sensors),
        sensors=len(sensors),
        has_offsets=any(timed),
    )


def _matrix(geometry: Geometry) -> Array:
    """`steering()`, but in NumPy where it can be, so that checks still see it under `jit`."""
    if geometry.matrix is not None:
        return geometry.matrix
    xp, period = array_module(geometry.grid), geometry.period
    turns = xp.outer(geometry.grid, np.arange(period) - period // 2) % period / period
    return xp.where(geometry.is_valid, xp.exp(2j * np.pi * turns), np.nan)


def _unless_mistimed(gain: Array, name: str, errors: Array) -> Array:
    """The gain of a network that has a mixer. A timing error raises or, if traced, makes it NaN."""
    if is_traced(errors):
        return nan_unless(errors == 0, gain)
    if may_be_flawed(name, errors):
        raise ValueError(f"in a network that has a mixer, no sensor may have {name}")
    return gain


def _bits(boards: list[FrontEnd]) -> int | tuple[int, ...] | None:
    kinds = {board.bits for board in boards}
    if len(kinds) == 1 and not isinstance(boards[0].bits, tuple):
        return boards[0].bits
    if None in kinds:
        raise ValueError("only some of this network's sensors have bits: give bits to all or none")
    depths = (np.broadcast_to(cast(int, board.bits), board.channels) for board in boards)
    return tuple(np.concatenate(list(depths)).tolist())
