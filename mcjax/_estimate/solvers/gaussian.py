"""The Gaussian likelihood of one covariance, and its derivatives.

With W the whitened columns, E = WᴴW and S the whitened data, Fisher's matrix is |E|² and the
Hessian is Re(E ∘ conj(2 WᴴSW − E)). Both factors are Hermitian, so Re + Im determines each, and
takes one real product. The result is the symmetric part of the entrywise product of those two sums.
"""

from functools import partial
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from mcjax._estimate.solvers.base import Covariance, at_unit_power
from mcjax._estimate.solvers.newton import Model
from mcjax._sampler import Geometry, by_sensor, diagonal_matrix, sensors_in
from mcjax._support.linalg import inverse_factor, solve_positive
from mcjax._support.numerics import einsum, like_rank, real_form
from mcjax._support.xla import unfused

Shares = Float[Array, "period"]  # each segment's part of a total power of one
Steering = Complex[Array, "channels period"]
# The vectors' real parts, above their imaginary parts. A network has them for each sensor.
Parts = Float[Array, "*sensors 2*channels period"]

_WARM_UP_STEPS = 20  # multiplicative updates, which cross decades faster than Newton's method
_WARM_UP_CHANGE = 0.1  # the updates stop once no share changes by more than this fraction


class Whitened(NamedTuple):
    """A whitening matrix M, with M R Mᴴ = I, and the whitened steering vectors W = M A."""

    matrix: Complex[Array, "channels channels"]
    vectors: Steering

    @staticmethod
    def of(model: Covariance, vectors: Steering) -> "Whitened":
        matrix = inverse_factor(model)
        return Whitened(matrix, einsum("ab,bk->ak", matrix, vectors))

    def apply(self, covariance: Covariance) -> Covariance:
        return einsum("ab,bc,dc->ad", self.matrix, covariance, self.matrix.conj())


def fisher_of(vectors: Steering) -> Float[Array, "period period"]:
    """Fisher's matrix |WᴴW|² for whitened vectors W, by one real product as in `_Curvature`."""
    real, imag = vectors.real, vectors.imag
    both = einsum("ak,al->kl", jnp.vstack([real, imag]), jnp.vstack([real + imag, imag - real]))
    return (both**2 + both.T**2) / 2


class _Curvature(NamedTuple):
    """The likelihood's curvature, formed on demand from whitened vectors W and whitened data S."""

    vectors: Parts
    data_vectors: Parts  # S W
    diagonal: Shares  # a term of the Hessian that Fisher's matrix lacks

    def __call__(self, exact: ArrayLike) -> Float[Array, "period period"]:
        """The Hessian if `exact`, and otherwise Fisher's matrix.

        With E = WᴴW, Fisher's matrix is |E|², and the Hessian is Re(E ∘ conj(2 WᴴSW - E)). Both
        factors are Hermitian, so Re + Im determines each, and takes one real product.
        """
        rows = jnp.concatenate([part.mT for part in jnp.split(self.vectors, 2, -2)], -1)

        def parts(other: Parts) -> Array:
            real, imag = jnp.split(other, 2, -2)
            columns = jnp.concatenate([real + imag, imag - real], -2)
            return einsum("...ka,...al->...kl", rows, columns)

        product = parts(self.vectors)
        product *= parts(jnp.where(exact, 2 * self.data_vectors - self.vectors, self.vectors))
        product = product.sum(range(product.ndim - 2))
        return (product + product.T) / 2 + jnp.diag(jnp.where(exact, self.diagonal, 0))


def _dots(left: Parts, right: Parts) -> Shares:
    """The real inner product of each pair of columns, summed over any sensors."""
    return (left * right).sum(range(left.ndim - 1))


def _times(matrix: Float[Array, "2*n 2*n"], columns: Complex[Array, "n m"]) -> Array:
    """The complex product, from a matrix that is already in its `real_form`."""
    parts = einsum("ab,bk->ak", matrix, jnp.vstack([columns.real, columns.imag]))
    return jax.lax.complex(*jnp.split(parts, 2))


class _RealWhitened(NamedTuple):
    """`Whitened` and the whitened data, in real arithmetic, which is faster on a CPU."""

    matrix: Float[Array, "*sensors 2*channels 2*channels"]
    data: Float[Array, "*sensors 2*channels 2*channels"]  # S
    vectors: Parts  # W
    data_vectors: Parts  # S W
    unwhitened: Parts  # R⁻¹ A

    @staticmethod
    def of(likelihood: "GaussianLikelihood", shares: Shares) -> "_RealWhitened":
        if sensors_in(likelihood.data) > 1:
            return jax.vmap(_RealWhitened.of, (0, None))(likelihood.of_each_sensor(), shares)
        model = likelihood._model(shares)
        whitening = inverse_factor(model)
        matrix = real_form(whitening)
        # Whitening only the residual keeps the factor's rounding out of the gradient. The real form
        # is built from one complex result: if its duplicate blocks were rounded separately, the
        # difference would push the densities along directions that the data barely constrain.
        half = _times(matrix, likelihood.data - model)
        data = real_form(_times(matrix, half.conj().T))
        data += jnp.eye(len(data), dtype=data.dtype)
        product = partial(einsum, "ab,bk->ak")
        vectors = product(matrix, jnp.vstack([likelihood.vectors.real, likelihood.vectors.imag]))
        unwhitened = product(real_form(whitening.conj().T), vectors)
        return _RealWhitened(matrix, data, vectors, product(data, vectors), unwhitened)

    def model(self) -> Model:
        """The likelihood's value, gradient and curvature, with the sizes of their rounding."""
        matrix, data, vectors, data_vectors, unwhitened = self
        diagonal = partial(jnp.diagonal, axis1=-2, axis2=-1)
        norms = _dots(vectors, vectors)
        value = diagonal(data).sum() / 2 - jnp.log(diagonal(matrix)).sum()
        gradient = norms - _dots(vectors, data_vectors)

        # Rounding perturbs the model by about eps, and its inverse magnifies that.
        eps = jnp.finfo(norms.dtype).eps
        value_noise = 4 * eps * ((matrix**2).sum() / 2 + abs(value))
        gradient_noise = eps / 2 * _dots(unwhitened, unwhitened)
        tolerance = gradient_noise + eps ** (2 / 3) * norms
        least_damping = (gradient_noise / norms).mean()
        curvature = _Curvature(vectors, data_vectors, jnp.zeros_like(norms))
        return Model(value, gradient, curvature, norms**2, value_noise, tolerance, least_damping)

    def pearson(self) -> Float[Array, ""]:
        """Pearson's χ² for one snapshot: ‖R^(-1/2) R̂ R^(-1/2) - I‖²."""
        return ((self.data - jnp.eye(len(self.data), dtype=self.data.dtype)) ** 2).sum() / 2


def damped_solve(matrix: Array, diagonal: Shares, sides: Array, damping: ArrayLike) -> Array:
    """Solve with `damping` times its `diagonal` added to a badly scaled, positive `matrix`."""
    units = diagonal[:, None] ** -0.5
    system = units * matrix * units.T + damping * jnp.eye(len(units), dtype=units.dtype)
    return units * solve_positive(system, units * sides)


def scoring_step(model: Model) -> tuple[Shares, Float[Array, ""]]:
    """A step of Fisher scoring, without bounds, and the χ² for one snapshot that it removes."""
    ridge = float(jnp.finfo(model.scale.dtype).eps) ** 0.5
    step = -damped_solve(model.curvature(False), model.scale, model.gradient[:, None], ridge)[:, 0]
    return step, -(model.gradient * step).sum()


def rounding(covariance: Covariance) -> float:
    """The power of white noise that outweighs the rounding in a covariance of unit power."""
    return 2 * covariance.shape[-1] * float(jnp.finfo(covariance.dtype).eps)


class GaussianLikelihood(NamedTuple):
    """The negative log-likelihood log det R + tr(R⁻¹R̂) of one sample covariance R̂, per snapshot.

    R̂ is `data`, and the model is R = A diag(shares) Aᴴ + diag(noise), where A is `vectors`. R̂ is
    scaled to about unit power, and A is `Geometry.unit_steering`, so the unknown *shares* are the
    segments' fractions of the power. A share times `Geometry.full_density` is a density.

    A network's is the sum of its sensors' own, which share the unknowns.

    `warm_up` gives a starting point, and `expand` the derivatives that Newton's method needs. The
    ML solver, the error bars, the misfit tests and the calibration all build on these.
    """

    data: Covariance
    vectors: Steering
    noise: Float[Array, "channels"]

    @classmethod
    def of(cls, covariance: Covariance, geometry: Geometry) -> Self:
        """From a covariance of about unit power, with the channels' own noise subtracted."""
        # The same faint white noise in data and model keeps both invertible, and cancels out.
        noise = geometry.channel_noise(covariance.dtype) + rounding(covariance)
        data = covariance + diagonal_matrix(noise, geometry.sensors)
        return cls(data, geometry.unit_steering(covariance.dtype), noise)

    @classmethod
    def normalized(cls, signal: Covariance, geometry: Geometry) -> tuple[Self, Array]:
        """The likelihood of a covariance once it is scaled to unit power, and that power."""
        signal, geometry, power = at_unit_power(signal, geometry)
        return cls.of(signal, geometry), power

    def of_each_sensor(self) -> "GaussianLikelihood":
        """Those of a network's sensors, stacked for `vmap`."""
        sensors = sensors_in(self.data)
        blocks = by_sensor(self.data, sensors), by_sensor(self.vectors, sensors)
        return GaussianLikelihood(*blocks, self.noise.reshape(sensors, -1))

    def loaded(self, power: ArrayLike) -> "GaussianLikelihood":
        """Diagonal loading: add white noise of this power to both the data and the model."""
        identity = jnp.eye(len(self.data), dtype=self.data.dtype)
        return self._replace(data=self.data + power * identity, noise=self.noise + power)

    def _model(self, shares: Shares) -> Complex[Array, "channels channels"]:
        real, imag = self.vectors.real, self.vectors.imag
        weighted = jnp.hstack([real * shares[None], imag * shares[None]])
        both = einsum("ak,kb->ab", weighted, jnp.vstack([(real - imag).T, (real + imag).T]))
        both += jnp.diag(self.noise)  # Re R + Im R, of which one is symmetric and one is not
        return jax.lax.complex(both + both.T, both - both.T) / 2

    def whiten(self, shares: Shares) -> Whitened:
        return Whitened.of(self._model(shares), self.vectors)

    def at(self, shares: Shares) -> "_RealWhitened":
        # Most of these products are summed next, which XLA fuses badly: see `product_before_sum`.
        return unfused(_RealWhitened.of, self, shares)

    def warm_up(self, period: int, needed: ArrayLike = True, first: Shares | None = None) -> Shares:
        """Positive shares near the optimum, by multiplicative updates. Not differentiable.

        They start from `first`, or a flat spectrum. Where they are not `needed`, it makes none.
        """
        likelihood = jax.lax.stop_gradient(self)

        def multiply(state: tuple[Shares, Array, Array]) -> tuple[Shares, Array, Array]:
            shares, step, _ = state
            _, _, vectors, data_vectors, _ = likelihood.at(shares)
            ratios = jnp.maximum(_dots(vectors, data_vectors) / _dots(vectors, vectors), 1e-3)
            moving = (step + 1 < _WARM_UP_STEPS) & (abs(ratios - 1) > _WARM_UP_CHANGE).any()
            return shares * ratios, step + 1, moving

        flat = jnp.full(self.vectors.shape[1], 1 / period, self.noise.dtype)
        start = flat if first is None else first, jnp.int32(0), jnp.asarray(needed)
        return jax.lax.while_loop(lambda state: state[2], multiply, start)[0]

    def debiased(self, shares: Shares) -> Shares:
        """Replace each share that the channels measure well by its measured power."""
        _, _, vectors, data_vectors, _ = self.at(shares)
        sensors = sensors_in(self.data)
        gain = shares * _dots(vectors, vectors) / sensors
        measured = shares * _dots(vectors, data_vectors) / sensors
        return shares * jnp.maximum(1 + gain * (measured - gain), jnp.finfo(shares.dtype).eps)

    def expand(self, shares: Shares) -> Model:
        return self.at(shares).model()

    def misfit(self, shares: Shares, count: ArrayLike) -> Array:
        """Pearson's χ² a degree of freedom, at least 1 / count. It is 1 / effective snapshots."""
        channels, period = self.data.shape[-1], self.vectors.shape[-1]
        freedom = max(channels**2 - period, channels)
        if sensors_in(self.data) == 1:
            pearson = self.at(shares).pearson()
        else:  # fading gives each sensor a spectrum of its own, which is no misfit
            alone = jax.vmap(GaussianLikelihood.least_pearson, (0, None))
            pearson = alone(self.of_each_sensor(), shares).mean()
        return jnp.maximum(pearson / freedom, 1 / count)

    def least_pearson(self, shares: Shares) -> Float[Array, ""]:
        """`pearson` after one Fisher scoring step from `shares`, which may make them negative."""
        at = self.at(shares)
        return jnp.maximum(at.pearson() - scoring_step(at.model())[1], 0)

    def in_logs(self, logs: Shares) -> Model:
        """`expand`, as a function of the log of each share."""
        shares = jnp.exp(logs)
        model = self.expand(shares)
        own = cast(_Curvature, model.curvature)
        sizes = like_rank(jnp.exp(logs / 2), own.vectors)
        gradient = shares * model.gradient
        return model._replace(
            gradient=gradient,
            curvature=_Curvature(sizes * own.vectors, sizes * own.data_vectors, gradient),
            scale=shares**2 * model.scale,
            tolerance=shares * model.tolerance,
        )
