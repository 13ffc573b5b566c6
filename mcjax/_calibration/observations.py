"""Preparing Welch's bins for the calibration: remove their dc, and stack all the records.

The window leaks a strong, narrow signal into two aliases of a weak bin at once. The model takes
aliases to be independent, so it would explain that by errors of gain and skew. Each bin therefore
gets white noise of 10⁻⁴ of the range of the bins' powers, in both the data and the model.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from mcjax._calibration.sine_fit import Evidence, fit_sine, peak
from mcjax._estimate.diagnostics.dc_tones import dc_tones
from mcjax._estimate.diagnostics.mismatch import relative_levels
from mcjax._estimate.diagnostics.sensitivity import Observation, median_power
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._estimate.solvers.gaussian import GaussianLikelihood
from mcjax._estimate.window import window_at_channels
from mcjax._estimate.windowed import WindowedFrames
from mcjax._sampler.delay import Ideal
from mcjax._support.compiler import jit
from mcjax._support.numerics import einsum, or_one

# The window leaks a strong, narrow signal into two aliases of a weak bin at once, where it passes
# for errors. White noise of this share of the range of the bins' powers hides that.
_LEAKAGE = 1e-4
_UNUSED = 1e9  # the redundancy of a bin that must not count
_NO_SNAPSHOTS = 1e-3  # a count so low that any misfit is within chance


class RecordGroup(NamedTuple):
    """Welch's bins of a batch of records of one length."""

    bins: BinCovariances
    removed_mean: Inexact[Array, "*batch channels"]  # subtracted before the frames were cut


class Summary(NamedTuple):
    """What `joint_fit` fits, and the statistics that the dc and the wiring checks need."""

    observed: Observation  # of every bin, record by record
    covariances: Complex[Array, "bins channels channels"]  # before scaling to unit power
    means: Complex[Array, "records channels"]
    # the sampling covariance of `means`
    mean_covariance: Complex[Array, "records channels channels"]
    is_sine: Bool[Array, "records"]  # until `with_sines` has fitted them, whether they may be
    sines: Evidence  # what those records say of the errors
    levels: Float[Array, "channels"]  # rms, relative to the median channel
    real: Bool[Array, ""]
    noise_level: Float[Array, ""]  # the power of a fitted noise of one


@jit
def summarise(frames: WindowedFrames, groups: list[RecordGroup], rounding: ArrayLike) -> Summary:
    """Join all the groups into one summary.

    `rounding` is the relative error of their sums, which may have been made at a lower precision.
    """
    parts = [_observe(frames, group, rounding) for group in groups]
    joined = jax.tree.map(lambda *each: jnp.concat(each), *parts)
    observed, covariances, dc, dc_covariance, peaked = joined
    level = median_power(covariances)
    observed = observed._replace(noise_unit=level * observed.noise_unit)
    levels = relative_levels(groups[0].bins, covariances)
    real = jnp.stack([group.bins.real for group in groups]).all()
    sines = Evidence.none(len(levels), levels.dtype)
    return Summary(observed, covariances, dc, dc_covariance, peaked, sines, levels, real, level)


@jit
def with_sines(frames: WindowedFrames, bins: BinCovariances, summary: Summary) -> Summary:
    """Take each record that is one sine from the likelihood, and give it to `fit_sine`."""
    observed = summary.observed
    powers = summary.noise_level / observed.noise_unit
    scatter = observed.scatter * powers[:, None, None, None]

    def one(record: tuple[Array, ...]) -> tuple[Array, Evidence]:
        peaked, *own = record
        nothing = jnp.array(False), Evidence.none(len(summary.levels), powers.dtype)
        return jax.lax.cond(peaked, lambda: fit_sine(frames, bins, *own), lambda: nothing)

    records = (
        part.reshape(-1, frames.span, *part.shape[1:]) for part in (summary.covariances, scatter)
    )
    is_sine, evidence = jax.lax.map(one, (summary.is_sine, *records))
    unused = is_sine.repeat(frames.span)
    # Its bins keep their places, but under a high floor and with no weight in the fit or misfit.
    observed = observed._replace(
        likelihood=jax.vmap(GaussianLikelihood.loaded)(observed.likelihood, unused),
        count=jnp.where(unused, _NO_SNAPSHOTS, observed.count),
        redundancy=jnp.where(unused, _UNUSED, observed.redundancy),
    )
    sines = jax.tree.map(partial(jnp.sum, axis=0), evidence)
    return summary._replace(observed=observed, is_sine=is_sine, sines=sines)


def _observe(frames: WindowedFrames, group: RecordGroup, rounding: ArrayLike) -> tuple:
    """One group's part of the first five fields of the `Summary`."""
    bins = group.bins
    span, channels = frames.span, frames.board.channels
    assert bins.means is not None
    assert bins.scatter is not None
    means = bins.means.reshape(-1, channels)
    whole = bins.covariances.reshape(-1, channels, channels)
    centred = whole - means[:, :, None] * means.conj()[:, None, :]
    scatter = bins.scatter.swapaxes(-4, -3).reshape(len(means), -1, channels, channels)
    index = jnp.arange(len(means)) % span

    def of_record(covariances: Array, scatter: Array) -> Observation:
        observe = partial(Observation.of, bins.of_record(covariances))
        return jax.vmap(observe)(covariances, scatter, jnp.arange(span))[0]

    records = [part.reshape(-1, span, *part.shape[1:]) for part in (centred, scatter)]
    observed = jax.vmap(of_record)(*records)
    observed = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), observed)
    powers = abs(einsum("kaa->k", centred))
    leakage = _LEAKAGE * jnp.ptp(powers.reshape(-1, span), axis=1).repeat(span)
    # The sums were rounded with the dc still in them.
    loading = (rounding * einsum("kaa->k", whole).real + leakage) / or_one(powers)
    likelihood = jax.vmap(GaussianLikelihood.loaded)(observed.likelihood, loading)

    # Bin zero holds the dc. The signal's power in that bin sets the dc's sampling error.
    window = frames.window.astype(bins.count.dtype)
    sums = window_at_channels(window, frames.correction.geometry).sum(-1)
    unaligned = Ideal().response(bins.geometry, -bins.centres[:1])[:, 0]
    dc = group.removed_mean.reshape(-1, channels) + means[::span] * (unaligned / sums)[None]
    covariance = centred[::span] * jnp.outer(unaligned, unaligned.conj())[None]
    covariance /= bins.frames * frames.hop

    # What a drifting tone leaves in the bins near zero can pass for any error, so it is not used.
    fit = partial(dc_tones, gain=jnp.ones_like(unaligned), geometry=bins.geometry, real=bins.real)
    tones = jax.vmap(fit)(dc, covariance)
    unused = tones.prominent.repeat(span) & ((index + 1) % span <= 2) & (span > 3)
    redundancy = bins.redundancy * jnp.where(unused, _UNUSED, 1)
    observed = observed._replace(likelihood=likelihood, redundancy=redundancy)
    peaked, _ = jax.vmap(partial(peak, bins))(records[0])
    return observed, centred, dc, covariance, peaked
