"""A solver, a filter and a signal of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax import Solver
from mcjax._sampler.delay import Filter

from helpers import reference
from helpers.sizes import P7

KEY = jax.random.key(0)


class ReleasedSolver(Solver):
    """Reads the power along each steering vector, times a gain."""

    gain: float

    def solve(self, covariance, pattern, count):
        turns = jnp.outer(pattern.offsets, jnp.arange(pattern.period) - pattern.period // 2)
        vectors = jnp.exp(2j * jnp.pi * turns / pattern.period)
        beams = jnp.einsum("ak,...ab,bk->...k", vectors.conj(), covariance, vectors).real
        return self.gain * beams, jnp.ones(covariance.shape[:-2], bool)

    def linearize(self, psd, pattern):
        raise NotImplementedError


class ReleasedFilter(Filter):
    """Linear interpolation."""

    def bank(self, pattern):
        fraction = jnp.asarray(pattern.offsets, float) / pattern.period
        return jnp.stack([1 - fraction, fraction], axis=-1)


class ReleasedSignal(mc.Signal):
    """Real white noise plus an echo of it, one sample later."""

    echo: float
    memory = 1

    def _psd(self, bins):
        angles = 2 * jnp.pi * (jnp.arange(bins) - bins // 2) / bins
        return 1 + self.echo**2 + 2 * self.echo * jnp.cos(angles) * jnp.sinc(1 / bins)

    def _autocorrelation(self, lags):
        return (lags == 0) * (1 + self.echo**2) + (abs(lags) == 1) * self.echo

    def _draw(self, key, samples):
        white = jax.random.normal(key, (samples + 1,))
        return white[1:] + self.echo * white[:-1]


class OwnSolver(mc.Solver):
    """The same three, from exported names alone and with no underscore."""

    gain: float
    solve = ReleasedSolver.solve


class OwnFilter(mc.Filter):
    bank = ReleasedFilter.bank


class OwnSignal(mc.Signal):
    echo: float
    memory = 1

    def psd(self, bins):
        angles = 2 * jnp.pi * (jnp.arange(bins) - bins // 2) / bins
        return 1 + self.echo**2 + 2 * self.echo * jnp.cos(angles) * jnp.sinc(1 / bins)

    def autocorrelation(self, lags):
        return (lags == 0) * (1 + self.echo**2) + (abs(lags) == 1) * self.echo

    def draw(self, key, count):
        white = jax.random.normal(key, (count + 1,))
        return white[1:] + self.echo * white[:-1]


KINDS = pytest.mark.parametrize(
    ("solver", "delay", "signal"),
    [
        (ReleasedSolver(0.5), ReleasedFilter(), ReleasedSignal(True, 0.6)),
        (OwnSolver(0.5), OwnFilter(), OwnSignal(True, 0.6)),
    ],
    ids=["released", "exported"],
)
BANK = np.stack([1 - P7.offsets / 7, P7.offsets / 7], axis=-1)


@KINDS
def test_they_estimate_and_simulate(solver, delay, signal):
    study = mc.simulate(KEY, signal, P7, 12, 4, 1, delay, solver, keep=True)
    y = np.asarray(mc.sample(signal.draw(jax.random.fold_in(KEY, 3), 84), P7))
    vectors = np.exp(2j * np.pi * np.outer(P7.offsets, np.arange(7) - 3) / 7)
    covariance = reference.covariance(y, 7, P7.offsets, BANK)
    literal = np.diag(vectors.conj().T @ covariance @ vectors).real / 2
    assert reference.decibels(mc.correlogram(y, P7, 1, delay, solver).psd, literal) < 1e-9
    assert reference.decibels(study.estimates[3], literal) < 1e-9


@KINDS
def test_they_have_exact_theory(solver, delay, signal):
    for own, usual in [(delay, mc.FIR(BANK)), (mc.Ideal(), mc.Ideal())]:
        found = mc.moments(signal + mc.Tones(0.1), P7, 12, 1, own)
        expected = mc.moments(mc.Filtered([1, 0.6], real=True) + mc.Tones(0.1), P7, 12, 1, usual)
        for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            np.testing.assert_allclose(a, b, 1e-9)


@KINDS
def test_a_signal_of_ones_own_adds_to_others(solver, delay, signal):
    own, white = (jax.random.fold_in(KEY, index) for index in range(2))
    expected = signal.draw(own, 9) + mc.White().draw(white, 9)
    np.testing.assert_allclose((signal + mc.White()).draw(KEY, 9), expected)


def test_what_a_subclass_leaves_out_is_named():
    with pytest.raises(TypeError, match="Mute must define draw"):
        type("Mute", (mc.Signal,), {"psd": OwnSignal.psd})(True).draw(KEY, 8)
    with pytest.raises(ValueError, match="OwnSolver has no linearize"):
        mc.correlogram(np.eye(3, 12), P7, solver=OwnSolver(1.0), uncertainty=True)
    with pytest.warns(RuntimeWarning, match="Forgetful.memory is too short"):
        mc.moments(type("Forgetful", (OwnSignal,), {"memory": 0})(True, 0.6), P7, 12)
