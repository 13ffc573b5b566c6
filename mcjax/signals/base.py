"""What every signal model offers, and sums of models."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, PRNGKeyArray

from mcjax._checks import as_samples, brief, check_narrowing, is_traced, positive, whole
from mcjax._devices import fits_in_memory, float64
from mcjax._numerics import oscillation, phasor, root
from mcjax._program import as_pytree
from mcjax._pytree import Pytree, static
from mcjax.pattern import Pattern, decimate

# A pytree too, so that whatever it has precomputed passes through `jit` as data.
Sampler = Callable[[PRNGKeyArray], Inexact[Array, "channels length"]]
Source = Callable[[PRNGKeyArray], Inexact[Array, "samples"]]
Spikes = tuple[Float[Array, "count"], Float[Array, "count"]]


class Signal(Pytree, ABC):
    """The base of signal models: a zero-mean stationary process, real or circular complex.

    Frequencies are in cycles per Nyquist sample, and densities are two-sided, at `fs=1`.

    Models add with `+`, to each other and to a function from a key to a record. The terms are
    independent. A number times a model multiplies its power, so `2 * White()` is `White(2)`.

    Subclass it for a model of your own, with its parameters as annotated fields. Define `psd`,
    `autocorrelation` and `draw`, and say how the autocorrelation ends: beyond lag `memory` it must
    be just what `lines` and `edges` account for. See "A signal" in docs/extending.md.

    mcjax's own models define `_psd`, `_autocorrelation` and `_draw` instead. The public methods
    then check their arguments and compile them.

    Attributes:
        real: Whether records are real, rather than circular complex. A sum is if all its terms are.
        gaussian: Set it false in a model that is not Gaussian, and the theory will refuse it, alone
            or in a sum.

    Examples:
        >>> signal = mc.White() + 10 * mc.Bands([(0.1, 0.2)])
        >>> print(signal.psd(7).round(2))
        [1. 1. 1. 1. 8. 1. 1.]
        >>> signal.draw(jax.random.key(0), 7000).shape
        (7000,)
    """

    real: bool = static()
    gaussian: ClassVar[bool] = True
    _power: ClassVar[str | None] = None  # the field that the power is proportional to
    __array_ufunc__: ClassVar[None] = None  # so that a NumPy number leaves `*` to the model

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in {"psd", "autocorrelation", "draw"} & {*vars(cls)}:
            if getattr(getattr(cls, f"_{name}"), "__isabstractmethod__", False):
                setattr(cls, f"_{name}", lambda self, *args, name=name: getattr(self, name)(*args))

    def psd(self, bins: int) -> Float[Array, "bins"]:
        """The mean density in each of `bins` equal segments, in ascending frequency, at fs = 1."""
        check_signal(self)
        return _psd(self, whole("bins", bins))

    def autocorrelation(self, lags: ArrayLike) -> Inexact[Array, "..."]:
        """`E x(n + lag) x*(n)`, for `lags` in whole Nyquist samples, of any shape."""
        if not is_traced(lags) and ((lags := np.asarray(lags)) % 1 != 0).any():
            raise ValueError("lags must be whole numbers of Nyquist samples")
        check_signal(self)
        return _autocorrelation(self, lags)

    def draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        """A Nyquist-rate record of `samples` samples, stationary from the first."""
        samples = whole("samples", samples)
        fits_in_memory(f"a record of {samples:,} samples", 32 * samples, "draw a shorter one")
        check_signal(self)
        # `jit` would remember a user's function as it first saw it.
        return self._draw(key, samples) if has_function(self) else _draw(self, key, samples)

    @property
    def varies(self) -> bool:
        """Whether each record has a spectrum of its own, which `scene` gives."""
        return False

    def scene(self, key: PRNGKeyArray) -> "Signal":
        """A model with the true spectrum of the record that `key` draws."""
        return self

    @abstractmethod
    def _psd(self, bins: int) -> Float[Array, "bins"]: ...

    @abstractmethod
    def _autocorrelation(self, lags: Array) -> Array: ...

    @abstractmethod
    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]: ...

    def _between(self, lags: Array, fraction: Array) -> Complex[Array, "..."]:
        """The autocorrelation at `lags + fraction`, of the signal that is band-limited to ±1/2."""
        if len(self.edges()[0]):
            raise ValueError(
                f"{type(self).__name__} has edges, so a board has no theory: use simulate"
            )
        frequencies, powers = self.lines()

        def tones(lags: Array, fraction: Any) -> Array:
            at, each = lags[..., None], partial(jax.lax.broadcast_to_rank, rank=lags.ndim + 1)
            late = phasor(each(frequencies) * each(jnp.asarray(fraction)[..., None]))
            return (each(powers) * oscillation(frequencies, at) * late).sum(-1)

        near = jnp.arange(-self.memory, self.memory + 1)
        whole = lags + jnp.round(fraction).astype(lags.dtype)
        rest = fraction - jnp.round(fraction)
        centre, sine = jnp.sinc(rest), jnp.sin(jnp.pi * rest) / jnp.pi

        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            apart = whole - term[0]  # sinc(apart + rest), with one sine for all the terms
            far = (1 - 2 * (apart % 2)) * sine / jnp.where(apart == 0, 1, apart + rest)
            return total + term[1] * jnp.where(apart == 0, centre, far), None

        terms = near, self.autocorrelation(near) - tones(near, 0.0)
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), tones(lags, fraction), terms)[0]

    def sampler(self, pattern: Pattern, length: int) -> Sampler:
        """A function that draws `sample(self.draw(...), pattern)`, in law, as cheaply as it can."""
        return Decimated(self, pattern, length)

    def working_samples(self, pattern: Pattern, length: int) -> int:
        """About how many samples that function holds at once."""
        cheap = type(self).sampler is not Signal.sampler
        return (pattern.channels if cheap else pattern.period) * length

    @property
    def memory(self) -> int:
        """The lag beyond which `lines` and `edges` account for all of the autocorrelation."""
        return 0

    def lines(self) -> Spikes:
        """The frequency and power of each spectral line."""
        return jnp.zeros(0), jnp.zeros(0)

    def edges(self) -> Spikes:
        """The frequency and size of each step in the density."""
        return jnp.zeros(0), jnp.zeros(0)

    def is_flat(self, period: int) -> Bool[Array, ""]:
        """Whether the density is constant within each of `period` segments."""
        return jnp.array(False)

    @property
    def parts(self) -> tuple["Signal", ...]:
        return (self,)

    def only(self, wanted: Callable[["Signal"], bool]) -> "Signal | None":
        """The sum of the parts that are `wanted`, if any is."""
        parts = tuple(filter(wanted, self.parts))
        return Sum(parts) if parts else None

    def __add__(self, other: "Signal | Source") -> "Signal":
        if not isinstance(other, Signal) and (not callable(other) or isinstance(other, type)):
            return NotImplemented
        return Sum(self.parts + as_signal(other).parts)

    def __radd__(self, other: "Source | int") -> "Signal":
        if isinstance(other, int) and other == 0:  # for sum()
            return self
        return as_signal(other) + self if callable(other) else NotImplemented

    def __mul__(self, factor: ArrayLike) -> "Signal":
        if isinstance(factor, Signal):
            return NotImplemented
        return self._scaled(positive("a factor on a signal's power", factor, or_zero=True))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Signal":
        return self * (1 / positive("a divisor of a signal's power", divisor))

    def _scaled(self, factor: ArrayLike) -> "Signal":
        if self._power is None:
            return Scaled(self.real, self, factor)  # type: ignore[arg-type]
        return self._replace(**{self._power: getattr(self, self._power) * factor})


@partial(jax.jit, static_argnums=1)
def _psd(signal: Signal, bins: int) -> Float[Array, "bins"]:
    return signal._psd(bins)


@jax.jit
def _autocorrelation(signal: Signal, lags: Array) -> Inexact[Array, "..."]:
    values = signal._autocorrelation(lags.astype(int))
    return values.real if signal.real else values


@partial(jax.jit, static_argnums=2)
def _draw(signal: Signal, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
    return signal._draw(key, samples)


class Sum(Signal):
    """Independent signals, added. It is real only if all of them are."""

    terms: tuple[Signal, ...]

    def __init__(self, terms: tuple[Signal, ...]) -> None:
        self._set(terms=terms, real=all(term.real for term in terms))

    @property
    def parts(self) -> tuple[Signal, ...]:
        return self.terms

    @property
    def memory(self) -> int:
        return max(term.memory for term in self.terms)

    @property
    def varies(self) -> bool:
        return any(term.varies for term in self.terms)

    def scene(self, key: PRNGKeyArray) -> Signal:
        each = (term.scene(jax.random.fold_in(key, i)) for i, term in enumerate(self.terms))
        return Sum(tuple(each)) if self.varies else self

    def _scaled(self, factor: ArrayLike) -> Signal:
        return Sum(tuple(term._scaled(factor) for term in self.terms))

    def _total(self, of: Callable[[Signal], Array]) -> Any:
        return sum(map(of, self.terms))

    def _joined(self, of: Callable[[Signal], Spikes]) -> Spikes:
        frequencies, sizes = zip(*map(of, self.terms), strict=True)
        return jnp.concatenate(frequencies), jnp.concatenate(sizes)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return self._total(lambda term: term._psd(bins))

    def _autocorrelation(self, lags: Array) -> Array:
        return self._total(lambda term: term.autocorrelation(lags))

    def _between(self, lags: Array, fraction: Array) -> Complex[Array, "..."]:
        return self._total(lambda term: term._between(lags, fraction))

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return _added([lambda key, term=term: term._draw(key, samples) for term in self.terms], key)

    def sampler(self, pattern: Pattern, length: int) -> Sampler:
        return Partial(_added, [term.sampler(pattern, length) for term in self.terms])

    def working_samples(self, pattern: Pattern, length: int) -> int:
        return sum(term.working_samples(pattern, length) for term in self.terms)

    def lines(self) -> Spikes:
        return self._joined(lambda term: term.lines())

    def edges(self) -> Spikes:
        return self._joined(lambda term: term.edges())

    def is_flat(self, period: int) -> Bool[Array, ""]:
        return jnp.array([term.is_flat(period) for term in self.terms]).all()

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _added(draws: list[Any], key: PRNGKeyArray) -> Any:
    return sum(draw(jax.random.fold_in(key, index)) for index, draw in enumerate(draws))


class Wrapper(Signal):
    """A signal that is made from another, with the same key."""

    signal: Signal

    @property
    def varies(self) -> bool:
        return self.signal.varies

    def scene(self, key: PRNGKeyArray) -> Signal:
        return self._replace(signal=self.signal.scene(key))


class Scaled(Wrapper):
    """For a model whose fields mcjax does not know."""

    factor: Float[Array, ""]

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.signal.gaussian

    @property
    def memory(self) -> int:
        return self.signal.memory

    def _scaled(self, factor: ArrayLike) -> Signal:
        return self._replace(factor=self.factor * factor)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return self.factor * self.signal._psd(bins)

    def _autocorrelation(self, lags: Array) -> Array:
        return self.factor * self.signal._autocorrelation(lags)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return root(jnp.asarray(self.factor)) * self.signal._draw(key, samples)

    def lines(self) -> Spikes:
        frequencies, powers = self.signal.lines()
        return frequencies, self.factor * powers

    def edges(self) -> Spikes:
        frequencies, steps = self.signal.edges()
        return frequencies, self.factor * steps

    def is_flat(self, period: int) -> Bool[Array, ""]:
        return self.signal.is_flat(period)

    def __repr__(self) -> str:
        return f"{brief(self.factor)} * {self.signal!r}"


class Function(Signal):
    """A user's function from a key to a record, as a term of a sum. Its spectrum is unknown."""

    gaussian: ClassVar[bool] = False
    function: Partial

    def _psd(self, bins: int) -> Any:
        raise ValueError(
            "this signal holds a function, whose spectrum is unknown: simulate measures it, or "
            "takes it as truth="
        )

    def _autocorrelation(self, lags: Array) -> Array:
        return self._psd(1)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        x = as_samples(self.function(key))
        if x.ndim != 1 or len(x) < samples:
            raise ValueError(
                f"the signal function must return a record of at least length × period = "
                f"{samples:,} samples, but its shape is {x.shape}"
            )
        return x[:samples]

    def __repr__(self) -> str:
        return getattr(self.function.func, "__name__", "a function")


def as_signal(source: Signal | Source) -> Signal:
    if isinstance(source, Signal):
        return source
    if not callable(source) or isinstance(source, type):
        raise ValueError(f"signal must be a model such as White(), or a function, not {source!r}")
    return Function(False, as_pytree(source))


def has_function(signal: Signal) -> bool:
    nodes = jax.tree.leaves(signal, is_leaf=lambda node: isinstance(node, Function))
    return any(isinstance(node, Function) for node in nodes)


class Decimated(Pytree):
    """The sampler that suits any model: draw every Nyquist sample, and keep some."""

    signal: Signal
    pattern: Pattern
    length: int = static()

    def __call__(self, key: PRNGKeyArray) -> Inexact[Array, "channels length"]:
        return decimate(self.signal._draw(key, self.length * self.pattern.period), self.pattern)


def check_signal(signal: Any) -> None:
    if not isinstance(signal, Signal):
        raise ValueError(f"signal must be a model such as White() or Bands(...), not {signal!r}")
    for leaf in jax.tree.leaves(signal):
        if isinstance(leaf, np.ndarray):
            check_narrowing("the signal's parameters", leaf, jnp.result_type(float))


def check_gaussian(signal: Any) -> None:
    """Theory takes the fourth moments from the second, which holds for nothing else."""
    check_signal(signal)
    for part in signal.parts:
        if not part.gaussian:
            raise ValueError(f"theory needs a Gaussian signal, and {part!r} is not: use simulate")


def has_power(signal: Signal) -> Any:
    """Whether the signal is not silent, even if its power is too faint for float32."""
    power = _psd(signal, 1)[0]
    if is_traced(power) or power > 0:
        return power > 0
    with float64():
        return bool(_psd(signal, 1)[0] > 0)
