"""What can be shown of GPUs and TPUs without one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc

from helpers.sizes import P7

KEY = jax.random.key(0)
BOARD = mc.Hardware(P7, skew=[0, 0.1, -0.2], dc=0.1, noise=0.1)
PRODUCT = r"stablehlo\.(?:dot_general|convolution).*"


def channels(level):
    return mc.sample(mc.White(level).draw(KEY, 7 * 64), P7)


def scene(level):
    return mc.Filtered([1, 0.5], level) + mc.Bands([(0.1, 0.2)], real=True) + mc.Tones(0.3)


def streamed(level):
    stream = mc.CorrelogramStream(P7, delay=mc.Sinc(4), solver="nnls")
    return stream.finish(stream.update(stream.init(), channels(level)))


KERNELS = {
    "correlogram": lambda a: mc.correlogram(channels(a), P7, 1, mc.Lagrange(4), "classic"),
    "likelihood": lambda a: mc.correlogram(
        channels(a), P7, solver=mc.ML(smoothing=1), uncertainty=True
    ),
    "welch": lambda a: [
        mc.welch(channels(a), P7, 1, 4, solver=solver, detrend="linear", uncertainty=True)
        for solver in ("nnls", mc.ML(smoothing=1))
    ],
    "reconstruct": lambda a: mc.reconstruct(channels(a), BOARD, spectrum=np.ones(7)),
    "stream": streamed,
    "simulate": lambda a: mc.simulate(KEY, scene(a), P7, 16, 100, delay=mc.Lagrange(4)),
    "wishart": lambda a: mc.simulate(KEY, mc.Bands([(0, 0.1)], a), P7, 16, 9, engine="wishart"),
    "moments": lambda a: [mc.moments(scene(a), P7, 99, delay=d) for d in (mc.Sinc(2), mc.Ideal())],
    "finite memory": lambda a: mc.moments(mc.White(a, real=True), P7, 99),
    "closed forms": lambda a: (
        mc.cramer_rao(scene(a), P7, 9),
        mc.approximate_variance(mc.White(a), P7, 9),
    ),
    "board": lambda a: (
        mc.simulate(KEY, mc.White(a), mc.Tolerances(BOARD.replace(jitter=0.1, bits=8), a), 16, 10),
        mc.moments(scene(a), BOARD, 9, assume=P7),
        mc.calibrate(channels(a), BOARD),
    ),
    "relaxations": lambda a: (
        mc.relaxed_cost(jnp.full(7, a)),
        mc.relaxed_variance(jnp.full(7, a), mc.White()),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_kernels_lower_at_full_precision_without_the_host(float32, name):
    function = jax.jit(lambda level: jax.tree.leaves(KERNELS[name](level)))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(np.float32(1)).mlir_module()
    assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)", text)
    products = re.findall(PRODUCT, text)
    assert products
    assert all("HIGHEST" in product for product in products)


def test_the_check_on_precision_would_see_a_careless_product(float32):
    careless = jax.jit(lambda a: a @ a)
    text = jax.export.export(careless, platforms=["cuda", "tpu"])(
        np.eye(2, dtype="f4")
    ).mlir_module()
    assert {"HIGHEST" in product for product in re.findall(PRODUCT, text)} == {False}


def test_a_stream_leaves_its_blocks_on_the_device(monkeypatch):
    stream, block, read = mc.WelchStream(P7), channels(1), []
    isfinite = np.isfinite
    monkeypatch.setattr(np, "isfinite", lambda x: read.append(np.size(x)) or isfinite(x))
    stream.update(stream.init(), block)
    assert block.size not in read
    with pytest.raises(ValueError, match="NaN"):
        stream.update(stream.init(), block.at[1, 2].set(np.nan))
    assert block.size in read
