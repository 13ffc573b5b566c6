"""Samplers as they are built, whose channels are not matched."""

from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, DTypeLike, Float, Inexact, Int

from mcjax._sampler import (
    PERFECT,
    TIMING,
    Correction,
    FrontEnd,
    Geometry,
    Sampler,
    may_be_flawed,
    resolve,
)
from mcjax._sampler.mixer import Mixer
from mcjax._sampler.network import Network
from mcjax._sampler.pattern import MAX_PERIOD, Pattern, check_pattern, nearest_offsets
from mcjax._sampler.trainable import Build, Parameters, changes_in, check_hardness, parameters_for
from mcjax._support.checks import (
    array_module,
    check_array,
    check_int,
    is_traced,
    nan_unless,
    positive,
)
from mcjax._support.display import Axes, Summarized
from mcjax._support.messages import brief, listed
from mcjax._support.pytree import static

_OF_A_MIXER = ("chips", "matrix")


class Hardware(Sampler, Summarized):
    """A real sampler, whose channels are not matched.

    It goes wherever a `Pattern` goes, except in `approximate_variance`. Build one to simulate a
    board, or to correct for one that you have measured; `calibrate` finds one from the samples.

    Channel `a` gives `gain[a] * x(n * period + offsets[a] + skew[a] + jitter) + dc[a] + noise`, and
    then quantises. Estimators correct for its gain, skew, dc and noise. Boards of one size and the
    same `bits` stack, for `vmap`, and `jax.grad` takes a whole board. To optimise one, use
    `trainable`: an update to the board itself may leave it invalid, and it is then refused.

    Each argument after `pattern` is one number, or one per channel. Each is also a field, which but
    for `pattern` and `bits` is shaped (channels,).

    Args:
        pattern: The sampler that was intended: a `Pattern`, or a `Mixer`, whose channels then take
            the place of `x(...)`. A mixer has no skew or jitter.
        gain: A factor on the amplitude, real or complex, and not zero.
        skew: Lateness in Nyquist samples, of any size.
        dc: A constant that the channel adds, real or complex.
        noise: The power of white Gaussian noise that the channel adds.
        jitter: The rms of a Gaussian timing error, new in each sample, in Nyquist samples.
        bits: The quantiser has `2**bits` levels, in the middles of equal steps, for the real and
            imaginary parts apart. None neither rounds nor clips.
        full_scale: Those steps run from `-full_scale` to `full_scale`. It is 1 unless given, and
            a study refuses that default if it may not suit the signal.

    Attributes:
        period: The pattern's period, in Nyquist samples.

    Examples:
        >>> board = mc.Hardware(mc.Pattern(7, [0, 1, 3]), gain=1.1, skew=[0, 0.25, -0.5], bits=8)
        >>> print(board.times.tolist())
        [0.0, 1.25, 2.5]
    """

    grid: Float[Array, "channels"]  # the offsets, as floats because `grad` refuses integers
    gain: Inexact[Array, "channels"]
    skew: Float[Array, "channels"]
    dc: Inexact[Array, "channels"]
    noise: Float[Array, "channels"]
    jitter: Float[Array, "channels"]
    bits: int | tuple[int, ...] | None = static()
    full_scale: Float[Array, "channels"]
    _lacks_full_scale: bool = static(default=False)  # it has bits, and no full scale was stated
    _mixer: Mixer | None = None

    def __init__(
        self,
        pattern: Pattern | Mixer,
        gain: ArrayLike = 1.0,
        skew: ArrayLike = 0.0,
        dc: ArrayLike = 0.0,
        noise: ArrayLike = 0.0,
        jitter: ArrayLike = 0.0,
        bits: ArrayLike | Sequence[int] | None = None,
        full_scale: ArrayLike | None = None,
    ) -> None:
        """Check every field, and give it a value for each channel."""
        nominal = resolve(pattern) if isinstance(pattern, Mixer) else check_pattern(pattern)
        self._set(_lacks_full_scale=bits is not None and full_scale is None)
        full_scale = PERFECT["full_scale"] if full_scale is None else full_scale
        given = dict(zip(PERFECT, (gain, skew, dc, noise, jitter, full_scale), strict=True))
        values = {name: _field(name, value, pattern.channels) for name, value in given.items()}
        if isinstance(pattern, Mixer):
            self._set(_mixer=pattern)
            values["gain"] = _without_timing(values)
        self._set(period=pattern.period, grid=nominal.offsets.astype(float), **values)
        self._set(bits=None if bits is None else _depths(bits, pattern.channels))

    @classmethod
    def from_times(cls, period: int, times: ArrayLike) -> "Hardware":
        """The board whose channels sample at these times, and have no other flaw.

        Its offsets are the nearest that are distinct, and the rest of each time is its skew. So the
        times may be traced, and may pass whole numbers and each other as you train them. Add flaws
        with `replace`.

        Args:
            period: The Nyquist samples after which the times repeat.
            times: When each channel samples, in Nyquist samples. They keep the order given. Traced
                ones give NaN if one lies a whole period outside 0 to `period`.

        Returns:
            A `Hardware` with these `times`.

        Examples:
            >>> board = mc.Hardware.from_times(7, [2.75, 0, 1.25])
            >>> print(board.offsets, board.skew)
            [3 0 1] [-0.25  0.    0.25]
        """
        period = check_int("period", period, most=MAX_PERIOD)
        values = check_array("times", times, ndim=1, real=True)
        if len(values) > period:
            raise ValueError(f"a period of {period} has no room for {len(values)} channels' times")
        offsets = nearest_offsets(period, values)
        return cls(Pattern(period, offsets), skew=values - offsets)

    @property
    def offsets(self) -> Int[Array, "channels"]:
        """The pattern's offsets, without the skew. A mixer's are zeros."""
        return self.grid.round().astype(np.int32)

    @property
    def pattern(self) -> Pattern | Mixer:
        """The sampler that was intended."""
        if self._mixer is not None:
            return self._mixer
        return object.__new__(Pattern)._set(period=self.period, offsets=self.offsets)

    @property
    def _geometry(self) -> Geometry:
        if self._mixer is not None:
            return self._mixer._geometry.add_noise(self.noise)
        return Geometry(self.period, self.offsets, self.skew, self.noise)

    def _front_end(self) -> FrontEnd:
        if any(np.ndim(leaf) != 1 for leaf in jax.tree.leaves(self._replace(_mixer=None))):
            raise ValueError("this is a stack of boards: map over it with jax.vmap")
        try:
            board = self.replace()  # JAX rebuilds a board without the constructor's checks
        except ValueError as error:
            cure = "if an optimiser updated it, train the parameters of Hardware.trainable instead"
            raise ValueError(f"this board is not valid: {error}; {cure}") from error
        names = (name for name in PERFECT if self._mixer is None or name not in TIMING)
        values = {name: getattr(board, name) for name in names}
        return FrontEnd(resolve(board.pattern).nominal, self.bits, **values)

    def steering(self, dtype: DTypeLike = complex) -> Complex[Array, "channels columns"]:
        """A, as a solver is given it: for the board's true times, and with the loss to its jitter.

        With an even period, a skew that differs between the channels or is traced gives one more
        column. The first and the last are then the two halves of the first segment.
        """
        board = resolve(self)
        geometry = Correction.of(board).geometry._replace(has_loss=True)
        geometry = board.with_random_errors(geometry, real=False)
        return geometry._replace(spill=0.5 if geometry.splits_a_segment else None).steering(dtype)

    def replace(self, **changes: Any) -> "Hardware":
        """A copy with some of the constructor's arguments changed, as in `board.replace(dc=0)`."""
        settings = {name: getattr(self, name) for name in ("bits", *PERFECT)} | changes
        if self._mixer is not None:
            settings.setdefault("pattern", self._mixer)
        elif "pattern" not in settings:
            # Weight decay shrinks every leaf. A little does no harm to the offsets.
            xp = array_module(self.grid)
            grid = xp.asarray(self.grid)
            offsets = xp.where(abs(grid - grid.round()) < 0.1, grid.round(), grid)
            settings["pattern"] = Pattern(self.period, offsets)
        is_idle = self.bits is None and not may_be_flawed("full_scale", self.full_scale)
        is_default = self._lacks_full_scale or is_idle
        lacks = is_default and "full_scale" not in changes and settings["bits"] is not None
        board = Hardware(**settings)
        return board._replace(_lacks_full_scale=True) if lacks else board

    def trainable(self, *fields: str) -> tuple[Parameters, Build["Hardware"]]:
        """Parameters for an optimiser, and a function that makes a valid board of any such.

        Each parameter starts at zero, which stands for this board. That of `gain` or `full_scale`
        is the logarithm of a factor. The others are added, and a `noise` or `jitter` that would be
        negative changes sign. A complex field has a row for each part. All other fields stay
        concrete, so they cost nothing under `jit` or `grad`.

        Args:
            *fields: Some of "gain", "skew", "dc", "noise", "jitter" and "full_scale". A board
                of a mixer also takes "chips" or "matrix", as `Mixer.trainable` does.

        Returns:
            `parameters, build`: a dict of real arrays by field, and the function.

        Examples:
            >>> parameters, build = mc.Hardware(mc.Pattern(7, [0, 1, 3])).trainable("skew")
            >>> print(build({"skew": parameters["skew"] + 0.25}).times)
            [0.25 1.25 3.25]
        """
        known = [*PERFECT, *(() if self._mixer is None else _OF_A_MIXER)]
        if not fields or not set(fields) <= set(known):
            raise ValueError(f"name some fields to train, of {listed(known)}, not {fields}")
        for name in TIMING:
            if self._mixer is not None and name in fields:
                raise no_timing(name)
        if resolve(self).bits is None and "full_scale" in fields:
            raise ValueError("full_scale does nothing without bits: give the board some")

        starts = {name: getattr(self, name) for name in fields if name in PERFECT}
        mixed = [name for name in fields if name in _OF_A_MIXER]
        of_mixer: Parameters = {}
        if mixed:
            of_mixer, build_mixer = cast(Mixer, self._mixer).trainable(*mixed)

        def moved(name: str, change: Array) -> Array:
            start = starts[name]
            if name in ("gain", "full_scale"):
                return start * jnp.exp(change)
            return abs(start + change) if name in ("noise", "jitter") else start + change

        def build(parameters: Parameters, hardness: ArrayLike = 0.0) -> Hardware:
            changes = changes_in(parameters, starts | of_mixer)
            check_hardness(hardness, fields)
            new: dict[str, Any] = {name: moved(name, changes[name]) for name in starts}
            if mixed:
                new["pattern"] = build_mixer({name: changes[name] for name in mixed}, hardness)
            return self.replace(**new)

        return parameters_for(starts) | of_mixer, build

    def plot(self, ax: "Axes | None" = None, **options: Any) -> Axes:
        """Draw each channel's errors; `mcjax.plot.hardware` lists the options."""
        from mcjax import plot

        return plot.hardware(self, ax, **options)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Hardware):
            return NotImplemented
        alike = (np.array_equal(getattr(self, name), getattr(other, name)) for name in PERFECT)
        return (self.pattern, self.bits) == (other.pattern, other.bits) and all(alike)

    def __hash__(self) -> int:
        return hash((self.pattern, self.bits))

    def _flaws(self) -> dict[str, Array]:
        fields = {name: getattr(self, name) for name in PERFECT}
        return {name: value for name, value in fields.items() if may_be_flawed(name, value)}

    def _contents(self) -> dict[str, object]:
        if np.ndim(self.grid) != 1:
            return {}
        sampler = {"offset": self.offsets} if self._mixer is None else {"mixer": self._mixer}
        return {"period": self.period, "bits": self.bits, **sampler, **self._flaws()}

    def __repr__(self) -> str:
        if not hasattr(self.grid, "astype"):
            return f"Hardware(period={self.period})"
        flaws = [f", {name}={_shown(values)}" for name, values in self._flaws().items()]
        bits = "" if self.bits is None else f", bits={self.bits}"
        return f"Hardware({self.pattern!r}{''.join(flaws)}{bits})"


Board = Pattern | Mixer | Hardware


def nominal_of(board: FrontEnd) -> Pattern | Mixer:
    """The way back from `resolve`, to the sampler that was intended."""
    geometry = board.nominal
    if geometry.matrix is None:
        return Pattern(board.period, board.offsets)
    return Mixer(geometry.matrix, real=geometry.keeps_real)


def hardware_of(board: FrontEnd) -> Hardware:
    """The same with its flaws, for a call that returns a board."""
    fields = {name: getattr(board, name) for name in PERFECT}
    return Hardware(nominal_of(board), bits=board.bits, **fields)


def as_hardware(sampler: Sampler) -> Hardware:
    """A pattern as a perfect board, or a board that has been checked again."""
    lacks_full_scale = isinstance(sampler, Hardware) and sampler._lacks_full_scale
    return hardware_of(resolve(sampler))._replace(_lacks_full_scale=lacks_full_scale)


def assumed(sampler: Sampler, assume: Sampler | None) -> Sampler:
    """What an estimator takes `sampler` to be. Its matrix may differ, but not its offsets."""
    actual = resolve(sampler, fusing=True)
    if assume is None:
        return sampler
    boards = actual, resolve(assume, fusing=True)
    if isinstance(sampler, Network) or isinstance(assume, Network):
        if actual.rows[:-1] != boards[1].rows[:-1]:
            raise ValueError(
                f"assume has {assume!r}, but the sampler is {sampler!r}: give both as networks of "
                "as many sensors"
            )
        return Network(list(map(assumed, sampler._members, assume._members)))
    mine, theirs = map(nominal_of, boards)
    sizes = [(board.mixes, board.period, board.channels) for board in boards]
    may_differ = actual.mixes or is_traced((mine, theirs))
    if sizes[0] != sizes[1] or not (may_differ or mine == theirs):
        cure = "one pattern, and put any difference of times in skew"
        raise ValueError(
            f"assume has {theirs!r}, but the sampler has {mine!r}: give both "
            f"{'a mixer of one size' if actual.mixes else cure}"
        )
    return assume


def no_timing(name: str) -> ValueError:
    return ValueError(
        f"a mixer has no {name}, as its channels are filtered before they sample: "
        + ("put a branch's delay into the phases of its matrix" if name == "skew" else "give noise")
    )


def _without_timing(values: dict[str, Array]) -> Array:
    """A mixer's gain. A skew or a jitter raises or, if traced, makes that NaN."""
    gain = values["gain"]
    for name in TIMING:
        if is_traced(values[name]):
            gain = nan_unless(values[name] == 0, gain)
        elif values[name].any():
            raise no_timing(name)
    return gain


def _field(name: str, given: ArrayLike, channels: int) -> Array:
    """One field of a board, for each channel. A bad value raises or, if traced, becomes NaN."""
    value = per_channel(name, check_array(name, given, real=name not in ("gain", "dc")), channels)
    if name in ("noise", "jitter", "full_scale"):
        value = positive(name, value, ndim=None, or_zero=name != "full_scale")
    if is_traced(value):
        return nan_unless(jnp.isfinite(value) & ((value != 0) | (name != "gain")), value)
    if name == "gain" and not value.all():
        dead = listed(np.flatnonzero(value == 0))
        raise ValueError(f"gain is zero in channel {dead}: leave a dead channel out of the pattern")
    if name == "skew" and abs(value).max() >= 2**30:
        raise ValueError(f"skew is in Nyquist samples, and {abs(value).max():g} is past any record")
    return value


def per_channel(name: str, value: Array, channels: int) -> Array:
    if value.shape not in ((), (channels,)):
        raise ValueError(
            f"{name} must be one number, or one for each of {channels} channels, "
            f"but has shape {value.shape}"
        )
    return array_module(value).broadcast_to(value, (channels,))


def _shown(values: Array) -> str:
    shared = np.ndim(values) == 1 and not is_traced(values) and len(np.unique(values)) == 1
    return brief(values[0] if shared else values)


def _depths(bits: ArrayLike | Sequence[int], channels: int) -> int | tuple[int, ...]:
    given = per_channel("bits", check_array("bits", bits, real=True), channels)
    depths = tuple(check_int("bits", depth, most=32) for depth in given)
    return depths[0] if len(set(depths)) == 1 else depths
