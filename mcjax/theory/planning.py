"""How long a record must be."""

import math
from functools import cache

import numpy as np
from jaxtyping import ArrayLike

from mcjax._checks import positive
from mcjax.delay import Delay, Filter, Ideal
from mcjax.estimate.solvers import Solver
from mcjax.pattern import Pattern
from mcjax.signals import Signal
from mcjax.theory.moments import grows_with_length, moments


def required_length(
    signal: Signal,
    pattern: Pattern,
    error: float,
    delay: Delay = Ideal(),
    solver: str | Solver = "ls",
    *,
    weights: ArrayLike | None = None,
) -> int:
    """The samples a channel that bring the relative error of `correlogram` down to `error`.

    The error is sqrt(Σ weights·mse / Σ weights·truth²) over the segments, all equal by default;
    a mask plans for some of them. The length is the least that will do, to one part in 10,000.

    Raises:
        ValueError: If no length is enough, because of the filters' bias or the tones' randomness.
    """
    target = float(positive("error", error)) ** 2
    endless = moments(signal, pattern, math.inf, 1.0, delay, solver, covariance=False)
    mask = np.ones(pattern.period) if weights is None else np.asarray(weights, float)
    if positive("weights", mask, ndim=1, or_zero=True).shape != (pattern.period,):
        raise ValueError(f"weights needs one entry for each of {pattern.period} segments")
    if not (scale := mask @ np.square(np.asarray(endless.truth, float))) > 0:
        raise ValueError("the signal has no power in the weighted segments, so no relative error")
    floor = float(mask @ endless.mse / scale)
    if floor >= target:
        bias = math.sqrt(mask @ endless.bias**2 / scale)
        cause = (
            f"the bias of the delay filters is {bias:.3g}: use Ideal() or more taps"
            if bias**2 >= target
            else f"with the tones' random amplitudes it stays above {math.sqrt(floor):.3g}"
        )
        raise ValueError(f"no length reaches a relative error of {error:g}, since {cause}")

    # Where theory gets dear, the error has long been falling as 1/length.
    longest = 2**21 // pattern.period if grows_with_length(signal, delay) else math.inf

    @cache
    def excess(length: int) -> float:
        """The error that a longer record would remove, as a multiple of what is allowed."""
        if length > longest:
            return excess(longest) * longest / length
        found = moments(signal, pattern, length, 1.0, delay, solver, covariance=False)
        return (float(mask @ found.mse / scale) - floor) / (target - floor)

    short, enough = delay.span(pattern) - 1 if isinstance(delay, Filter) else 0, math.inf
    guess, step = short + 1000, 0
    while enough - short > max(1, short // 10_000):
        short, enough = (guess, enough) if excess(guess) > 1 else (short, guess)
        # The 1/length law usually lands at once. Bisection takes over where it does not.
        step += 1
        aim = math.ceil(guess * excess(guess)) if step < 6 else min(2 * short, (short + enough) / 2)
        margin = max(1, short // 10_000)
        guess = int(max(min(aim, enough - margin), short + margin))
    return int(enough)
