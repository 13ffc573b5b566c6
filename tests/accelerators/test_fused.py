"""The fused kernel for white noise: on a Hopper card if there is one, or else interpreted."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._study import fused, setup, source
from mcjax._support import devices
from mcjax._support.random import circular

from helpers import reference
from helpers.sizes import P7, P13

KEY = jax.random.key(0)
HOPPER = devices.Capacity(False, 8 * 10**9, is_hopper=True)


@pytest.fixture
def hopper(monkeypatch, float32):
    monkeypatch.setattr(fused, "HAS_KERNEL", True)
    monkeypatch.setattr(devices, "capacity", lambda *_: HOPPER)
    jax.clear_caches()  # the form is chosen while tracing
    yield
    jax.clear_caches()


@pytest.fixture
def kernel(monkeypatch):
    if jax.__version_info__ < (0, 10, 2):
        pytest.skip("this JAX cannot interpret Mosaic GPU")
    from jax._src.pallas.mosaic_gpu.interpret.params import InterpretGPUParams

    from mcjax._study import white_kernel

    if not (devices.capacity().is_hopper and fused.HAS_KERNEL):
        interpreted = partial(white_kernel.mosaic_gpu.kernel, interpret=InterpretGPUParams())
        monkeypatch.setattr(white_kernel.mosaic_gpu, "kernel", interpreted)
    if jax.__version_info__ < (0, 11):  # its interpreter knows no layouts, nor transposed operands
        stand_ins = {
            "layout_cast": lambda x, layout: x,
            "load": lambda column, **layout: column[...],
            "broadcasted_iota": lambda *given, layout: jax.lax.broadcasted_iota(*given),
        }
        for name, stand_in in stand_ins.items():
            monkeypatch.setattr(white_kernel.mosaic_gpu, name, stand_in)
        monkeypatch.setattr(
            white_kernel, "_products", lambda a, b, _: a @ (a - b).T + b @ (a + b).T
        )
    return white_kernel


@pytest.mark.card
@pytest.mark.slow
def test_its_trials_are_the_papers_estimates_of_the_keys_records(kernel, hopper, monkeypatch):
    # 13 trials take two tiles, and 131 samples take three stretches, of which the last is short.
    monkeypatch.setattr(kernel, "_MOST_STEPS", 3)
    monkeypatch.setattr(source, "ModelSamples", None)  # it must not fall back
    bank = np.random.default_rng(0).normal(size=(5, 3)) * np.logspace(-1, 1, 5)[:, None]
    found = mc.simulate(KEY, mc.White(3), P13, 131, 13, delay=mc.FIR(bank), keep=True)
    for trial, estimate in enumerate(found.estimates):
        y = circular(jax.random.fold_in(KEY, trial), (5, 131), jnp.sqrt(3.0))
        exact = reference.correlogram(np.asarray(y, complex), 13, P13.offsets, bank)
        assert reference.relative(estimate, exact) < 2e-6


class Doubled(mc.Lagrange):
    def align(self, y, geometry):
        return 2 * super().align(y, geometry)


class Louder(mc.White):
    def draw(self, key, samples):
        return 2 * super().draw(key, samples)


BOARD = mc.Hardware(P7, gain=[1, 2, 3])
OTHERS = {
    "a real signal": {"signal": mc.White(real=True)},
    "a sum": {"signal": mc.White() + mc.White()},
    "a subclass": {"signal": Louder()},
    "a board": {"pattern": BOARD, "assume": P7},
    "an assumed gain": {"assume": BOARD},
    "an assumed skew": {"assume": mc.Hardware(P7, skew=[0, 0.1, 8])},
    "tolerances": {"pattern": mc.Tolerances(P7, gain=0.1)},
    "the ideal delay": {"delay": mc.Ideal()},
    "a long filter": {"delay": mc.Sinc(9)},
    "a complex filter": {"delay": mc.FIR(np.full((3, 2), 1j))},
    "a filter's own method": {"delay": Doubled(4)},
    "every sample": {"engine": "samples"},
    "a short record": {"length": 100},
    "many channels": {"pattern": mc.Pattern(67, range(65))},
    "an estimator": {"delay": mc.Ideal(), "estimator": mc.correlogram},
}


def is_fused(monkeypatch, **changes):
    """Which engine a study of white noise takes, with these `changes`."""
    usual = {"signal": mc.White(), "pattern": P7, "length": 128, "delay": mc.Lagrange(8)}

    def stop(self, is_fused):
        raise SystemExit(is_fused)

    monkeypatch.setattr(setup.Setup, "working_samples", stop)
    with pytest.raises(SystemExit) as stopped:
        mc.simulate(KEY, trials=4, **usual | changes)
    return stopped.value.code


def test_it_takes_only_the_studies_that_it_computes(hopper, monkeypatch):
    assert is_fused(monkeypatch)
    assert [name for name, changes in OTHERS.items() if is_fused(monkeypatch, **changes)] == []
    with jax.enable_x64(True):
        assert not is_fused(monkeypatch)


def test_a_gradient_goes_through_xla(hopper, monkeypatch):
    def decided(taps):
        return taps.sum() * is_fused(monkeypatch, delay=mc.FIR(taps))

    assert decided(jnp.ones((3, 2))) == 6
    assert not jax.grad(decided)(jnp.ones((3, 2))).any()
