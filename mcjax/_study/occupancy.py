"""Which segments a signal occupies, for a detection's scores and a batch's labels."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from mcjax._signals import Signal, as_sum, unfaded, with_stated_truths
from mcjax._study.keys import key_for


def sought_in(
    signal: Signal, noise: Signal | None, key: PRNGKeyArray, traced: bool = False
) -> Signal:
    """A model of where each trial's signal lies. A detector is not told how that has faded."""
    scene = as_sum(signal if noise is None else signal + noise)
    # As a term beside the noise it keeps its stream, so that a key draws the trial's own scene.
    terms = scene.keeping([place < len(signal.parts) for place in range(len(scene.parts))])
    return unfaded(with_stated_truths(terms, key_for(scene, key), traced) or terms)


def faintest(floor: Float[Array, "period"], length: int, level: float) -> Float[Array, "period"]:
    """The least density of a signal at this `level` that matters beside a `floor` of noise. It is
    a tenth of what every Nyquist sample could show."""
    return floor * (0.1 / length**0.5 / level if level else np.inf)


def occupied_segments(
    psd: Float[Array, "period"], least: Float[Array, "period"]
) -> Bool[Array, "period"]:
    """All but those far below the peak, as a filter's skirt is, and below the `least` too."""
    return psd > jnp.minimum(1e-6 * psd.max(), least)
