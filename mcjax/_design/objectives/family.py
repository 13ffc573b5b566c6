"""The spectra, or *scenes*, that a design is for, and how much each segment matters in them."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from mcjax._estimate.solvers import Solver
from mcjax._signals import Signal, check_signal
from mcjax._support.checks import is_relative, is_traced, segment_weights
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory
from mcjax._support.pytree import Pytree, static

SLICES = 15  # parts of a segment in which the spectrum counts as flat; odd, to centre them
Signals = Signal | Sequence[Signal]
Weights = ArrayLike | str | None


def solver_name(solver: str | Solver) -> str:
    name = solver.designed_as if isinstance(solver, Solver) else solver
    if name not in ("ls", "ml"):
        raise ValueError(f"a design is for solver 'ls' or 'ml', not {solver!r}")
    return name


def _check_size(count: int, period: int) -> None:
    size = 200 * period**2 * count
    fits_in_memory(f"a family of period {period}", size, "use a shorter period, or fewer scenes")


def members(signal: Signals, period: int) -> list[Signal]:
    """The checked signal models, as a list."""
    signals: list = list(signal) if isinstance(signal, list | tuple) else [signal]
    if not signals:
        raise ValueError("the family is empty: give at least one signal model")
    _check_size(len(signals), period)
    for each in signals:
        check_signal(each)
    return signals


class Family(Pytree):
    """A stack of scenes, tabulated so that a design's cost can be computed from arrays alone.

    A *scene* is one spectrum: that of a fixed signal model, or one draw from a model that varies.
    Its `levels` are its densities in ascending frequency, divided by its peak so that their squares
    stay in range. A scene's cost is the sum over segments of `emphasis` times the variance at those
    levels. `aggregate` combines the scenes' costs, and `unit**2` converts the result to the user's
    units.
    """

    peaks: Float[Array, "scenes"]  # the highest density of each
    levels: Float[Array, "scenes period slices"]
    emphasis: Float[Array, "scenes period"]  # the weight of each segment's variance
    unit: Float[Array, ""]
    real: bool = static()
    solver: str = static()
    worst: bool = static()  # whether the worst scene counts, in place of the mean
    is_flat: bool = static(default=False)  # whether all of a segment's slices are known to be alike

    @staticmethod
    def of(
        signals: Sequence[Signal],
        period: int,
        weights: Weights,
        solver: str,
        worst: bool = False,
        draws: int | None = None,
        rng: np.random.Generator | None = None,
    ) -> "Family":
        """Tabulate the signals. One that varies gives so many `draws`, or else its mean."""
        seeds = None
        if rng and draws and any(signal.varies for signal in signals):
            _check_size(len(signals) * draws, period)
            seeds = rng.integers(2**31, size=(len(signals), draws))
        kinds = {bool(signal.real) for signal in signals}
        if len(kinds) > 1:
            raise ValueError("a family's signals must be all real or all complex")

        def spectra(n: int, signal: Signal) -> Float[Array, "*draws bins"]:
            if seeds is None or not signal.varies:
                return signal.psd(SLICES * period)
            return _scenes(signal, seeds[n], SLICES * period)

        psd = jnp.vstack([spectra(n, signal) for n, signal in enumerate(signals)])
        shares = None if is_relative(weights) else segment_weights(weights, period, len(psd))
        family = _tabulate(psd, shares)._replace(real=kinds.pop(), solver=solver, worst=worst)
        if is_traced(family):
            return family
        if shares is None and not np.isfinite(family.emphasis).all():
            raise ValueError("relative weights need power in every segment: add a White floor")
        return family._replace(is_flat=not np.ptp(np.asarray(family.levels), axis=-1).any())

    @property
    def period(self) -> int:
        return self.levels.shape[1]

    def check_floor(self, channels: int) -> None:
        """For "ml", refuse a scene that has power in fewer segments than there are channels."""
        psd = np.asarray(self.levels).mean(-1)
        if self.solver == "ml" and ((psd > 1e-12).sum(-1) < channels).any():
            raise ValueError(
                "the channel covariance is singular, so the likelihood has no bound: "
                "add a noise floor such as White(1e-3)"
            )

    def aggregate(self, costs: Float[Array, "scenes"], smooth: bool = False) -> Float[Array, ""]:
        """The mean of the scenes' costs, or the `worst`, which `smooth` softens for a descent."""
        if not self.worst:
            return costs.mean()
        return jnp.exp(jax.nn.logsumexp(8 * jnp.log(costs)) / 8) if smooth else costs.max()

    def cost(self, errors: Float[Array, "scenes period"], smooth: bool = False) -> Float[Array, ""]:
        """The cost of these mean squared errors. It is infinite if they are NaN or negative."""
        total = self.aggregate((self.emphasis * errors).sum(-1), smooth)
        return jnp.where(total >= 0, total, jnp.inf)


@partial(jit, static_argnames="bins")
def _scenes(signal: Signal, seeds: Int[Array, "draws"], bins: int) -> Float[Array, "draws bins"]:
    return jax.vmap(lambda seed: signal.scene(jax.random.key(seed))._densities(bins))(seeds)


@jit
def _tabulate(psd: Float[Array, "scenes bins"], shares: Array | None) -> Family:
    """The arrays of a `Family`. `shares` are the segments' weights, or None for "relative"."""
    peaks = jnp.where(psd.max(1) > 0, psd.max(1), 1)
    # With an even period the first segment wraps round, from the top of the band.
    period = psd.shape[1] // SLICES
    levels = jnp.roll(psd / peaks[:, None], 0 if period % 2 else SLICES // 2, 1)
    levels = levels.reshape(len(psd), period, SLICES)
    if shares is None:
        unit = jnp.ones((), psd.dtype)
        emphasis = 1 / (period * levels.mean(-1) ** 2)
    else:
        unit = peaks.max()
        shares = jnp.atleast_2d(shares / shares.sum(-1, keepdims=True))
        emphasis = shares.astype(psd.dtype) * (peaks / unit)[:, None] ** 2
    return Family(peaks, levels, emphasis, unit, False, "ls", False)
