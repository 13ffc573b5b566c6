"""Sinusoids of random amplitude."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import FULL_RATE, Geometry, Instants, Kept
from mcjax._signals.base import Parametric
from mcjax._signals.direct import DirectDraw, Schedule
from mcjax._signals.process import KeptDraw, Spikes, check_record
from mcjax._support.checks import check_array, is_traced, nan_unless, positive
from mcjax._support.numerics import einsum, oscillation, phasor, root
from mcjax._support.pytree import Pytree, static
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
        frequencies, powers = jnp.asarray(self.frequencies), jnp.asarray(self.powers)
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
        return Tones.sampler(self, FULL_RATE, samples)(key)[0]

    def sampler(self, geometry: Geometry, length: int) -> KeptDraw:
        if geometry is not FULL_RATE:  # a study traces whole records that it never draws
            check_record(self._bytes_per_sample * length)
        frequencies = jnp.asarray(self.frequencies)[:, None]
        starts = root(jnp.asarray(self.powers))[:, None] * oscillation(frequencies, geometry.times)
        waves = oscillation(frequencies, jnp.arange(length) * geometry.period)
        return _ToneDraw(starts, waves, self.real)

    @jax.jit
    def _direct(self, schedule: Schedule) -> DirectDraw | None:
        if schedule.on_grid:
            return super()._direct(schedule)
        size = schedule.geometry, schedule.length
        draw = Partial(_at_instants, self.sampler(*size), self.frequencies[:, None], schedule)
        return DirectDraw(draw, self.working_samples(*size))


class _ToneDraw(Pytree):
    starts: Complex[Array, "tones channels"]
    waves: Complex[Array, "tones length"]
    real: bool = static()

    def __call__(self, key: PRNGKeyArray) -> Kept:
        return self.kept(self.synthesize(self.amplitudes(key)))

    def amplitudes(self, key: PRNGKeyArray) -> Complex[Array, "tones 1"]:
        return circular(key, (len(self.starts), 1), jnp.ones((), self.starts.real.dtype))

    def synthesize(self, amplitudes: Complex[Array, "tones #channels"]) -> Kept:
        return einsum("ta,tn->an", amplitudes * self.starts, self.waves)

    def kept(self, y: Kept) -> Kept:
        return math.sqrt(2) * y.real if self.real else y


def _at_instants(
    draw: _ToneDraw, frequencies: Array, schedule: Schedule, key: PRNGKeyArray, instants: Instants
) -> Kept:
    late = oscillation(frequencies, instants.whole[None])
    late *= phasor(frequencies * instants.fraction.astype(frequencies.dtype)[None])
    amplitudes = draw.amplitudes(key) * late
    return draw.kept(schedule.jittered(draw.synthesize, amplitudes, frequencies, instants))
