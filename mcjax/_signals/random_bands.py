"""A scene that is drawn afresh for each record."""

from collections.abc import Callable
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Instants, Kept
from mcjax._signals.bands import Bands, rows_touched
from mcjax._signals.base import Signal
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
    """Gaussian bands of one width, at new random places in each record.

    Choose it to study or design a sampler when the bands may be anywhere. They never overlap. A
    band may wrap round ±1/2, and then has two parts.

    `scene(key)` is the `Bands` that `draw(key, ...)` draws from, and `psd` is the mean over scenes.
    The theory takes one scene, but refuses their mixture, which is not Gaussian.

    Args:
        count: How many bands there are.
        width: That of each band, in cycles per Nyquist sample. A study's gradient in it is far
            noisier than a finite difference.
        levels: The densities from which each band draws its own, so `np.logspace(1, 3)` is even in
            decibels from 10 to 30.
        power: If given, each scene is then scaled to this total power.
        on_grid: Whether the bands are whole segments of a period of 1 / `width`. Not with `real`.
        real: Whether it is real, with `count` bands from 0 to 0.5, and their mirror images.

    Examples:
        >>> signal = mc.RandomBands(2, width=1 / 7, levels=10, on_grid=True)
        >>> print(np.sort(signal.scene(jax.random.key(0)).psd(7)).round(2))
        [ 0.  0.  0.  0.  0. 10. 10.]
    """

    gaussian: ClassVar[bool] = False
    _bytes_per_sample: ClassVar[int] = Bands._bytes_per_sample
    width: Float[Array, ""]
    levels: Float[Array, "choices"]
    power: Float[Array, ""] | None
    count: int = static()
    slots: int | None = static()

    def __init__(
        self,
        count: int,
        width: ArrayLike,
        levels: ArrayLike = 1.0,
        *,
        power: ArrayLike | None = None,
        on_grid: bool = False,
        real: bool = False,
    ) -> None:
        """A traced width that does not fit gives NaN."""
        count = check_int("count", count, most=2**16)
        width = positive("width", width)
        levels = positive("levels", levels, ndim=1)
        fits = count * width * (1 + bool(real)) <= 1 + 1e-7
        if is_traced(fits):
            levels = nan_unless(fits, levels)
        elif not fits:
            kind = "and their mirror images " if real else ""
            raise ValueError(f"{count} bands {kind}of width {width:g} do not fit in a band of 1")
        slots = None
        if on_grid:
            if real or is_traced(width) or abs(round(1 / width) * width - 1) > 1e-6:
                raise ValueError("on_grid needs a complex signal, and a fixed width of 1 / period")
            slots = round(1 / width)
            width = positive("width", 1 / slots)  # exactly, or a band would spill over
        power = None if power is None else positive("power", power, or_zero=True)
        self._set(count=count, width=width, levels=levels, power=power, slots=slots)
        self._set(real=bool(real))

    @property
    def varies(self) -> bool:
        return True

    @property
    def _power(self) -> str:  # type: ignore[override]
        return "levels" if self.power is None else "power"

    @property
    def _has_steady_power(self) -> bool:
        return not self._overridden and (len(self.levels) == 1 or self.power is not None)

    def scene(self, key: PRNGKeyArray) -> Signal:
        """The `Bands` of the record that `key` draws."""
        if self.slots is not None:
            fits_in_memory("a grid this fine", 32 * self.slots, "use wider bands, or on_grid=False")
        places, heights = scene_words(as_key(key), self.slots or self.count)
        width = jnp.asarray(self.width)
        bottom, span = (0.0, 0.5) if self.real else (-0.5, 1.0)
        if self.slots is None:
            # Spread the free room at random between the bands, and turn them all round the circle.
            shares = (places >> 8).astype(np.float32) * 2.0**-24
            gaps = jnp.where(np.arange(self.count) > 0, shares, 0).sort()
            starts = gaps * (span - self.count * width) + width * np.arange(self.count, dtype="f4")
            starts += span * shares[0]
        else:
            chosen = jnp.argsort(places)[: self.count]
            starts = (chosen - self.slots // 2 - 0.5) / self.slots + 0.5
        low = (starts % span).astype(width.dtype)
        inside = jnp.stack([low, jnp.minimum(low + width, span)], axis=1)
        wrapped = jnp.stack([0 * low, jnp.maximum(low + width - span, 0)], axis=1)

        levels = jnp.asarray(self.levels)[heights[: self.count] % len(self.levels)]
        if self.power is not None:
            levels *= self.power / or_one((1 + self.real) * width * levels.sum())
        # The constructor would refuse the parts that are empty.
        parts = {"limits": bottom + jnp.vstack([inside, wrapped]), "levels": jnp.tile(levels, 2)}
        return Bands([(0, 0.5)], real=self.real)._replace(**parts)

    def _mean_power(self) -> Float[Array, ""]:
        each = (1 + self.real) * self.width * jnp.mean(self.levels)
        return self.count * each if self.power is None else self.power + 0 * each

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        if "scene" in self._overridden:
            return self._over_scenes(lambda scene: scene._densities(bins), bins)
        return jnp.full(bins, self._mean_power())

    def _autocorrelation(self, lags: Array) -> Array:
        if "scene" in self._overridden:
            return self._over_scenes(lambda scene: scene.autocorrelation(lags), lags.size)
        return jnp.where(lags == 0, self._mean_power(), 0)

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
        widths = self.width * np.append(np.ones(self.count), np.zeros(1 + self.real))
        return _SceneDraw(schedule, self, rows_touched(widths, schedule.geometry.period))

    def __repr__(self) -> str:
        return (
            f"RandomBands({self.count}, width={brief(self.width)}, levels={brief(self.levels)}, "
            f"power={brief(self.power)}, on_grid={self.slots is not None}, real={self.real})"
        )


class _SceneDraw(SignalDraw):
    signal: RandomBands
    rows: int = static()

    @property
    def working_samples(self) -> int:
        geometry = self.schedule.geometry
        rows = 4 * geometry.period if self.schedule.order is None else self.rows + geometry.channels
        return 2 * self.schedule.frames * rows + self.signal._scratch(0)

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        scene = cast(Bands, self.signal.scene(key))
        return scene._alias_draw(self.schedule, self.rows)(key, instants)
