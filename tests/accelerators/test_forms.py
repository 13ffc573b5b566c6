"""The kernels that are written for an accelerator, run on the CPU beside its own."""

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax._estimate.solvers import linear
from mcjax._support import devices
from mcjax._support.program import equations

from helpers import reference
from helpers.reference import decibels
from helpers.sizes import P7, P13


def plan_for_accelerator(monkeypatch):
    monkeypatch.setattr(devices, "capacity", lambda *_: devices.Capacity(False, 8 * 10**9))


@pytest.mark.slow
def test_a_study_and_its_gradient_are_those_of_a_cpu(monkeypatch, request):
    def study(level):
        signal = mc.White() + mc.Bands([(0.1, 0.2)], level)
        options = {"delay": mc.Sinc(8), "solver": "ml", "keep": True, "chunk": 1024}
        found = mc.simulate(jax.random.key(0), signal, P7, 64, 1024, **options)
        return found.mean.sum(), found.estimates

    slope, estimates = jax.grad(study, has_aux=True)(1e4)
    plan_for_accelerator(monkeypatch)
    jax.clear_caches()  # the form is chosen while tracing
    request.addfinalizer(jax.clear_caches)
    found = jax.grad(study, has_aux=True)(1e4)
    np.testing.assert_allclose(found[0], slope, 1e-6)
    assert decibels(found[1] + 1e-3, estimates + 1e-3) < 1e-3


def test_estimates_add_in_a_fixed_order(monkeypatch, request):
    """A GPU adds the terms of a scatter in whatever order they arrive."""
    y = reference.noise(0, 2, 5, 64) + 100 * np.exp(2j * np.pi * P13.offsets / 13)[:, None]
    usual = mc.correlogram(y, P13)
    plan_for_accelerator(monkeypatch)
    monkeypatch.setattr(linear, "_DENSE", 0)  # as for a long period
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    program = jax.make_jaxpr(lambda y: mc.correlogram(y, P13))(y)
    sums = [step for step in equations(program) if step.primitive.name == "scatter-add"]
    assert not [step for step in sums if step.outvars[0].aval.dtype.kind in "fc"]
    found = mc.correlogram(y, P13)
    np.testing.assert_allclose(found.psd[1], reference.correlogram(y[1], 13, P13.offsets), 1e-8)
    np.testing.assert_allclose(found.misfit, usual.misfit, 1e-6)
