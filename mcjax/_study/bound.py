"""The Cramér-Rao bound on the normalised mean squared error of a sweep's rows."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from mcjax._sampler import Sampler
from mcjax._sampler.tolerances import Tolerances, nominal_board
from mcjax._signals import Signal, at_sensors, signals_in
from mcjax._study.experiment import trial_keys
from mcjax._study.keys import for_models
from mcjax._study.measurement import scenes_of
from mcjax._support.compiler import jit
from mcjax._support.double import in_float64
from mcjax._theory.cramer_rao import bounds_at

_SCENES = 256  # in one call
_MOST_SCENES = 4096  # their mean is then known to about 1%


def nmse_bound(
    key: PRNGKeyArray, trials: int, signal: Signal, length: int, sampler: Sampler | Tolerances
) -> float:
    """Σ bound / Σ truth², averaged over the scenes of the first trials.

    It is infinite for a sampler that is not identifiable, as no estimate is then unbiased.
    """
    board = nominal_board(sampler)
    key = for_models(key)
    for part in signal.parts:
        scene = jax.eval_shape(part.scene, key) if part.varies else part
        if not all(each.gaussian for each in signals_in(scene)):
            raise ValueError(f"the bound is for Gaussian scenes, which {part!r} lacks: drop bound")
    if not board.geometry.is_identifiable:
        return np.inf
    if signal.varies:
        truth, count = at_sensors(signal, board.nominal.sensors), min(trials, _MOST_SCENES)
        firsts = np.arange(0, count, _SCENES, dtype=np.uint32)
        batches = [_scenes(key, first, truth, board.period) for first in firsts]
    else:
        batches, count = [signal.psd(board.period)[None]], 1

    def bound_at(psd: Float[Array, "scenes period"]) -> Float[Array, "scenes period"]:
        return bounds_at(jnp.asarray(psd, float), signal.real, board, length, 1.0)

    bounds = [in_float64(bound_at, psd) for psd in batches]  # a fade may lift a band far up
    variances = np.vstack(bounds)[:count]
    truths = np.vstack(batches, dtype=float)[:count]
    return float(np.mean(variances.sum(1) / (truths**2).sum(1)))


@partial(jit, static_argnames="period")
def _scenes(
    key: PRNGKeyArray, first: Array, signal: Signal, period: int
) -> Float[Array, "scenes period"]:
    keys = trial_keys(key, first + jnp.arange(_SCENES, dtype=first.dtype))
    return scenes_of(signal, keys, period)
