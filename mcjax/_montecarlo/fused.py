"""The engine for the paper's own study on a Hopper card: white noise, aligned by FIR filters."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from mcjax._montecarlo.engines import Drawn, Engine, TrialPipeline
from mcjax._montecarlo.measurement import Correlogram, Estimator
from mcjax._solvers.base import Covariance
from mcjax._support.checks import is_traced
from mcjax._support.numerics import scaled
from mcjax.delay import Filter
from mcjax.signals import Signal, White

# Mosaic GPU changes from one version to the next. Others draw the same trials through XLA.
HAS_KERNEL = (0, 11, 2) <= jax.__version_info__ < (0, 13)
_MOST_CHANNELS = 64  # the rows of the kernel's tile
_MOST_TAPS = 8  # the filters' state must fit in registers
_LEAST_LENGTH = 128  # a shorter record is mostly the filters' run-in


class FusedWhite(Engine):
    """The trials of `ModelSamples`, from a kernel that keeps only their covariances."""

    signal: White
    pipeline: TrialPipeline

    def __call__(self, keys: PRNGKeyArray, estimators: Sequence[Any]) -> Drawn:
        return [(self._covariances(keys, each), None, None) for each in estimators]

    def _covariances(self, keys: PRNGKeyArray, estimator: Any) -> Covariance:
        from mcjax._montecarlo.white_kernel import white_products  # Pallas is slow to import

        bank = estimator.delay.bank(estimator.geometry).astype(np.float32)
        length = self.pipeline.schedule.length
        return scaled(white_products(keys, bank, length), self.signal.power / length)


def can_fuse(signal: Signal, pipeline: TrialPipeline, estimators: Sequence[Estimator]) -> bool:
    schedule = pipeline.schedule
    channels = schedule.geometry.channels
    return (
        HAS_KERNEL
        and jnp.result_type(float) == np.float32
        and type(signal) is White
        and not signal.real
        and pipeline.is_ideal
        and channels <= _MOST_CHANNELS
        and _LEAST_LENGTH <= schedule.length < 2**31 // channels
        and all(map(_only_filters, estimators))
    )


def _only_filters(estimator: Estimator) -> bool:
    """Whether it does nothing to the samples but run short real filters, which have no gradient."""
    if not isinstance(estimator, Correlogram) or not isinstance(delay := estimator.delay, Filter):
        return False
    if estimator.correction.gain is not None or not estimator.geometry.on_grid:
        return False
    if type(delay).align is not Filter.align or is_traced(delay):
        return False
    bank = jax.eval_shape(type(delay).bank, delay, estimator.geometry)
    return bank.shape[1] <= _MOST_TAPS and not jnp.iscomplexobj(bank)
