"""A user's signal function, estimator and statistic, checked and traced into programs."""

import inspect
from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from mcjax._estimate.estimator import Estimator
from mcjax._estimate.spectrum import Spectrum, frequencies
from mcjax._sampler import Geometry, Kept, Sampler, resolve
from mcjax._sampler.hardware import assumed
from mcjax._signals import Signal
from mcjax._support import devices
from mcjax._support.checks import is_traced
from mcjax._support.compiler import jit
from mcjax._support.double import at_present_precision
from mcjax._support.messages import warn
from mcjax._support.precision import as_samples
from mcjax._support.program import Program, as_pytree, trace
from mcjax._support.pytree import Pytree, static
from mcjax.exceptions import UsageWarning

StatisticFunction = Callable[..., object]
# What neural networks call their options, which often default to None
_OPTIONS = {
    "key",
    "rng",
    "rngs",
    "state",
    "mask",
    "deterministic",
    "inference",
    "train",
    "training",
}


def _parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _positional(function: Callable[..., object]) -> list[inspect.Parameter]:
    return [each for each in _parameters(function) if each.kind <= each.POSITIONAL_OR_KEYWORD]


def takes_sampler(estimator: Callable[..., object]) -> bool:
    return len(_positional(estimator)) >= 2


def takes_truth(statistic: StatisticFunction) -> bool:
    """Whether it needs two arguments. `jnp.max`, which merely allows more, does not."""
    return sum(each.default is each.empty for each in _positional(statistic)) == 2


def _check_signature(estimator: Callable[..., object], sampler: Sampler) -> None:
    """Refuse an estimator that does not seem to be written for `(y)` or for `(y, sampler)`."""
    if takes_sampler(estimator):
        second = _positional(estimator)[1]
        has_default = second.default is not second.empty
        if second.name in _OPTIONS or (
            has_default and not isinstance(second.default, Sampler | None)
        ):
            raise ValueError(
                f"an estimator takes (y) or (y, sampler), so its parameter {second.name} would get "
                "the sampler: make that keyword-only, or bind it with functools.partial"
            )
        return
    for each in _parameters(estimator):
        if isinstance(each.default, Sampler):
            try:
                assumed(sampler, each.default)
            except ValueError:
                raise ValueError(
                    f"the estimator has {each.name}={each.default!r}, but the study's sampler is "
                    f"{sampler!r}: define it as estimator(y, sampler)"
                ) from None


def record_program(signal: Signal, key: PRNGKeyArray, samples: int, traced: bool) -> Program:
    def record(signal: Signal, key: PRNGKeyArray) -> Inexact[Array, "samples"]:
        return signal._record(key, samples)

    return trace(Partial(record, signal), key, derivatives=traced)


def functions_program(signal: Signal, key: PRNGKeyArray, samples: int, traced: bool) -> Program:
    """The draw of a signal's functions alone. It warns if their trials would repeat."""
    program, again = (record_program(signal._select(True), key, samples, traced) for _ in range(2))
    cure = "It runs once, not once a trial, so draw with jax.random from the key"
    # A fixed waveform beside a random model still gives trials that differ.
    if not all(program.reads) and not all(record_program(signal, key, samples, traced).reads):
        warn(
            UsageWarning,
            f"the signal function ignores its key, so every trial has the same record. {cure}",
        )
    elif program.differs_from(again):
        warn(
            UsageWarning,
            f"the signal function draws without its key, and every trial repeats that. {cure}",
        )
    return program


def _as_spectrum(found: object) -> Spectrum:
    """What a user's estimator returned, as a `Spectrum` of real densities."""
    if isinstance(found, tuple) and len(found) == 2:
        found = Spectrum(found[0], found[1], jnp.array(True))
    if not isinstance(found, Spectrum):
        raise ValueError("the estimator must return a Spectrum, or a pair of freqs and psd")
    shapes = jnp.shape(found.freqs), jnp.shape(found.psd)
    if len(shapes[0]) != 1 or shapes[0] != shapes[1] or jnp.iscomplexobj(found.psd):
        raise ValueError(
            "the estimator must give one real density for each frequency, but their shapes are "
            f"{shapes[1]} and {shapes[0]}"
        )
    if not found.is_density:
        raise ValueError("the truth is a density, so the estimator needs scaling='density'")
    return found._replace(psd=as_samples(found.psd), converged=jnp.all(found.converged))


class FunctionEstimator(Pytree):
    """A user's function in the place of an `Estimator`. It does all its work as it accumulates."""

    solver: ClassVar[None] = None
    solver_memory: ClassVar[int] = 0
    program: Program
    geometry: Geometry  # the one that it is told to assume
    fs: Float[Array, ""]
    unread: frozenset[int] = static(default=frozenset())  # leaves of its spectrum, left as zeros

    def __init__(
        self, function: Callable[..., object], sampler: Sampler, y: Kept, fs: Array, traced: bool
    ) -> None:
        """`y` gives the shape and type of a trial's samples."""
        _check_signature(function, sampler)
        board = resolve(sampler, fusing=True)

        def spectrum(own: Callable[..., object], y: Kept) -> Spectrum:
            y = y.reshape(*board.rows, -1)
            try:
                return _as_spectrum(own(y, sampler) if takes_sampler(own) else own(y))
            except TypeError as error:
                error.add_note(
                    f"An estimator gets samples of shape {y.shape}; a Solver, their covariance"
                )
                raise

        # What a `Partial` binds stays data. Any other function keeps the signature that it has.
        bind = Partial if isinstance(function, Partial) else partial
        with at_present_precision():  # many trials need speed more than range
            program = trace(bind(spectrum, function), y, derivatives=traced)
        self._set(program=program, geometry=board.geometry, fs=_checked_rate(program, fs))

    def accumulate(self, y: Inexact[Array, "trials channels length"]) -> Spectrum:
        # Side by side, every trial would iterate as long as the slowest, and take every branch.
        in_turn = devices.on_cpu() and self.program.iterates
        return jax.lax.map(self._spectrum, y) if in_turn else jax.vmap(self._spectrum)(y)

    def for_statistic(self, statistic: Program | None) -> "FunctionEstimator":
        """A copy that skips what neither a study nor this `statistic` reads, such as a misfit."""
        marks = jax.tree.map(lambda _: False, self.program.result)
        needed = jax.tree.leaves(marks._replace(freqs=True, psd=True, converged=True))
        reads = needed if statistic is None else statistic.reads
        unread = (at for at, is_needed in enumerate(needed) if not (is_needed or reads[at]))
        return self._replace(unread=frozenset(unread))

    def _spectrum(self, y: Kept) -> Spectrum:
        spectrum = self.program(y)
        each = enumerate(jax.tree.leaves(spectrum))
        leaves = [jnp.zeros_like(leaf) if at in self.unread else leaf for at, leaf in each]
        return jax.tree.unflatten(jax.tree.structure(spectrum), leaves)

    def solve(self, sums: Spectrum) -> Spectrum:
        return sums


TrialEstimator = Estimator | FunctionEstimator


def _checked_rate(estimator: Program, fs: Array) -> ArrayLike:
    """The Nyquist rate behind the estimator's frequencies, which must agree with `fs`."""
    found = _rate(estimator, fs)
    rate, even = found if is_traced(found) else jax.device_get(found)
    agrees = (fs == 1) | (abs(rate - fs) < 1e-4 * fs)
    if is_traced((even, agrees)):
        return jnp.where(even & agrees, rate, jnp.nan)
    if not even:
        raise ValueError(
            "the estimator's frequencies must be those of a two-sided spectrum, "
            "fftshift(fftfreq(bins, 1 / fs)), so that the truth can be put on them"
        )
    if not agrees:
        raise ValueError(f"fs is {fs:g}, but the estimator's frequencies are for {rate:g}")
    return fs if abs(rate - fs) < 1e-4 * fs else np.asarray(rate)


@jit
def _rate(estimator: Program, fs: Array) -> tuple[Array, Array]:
    """Run the estimator on zeros. The compiler drops all but its frequencies, so this is cheap."""
    return implied_rate(estimator(estimator.zeros()).freqs, fs)


def implied_rate(freqs: Array, fs: ArrayLike) -> tuple[Array, Array]:
    """The Nyquist rate behind `freqs`, or `fs` for one bin, and whether they are two-sided."""
    freqs = jnp.asarray(freqs, float)
    bins = len(freqs)
    rate = jnp.asarray(fs, float) if bins == 1 else -freqs[0] * bins / (bins // 2)
    return rate, (abs(freqs - frequencies(bins, rate)) < 0.1 * rate / bins).all()


def with_truth(statistic: StatisticFunction) -> Partial:
    if takes_truth(statistic):
        return as_pytree(statistic)
    return Partial(_of_densities, as_pytree(statistic))


def _of_densities(statistic: StatisticFunction, spectrum: Spectrum, _: Array) -> object:
    try:
        return statistic(spectrum.psd)
    except AttributeError as error:
        error.add_note("A statistic of one argument gets the densities; of two, (spectrum, truth)")
        raise


def statistic_program(statistic: StatisticFunction, spectrum: Spectrum, traced: bool) -> Program:
    def values(statistic: StatisticFunction, trial: tuple[Spectrum, Array]) -> Array:
        found = statistic(*trial)
        if found is None:
            raise ValueError(
                "the statistic returned None. With a solver, a trial's Spectrum holds only freqs, "
                "psd and converged: for more, pass an estimator that calls correlogram"
            )
        if not isinstance(found, jax.Array | np.ndarray | Number) or jnp.iscomplexobj(found):
            raise ValueError("the statistic must return one real array: use jnp.stack for several")
        return jnp.asarray(found).astype(float)

    return trace(
        Partial(values, with_truth(statistic)), (spectrum, spectrum.psd), derivatives=traced
    )
