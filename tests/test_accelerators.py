"""What can be shown of GPUs and TPUs without one."""

import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax.montecarlo import kernel

PATTERN, KEY = mc.Pattern(7, [0, 1, 3]), jax.random.key(0)


def channels(level):
    return mc.sample(mc.White(level).draw(KEY, 7 * 64), PATTERN)


def scene(level):
    return mc.Filtered([1, 0.5], level) + mc.Bands([(0.1, 0.2)], real=True) + mc.Tones(0.3)


def streamed(level):
    stream = mc.CorrelogramStream(PATTERN, delay=mc.Sinc(4), solver="nnls")
    return stream.finish(stream.update(stream.init(), channels(level)))


KERNELS = {
    "correlogram": lambda a: mc.correlogram(channels(a), PATTERN, 1, mc.Lagrange(4), "classic"),
    "likelihood": lambda a: mc.correlogram(
        channels(a), PATTERN, solver=mc.ML(smoothing=1), uncertainty=True
    ),
    "welch": lambda a: mc.welch(channels(a), PATTERN, nperseg=4, uncertainty=True),
    "stream": streamed,
    "simulate": lambda a: mc.simulate(KEY, scene(a), PATTERN, 16, 100, delay=mc.Lagrange(4)),
    "wishart": lambda a: mc.simulate(KEY, mc.White(a), PATTERN, 16, 100, engine="wishart"),
    "moments": lambda a: [
        mc.moments(scene(a), PATTERN, 99, delay=d) for d in (mc.Sinc(2), mc.Ideal())
    ],
    "finite memory": lambda a: mc.moments(mc.White(a, real=True), PATTERN, 99),
    "closed forms": lambda a: (
        mc.cramer_rao(scene(a), PATTERN, 9),
        mc.approximate_variance(mc.White(a), PATTERN, 9),
    ),
    "relaxations": lambda a: (
        mc.relaxed_cost(jnp.full(7, a)),
        mc.relaxed_variance(jnp.full(7, a), mc.White()),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_at_full_precision_without_the_host(float32, name):
    function = jax.jit(lambda level: jax.tree.leaves(KERNELS[name](level)))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(np.float32(1)).mlir_module()
    assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)", text)
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*", text):
        assert "HIGHEST" in product


def test_chunks_follow_the_memory_of_an_accelerator(monkeypatch):
    def chunk(gigabytes):
        monkeypatch.setattr(kernel, "device_memory", lambda: gigabytes << 30)
        return kernel.make_plan(None, 25_000, 10**6, (SimpleNamespace(platform="gpu"),), None).chunk

    assert chunk(64) == 8 * chunk(8)
    assert 2**29 < chunk(8) * 25_000 * kernel.BYTES_PER_SAMPLE <= 2**31
