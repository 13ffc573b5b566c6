"""A rationed function is the same function, under any stack of transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mcjax._support.program import equations
from mcjax._support.rationing import rationed

WIDTH, ABREAST = 1000, 4


def wave(x, count):
    """It holds `WIDTH` numbers, takes and gives an integer, and has a result that nothing uses."""
    values = jnp.sin(x.sum() * jnp.arange(WIDTH) / WIDTH)
    return x * values.mean() ** count, count + 1, x.sum()


def plain(x):
    return wave(x, 2)[0] ** 2


def limited(x):
    return jax.jit(lambda x: rationed(lambda count: wave(x, count), ABREAST)(2)[0] ** 2)(x)


TRANSFORMATIONS = {
    "alone": (lambda f: f, (6,), 1),
    "vmap": (jax.vmap, (12, 6), 4),
    "last axis": (lambda f: jax.vmap(f, 1), (6, 9), 3),
    "prime batch": (jax.vmap, (7, 6), 4),
    "two vmaps": (lambda f: jax.vmap(jax.vmap(f)), (8, 2, 6), 4),
    "jacfwd": (jax.jacfwd, (8,), 4),
    "jacrev": (jax.jacrev, (8,), 4),
    "hessian": (jax.hessian, (8,), 4),
    "gradient of vmap": (lambda f: jax.grad(lambda x: jax.vmap(f)(x).sum()), (8, 6), 4),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_it_gives_the_same_result_from_a_few_copies_at_a_time(name):
    transformed, shape, most = TRANSFORMATIONS[name]
    x = np.random.default_rng(0).uniform(size=shape)
    found = jax.jit(transformed(limited))
    np.testing.assert_allclose(found(x), jax.jit(transformed(plain))(x), 1e-10, 1e-14)
    sizes = [var.aval.size for step in equations(found.trace(x).jaxpr) for var in step.outvars]
    assert max(sizes) == most * WIDTH
