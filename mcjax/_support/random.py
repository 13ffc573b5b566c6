"""Normal and gamma draws from Threefry, written as plain arithmetic that XLA can vectorise."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float, PRNGKeyArray, UInt32

from mcjax._support.numerics import cosine_and_sine
from mcjax._support.xla import unfused

Words = UInt32[Array, "..."]
Shape = tuple[int, ...]
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
# The fewest at which its authors know of no statistical flaw. JAX's own keys take 20.
_ROUNDS = 13
_SCENE_STREAM = 2**30
_PARITY = np.uint32(0x1BD11BDA)


@partial(jax.jit, inline=True)  # so that its many operations are traced once for each shape
def threefry(key: tuple[Words, Words], counter: tuple[Words, Words]) -> tuple[Words, Words]:
    """Threefry-2x32 (Salmon, Moraes, Dror and Shaw, SC 2011)."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + key[0], counter[1] + key[1]
    for step in range(_ROUNDS):
        turn = _ROTATIONS[step % 8]
        left = left + right
        right = ((right << turn) | (right >> (32 - turn))) ^ left
        if step % 4 == 3:
            injection = step // 4 + 1
            left = left + schedule[injection % 3]
            right = right + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return left, right


def _words(
    key: PRNGKeyArray, stream: ArrayLike, shape: Shape, first: Array | None
) -> tuple[Words, Words]:
    if math.prod(shape) >= 2**32:
        raise ValueError(f"one key gives fewer than 2³² draws, and shape {shape} needs more")
    data = jax.random.key_data(key)
    index = jax.lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    index = index if first is None else index + first
    # JAX derives new keys from counters whose high word is zero, so stay clear of those.
    return threefry((data[0], data[1]), (jnp.asarray(stream + 1, np.uint32), index))


def scene_words(key: PRNGKeyArray, count: int) -> tuple[Words, Words]:
    """Two arrays of random words, which are independent of all else that the key draws."""
    return _words(key, _SCENE_STREAM, (count,), None)


def _uniform_pair(
    key: PRNGKeyArray, stream: ArrayLike, shape: Shape, dtype: np.dtype, first: Array | None = None
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Two independent arrays, uniform on (0, 1]: 32 random bits each, or 64 in float64."""
    coarse = _words(key, 2 * stream, shape, first)
    fine: list[ArrayLike] = [0.5, 0.5]
    if dtype == np.float64:
        words = _words(key, 2 * stream + 1, shape, first)
        fine = [(word.astype(dtype) + 0.5) / 2**32 for word in words]
    one, other = ((c.astype(dtype) + f) * 2.0**-32 for c, f in zip(coarse, fine, strict=True))
    return one, other


@partial(jax.jit, inline=True)
def _box_muller(
    radial: Float[Array, "*shape"], angular: Float[Array, "*shape"], scale: ArrayLike
) -> Complex[Array, "*shape"]:
    cosine, sine = cosine_and_sine(np.pi * (angular - 0.5))  # of half the angle
    radius = scale * jnp.sqrt(-jnp.log(radial))
    return jax.lax.complex(radius * (cosine * cosine - sine * sine), radius * 2 * sine * cosine)


def circular(
    key: PRNGKeyArray, shape: Shape, scale: Array, first: Array | None = None
) -> Complex[Array, "..."]:
    """Circular complex normals of power `scale`², in its precision, from index `first` on.

    It draws the uniforms in one loop and transforms them in another. A processor overlaps
    successive iterations of a short loop but not of a long one, so two loops beat one.
    """

    def uniform(key: PRNGKeyArray, first: Array | None) -> Complex[Array, "size"]:
        return jax.lax.complex(*_uniform_pair(key, 0, (math.prod(shape),), scale.dtype, first))

    def transform(pair: Complex[Array, "size"], scale: Array) -> Complex[Array, "size"]:
        return _box_muller(pair.real, pair.imag, scale)

    return unfused(transform, unfused(uniform, key, first), scale).reshape(shape)


def gaussian(key: PRNGKeyArray, shape: Shape, scale: Array, real: bool) -> Array:
    """Real or circular normals of power `scale`², in its precision."""
    if not real:
        return circular(key, shape, scale)
    pairs = circular(key, (*shape[:-1], (shape[-1] + 1) // 2), math.sqrt(2) * scale)
    return jnp.concatenate([pairs.real, pairs.imag], axis=-1)[..., : shape[-1]]


def gamma(key: PRNGKeyArray, shapes: Float[Array, "n"]) -> Float[Array, "n"]:
    """Gamma variates by Marsaglia and Tsang's rejection (ACM TOMS 26, 2000).

    They are independent of the normals that the same key gives.
    """
    small = shapes < 1  # drawn one higher, then scaled back by a uniform power
    d = shapes + small - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, draws = state
        x = _box_muller(*_uniform_pair(key, stream, shapes.shape, shapes.dtype), math.sqrt(2)).real
        test, boost = _uniform_pair(key, stream + 1, shapes.shape, shapes.dtype)
        t = x / jnp.sqrt(9 * d)
        # The published test is log u < x²/2 + d(1 - v + log v), v = (1 + t)³, whose first three
        # orders in t cancel. What is left is summed as a series where rounding would swamp it.
        series = -sum((-t) ** order / order for order in range(4, 16))
        remainder = jnp.where(abs(t) < 0.05, series, jnp.log1p(t) - t + t**2 / 2 - t**3 / 3)
        accept = (draws < 0) & (t > -1) & (jnp.log(test) < 3 * d * remainder)
        value = d * (1 + t) ** 3 * jnp.where(small, boost ** (1 / shapes), 1)
        return stream + 2, jnp.where(accept, value, draws)

    start = (jnp.uint32(1), jnp.full_like(shapes, -1))
    return jax.lax.while_loop(lambda state: (state[1] < 0).any(), attempt, start)[1]
