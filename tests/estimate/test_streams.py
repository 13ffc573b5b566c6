"""Estimates that take a record in blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers import reference
from helpers.compiling import optimized
from helpers.reference import relative
from helpers.sizes import P13


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["correlogram", "welch"])
def test_streams_equal_the_whole_record(kind):
    y = reference.noise(1, 2, 5, 2426)
    if kind == "welch":
        options = {"nperseg": 6, "noverlap": 2, "solver": "ls", "uncertainty": True}
        stream, whole = (
            mc.WelchStream(P13, 2.0, **options),
            mc.welch(y, P13, 2.0, **options),
        )
    else:
        options = {"delay": mc.Lagrange(8), "solver": "classic"}
        stream = mc.CorrelogramStream(P13, 2.0, **options)
        whole = mc.correlogram(y, P13, 2.0, **options)
    state = stream.init(batch=(2,))
    with pytest.raises(ValueError, match="too short"):
        stream.finish(state)
    for block in np.split(y, np.cumsum([1, 1, 0, 11, 1, 2400, 11]), axis=-1):
        state = stream.update(state, block)
    for mine, theirs in zip(*map(jax.tree.leaves, (stream.finish(state), whole)), strict=True):
        np.testing.assert_allclose(mine, theirs, 1e-10)


@pytest.mark.slow
def test_float32_streams_lose_nothing_to_accumulation(float32):
    """The same block again and again is the worst case, as every rounding leans the same way."""
    pattern, repeats = mc.Pattern(3, [0, 1]), 200_000
    stream = mc.WelchStream(pattern, nperseg=1, window="boxcar", solver="ls")
    block = reference.noise(2, 2, 101).real.astype("f4")
    state = stream.init(float)
    with optimized():
        state = jax.lax.fori_loop(0, repeats, lambda _, s: stream.update(s, block), state)
    once = stream.finish(stream.update(stream.init(float), block))
    assert relative(stream.finish(state).psd, once.psd) < 1e-6


def test_streams_refuse_what_they_cannot_take():
    with pytest.raises(ValueError, match="FIR delay"):
        mc.CorrelogramStream(P13, delay=mc.Ideal())
    with pytest.raises(ValueError, match="whole record's trend"):
        mc.WelchStream(P13, detrend="constant")
    stream = mc.WelchStream(P13)
    for block, cause in [(1j, "complex"), (jnp.nan, "NaN"), (np.ones((2, 1, 1)), "batch")]:
        with pytest.raises(ValueError, match=cause):
            stream.update(stream.init(float), block * np.ones((5, 9)))
