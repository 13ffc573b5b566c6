"""Reading a record at a board's times, as one period of a signal within [-1/2, 1/2)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, DTypeLike, Float, Inexact, Int, PRNGKeyArray

from mcjax._sampler.geometry import Geometry
from mcjax._sampler.mixing import mix, mix_excerpt
from mcjax._support.checks import nan_unless
from mcjax._support.compiler import jit
from mcjax._support.numerics import einsum, phasor, quick_phasor
from mcjax._support.precision import real_type
from mcjax._support.pytree import Pytree, static
from mcjax._support.random import gaussian
from mcjax._support.xla import inverse_fft

Kept = Inexact[Array, "channels length"]
Record = Inexact[Array, "samples"]
_Series = tuple[Array, Array, Array]  # the sum so far, a derivative's spectrum, and its factor
GUARD = 256  # samples at each end of an excerpt that `_faded` tapers, at the least


class Instants(Pytree):
    """A channel takes sample n at n * period + its offset + `whole` + `fraction` + jitter.

    A mixer's channels have none of those, and read the signal through the `nominal` matrix.
    """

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
        """Each sample's timing error. Every term of a signal is read with the same ones."""
        shape = self.nominal.channels, length
        if self.jitter is None or self.key is None:
            return jnp.zeros(shape, dtype)
        normals = gaussian(jax.random.fold_in(self.key, 0), shape, jnp.ones((), dtype), real=True)
        return self.jitter.astype(dtype)[:, None] * normals

    def times(
        self, length: int, dtype: DTypeLike
    ) -> tuple[Int[Array, "channels length"], Float[Array, "channels length"]]:
        """When each sample is taken, as a whole number and the rest."""
        periods = jnp.arange(length, dtype=jnp.int32) * self.nominal.period
        rest = self.fraction.astype(dtype)[:, None] + self.jitters(length, dtype)
        return self.starts[:, None] + periods[None], rest

    def read(self, x: Record) -> Kept:
        """The values of a periodic record."""
        if not self.nominal.has_times:
            return mix(x, self.nominal)
        period = self.nominal.period
        length = len(x) // period
        fraction = self.fraction.astype(real_type(x.dtype))
        if self.jitter is not None or (self.skewed and len(x) % period):
            y = at_times(x, *self.times(length, fraction.dtype))
        elif self.skewed:
            y = on_cosets(x, period, self.starts, fraction)
        else:
            y = decimate(x, self.nominal)
        return jnp.where(self.nominal.is_valid, y, jnp.nan)

    def read_excerpt(self, x: Record, guard: int, length: int, taper: int = GUARD) -> Kept:
        """`length` values a channel, after `guard` periods, of a signal that does not repeat."""
        if not self.nominal.has_times:
            return mix_excerpt(x, self.nominal)[:, guard : guard + length]
        return self.within(guard, self.read(_faded(x, taper))[:, guard : guard + length])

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


def at_times(
    x: Record, whole: Int[Array, "*shape"], fraction: Float[Array, "*shape"]
) -> Inexact[Array, "*shape"]:
    """x(whole + fraction), by Taylor's series about the nearest sample: one FFT a term."""
    nearest = jnp.round(fraction)
    index = (whole + nearest.astype(whole.dtype)) % len(x)
    step = fraction - nearest
    slope = jnp.asarray(2j * np.pi * np.fft.fftfreq(len(x)), jnp.result_type(x, 1j))

    def add(state: _Series, order: Array) -> tuple[_Series, None]:
        total, spectrum, power = state
        spectrum = spectrum * slope
        power = power * step / order
        derivative = _like(x, jnp.fft.ifft(spectrum))
        return (total + power * derivative[index], spectrum, power), None

    # Term n is at most (π/2)ⁿ / n! of the whole.
    orders = jnp.arange(1, 22 if jnp.finfo(x.dtype).bits == 64 else 13, dtype=step.dtype)
    return jax.lax.scan(add, (x[index], jnp.fft.fft(x), jnp.ones_like(step)), orders)[0][0]


def on_cosets(
    x: Record, period: int, starts: Int[Array, "channels"], fraction: Float[Array, "channels"]
) -> Inexact[Array, "channels length"]:
    """x(n * period + starts + fraction), from one FFT of a whole number of periods."""
    length = len(x) // period
    aliases = jnp.fft.fftshift(jnp.fft.fft(x)).reshape(period, length)
    steering = alias_steering(period, starts, fraction, jnp.arange(period, dtype=jnp.int32))
    bins = einsum("am,mk->ak", steering / period, aliases)
    y = from_bins(bins, period, starts, fraction)
    later = (jnp.arange(length, dtype=jnp.int32)[None] + (starts // period)[:, None]) % length
    return jnp.take_along_axis(_like(x, y), later, axis=-1)


def alias_steering(
    period: int, starts: Int[Array, "channels"], fraction: Array, rows: Int[Array, "rows"]
) -> Complex[Array, "channels rows"]:
    """The phase at each channel of the frequencies `rows / period`."""
    whole = (starts % period)[:, None] * rows[None] % period
    return phasor((whole + jnp.outer(fraction, rows)).astype(fraction.dtype) / period)


def lowest_bin(bins: int) -> float:
    """How far above -1/2 the lowest bin of a DFT lies, in bins."""
    return bins % 2 / 2


def from_bins(
    bins: Complex[Array, "channels frames"],
    period: int,
    starts: Int[Array, "channels"],
    fraction: Float[Array, "channels"],
) -> Complex[Array, "channels frames"]:
    """The signal at n * period + starts % period + fraction, from its sums over `alias_steering`.

    The signal's DFT is in ascending frequency, in rows of `frames` bins. Whole turns are taken out
    in integers, which keeps every phase small.
    """
    frames = bins.shape[-1]
    offsets = starts % period
    shift = lowest_bin(period * frames)
    steps = jnp.arange(frames, dtype=jnp.int32)
    delays = (offsets + fraction) / period
    columns = steps.astype(fraction.dtype)
    turns = jnp.outer(delays, (columns + shift) / frames) - ((offsets % 2 + fraction) / 2)[:, None]
    lowest = quick_phasor(columns * (shift / frames) - steps % 2 * (period % 2 / 2))
    return inverse_fft(bins * quick_phasor(turns)) * lowest.astype(bins.dtype)[None]


def _faded(excerpt: Record, taper: int) -> Record:
    """Taper so many samples at each end to zero. Interpolation takes the record to repeat, and a
    jump between its ends would ring through all of it.
    """
    rise = np.sin(np.pi / 2 * (np.arange(taper) + 0.5) / taper) ** 2
    rise = rise.astype(real_type(excerpt.dtype))
    parts = excerpt[:taper] * rise, excerpt[taper:-taper], excerpt[-taper:] * rise[::-1]
    return jnp.concatenate(parts)


def _like(x: Record, values: Array) -> Array:
    return values if jnp.iscomplexobj(x) else values.real
