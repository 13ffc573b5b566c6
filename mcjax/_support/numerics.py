"""Small numerical idioms shared by every layer."""

from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from mcjax._support.devices import on_cpu
from mcjax._support.precision import complex_type
from mcjax._support.xla import stored


def einsum(subscripts: str, *operands: Array | np.ndarray) -> Array:
    """`jnp.einsum` at full precision: an accelerator's default would bury weak segments."""
    # JAX 0.8.2 warns in the gradient of a real factor times a complex one, so they get one type.
    factors = [stored(operand.astype(jnp.result_type(*operands))) for operand in operands]
    return stored(jnp.einsum(subscripts, *factors, precision="highest"))


def like_rank(array: ArrayLike, other: Array | np.ndarray) -> Array:
    """`array` with leading axes added to match `other`, for users who forbid rank promotion."""
    return jax.lax.broadcast_to_rank(array, other.ndim)


def real_form(matrix: Complex[Array, "*batch n m"]) -> Float[Array, "*batch 2*n 2*m"]:
    """The real matrix that acts on a complex vector's stacked real and imaginary parts.

    A CPU multiplies real matrices several times faster.
    """
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def complex_product(
    matrix: Complex[Array, "n m"], columns: Complex[Array, "m k"]
) -> Complex[Array, "n k"]:
    """A matrix product, by way of `real_form`."""
    product = partial(einsum, "nm,mk->nk")
    if on_cpu():  # where stacking the parts takes as long as multiplying them
        left, right = jnp.split(real_form(matrix), 2, axis=1)
        parts = product(left, columns.real) + product(right, columns.imag)
    else:
        parts = product(real_form(matrix), jnp.vstack([columns.real, columns.imag]))
    return jax.lax.complex(*jnp.split(parts, 2))


def phasor(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πj·turns)."""
    angle = 2 * jnp.pi * (turns - jnp.round(turns))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def quick_phasor(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """`phasor` for long arrays. It runs many times faster on a CPU, but takes longer to compile."""
    cosine, sine = cosine_and_sine(np.pi * (turns - jnp.round(turns)))
    return jax.lax.complex(cosine * cosine - sine * sine, 2 * sine * cosine)


def cosine_and_sine(angle: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """Those of an angle within ±π/2, where a short Taylor series is exact to rounding.

    XLA's own sine does not vectorise on CPUs.
    """
    cosine = sine = jnp.ones_like(angle)
    for order in range(22 if angle.dtype == np.float64 else 12, 0, -2):
        cosine = 1 - angle * angle * (1 / (order * (order - 1))) * cosine
        sine = 1 - angle * angle * (1 / (order * (order + 1))) * sine
    return cosine, angle * sine


@jax.numpy_rank_promotion("allow")  # its arguments broadcast, as a ufunc's do
def oscillation(frequency: Float[Array, "..."], time: Int[Array, "..."]) -> Complex[Array, "..."]:
    """exp(2πj·frequency·time), whose phase in float32 stays accurate however late the time."""
    # Whole turns drop out exactly when the top 32 bits of the frequency wrap round in integers.
    scaled = (frequency - jnp.floor(frequency + 0.5)) * 2.0**31
    top = jnp.round(scaled)
    wrapped = 2 * top.astype(jnp.int32) * jnp.asarray(time).astype(jnp.int32)
    return phasor(wrapped.astype(top.dtype) * 2.0**-32 + (scaled - top) * 2.0**-31 * time)


def squared(z: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|z|², which unlike `abs` has a gradient at zero."""
    return jnp.real(z) ** 2 + jnp.imag(z) ** 2


def scaled(z: Complex[Array, "*shape"], factor: ArrayLike) -> Complex[Array, "*shape"]:
    """z times a real factor, which JAX would promote and multiply as a complex one."""
    return jax.lax.complex(z.real * factor, z.imag * factor)


def root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient at zero is zero, not infinite."""
    xp = _own_module(x)
    return xp.where(x == 0, 0, xp.sqrt(xp.where(x == 0, 1, x)))


def or_one(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x`, with ones in place of zeros: a safe divisor for a ratio whose numerator vanishes too."""
    return _own_module(x).where(x == 0, 1, x)


def _own_module(x: ArrayLike) -> ModuleType:
    """NumPy for its own arrays, so that work on the host compiles nothing."""
    return np if isinstance(x, np.ndarray | np.generic) else jnp


@jax.custom_jvp
def one_with_nan_derivative(x: Float[Array, ""], where: ArrayLike) -> Float[Array, ""]:
    """One, with a derivative in `x` that is NaN if `where` is true, and otherwise zero."""
    # It must seem to use both, or `vmap` would batch its derivative but not its value.
    return jnp.where(where & (x > 0), jnp.ones_like(x), 1)


one_with_nan_derivative.defjvps(lambda dx, one, x, where: dx * jnp.where(where, jnp.nan, 0), None)


def chi_squared_limit(freedom: Any, deviations: float) -> Any:
    """The quantile of χ² that is as rare as so many normal `deviations` (Wilson and Hilferty)."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread + deviations * spread**0.5) ** 3


def gram(z: Inexact[Array, "*batch channels length"]) -> Complex[Array, "*batch channels channels"]:
    """The sum over samples of z zᴴ."""
    if not jnp.iscomplexobj(z):
        return _products(z, z).astype(complex_type(z.dtype))
    # The result is Hermitian, so two real products do the work of the four in a complex one.
    real, imag = z.real, z.imag
    mixed = _products(imag, real)
    transposed = mixed.swapaxes(-1, -2)
    both = _products(real + imag, real + imag)
    return jax.lax.complex(both - (mixed + transposed), mixed - transposed)


def _products(a: Array, b: Array) -> Array:
    return einsum("...an,...bn->...ab", a, b)


def resampled(psd: Float[Array, "bins"], segments: int) -> Float[Array, "segments"]:
    """The mean over each of so many `segments`, of a spectrum that is flat in each of its bins."""
    bins = len(psd)
    if bins == segments:
        return psd
    # Edges count halves of 1 / (bins * segments), so that they are whole numbers.
    lows = ((2 * (np.arange(segments) - segments // 2) - 1) * bins)[:, None]
    touched = (lows + segments) // (2 * segments) + np.arange(-(-bins // segments) + 1)
    starts, stops = (2 * touched - 1) * segments, (2 * touched + 1) * segments
    shares = (np.minimum(stops, lows + 2 * bins) - np.maximum(starts, lows)).clip(0) / (2 * bins)
    return (psd[(touched + bins // 2) % bins] * shares.astype(psd.dtype)).sum(1)
