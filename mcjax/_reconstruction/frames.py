"""Running the Wiener filter over a record, in overlapping frames."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from mcjax._reconstruction.disturbances import disturbances
from mcjax._reconstruction.wiener import Wiener, window
from mcjax._sampler import Channels, Correction, FrontEnd
from mcjax._support.batching import CACHED_SAMPLES, map_batch
from mcjax._support.compiler import jit
from mcjax._support.precision import complex_type, in_precision, real_type


@partial(jit, static_argnames=("span", "real"))
def wiener_reconstruct(
    y: Channels,
    psd: Array,
    fs: Float[Array, ""],
    board: FrontEnd,
    correction: Correction,
    band: Float[Array, "2"],
    span: int,
    real: bool,
) -> tuple[Inexact[Array, "*batch samples"], Float[Array, "*batch"]]:
    """The Nyquist-rate records and their predicted errors, in the precision of `y`."""
    psd = in_precision(psd, float) * fs
    band = in_precision(band, float)
    geometry = correction.geometry
    channels, length = y.shape[-2:]

    def one(y: Channels, psd: Array) -> tuple[Array, Array]:
        added = disturbances(board, geometry, psd, real)
        wiener = Wiener.of(psd, added.geometry, span, band, real, added.distortion)
        z = correction.undo(in_precision(y, psd.dtype) * (1 / added.gain)[:, None])
        samples = _overlap_add(wiener, _extended(wiener, z, correction), length, real)
        found = in_precision((samples, wiener.error()), y.dtype)
        # Traced arguments could not be checked earlier, so invalid ones give NaN.
        max_skew = 0 if correction.periods is None else abs(correction.periods).max()
        valid = geometry.is_valid & wiener.in_band.any() & (span >= 4 * max_skew)
        valid &= jnp.isfinite(psd).all()
        return jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), found)

    memory = 64 * (geometry.period * length + span * channels**2)
    return map_batch(one, y.shape[:-2], y, psd, memory=memory)


def _extended(wiener: Wiener, z: Channels, correction: Correction) -> Channels:
    """The corrected record, extended at each end by half a frame of predicted samples."""
    channels, length = z.shape
    span = len(wiener.powers)
    hop = span // 2
    periods = jnp.zeros(channels, int) if correction.periods is None else correction.periods
    source = jnp.arange(-hop, length + hop)[None] - jnp.asarray(periods)[:, None]
    known = (source >= 0) & (source < length)
    z = jnp.where(known, jnp.take_along_axis(z, jnp.clip(source, 0, length - 1), axis=-1), 0)
    ends = [jnp.stack([part[:, :span], part[:, -span:]]) for part in (z, known)]
    filled = wiener.completed(ends[0].astype(complex_type(z.dtype)), ends[1])
    filled = filled if jnp.iscomplexobj(z) else filled.real
    fade = window(jnp.minimum(jnp.arange(span, dtype=real_type(z.dtype)) / hop, 0.5))[None]
    return z.at[:, :span].set(filled[0] * fade).at[:, -span:].set(filled[1] * fade[:, ::-1])


def _overlap_add(wiener: Wiener, z: Channels, length: int, real: bool) -> Inexact[Array, "samples"]:
    """Filter windowed frames and overlap-add them, a few at a time to bound the memory."""
    span = len(wiener.powers)
    hop = span // 2
    period = wiener.geometry.period
    dtype = real_type(z.dtype)
    frames = -(-length // hop) + 1
    pieces = -(-frames // max(4 * CACHED_SAMPLES // (span * period), 4))
    each = -(-frames // pieces)
    z = jnp.pad(z, [(0, 0), (0, max((pieces * each + 1) * hop - z.shape[-1], 0))])

    within = jnp.asarray(wiener.geometry.times, dtype)[:, None] / period
    analysis = window((within + jnp.arange(span, dtype=dtype)[None]) / span)[None]
    synthesis = window(jnp.arange(span * period, dtype=dtype) / (span * period))[None]

    def piece(tail: Array, first: Array) -> tuple[Array, Array]:
        halves = jax.lax.dynamic_slice_in_dim(z, first * hop, (each + 1) * hop, axis=-1)
        halves = halves.reshape(len(z), each + 1, hop).swapaxes(0, 1)
        found = wiener(jnp.concatenate([halves[:-1], halves[1:]], axis=-1) * analysis)
        heads, tails = jnp.split((found.real if real else found) * synthesis, 2, axis=-1)
        return tails[-1], heads + jnp.concatenate([tail[None], tails[:-1]])

    zeros = jnp.zeros(hop * period, dtype if real else complex_type(dtype))
    _, samples = jax.lax.scan(piece, zeros, each * jnp.arange(pieces))
    return samples.ravel()[hop * period : (hop + length) * period]
