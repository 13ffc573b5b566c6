"""Sinusoids of random amplitude."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import FULL_RATE, Instants, Kept, real_part, rows_for, segment_of
from mcjax._signals.base import Parametric
from mcjax._signals.process import Spikes, check_record
from mcjax._signals.schedule import EVERY_SAMPLE, NEAR_EDGE, Schedule, SignalDraw
from mcjax._support.checks import check_array, is_traced, nan_unless, positive
from mcjax._support.compiler import jit
from mcjax._support.numerics import einsum, oscillation, phasor, root
from mcjax._support.pytree import static
from mcjax._support.random import circular


class Tones(Parametric):
    """Sinusoids of random amplitude and phase.

    Each complex amplitude is circular Gaussian (Rayleigh magnitude, uniform phase), drawn once for
    a record. That keeps the signal Gaussian, but a tone's power then varies between records however
    long they are. For tones of fixed amplitude, give `simulate` a function of your own.

    Args:
        frequencies: One or more, in cycles per Nyquist sample, from -0.5 to 0.5.
        powers: The mean power of every tone, or of each.
        real: Whether they are real, with half of each one's power at its mirror image.

    Examples:
        >>> print(mc.Tones([-1 / 7, 2 / 7], [1, 2]).psd(7))
        [ 0.  0.  7.  0.  0. 14.  0.]
    """

    _power: ClassVar[str] = "powers"
    frequencies: Float[Array, "tones"]
    powers: Float[Array, "tones"]

    def __init__(
        self,
        frequencies: Sequence[float] | ArrayLike,
        powers: Sequence[float] | ArrayLike = 1.0,
        real: bool = False,
    ) -> None:
        """A traced frequency that leaves the band gives NaN."""
        where = check_array("frequencies", frequencies, ndim=1, real=True)
        sizes = positive("powers", powers, ndim=1, or_zero=True)
        if len(sizes) not in (1, len(where)):
            raise ValueError(f"there are {len(where)} frequencies but {len(sizes)} powers")
        valid = abs(where) <= 0.5
        if is_traced(valid):
            sizes = nan_unless(valid, sizes)
        elif not valid.all():
            raise ValueError(
                "frequencies must lie between -0.5 and 0.5 cycles per sample (divide hertz by fs), "
                f"but one is {where[~valid][0]:g}"
            )
        self._set(frequencies=where, powers=sizes * np.ones(len(where), sizes.dtype))
        self._set(real=bool(real))

    def lines(self) -> Spikes:
        frequencies = jnp.asarray(self.frequencies)
        powers = jnp.asarray(self.powers)
        if not self.real:
            return frequencies, powers
        return jnp.append(frequencies, -frequencies), jnp.tile(powers / 2, 2)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        frequencies, powers = self.lines()
        position = frequencies * bins + bins // 2
        # A line on a boundary gives half its power to each side.
        sides = jnp.stack([jnp.floor(position + 0.5), jnp.ceil(position - 0.5)]).astype(int)
        return jnp.zeros(bins, powers.dtype).at[sides % bins].add(powers * bins / 2)

    def _autocorrelation(self, lags: Array) -> Array:
        frequencies, powers = (jax.lax.broadcast_to_rank(x, lags.ndim + 1) for x in self.lines())
        return (powers * oscillation(frequencies, lags[..., None])).sum(-1)

    @property
    def _bytes_per_sample(self) -> int:  # type: ignore[override]
        return max(8 * len(self.frequencies), 32)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return self._draw_at(Schedule.on(FULL_RATE, samples))(key, EVERY_SAMPLE)[0]

    def _may_reach_edge(self) -> bool:
        return is_traced(self.frequencies) or bool(np.abs(self.frequencies).max() > NEAR_EDGE)

    @jit
    def _draw_at(self, schedule: Schedule) -> SignalDraw:
        check_record(self._bytes_per_sample * schedule.length)
        geometry = schedule.geometry
        frequencies = jnp.asarray(self.frequencies)[:, None]
        if schedule.mixes:
            seen = rows_for(geometry, self.real).T[segment_of(frequencies[:, 0], geometry.period)]
        else:
            seen = oscillation(frequencies, geometry.times)
        starts = root(jnp.asarray(self.powers))[:, None] * seen
        waves = oscillation(frequencies, jnp.arange(schedule.length) * geometry.period)
        return _ToneDraw(schedule, frequencies, starts, waves, self.real)


class _ToneDraw(SignalDraw):
    frequencies: Float[Array, "tones 1"]
    starts: Complex[Array, "tones channels"]  # each tone at each channel's first nominal time
    waves: Complex[Array, "tones length"]
    real: bool = static()

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        frequencies = self.frequencies
        amplitudes = circular(key, frequencies.shape, jnp.ones((), frequencies.dtype))
        if instants.skewed:
            amplitudes *= oscillation(frequencies, instants.whole[None])
            amplitudes *= phasor(frequencies * instants.fraction.astype(frequencies.dtype)[None])
        if self.schedule.order is None:
            y = self._at_any_jitter(amplitudes, instants)
        else:
            y = self.schedule.jittered(self._synthesize, amplitudes, frequencies, instants)
        return math.sqrt(2) * real_part(y, self.schedule.geometry) if self.real else y

    def _at_any_jitter(self, amplitudes: Complex[Array, "tones channels"], at: Instants) -> Kept:
        jitters = at.jitters(self.schedule.length, self.frequencies.dtype)
        turned = phasor(self.frequencies[..., None] * jitters[None])
        return ((amplitudes * self.starts)[..., None] * self.waves[:, None] * turned).sum(0)

    @property
    def working_samples(self) -> int:
        copies = len(self.frequencies) if self.schedule.order is None else 1
        return copies * super().working_samples

    def _synthesize(self, amplitudes: Complex[Array, "tones #channels"]) -> Kept:
        return einsum("ta,tn->an", amplitudes * self.starts, self.waves)
