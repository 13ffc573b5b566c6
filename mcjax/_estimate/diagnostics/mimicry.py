"""What a signal can do that looks like a fault of the board: edges, pulses and drifts.

A signal can mimic a board, so `mismatch` has four more rules. Their constants were chosen on
synthetic signals and on the recordings through simulated boards.

- Pulses in step with the period or the frames look like unequal noise. So the channels' noise is
  eliminated from each χ², and is never evidence.
- Edges and pulses mimic only errors that are large for their effect. A board with rms errors g, φ
  and τ is believed if τ < 0.3 and it divides χ² by more than
  1 + √s (g/0.12)² + (φ/0.5)² + (τ/0.08)², where s is the share of the nominal χ² that noise leaves.
  The best such board must remove more misfit than it leaves, apart from what the best of all boards
  leaves, up to twice chance.
- Means that differ by less than twice bin zero's rms over the record's length may be a drift's, and
  are not counted as dc.
- Pulses that miss some channels look like steady tones or white noise on a board with dead ones.
  With such a signal, quiet channels are named in a MisfitWarning. The exception is a single quiet
  channel with one tone or with noise, which is called dead.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from mcjax._estimate.diagnostics.sensitivity import GAIN, NOISE, ChannelErrors
from mcjax._estimate.solvers.base import Covariance
from mcjax._estimate.solvers.bins import BinCovariances
from mcjax._support.numerics import einsum, or_one, scaled, squared

# The rms errors of gain, phase and skew that must halve the misfit to be believed
_LARGE = np.array([0.12, 0.5, 0.08])
_STEADY = 0.3  # a periodic signal's covariances have under this share of a random one's variance
_TONE_BINS = 2.8  # one tone fills fewer bins than this, and two fill more


def is_believable(
    errors: ChannelErrors, improvement: Float[Array, ""], beyond_noise: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether errors that divide the misfit by `improvement` are the board's, not the signal's.

    A board's errors are small, and misfit badly since they spread strong bins over weak ones. A
    signal's edges and pulses can mimic only errors that are large for their effect. So the larger
    the errors, the more they must explain.

    Only the share `beyond_noise` of the misfit counts towards `improvement`. Gains explain the rest
    as well, so they may be larger where that share is small.
    """
    sizes = errors[:NOISE].var(1) / jnp.asarray(_LARGE**2, errors.dtype)
    size = sizes.at[GAIN].multiply(jnp.sqrt(abs(beyond_noise))).sum()
    return improvement > 1 + size


def may_be_missed(
    bins: BinCovariances,
    centred: Covariance,
    scatter: Complex[Array, "groups span channels channels"],
    quiet: Bool[Array, "channels"],
    is_white: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Whether pulses in step with the period may have missed the `quiet` channels.

    Such pulses give the same covariances as steady tones or white noise do on a board with dead
    channels. But one dead channel, with one tone or with noise, is likelier than they are.
    """
    powers = einsum("kaa->k", centred).real
    unit = 1 / or_one(powers.sum())
    filled_bins = 1 / or_one(((unit * powers) ** 2).sum())
    variance = squared(scaled(scatter, unit)).sum()
    is_steady = variance < _STEADY / (bins.count * filled_bins)
    is_one_tone = filled_bins < _TONE_BINS * (1 + bins.real)
    return jnp.where(quiet.sum() == 1, is_steady & ~is_one_tone, is_steady | is_white)


def may_be_drift(
    bins: BinCovariances, mean: Complex[Array, "channels"], centred: Covariance
) -> Bool[Array, ""]:
    """Whether the channels' means in bin zero differ by no more than a drift would make them.

    A drift moves by a few times its rms over the record, and the channels are a period apart.
    """
    common = bins.geometry.responses(mean.dtype)[:, bins.geometry.period // 2]
    shared = common * (common.conj() * mean).sum() / or_one(squared(common).sum())
    periods = bins.count * len(bins.centres) / 2  # frames overlap by about half
    return squared(mean - shared).sum() < jnp.trace(centred).real * (2 / periods) ** 2
