"""The spectra that a user's function states beside its records, as a model that varies."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._signals.base import Function, Signal, record_and_truth
from mcjax._signals.process import has_function, signals_in
from mcjax._support.checks import nan_unless
from mcjax._support.numerics import resampled
from mcjax._support.program import Program, trace
from mcjax._support.pytree import replaced

_AVERAGED = 1024  # scenes, for the mean spectrum, which only says where a detector should look
_FINE = 100  # with so many stated bins in each of the estimate's, a few cut ones do no harm


class Stated(Signal):
    """It takes a function's place in the truth of a study, and draws nothing."""

    gaussian: ClassVar[bool] = False
    truth: Program  # from a key to that record's densities, or to a model of them

    @property
    def varies(self) -> bool:
        return True

    def scene(self, key: PRNGKeyArray) -> Signal:
        truth = self.truth(key)
        return truth.scene(key) if isinstance(truth, Signal) else _Densities(False, truth)

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        keys = jax.random.split(jax.random.key(0), _AVERAGED)

        def add(total: Array, key: PRNGKeyArray) -> tuple[Array, None]:
            return total + self.scene(key)._densities(bins) / _AVERAGED, None

        return jax.lax.scan(add, jnp.zeros(bins), keys)[0]

    def __repr__(self) -> str:
        return "a function"


class _Densities(Signal):
    """A spectrum that is flat over each of some equal segments."""

    gaussian: ClassVar[bool] = False
    levels: Float[Array, "segments"]

    def _psd(self, bins: int) -> Float[Array, "bins"]:
        return resampled(nan_unless(self.levels >= 0, self.levels), bins)

    def _autocorrelation(self, lags: Array) -> Array:
        count = len(self.levels)
        return jnp.fft.ifft(jnp.fft.ifftshift(self.levels))[lags % count] * jnp.sinc(lags / count)


def with_stated_truths(signal: Signal, key: PRNGKeyArray, traced: bool) -> Signal | None:
    """The signal with each function `Stated`, or None if it has one that states no truth."""

    def stated(part: Function) -> Signal:
        program = trace(Partial(_truth, part.function), key, derivatives=traced)
        return part if program.result is None else Stated(False, program)

    known = replaced(signal, Function, stated)
    if not has_function(known):
        return known
    if any(isinstance(part, Stated) for part in signals_in(known)):
        raise ValueError("only some of this signal's functions return their psd: let all or none")
    return None


def _truth(function: Partial, key: PRNGKeyArray) -> Signal | Float[Array, "segments"] | None:
    _, truth = record_and_truth(function(key))
    if truth is None or (isinstance(truth, Signal) and not has_function(truth)):
        return truth
    if (
        isinstance(truth, Signal)
        or np.ndim(truth) != 1
        or jnp.iscomplexobj(truth)
        or not len(truth)
    ):
        raise ValueError(
            "a signal function that returns (record, psd) must give a model, or one real density "
            f"for each of some equal segments, not {truth!r}"
        )
    return jnp.asarray(truth, float)


def check_resolution(signal: Signal, bins: int) -> None:
    """Refuse to guess how a stated bin's power divides between two of these `bins`."""
    for part in signals_in(signal):
        truth = part.truth.result if isinstance(part, Stated) else None
        if not isinstance(truth, jax.ShapeDtypeStruct) or truth.size == 1:
            continue
        # The bins are centred on zero, so only an odd number of them fills a coarser one.
        nests = truth.size % (2 * bins) == bins
        if not nests and truth.size < _FINE * bins:
            raise ValueError(
                f"the signal function's psd has {truth.size:,} bins, and the estimate has "
                f"{bins:,}, whose edges would cut them: return {bins:,}, an odd multiple of that, "
                f"{_FINE * bins:,} or more, or a model"
            )
