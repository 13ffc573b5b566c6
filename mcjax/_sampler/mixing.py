"""Taking a record through a mixer's matrix.

Let M′ be the matrix M with each column replaced by the conjugate of its mirror image's. A real
circuit has M′ = M, and commutes with taking the real part. Any other M is M₁ + jM₂, where
M₁ = (M + M′) / 2 and M₂ = (M − M′) / 2j are real circuits. So every draw of a real signal takes a
real part, of q rows or of 2q.

Here q is the number of channels.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Inexact, Int

from mcjax._sampler.geometry import Geometry
from mcjax._support.checks import array_module, nan_unless
from mcjax._support.numerics import complex_product, scaled
from mcjax._support.precision import complex_type, real_type

Matrix = Complex[Array, "channels period"]
_ASYMMETRY = 1e-5  # of the largest entry; rounding in float32 leaves less


def mix(x: Inexact[Array, "samples"], geometry: Geometry) -> Inexact[Array, "channels length"]:
    """The channels' samples of a periodic record. A last, incomplete period is dropped."""
    length = len(x) // geometry.period
    is_real = geometry.keeps_real and not jnp.iscomplexobj(x)
    bins = _bins(x[: length * geometry.period], rows_for(geometry, is_real))
    if is_real and length % 2 == 0:
        # The bin at the cut-off has no mirror image, so the real part would halve its power.
        gains = np.where(np.arange(length) == length // 2, 2**0.5, 1)
        bins = scaled(bins, gains.astype(real_type(x.dtype))[None])
    y = jnp.fft.ifft(bins)
    return y.real if is_real else y


def mix_excerpt(x: Inexact[Array, "samples"], geometry: Geometry) -> Inexact[Array, "channels n"]:
    """The same for whole periods of a signal that does not repeat. Both ends come out wrong."""
    period = geometry.period
    length = len(x) // period
    if length % 2:
        return mix(x, geometry)
    # A bin on each boundary would go to one side, and so move the boundary. Half a bin along,
    # none lies there.
    by_period, within = (
        jnp.asarray(np.exp(1j * np.pi * steps / len(x)), complex_type(x.dtype))
        for steps in (period * np.arange(length), np.arange(period))
    )
    is_real = geometry.keeps_real and not jnp.iscomplexobj(x)
    moved = x * jnp.outer(by_period.conj(), within.conj()).ravel()
    y = jnp.fft.ifft(_bins(moved, rows_for(geometry, is_real))) * by_period[None]
    return y.real if is_real else y


def _bins(x: Inexact[Array, "samples"], matrix: Matrix) -> Complex[Array, "channels length"]:
    """The DFT of each channel."""
    period = matrix.shape[1]
    length = len(x) // period
    segments = jnp.roll(jnp.fft.fft(x), period // 2 * length + length // 2).reshape(period, length)
    bins = complex_product(matrix.astype(segments.dtype) / period, segments)
    return jnp.fft.ifftshift(bins, axes=-1)


def mirrors(period: int) -> Int[np.ndarray, "period"]:
    """For each segment, the one at the opposite frequency."""
    return (2 * (period // 2) - np.arange(period)) % period


def is_symmetric(matrix: Matrix) -> Bool[Array, ""]:
    """Whether opposite segments have conjugate columns, as in any real circuit."""
    matrix = array_module(matrix).asarray(matrix)
    apart = matrix - matrix[:, mirrors(matrix.shape[1])].conj()
    return abs(apart).max() <= _ASYMMETRY * abs(matrix).max()


def rows_for(geometry: Geometry, real: bool) -> Complex[Array, "rows period"]:
    """The matrix to apply to a complex signal or, if the signal is `real`, to its analytic part.

    A real signal's samples are then `real_part` of the result. Where those are complex, their real
    and imaginary parts are each the output of a real circuit, so there are twice as many rows.
    """
    matrix = geometry.steering()
    if not real:
        return matrix
    if geometry.keeps_real:
        return nan_unless(is_symmetric(matrix), matrix)
    image = matrix[:, mirrors(geometry.period)].conj()
    return jnp.vstack([(matrix + image) / 2, (matrix - image) / 2j])


def real_part(z: Inexact[Array, "rows length"], geometry: Geometry) -> Inexact[Array, "_ length"]:
    """The samples of a signal's real part, from those of the signal through `rows_for`."""
    return z.real if geometry.keeps_real else jax.lax.complex(*jnp.split(z.real, 2))


def segment_of(frequencies: Array, period: int) -> Int[Array, "..."]:
    """The segment that holds each frequency. On a boundary, opposite ones still mirror."""
    return (jnp.round(frequencies * period).astype(jnp.int32) + period // 2) % period
