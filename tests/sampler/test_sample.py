"""What a pattern keeps of a record."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc


def test_sample_keeps_the_order_of_the_offsets_and_whole_periods():
    y = mc.sample(np.arange(34).reshape(2, 17), mc.Pattern(7, [3, 0, 1]))
    assert y[0].tolist() == [[3, 10], [0, 7], [1, 8]]
    assert y.shape == (2, 3, 2)
    with pytest.raises(ValueError, match="too short"):
        mc.sample(np.ones(6), mc.Pattern(7, [0]))


def test_wide_integers_do_not_wrap(float32):
    assert mc.sample(np.array([2**40, 0]), mc.Pattern(2, [0]))[0, 0] == 2.0**40


@pytest.mark.parametrize("offsets", [[0, 1, 1], [0, 1, 9], [0, -1, 3]])
def test_traced_bad_offsets_give_nan(offsets):
    y = jax.jit(lambda c: mc.sample(np.ones(14), mc.Pattern(7, c)))(jnp.array(offsets))
    assert jnp.isnan(y).all()
