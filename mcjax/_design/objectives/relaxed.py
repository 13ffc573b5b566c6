"""The variance that coset weights give.

For long records, solver `"ls"` and segment levels s,

    N · Var p̂[l] = Σ_m Σ_n s[m] s[n] |Ω[m − l, n − l]|² / L²,
    Ω[i, j] = Σ_a Σ_b exp(2πj (i c_a − j c_b) / L) / λ[c_a − c_b],

where λ counts the pairs at each lag. A real signal adds a second term, with the conjugate of
Ω[m + l, n + l] in place of that of Ω[m − l, n − l]. Averaging over l with the user's weights gives
Σ κ[i, j] |Ω[i, j]|² / L², where κ is `Scene.kernel`. The pairs of each lag cancel their count, so
Ω[i, i] = Σ_d exp(2πj i d / L). That is L for i = 0 and zero otherwise, for every identifiable
pattern, and contributes κ[0, 0].

White noise has κ = 1 and variance 1/q + cost. So the entries off the diagonal sum to
1/q + cost − 1, and

    variance ≥ κ[0, 0] + (the least κ off the diagonal) · (1/q + cost_bound − 1).

For a real signal the same argument is made for each l. Real white noise has variance Σ_d u_d / λ_d
with u_d = 1 + cos(4πld/L). Lag 0 gives 2/q. The other counts sum to q(q − 1), so by the
Cauchy-Schwarz inequality the rest is at least (Σ √u_d)² / (q(q − 1)). The diagonal now contributes
s[l]², or twice that for a segment that is its own mirror, and the remainder is scaled by the least
product of two levels.

Here L is the period, q the number of channels and N the length.
"""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from mcjax._design.objectives import white
from mcjax._design.objectives.family import SLICES, Family, Signals, Weights, members, solver_name
from mcjax._design.objectives.prediction import relaxed_bound
from mcjax._estimate.solvers import Solver
from mcjax._support.checks import is_traced
from mcjax._support.devices import fits_in_memory, float64
from mcjax._support.numerics import squared
from mcjax._support.precision import in_range
from mcjax._support.pytree import Pytree, static
from mcjax._support.xla import inside_jit


def relaxed_variance(
    weights: ArrayLike,
    signal: Signals,
    segment_weights: Weights = None,
    *,
    solver: str | Solver = "ls",
) -> Float[Array, "*batch"]:
    """The variance for a known scene, as a differentiable function of coset weights.

    Use it in an `objective` for `optimize_pattern`, or in a descent of your own. For white noise
    `relaxed_cost` is cheaper.

    At the 0/1 weights of an identifiable pattern, this is `length` times the variance of the
    correlogram with the ideal delay and `fs=1`, in the limit of long records. For complex white
    noise of power 1 it comes to `1 / channels + pattern.cost`.

    Args:
        weights: How far each offset is used, from 0 to 1, shaped (..., period).
        signal: A model, or a list of them to average over.
        segment_weights: How much each segment counts in the mean, as the `weights` of
            `optimize_pattern`; all equal by default.
        solver: "ls", or "ml" for the variance of `cramer_rao`.

    Returns:
        The mean variance, shaped (...).

    Examples:
        >>> print(f"{mc.relaxed_variance([1, 1, 0, 1, 0, 0, 0], mc.White()):.2f}")
        6.33
    """
    weights = white.coset_weights(weights)
    name = solver_name(solver)
    period = weights.shape[-1]
    signals = members(signal, period)
    fits_in_memory("this variance", 28 * weights.size * period, "use fewer or shorter weights")
    # The bound squares the scene's dynamic range, so use float64 unless the call is traced.
    concrete = not is_traced((weights, signal, segment_weights)) and not inside_jit()
    in_float64 = name == "ml" and concrete
    with float64() if in_float64 else nullcontext():
        family = Family.of(signals, period, segment_weights, name)
        if in_float64:
            family.check_floor(int(np.count_nonzero(np.asarray(weights) >= 1, -1).max(initial=0)))
        variance, nonzero = _relaxed_variance(weights, family)
        if in_float64 and not np.isfinite(variance).all():
            raise ValueError("the likelihood has no bound at weights that do not see every lag")
    return in_range("this variance", variance.astype(weights.dtype), nonzero)


@jax.jit
def _relaxed_variance(
    weights: Float[Array, "*batch period"], family: Family
) -> tuple[Float[Array, "*batch"], Bool[Array, "*batch"]]:
    """The variance, and where it is not zero."""
    if family.solver == "ml":
        cost = partial(relaxed_bound, family)
    else:
        cost = partial(scenes_cost, family, Scene.of(family))
    variance = jnp.vectorize(cost, signature="(period)->()")(weights)
    return variance * family.unit.astype(variance.dtype) ** 2, variance != 0


def scenes_cost(family: Family, stack: "Scene", weights: Array, smooth: bool = False) -> Array:
    """The family's cost for "ls" at these coset weights, given `Scene.of(family)`."""
    return family.aggregate(jax.vmap(Scene.__call__, (0, None))(stack, weights), smooth)


class Scene(Pytree):
    """The tables, in FFT order, that give one scene's variance for "ls". Call it on weights."""

    levels: Float[Array, "period slices"]
    emphasis: Float[Array, "period"]
    products: Float[Array, "period period"]  # s[m] s[n], averaged over the slices
    kernel: Float[Array, "period period"]  # the same, summed over shifts l with their emphasis
    real: bool = static()
    floor: float = static(default=white.FLOOR)  # as for `white.reciprocal`

    @staticmethod
    @jax.jit
    def of(family: Family) -> "Scene":
        """The tables of all the family's scenes, stacked along a first axis."""
        return jax.vmap(partial(_tabulate, real=family.real))(family.levels, family.emphasis)

    def __call__(self, weights: Float[Array, "period"]) -> Float[Array, ""]:
        """Length times the variance, summed over the segments with their emphasis."""
        scene = jax.tree.map(lambda table: table.astype(weights.dtype), self)
        period = weights.size
        counts = white.autocorrelation(weights).at[0].set(weights.sum())
        gains = _circulant(white.reciprocal(counts, self.floor))
        rows = jnp.fft.fft(gains * weights[None]) / period
        omega = jnp.fft.ifft(weights[:, None] * rows, axis=0) * period
        variance = (scene.kernel * squared(omega)).sum()
        if self.real:
            variance += scene._mirrored(omega)
        # So far, scaling all the weights changes nothing, and faint channels are as good as whole
        # ones. So let a channel of weight w carry white noise too, of 1 / w - 1 times the power.
        noise = weights * (1 - weights) * scene.levels.mean()
        weighted_levels = _shifted_sum(scene.levels.mean(1), scene.emphasis)
        variance += 2 * period * (noise[:, None] * squared(rows) * weighted_levels[None]).sum()
        return variance + scene.emphasis.sum() * (noise[:, None] * gains**2 * noise[None]).sum()

    def _mirrored(self, omega: Complex[Array, "period period"]) -> Float[Array, ""]:
        """The extra term of a real signal. It has no kernel, so it loops over the segments."""
        period = len(omega)
        tiled = jnp.tile(jnp.stack([omega.real, omega.imag]), (1, 2, 2))

        def shifted(by: Array) -> Float[Array, "2 period period"]:
            return jax.lax.dynamic_slice(tiled, (0 * by, by, by), (2, period, period))

        @jax.checkpoint  # keeps the gradient's memory to period², not period³
        def term(segment: Array) -> Float[Array, ""]:
            return (self.products[None] * shifted(segment) * shifted(period - segment)).sum()

        # Segments l and -l have the same term.
        segments = np.arange(period // 2 + 1, dtype=np.int32)
        shares = self.emphasis[segments] + self.emphasis[-segments] * (2 * segments % period != 0)
        return (shares * jax.lax.map(term, segments)).sum()

    def bound(self, channels: int) -> float:
        """A value that no pattern goes below, tight only for a nearly flat spectrum."""
        period = self.emphasis.size
        kernel, products, emphasis = map(np.asarray, (self.kernel, self.products, self.emphasis))
        apart = ~np.eye(period, dtype=bool)
        if not self.real:
            flat = 1 / channels + white.cost_bound(period, channels)
            return float(kernel[0, 0] + kernel.min(where=apart, initial=1) * (flat - 1))
        # Real white noise has variance Σ (1 + cos(4π l d / L)) / λ[d]: apply Cauchy-Schwarz.
        lags = np.arange(period)
        shares = 1 + np.cos(4 * np.pi * np.outer(lags, lags[1:]) / period)
        whites = 2 / channels + np.sqrt(shares).sum(1) ** 2 / max(1, channels * (channels - 1))
        own = 1 + (2 * lags % period == 0)
        rest = products.min(where=apart, initial=1) * np.maximum(whites - own, 0)
        return float((emphasis * (own * products.diagonal() + rest)).sum())


def _tabulate(levels: Array, emphasis: Float[Array, "period"], real: bool) -> Scene:
    levels, emphasis = jnp.fft.ifftshift(levels, 0), jnp.fft.ifftshift(emphasis)
    products = jnp.matmul(levels, levels.T, precision="highest") / SLICES
    # Shifting both indices moves along a diagonal, so turn the diagonals into columns and back.
    index = jnp.arange(emphasis.size)
    diagonals = products[index[:, None], (index[:, None] + index[None]) % index.size]
    kernel = _shifted_sum(diagonals, emphasis)[index[:, None], index[None] - index[:, None]]
    return Scene(levels, emphasis, products, kernel, real)


def _shifted_sum(
    values: Float[Array, "period ..."], emphasis: Float[Array, "period"]
) -> Float[Array, "period ..."]:
    """Σ emphasis[l] values[i + l]. An FFT would drown weak levels in the rounding of strong."""
    return jnp.matmul(_circulant(emphasis).T, values, precision="highest")


def _circulant(column: Float[Array, "period"]) -> Float[Array, "period period"]:
    index = jnp.arange(column.size, dtype=jnp.int32)
    return column[index[:, None] - index[None]]
