"""`required_length`: a search of the predicted error for the shortest record that will do."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from mcjax._estimate.diagnostics.leakage import edge_leakage
from mcjax._estimate.diagnostics.sampling_error import SubBands
from mcjax._estimate.solvers import ML, Solver, solver_for
from mcjax._sampler import Correction, Geometry, Sampler, resolve
from mcjax._sampler.delay import Delay, Filter, Ideal
from mcjax._signals import Signal
from mcjax._support.checks import is_relative, positive, segment_weights
from mcjax._support.devices import float64
from mcjax._support.messages import warn
from mcjax._support.precision import widened
from mcjax._theory.cramer_rao import cramer_rao
from mcjax._theory.moments import predict
from mcjax._theory.sums import grows_with_length
from mcjax.exceptions import LeakageWarning, ShortRecordWarning

_PROBES = (2**19, 2**21, 2**23, 2**25)  # record sizes in Nyquist samples, to extrapolate from
_FINE_BINS = 2**20  # over the whole band; a signal narrower than one of them counts as a tone
Segments = Float[np.ndarray, "period"]


@float64()  # the result is a whole number, so it need not be in the caller's precision
def required_length(
    signal: Signal,
    pattern: Sampler,
    error: float,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    weights: ArrayLike | str | None = None,
) -> int:
    """The samples per channel that bring the relative error of `correlogram` down to `error`.

    Use it to plan a capture. The length is the least that will do, to one part in 10,000. The
    leakage of a tone or a sharp edge swings with the length, so with `Ideal()` a lucky shorter
    record may do too, and an unlucky longer one may not. It cannot run under `jit`, `vmap` or
    `grad`.

    Args:
        signal: A Gaussian model.
        pattern: The sampler: a `Pattern`, or a `Hardware` without jitter or bits.
        error: The target for sqrt(Σ weights·mse / Σ weights·truth²), summed over the segments.
        delay: How the channels are aligned, as for `correlogram`.
        solver: "ls" or "classic", whose mse is that of `moments`; or "ml", with `Ideal()` and no
            smoothing, whose mse is `cramer_rao`, raised where a segment's density is not flat.
        weights: One per segment, in ascending frequency, and all equal by default. A mask plans for
            some of them, and "relative" is 1 / truth².

    Returns:
        The length, in samples per channel.

    Raises:
        ValueError: If no length is enough, because of the filters' bias or the tones' randomness.

    Examples:
        >>> mc.required_length(mc.White(), mc.Pattern(7, [0, 1, 3]), error=0.1)
        634
    """
    target = float(positive("error", error)) ** 2
    signal, pattern, delay = jax.tree.map(widened, (signal, pattern, delay))
    board = resolve(pattern)
    lost = Correction.of(board).max_shift  # samples lost to whole periods of skew
    chosen = solver_for(solver, board)
    if chosen.is_likelihood:
        if not isinstance(delay, Ideal) or chosen.prior_weight is not None:
            raise ValueError(
                "the bound describes 'ml' with the delay Ideal() and no smoothing: use simulate"
            )
        return lost + _length_by_bound(signal, pattern, target, weights, lost)
    moments_at = cache(lambda length: predict(signal, pattern, length, 1.0, delay, solver, False))
    limit = moments_at(math.inf)
    mask, scale = _weighted(weights, np.asarray(limit.truth, float))

    def squared_error(length: float) -> float:
        found = moments_at(length)
        rounding = np.finfo(float).eps * mask.sum() * float(found.variance.max())
        if rounding > max(total := float(mask @ found.mse), target * scale) / 100:
            raise ValueError(
                f"rounding hides a relative error of {error:g} in these segments: "
                "ask for less, or narrow the signal's dynamic range"
            )
        return total / scale

    floor = squared_error(math.inf)
    if floor >= target:
        bias = math.sqrt(mask @ limit.bias**2 / scale)
        cause = (
            f"the bias of the delay filters is {bias:.3g}: use Ideal() or more taps"
            if bias**2 >= target
            else f"with the tones' random amplitudes it stays above {math.sqrt(floor):.3g}"
        )
        raise ValueError(f"no length reaches a relative error of {error:g}, since {cause}")

    def exact_excess(length: int) -> float:
        """The error that a longer record would remove, as a multiple of what is allowed."""
        return (squared_error(length) - floor) / (target - floor)

    def excess(length: int) -> float:
        """`exact_excess`, extrapolated as 1 / length where long records are slow to compute."""
        if not board.flaws and not grows_with_length(signal, delay):
            return exact_excess(length)
        for samples in _PROBES:
            if length <= (known := samples // pattern.period):
                return exact_excess(length)
            if math.isclose(exact_excess(known // 4) / 4, exact_excess(known), rel_tol=0.01):
                return exact_excess(known) * known / length
        if exact_excess(known) <= 1:
            return exact_excess(known) * known / length
        raise ValueError(
            f"this takes over {known:,} samples a channel, where leakage still rules out "
            "extrapolating: try lengths with moments, or use solver 'ml'"
        )

    # Narrow a bracket: the length `short` fails, and `enough` passes.
    short = lost + (delay.span(board.geometry) - 1 if isinstance(delay, Filter) else 0)
    enough, guess, step = math.inf, short + 1000, 0
    while enough - short > max(1, short // 10_000):
        short, enough = (guess, enough) if excess(guess) > 1 else (short, guess)
        # The 1/length law usually lands at once. Bisection takes over where it does not.
        step += 1
        aim = math.ceil(guess * excess(guess)) if step < 6 else min(2 * short, (short + enough) / 2)
        margin = max(1, short // 10_000)
        guess = int(max(min(aim, enough - margin), short + margin))
    return int(enough)


def _weighted(weights: ArrayLike | str | None, truth: np.ndarray) -> tuple[np.ndarray, float]:
    if is_relative(weights):
        if not truth.all():
            raise ValueError("relative weights need power in every segment: add a White floor")
        weights = truth**-2
    mask = segment_weights(weights, len(truth))
    if not (scale := mask @ truth**2) > 0:
        raise ValueError("the signal has no power in the weighted segments, so no relative error")
    return mask, scale


def _length_by_bound(
    signal: Signal, pattern: Sampler, target: float, weights: Any, lost: int
) -> int:
    """The length that "ml" needs, from the Cramér-Rao bound, not counting the `lost` samples."""
    bound = np.asarray(cramer_rao(signal, pattern, 1 + lost))
    mask, scale = _weighted(weights, np.asarray(signal.psd(pattern.period)))
    inflation = _variance_inflation(signal, Correction.of(resolve(pattern)).geometry)
    one_snapshot, floor = (mask @ (bound * each) / scale for each in inflation)
    if floor >= target:
        raise ValueError(
            f"no length reaches a relative error of {math.sqrt(target):g}, since with the tones' "
            f"random amplitudes it stays above {math.sqrt(floor):.3g}"
        )
    length = math.ceil(one_snapshot / (target - floor))
    if length < 2 * pattern.channels:
        warn(
            ShortRecordWarning,
            f"the bound allows {length} samples a channel, but the likelihood falls short of it "
            f"with under {2 * pattern.channels}: check with simulate",
        )
    elif mask @ edge_leakage(signal, pattern.period, length) ** 2 > scale * target:
        warn(
            LeakageWarning,
            f"the bound leaves out leakage, which in {length:,} samples a channel is larger than "
            "the error asked for: use welch, or a longer record, and check with simulate",
        )
    return length


def _variance_inflation(signal: Signal, geometry: Geometry) -> tuple[Segments, Segments]:
    """Each segment's variance in N samples per channel is its bound times `first + N * second`.

    `second` is zero but for tones, whose random amplitudes no length averages out.
    """
    slices = _FINE_BINS // geometry.period | 1
    flat, fine = _variance(signal, geometry, 1), _variance(signal, geometry, slices)
    if not len(signal.lines()[0]):
        return fine / flat, np.zeros_like(flat)
    fewer = slices // 2 | 1
    slope = np.maximum(fine - _variance(signal, geometry, fewer), 0) / (slices - fewer)
    return (fine - slope * slices) / flat, slope / flat


def _variance(signal: Signal, geometry: Geometry, slices: int) -> Segments:
    """The linearised solver's variance in one snapshot, from an odd number of slices a segment."""
    period, levels = geometry.period, np.asarray(signal.psd(geometry.period))
    psd = np.roll(np.asarray(signal.psd(period * slices)), (1 - period % 2) * (slices // 2))
    geometry, units = geometry.scale_noise(1 / levels.mean()), levels / levels.mean()
    # The variance is quadratic in the densities, so a few principal components stand for all the
    # slices. The last row multiplies the channels' own noise.
    shapes = psd.reshape(period, slices) / np.where(levels > 0, levels, 1)[:, None]
    shapes = np.vstack([shapes, np.ones(slices)])
    sizes, components = np.linalg.eigh(shapes @ shapes.T / slices)
    sizes, components = sizes[sizes > 1e-6], components[:, sizes > 1e-6].T

    vectors, noise = np.asarray(geometry.steering()), np.diag(geometry.channel_noise())
    covariances = vectors * (components[:, None, :-1] * units / period) @ vectors.conj().T
    covariances += components[:, -1, None, None] * noise
    mirror = jnp.full(geometry.channels, signal.real, complex)
    bands = SubBands(jnp.asarray(covariances), jnp.asarray(sizes), mirror)
    probes, weights = ML().linearize(jnp.asarray(units), geometry)
    return np.asarray((weights @ bands.pairings(probes, outer=True).sum(0) * weights).sum(-1))
