"""The random numbers behind the studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from mcjax._support import random

from helpers.compiling import optimized

KEY = jax.random.key(7)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known answers for Threefry-2x32 with 20 rounds
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    key, counter = jnp.array(key, np.uint32), jnp.array(counter, np.uint32)
    assert tuple(map(int, random.threefry(key, counter))) == expected
    assert tuple(threefry_2x32(key, counter).tolist()) == expected


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_box_muller_is_exact_to_rounding(dtype):
    u, v = np.random.default_rng(0).uniform(size=(2, 5000)).astype(dtype)
    exact = np.sqrt(-np.log(u.astype(float))) * np.exp(2j * np.pi * (v.astype(float) - 0.5))
    error = abs(random._box_muller(jnp.asarray(u), jnp.asarray(v), 1) - exact) / abs(exact)
    assert error.max() < 8 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normals_have_the_right_moments_tails_and_independence(dtype):
    n = 10**7
    with optimized():
        draw = jax.jit(lambda key: random.gaussian(key, (n,), jnp.ones((), dtype), True))
        x = np.asarray(draw(KEY), float)
    power = np.ones(n)
    for order in range(1, 7):
        power *= x
        mean = stats.norm.moment(order)
        assert abs(power.mean() - mean) < 4 * np.sqrt((stats.norm.moment(2 * order) - mean**2) / n)
    for threshold in (2, 3, 4, 4.5):
        expected = n * stats.norm.sf(threshold)
        for count in ((x > threshold).sum(), (x < -threshold).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)
    for lag in (1, n // 2):  # neighbours, and the two halves of one draw
        a, b = x[lag:], x[:-lag]
        assert abs((a * b).mean()) < 4 / np.sqrt(len(a))
        assert abs(((a**2 - 1) * (b**2 - 1)).mean()) < 8 / np.sqrt(len(a))


def test_gamma_variates_follow_their_law():
    shapes = np.array([0.5, 1, 2.5, 990, 1e7], np.float32)
    draws = jax.jit(random.gamma)(KEY, np.repeat(shapes, 50_000)).reshape(len(shapes), -1)
    for shape, sample in zip(shapes, np.asarray(draws, float), strict=True):
        assert stats.kstest(sample, stats.gamma(float(shape)).cdf).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_run_of_normals_is_a_slice_of_them_all(dtype):
    whole = random.circular(KEY, (40,), jnp.ones((), dtype))
    run = random.circular(KEY, (3, 5), jnp.ones((), dtype), jnp.uint32(20))
    np.testing.assert_allclose(run.ravel(), whole[20:35], atol=20 * np.finfo(dtype).eps)
