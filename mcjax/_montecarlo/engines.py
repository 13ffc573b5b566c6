"""Ways to draw one trial's channel covariance, or its spectrum."""

from abc import ABC, abstractmethod
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from mcjax import _random
from mcjax._checks import is_traced
from mcjax._montecarlo.bench import Bench
from mcjax._montecarlo.keys import each, for_models
from mcjax._numerics import einsum, root, scaled
from mcjax._program import Program
from mcjax._pytree import Pytree, static
from mcjax.delay import Ideal
from mcjax.estimate._correlogram import segment_densities
from mcjax.estimate._covariance import gram
from mcjax.estimate._spectrum import Spectrum
from mcjax.estimate.solvers.base import Covariance
from mcjax.signals import Signal, White
from mcjax.signals._spectral import square_factor
from mcjax.signals.base import Sampler

Drawn = tuple[Covariance | Spectrum, Float[Array, "trials bins"] | None]


class Engine(Pytree, ABC):
    @abstractmethod
    def __call__(self, keys: PRNGKeyArray) -> Drawn:
        """For each key a covariance or a spectrum, and its true densities if they are its own."""


class Excerpt(Pytree):
    """Every Nyquist sample of a model, for a board that reads between them."""

    signal: Signal
    samples: int = static()

    def __call__(self, key: PRNGKeyArray) -> Inexact[Array, "samples"]:
        return self.signal._draw(key, self.samples)


class Samples(Engine):
    """Draw the samples of a model, and run the estimator on them."""

    sampler: Sampler  # of the kept samples, or of an excerpt if the bench reads between samples
    bench: Bench
    varying: Signal | None  # the model, if each trial has a truth of its own
    bins: int = static()

    def __call__(self, keys: PRNGKeyArray) -> Drawn:
        y = jax.vmap(lambda key: self.bench.convert(self.sampler(key), key))(keys)
        found = self.bench.observe(y)
        if (signal := self.varying) is None:
            return found, None
        return found, jax.vmap(lambda key: signal.scene(key)._psd(self.bins))(keys)


class Records(Engine):
    """Sample the Nyquist-rate records that a user's function draws."""

    source: Program
    bench: Bench
    bins: int | None = static()  # in which to measure each record's truth, if it is not known

    def __call__(self, keys: PRNGKeyArray) -> Drawn:
        x = each(self.source, keys, keys)
        found = self.bench.observe(jax.vmap(self.bench.sample)(x, for_models(keys)))
        if self.bins is None:
            return found, None
        return found, jax.vmap(partial(segment_densities, period=self.bins))(x)


class Wishart(Engine):
    """Draw the covariance from its law, by Bartlett's decomposition, with no samples at all."""

    factor: Inexact[Array, "channels channels"] | Float[Array, ""]
    edge: Complex[Array, "channels"] | None
    length: Float[Array, ""]
    channels: int = static()
    real: bool = static()

    def __init__(self, signal: Signal | Program, bench: Bench) -> None:
        pattern, delay = bench.correction.geometry, bench.delay
        length = bench.correction.length(bench.length)
        if not isinstance(delay, Ideal):
            raise ValueError(f"the Wishart law holds for the delay Ideal() only, not {delay!r}")
        flat = isinstance(signal, Signal) and signal.is_flat(pattern.period)
        if not isinstance(signal, Signal) or not (is_traced(flat) or flat):
            shown = repr(signal) if isinstance(signal, Signal) else "a function"
            raise ValueError(
                "the Wishart law needs a spectrum that is flat within each segment, such as "
                f"White() or Bands.from_segments(levels), not {shown}"
            )
        if any(part.real != signal.real for part in signal.parts):
            raise ValueError("the Wishart law does not hold for a sum of real and complex signals")
        errors = bench.linear_errors(signal.real)
        if isinstance(signal, White) and errors is None:
            factor = root(jnp.asarray(signal.power))
        else:
            wide = pattern.steering() * root(signal.psd(pattern.period) / pattern.period)[None]
            if errors is not None:
                wide = jnp.hstack([errors[0][:, None] * wide, jnp.diag(errors[1])])
            factor = square_factor(jnp.hstack([wide.real, wide.imag]) if signal.real else wide)
        # Real channels stay real when aligned, but for the bin at -1/2 that an even length has.
        edge = None
        if signal.real and length % 2 == 0:
            edge = delay.response(pattern, jnp.array([-0.5]))[:, 0]
        self._set(
            factor=jnp.where(flat, factor, jnp.nan), edge=edge, length=jnp.asarray(float(length))
        )
        self._set(channels=pattern.channels, real=signal.real)

    def __call__(self, keys: PRNGKeyArray) -> Drawn:
        return jax.vmap(self._trial)(keys), None

    def _trial(self, key: PRNGKeyArray) -> Covariance:
        q, unit = self.channels, self.length**-0.5
        freedom = self.length - (self.edge is not None) - jnp.arange(q)
        half = 2 if self.real else 1
        chi = unit * jnp.sqrt(half * _random.gamma(key, jnp.maximum(freedom, 1) / half))
        normals = _random.gaussian(key, (q, q), unit, self.real)
        bartlett = jnp.where(np.eye(q, dtype=bool), chi, jnp.tril(normals))
        total = gram(self._coloured(jnp.where(freedom > 0, bartlett, 0)))
        if self.edge is not None:
            spare = jnp.diagonal(normals)[:, None]  # the draws that chi replaced
            total += gram(self.edge[:, None] * self._coloured(spare))
        return total

    def _coloured(self, white: Inexact[Array, "channels n"]) -> Inexact[Array, "channels n"]:
        if self.factor.ndim:
            return einsum("ab,bn->an", self.factor, white)
        return white * self.factor if self.real else scaled(white, self.factor)
