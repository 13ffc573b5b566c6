"""What can be shown of GPUs and TPUs without one."""

import re
import runpy

import jax
import numpy as np
import pytest

import mcjax as mc
from mcjax._support.double import at_present_precision
from mcjax._support.program import equations
from mcjax._support.xla import waits_for_pool

from helpers.kernels import KERNELS, KEY, STEERED, arguments
from helpers.paths import TESTS
from helpers.sizes import P7

PRODUCT = r"stablehlo\.(?:dot_general|convolution).*"


def checked_text(name, platforms):
    function = jax.jit(lambda *given: jax.tree.leaves(KERNELS[name](*given)))
    assert not any(map(waits_for_pool, equations(function.trace(*arguments()).jaxpr)))
    text = jax.export.export(function, platforms=platforms)(*arguments()).mlir_module()
    assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)", text)
    products = re.findall(PRODUCT, text)
    assert products or name == "sample"
    assert all("HIGHEST" in product for product in products)
    return text


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_kernels_lower_at_full_precision_without_the_host(float32, name):
    with at_present_precision():  # as on a TPU, or in a study
        checked_text(name, ["cuda", "tpu"])


@pytest.mark.parametrize("name", ["welch", "stream", "reconstruct"])
@pytest.mark.slow
def test_a_plain_call_lowers_for_a_gpu_in_float64(float32, name):
    assert all("f64" in product for product in re.findall(PRODUCT, checked_text(name, ["cuda"])))


def test_the_check_on_precision_would_see_a_careless_product(float32):
    careless = jax.jit(lambda a: a @ a)
    text = jax.export.export(careless, platforms=["cuda", "tpu"])(
        np.eye(2, dtype="f4")
    ).mlir_module()
    assert {"HIGHEST" in product for product in re.findall(PRODUCT, text)} == {False}


def test_a_stream_leaves_its_blocks_on_the_device(monkeypatch):
    # Longer than the excerpt on which the check of levels rests
    stream, block, read = mc.WelchStream(P7), mc.sample(mc.White().draw(KEY, 7 * 4096), P7), []
    isfinite = np.isfinite
    monkeypatch.setattr(np, "isfinite", lambda x: read.append(np.size(x)) or isfinite(x))
    stream.update(stream.init(), block)
    assert block.size not in read
    with pytest.raises(ValueError, match="NaN"):
        stream.update(stream.init(), block.at[1, 2].set(np.nan))
    assert block.size in read


def test_the_cuda_tests_name_only_what_exists():
    """They run apart, in `.ci/cuda`, so a change of names would pass them by."""
    assert runpy.run_path(TESTS / "accelerators" / "cuda.py")["test_search"]
    assert all(hasattr(getattr(module, name), "sized") for module, name, _ in STEERED.values())
