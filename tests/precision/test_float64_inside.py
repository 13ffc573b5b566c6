"""Estimates sum and solve in float64 while JAX is set to float32, under any transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax._support.double import in_float64

from helpers.reference import decibels
from helpers.scenes import kept, with_density
from helpers.sizes import LONG, P13

pytestmark = pytest.mark.usefixtures("float32")

FREQUENCIES = np.fft.fftfreq(13 * LONG)
X = with_density(1 + 2e9 * (abs(FREQUENCIES - 0.2) < 0.02), 0)  # 93 dB
Y = kept(X, P13)
OPTIONS = {"window": ("kaiser", 16), "nperseg": 32}


def plain(y):
    return mc.welch(y, P13, **OPTIONS).psd


def in_blocks(y):
    stream = mc.WelchStream(P13, **OPTIONS)
    blocks = jnp.stack(jnp.split(jnp.asarray(y), 20, -1))
    state, _ = jax.lax.scan(lambda state, y: (stream.update(state, y), None), stream.init(), blocks)
    return stream.finish(state).psd


@pytest.mark.card
@pytest.mark.parametrize(
    "estimate",
    [
        plain,
        pytest.param(lambda y: plain(y.astype("c8")), marks=pytest.mark.slow),
        pytest.param(in_blocks, marks=pytest.mark.slow),
        pytest.param(lambda y: jax.vmap(jax.jit(plain))(y[None])[0], marks=pytest.mark.slow),
    ],
    ids=["plain", "float32 samples", "stream", "vmap of jit"],
)
def test_a_floor_shows_beside_a_93_db_band(estimate):
    psd = estimate(Y)
    assert psd.dtype == np.float32
    assert not jax.config.jax_enable_x64
    floor = abs(np.linspace(-0.5, 0.5, 416) - 0.2) > 0.05
    assert decibels(psd[floor], 1) < 3
    assert decibels(psd[floor].mean(), 1) < 0.2


def test_the_likelihood_sees_a_floor_beside_an_offset_in_the_correlogram_too():
    x = with_density(np.ones(13 * LONG), 0) + 32768
    psd = mc.correlogram(kept(x, P13), P13, solver="ml").psd
    assert psd.dtype == np.float32
    assert decibels(np.delete(psd, 6).mean(), 1) < 1


@pytest.mark.slow
def test_a_band_80_db_below_another_is_rebuilt():
    weak = abs(FREQUENCIES + 0.3) < 0.02
    density = 1e-4 + 1e8 * np.exp(-(((FREQUENCIES - 0.2) / 0.005) ** 2)) + weak
    x = with_density(density, 0)
    wanted = np.fft.ifft(np.fft.fft(x) * weak)
    found = mc.reconstruct(
        kept(x, P13), P13, band=(-0.32, -0.28), spectrum=np.fft.fftshift(density)[::50]
    )
    middle = slice(len(x) // 4, -len(x) // 4)
    assert np.linalg.norm((found.samples - wanted)[middle]) < 0.3 * np.linalg.norm(wanted[middle])


def cancelling(x, scale=1.0):
    """`scale` times x², which float32 would round to zero."""

    def wide(x):
        return (scale * ((x.astype(float) ** 2 + 1e9) - 1e9)).astype(x.dtype), x > 0

    return in_float64(wide, x)[0]


@pytest.mark.parametrize(
    ("transformed", "expected"),
    [
        (cancelling, 9),
        (lambda x: jax.vmap(jax.jit(cancelling), (None, 0))(x, jnp.ones(2)).sum(), 18),
        (jax.grad(jax.jit(lambda x: cancelling(x, x))), 27),
        (jax.jit(jax.hessian(lambda x: cancelling(x, x))), 18),
        (
            jax.grad(lambda x: jax.lax.map(jax.checkpoint(lambda s: cancelling(x, s)), x[None])[0]),
            27,
        ),
    ],
)
def test_transformations_keep_the_precision(transformed, expected):
    found = transformed(jnp.float32(3))
    assert found.dtype == np.float32
    assert found == pytest.approx(expected, 1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_spectrum_follows_from_its_scale():
    def floor(amplitude):
        return jax.jit(plain)(amplitude * Y)[:100].mean()

    value, slope = jax.value_and_grad(floor)(1.0)
    assert slope == pytest.approx(2 * float(value), 0.01)


def test_one_numpy_array_serves_in_both_precisions():
    shared = np.linspace(0, 1, 5)
    times = jax.jit(lambda a, b: (a * b).astype(np.float32))
    both = jax.jit(lambda x: times(shared, x) + in_float64(times, shared, x))
    np.testing.assert_allclose(both(1.0), 2 * shared)


def test_a_study_keeps_jaxs_precision():
    seen = []

    def estimator(y, pattern):
        seen.append(in_float64(lambda: jax.config.jax_enable_x64))
        return mc.correlogram(y, pattern)

    mc.simulate(jax.random.key(0), mc.White(), P13, 9, 9, estimator=estimator)
    assert seen == [False]
