"""Taking the whole record's offset or line out of multi-coset samples. See docs/scipy.md.

To detrend, the channels' plain mean would not do, as a tone at a multiple of their rate adds to it
too. Such tones are estimated from the differences between the channels, and subtracted.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, DTypeLike, Float, Inexact

from mcjax._estimate.solvers.gaussian import GaussianLikelihood, rounding
from mcjax._sampler import Channels, Correction, Geometry
from mcjax._support.batching import BYTES_PER_SAMPLE, map_batch
from mcjax._support.compiler import jit
from mcjax._support.numerics import einsum, or_one, squared
from mcjax._support.precision import complex_type, in_precision, real_type


def terms_of(detrend: object) -> int:
    """The number of polynomial terms that SciPy's `detrend` argument asks to remove: 0, 1 or 2."""
    if detrend is None or detrend is False:
        return 0
    if not isinstance(detrend, str) or detrend not in ("constant", "c", "linear", "l"):
        raise ValueError(f"detrend must be 'constant', 'linear' or False, not {detrend!r}")
    return 1 if detrend.startswith("c") else 2


def _times(geometry: Geometry, length: int, dtype: DTypeLike) -> Float[Array, "channels length"]:
    """When each sample was taken, measured from the middle, as a fraction of the length."""
    within = jnp.asarray(geometry.times, dtype) / geometry.period
    periods = jnp.arange(length, dtype=dtype) - (length - 1) / 2
    return (periods[None] + (within - within.mean())[:, None]) / length


def from_frames(
    frames: Inexact[Array, "*batch channels frames span"], geometry: Geometry, terms: int
) -> Inexact[Array, "*batch channels frames span"]:
    """Remove each frame's own trend, as SciPy does. This needs all the channels."""
    if terms:
        frames -= frames.mean((-3, -1), keepdims=True)
    if terms == 2:
        times = _times(geometry, frames.shape[-1], real_type(frames.dtype))
        slopes = einsum("...afn,an->...f", frames, times) / or_one((times**2).sum())
        frames -= einsum("...f,an->...afn", slopes, times)
    return frames


@partial(jit, static_argnames="terms")
def from_record(y: Channels, correction: Correction, terms: int) -> Channels:
    """Remove the signal's trend over the whole record. The board's gain and dc stay in."""
    geometry = correction.geometry
    channels, length = y.shape[-2:]
    times = _times(geometry, length, real_type(y.dtype))
    if correction.periods is not None:
        times += (correction.periods / length).astype(times.dtype)[:, None]
    gain = 1 if correction.gain is None else in_precision(correction.gain, y.dtype)[:, None]
    at_zero = geometry.responses(complex_type(y.dtype))[:, geometry.period // 2]
    shape = (at_zero if jnp.iscomplexobj(y) else at_zero.real)[:, None]  # with times, all ones

    def one(y: Channels) -> Channels:
        rest = correction.undo(y)
        trend = jnp.zeros_like(rest)
        if terms == 2:
            centred = times - times.mean(-1, keepdims=True)
            varying = rest - rest.mean(-1, keepdims=True)
            slopes = (varying * centred).sum(-1) / or_one((centred**2).sum(-1))
            trend += part_along(at_zero, slopes, geometry) * shape * times
        offset = part_along(at_zero, (rest - trend).mean(-1), geometry)
        return y - gain * (trend + offset * shape)

    return map_batch(one, y.shape[:-2], y, memory=BYTES_PER_SAMPLE * channels * length)


def part_along(
    shape: Inexact[Array, "channels"], values: Inexact[Array, "channels"], geometry: Geometry
) -> Inexact[Array, ""]:
    """How many times the channels' `values` hold `shape`, apart from tones that alias to zero."""
    steering = jnp.delete(geometry.steering(complex_type(values.dtype)), geometry.period // 2, 1)
    dual = shape.conj() / or_one(squared(shape).sum())
    overlaps = einsum("a,ak->k", dual, steering)
    projection = (dual * values).sum()
    vectors: Complex[Array, "channels aliases"] = steering - jnp.outer(shape, overlaps)
    apart = (values - projection * shape).astype(vectors.dtype)
    unit = apart / or_one(abs(apart).max())
    noise = jnp.full(len(values), np.sqrt(rounding(vectors.T)), real_type(values.dtype))
    likelihood = GaussianLikelihood(jnp.outer(unit, unit.conj()) + jnp.diag(noise), vectors, noise)
    shares = jnp.nan_to_num(likelihood.warm_up(geometry.period))
    white = likelihood.whiten(shares)
    tones = shares * einsum("ak,ab,b->k", white.vectors.conj(), white.matrix, apart)
    found = projection - (overlaps * tones).sum()
    return found if jnp.iscomplexobj(values) else found.real
