"""`required_length`: a search of the predicted error for the shortest record that will do."""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import numpy as np
from jaxtyping import ArrayLike

from mcjax._estimate.diagnostics.leakage import edge_leakage
from mcjax._estimate.solvers import Solver, linear_solver, solver_for
from mcjax._sampler import Correction, Geometry, Sampler, resolve
from mcjax._sampler.delay import Delay, Filter, Ideal
from mcjax._signals import Signal, check_gaussian
from mcjax._support.checks import is_relative, positive, segment_weights
from mcjax._support.devices import float64
from mcjax._support.messages import warn
from mcjax._support.precision import widened
from mcjax._theory.cramer_rao import bound_of
from mcjax._theory.moments import predict
from mcjax._theory.sums import grows_with_length
from mcjax._theory.uneven_segments import variance_inflation
from mcjax.exceptions import LeakageWarning, ShortRecordWarning

_PROBES = (2**19, 2**21, 2**23, 2**25)  # record sizes in Nyquist samples, to extrapolate from
Weights = ArrayLike | str | None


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
        pattern: The sampler: a `Pattern`, a `Mixer`, or a `Hardware` without jitter or bits.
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
    correction = Correction.of(board)
    lost = correction.max_shift  # samples lost to whole periods of skew
    chosen = solver_for(solver, board)
    if chosen.is_likelihood:
        if not isinstance(delay, Ideal) or chosen.prior_weight is not None:
            raise ValueError(
                "the bound describes 'ml' with the delay Ideal() and no smoothing: use simulate"
            )
        bound = np.asarray(bound_of(signal, board, 1 + lost, 1.0))
        return lost + _length_by_bound(bound, signal, correction.geometry, target, weights)
    check_gaussian(signal)
    linear = linear_solver(solver, board)
    moments_at = cache(lambda n: predict(signal, board, board, n, 1.0, delay, linear, False))
    limit = moments_at(math.inf)
    mask, scale = _weighted(weights, np.asarray(limit.truth, float))

    def squared_error(length: float) -> float:
        found = moments_at(length)
        rounding = np.finfo(float).eps * mask.sum() * float(found.variance.max())
        total = float(mask @ found.mse)
        if rounding > max(total, target * scale) / 100:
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

    def excess(length: int) -> float:
        """The error that a longer record would remove, as a multiple of what is allowed."""
        return (squared_error(length) - floor) / (target - floor)

    short = lost + (delay.span(board.geometry) - 1 if isinstance(delay, Filter) else 0)
    is_slow = board.flaws or board.mixes or grows_with_length(signal, delay)
    return _shortest(partial(_extrapolated, excess, board.period) if is_slow else excess, short)


def _extrapolated(excess: Callable[[int], float], period: int, length: int) -> float:
    """`excess(length)`, from the shortest probe beyond which it falls as 1 / length."""
    for samples in _PROBES:
        known = samples // period
        if length <= known:
            return excess(length)
        if math.isclose(excess(known // 4) / 4, excess(known), rel_tol=0.01):
            return excess(known) * known / length
    if excess(known) <= 1:
        return excess(known) * known / length
    raise ValueError(
        f"this takes over {known:,} samples a channel, where leakage still rules out "
        "extrapolating: try lengths with moments, or use solver 'ml'"
    )


def _shortest(excess: Callable[[int], float], short: int) -> int:
    """Narrow a bracket in which the length `short` has an excess over 1, and `enough` has not."""
    enough = math.inf
    guess = short + 1000
    step = 0
    while enough - short > max(1, short // 10_000):
        short, enough = (guess, enough) if excess(guess) > 1 else (short, guess)
        # The 1/length law usually lands at once. Bisection takes over where it does not.
        step += 1
        aim = math.ceil(guess * excess(guess)) if step < 6 else min(2 * short, (short + enough) / 2)
        margin = max(1, short // 10_000)
        guess = int(max(min(aim, enough - margin), short + margin))
    return int(enough)


def _weighted(weights: Weights, truth: np.ndarray) -> tuple[np.ndarray, float]:
    """Each segment's weight, and Σ weights·truth²."""
    if is_relative(weights):
        if not truth.all():
            raise ValueError("relative weights need power in every segment: add a White floor")
        weights = truth**-2
    mask = segment_weights(weights, len(truth))
    scale = mask @ truth**2
    if not scale > 0:
        raise ValueError("the signal has no power in the weighted segments, so no relative error")
    return mask, scale


def _length_by_bound(
    bound: np.ndarray, signal: Signal, geometry: Geometry, target: float, weights: Weights
) -> int:
    """The length that "ml" needs, given the Cramér-Rao `bound` for one snapshot."""
    mask, scale = _weighted(weights, np.asarray(signal.psd(geometry.period)))
    inflation = variance_inflation(signal, geometry)
    one_snapshot, floor = (mask @ (bound * each) / scale for each in inflation)
    if floor >= target:
        raise ValueError(
            f"no length reaches a relative error of {math.sqrt(target):g}, since with the tones' "
            f"random amplitudes it stays above {math.sqrt(floor):.3g}"
        )
    length = math.ceil(one_snapshot / (target - floor))
    if length < 2 * geometry.channels:
        warn(
            ShortRecordWarning,
            f"the bound allows {length} samples a channel, but the likelihood falls short of it "
            f"with under {2 * geometry.channels}: check with simulate",
        )
    elif geometry.has_times and _leakage(signal, mask, length) > scale * target:
        warn(
            LeakageWarning,
            f"the bound leaves out leakage, which in {length:,} samples a channel is larger than "
            "the error asked for: use welch, or a longer record, and check with simulate",
        )
    return length


def _leakage(signal: Signal, mask: np.ndarray, length: int) -> float:
    """The weighted squared error that a pattern's delay leaks across the segments' edges."""
    return mask @ edge_leakage(signal, len(mask), length) ** 2
