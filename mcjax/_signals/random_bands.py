"""A scene that is drawn afresh for each record."""

from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PRNGKeyArray, UInt32

from mcjax._sampler import Instants, Kept
from mcjax._signals.aliases import AliasDraw
from mcjax._signals.bands import Bands, rows_touched
from mcjax._signals.base import Signal
from mcjax._signals.process import signals_in
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.batching import power_of_two
from mcjax._support.checks import as_key, check_int, is_traced, nan_unless, positive
from mcjax._support.devices import fits_in_memory
from mcjax._support.messages import brief
from mcjax._support.numerics import or_one
from mcjax._support.pytree import static
from mcjax._support.random import scene_words

_AVERAGED = 2**14  # scenes, for the mean spectrum of a subclass


class RandomBands(Signal):
    """Gaussian bands at new random places in each record.

    Choose it to study or design a sampler when the bands may be anywhere. They never overlap. A
    band may wrap round ±1/2, and then has two parts.

    `scene(key)` is the `Bands` that `draw(key, ...)` draws from, and `psd` is the mean over scenes.
    The theory takes one scene, but refuses their mixture, which is not Gaussian.

    Args:
        count: How many bands there are, or a list of counts from which each record draws one. Each
            must be at least one.
        width: That of every band, in cycles per Nyquist sample, or a list from which each band
            draws its own. The largest count must fit at the largest width. A study's gradient in
            it is far noisier than a finite difference.
        levels: The densities from which each band draws its own, so `np.logspace(1, 3)` is even in
            decibels from 10 to 30.
        power: If given, each scene is then scaled to this total power.
        on_grid: The period, if the bands are to be whole segments of it. True stands for one over
            the least width. Not with `real`.
        segments: With `on_grid`, the only segments that bands may take, as in a plan of channels.
            They are indices into `psd(period)`, and each band must be one segment wide.
        real: Whether it is real, with `count` bands from 0 to 0.5, and their mirror images.

    Examples:
        >>> signal = mc.RandomBands(2, width=1 / 7, levels=10, on_grid=True)
        >>> print(np.sort(signal.scene(jax.random.key(0)).psd(7)).round(2))
        [ 0.  0.  0.  0.  0. 10. 10.]
    """

    gaussian: ClassVar[bool] = False
    _bytes_per_sample: ClassVar[int] = Bands._bytes_per_sample
    width: Float[Array, "*choices"]
    levels: Float[Array, "choices"]
    power: Float[Array, ""] | None
    count: int | tuple[int, ...] = static()
    slots: int | None = static()
    segments: tuple[int, ...] | None = static()

    def __init__(
        self,
        count: int | Sequence[int],
        width: ArrayLike | Sequence[float],
        levels: ArrayLike = 1.0,
        *,
        power: ArrayLike | None = None,
        on_grid: bool | int = False,
        segments: Iterable[int] | None = None,
        real: bool = False,
    ) -> None:
        """A traced width that does not fit gives NaN."""
        counts = _counts(count)
        is_list = isinstance(width, Sequence) or np.ndim(width) > 0
        widths = positive("width", width, ndim=1 if is_list else 0)
        levels = positive("levels", levels, ndim=1)
        most, widest = np.max(counts), widths.max()
        fits = most * widest * (1 + bool(real)) <= 1 + 1e-7
        if is_traced(fits):
            levels = nan_unless(fits, levels)
        elif not fits:
            kind = "and their mirror images " if real else ""
            raise ValueError(f"{most} bands {kind}of width {widest:g} do not fit in a band of 1")
        slots = None
        if on_grid:
            slots = _slots(on_grid, widths, real)
            # Exactly, or a band would spill over
            widths = positive("width", np.round(widths * slots) / slots, ndim=None)
        power = None if power is None else positive("power", power, or_zero=True)
        self._set(count=counts, width=widths, levels=levels, power=power, slots=slots)
        allowed = None if segments is None else _allowed(segments, slots, widths, most)
        self._set(segments=allowed, real=bool(real))

    @property
    def varies(self) -> bool:
        return True

    @property
    def _power(self) -> str:  # type: ignore[override]
        return "levels" if self.power is None else "power"

    @property
    def _has_steady_power(self) -> bool:
        choices = np.size(self.count) * np.size(self.width) * len(self.levels)
        return not self._overridden and (choices == 1 or self.power is not None)

    def scene(self, key: PRNGKeyArray) -> Signal:
        """The `Bands` of the record that `key` draws."""
        if self.slots is not None:
            fits_in_memory("a grid this fine", 32 * self.slots, "use wider bands, or on_grid=False")
        most = int(np.max(self.count))
        places, choices = scene_words(as_key(key), max(self.slots or 0, 2 * most + 2))
        is_used = jnp.arange(most) < _chosen(self.count, choices[-1])
        widths = is_used * _chosen(self.width, choices[most : 2 * most])
        levels = is_used * _chosen(self.levels, choices[:most])
        if self.power is not None:
            levels *= self.power / or_one((1 + self.real) * (widths * levels).sum())

        bottom, span = (0.0, 0.5) if self.real else (-0.5, 1.0)
        if self.slots is None:
            starts = _anywhere(places[:most], widths, span)
        elif self.segments is None:
            starts = _on_slots(places[: self.slots], choices[-2], widths)
        else:
            shuffled = jnp.argsort(places[: len(self.segments)])
            starts = _starts(jnp.asarray(self.segments)[shuffled[:most]], self.slots)
        low = (starts % span).astype(widths.dtype)
        inside = jnp.stack([low, jnp.minimum(low + widths, span)], axis=1)
        wrapped = jnp.stack([0 * low, jnp.maximum(low + widths - span, 0)], axis=1)
        # The constructor would refuse the parts that are empty.
        parts = {"limits": bottom + jnp.vstack([inside, wrapped]), "levels": jnp.tile(levels, 2)}
        return Bands([(0, 0.5)], real=self.real)._replace(**parts)

    def _mean_power(self) -> Float[Array, ""]:
        each = (1 + self.real) * jnp.mean(self.width) * jnp.mean(self.levels)
        return np.mean(self.count).item() * each if self.power is None else self.power + 0 * each

    def _mean_bands(self) -> Signal:
        """The mean of the scenes, if they keep to some `segments`."""
        slots, segments = cast(int, self.slots), cast(tuple[int, ...], self.segments)
        shape = np.isin(np.arange(slots), segments) * slots / len(segments)
        return Bands.from_segments(shape)._scaled(self._mean_power())

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        if "scene" in self._overridden:
            return self._over_scenes(lambda scene: scene._densities(bins), bins)
        if self.segments is not None:
            return self._mean_bands()._psd(bins)
        return jnp.full(bins, self._mean_power())

    def _autocorrelation(self, lags: Array) -> Array:
        if "scene" in self._overridden:
            return self._over_scenes(lambda scene: scene.autocorrelation(lags), lags.size)
        if self.segments is not None:
            return self._mean_bands()._autocorrelation(lags)
        return jnp.where(lags == 0, self._mean_power(), 0)

    def is_flat(self, period: int) -> Bool[Array, ""]:
        """Whether every scene is."""
        return jnp.array(self.slots == period and not self._overridden)

    def _over_scenes(self, figure: Callable[[Signal], Array], size: int) -> Array:
        """The mean of a `figure` of this `size`, where a subclass's scenes leave no formula."""
        width = min(power_of_two(2**20 / size), _AVERAGED)
        keys = jax.random.split(jax.random.key(0), (_AVERAGED // width, width))
        each = jax.vmap(lambda key: figure(self.scene(key)))
        shape = jax.eval_shape(each, keys[0])

        def add(total: Array, keys: PRNGKeyArray) -> tuple[Array, None]:
            return total + each(keys).sum(0) / _AVERAGED, None

        return jax.lax.scan(add, jnp.zeros(shape.shape[1:], shape.dtype), keys)[0]

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return self.scene(key)._record(key, samples)

    def _scratch(self, samples: int) -> int:
        return self.slots or 0  # each is shuffled

    def _may_reach_edge(self) -> bool:
        return True

    def _draw_at(self, schedule: Schedule) -> SignalDraw:
        # A band that wraps round has two parts. They may touch one more row, or two if it is real.
        widths = self.width.max() * np.append(np.ones(np.max(self.count)), np.zeros(1 + self.real))
        return SceneDraw(schedule, self, rows_touched(widths, schedule.geometry.period))

    def __repr__(self) -> str:
        count = list(self.count) if isinstance(self.count, tuple) else self.count
        is_implied = self.slots is None or not isinstance(self.width, np.ndarray)
        is_implied = is_implied or round(1 / self.width.min(), 3) == self.slots
        on_grid = self.slots is not None if is_implied else self.slots
        segments = "" if self.segments is None else f"segments={list(self.segments)}, "
        return (
            f"RandomBands({count}, width={brief(self.width)}, levels={brief(self.levels)}, "
            f"power={brief(self.power)}, on_grid={on_grid}, {segments}real={self.real})"
        )


def _counts(given: int | Sequence[int]) -> int | tuple[int, ...]:
    if not isinstance(given, Sequence) and not np.ndim(given):
        return check_int("count", given, most=2**16)
    counts = tuple(check_int("count", each, most=2**16) for each in cast(Sequence, given))
    if not counts:
        raise ValueError("count is empty: give at least one")
    return counts


def _slots(on_grid: bool | int, widths: Float[Array, "*choices"], real: bool) -> int:
    """The period whose segments the bands fill."""
    if not real and not is_traced(widths):
        is_implied = isinstance(on_grid, bool | np.bool_) or on_grid == 1
        slots = round(1 / float(widths.min())) if is_implied else check_int("on_grid", on_grid)
        if (abs(np.round(widths * slots) / (widths * slots) - 1) <= 1e-6).all():
            return slots
    raise ValueError(
        "on_grid needs a complex signal, and a fixed width of 1 / period. For wider bands give "
        "on_grid=period, and widths that are multiples of 1 / period"
    )


def _allowed(
    segments: Iterable[int], slots: int | None, widths: Float[Array, "*choices"], most: int
) -> tuple[int, ...]:
    """The checked `segments`, in ascending order."""
    if slots is None or np.any(np.round(widths * slots) != 1):
        raise ValueError("segments needs on_grid, and bands that are one segment wide")
    if not isinstance(segments, Iterable):
        raise ValueError(f"segments must list the indices that bands may take, not {segments!r}")
    given = np.asarray(list(segments))
    if given.dtype == bool or len(np.unique(given)) < given.size:
        raise ValueError("segments must be distinct indices: for a mask, pass np.flatnonzero of it")
    allowed = sorted(check_int("each of segments", each, 0, slots - 1) for each in given)
    if len(allowed) < most:
        raise ValueError(f"{most} bands do not fit in {len(allowed)} segments")
    return tuple(allowed)


def _chosen(choices: ArrayLike | Sequence[int], words: UInt32[Array, "*shape"]) -> Array:
    """One of the `choices` for each random word."""
    options = jnp.atleast_1d(jnp.asarray(choices))
    return options[words % len(options)]


def _anywhere(
    words: UInt32[Array, "bands"], widths: Float[Array, "bands"], span: float
) -> Float[Array, "bands"]:
    """Spread the free room at random between the bands, and turn them all round the circle."""
    shares = (words >> 8).astype(np.float32) * 2.0**-24
    gaps = jnp.where(widths > 0, shares, 1).at[0].set(0).sort()  # those not in use come last
    return gaps * (span - widths.sum()) + (widths.cumsum() - widths) + span * shares[0]


def _on_slots(
    words: UInt32[Array, "slots"], turn: UInt32[Array, ""], widths: Float[Array, "bands"]
) -> Float[Array, "bands"]:
    """Place the bands as if each took one slot, widen them, and turn them all round the circle."""
    slots = len(words)
    extra = jnp.maximum(jnp.round(widths * slots).astype(jnp.int32) - 1, 0)
    is_free = np.arange(slots) < slots - extra.sum()
    shuffled = jnp.argsort(jnp.where(is_free, words, np.uint32(2**32 - 1)))
    chosen = jnp.where(widths > 0, shuffled[: len(widths)], slots).sort()
    firsts = (chosen + extra.cumsum() - extra + (turn % slots).astype(jnp.int32)) % slots
    return _starts(firsts, slots)


def _starts(segments: Int[Array, "bands"], slots: int) -> Float[Array, "bands"]:
    """How far above -1/2 each segment begins."""
    return (segments - slots // 2 - 0.5) / slots + 0.5


class SceneDraw(SignalDraw):
    signal: Signal  # whose scenes are `Bands` that touch no more than so many `rows`
    rows: int = static()

    @property
    def working_samples(self) -> int:
        geometry = self.schedule.geometry
        rows = 4 * geometry.period if self.schedule.order is None else self.rows + geometry.channels
        return 2 * self.schedule.frames * rows + sum(
            part._scratch(0) for part in signals_in(self.signal)
        )

    def for_trial(self, key: PRNGKeyArray) -> AliasDraw:
        return cast(Bands, self.signal.scene(key))._alias_draw(self.schedule, self.rows)

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        return self.for_trial(key)(key, instants)
