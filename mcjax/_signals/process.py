"""The statistics and the draws of a random process, which every signal model has."""

from abc import ABC
from collections.abc import Iterator
from functools import partial
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, PRNGKeyArray

from mcjax._sampler import Instants, Kept
from mcjax._signals.schedule import Schedule, SignalDraw
from mcjax._support.checks import as_key, check_int, is_traced, is_users
from mcjax._support.compiler import jit
from mcjax._support.devices import fits_in_memory, float64
from mcjax._support.numerics import oscillation, phasor
from mcjax._support.precision import check_narrowing
from mcjax._support.pytree import Pytree, static

Spikes = tuple[Float[Array, "count"], Float[Array, "count"]]  # frequencies, and a size at each

Process = TypeVar("Process", bound="RandomProcess")


class RandomProcess(Pytree, ABC):
    """A zero-mean stationary process: its spectrum, its autocorrelation, and ways to draw it.

    Each of `psd`, `autocorrelation` and `draw` checks its arguments, then compiles the method of
    the same name with an underscore. A user may override either form, so mcjax's own programs call
    `_densities` and `_record`, which choose. `Signal` adds the arithmetic, and is the class that
    models derive from.
    """

    real: bool = static()
    gaussian: ClassVar[bool] = True
    _is_function: ClassVar[bool] = False
    _bytes_per_sample: ClassVar[int] = 32  # that a draw holds

    def _scratch(self, samples: int) -> int:
        """The entries that `draw` holds besides its `samples`."""
        return 0

    @property
    def _model(self) -> type:
        """Its class or, if that is a user's, the nearest base in mcjax."""
        return next(base for base in type(self).__mro__ if not is_users(base))

    @property
    def _overridden(self) -> set[str]:
        """The methods that a user's subclass defines, with or without the underscore.

        A built-in model's shortcuts rest on its own methods, so they look here first.
        """
        names = ("psd", "_psd", "autocorrelation", "_autocorrelation", "draw", "_draw", "scene")
        own, model = type(self), self._model
        changed = (name for name in names if getattr(own, name) is not getattr(model, name))
        return {name.lstrip("_") for name in changed}

    def psd(self, bins: int) -> Float[Array, "bins"]:
        """The mean density in each of `bins` equal segments, in ascending frequency, at fs = 1."""
        check_signal(self)
        bins = check_int("bins", bins)
        fits_in_memory(f"a spectrum of {bins:,} bins", 32 * bins, "use fewer bins or samples")
        return _psd(self, bins)

    def autocorrelation(self, lags: ArrayLike) -> Inexact[Array, "..."]:
        """`E x(n + lag) x*(n)`, for `lags` in whole Nyquist samples, of any shape."""
        lags = lags if is_traced(lags) else np.asarray(lags)
        if not is_traced(lags) and np.any(np.mod(lags, 1)):
            raise ValueError("lags must be whole numbers of Nyquist samples")
        check_signal(self)
        return _autocorrelation(self, lags)

    def draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        """A Nyquist-rate record of `samples` samples, stationary from the first."""
        key = as_key(key)
        samples = check_int("samples", samples)
        check_record(samples * max(part._bytes_per_sample for part in signals_in(self)))
        check_signal(self)
        signal = guard_gradients(self) if is_traced(self) else self
        # `jit` would remember a user's function as it first saw it.
        return signal._draw(key, samples) if has_function(self) else _draw(signal, key, samples)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        raise TypeError(f"{type(self).__name__} must define psd")

    def _autocorrelation(self, lags: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define autocorrelation")

    def _draw(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        raise TypeError(f"{type(self).__name__} must define draw")

    def _record(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
        """`draw` without its checks, unless a subclass has its own."""
        own = type(self).draw is not RandomProcess.draw
        return (self.draw if own else self._draw)(key, samples)

    def _densities(self, bins: int) -> Float[Array, "bins"]:
        """`psd` without its checks, unless a subclass has its own."""
        return (self.psd if type(self).psd is not RandomProcess.psd else self._psd)(bins)

    def _guarded(self) -> Self:
        """The same process, with a NaN derivative in any parameter that its draws cannot follow."""
        return self

    def _between(self, lags: Array, fraction: Array) -> Complex[Array, "..."]:
        """The autocorrelation at `lags + fraction`, of the signal that is band-limited to ±1/2."""
        if len(self.edges()[0]):
            raise ValueError(
                f"{type(self).__name__} has edges, so a board has no theory: use simulate"
            )
        frequencies, powers = self.lines()

        def tones(lags: Array, fraction: ArrayLike) -> Array:
            each = partial(jax.lax.broadcast_to_rank, rank=lags.ndim + 1)
            late = phasor(each(frequencies) * each(jnp.asarray(fraction)[..., None]))
            return (each(powers) * oscillation(frequencies, lags[..., None]) * late).sum(-1)

        near = jnp.arange(-self.memory, self.memory + 1)
        whole = lags + jnp.round(fraction).astype(lags.dtype)
        rest = fraction - jnp.round(fraction)
        centre = jnp.sinc(rest)
        sine = jnp.sin(jnp.pi * rest) / jnp.pi

        def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
            apart = whole - term[0]  # sinc(apart + rest), with one sine for all the terms
            far = (1 - 2 * (apart % 2)) * sine / jnp.where(apart == 0, 1, apart + rest)
            return total + term[1] * jnp.where(apart == 0, centre, far), None

        terms = near, self.autocorrelation(near) - tones(near, 0.0)
        return jax.lax.scan(jax.checkpoint(add, prevent_cse=False), tones(lags, fraction), terms)[0]

    def _draw_at(self, schedule: Schedule) -> SignalDraw | None:
        """A draw of the same law at a board's instants, or None if it takes every Nyquist sample.

        This is the one optional method. It is called outside `jit`, so it may choose shapes from
        the values of the parameters.
        """
        return RecordDraw(schedule, self) if schedule.on_grid else None

    @property
    def _has_steady_power(self) -> bool:
        """Whether no rare record has far more power than the rest. Of users' code, none can say."""
        return self.gaussian and not is_users(type(self))

    def _may_reach_edge(self) -> bool:
        """Whether it may have a line or a step near ±1/2. If so, `_draw_at` takes any schedule."""
        return False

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


@partial(jit, static_argnames="bins")
def _psd(signal: RandomProcess, bins: int) -> Float[Array, "bins"]:
    return signal._psd(bins)


@jit
def _autocorrelation(signal: RandomProcess, lags: Array) -> Inexact[Array, "..."]:
    values = signal._autocorrelation(lags.astype(int))
    return values.real if signal.real else values


@partial(jit, static_argnames="samples")
def _draw(signal: RandomProcess, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples"]:
    return signal._draw(key, samples)


class RecordDraw(SignalDraw):
    """What suits any model: draw every Nyquist sample, and read the instants from those."""

    signal: RandomProcess

    @property
    def working_samples(self) -> int:
        copies = 1 if self.schedule.on_grid else 2
        scratch = sum(part._scratch(self.schedule.samples) for part in signals_in(self.signal))
        return copies * self.schedule.samples + scratch

    @property
    def interpolated(self) -> list[RandomProcess]:
        return [] if self.schedule.on_grid or self.schedule.mixes else [self.signal]

    def __call__(self, key: PRNGKeyArray, instants: Instants) -> Kept:
        return self.schedule.read(self.signal._record(key, self.schedule.samples), instants)


def own_draw(signal: RandomProcess, schedule: Schedule) -> SignalDraw | None:
    """A model's own `_draw_at`, unless that would pass over what a user's subclass draws."""
    if signal._overridden & {"draw", "scene"}:
        return RandomProcess._draw_at(signal, schedule)
    return signal._draw_at(schedule)


def check_record(size: int) -> None:
    fits_in_memory("a record of this signal", size, "draw a shorter one")


def check_signal(signal: object, name: str = "signal") -> None:
    if not isinstance(signal, RandomProcess):
        raise ValueError(f"{name} must be a model such as White() or Bands(...), not {signal!r}")
    for leaf in jax.tree.leaves(signal):
        if isinstance(leaf, np.ndarray):
            check_narrowing("the signal's parameters", leaf, jnp.result_type(float))


@jit
def _total_power(signal: RandomProcess) -> Float[Array, ""]:
    return signal._densities(1)[0]


def has_power(signal: RandomProcess) -> Bool[Array, ""] | bool:
    """Whether the signal is not silent, even if its power is too faint for float32."""
    power = _total_power(signal)
    if is_traced(power):
        return power > 0
    if float(power) > 0:
        return True
    with float64():
        return bool(_total_power(signal) > 0)


def signals_in(signal: Process) -> Iterator[Process]:
    yield signal
    for node in jax.tree.leaves(signal, is_leaf=lambda node: _is_part(node, signal)):
        if _is_part(node, signal):
            yield from signals_in(node)


def _is_part(node: object, of: RandomProcess) -> bool:
    return isinstance(node, RandomProcess) and node is not of


def has_function(signal: RandomProcess) -> bool:
    return any(part._is_function for part in signals_in(signal))


def guard_gradients(signal: Process) -> Process:
    """The same signal, with every part `_guarded`."""
    is_part = partial(_is_part, of=signal)
    return jax.tree.map(
        lambda node: guard_gradients(node) if is_part(node) else node, signal, is_leaf=is_part
    )._guarded()
