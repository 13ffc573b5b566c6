"""`optimize_delay`: FIR delay filters fitted to a family of spectra."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from mcjax._design.optimizer import check_optimizer, optimizer_step
from mcjax._estimate.solvers import Linear, Solver, linear_solver
from mcjax._estimate.whole_record import correlogram_correction
from mcjax._sampler import FrontEnd, Sampler, resolve
from mcjax._sampler.delay import FIR, Sinc
from mcjax._signals import Signal, check_gaussian
from mcjax._support.checks import check_int, is_traced
from mcjax._support.compiler import FULL, jit
from mcjax._support.xla import REPEATABLE
from mcjax._theory.moments import predict
from mcjax._theory.outputs import check_linear_board

Bank = Float[Array, "channels taps"]
_Carry = tuple[Bank, optax.OptState, Bank, Array]  # an iterate, its state, the best and its loss
_LBFGS = optax.lbfgs()


def optimize_delay(
    signals: Signal | Sequence[Signal],
    pattern: Sampler,
    length: int,
    taps: int,
    solver: str | Solver = "ls",
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 30,
) -> FIR:
    """Find real FIR delays that minimise the exact mean squared error over a family of signals.

    Choose it when hardware allows only a few taps; in software use `Ideal`. The loss is the mean
    over `signals` of Σ mse / Σ truth², from `moments`, and descent starts at `Sinc(taps)`. The
    filters learn whatever the family has in common, so make it as varied as the real signals.

    Args:
        signals: A Gaussian model, or a list of them.
        pattern: The sampler: a `Pattern`, or a `Hardware` without jitter or bits.
        length: Samples per channel in a record.
        taps: The length of each channel's filter.
        solver: "ls" or "classic".
        optimizer: An Optax optimiser. The default is L-BFGS.
        steps: The length of the descent.

    Returns:
        The best `FIR` found, with coefficients shaped (channels, taps).

    Examples:
        >>> pattern, white = mc.Pattern(7, [0, 1, 3]), mc.White()
        >>> fitted = mc.optimize_delay(white, pattern, length=100, taps=4, steps=3)
        >>> mse = [mc.moments(white, pattern, 100, delay=d).mse.sum() for d in (fitted, mc.Sinc(4))]
        >>> print(mse[0] < mse[1])
        True
    """
    family = [signals] if isinstance(signals, Signal) else list(signals)
    if not family:
        raise ValueError("signals is empty: give at least one signal model")
    board = resolve(pattern)
    linear = linear_solver(solver, board)
    length = check_int("length", length)
    check_linear_board(board)
    correction = correlogram_correction(board, length, Sinc(taps), linear)
    if correction.max_shift:
        raise ValueError(
            "the board's skews are whole periods apart: take those off the samples first"
        )
    start = Sinc(taps).bank(correction.geometry)
    # Signals of the same structure are stacked, so that each structure compiles once.
    forms = defaultdict(list)
    for signal in family:
        check_gaussian(signal)
        power = signal.psd(1)
        if not is_traced(power) and not power > 0:
            raise ValueError(f"{signal!r} has no power, so its relative error is undefined")
        leaves, structure = jax.tree.flatten(signal)
        forms[structure, *map(jnp.shape, leaves)].append(signal)
    stacks = [jax.tree.map(lambda *x: jnp.stack(x), *alike) for alike in forms.values()]
    optimizer = check_optimizer(optimizer, _LBFGS)
    return FIR(_fit(start, stacks, board, linear, length, optimizer, check_int("steps", steps)))


@partial(jit, static_argnames=("length", "optimizer", "steps"), options=REPEATABLE, effort=FULL)
def _fit(
    start: Bank,
    stacks: list[Signal],
    board: FrontEnd,
    solver: Linear,
    length: int,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Bank:
    """The coefficients of lowest loss among `start` and the `steps` iterates after it."""

    @jax.jit
    def loss(bank: Bank) -> Float[Array, ""]:
        def error(signal: Signal) -> Float[Array, ""]:
            exact = predict(signal, board, board, length, 1.0, FIR(bank), solver, covariance=False)
            return exact.mse.sum() / (exact.truth**2).sum()

        # The logarithm gives the gradient the same size however small the error.
        return jnp.log(jnp.concatenate([jax.lax.map(error, stack) for stack in stacks]).mean())

    def step(_: Array, carry: _Carry) -> _Carry:
        bank, state, best, least = carry
        value, slope = jax.value_and_grad(loss)(bank)
        change, state = optimizer_step(optimizer, loss, bank, state, value, slope)
        return bank + change, state, jnp.where(value < least, bank, best), jnp.fmin(value, least)

    first = start, optimizer.init(start), start * jnp.nan, jnp.array(jnp.inf)
    return jax.lax.fori_loop(0, steps + 1, step, first)[2]
