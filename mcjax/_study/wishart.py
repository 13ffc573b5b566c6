"""The engine that draws each trial's covariance, and no samples."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from mcjax._estimate.solvers.base import Covariance
from mcjax._estimate.whole_record import WholeRecord
from mcjax._sampler import Correction
from mcjax._sampler.delay import Ideal
from mcjax._signals import (
    Bands,
    RandomBands,
    Signal,
    has_function,
    is_plain,
    pinned,
    with_gains,
    without_gains,
)
from mcjax._study.boards import Boards
from mcjax._study.engines import Drawn, Engine
from mcjax._study.functions import TrialEstimator
from mcjax._study.wishart_laws import AlignedChannels, CutLaw, FlatLaw, Law
from mcjax._support.checks import is_traced
from mcjax._support.numerics import one_with_nan_derivative
from mcjax._support.precision import precision_cure
from mcjax._support.pytree import Pytree, static

_LONGEST = {32: 10**9, 64: 10**24}  # by the bits of the precision


class Wishart(Engine):
    """It draws from a flat law if every segment is flat, and otherwise from one that edges cut."""

    flat_law: "FlatLaw | _SceneLaws | None"
    cut_law: "CutLaw | _SceneLaws | None"
    flat: Bool[Array, ""]  # chooses between the two, if the signal is traced

    def __init__(
        self, signal: Signal, boards: Boards, record: WholeRecord, knows_board: bool
    ) -> None:
        """Refuse a signal, a delay or a board for which the law does not hold."""
        geometry = record.correction.geometry
        length = int(record.count)
        if not isinstance(record.delay, Ideal):
            raise ValueError(
                f"the Wishart law holds for the delay Ideal() only, not {record.delay!r}"
            )
        _check_length(length)
        terms = without_gains(signal)
        others = terms.only(lambda part: not _has_bands(part))
        rest_is_flat = _is_flat(others, geometry.period)
        if has_function(signal) or not (is_traced(rest_is_flat) or rest_is_flat):
            shown = "a function" if has_function(signal) else repr(others)
            raise ValueError(
                "the Wishart law needs White, Bands, RandomBands or a fixed spectrum that is flat "
                f"within each segment, with flat fading at most, not {shown}: use engine='direct'"
            )
        if any(part.real != signal.real for part in terms.parts):
            raise ValueError("the Wishart law does not hold for a sum of real and complex signals")

        errors = _channel_errors(boards, record.correction, signal.real, knows_board)
        if boards.usual.mixes:  # the estimator may assume another matrix
            geometry = boards.usual.nominal
        channels = AlignedChannels(geometry, errors, rest_is_flat)

        def law(of: Callable[[Signal, AlignedChannels, int], Law]) -> "Law | _SceneLaws":
            if signal.varies:
                return _SceneLaws(signal, channels, length, of)
            return of(signal, channels, length)

        flat = _is_flat(terms, geometry.period) if any(map(_has_bands, terms.parts)) else True
        flat_law = law(FlatLaw) if is_traced(flat) or flat else None
        cut_law = law(CutLaw.of) if is_traced(flat) or not flat else None
        self._set(flat_law=flat_law, cut_law=cut_law, flat=jnp.asarray(flat))

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[TrialEstimator]) -> list[Drawn]:
        return [Drawn(self.covariances(keys, keys))] * len(estimators)

    def covariances(self, keys: PRNGKeyArray, trials: PRNGKeyArray) -> Covariance:
        """One for each of the `keys`. Any scene that is `Shared` is that of the `trials`."""
        laws = [law for law in (self.flat_law, self.cut_law) if law is not None]
        draws = [jax.vmap(partial(_draw, law)) for law in laws]
        if len(draws) == 1:
            return draws[0](keys, trials)
        return jax.lax.cond(self.flat, *draws, keys, trials)


class _SceneLaws(Pytree):
    """A law for each trial of a signal that varies. Given its scene, a trial is Gaussian."""

    signal: Signal
    channels: AlignedChannels
    length: int = static()
    of: Callable[[Signal, AlignedChannels, int], Law] = static()

    def for_trial(self, key: PRNGKeyArray, trial: PRNGKeyArray) -> Law:
        scene = pinned(self.signal, trial).scene(key)
        return self.of(with_gains(scene), self.channels, self.length)


def _draw(laws: Law | _SceneLaws, key: PRNGKeyArray, trial: PRNGKeyArray) -> Covariance:
    law = laws.for_trial(key, trial) if isinstance(laws, _SceneLaws) else laws
    return law.covariance(key, *law.white(key))


def _check_length(length: int) -> None:
    """Only a traced study, or one with a user's subclass, has a long record in float32."""
    dtype = jnp.result_type(float)
    if length > (longest := _LONGEST[jnp.finfo(dtype).bits]):
        raise ValueError(
            f"at a length of {length:.2g} an estimate scatters too little for {dtype} to show: "
            f"keep to {longest:.0e}{precision_cure(dtype)}"
        )


def _channel_errors(
    boards: Boards, correction: Correction, real: bool, knows_board: bool
) -> tuple[Array, Array] | None:
    """The gain and rms noise left in each corrected channel. Other errors break the law."""
    board = boards.usual
    geometry = correction.geometry
    if real and not board.nominal.keeps_real:
        raise ValueError(
            "for a real signal the Wishart law needs real samples, and so a mixer with real=True: "
            "use engine='direct'"
        )
    if boards.are_ideal and geometry.skew is None and correction.gain is None:
        return None
    gain, skew, dc = correction.left_of(board)
    left = skew - (0 if geometry.skew is None else geometry.skew), dc, board.jitter
    known = all(not np.any(error) for error in left if not is_traced(error))
    circular = real and (board.is_complex or jnp.iscomplexobj(gain))
    if boards.tolerances is not None or board.bits or not known or circular:
        raise ValueError(
            "the Wishart law needs one board, with the skew and dc that are assumed, no jitter "
            "or bits, and real gains for a real signal: use engine='direct'"
        )
    if geometry.is_split or (real and "skew" in board.flaws and boards.schedule.length % 2 == 0):
        raise ValueError(
            "with skew the Wishart law needs an odd period and, for a real signal, an odd "
            "length: use engine='direct'"
        )
    exact = jnp.where(jnp.any(jnp.stack(left)), jnp.nan, 1)
    if not knows_board:  # the law follows the assumed skew, and so has no derivative in the other
        exact *= one_with_nan_derivative(left[0], True).mean()
    # With the least noise that there can be, the factor has a derivative at a noise of zero.
    return exact * board.gain / gain, jnp.sqrt(board.noise + jnp.finfo(exact.dtype).tiny) / gain


def _has_bands(part: Signal) -> bool:
    return is_plain(part, Bands) or is_plain(part, RandomBands)


def _is_flat(signal: Signal | None, period: int) -> Bool[Array, ""]:
    with jax.ensure_compile_time_eval():
        return jnp.array(True) if signal is None else signal.is_flat(period)


def sub_bands(signal: Signal, period: int) -> int:
    """About how many runs of bins a trial draws."""
    terms = without_gains(signal)
    flat = _is_flat(terms, period)
    if not is_traced(flat) and flat:
        return 1
    banded = [part for part in terms.parts if _has_bands(part)]
    scenes = jax.eval_shape(lambda key: [part.scene(key) for part in banded], jax.random.key(0))
    return 1 + sum(scene.limits.size for scene in scenes)
