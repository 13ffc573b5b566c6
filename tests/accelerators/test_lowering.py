"""What can be shown of GPUs and TPUs without one."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mcjax as mc
from mcjax import _devices
from mcjax._montecarlo import plan
from mcjax.estimate import _validate
from mcjax.estimate._stream import conclude

PATTERN, KEY = mc.Pattern(7, [0, 1, 3]), jax.random.key(0)
BOARD = mc.Hardware(PATTERN, skew=[0, 0.1, -0.2], dc=0.1, noise=0.1)
PRODUCT = r"stablehlo\.(?:dot_general|convolution).*"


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
    "welch": lambda a: [
        mc.welch(channels(a), PATTERN, 1, 4, solver=solver, detrend="linear", uncertainty=True)
        for solver in ("nnls", mc.ML(smoothing=1))
    ],
    "reconstruct": lambda a: mc.reconstruct(channels(a), BOARD, spectrum=np.ones(7)),
    "stream": streamed,
    "simulate": lambda a: mc.simulate(KEY, scene(a), PATTERN, 16, 100, delay=mc.Lagrange(4)),
    "wishart": lambda a: mc.simulate(
        KEY, mc.Bands([(0, 0.1)], a), PATTERN, 16, 9, engine="wishart"
    ),
    "moments": lambda a: [
        mc.moments(scene(a), PATTERN, 99, delay=d) for d in (mc.Sinc(2), mc.Ideal())
    ],
    "finite memory": lambda a: mc.moments(mc.White(a, real=True), PATTERN, 99),
    "closed forms": lambda a: (
        mc.cramer_rao(scene(a), PATTERN, 9),
        mc.approximate_variance(mc.White(a), PATTERN, 9),
    ),
    "board": lambda a: (
        mc.simulate(KEY, mc.White(a), mc.Tolerances(BOARD.replace(jitter=0.1, bits=8), a), 16, 10),
        mc.moments(scene(a), BOARD, 9, assume=PATTERN),
        mc.calibrate(channels(a), BOARD),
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
    products = re.findall(PRODUCT, text)
    assert products
    assert all("HIGHEST" in product for product in products)


def test_the_check_on_precision_would_see_a_careless_product(float32):
    careless = jax.jit(lambda a: a @ a)
    text = jax.export.export(careless, platforms=["cuda", "tpu"])(
        np.eye(2, dtype="f4")
    ).mlir_module()
    assert {"HIGHEST" in product for product in re.findall(PRODUCT, text)} == {False}


def accelerator(gigabytes):
    return _devices.Capacity(False, gigabytes * 10**9)


PAPER = plan.Load(samples=25_000, shared=0, solving=0)


def test_chunks_follow_the_memory_of_an_accelerator():
    def chunk(gigabytes):
        return plan.make_plan(PAPER, 2**20, 1, accelerator(gigabytes), None, False).chunk

    assert chunk(64) == 8 * chunk(8)
    assert 2**29 < chunk(8) * 25_000 * plan.BYTES_PER_SAMPLE <= 2**31


@pytest.mark.parametrize("devices", [1, 3, 8])
@pytest.mark.parametrize("load", [plan.Load(100, 0, 0), PAPER])
def test_an_accelerator_pads_few_trials(load, devices):
    for trials in (1000, 10_000, 16_385, 100_000):
        made = plan.make_plan(load, trials, devices, accelerator(80), None, False)
        blocks = -(-trials // (made.block * devices))
        assert made.block * devices * blocks < 1.07 * trials


@pytest.mark.parametrize("solving", [0, 128 * 101**2])
@pytest.mark.parametrize("capacity", [accelerator(80), _devices.Capacity(True, 10**11)])
def test_rounds_stay_short_enough_to_checkpoint(capacity, solving):
    for samples in (25_000, 10**7):
        load = plan.Load(samples, 0, solving)
        made = plan.make_plan(load, 10**9, 1, capacity, None, False)
        assert made.round * load.work < (2**27 if capacity.is_cpu else 2**35)


@pytest.mark.parametrize("gigabytes", [8, 16, 80])
def test_batches_of_likelihoods_fit_an_accelerator(float32, monkeypatch, gigabytes):
    monkeypatch.setattr(_devices, "capacity", lambda *_: accelerator(gigabytes))
    conclude.clear_cache()
    pattern = mc.Pattern(1001, [*range(32), *range(63, 1001, 32)])
    stream = mc.WelchStream(pattern, nperseg=256, solver="ml", uncertainty=True)
    memory = conclude.lower(stream, jax.eval_shape(stream.init)).compile().memory_analysis()
    conclude.clear_cache()

    # The guard knows of this much too.
    monkeypatch.setattr(_validate, "fits_in_memory", lambda _, size, __: expected.append(size))
    expected = []
    _validate.check_size((), 256, pattern, mc.ML())
    assert memory.temp_size_in_bytes < expected[0] < gigabytes * 1e9


@pytest.mark.parametrize(
    ("listing", "files", "limit"),
    [
        ("0::/job/step", {"job/memory.max": 2**28, "job/step/memory.max": "max"}, 2**28),
        ("4:memory:/box\n0::/", {"memory/box/memory.limit_in_bytes": 2**27}, 2**27),
        ("4:memory:/on/the/host", {"memory/memory.limit_in_bytes": 2**26}, 2**26),
    ],
)
@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="Windows has no control groups")
def test_the_memory_of_a_host_is_that_of_its_control_group(tmp_path, listing, files, limit):
    named = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (named | {"proc/self/cgroup": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert _devices.host_memory(tmp_path) == limit


def test_a_stream_leaves_its_blocks_on_the_device(monkeypatch):
    stream, block, read = mc.WelchStream(PATTERN), channels(1), []
    isfinite = np.isfinite
    monkeypatch.setattr(np, "isfinite", lambda x: read.append(np.size(x)) or isfinite(x))
    stream.update(stream.init(), block)
    assert block.size not in read
    with pytest.raises(ValueError, match="NaN"):
        stream.update(stream.init(), block.at[1, 2].set(np.nan))
    assert block.size in read
