"""`Signal`, and its arithmetic: sums, multiples, and a user's function as a term."""

import inspect
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import compress
from typing import Any, ClassVar, TypeGuard, TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Instants, Kept
from mcjax._signals.process import (
    RandomProcess,
    Spikes,
    check_signal,
    has_function,
    own_draw,
    signals_in,
)
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.checks import positive
from mcjax._support.messages import brief, warn
from mcjax._support.numerics import root
from mcjax._support.precision import as_samples
from mcjax._support.program import as_pytree
from mcjax._support.pytree import replaced, static
from mcjax.exceptions import UsageWarning

# It gives a record, or a pair of that and its true spectrum.
SignalFunction = Callable[[PRNGKeyArray], Inexact[Array, "samples"] | tuple[Array, Any]]


Model = TypeVar("Model", bound="Signal")
Term = TypeVar("Term")
Streams = tuple[int | None, ...]  # what each term of a sum folds into the key; None for nothing


class Signal(RandomProcess):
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

    _power: ClassVar[str | None] = None  # the field that the power is proportional to
    __array_ufunc__: ClassVar[None] = None  # so that a NumPy number leaves `*` to the model

    @property
    def varies(self) -> bool:
        """Whether each record has a spectrum of its own, which `scene` gives."""
        return False

    def scene(self, key: PRNGKeyArray) -> "Signal":
        """A model with the true spectrum of the record that `key` draws."""
        return self

    @property
    def parts(self) -> tuple["Signal", ...]:
        return (self,)

    def only(self, wanted: Callable[["Signal"], bool]) -> "Signal | None":
        """The sum of the parts that are `wanted`, if any is."""
        kept = [wanted(part) for part in self.parts]
        return as_sum(self).keeping(kept) if any(kept) else None

    def __add__(self, other: "Signal | SignalFunction") -> "Signal":
        if not isinstance(other, Signal) and (not callable(other) or isinstance(other, type)):
            return NotImplemented
        return Sum(self.parts + as_signal(other).parts)

    def __radd__(self, other: "SignalFunction | int") -> "Signal":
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
        if self._power is None or self._overridden:
            return Scaled(self.real, self, factor)  # type: ignore[arg-type]
        return self._replace(**{self._power: getattr(self, self._power) * factor})

    def _select(self, functions: bool) -> "Signal":
        """With only its users' functions left, or only its models. A key's records of the two add
        up to its record of the whole."""
        return self if has_function(self) == functions else Silence(real=True)


class Parametric(Signal):
    """A built-in model, which is shown as the call that makes it. Checkpoints hold that text."""

    _power: ClassVar[str] = "power"

    @property
    def _has_steady_power(self) -> bool:
        return not self._overridden

    def _as_call(self, name: str) -> str:
        fields = inspect.signature(self._model).parameters
        arguments = (f"{field}={brief(getattr(self, field))}" for field in fields)
        return f"{name}({', '.join(arguments)})"

    def __repr__(self) -> str:
        return self._as_call(self._model.__name__)


class Silence(Signal):
    """What `_select` leaves in the place of a term that it took out."""

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return jnp.zeros(bins)

    def _autocorrelation(self, lags: Array) -> Array:
        return jnp.zeros(lags.shape)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return jnp.zeros(samples, jnp.float32)

    def _draw_at(self, schedule: Schedule) -> SignalDraw:
        return _SilentDraw(schedule)


class _SilentDraw(SignalDraw):
    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        return jnp.zeros((self.schedule.geometry.channels, self.schedule.length), jnp.float32)


class Sum(Signal):
    """Independent signals, added. It is real only if all of them are."""

    terms: tuple[Signal, ...]
    streams: Streams = static()

    def __init__(self, terms: tuple[Signal, ...], streams: Streams | None = None) -> None:
        real = all(term.real for term in terms)
        self._set(terms=terms, streams=streams or _streams(terms), real=real)

    def keeping(self, wanted: Sequence[bool]) -> "Sum":
        """Some of the terms, which draw as they did among the others."""
        return Sum(tuple(compress(self.terms, wanted)), tuple(compress(self.streams, wanted)))

    @property
    def parts(self) -> tuple[Signal, ...]:
        return self.terms

    @property
    def memory(self) -> int:
        return max(term.memory for term in self.terms)

    @property
    def varies(self) -> bool:
        return any(term.varies for term in self.terms)

    @property
    def _has_steady_power(self) -> bool:
        return all(term._has_steady_power for term in self.terms)

    def scene(self, key: PRNGKeyArray) -> Signal:
        each = (term.scene(own) for term, own in _with_keys(self.terms, self.streams, key))
        return Sum(tuple(each), self.streams) if self.varies else self

    def _scaled(self, factor: ArrayLike) -> Signal:
        return Sum(tuple(term._scaled(factor) for term in self.terms), self.streams)

    def _select(self, functions: bool) -> Signal:
        return self._replace(terms=tuple(term._select(functions) for term in self.terms))

    def _joined(self, of: Callable[[Signal], Spikes]) -> Spikes:
        frequencies, sizes = zip(*map(of, self.terms), strict=True)
        return jnp.concatenate(frequencies), jnp.concatenate(sizes)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return _total(term._densities(bins) for term in self.terms)

    def _autocorrelation(self, lags: Array) -> Array:
        return _total(term.autocorrelation(lags) for term in self.terms)

    def _between(self, lags: Array, fraction: Array) -> Complex[Array, "..."]:
        return _total(term._between(lags, fraction) for term in self.terms)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        keyed = _with_keys(self.terms, self.streams, key)
        return _total(term._record(own, samples) for term, own in keyed)

    def _draw_at(self, schedule: Schedule) -> SignalDraw | None:
        # Reading a record between its samples costs the same however many terms it holds.
        draws = [own_draw(term, schedule) for term in self.terms]
        direct = [draw for draw in draws if draw is not None]
        return SumDraw(schedule, direct, self.streams) if len(direct) == len(draws) else None

    def lines(self) -> Spikes:
        return self._joined(lambda term: term.lines())

    def edges(self) -> Spikes:
        return self._joined(lambda term: term.edges())

    def is_flat(self, period: int) -> Bool[Array, ""]:
        return jnp.array([term.is_flat(period) for term in self.terms]).all()

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def as_sum(signal: Signal) -> Sum:
    """The same signal, which draws the same records."""
    return signal if isinstance(signal, Sum) else Sum((signal,), (None,))


def _streams(terms: tuple[Signal, ...]) -> Streams:
    """A varying term's stream depends on the varying terms alone, and the first keeps the key
    itself. So adding a fixed term moves no scene."""
    varying = [index for index, term in enumerate(terms) if term.varies]
    if not varying:
        return tuple(range(len(terms)))
    # That first term may hold sums too, whose streams these must avoid.
    inner = sum(isinstance(part, Sum) for part in signals_in(terms[varying[0]]))
    first = 2**28 + 2**20 * inner
    streams: list[int | None] = [first + 2**19 + index for index in range(len(terms))]
    for rank, index in enumerate(varying):
        streams[index] = first + rank if rank else None
    return tuple(streams)


class SumDraw(SignalDraw):
    terms: list[SignalDraw]
    streams: Streams = static()

    @property
    def interpolated(self) -> list[RandomProcess]:
        return [signal for term in self.terms for signal in term.interpolated]

    @property
    def working_samples(self) -> int:
        return sum(term.working_samples for term in self.terms)

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        keyed = _with_keys(self.terms, self.streams, key)
        return _total(term(own, instants) for term, own in keyed)


def _with_keys(
    terms: Sequence[Term], streams: Streams, key: PRNGKeyArray
) -> Iterator[tuple[Term, PRNGKeyArray]]:
    """Each term of a sum has its own key, the same for its record, its scene and a direct draw."""
    for term, stream in zip(terms, streams, strict=True):
        yield term, key if stream is None else jax.random.fold_in(key, stream)


def _total(arrays: Iterable[Array]) -> Array:
    return reduce(operator.add, arrays)


class Wrapper(Signal):
    """A signal that is made from another, which it draws with the same key. Unless it says
    otherwise, it has the same spectrum."""

    signal: Signal
    _scales_inner: ClassVar[bool] = False  # whether a factor on its power may go to that signal

    @property
    def varies(self) -> bool:
        return self.signal.varies

    def _scaled(self, factor: ArrayLike) -> Signal:
        if self._overridden or not self._scales_inner:
            return super()._scaled(factor)
        return self._replace(signal=self.signal._scaled(factor))

    @property
    def _has_steady_power(self) -> bool:
        return self.signal._has_steady_power

    def scene(self, key: PRNGKeyArray) -> Signal:
        return self._replace(signal=self.signal.scene(key))

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return self.signal._densities(bins)

    def _autocorrelation(self, lags: Array) -> Array:
        return self.signal.autocorrelation(lags)

    def _select(self, functions: bool) -> Signal:
        if self._overridden:
            return super()._select(functions)
        return self._replace(signal=self.signal._select(functions))


class Scaled(Wrapper):
    """A multiple of a user's model. The built-in ones scale their own field of power instead."""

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
        return self.factor * self.signal._densities(bins)

    def _autocorrelation(self, lags: Array) -> Array:
        return self.factor * self.signal.autocorrelation(lags)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        return root(jnp.asarray(self.factor)) * self.signal._record(key, samples)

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
    """A user's function from a key to a record, as a term of a sum. Its spectrum is unknown,
    unless it returns that too: see `with_stated_truths`."""

    gaussian: ClassVar[bool] = False
    _is_function: ClassVar[bool] = True
    function: Partial
    centred: bool = static(default=False)  # whether spare samples lie at both ends, or at the last

    def _whole(self, key: PRNGKeyArray) -> Inexact[Array, "available"]:
        return as_samples(record_and_truth(self.function(key))[0])

    def available(self, key: PRNGKeyArray) -> int:
        """How many samples it gives."""
        return jax.eval_shape(lambda key: self._whole(key), key).size

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        raise ValueError(
            "this signal holds a function, whose spectrum is unknown: simulate measures it, or "
            "takes it as truth="
        )

    def _autocorrelation(self, lags: Array) -> Array:
        return self._psd(1)

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        x = self._whole(key)
        if x.ndim != 1 or len(x) < samples:
            raise ValueError(
                f"the signal function must return a record of at least length × period = "
                f"{samples:,} samples, but its shape is {x.shape}"
            )
        first = (len(x) - samples) // 2 if self.centred else 0
        return x[first : first + samples]

    def __repr__(self) -> str:
        return getattr(self.function.func, "__name__", "a function")


def record_and_truth(found: Any) -> tuple[ArrayLike, Any]:
    """What a function returned, with None for a truth that it does not state."""
    return found if isinstance(found, tuple) and len(found) == 2 else (found, None)


def as_signal(source: Signal | SignalFunction, name: str = "signal") -> Signal:
    if isinstance(source, Signal):
        return source
    if not callable(source) or isinstance(source, type):
        raise ValueError(f"{name} must be a model such as White(), or a function, not {source!r}")
    return Function(False, as_pytree(source))


def is_muted(signal: Signal) -> bool:
    """Whether every function in it has been multiplied by zero."""
    parts = list(signals_in(signal))
    zeros = [part for part in parts if isinstance(part, Scaled) and part.factor == 0]
    muted = sum(each._is_function for part in zeros for each in signals_in(part))
    return muted >= sum(part._is_function for part in parts)


def centred(signal: Signal) -> Signal:
    """The same signal, whose functions give the middle of what they return, and not its start."""
    return replaced(signal, Function, lambda part: part._replace(centred=True))


def check_gaussian(signal: Signal) -> None:
    """Theory derives the fourth moments from the second, which holds only for a Gaussian."""
    check_signal(signal)
    for part in signal.parts:
        if not part.gaussian:
            raise ValueError(f"theory needs a Gaussian signal, and {part!r} is not: use simulate")
    for each in signals_in(signal):
        if each._overridden and "autocorrelation" not in each._overridden:
            warn(
                UsageWarning,
                f"{type(each).__name__} overrides {min(each._overridden)} but not autocorrelation, "
                "so theory may describe the model that it derives from: override all three",
            )


def is_plain(signal: Signal, model: type[Model]) -> TypeGuard[Model]:
    return isinstance(signal, model) and not signal._overridden
