"""The random numbers behind the studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mcjax._support import random

from helpers.compiling import optimized

KEY = jax.random.key(7)


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known answers for Threefry-2x32 with 13 rounds
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    key, counter = jnp.array(key, np.uint32), jnp.array(counter, np.uint32)
    assert tuple(map(int, random.threefry(key, counter))) == expected


def test_each_bit_of_the_counter_flips_each_bit_drawn_half_the_time():
    count = 2**15
    key = jax.random.key_data(KEY)

    def bits(index):
        words = np.stack(random.threefry(key, (jnp.ones_like(index), index)), axis=-1)
        return np.unpackbits(words.view(np.uint8), axis=-1)

    index = jnp.arange(count, dtype=np.uint32)
    first = bits(index)
    shares = np.array([(first ^ bits(index ^ np.uint32(1 << bit))).mean(0) for bit in range(32)])
    # A low bit pairs the counters among themselves, which halves the independent cases.
    assert abs(shares - 0.5).max() < 4.5 * 0.5 / np.sqrt(count / 2)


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
