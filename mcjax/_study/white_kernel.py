"""One GPU kernel that draws white noise, filters it and takes its covariance.

No sample ever reaches memory. Each row of a tile is one channel of one trial, and each column is
one *strand*: a run of consecutive samples. A step draws the next sample of every strand, so the
filters need only registers. The covariance does not care in what order the samples come.

It is written in Pallas, for Mosaic GPU and the tensor cores of Hopper cards.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import pallas
from jax.experimental.pallas import mosaic_gpu
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from mcjax._support.random import Words, threefry

ROWS, _STRANDS = 64, 16  # the smallest tile that the tensor cores take in float16
_MOST_STEPS = 256  # a longer record is shared among several blocks of threads
_GAIN = 256.0  # brings unit power to the middle of float16's range

Tile = Float[Array, "rows strands"]


def white_products(
    keys: PRNGKeyArray, bank: Float[Array, "channels taps"], length: int
) -> Complex[Array, "trials channels channels"]:
    """The sum of z zᴴ over a record of unit power, whose channels z are filtered from rest."""
    trials, channels = len(keys), len(bank)
    abreast = ROWS // channels  # the trials in a tile
    tiles, stretches = -(-trials // abreast), -(-length // (_STRANDS * _MOST_STEPS))
    steps = -(-length // (_STRANDS * stretches))

    # Spare rows repeat others, and are dropped at the end.
    place, channel = np.divmod(np.arange(ROWS), channels)
    trial = jnp.minimum(abreast * jnp.arange(tiles)[:, None] + place[None], trials - 1)
    words = jax.random.key_data(keys)[trial].swapaxes(1, 2)
    firsts = (channel * length).astype(np.uint32)
    sizes = jnp.maximum(abs(bank).max(1), jnp.finfo(bank.dtype).tiny)
    rows = (_GAIN * (bank / sizes[:, None]))[channel].T

    tiling = mosaic_gpu.TilingTransform((8, _STRANDS)), mosaic_gpu.SwizzleTransform(2 * _STRANDS)
    sums = mosaic_gpu.kernel(
        partial(_white_kernel, length=length, steps=steps),
        out_type=jax.ShapeDtypeStruct((tiles, stretches, ROWS, ROWS), np.float32),
        scratch_types=[mosaic_gpu.SMEM((ROWS, _STRANDS), np.float16, transforms=tiling)] * 6,
        grid=(tiles, stretches),
        grid_names=("tile", "stretch"),
        compiler_params=mosaic_gpu.CompilerParams(approx_math=True),
    )(words, jnp.asarray(firsts), rows).sum(1)

    own = [slice(first, first + channels) for first in channels * np.arange(abreast)]
    blocks = jnp.stack([sums[:, span, span] for span in own], axis=1)
    both = blocks.reshape(-1, channels, channels)[:trials]
    both *= jnp.outer(sizes / _GAIN, sizes / _GAIN)[None] / 2
    return jax.lax.complex(both + both.mT, both - both.mT)


def _white_kernel(
    words: Any, firsts: Any, bank: Any, out: Any, *shared: Any, length: int, steps: int
) -> None:
    tile, stretch = jax.lax.axis_index("tile"), jax.lax.axis_index("stretch")
    layout, shape = mosaic_gpu.Layout.WGMMA, (ROWS, _STRANDS)

    def by_row(column: Any) -> Array:
        values = mosaic_gpu.load(column, layout=layout.reduce(1), optimized=False)  # type: ignore[call-arg]
        return mosaic_gpu.layout_cast(jax.lax.broadcast_in_dim(values, shape, [0]), layout)

    def zeros(shape: tuple[int, int]) -> Array:
        return mosaic_gpu.layout_cast(jnp.zeros(shape, np.float32), layout)

    key, first = (by_row(words.at[tile, 0]), by_row(words.at[tile, 1])), by_row(firsts)
    taps = [by_row(bank.at[tap]) for tap in range(bank.shape[0])]
    strand = mosaic_gpu.broadcasted_iota(np.int32, shape, 1, layout=layout)
    starts = (stretch * _STRANDS + strand) * steps

    def advance(step: Array, pending: list[list[Tile]]) -> tuple[list[Tile], list[list[Tile]]]:
        """The next outputs of the filters, in transposed form, and their new state."""
        time = starts + step
        parts = _normals(key, first + time.astype(np.uint32))
        sums = [
            _taps_added(jnp.where(time >= 0, part, 0), taps, own)
            for part, own in zip(parts, pending, strict=True)
        ]
        return [jnp.where(time < length, own[0], 0) for own in sums], [own[1:] for own in sums]

    def accumulate(step: Array, state: Any) -> Any:
        (real, imag), pending = advance(step, state[1])
        return state[0] + _products(real, imag, shared), pending

    # A strand's filters first take in the samples that come before it.
    at_rest = [[zeros(shape) for _ in taps[1:]] for _ in range(2)]
    memory = np.int32(len(taps) - 1)
    pending = jax.lax.fori_loop(-memory, np.int32(0), lambda *now: advance(*now)[1], at_rest)
    start = zeros((ROWS, ROWS)), pending
    out[tile, stretch] = jax.lax.fori_loop(np.int32(0), np.int32(steps), accumulate, start)[0]


def _normals(key: tuple[Words, Words], index: Words) -> tuple[Tile, Tile]:
    """The parts of the normals that `circular` draws, by the card's own logarithm and sine."""
    words = threefry(key, (jnp.ones_like(index), index))
    radial, angular = ((word.astype(np.float32) + 0.5) * 2.0**-32 for word in words)
    radius = jnp.sqrt(jnp.maximum(-jnp.log(radial), 0))  # that logarithm may overshoot zero
    angle = 2 * np.pi * (angular - 0.5)
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def _taps_added(sample: Tile, taps: list[Tile], pending: list[Tile]) -> list[Tile]:
    added = [earlier + tap * sample for tap, earlier in zip(taps, pending, strict=False)]
    return [*added, taps[-1] * sample]


def _halves(x: Tile) -> tuple[Tile, Tile]:
    """Two float16 numbers whose sum has the precision of `x`."""
    high = x.astype(np.float16)
    return high, (x - high.astype(np.float32)).astype(np.float16)


def _products(real: Tile, imag: Tile, shared: Any) -> Float[Array, "rows rows"]:
    """Re R + Im R, which holds all of a Hermitian R = z zᴴ."""
    halves = (*_halves(real), *_halves(imag))
    for buffer, half in zip(shared, (*halves, -halves[0], -halves[1]), strict=True):
        buffer[...] = half
    mosaic_gpu.commit_smem()
    reals, imags, negated = shared[:2], shared[2:4], shared[4:]
    pairs = (reals, reals), (imags, imags), (imags, reals), (negated, imags)

    # Tensor cores round towards zero. So the small terms go first, and each step starts afresh.
    def multiply(total: Any) -> Array:
        for one, other in ((1, 0), (0, 1), (0, 0)):
            for left, right in pairs:
                mosaic_gpu.wgmma(total, left[one], right[other].transpose((1, 0)))
        return total[...]

    return pallas.run_scoped(multiply, mosaic_gpu.ACC((ROWS, ROWS), real.dtype))
