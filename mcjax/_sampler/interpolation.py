"""Reading a record between its samples, by band-limited interpolation.

The record is taken for one period of a signal whose frequencies lie in [-1/2, 1/2).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from mcjax._sampler.geometry import Geometry
from mcjax._support.numerics import einsum, phasor, real_type

Record = Inexact[Array, "samples"]
_Series = tuple[Array, Array, Array]  # the sum so far, a derivative's spectrum, and its factor
GUARD = 256  # samples at each end of an excerpt that `faded` tapers


def at_times(
    x: Record, whole: Int[Array, "*shape"], fraction: Float[Array, "*shape"]
) -> Inexact[Array, "*shape"]:
    """x(whole + fraction), by Taylor's series about the nearest sample: one FFT a term."""
    nearest = jnp.round(fraction)
    index, step = (whole + nearest.astype(whole.dtype)) % len(x), fraction - nearest
    slope = jnp.asarray(2j * np.pi * np.fft.fftfreq(len(x)), jnp.result_type(x, 1j))

    def add(state: _Series, order: Array) -> tuple[_Series, None]:
        total, spectrum, power = state
        spectrum, power = spectrum * slope, power * step / order
        derivative = _like(x, jnp.fft.ifft(spectrum))
        return (total + power * derivative[index], spectrum, power), None

    # Term n is at most (π/2)ⁿ / n! of the whole.
    orders = jnp.arange(1, 22 if jnp.finfo(x.dtype).bits == 64 else 13, dtype=step.dtype)
    return jax.lax.scan(add, (x[index], jnp.fft.fft(x), jnp.ones_like(step)), orders)[0][0]


def on_cosets(
    x: Record, geometry: Geometry, whole: Int[Array, "channels"], fraction: Float[Array, "channels"]
) -> Inexact[Array, "channels length"]:
    """x(n * period + offsets + whole + fraction), from one FFT of a whole number of periods."""
    period, length, real = geometry.period, len(x) // geometry.period, real_type(x.dtype)
    periods, offsets = jnp.divmod(geometry.grid + whole, period)
    # Entry [m, k] is bin m * length + k, counted up from the lowest frequency.
    aliases = jnp.fft.fftshift(jnp.fft.fft(x)).reshape(period, length)
    rows, bins = jnp.arange(period, dtype=jnp.int32), jnp.arange(length, dtype=real)
    turns = (offsets[:, None] * rows[None] % period + jnp.outer(fraction, rows)).astype(real)
    summed = einsum("am,mk->ak", phasor(turns / period), aliases)
    # The lowest frequency, as whole rows and a remainder, keeps every phase small.
    lowest, rest = divmod(len(x) // 2, length)
    start = (offsets * lowest % period + fraction * lowest).astype(real) / period
    ramps = jnp.outer(offsets.astype(real) + fraction, (bins - rest) / len(x)) - start[:, None]
    y = jnp.fft.ifft(jnp.roll(summed * phasor(ramps), -rest, axis=-1)) / period
    later = (jnp.arange(length, dtype=periods.dtype)[None] + periods[:, None]) % length
    return jnp.take_along_axis(_like(x, y), later, axis=-1)


def faded(excerpt: Record) -> Record:
    """Taper `GUARD` samples at each end to zero. Interpolation takes the record to repeat, and a
    jump between its ends would ring through all of it.
    """
    rise = np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(GUARD) + 0.5) / GUARD) ** 2) ** 2
    rise = rise.astype(real_type(excerpt.dtype))
    return excerpt.at[:GUARD].multiply(rise).at[-GUARD:].multiply(rise[::-1])


def _like(x: Record, values: Array) -> Array:
    return values if jnp.iscomplexobj(x) else values.real
