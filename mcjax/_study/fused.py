"""The engine for the paper's own study on a Hopper card: white noise, aligned by FIR filters."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from mcjax._estimate.estimator import Estimator
from mcjax._estimate.solvers.base import Covariance
from mcjax._estimate.whole_record import WholeRecord
from mcjax._sampler.delay import Filter
from mcjax._signals import Signal, White
from mcjax._study.boards import Boards
from mcjax._study.engines import Drawn, Engine
from mcjax._study.functions import TrialEstimator
from mcjax._support.numerics import scaled
from mcjax._support.pytree import static

# Mosaic GPU changes often, so these are the versions whose kernel a card has checked, by the steps
# "theory: same" of benchmarks/gpu.py. Others draw the same trials through XLA.
HAS_KERNEL = (0, 11, 2) <= jax.__version_info__ < (0, 12)
SAVING = 8  # it holds no samples, but one in so many still counts towards the time of a round
_MOST_CHANNELS = 64  # the rows of the kernel's tile
_MOST_TAPS = 8  # the filters' state must fit in registers
_LEAST_LENGTH = 128  # a shorter record is mostly the filters' run-in


class FusedWhite(Engine):
    """The trials of `ModelSamples`, from a kernel that keeps only their covariances."""

    signal: White
    length: int = static()

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[TrialEstimator]) -> list[Drawn]:
        return [Drawn(self._covariances(keys, _record_of(each))) for each in estimators]

    def _covariances(self, keys: PRNGKeyArray, record: WholeRecord) -> Covariance:
        from mcjax._study.white_kernel import white_products  # Pallas is slow to import

        bank = cast(Filter, record.delay).bank(record.correction.geometry).astype(np.float32)
        return scaled(white_products(keys, bank, self.length), self.signal.power / self.length)


def can_fuse(signal: Signal, boards: Boards, estimators: Sequence[TrialEstimator]) -> bool:
    channels = boards.usual.channels
    return (
        HAS_KERNEL
        and jnp.result_type(float) == np.float32
        and type(signal) is White
        and not signal.real
        and boards.are_ideal
        and channels <= _MOST_CHANNELS
        and _LEAST_LENGTH <= boards.schedule.length < 2**31 // channels
        and all(each.solver is not None and _only_filters(_record_of(each)) for each in estimators)
    )


def _record_of(estimator: TrialEstimator) -> WholeRecord:
    return cast(WholeRecord, cast(Estimator, estimator).accumulator)


def _only_filters(record: WholeRecord) -> bool:
    """Whether it does nothing to the samples but run short real filters."""
    delay, correction = record.delay, record.correction
    if not isinstance(delay, Filter) or type(delay).align is not Filter.align:
        return False
    if correction.gain is not None or not correction.geometry.on_grid:
        return False
    bank = jax.eval_shape(type(delay).bank, delay, correction.geometry)
    return bank.shape[1] <= _MOST_TAPS and not jnp.iscomplexobj(bank)
