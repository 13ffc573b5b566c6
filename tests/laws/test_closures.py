"""A function under `jit` may close over concrete JAX arrays, and the checks on them still run."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import mcjax as mc

from helpers.sizes import LONG, P7

KEY = jax.random.key(0)
WELCH, CALIBRATION = mc.WelchStream(P7, solver="ls"), mc.CalibrationStream(P7)
CALLS = {
    "sample": lambda c: mc.sample(c.y.ravel(), c.board),
    "correlogram": lambda c: mc.correlogram(c.y, c.board).psd,
    "welch": lambda c: mc.welch(c.y, c.board).psd,
    "spectrogram": lambda c: mc.spectrogram(c.y, P7, length=LONG // 4, solver="ls").psd,
    "update": lambda c: WELCH.update(c.state, c.y).recent,
    "finish": lambda c: WELCH.finish(c.state).psd,
    "calibrate": lambda c: mc.calibrate(c.y, P7).misfit,
    "finish a calibration": lambda c: CALIBRATION.finish(c.calibration).misfit,
    "reconstruct": lambda c: mc.reconstruct(c.y, c.board, spectrum=c.spectrum).samples,
    "moments": lambda c: mc.moments(c.signal, c.board, 100).variance,
    "simulate": lambda c: mc.simulate(KEY, c.signal, c.board, 100, 16).variance,
}


@cache
def concrete():
    signal = mc.White(jnp.array(2.0))
    y = mc.sample(signal.draw(KEY, 7 * LONG), P7)
    state = WELCH.update(WELCH.init(), y)
    return SimpleNamespace(
        signal=signal,
        y=y,
        board=mc.Hardware(P7, gain=jnp.array([1, 1.1, 0.9])),
        state=state,
        calibration=CALIBRATION.update(CALIBRATION.init(), y),
        spectrum=WELCH.finish(state),
    )


@pytest.mark.parametrize("name", CALLS)
def test_a_call_on_concrete_arrays_traces(name):
    values = concrete()
    assert jax.eval_shape(lambda: CALLS[name](values)).size


def test_the_checks_still_see_the_values():
    values = concrete()
    signs = jnp.sign(values.y.real)
    with pytest.warns(mc.exceptions.QuantizationWarning):
        jax.eval_shape(lambda fs: mc.welch(signs, P7, fs), 1.0)
    with pytest.raises(ValueError, match=r"estimated at fs=2, but it runs from -0\.5 "):
        jax.eval_shape(lambda y: mc.reconstruct(y, P7, 2, spectrum=values.spectrum), values.y)
