"""Preparing Welch's bins for the calibration: remove their dc, and stack all the records."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from mcjax._diagnostics.mismatch import relative_levels
from mcjax._diagnostics.sensitivity import ChannelErrors, with_errors
from mcjax._solvers.bins import BinCovariances
from mcjax._solvers.gaussian import GaussianLikelihood
from mcjax._support.numerics import einsum, or_one
from mcjax.delay import Ideal
from mcjax.estimate import WelchStream, window_at_channels


class RecordGroup(NamedTuple):
    """Welch's bins of a batch of records of one length."""

    bins: BinCovariances
    removed_mean: Inexact[Array, "*batch channels"]  # subtracted before the frames were cut


class Observations(NamedTuple):
    """What `joint_fit` fits: every bin of every record, with its dc removed, along one axis."""

    likelihood: GaussianLikelihood
    frequencies: Float[Array, "bins columns"]
    count: Float[Array, "bins"]  # type: ignore[assignment]
    redundancy: Float[Array, "bins"]
    record: Int[Array, "bins"]  # the index of the record that each bin is from

    def likelihood_at(self, errors: ChannelErrors) -> GaussianLikelihood:
        """For one bin, its likelihood on a board that has these errors."""
        return with_errors(self.likelihood, errors, self.frequencies)


class Summary(NamedTuple):
    """The observations, and the statistics that the dc estimate and the wiring checks need."""

    observed: Observations
    covariances: Complex[Array, "bins channels channels"]  # before scaling to unit power
    means: Complex[Array, "records channels"]
    # the sampling covariance of `means`
    mean_covariance: Complex[Array, "records channels channels"]
    levels: Float[Array, "channels"] | None = None  # rms, relative to the median channel
    real: Bool[Array, ""] | None = None


@jax.jit
def summarise(stream: WelchStream, groups: list[RecordGroup], rounding: ArrayLike) -> Summary:
    """Join all the groups into one summary.

    `rounding` is the relative error of their sums, which may have been made at a lower precision.
    """
    parts = [_summary(stream, group, rounding) for group in groups]
    whole = jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)
    observed = whole.observed._replace(record=jnp.arange(len(whole.covariances)) // stream.span)
    real = jnp.stack([group.bins.real for group in groups]).all()
    return whole._replace(observed=observed, levels=relative_levels(whole.covariances), real=real)


def _summary(stream: WelchStream, group: RecordGroup, rounding: ArrayLike) -> Summary:
    bins, span, channels = group.bins, stream.span, stream.board.channels
    assert bins.means is not None
    means = bins.means.reshape(-1, channels)
    whole = bins.covariances.reshape(-1, channels, channels)
    centred = whole - means[:, :, None] * means.conj()[:, None, :]
    index = jnp.arange(len(means)) % span

    likelihood, _ = jax.vmap(bins.likelihood)(centred, index)
    # The sums were rounded with the dc still in them.
    loading = rounding * einsum("kaa->k", whole).real / or_one(abs(einsum("kaa->k", centred)))
    likelihood = jax.vmap(GaussianLikelihood.loaded)(likelihood, loading)
    each = partial(jnp.full, len(means))
    frequencies = jax.vmap(bins.frequencies)(index)
    observed = Observations(likelihood, frequencies, each(bins.count), each(bins.redundancy), index)

    # Bin zero holds the dc. The signal's power in that bin sets the dc's sampling error.
    sums = window_at_channels(
        stream.window.astype(bins.count.dtype), stream.correction.geometry
    ).sum(-1)
    unaligned = Ideal().response(bins.geometry, -bins.centres[:1])[:, 0]
    dc = group.removed_mean.reshape(-1, channels) + means[::span] * (unaligned / sums)[None]
    mean_covariance = centred[::span] * jnp.outer(unaligned, unaligned.conj())[None]
    return Summary(observed, centred, dc, mean_covariance / (bins.frames * stream.hop))
