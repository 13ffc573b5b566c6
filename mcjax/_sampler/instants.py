"""When a board reads the signal, and reading a record at those times."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, Inexact, Int, PRNGKeyArray

from mcjax._sampler.geometry import Geometry
from mcjax._sampler.interpolation import GUARD, Record, at_times, faded, on_cosets
from mcjax._support.checks import nan_unless
from mcjax._support.compiler import jit
from mcjax._support.numerics import real_type
from mcjax._support.pytree import Pytree, static

Kept = Inexact[Array, "channels length"]


class Instants(Pytree):
    """A channel takes sample n at n * period + its offset + `whole` + `fraction` + jitter."""

    nominal: Geometry
    whole: Int[Array, "channels"]  # the skew, in two parts
    fraction: Float[Array, "channels"]
    jitter: Float[Array, "channels"] | None  # its rms; None if there is none
    key: PRNGKeyArray | None  # the jitter's
    skewed: bool = static()

    @property
    def starts(self) -> Int[Array, "channels"]:
        """The Nyquist sample nearest to each channel's first."""
        return self.nominal.grid + self.whole

    def jitters(self, length: int, dtype: DTypeLike) -> Float[Array, "channels length"]:
        shape = self.nominal.channels, length
        if self.jitter is None or self.key is None:
            return jnp.zeros(shape, dtype)
        normals = jax.random.normal(jax.random.fold_in(self.key, 0), shape, dtype)
        return self.jitter.astype(dtype)[:, None] * normals

    def read(self, x: Record) -> Kept:
        period, real = self.nominal.period, real_type(x.dtype)
        fraction, length = self.fraction.astype(real), len(x) // period
        if self.jitter is not None or (self.skewed and len(x) % period):
            whole = self.starts[:, None] + (jnp.arange(length, dtype=jnp.int32) * period)[None]
            y = at_times(x, whole, fraction[:, None] + self.jitters(length, real))
        elif self.skewed:
            y = on_cosets(x, period, self.starts, fraction)
        else:
            y = decimate(x, self.nominal)
        return jnp.where(self.nominal.is_valid, y, jnp.nan)

    def read_excerpt(self, x: Record, guard: int, length: int) -> Kept:
        return self.within(guard, self.read(faded(x))[:, guard : guard + length])

    def within(self, guard: int, y: Kept) -> Kept:
        """`y`, with NaN in any channel whose skew is too large for a `guard` of so many periods.

        Only a traced skew can be, as a known one sets the guard.
        """
        inside = abs(self.whole) <= guard * self.nominal.period - GUARD
        return nan_unless(inside[:, None], y)


@jit
def decimate(
    x: Inexact[Array, "*batch samples"], geometry: Geometry
) -> Inexact[Array, "*batch channels length"]:
    length = x.shape[-1] // geometry.period
    periods = x[..., : length * geometry.period].reshape(*x.shape[:-1], length, geometry.period)
    kept = jnp.swapaxes(periods[..., geometry.times], -1, -2)
    return jnp.where(geometry.is_valid, kept, jnp.nan)
