"""From the bins of Welch's frames to what the calibration fits."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from mcjax._numerics import einsum, nonzero
from mcjax.delay import Ideal
from mcjax.estimate._bins import Bins, weights_of
from mcjax.estimate._mismatch import relative_levels
from mcjax.estimate._welch import WelchStream
from mcjax.estimate.solvers._gaussian import Problem


class Records(NamedTuple):
    """Records of one length."""

    bins: Bins
    taken: Inexact[Array, "*batch channels"]  # the mean that came off before the frames were cut


class Observations(NamedTuple):
    """The bins of all the records without their dc, along the first axis."""

    problem: Problem
    frequencies: Float[Array, "bins columns"]
    count: Float[Array, "bins"]  # type: ignore[assignment]
    redundancy: Float[Array, "bins"]
    record: Int[Array, "bins"]


class Summary(NamedTuple):
    seen: Observations
    covariances: Complex[Array, "bins channels channels"]  # those of `seen`, at their own power
    means: Complex[Array, "records channels"]
    blur: Complex[Array, "records channels channels"]  # the covariance of the means
    levels: Float[Array, "channels"] | None = None
    real: Bool[Array, ""] | None = None


@jax.jit
def summarise(stream: WelchStream, groups: list[Records], rounding: ArrayLike) -> Summary:
    """`rounding` is that of the sums, which may have been made at a lower precision."""
    parts = [_summary(stream, group, rounding) for group in groups]
    whole = jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)
    seen = whole.seen._replace(record=jnp.arange(len(whole.covariances)) // stream.span)
    real = jnp.stack([group.bins.real for group in groups]).all()
    return whole._replace(seen=seen, levels=relative_levels(whole.covariances), real=real)


def _summary(stream: WelchStream, group: Records, rounding: ArrayLike) -> Summary:
    bins, span, channels = group.bins, stream.span, stream.pattern.channels
    assert bins.means is not None
    means, whole = (
        bins.means.reshape(-1, channels),
        bins.covariances.reshape(-1, channels, channels),
    )
    centred = whole - means[:, :, None] * means.conj()[:, None, :]
    index = jnp.arange(len(means)) % span

    problem, _ = jax.vmap(bins.problem)(centred, index)
    # The sums were rounded with the dc still in them.
    lift = rounding * einsum("kaa->k", whole).real / nonzero(abs(einsum("kaa->k", centred)))
    problem = jax.vmap(Problem.loaded)(problem, lift)
    each = partial(jnp.full, len(means))
    frequencies = jax.vmap(bins.frequencies)(index)
    seen = Observations(problem, frequencies, each(bins.count), each(bins.redundancy), index)

    # Bin zero holds the dc, and the signal's power there is what blurs it.
    sums = weights_of(stream.window.astype(bins.count.dtype), stream.correction.geometry).sum(-1)
    unaligned = Ideal().response(bins.geometry, -bins.centres[:1])[:, 0]
    dc = group.taken.reshape(-1, channels) + means[::span] * (unaligned / sums)[None]
    blur = centred[::span] * jnp.outer(unaligned, unaligned.conj())[None]
    return Summary(seen, centred, dc, blur / (bins.frames * stream.hop))
