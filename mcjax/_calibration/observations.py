"""Preparing Welch's bins for the calibration: remove their dc, and stack all the records."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from mcjax._diagnostics.dc_tones import dc_tones
from mcjax._diagnostics.mismatch import relative_levels
from mcjax._diagnostics.sensitivity import BinScales, ChannelErrors, median_power, with_errors
from mcjax._solvers.bins import BinCovariances
from mcjax._solvers.gaussian import GaussianLikelihood
from mcjax._support.compiler import jit
from mcjax._support.numerics import einsum, or_one, scaled
from mcjax.delay import Ideal
from mcjax.estimate import WelchStream, window_at_channels

_UNUSED = 1e9  # the redundancy of a bin that must not count


class RecordGroup(NamedTuple):
    bins: BinCovariances
    removed_mean: Inexact[Array, "*batch channels"]  # subtracted before the frames were cut


class Observations(NamedTuple):
    likelihood: GaussianLikelihood
    scales: BinScales
    count: Float[Array, "bins"]  # type: ignore[assignment]
    redundancy: Float[Array, "bins"]
    record: Int[Array, "bins"]  # the index of the record that each bin is from
    scatter: Complex[Array, "bins groups channels channels"]  # `BinCovariances.scatter`, scaled

    def likelihood_at(self, errors: ChannelErrors) -> GaussianLikelihood:
        return with_errors(self.likelihood, errors, self.scales)


class Summary(NamedTuple):
    observed: Observations
    covariances: Complex[Array, "bins channels channels"]  # before scaling to unit power
    means: Complex[Array, "records channels"]
    # the sampling covariance of `means`
    mean_covariance: Complex[Array, "records channels channels"]
    levels: Float[Array, "channels"] | None = None  # rms, relative to the median channel
    real: Bool[Array, ""] | None = None
    noise_level: Float[Array, ""] | None = None  # the power of a fitted noise of one


@jit
def summarise(stream: WelchStream, groups: list[RecordGroup], rounding: ArrayLike) -> Summary:
    """Join all the groups into one summary.

    `rounding` is the relative error of their sums, which may have been made at a lower precision.
    """
    parts = [_summary(stream, group, rounding) for group in groups]
    whole = jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)
    record = jnp.arange(len(whole.covariances)) // stream.span
    level = median_power(whole.covariances)
    scales = whole.observed.scales._replace(noise_unit=level * whole.observed.scales.noise_unit)
    observed = whole.observed._replace(record=record, scales=scales)
    real = jnp.stack([group.bins.real for group in groups]).all()
    return whole._replace(
        observed=observed, levels=relative_levels(whole.covariances), real=real, noise_level=level
    )


def _summary(stream: WelchStream, group: RecordGroup, rounding: ArrayLike) -> Summary:
    bins, span, channels = group.bins, stream.span, stream.board.channels
    assert bins.means is not None
    assert bins.scatter is not None
    means = bins.means.reshape(-1, channels)
    whole = bins.covariances.reshape(-1, channels, channels)
    centred = whole - means[:, :, None] * means.conj()[:, None, :]
    index = jnp.arange(len(means)) % span

    likelihood, powers = jax.vmap(bins.likelihood)(centred, index)
    # The sums were rounded with the dc still in them.
    loading = rounding * einsum("kaa->k", whole).real / or_one(abs(einsum("kaa->k", centred)))
    likelihood = jax.vmap(GaussianLikelihood.loaded)(likelihood, loading)
    each = partial(jnp.full, len(means))
    scales = BinScales(jax.vmap(bins.frequencies)(index), 1 / or_one(powers))
    scatter = bins.scatter.swapaxes(-4, -3).reshape(len(means), -1, channels, channels)
    scatter = scaled(scatter, 1 / or_one(powers)[:, None, None, None])

    # Bin zero holds the dc. The signal's power in that bin sets the dc's sampling error.
    window = stream.window.astype(bins.count.dtype)
    sums = window_at_channels(window, stream.correction.geometry).sum(-1)
    unaligned = Ideal().response(bins.geometry, -bins.centres[:1])[:, 0]
    dc = group.removed_mean.reshape(-1, channels) + means[::span] * (unaligned / sums)[None]
    mean_covariance = centred[::span] * jnp.outer(unaligned, unaligned.conj())[None]
    mean_covariance /= bins.frames * stream.hop

    # What a drifting tone leaves in the bins near zero can pass for any error, so it is not used.
    board = jnp.ones_like(unaligned), jnp.asarray(bins.geometry.times), bins.geometry.period
    tones = jax.vmap(lambda mean, error: dc_tones(mean, error, *board, bins.real))(
        dc, mean_covariance
    )
    unused = tones.found.repeat(span) & ((index + 1) % span <= 2) & (span > 3)
    redundancy = bins.redundancy * jnp.where(unused, _UNUSED, 1)
    observed = Observations(likelihood, scales, each(bins.count), redundancy, index, scatter)
    return Summary(observed, centred, dc, mean_covariance)
